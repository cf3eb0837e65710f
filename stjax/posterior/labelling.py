"""Labelled results: xarray objects over `(time, site, variable)`, on the scale of the data."""

import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stjax.data.panel import Panel
from stjax.data.times import show
from stjax.posterior.distributions import PredictionWarning

if TYPE_CHECKING:
    import xarray as xr

DIMS = ("time", "site", "variable")


def coordinates(times: pd.Index, places: Panel, variables: pd.Index) -> dict[str, Any]:
    labels = {"time": times, "site": places.sites, "variable": variables}
    axes = zip(places.coord_names, np.array(places.coords).T, strict=True)
    named = {dim: index.rename(dim) for dim, index in labels.items()}
    return named | {name: ("site", values) for name, values in axes}


def dataset(arrays: Mapping[str, np.ndarray], level: float, coords: dict[str, Any]) -> "xr.Dataset":
    """From a law's summary."""
    import xarray as xr

    return xr.Dataset({k: (DIMS, v) for k, v in arrays.items()}, coords, {"level": level})


def warn_of_holes(mean: np.ndarray, variance: np.ndarray, times: pd.Index, sites: pd.Index) -> None:
    warn_of_nan(mean, variance, lambda t, s: f"site {str(sites[s])!r} and time {show(times[t])}")


def warn_of_nan(mean: np.ndarray, variance: np.ndarray, where: Callable[[int, int], str]) -> None:
    """Say where predictions are NaN, and why."""
    holes, unknown = np.isnan(mean), np.isinf(variance)
    reasons = {
        "the data that may be used do not determine the trend or a diffuse start": unknown,
        "a covariate is missing": holes & ~unknown,
    }
    for reason, cells in reasons.items() if holes.any() else []:
        for time, site, _ in np.argwhere(cells)[:1]:
            warnings.warn(
                f"{cells.sum()} predictions are NaN, the first at {where(time, site)}: {reason}",
                PredictionWarning,
                stacklevel=5,
            )
