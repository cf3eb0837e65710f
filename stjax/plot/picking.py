"""The part of a panel or of predictions that a figure shows."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stjax.data.labels import find, listing
from stjax.data.panel import Panel
from stjax.data.points import Points
from stjax.data.targets import GRID_DIMS, Targets
from stjax.data.times import as_times, show


def quantity(source: Any, what: str = "prediction", variable: str | None = None) -> xr.DataArray:
    """One variable of a Panel's readings, of a DataArray, or of a Dataset's array `what`.

    Its name says what it is. The variable is the first, unless another is named.
    """
    if isinstance(source, Panel):
        source = Targets(source.index, source.index).label(np.asarray(source.values))
    elif isinstance(source, Points):
        axes = zip(source.coord_names, np.asarray(source.coords).T, strict=True)
        coords = {name: ("point", axis) for name, axis in axes} | {"variable": source.variables}
        source = xr.DataArray(np.asarray(source.values), coords, ("point", "variable"))
    elif isinstance(source, xr.Dataset):
        if what not in source.data_vars:
            raise ValueError(f"there is no {what!r} to draw, only {listing(source.data_vars)}")
        source = source[what]
    elif not isinstance(source, xr.DataArray):
        raise TypeError(
            f"cannot draw a {type(source).__name__}; give a Panel, or predictions such as those of "
            "fit.predict(st.grid(data))"
        )
    if "point" in source.dims:
        # All the points go on one map, whatever their times.
        source = source.drop_vars(["site", "time", "point"], errors="ignore").rename(point="site")
    if "site" not in source.dims or set(source.dims) - set(GRID_DIMS):
        raise ValueError(
            f"the values lie over {listing(source.dims)}, but a figure needs 'site' and at most "
            "'time' and 'variable'; choose along the others with .isel"
        )
    if "variable" in source.dims:
        source = pick(source, "variable", variable)
    name = source.name or ""
    if "variable" in source.coords:
        variable = str(source["variable"].item())
        name = variable if name in ("", "prediction") else f"{name} of {variable}"
    return source.rename(name).transpose(..., "site")


def pick(values: xr.DataArray, dim: str, wanted: Any) -> xr.DataArray:
    """At one site or variable, the first by default."""
    return values.isel({dim: 0 if wanted is None else find(values.indexes[dim], [wanted], dim)[0]})


def caption(time: Any) -> str:
    return show(time) if isinstance(time, pd.Timestamp) else f"time {time}"


def at_time(values: xr.DataArray, time: Any) -> tuple[xr.DataArray, str]:
    """The values at a time label, the last time by default, or their `"mean"`; and a caption."""
    if "time" not in values.dims:
        if "time" not in values.coords:
            return values, ""
        values = values.expand_dims("time")
    times = values.indexes["time"]
    span = f"{show(times[0])} to {show(times[-1])}"
    if isinstance(time, str) and time == "mean":
        return values.mean("time"), f"mean, {span}"
    index = len(times) - 1
    if time is not None:
        wanted = as_times([time])
        if getattr(times, "tz", None) and getattr(wanted, "tz", True) is None:
            wanted = wanted.tz_localize(times.tz)
        index = times.get_indexer(wanted)[0]
        if index < 0:
            raise ValueError(f"time {show(time)} is not among those to draw, from {span}")
    return values.isel(time=index), caption(times[index])
