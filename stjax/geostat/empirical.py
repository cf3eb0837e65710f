"""Empirical semivariograms and covariograms, from arrays."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from stjax.geostat.pairing import WAY_ON, Bins, pair_means
from stjax.geostat.variogram_fit import VariogramFit, fit_variogram
from stjax.space.kernels import Kernel
from stjax.space.sites import Sites

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Binned:
    """Arrays over `([direction,] [lag,] bin)`; the first two axes appear if they were asked for.

    Attributes:
        pairs: The number of pairs of readings, over all times.
        distance: Their mean distance, or the middle of a bin that has none.
    """

    bins: Bins
    pairs: np.ndarray
    distance: np.ndarray

    @property
    def lags(self) -> np.ndarray:
        """The time lags, in steps."""
        return self.bins.lags.ravel()

    @property
    def directions(self) -> np.ndarray | None:
        """The bearings in radians clockwise from north, if any."""
        return None if self.bins.directions is None else self.bins.directions.ravel()

    def _frame(self, **estimates: np.ndarray) -> "pd.DataFrame":
        import pandas as pd

        direction, lag = self.bins.grid()
        columns = {} if self.directions is None else {"direction": direction}
        columns |= {"lag": lag} if self.bins.lags.ndim else {}
        columns |= {"distance": self.distance, **estimates, "pairs": self.pairs}
        return pd.DataFrame({name: cells[self.pairs > 0] for name, cells in columns.items()})

    def to_frame(self) -> "pd.DataFrame":
        """A row for each bin that holds pairs."""
        return self._frame()

    def __repr__(self) -> str:
        return f"{type(self).__name__}\n{self.to_frame()}"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Covariogram(_Binned):
    """`covariance`, `distance` and `pairs` by bin. The first bin pairs stations with themselves."""

    covariance: np.ndarray

    def to_frame(self) -> "pd.DataFrame":
        return self._frame(covariance=self.covariance)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Variogram(_Binned):
    """`semivariance`, `distance` and `pairs` by bin. A bin with no pairs has NaN semivariance."""

    semivariance: np.ndarray
    _sites: Sites
    _residuals: np.ndarray

    def to_frame(self) -> "pd.DataFrame":
        return self._frame(semivariance=self.semivariance)

    def fit(
        self,
        kernel: Kernel,
        *,
        sill: float | None = None,
        fixed: str | Sequence[str] = (),
        weights: str = "distance",
    ) -> VariogramFit:
        """Fit `sill (1 − kernel)` to the bins at lag 0, by weighted least squares.

        Args:
            kernel: Any stationary kernel. `None` starts from the data, and numbers are starting
                values. Give `nugget=None` to estimate a nugget.
            sill: A starting value for the variance, nugget included.
            fixed: Names of parameters, or `"sill"`, to hold at their given values.
            weights: `"distance"` for pairs / distance², `"pairs"`, or `"cressie"` for
                pairs / model².
        """
        if 0 not in self.lags:
            raise ValueError("a kernel is fitted to the variogram at lag 0; add 0 to lags")
        direction, lag = self.bins.grid()
        used = (self.pairs > 0) & (lag == 0)
        return fit_variogram(
            kernel,
            self._sites,
            self._residuals,
            distance=self.distance[used],
            semivariance=self.semivariance[used],
            pairs=self.pairs[used],
            direction=None if self.directions is None else direction[used],
            tolerance=self.bins.tolerance,
            sill=sill,
            fixed=[fixed] if isinstance(fixed, str) else list(fixed),
            weights=weights,
        )


def empirical_variogram(
    sites: Sites, values: np.ndarray, estimator: str = "classical", **binning: Any
) -> Variogram:
    """The semivariogram of `(time, site)` values, with the options of `Bins.choose`."""
    if estimator not in ("classical", "robust"):
        raise ValueError(f"estimator is {estimator!r}, but it must be 'classical' or 'robust'")
    bins = _bins(sites, values, binning)
    power = 2 if estimator == "classical" else 0.5
    pairs, distance, mean = pair_means(
        sites.position, values, bins, lambda a, b: abs(a - b) ** power
    )
    if estimator == "robust":
        count = np.maximum(pairs, 1.0)
        mean = mean**4 / (0.457 + 0.494 / count + 0.045 / count**2)
    if bins.own:
        itself = (bins.grid()[1][..., 0] == 0, 0)
        pairs[itself], mean[itself] = 0, np.nan
    _require_pairs(pairs, bins)
    return Variogram(bins, pairs, distance, mean / 2, sites, values - np.nanmean(values))


def empirical_covariogram(sites: Sites, values: np.ndarray, **binning: Any) -> Covariogram:
    """Mean products of `(time, site)` values about each site's mean, or one time's overall mean."""
    bins = _bins(sites, values, binning)._replace(own=True)
    seen = np.isfinite(values)
    axis = 0 if seen.sum(axis=0).max() > 1 else None
    centred = values - np.nansum(values, axis=axis) / np.maximum(seen.sum(axis=axis), 1)
    pairs, distance, mean = pair_means(sites.position, centred, bins, np.multiply)
    _require_pairs(pairs, bins)
    return Covariogram(bins, pairs, distance, mean)


def detrend(values: np.ndarray, design: np.ndarray) -> np.ndarray:
    """`(time, site)` residuals from least squares on `(site, column)`, at each time separately.

    A time with no more readings than the trend has columns would fit exactly, and becomes a gap.
    """
    design = design / np.where(design.any(axis=0), np.linalg.norm(design, axis=0), 1)
    residuals = np.full(values.shape, np.nan)
    for time, seen in enumerate(np.isfinite(values)):
        if seen.sum() > design.shape[1]:
            trend = design[seen] @ np.linalg.lstsq(design[seen], values[time, seen])[0]
            residuals[time, seen] = values[time, seen] - trend
    if np.isnan(residuals).all():
        raise ValueError(
            f"no time has more readings than the {design.shape[1]} terms of the trend; lower the "
            f"degree, {WAY_ON}"
        )
    return residuals


def _bins(sites: Sites, values: np.ndarray, binning: dict[str, Any]) -> Bins:
    position = sites.position[np.isfinite(values).any(axis=0)]
    if (places := len(np.unique(position, axis=0))) < 4:
        raise ValueError(
            f"a variogram cannot be estimated from {places} sites: their "
            f"{places * (places - 1) // 2} distances do not trace a curve. Use more sites, {WAY_ON}"
        )
    return Bins.choose(position, len(values), **binning)


def _require_pairs(pairs: np.ndarray, bins: Bins) -> None:
    if not pairs[..., int(bins.own) :].any():
        raise ValueError(
            f"no two sites with readings fall in the bins, from {bins.edges[0]:g} to "
            f"{bins.edges[-1]:g} apart; raise max_distance, {WAY_ON}"
        )
