"""`krige`: classical kriging of one time."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from stjax.data import Panel, Points
from stjax.data.index import Index
from stjax.data.labels import listed
from stjax.estimation.wald import normal_quantile
from stjax.geostat.global_kriging import kriging
from stjax.geostat.local_kriging import local_kriging
from stjax.geostat.surfaces import (
    as_panel,
    count_bounds,
    readings_of,
    site_covariates,
    surface_design,
)
from stjax.geostat.variogram_fit import VariogramFit
from stjax.numerics.arrays import in_float64
from stjax.numerics.parameters import check_parameters
from stjax.posterior.places import as_places
from stjax.posterior.reach import warn_if_far
from stjax.space.bases import Polynomial, as_count
from stjax.space.correlation import Kernel, check_kernel
from stjax.space.sites import Sites, local_frame, to_cartesian

if TYPE_CHECKING:
    import xarray as xr


@in_float64
def krige(
    data: Panel | Points,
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
    neighbours: int | None = None,
) -> "xr.Dataset":
    """Krige the readings of one time: `prediction`, `sd`, `lower` and `upper` over `site`.

    Ordinary kriging by default, simple with `mean`, universal with `degree` or `covariates`.

    Args:
        at: Places, in any form that `Fit.predict` takes. A row with the name and the place of a
            station is that station, and shares its nugget.
        kernel: With all its values given, or the result of `Variogram.fit`.
        sill: The variance of the field, nugget included. By default that of the variogram fit,
            or else the restricted maximum likelihood estimate.
        noise: The variance of measurement error, which is filtered out of the prediction.
        mean: The known mean.
        degree: Of the polynomial trend.
        covariates: Site covariates in the trend, which `at` must have too.
        level: The coverage of `lower` to `upper`.
        variable: Which one, if the data have several.
        neighbours: Krige each place from only so many nearest readings, with a trend of its own.
            An unknown `sill` then comes from leaving readings out.
    """
    import xarray as xr

    if isinstance(kernel, VariogramFit):
        kernel, sill = kernel.kernel, kernel.sill if sill is None else sill
    check_kernel(kernel, "krige")
    check_parameters(kernel, complete=True)
    _check_numbers(sill, noise, mean, level)
    if mean is not None and (degree or len(covariates)):
        raise ValueError("give a known mean, or a trend with degree and covariates, not both")
    data = cast(Panel, as_panel(data))
    values = readings_of(data, variable)
    if count_bounds(data, variable):
        data.require_exact("krige")
    if len(values) > 1:
        raise ValueError(
            f"krige takes one time, but the data have {len(values)}; choose one with "
            "data.select(times=...), or model them all with st.fit"
        )
    seen = np.flatnonzero(np.isfinite(values[0]))
    network = Sites.at(data.coords, lonlat=data.lonlat)
    places = as_places(as_panel(at), data.index, any_id=True)
    warn_if_far(places, data.index)
    sites, targets = network.take(seen), _targets(data, network, places)

    trend = Polynomial(degree).bind(sites)
    known, table = (
        site_covariates(data.index, data.index).iloc[seen],
        site_covariates(places, data.index),
    )
    design = surface_design(trend, sites, known, covariates, "the data")
    target_design = surface_design(trend, targets, table, covariates, "at")
    if mean is not None:
        design, target_design = design[:, :0], target_design[:, :0]
    _check_rank(design, [*trend.names, *listed(covariates)])
    offset, labels = mean or 0.0, list(data.sites[seen])
    centred = values[0, seen] - offset
    solve = kriging
    if neighbours is not None and as_count(neighbours, "neighbours", 1) < len(seen):
        solve = functools.partial(local_kriging, count=int(neighbours))
    prediction, variance, sill = solve(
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
    half = normal_quantile(level) * sd
    parts = {
        "prediction": prediction,
        "sd": sd,
        "lower": prediction - half,
        "upper": prediction + half,
    }
    axes = zip(data.coord_names, np.array(places.coords).T, strict=True)
    return xr.Dataset(
        {name: ("site", part) for name, part in parts.items()},
        coords={
            "site": np.asarray(places.labels.sites),
            **{name: ("site", axis) for name, axis in axes},
        },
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


def _check_rank(design: np.ndarray, names: list[str]) -> None:
    if len(design) < design.shape[1]:
        raise ValueError(f"{len(design)} readings cannot determine a trend of {len(names)} terms")
    unit = design / np.where(design.any(axis=0), np.linalg.norm(design, axis=0), 1)
    _, strengths, axes = np.linalg.svd(unit, full_matrices=False)
    if strengths.size and strengths[-1] < 1e-10:
        terms = [name for name, part in zip(names, axes[-1], strict=True) if abs(part) > 1e-6]
        raise ValueError(f"the trend terms {terms} are collinear at the stations; drop one")


def _targets(data: Panel, network: Sites, places: Index) -> Sites:
    position = np.asarray(places.coords)
    if data.lonlat:
        position = to_cartesian(position, local_frame(np.asarray(data.coords)))
    assert places.labels.sites is not None
    station = data.index.network.by_name(places.coords, places.labels.sites, data.sites)
    identity = np.where(station >= 0, station, len(network) + np.arange(len(station)))
    return Sites(position, identity, lonlat=data.lonlat)
