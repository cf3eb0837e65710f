"""Rasters, station lists and point geometries, as plain tables with a row for each place."""

import contextlib
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stjax.data.columns import TIME_NAMES, coordinate_pairs, is_degrees, named, pick
from stjax.data.labels import listed, listing
from stjax.data.limits import check_table
from stjax.io.account import guess
from stjax.io.formats import geojson, netcdf
from stjax.io.formats.files import is_xarray, load
from stjax.io.options import Options
from stjax.io.tables.building import as_table
from stjax.io.tables.cells import likely_markers
from stjax.io.tables.table import Table, as_text
from stjax.io.timing.axes import axis_times, time_dimension

if TYPE_CHECKING:
    import xarray as xr

_WHERE = "the targets"


def table_of_places(source: Any, coords: Sequence[str] = ()) -> pd.DataFrame | None:
    """A row for each place of xarray data or of point geometries; `None` for any other source.

    Values are decoded as `read` decodes them, and masked cells stay, as rows with NaN. Coordinates
    that are stated to be degrees are called `lon` and `lat`. A source with times has a column
    `time`, and a row for each time and place.

    Args:
        coords: The names of the coordinates, where they may be unusual. A DataFrame that has
            these columns is placed by them and not by its geometry, and so gives `None`.
    """
    if is_xarray(source):
        placing = source if hasattr(source, "data_vars") else source.coords.to_dataset()
        axes = _axes(placing, coords)
        return _of_xarray(source, axes, _WHERE, Options(), markers=True) if axes else None
    if isinstance(source, pd.DataFrame) and coords and set(coords) <= set(source.columns):
        return None
    content = geojson.features_in(source)
    if content is None or content.get("type") not in ("FeatureCollection", "Feature"):
        return None
    try:
        table = geojson.as_frame(content, _WHERE, areas=False)
    except geojson.NotPoints:
        if isinstance(source, pd.DataFrame) and coordinate_pairs(source.columns):
            return None
        raise
    if not isinstance(source, pd.DataFrame):
        return table
    # GeoJSON has lost the types of the columns, and has made an id of the index.
    axes = geojson.axes_of(content)
    columns = {name: source[name].array for name in source.columns if name in table.columns}
    placing = {name: table[name].to_numpy() for name in axes if name in table.columns}
    return pd.DataFrame(columns | placing, index=source.index)


def load_places(source: Any, fallback_name: str, options: Options) -> Table:
    """The table in any source of places. That of xarray data is as in `table_of_places`."""
    name, content = load(source, fallback_name, options)
    if not is_xarray(content):
        return as_table(name, content, options)
    with contextlib.nullcontext() if content is source else content:
        data = netcdf.as_dataset(content, None)
        given = [pick(map(str, data.variables), axis, name) for axis in listed(options.coords)]
        axes = {axis: axis for axis in given} or _axes(data, ())
        if not given and options.lonlat is False:
            axes = {axis: axis for axis in axes}
        frame = _of_xarray(content, axes, name, options) if axes else data.to_dataframe()
    if given:
        options = netcdf.with_stated_degrees(data, options)
    return as_table(name, frame, options)


def _of_xarray(
    source: "xr.Dataset | xr.DataArray",
    axes: dict[str, str],
    where: str,
    options: Options,
    *,
    markers: bool = False,
) -> pd.DataFrame:
    """`markers` asks for a warning of a -9999 or the like, where no reader will go on to look."""
    data = netcdf.unpacked(netcdf.as_dataset(source, None))
    data = data.drop_vars(netcdf.auxiliary(data))
    time = _time_variable(data, axes)
    kept = {dim for name in (*axes, time) if name is not None for dim in data[name].dims}
    data = _over(data, kept, where)
    sizes = {dim: data.sizes[dim] for dim in source.dims if dim in kept}
    count = int(np.prod(list(sizes.values())))
    check_table(count, count * len(data.variables), where)

    def column(name: str, values: np.ndarray) -> np.ndarray:
        variable = data[name].variable.to_base_variable().copy(data=values)
        return variable.set_dims(sizes).to_numpy().ravel()

    table: dict[str, Any] = {}
    for name in map(str, dict.fromkeys([*sizes, *data.variables])):
        if name == time:
            stamps = data[name]
            position = np.arange(stamps.size).reshape(stamps.shape)
            table["time"] = _times(stamps, where)[column(name, position)]
        elif name in axes or name not in (*axes.values(), "time"):
            suspect = markers and name not in axes and name not in sizes
            values = _decoded(data[name], where, options, suspect=suspect)
            table[axes.get(name, name)] = column(name, values)
    return pd.DataFrame(table)


