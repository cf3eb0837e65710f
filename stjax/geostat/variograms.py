"""`variogram` and `covariogram`."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from stjax.data import Panel, Points
from stjax.geostat.empirical import (
    Covariogram,
    Variogram,
    detrend,
    empirical_covariogram,
    empirical_variogram,
)
from stjax.geostat.surfaces import (
    as_panel,
    count_bounds,
    readings_of,
    site_covariates,
    surface_design,
)
from stjax.geostat.variogram_fit import VariogramWarning
from stjax.space.bases import Polynomial, as_count
from stjax.space.sites import Sites


def variogram(
    data: Panel | Points,
    bins: Any = None,
    max_distance: float | None = None,
    *,
    estimator: str = "classical",
    direction: Any = None,
    tolerance: float | None = None,
    degree: int | None = None,
    covariates: str | Sequence[str] = (),
    lags: Any = None,
    variable: str | None = None,
    max_sites: int = 5000,
) -> Variogram:
    """The empirical semivariogram, pooled over time. Pairs with a gap are left out.

    Points count as simultaneous within a step, or within a tenth of the period if times are uneven.
    Censored readings are taken at their limits, with a warning.

    Args:
        bins: The number of distance bins, 15 by default, or their edges.
        max_distance: By default a third of the diagonal of the sites' bounding box. Distances are
            in the unit of the coordinates, or in km for longitude and latitude.
        estimator: Matheron's `"classical"`, or Cressie and Hawkins's `"robust"`.
        direction: A bearing in radians clockwise from north, or a list of them.
        tolerance: The half-width of each sector, π/8 by default.
        degree: Remove a polynomial surface of this degree, fitted at each time separately.
        covariates: Site covariates to add to that surface.
        lags: For a space-time variogram, the largest time lag in steps, or a list of lags. A first
            bin at distance 0 then pairs each station with itself.
        variable: Which one, if the data have several.
        max_sites: From a larger network use a random subset of this size, with a warning.
    """
    sites, values = _residuals(data, variable, degree, covariates, max_sites)
    sectors = {"direction": direction, "tolerance": tolerance}
    return empirical_variogram(
        sites, values, estimator, bins=bins, max_distance=max_distance, lags=lags, **sectors
    )


def covariogram(
    data: Panel | Points,
    bins: Any = None,
    max_distance: float | None = None,
    *,
    degree: int | None = None,
    covariates: str | Sequence[str] = (),
    variable: str | None = None,
    max_sites: int = 5000,
    lags: Any = None,
    direction: Any = None,
    tolerance: float | None = None,
) -> Covariogram:
    """The empirical covariance by distance and time lag, with the arguments of `variogram`.

    Each station's mean over time is removed, or the overall mean if there is only one time.
    """
    sites, values = _residuals(data, variable, degree, covariates, max_sites)
    sectors = {"direction": direction, "tolerance": tolerance}
    return empirical_covariogram(
        sites, values, bins=bins, max_distance=max_distance, lags=lags, **sectors
    )


def _residuals(
    data: Any, variable: str | None, degree: int | None, covariates: Any, max_sites: int
) -> tuple[Sites, np.ndarray]:
    """The sites that have readings, and those readings less any trend."""
    data = as_panel(data)
    values = readings_of(data, variable)
    if bounds := count_bounds(data, variable):
        warnings.warn(
            f"{bounds:,} of the {np.isfinite(values).sum():,} readings are censored and are taken "
            "at their limits, which distorts the variance; st.fit treats them as bounds",
            VariogramWarning,
            stacklevel=3,
        )
    used = np.flatnonzero(np.isfinite(values).any(axis=0))
    if len(used) > as_count(max_sites, "max_sites", 4):
        warnings.warn(
            f"using a random {max_sites} of the {len(used)} sites; raise max_sites for more",
            VariogramWarning,
            stacklevel=3,
        )
        used = np.sort(np.random.default_rng(0).choice(used, max_sites, replace=False))
    sites, values = Sites.at(data.coords, lonlat=data.lonlat).take(used), values[:, used]
    if degree is None and not len(covariates):
        return sites, values
    trend = Polynomial(degree or 0).bind(sites)
    table = site_covariates(data.index, data.index).iloc[used]
    design = surface_design(trend, sites, table, covariates, "the data")
    return sites, detrend(values, design)
