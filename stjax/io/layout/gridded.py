"""Readings from xarray data: series at stations, or a stack of grids."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from stjax.data.columns import (
    COUNTER_NAMES,
    SITE_NAMES,
    TIME_NAMES,
    Coordinates,
    coordinate_pairs,
    find_coordinates,
    named,
    pick,
)
from stjax.data.labels import listed, listing
from stjax.data.lattice import find_lattice
from stjax.data.limits import check_cells
from stjax.data.times import show
from stjax.io.account import note
from stjax.io.formats.netcdf import in_degrees, valid
from stjax.io.options import Options
from stjax.io.readings import Readings, at_rows
from stjax.io.stations import Stations, as_stations, match
from stjax.io.tables.cells import without_markers
from stjax.io.tables.table import Table, as_text
from stjax.io.timing.axes import axis_times


def from_xarray(
    source: Any, where: str, sites: Table | None, value: Any, options: Options
) -> Readings:
    """The readings in a Dataset. Two dimensions of space make a lattice."""
    data = _along_time(source)
    time = time_dimension(data, where, options)
    if time is None:
        data, time = data.drop_vars("time", errors="ignore").expand_dims(time=[0]), "time"
    chosen = _value_variables(data, time, where, value)
    space = _space_dimensions(data, chosen, time, where)
    data = data.squeeze([d for d in data.dims if d not in (time, *space) and data.sizes[d] == 1])
    dims = (time, *space)
    shape = (data.sizes[time], int(np.prod([data.sizes[d] for d in space])))
    usable = [
        str(name)
        for name, variable in data.variables.items()
        if variable.dims and set(variable.dims) <= set(dims) and name != time
    ]
    full = [name for name in usable if time in data[name].dims and data[name].ndim > 1]
    check_cells(shape[0] * shape[1] * len(full), where)
    note("layout", f"{listing(chosen)} over {listing(dims)}")
    try:
        times = axis_times(data[time], options, where)
    except ValueError as error:
        raise ValueError(f"{where}, dimension {time!r}: {error}") from None

    def flat(name: str, suspect: bool = True) -> np.ndarray:
        variable = data.variables[name]
        over = [d for d in dims if d in variable.dims or (d in space and variable.dims != (time,))]
        array = variable.set_dims({d: data.sizes[d] for d in over}).to_numpy()
        array = array.reshape(shape[0] if time in over else 1, -1)
        if array.dtype.kind not in "biuf":
            texts = [as_text(cell) or None for cell in array.ravel()]
            return np.array(texts, dtype=object).reshape(array.shape)

        def place(at: Any) -> str:
            return f"{where}, {name!r} at {show(times[at[0]])} and site number {at[1]}"

        array = array.astype(np.float64)
        if options.missing is None or listed(options.missing):
            array = valid(array, variable, f"{where}, {name!r}")
        return without_markers(array, options, place, suspect=suspect)

    per_site = [name for name in usable if time not in data[name].dims]
    label = _id_variable(data, per_site, space, where, options)
    ids = [as_text(cell) for cell in data[label].to_numpy()] if label else range(shape[1])
    ids = pd.Index([str(name) for name in ids])
    if sites is None:
        found = _coordinates(data, per_site, space, where, options)
        frame = pd.DataFrame({name: flat(name, False)[0] for name in found.names if name in usable})
        if frame.empty:  # a bare grid
            row, column = np.divmod(np.arange(shape[1]), data.sizes[space[1]])
            frame = pd.DataFrame({"x": column, "y": row})
        if ids.has_duplicates:
            raise ValueError(f"{where}: station {ids[ids.duplicated()][0]!r} appears twice")
        stations = Stations(frame.set_axis(ids), found, where)
    else:
        stations = as_stations(sites, ids)
    rows = match(ids, stations, where, options.unlocated)
    keep, lattice = np.flatnonzero(rows >= 0), None
    if len(space) == 2 and sites is None and len(keep) == shape[1]:
        keep, lattice = _lattice(data, space, stations)
        rows = np.arange(shape[1])
        stations = stations._replace(frame=stations.frame.set_axis(ids[np.argsort(keep)]))

    others = [n for n in usable if n not in (*chosen, label, *stations.coordinates.names)]
    covariates = {name: flat(name) for name in others}
    covariates = {n: a[:, keep] if a.shape[1] == shape[1] else a for n, a in covariates.items()}
    values = np.stack([flat(name)[:, keep] for name in chosen], axis=-1)
    readings = Readings(values, times, chosen, at_rows(stations, rows[keep]), covariates)
    return dataclasses.replace(readings, lattice_shape=lattice)


def _along_time(data: Any) -> Any:
    """The Dataset with its times as a dimension, if they only label one, as in time(obs)."""
    if named(map(str, data.dims), TIME_NAMES) or any(data[d].dtype.kind == "M" for d in data.dims):
        return data
    for name in named(map(str, data.variables), TIME_NAMES):
        if data[name].ndim == 1 and not named(data[name].dims, (*SITE_NAMES, "t", *COUNTER_NAMES)):
            return data.swap_dims({data[name].dims[0]: name})
    return data


def as_dataset(source: Any, value: Any) -> Any:
    """A Dataset as it is, or a DataArray as one."""
    if hasattr(source, "data_vars"):
        return source
    if "variable" in source.dims:
        return source.to_dataset("variable").rename(
            {name: str(name) for name in source["variable"].to_numpy().tolist()}
        )
    return source.to_dataset(name=str((listed(source.name) or listed(value) or ["value"])[0]))


def time_dimension(data: Any, where: str, options: Options) -> str | None:
    """The dimension that `time=` names, or else that has a usual name or holds dates."""
    dims = [str(dim) for dim in data.dims]
    if options.time is not None:
        return pick(dims, options.column_names[0], where) if listed(options.time) else None
    dated = [dim for dim in dims if data[dim].dtype.kind == "M"]
    return next(iter(named(dims, (*TIME_NAMES, "t", "year", *COUNTER_NAMES)) + dated), None)


def _value_variables(data: Any, time: str, where: str, value: Any) -> list[str]:
    names = [str(name) for name in data.data_vars]
    if listed(value):
        chosen = [pick(names, name, where) for name in listed(value)]
    else:
        bounds = [(v.attrs | v.encoding).get("bounds") for v in data.variables.values()]
        placing = [name for pair in coordinate_pairs(names) for name in pair.names]
        chosen = [
            name
            for name in names
            if name not in bounds + placing and time in data[name].dims and data[name].ndim > 1
            if data[name].dtype.kind in "biuf"
        ]
        if len(chosen) != 1:
            raise ValueError(
                f"{where} has {len(chosen)} variables over time and space among {listing(names)}; "
                "choose the readings with value="
            )
    for name in chosen:
        if data[name].dtype.kind not in "biuf" or time not in data[name].dims:
            raise ValueError(f"{where}: {name!r} is not numbers over the dimension {time!r}")
    return chosen


def _space_dimensions(data: Any, chosen: list[str], time: str, where: str) -> list[str]:
    """The one dimension of stations, or the two of a grid with its rows first."""
    dims = [str(dim) for dim in data[chosen[0]].dims if dim != time]
    if any(set(data[name].dims) != {time, *dims} for name in chosen):
        raise ValueError(f"{where}: variables {listing(chosen)} do not have the same dimensions")
    pairs = coordinate_pairs(dims)
    grid = list(pairs[0].names[::-1]) if pairs else []
    space = grid + [dim for dim in dims if dim not in grid and data.sizes[dim] > 1] or dims[:1]
    if not 1 <= len(space) <= 2:
        raise ValueError(
            f"{where}: {chosen[0]!r} has dimensions {listing(data[chosen[0]].dims)}, but needs "
            "time and one or two of space; name the time with time=, or select a level first"
        )
    return space


def _id_variable(
    data: Any, per_site: list[str], space: list[str], where: str, options: Options
) -> str | None:
    if len(space) > 1:
        return None
    if options.site is not None and options.site not in space:
        return pick(per_site, options.site, where)
    marked = [name for name in per_site if data[name].attrs.get("cf_role") == "timeseries_id"]
    own = [name for name in space if name in per_site and name not in listed(options.coords)]
    return next(iter(marked + own + named(per_site, SITE_NAMES)), None)


def _coordinates(
    data: Any, per_site: list[str], space: list[str], where: str, options: Options
) -> Coordinates:
    if options.coords is None and options.lonlat is None:
        if "coord_names" in data.attrs and set(listed(data.attrs["coord_names"])) <= set(per_site):
            return Coordinates(tuple(listed(data.attrs["coord_names"])), bool(data.attrs["lonlat"]))
        if (degrees := in_degrees(data)) and set(degrees) <= set(per_site):
            return Coordinates(degrees, True)
        labelled = coordinate_pairs(per_site) or any(dim in per_site for dim in space)
        if len(space) == 2 and not labelled:
            return Coordinates(("x", "y"), False)
    return find_coordinates(per_site, options.coords, lonlat=options.lonlat, where=where)


def _lattice(
    data: Any, space: list[str], stations: Stations
) -> tuple[np.ndarray, tuple[int, int] | None]:
    """The order of a grid's cells, and its shape unless its axes are unevenly spaced."""
    frame, (names, lonlat), _ = stations
    order = np.arange(len(frame))
    if set(names) != set(space) or not set(space) <= set(data.variables):
        return order, (data.sizes[space[0]], data.sizes[space[1]])
    try:
        shape, index, _ = find_lattice(frame[list(names)].to_numpy(), lonlat)
    except ValueError:
        return order, None
    return (index, shape) if len(index) == len(order) else (order, None)
