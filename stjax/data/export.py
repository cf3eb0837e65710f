"""Panels as pandas and xarray objects, in forms that `read` takes back."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stjax.data.labels import Labels

if TYPE_CHECKING:
    import xarray as xr


def to_frame(values: np.ndarray, labels: Labels) -> pd.DataFrame:
    """One row for each time and site."""
    _check_names(labels)
    n_times, n_sites, _ = values.shape
    columns: dict[str, Any] = {
        "time": labels.axis.labels.repeat(n_sites),
        "site": labels.sites[np.tile(np.arange(n_sites), n_times)],
    }
    columns |= dict(zip(labels.variables, values.reshape(n_times * n_sites, -1).T, strict=True))
    for name, array in (labels.per_site | labels.per_time).items():
        columns[name] = np.broadcast_to(array, (n_times, n_sites)).flatten()
    return pd.DataFrame(columns)


def to_xarray(values: np.ndarray, labels: Labels) -> "xr.Dataset":
    """A data variable for each variable. Attributes say which coordinates place the sites."""
    import xarray as xr

    _check_names(labels)
    coords: dict[str, Any] = {"time": labels.axis.labels, "site": labels.sites.to_numpy()}
    coords |= {name: ("site", array[0].copy()) for name, array in labels.per_site.items()}
    for name, array in labels.per_time.items():
        array = array.copy()
        coords[name] = ("time", array[:, 0]) if array.shape[1] == 1 else (("time", "site"), array)
    data = {name: (("time", "site"), values[:, :, i]) for i, name in enumerate(labels.variables)}
    attrs = {"coord_names": list(labels.coord_names), "lonlat": int(labels.lonlat)}
    return xr.Dataset(data, coords, attrs)


def _check_names(labels: Labels) -> None:
    names = pd.Index(["time", "site", *labels.variables, *labels.per_site, *labels.per_time])
    if names.has_duplicates:
        twice = names[names.duplicated()][0]
        raise ValueError(f"two columns would be called {twice!r}; rename the variable or covariate")
