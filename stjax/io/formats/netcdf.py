"""Opening a NetCDF file, and what the CF conventions say of its values and coordinates."""

import dataclasses
import io
import math
import re
import warnings
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from stjax.data import limits
from stjax.data.columns import coordinate_pairs
from stjax.data.labels import listed
from stjax.io.account import guess, note
from stjax.io.formats.refusals import damaged, require
from stjax.io.options import Options

SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
_MAPPING = {"grid_mapping_name", "crs_wkt", "spatial_ref"}
_TYPE_SIZES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), start=1))
# What a cell holds until it is written. Bytes have no such value by convention.
_DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}


def opened(source: Path | bytes, name: str) -> Any:
    """The Dataset in a file or in its content. Only the axes are loaded."""
    require("netCDF4", "netcdf", name)
    import netCDF4
    import xarray as xr
    from xarray.backends import NetCDF4DataStore

    def raw() -> Any:
        if isinstance(source, Path):
            return netCDF4.Dataset(source)
        return netCDF4.Dataset(name, memory=source)

    def dataset(*, decode_times: bool) -> Any:
        options: dict[str, Any] = {"decode_timedelta": False, "decode_times": decode_times}
        if isinstance(source, Path):
            return xr.open_dataset(source, engine="netcdf4", **options)
        return xr.open_dataset(NetCDF4DataStore(raw()), **options)

    note("file", f"{name}: NetCDF")
    try:
        with source.open("rb") if isinstance(source, Path) else io.BytesIO(source) as file:
            needed = _classic_size(file) if file.read(3) == b"CDF" else 0
            size = file.seek(0, io.SEEK_END)
        if needed > size:
            raise ValueError(f"its header describes {needed:,} bytes, and it has {size:,}")
        with raw() as file:
            axes = [
                len(file.dimensions[axis]) for axis in file.variables if axis in file.dimensions
            ]
    except (OSError, ValueError, LookupError) as error:
        raise damaged(name, "NetCDF", error) from None
    limits.check_table(max(axes, default=0), 0, name)
    try:
        try:
            return dataset(decode_times=True)
        except (ValueError, OverflowError):  # such as "months since", which timing/axes.py reads
            return dataset(decode_times=False)
    except (OSError, ValueError) as error:
        raise damaged(name, "NetCDF", error) from None


def as_dataset(source: Any, value: Any) -> Any:
    """A Dataset as it is, or a DataArray as one."""
    if hasattr(source, "data_vars"):
        return source
    if "variable" in source.dims:
        return source.to_dataset("variable").rename(
            {name: str(name) for name in source["variable"].to_numpy().tolist()}
        )
    return source.to_dataset(name=str((listed(source.name) or listed(value) or ["value"])[0]))


def unpacked(data: Any) -> Any:
    """A Dataset with any fill values, scales and offsets that are still attributes applied."""
    import xarray as xr

    packing = {"_FillValue", "missing_value", "scale_factor", "add_offset"}
    if not any(packing & set(variable.attrs) for variable in data.variables.values()):
        return data
    data = data.copy()
    for variable in data.variables.values():
        variable.encoding = {k: v for k, v in variable.encoding.items() if k not in variable.attrs}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)
        return xr.decode_cf(data, decode_times=False, decode_timedelta=False)


def auxiliary(data: Any, *, mappings: bool = True) -> list[str]:
    """The variables that describe the grid and are no data: cell bounds, and grid mappings."""
    pointing = ("bounds", "climatology", "grid_mapping") if mappings else ("bounds", "climatology")
    about = [variable.encoding | variable.attrs for variable in data.variables.values()]
    stated = {str(attrs[name]) for attrs in about for name in pointing if name in attrs}
    return [
        name
        for name, variable in data.variables.items()
        if name in stated
        or (mappings and variable.size == 1 and _MAPPING & set(variable.attrs))
        or (variable.ndim > 1 and re.search(r"_(bnds|bounds)$", str(name)))
    ]


def in_degrees(data: Any) -> tuple[str, str] | None:
    """The variables of longitude and latitude, if their attributes or the grid mapping say so."""
    skipped = auxiliary(data)
    about = {str(n): v.attrs for n, v in data.variables.items() if n not in skipped}
    # A direction of the wind may be in degrees north too, so coordinates and usual names win.
    paired = [name for pair in coordinate_pairs(about) for name in pair.names]
    ranked = sorted(about, key=lambda name: (name in paired, name in data.coords, data[name].ndim))
    stated = {_direction(about[name]): name for name in ranked}
    if "e" in stated and "n" in stated:
        return stated["e"], stated["n"]
    geographic = any(
        attrs.get("grid_mapping_name") == "latitude_longitude"
        or str(attrs.get("crs_wkt", attrs.get("spatial_ref"))).startswith(("GEOGCS", "GEOGCRS"))
        for attrs in (data[name].attrs for name in skipped)
    )
    if geographic and (pairs := coordinate_pairs(about)):
        east, north = pairs[0].names
        return east, north
    return None


