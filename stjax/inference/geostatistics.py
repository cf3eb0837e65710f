"""Variograms and classical kriging of a Panel."""

import statistics
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stjax.data import Panel, find_coordinates, read_sites
from stjax.data.labels import check_coordinates, find
from stjax.numerics.arrays import in_float64
from stjax.numerics.parameters import check_parameters
from stjax.space.bases import Polynomial, as_count
from stjax.space.correlation import Kernel, check_kernel
from stjax.space.kriging import kriging
from stjax.space.sites import Sites, local_frame, to_cartesian
from stjax.space.variogram import (
    Covariogram,
    Variogram,
    detrend,
    empirical_covariogram,
    empirical_variogram,
)
from stjax.space.variogram_fit import VariogramFit, VariogramWarning

if TYPE_CHECKING:
    import xarray as xr


def variogram(
    data: Panel,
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
    data: Panel,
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


@in_float64
def krige(
    data: Panel,
    at: Any,
    kernel: Kernel | VariogramFit,
    *,
    sill: float | None = None,
    noise: float = 0.0,
    mean: float | None = None,
    degree: int = 0,
    covariates: str | Sequence[str] = (),
    level: float = 0.95,
    variable: str | None = None,
) -> "xr.Dataset":
    """Krige the readings of one time: `prediction`, `sd`, `lower` and `upper` over `site`.

    Ordinary kriging by default, simple with `mean`, universal with `degree` or `covariates`.

    Args:
        at: A table of sites or its path, a Panel, or `(site, axis)` coordinates. A row with the
            name and the place of a station is that station, and shares its nugget.
        kernel: With all its values given, or the result of `Variogram.fit`.
        sill: The variance of the field, nugget included. By default that of the variogram fit,
            or else the restricted maximum likelihood estimate.
        noise: The variance of measurement error, which is filtered out of the prediction.
        mean: The known mean.
        degree: Of the polynomial trend.
        covariates: Site covariates in the trend, which `at` must have too.
        level: The coverage of `lower` to `upper`.
        variable: Which one, if the data have several.
    """
    import xarray as xr

    if isinstance(kernel, VariogramFit):
        kernel, sill = kernel.kernel, kernel.sill if sill is None else sill
    check_kernel(kernel, "krige")
    check_parameters(kernel, complete=True)
    _check_numbers(sill, noise, mean, level)
    if mean is not None and (degree or len(covariates)):
        raise ValueError("give a known mean, or a trend with degree and covariates, not both")
    values = _values(data, variable)
    if len(values) > 1:
        raise ValueError(
            f"krige takes one time, but the data have {len(values)}; choose one with "
            "data.select(times=...), or model them all with st.fit"
        )
    seen = np.flatnonzero(np.isfinite(values[0]))
    network = Sites.at(data.coords, lonlat=data.lonlat)
    table = _target_table(data, at)
    sites, targets = network.take(seen), _targets(data, network, table)

    trend = Polynomial(degree).bind(sites)
    design = _design(trend, sites, data.site_table.iloc[seen], covariates, "the data")
    target_design = _design(trend, targets, table, covariates, "at")
    if mean is not None:
        design, target_design = design[:, :0], target_design[:, :0]
    _check_rank(design, [*trend.names, *_listed(covariates)])
    offset, labels = mean or 0.0, list(data.sites[seen])
    centred = values[0, seen] - offset
    prediction, variance, sill = kriging(
        kernel,
        sites,
        centred,
        design,
        targets,
        target_design,
        sill=sill,
        noise=noise,
        labels=labels,
    )

    prediction, sd = prediction + offset, np.sqrt(variance)
    half = statistics.NormalDist().inv_cdf((1 + level) / 2) * sd
    parts = {
        "prediction": prediction,
        "sd": sd,
        "lower": prediction - half,
        "upper": prediction + half,
    }
    places = {name: ("site", table[name].to_numpy()) for name in data.coord_names}
    return xr.Dataset(
        {name: ("site", part) for name, part in parts.items()},
        coords={"site": table.index.to_numpy(), **places},
        attrs={"level": level, "sill": sill},
    )


def _check_numbers(sill: float | None, noise: float, mean: float | None, level: float) -> None:
    if sill is not None and not 0 < sill < np.inf:
        raise ValueError(f"sill is {sill}, but it must be positive")
    if isinstance(noise, bool) or not 0 <= noise < np.inf:
        raise ValueError(f"noise is {noise}, but it must be a variance: zero or positive")
    if mean is not None and not np.isfinite(mean):
        raise ValueError(f"mean is {mean}, but it must be finite")
    if not 0 < level < 1:
        raise ValueError(f"level is {level}, but it must be between 0 and 1, such as 0.95")


def _values(data: Panel, variable: str | None) -> np.ndarray:
    """The `(time, site)` readings of one variable."""
    if not isinstance(data, Panel):
        raise TypeError(f"data is a {type(data).__name__}; make a Panel with st.read or st.Panel")
    if variable is None and len(data.variables) > 1:
        raise ValueError(f"the data have {list(data.variables)}; choose one with variable=")
    index = 0 if variable is None else find(data.variables, [variable], "variable")[0]
    values = np.asarray(data.values, dtype=float)[:, :, index]
    if np.isnan(values).all():
        raise ValueError(f"the data hold no reading of {data.variables[index]!r}")
    return values


def _residuals(
    data: Panel, variable: str | None, degree: int | None, covariates: Any, max_sites: int
) -> tuple[Sites, np.ndarray]:
    """The sites that have readings, and those readings less any trend."""
    values = _values(data, variable)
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
    design = _design(trend, sites, data.site_table.iloc[used], covariates, "the data")
    return sites, detrend(values, design)


def _listed(names: str | Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _design(
    trend: Polynomial, sites: Sites, table: pd.DataFrame, covariates: Any, where: str
) -> np.ndarray:
    columns = [np.asarray(trend.matrix(sites))]
    for name in _listed(covariates):
        if name not in table:
            raise ValueError(f"no site covariate {name!r} in {where}, only {list(table.columns)}")
        if not pd.api.types.is_numeric_dtype(table[name]):
            raise ValueError(f"{name!r} in {where} is text; code it as columns of 0 and 1")
        columns.append(table[name].to_numpy(dtype=float))
        if (bad := ~np.isfinite(columns[-1])).any():
            raise ValueError(f"{name!r} is missing at site {str(table.index[bad][0])!r} in {where}")
    return np.column_stack(columns)


def _check_rank(design: np.ndarray, names: list[str]) -> None:
    if len(design) < design.shape[1]:
        raise ValueError(f"{len(design)} readings cannot determine a trend of {len(names)} terms")
    unit = design / np.where(design.any(axis=0), np.linalg.norm(design, axis=0), 1)
    _, strengths, axes = np.linalg.svd(unit, full_matrices=False)
    if strengths.size and strengths[-1] < 1e-10:
        terms = [name for name, part in zip(names, axes[-1], strict=True) if abs(part) > 1e-6]
        raise ValueError(f"the trend terms {terms} are collinear at the stations; drop one")


def _target_table(data: Panel, at: Any) -> pd.DataFrame:
    """The places to predict at, with their coordinates under the data's names."""
    names = list(data.coord_names)
    if isinstance(at, Panel):
        if at.lonlat != data.lonlat or len(at.coord_names) != len(names):
            raise ValueError(
                f"at has coordinates {at.coord_names}, but the data have {tuple(names)}"
            )
        return at.site_table.assign(**dict(zip(names, np.asarray(at.coords).T, strict=True)))
    if isinstance(at, list | tuple) or hasattr(at, "__array_namespace__"):
        coords = np.asarray(at, dtype=float)
        coords = (
            coords.reshape(-1, 1) if len(names) == 1 and coords.ndim < 2 else np.atleast_2d(coords)
        )
        if coords.shape[1:] != (len(names),):
            raise ValueError(f"at has shape {coords.shape}, but it needs (site, {len(names)})")
        check_coordinates(coords, range(len(coords)), data.lonlat)
        return pd.DataFrame(coords, columns=pd.Index(names))
    try:
        table = read_sites(at, coords=names, lonlat=data.lonlat)
        found = find_coordinates(table, names, lonlat=data.lonlat).names
    except ValueError:
        table = read_sites(at, lonlat=data.lonlat)
        found = find_coordinates(table, lonlat=data.lonlat).names
    if len(found) != len(names):
        raise ValueError(f"at has coordinates {found}, but the data have {tuple(names)}")
    return table.assign(**{name: table[own] for name, own in zip(names, found, strict=True)})


def _targets(data: Panel, network: Sites, table: pd.DataFrame) -> Sites:
    position = table[list(data.coord_names)].to_numpy(dtype=float)
    if data.lonlat:
        position = to_cartesian(position, local_frame(np.asarray(data.coords)))
    station = data.sites.astype(str).get_indexer(table.index.astype(str))
    slack = 1e-9 * np.ptp(network.position, axis=0).max()
    same = (station >= 0) & (np.abs(network.position[station] - position) <= slack).all(axis=1)
    identity = np.where(same, station, len(network) + np.arange(len(table)))
    return Sites(position, identity, lonlat=data.lonlat)
