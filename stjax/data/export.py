"""Data as pandas and xarray objects, in forms that `read` takes back."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stjax.data.index import Index
from stjax.numerics.arrays import is_traced

if TYPE_CHECKING:
    import xarray as xr


def site_table(index: Index) -> pd.DataFrame:
    """A row for each place, with the coordinates and site covariates that are not traced."""
    own, columns = index.concrete(), {}
    for name in (*own.coord_names, *own.layout.by_site):
        leaf = own.covariates.get(name, own.coords)
        if leaf is not None and not is_traced(leaf):
            columns[name] = np.array(own.covariate(name))[0]
    return pd.DataFrame(columns, index=None if index.listed else index.labels.sites)


def to_frame(cells: np.ndarray, index: Index) -> pd.DataFrame:
    """One row for each of the `(time, place, variable)` cells."""
    labels, (time, place) = index.labels, np.indices(index.shape).reshape(2, -1)
    columns: dict[str, Any] = {}
    if labels.times is not None:
        columns["time"] = labels.times[place if index.listed else time]
    if labels.sites is not None:
        columns["site"] = labels.sites[place]
    if not index.listed:
        _check_names(index)
    columns |= dict(zip(labels.variables, cells.reshape(len(place), -1).T, strict=True))
    for name in (name for name in index.covariate_names if name not in columns):
        columns[name] = np.broadcast_to(np.asarray(index.covariate(name)), index.shape).flatten()
    return pd.DataFrame(columns)


def to_xarray(values: np.ndarray, index: Index) -> "xr.Dataset":
    """A data variable for each variable. Attributes say which coordinates place the sites."""
    import xarray as xr

    _check_names(index)
    labels = index.labels
    coords: dict[str, Any] = {"time": labels.times, "site": np.asarray(labels.sites)}
    for name in index.covariate_names:
        array = np.array(index.covariate(name))
        if name not in index.layout.timed:
            coords[name] = "site", array[0]
        else:
            coords[name] = (
                ("time", array[:, 0]) if array.shape[1] == 1 else (("time", "site"), array)
            )
    data = {name: (("time", "site"), values[:, :, i]) for i, name in enumerate(labels.variables)}
    attrs = {"coord_names": list(index.coord_names), "lonlat": int(index.lonlat)}
    return xr.Dataset(data, coords, attrs)


def _check_names(index: Index) -> None:
    names = pd.Index(["time", "site", *index.labels.variables, *index.covariate_names])
    if names.has_duplicates:
        twice = names[names.duplicated()][0]
        raise ValueError(f"two columns would be called {twice!r}; rename the variable or covariate")