def with_stated_degrees(data: Any, options: Options) -> Options:
    """`options` with the coordinates that the Dataset states to be degrees, unless they differ."""
    degrees = in_degrees(data)
    if not degrees or options.lonlat is False:
        return options
    if options.coords is not None and set(listed(options.coords)) != set(degrees):
        return options
    return dataclasses.replace(options, coords=degrees, lonlat=True)


def placing(data: Any) -> list[str]:
    """The variables that may be coordinates, by their attributes or their names."""
    pairs = [pair.names for pair in coordinate_pairs(data.variables)]
    return list(dict.fromkeys(name for pair in [in_degrees(data) or (), *pairs] for name in pair))


def flags(data: Any) -> frozenset[str]:
    """The variables that are stated to flag the values of another."""
    ancillary = " ".join(
        str(v.attrs.get("ancillary_variables", "")) for v in data.variables.values()
    )
    return frozenset(
        str(name)
        for name, variable in data.variables.items()
        if re.search(r"(status|quality)_flag", str(variable.attrs.get("standard_name")))
        or (name in ancillary.split() and {"flag_values", "flag_masks"} & set(variable.attrs))
    )


def _direction(attrs: Any) -> str | None:
    """'e' for a longitude and 'n' for a latitude, by any of the units that CF allows."""
    units = re.fullmatch(r"degrees?_?([en])(ast|orth)?", str(attrs.get("units")).lower())
    if units:
        return units[1]
    return {"longitude": "e", "latitude": "n"}.get(str(attrs.get("standard_name")))


def valid(
    values: np.ndarray, variable: Any, what: str, remedy: str = "give missing=[]"
) -> np.ndarray:
    """Unpacked float `values` of a variable, with NaN where CF section 2.5.1 calls them missing."""
    attrs, encoding = variable.attrs, variable.encoding
    stored = np.dtype(encoding.get("dtype", variable.dtype))
    if stored.kind not in "iuf":
        return values
    scaled = "scale_factor" in encoding or "add_offset" in encoding
    packed = values
    if scaled:
        packed = (values - encoding.get("add_offset", 0)) / encoding.get("scale_factor", 1)
        packed = np.round(packed) if stored.kind != "f" else packed
    unsigned = str(encoding.get("_Unsigned")).lower() == "true"
    fill = _DEFAULT_FILLS.get(stored.str[1:])
    if fill and "dtype" in encoding and encoding.get("_FillValue") is None and not unsigned:
        values = np.where(np.isclose(packed, fill, rtol=2e-7, atol=0), np.nan, values)
    bounds = [attrs.get("valid_min"), attrs.get("valid_max")]
    if np.size(attrs.get("valid_range")) == 2:
        bounds = list(attrs["valid_range"])
    outside = np.zeros(values.shape, dtype=bool)
    for bound, beyond in zip(map(np.asarray, bounds), (np.less, np.greater), strict=True):
        if bound.dtype.kind not in "iuf":
            continue
        if unsigned and bound.dtype.kind == "i" and bound < 0:
            bound = bound.astype(np.int64) + 256**stored.itemsize
        if stored == np.float32:
            bound = bound.astype(np.float32)
        # A bound is in the packed units, unless its type shows that it is not.
        physical = bound.dtype.kind == "f" and stored.kind != "f"
        outside |= beyond(values if physical else packed, bound)
    if count := int((outside & ~np.isnan(values)).sum()):
        guess(
            f"{what}: {count:,} values outside its valid range are taken as gaps; {remedy} "
            "if they are real"
        )
    return np.where(outside, np.nan, values) if count else values


def _classic_size(file: BinaryIO) -> int:
    """The bytes that a NetCDF-3 header promises. The library reads what is lost as zeros."""
    version = int.from_bytes(file.read(1))
    wide = 8 if version == 5 else 4

    def number(size: int = wide) -> int:
        if len(raw := file.read(size)) < size:
            raise ValueError("it ends within its header")
        return int.from_bytes(raw)

    def skip(size: int) -> None:
        file.seek(size + -size % 4, 1)

    def entries() -> Any:
        number(4)
        for _ in range(number()):
            yield skip(number())

    def skip_attributes() -> None:
        for _ in entries():
            skip(_TYPE_SIZES[number(4)] * number())

    records = number()
    lengths = [number() for _ in entries()]
    skip_attributes()
    ends, slabs = [0], []
    for _ in entries():
        shape = [lengths[number()] for _ in range(number())]
        skip_attributes()
        size = _TYPE_SIZES[number(4)] * math.prod(length or 1 for length in shape)
        number()
        end = number(4 if version == 1 else 8) + size
        if shape[:1] == [0]:
            slabs.append((end, size))
        else:
            ends.append(end)
    if slabs and 0 < records < 256**wide - 1:
        stride = slabs[0][1] if len(slabs) == 1 else sum(size + -size % 4 for _, size in slabs)
        ends += [end + (records - 1) * stride for end, _ in slabs]
    return max(ends)
