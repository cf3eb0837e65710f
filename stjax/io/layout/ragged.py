"""CF series whose stations each have their own times, as a long table."""

from typing import Any

import numpy as np
import pandas as pd

from stjax.data.columns import SITE_NAMES, TIME_NAMES, named
from stjax.data.labels import listed
from stjax.data.limits import check_table
from stjax.io.account import note
from stjax.io.formats import netcdf
from stjax.io.options import Options
from stjax.io.timing.axes import axis_times


def as_long_frame(data: Any, where: str, value: Any, options: Options) -> pd.DataFrame | None:
    """A row for each sample, or `None` if the Dataset is an array over time and space.

    This covers contiguous and indexed ragged arrays, times over `(station, obs)`, points, and the
    series of one station.
    """
    import xarray as xr

    variables = {str(name): variable for name, variable in data.variables.items()}
    marked = [n for n, v in variables.items() if v.attrs.get("standard_name") == "time"]
    time = next(iter(named(variables, TIME_NAMES) + marked), None)
    if time is None or not variables[time].ndim:
        return None
    dims = variables[time].dims
    link, owner, instance = _owners(variables, dims, where)
    placing = [variables[name] for name in netcdf.placing(data)[:2]]
    lone = all(
        set(v.dims) <= set(dims)
        for v in data.data_vars.values()
        if dims[0] in v.dims and "bnd" not in str(v.name) and "bound" not in str(v.name)
    )
    if link is None and len(dims) > 1:
        if not placing or any(v.ndim != 1 or v.dims != placing[0].dims for v in placing):
            return None
        lone = placing[0].dims[0] in dims
    if link is None and not (
        lone and (placing or named(variables, SITE_NAMES) or "featureType" in data.attrs)
    ):
        return None
    check_table(variables[time].size, variables[time].size * len(variables), where)
    sizes = dict(variables[time].sizes)
    columns: dict[str, Any] = {}
    for name, variable in variables.items():
        if name in (link, time) or (
            name in dims and variable.dtype.kind in "iu" and len(dims) == 1
        ):
            continue
        if variable.dims == (instance,):
            array = variable.to_numpy()[owner]
        elif set(variable.dims) <= set(dims):
            array = variable.set_dims(sizes).to_numpy().ravel()
        else:
            continue
        if array.dtype.kind in "iuf" and options.masks:
            array = netcdf.valid(array.astype(np.float64), variable, f"{where}, {name!r}")
        columns[name] = array
    ids = [n for n in columns if variables[n].attrs.get("cf_role") == "timeseries_id"]
    if ids and options.site is None:
        station = columns.pop(ids[0])
        columns = {"station": station} | {n: c for n, c in columns.items() if n != "station"}
    if owner is not None and not named(columns, SITE_NAMES):
        columns["station"] = owner
    raw = variables[time].to_numpy().ravel()
    present = ~pd.isna(raw)  # stations with fewer samples are padded
    stamps = xr.DataArray(raw[present], name=time, attrs=variables[time].attrs)
    stamps.encoding = variables[time].encoding
    frame = pd.DataFrame(columns, index=pd.RangeIndex(len(raw))).loc[present]
    note("layout", f"CF samples along {', '.join(map(str, dims))}")
    frame = frame.assign(**{time: axis_times(stamps, options, where)})
    if not listed(value):  # what describes the stations is no reading
        sampled = [n for n in data.data_vars if n in frame and set(variables[n].dims) == set(dims)]
        frame.attrs["readings"] = [n for n in sampled if n != time and frame[n].dtype.kind == "f"]
    return frame


def _owners(variables: dict[str, Any], dims: Any, where: str) -> tuple[Any, Any, Any]:
    """The variable that ties samples to stations, each sample's station, and their dimension."""
    for name, variable in variables.items():
        if (variable.attrs.get("sample_dimension"),) == dims:
            counts = np.nan_to_num(variable.to_numpy()).astype(np.int64)
            samples = next(v.size for v in variables.values() if v.dims == dims)
            if counts.min() < 0 or counts.sum() != samples:
                raise ValueError(
                    f"{where}: the ragged array has {samples} samples, but {name!r} adds up to "
                    f"{counts.sum()}; select stations only after reading it"
                )
            return name, np.repeat(np.arange(len(counts)), counts), variable.dims[0]
        if (instance := variable.attrs.get("instance_dimension")) and variable.dims == dims:
            index = variable.to_numpy()
            count = next((v.size for v in variables.values() if v.dims == (instance,)), 0)
            if not ((index >= 0) & (index < count)).all():
                raise ValueError(
                    f"{where}: {name!r} of the ragged array is not within 0 to {count - 1}"
                )
            return name, index.astype(np.int64), instance
    return None, None, None
