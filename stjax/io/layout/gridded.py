"""Readings from xarray data: series at stations, or a stack of grids."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from stjax.data.columns import (
    SITE_NAMES,
    Coordinates,
    coordinate_pairs,
    find_coordinates,
    named,
    pick,
)
from stjax.data.export import flag_name
from stjax.data.labels import listed, listing
from stjax.data.lattice import find_lattice
from stjax.data.limits import check_cells
from stjax.data.times import show
from stjax.io import doubts, qualifiers
from stjax.io.account import applied, note
from stjax.io.censoring import censor
from stjax.io.formats import netcdf
from stjax.io.layout.repeats import Slots
from stjax.io.layout.subsets import only_cells, split_variables
from stjax.io.options import Options
from stjax.io.readings import Readings, at_rows
from stjax.io.stations import Stations, as_stations, match
from stjax.io.tables.bounds import Bounded
from stjax.io.tables.cells import without_markers
from stjax.io.tables.table import Table, as_text
from stjax.io.timing.axes import along_time, axis_times, time_dimension


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Cells(Table):
    """`(time, site)` arrays as a table with a row for each cell. `lines` number the sites."""

    times: pd.Index

    def place(self, row: Any, column: str | None = None) -> str:
        time = show(self.times[row * len(self.times) // len(self)])
        return f"{self.name}, {column!r} at {time} and site number {self.lines[row]}"


def from_xarray(
    source: Any, where: str, sites: Table | None, value: Any, options: Options
) -> Readings:
    """The readings in a Dataset. Two dimensions of space make a lattice."""
    data, masks = only_cells(along_time(source), where, options)
    stacked, data = data, split_variables(data, options)
    if data is not stacked and not listed(value):
        value = [name for name in data.data_vars if name not in stacked.data_vars]
    time = time_dimension(data, where, options)
    if time is None:
        data = data.set_coords([name for name in netcdf.placing(data) if name not in listed(value)])
        data, time = data.drop_vars("time", errors="ignore").expand_dims(time=[0]), "time"
    else:
        applied(options, "step")
    chosen = _value_variables(data, time, where, value, options)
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

    wanted = _all_of(masks, {dim: data.sizes[dim] for dim in dims}, where)

    def decoded(name: str) -> np.ndarray:
        variable = data.variables[name]
        over = [d for d in dims if d in variable.dims or (d in space and variable.dims != (time,))]
        array = variable.set_dims({d: data.sizes[d] for d in over}).to_numpy()
        array = array.reshape(shape[0] if time in over else 1, -1)
        if array.dtype.kind not in "biuf":
            texts = [as_text(cell) or None for cell in array.ravel()]
            return np.array(texts, dtype=object).reshape(array.shape)
        array = array.astype(np.float64)
        return netcdf.valid(array, variable, f"{where}, {name!r}") if options.masks else array

    def flat(name: str, suspect: bool = True) -> np.ndarray:
        array = decoded(name)
        if array.dtype == object:
            return array

        def place(at: Any) -> str:
            return f"{where}, {name!r} at {show(times[at[0]])} and site number {at[1]}"

        if name in chosen and masks:
            array = np.where(wanted, array, np.nan)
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
            raise ValueError(
                f"{where}: station {ids[ids.duplicated()][0]!r} appears twice; remove one"
            )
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
    values, sides = Bounded.exact(np.empty((shape[0], len(keep), len(chosen))))
    np.stack([flat(name)[:, keep] for name in chosen], axis=-1, out=values)
    claimed = qualifiers.claimed([*chosen, *others], options, where)
    if claimed or any(data[name].dtype.kind in "OSU" for name in others if name in full):
        # Cells that only= leaves out lose their qualifiers, which would ask for limits.
        beside = {
            name: np.broadcast_to(np.where(wanted, decoded(name), np.nan), shape)[:, keep]
            for name in others
            if name in claimed or name in full
        }
        arrays = {name: values[..., at] for at, name in enumerate(chosen)} | beside
        columns = {name: pd.Series(array.ravel()) for name, array in arrays.items()}
        lines, signed = np.tile(keep, shape[0]), _signed(source, claimed)
        cells = _Cells(where, columns, lines, "row", options, signed=signed, times=pd.Index(times))
        views = Bounded(values, sides).reshape(len(cells), -1).columns(chosen)
        spent = censor(cells, views, list(beside))
        others = [name for name in others if name not in spent]
    covariates = {name: flat(name) for name in others}
    covariates = {n: a[:, keep] if a.shape[1] == shape[1] else a for n, a in covariates.items()}
    _name_flags(covariates, values, netcdf.flags(data), where, options)
    stations = at_rows(stations, rows[keep])
    readings = Readings(values, sides, times, chosen, stations, covariates, lattice)
    return _each_time_once(readings, where, options)


def _signed(data: Any, names: list[str]) -> frozenset[str]:
    """The qualifiers that hold a -1 anywhere, or that are stated to be the flags of a Panel."""
    signed = set(qualifiers.exported_as_signed(data))
    for name in set(names) & set(data.variables):
        texts = map(as_text, pd.unique(data[name].to_numpy().ravel()))
        if -1 in map(qualifiers.code_of, texts):
            signed.add(name)
    return frozenset(signed)


def _all_of(masks: list[Any], sizes: dict[str, int], where: str) -> np.ndarray:
    """Where all the masks of `only=` hold, as `(time, site)`."""
    wanted = np.ones((1, 1), dtype=bool)
    for mask in masks:
        mask = mask.squeeze([d for d in mask.dims if d not in sizes and mask.sizes[d] == 1])
        if not set(mask.dims) <= set(sizes):
            raise ValueError(
                f"only= names a variable over {listing(mask.dims)}, but the readings in {where} "
                f"lie over {listing(sizes)}"
            )
        cells = mask.set_dims(sizes).to_numpy()
        wanted = wanted & cells.reshape(len(cells), -1)
    return wanted


def _name_flags(
    covariates: dict[str, np.ndarray],
    values: np.ndarray,
    stated: frozenset[str],
    where: str,
    options: Options,
) -> None:
    read, doubtful = ~np.isnan(values).all(axis=2), {}
    for name, array in covariates.items():
        worded = array.dtype == object and array.shape == read.shape
        if name in stated or worded or doubts.may_qualify(name):
            texts, beside = (
                [as_text(cell) for cell in pd.unique(cells)[:1000]]
                for cells in (array.ravel(), np.broadcast_to(array, read.shape)[read])
            )
            if doubts.is_doubtful(name, texts, beside, options, stated=name in stated):
                doubtful[name] = texts
    doubts.warn_of_flags(where, doubtful)


def _each_time_once(readings: Readings, where: str, options: Options) -> Readings:
    """The readings with repeated times joined, if `duplicates=` says how."""
    codes, times = pd.factorize(pd.Index(readings.times))
    if options.duplicates == "error" or len(times) == len(codes):
        return readings
    slots = Slots(Table(where, {}, np.arange(len(codes)), "row", options), codes, len(times))
    values, sides = slots.fill_readings(
        Bounded(readings.values, readings.sides), lambda row: f"time {show(times[codes[row]])}"
    ).reshape(len(times), *readings.values.shape[1:])
    covariates = {n: slots.fill(a) if len(a) > 1 else a for n, a in readings.covariates.items()}
    return dataclasses.replace(
        readings, values=values, sides=sides, times=times, covariates=covariates
    )


def _value_variables(data: Any, time: str, where: str, value: Any, options: Options) -> list[str]:
    names = [str(name) for name in data.data_vars]
    if listed(value):
        chosen = [pick(names, name, where) for name in listed(value)]
    else:
        bounds = [(v.attrs | v.encoding).get("bounds") for v in data.variables.values()]
        placing = [name for pair in coordinate_pairs(names) for name in pair.names]
        apart = bounds + placing + qualifiers.claimed(map(str, data.variables), options, where)
        chosen = [
            name
            for name in names
            if name not in apart and time in data[name].dims and data[name].ndim > 1
            if data[name].dtype.kind in "biuf"
        ]
        flagged = chosen and all(flag_name(name) in names for name in chosen)
        if len(chosen) != 1 and not flagged:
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
    applied(options, "site")
    if options.site is not None and options.site not in space:
        return pick(per_site, options.site, where)
    marked = [name for name in per_site if data[name].attrs.get("cf_role") == "timeseries_id"]
    own = [name for name in space if name in per_site and name not in listed(options.coords)]
    return next(iter(marked + own + named(per_site, SITE_NAMES)), None)


def _coordinates(
    data: Any, per_site: list[str], space: list[str], where: str, options: Options
) -> Coordinates:
    written = tuple(listed(data.attrs.get("coord_names")))
    if options.coords is None and written and set(written) <= set(per_site):
        lonlat = bool(data.attrs["lonlat"])
        if options.lonlat in (None, lonlat):
            return Coordinates(written, lonlat)
    stated = netcdf.with_stated_degrees(data, options)
    if stated is not options and set(stated.coords) <= set(per_site):
        return Coordinates(stated.coords, True)
    if options.coords is None and not options.lonlat:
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
