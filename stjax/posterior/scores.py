"""Scores of predictions, on the scale of the data."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stjax.data.targets import Targets
from stjax.numerics.arrays import Numbers
from stjax.posterior.distributions import Arrays

if TYPE_CHECKING:
    import xarray as xr


@dataclasses.dataclass(frozen=True, repr=False)
class Validation:
    """Held-out predictions of readings, and their scores.

    Each score is a number for one variable, and an array with one for each of several.

    Attributes:
        predictions: As from `predict(noise=True)`, with `observed`, `crps` and `log_score`.
        table: The scores, and the count of readings behind them, by variable.
    """

    predictions: "xr.Dataset"
    table: pd.DataFrame

    @classmethod
    def of(
        cls,
        observed: np.ndarray,
        assessed: Arrays,
        level: float,
        targets: Targets,
        side: Numbers | None = None,
    ) -> "Validation":
        """From `ReadingDistribution.assessed`, with NaN where no prediction was made.

        A reading that `side` flags as censored counts as the value in its range that is nearest to
        the prediction, and as covered if the interval reaches that range.
        """
        scored = np.isfinite(observed) & ~np.isnan(assessed["crps"])
        if not scored.any():
            raise ValueError("no held-out reading can be predicted from the remaining data")
        summary = {name: assessed[name] for name in ("prediction", "sd", "lower", "upper")}
        found = targets.dataset(summary | {"observed": np.array(observed)} | assessed, level=level)
        error = found["prediction"] - found["observed"]
        inside = (found["lower"] <= found["observed"]) & (found["observed"] <= found["upper"])
        if side is not None:
            flags = found["censored"] = targets.label(np.asarray(side))
            error = error.where(~(flags * error > 0), 0)
            inside |= (flags < 0) & (found["lower"] <= found["observed"])
            inside |= (flags > 0) & (found["upper"] >= found["observed"])
        cells = [dim for dim in error.dims if dim != "variable"]
        scores = {
            "rmse": (error**2).mean(cells) ** 0.5,
            "mae": abs(error).mean(cells),
            "bias": error.mean(cells),
            "crps": found["crps"].mean(cells),
            "coverage": inside.where(found["crps"].notnull() & found["observed"].notnull()).mean(
                cells
            ),
            "n": error.count(cells),
            "log_score": found["log_score"].mean(cells),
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
    def log_score(self) -> Any:
        """Minus the mean log of the predicted density, or probability, of a reading."""
        return self._score("log_score")

    @property
    def coverage(self) -> Any:
        """The share of readings inside their intervals."""
        return self._score("coverage")

    def __repr__(self) -> str:
        return self.table.to_string(float_format="{:.4g}".format)

    def _repr_html_(self) -> str:
        return self.table.to_html(float_format="{:.4g}".format)