def _axes(data: "xr.Dataset", coords: Sequence[str]) -> dict[str, str]:
    """The variables that place the cells, and what the table calls each."""
    if degrees := netcdf.in_degrees(data):
        return {
            name: name if all(map(is_degrees, degrees)) else usual
            for name, usual in zip(degrees, ("lon", "lat"), strict=True)
        }
    names = [str(name) for name in data.variables]
    if coords and set(coords) <= set(names):
        return {name: name for name in coords}
    if pairs := coordinate_pairs(names):
        return {name: name for name in pairs[0].names}
    standard = {data[name].attrs.get("standard_name"): name for name in names}
    planar = {standard.get(f"projection_{axis}_coordinate", ""): axis for axis in "xy"}
    return {} if "" in planar else planar


def _time_variable(data: "xr.Dataset", axes: dict[str, str]) -> str | None:
    """The dimension of time, or else a variable that gives one time, or one for each place."""
    space = {dim for name in axes for dim in data[name].dims}
    dimension = time_dimension(data, _WHERE, Options())
    if dimension is not None and dimension not in space:
        return dimension
    dated = [str(name) for name in data.coords if data[name].dtype.kind == "M"]
    return next(iter(named(map(str, data.variables), TIME_NAMES) + dated), None)


def _over(data: "xr.Dataset", kept: set[Any], where: str) -> "xr.Dataset":
    """The Dataset with no other dimension than these, unless one would repeat the cells."""
    others = [dim for dim in data.dims if dim not in kept]
    data = data.squeeze([dim for dim in others if data.sizes[dim] == 1])
    for name, variable in data.variables.items():
        extra = [dim for dim in variable.dims if dim not in kept]
        if extra and len(extra) < variable.ndim:
            raise ValueError(
                f"{where}: {name!r} lies over {listing(variable.dims)}, so each place would count "
                f"{data.sizes[extra[0]]} times, once for each {extra[0]!r}; select one, as with "
                f".isel({{{extra[0]!r}: 0}}), or drop that variable"
            )
    return data.drop_dims([dim for dim in others if dim in data.dims])


def _times(stamps: "xr.DataArray", where: str) -> pd.Index:
    import xarray as xr

    if stamps.ndim != 1:
        flat = xr.DataArray(stamps.to_numpy().ravel(), name=stamps.name, attrs=stamps.attrs)
        flat.encoding, stamps = stamps.encoding, flat
    try:
        return pd.Index(axis_times(stamps, Options(), where))
    except ValueError as error:
        raise ValueError(f"{where}, {stamps.name!r}: {error}") from None


def _decoded(
    variable: "xr.DataArray", where: str, options: Options, *, suspect: bool
) -> np.ndarray:
    """The values, with NaN where they are missing. Whole numbers with no gap stay whole."""
    values, what = variable.to_numpy(), f"{where}, {variable.name!r}"
    if values.dtype.kind == "S":
        return np.vectorize(as_text, otypes=[object])(values)
    if values.dtype.kind not in "iuf" or not options.masks:
        return values
    numbers = netcdf.valid(values.astype(np.float64), variable, what, "widen that range")
    if suspect and (odd := likely_markers(numbers.ravel()).likely).any():
        guess(f"{what}: {numbers.ravel()[odd][0]:g} may mark a gap; if so, make those cells NaN")
    return numbers if np.isnan(numbers).any() else values
