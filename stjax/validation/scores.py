"""Scores of Gaussian predictions, on the scale of the data."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stjax.models.transforms import Transform, Untransformed
from stjax.prediction import labelling

if TYPE_CHECKING:
    import xarray as xr


@dataclasses.dataclass(frozen=True, repr=False)
class Validation:
    """Held-out predictions of readings, and their scores.

    Each score is a number for one variable, and an array with one for each of several.

    Attributes:
        predictions: As from `predict(noise=True)`, with `observed` and `crps` besides.
        table: The scores, and the count of readings behind them, by variable.
    """

    predictions: "xr.Dataset"
    table: pd.DataFrame

    @classmethod
    def of(
        cls,
        observed: np.ndarray,
        mean: np.ndarray,
        variance: np.ndarray,
        transform: Transform,
        level: float,
        coords: dict[str, Any],
    ) -> "Validation":
        """From `(time, site, variable)` moments on the model's scale, NaN where none was made."""
        found = labelling.predictions(mean, variance, transform, level, coords)
        scored = np.isfinite(observed) & np.isfinite(mean)
        if not scored.any():
            raise ValueError("no held-out reading can be predicted from the remaining data")
        ranked = np.full(observed.shape, np.nan)
        ranked[scored] = crps(observed[scored], mean[scored], np.sqrt(variance[scored]), transform)
        found = found.assign(
            observed=(labelling.DIMS, np.array(observed)), crps=(labelling.DIMS, ranked)
        )
        error = found["prediction"] - found["observed"]
        inside = (found["lower"] <= found["observed"]) & (found["observed"] <= found["upper"])
        cells = ("time", "site")
        scores = {
            "rmse": (error**2).mean(cells) ** 0.5,
            "mae": abs(error).mean(cells),
            "bias": error.mean(cells),
            "crps": found["crps"].mean(cells),
            "coverage": inside.where(scored).mean(cells),
            "n": error.count(cells),
        }
        return cls(found, pd.DataFrame({name: score.to_series() for name, score in scores.items()}))

    def _score(self, name: str) -> Any:
        values = self.table[name].to_numpy(copy=True)
        return values[0] if len(values) == 1 else values

    @property
    def rmse(self) -> Any:
        return self._score("rmse")

    @property
    def mae(self) -> Any:
        return self._score("mae")

    @property
    def crps(self) -> Any:
        return self._score("crps")

    @property
    def coverage(self) -> Any:
        """The share of readings inside their intervals."""
        return self._score("coverage")

    def __repr__(self) -> str:
        return self.table.to_string(float_format="{:.4g}".format)

    def _repr_html_(self) -> str:
        return self.table.to_html(float_format="{:.4g}".format)


def crps(
    observed: np.ndarray, mean: np.ndarray, sd: np.ndarray, transform: Transform
) -> np.ndarray:
    """The continuous ranked probability score: in closed form, or by quadrature if transformed."""
    from scipy.special import ndtr

    def density(z: np.ndarray) -> np.ndarray:
        return np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)

    if isinstance(transform, Untransformed):
        z = (observed - mean) / np.maximum(sd, np.finfo(float).tiny ** 0.25)
        return (observed - mean) * (2 * ndtr(z) - 1) + sd * (2 * density(z) - 1 / np.sqrt(np.pi))
    # E|X - y| - E|X - X'| / 2 for the distribution on 400 weighted nodes, in sorted order.
    nodes = np.linspace(-6, 6, 400)
    scores = []
    for part in np.array_split(np.arange(len(mean)), len(mean) // 4096 + 1):
        values = transform.inverse(mean[part, None] + sd[part, None] * nodes)
        order = values.argsort(axis=1)
        values, weights = (
            np.take_along_axis(values, order, 1),
            density(nodes)[order] / density(nodes).sum(),
        )
        ranks = weights.cumsum(axis=1) - weights / 2
        gaps = values - observed[part, None]
        scores.append((2 * weights * gaps * ((gaps > 0) - ranks)).sum(axis=1))
    return np.concatenate(scores)
