"""Data as pandas and xarray objects, in forms that `read` takes back."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stjax.data.index import Index
from stjax.numerics.arrays import Numbers, is_traced

if TYPE_CHECKING:
    import xarray as xr

FLAG_MEANINGS = "at_most exact at_least"
"""What the flags -1, 0 and 1 of censoring mean, as the CF attribute `flag_meanings`."""


def flag_name(variable: str) -> str:
    """The name under which a variable's flags of censoring are exported."""
    return f"{variable}_censored"


def site_table(index: Index) -> pd.DataFrame:
    """A row for each place, with the coordinates and site covariates that are not traced."""
    own, columns = index.concrete(), {}
    for name in (*own.coord_names, *own.layout.by_site):
        leaf = own.covariates.get(name, own.coords)
        if leaf is not None and not is_traced(leaf):
            columns[name] = np.array(own.covariate(name))[0]
    return pd.DataFrame(columns, index=None if index.listed else index.labels.sites)


def to_frame(cells: np.ndarray, index: Index, censored: Numbers | None) -> pd.DataFrame:
    """One row for each of the `(time, place, variable)` cells."""
    labels, (time, place) = index.labels, np.indices(index.shape).reshape(2, -1)
    columns: dict[str, Any] = {}
    if labels.times is not None:
        columns["time"] = labels.times[place if index.listed else time]
    if labels.sites is not None:
        columns["site"] = labels.sites[place]
    flags = _flags(censored, index)
    if not index.listed:
        _check_names(index)
    columns |= dict(zip(labels.variables, cells.reshape(len(place), -1).T, strict=True))
    columns |= {name: array.ravel() for name, array in flags.items()}
    for name in (name for name in index.covariate_names if name not in columns):
        columns[name] = np.broadcast_to(np.asarray(index.covariate(name)), index.shape).flatten()
    return pd.DataFrame(columns)


def to_xarray(values: np.ndarray, index: Index, censored: Numbers | None) -> "xr.Dataset":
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
    data: dict[str, Any] = {
        name: (("time", "site"), values[:, :, i]) for i, name in enumerate(labels.variables)
    }
    meanings = {"flag_values": np.array([-1, 0, 1], np.int8), "flag_meanings": FLAG_MEANINGS}
    for name, array in _flags(censored, index).items():
        data[name] = ("time", "site"), array, meanings
    attrs = {"coord_names": list(index.coord_names), "lonlat": int(index.lonlat)}
    return xr.Dataset(data, coords, attrs)


def _flags(censored: Numbers | None, index: Index) -> dict[str, np.ndarray]:
    """Each variable's flags by the name of their column, if any reading is censored."""
    if censored is None or not np.any(censored):
        return {}
    variables, flags = index.labels.variables, np.array(censored, np.int8)
    columns = {flag_name(name): flags[..., at] for at, name in enumerate(variables)}
    if taken := [name for name in (*variables, *index.covariate_names) if name in columns]:
        raise ValueError(
            f"the flags of censoring need the column {taken[0]!r}; rename the one so called"
        )
    return columns


def _check_names(index: Index) -> None:
    names = pd.Index(["time", "site", *index.labels.variables, *index.covariate_names])
    if names.has_duplicates:
        twice = names[names.duplicated()][0]
        raise ValueError(f"two columns would be called {twice!r}; rename the variable or covariate")
