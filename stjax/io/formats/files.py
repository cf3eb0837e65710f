"""From a file to rows of text, a DataFrame or a Dataset. Its content tells its format."""

import gzip
import io
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import pandas as pd

from stjax.data import limits
from stjax.data.labels import listing
from stjax.io.account import applied
from stjax.io.formats import excel, geojson, netcdf, parquet, text
from stjax.io.formats.refusals import check_format, damaged
from stjax.io.options import Options


class UnreadableFile(ValueError, OSError):
    """A path that cannot be opened."""


def load(source: Any, fallback_name: str, options: Options) -> tuple[str, Any]:
    """The name of `source` for messages, and its content: Rows, a DataFrame or xarray data."""
    if features := geojson.features_in(source):
        return fallback_name, geojson.as_frame(features, fallback_name, options.site)
    if isinstance(source, pd.DataFrame) or is_xarray(source):
        return fallback_name, source
    if isinstance(source, pd.Series):
        return fallback_name, source.to_frame("value" if source.name is None else source.name)
    if hasattr(source, "read"):
        name, data = fallback_name, source.read(limits.MAX_FILE_BYTES + 1)
        if isinstance(data, str):
            data = data.encode("utf-8-sig", errors="replace")
    elif isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        name = path.name
        try:
            with path.open("rb") as file:
                if file.peek(8).startswith(netcdf.SIGNATURES) and path.is_file():
                    return name, netcdf.opened(path, name)
                check_format(file.peek(4096), name)
                limits.check_bytes(path.stat().st_size, name)
                # A pipe has no size to check beforehand.
                data = path.read_bytes() if path.is_file() else file.read(limits.MAX_FILE_BYTES + 1)
        except OSError as error:
            raise UnreadableFile(f"cannot open {str(source)!r}: {error.strerror}") from None
    else:
        raise ValueError(
            f"{fallback_name} must be a path, an open file, a DataFrame or xarray data, not "
            f"{type(source).__name__}; for arrays use Panel(values, coords)"
        )
    return name, _parse(data, name, options)


def is_xarray(source: Any) -> bool:
    """Whether `source` is a Dataset or a DataArray, told without importing xarray."""
    return any(kind.__module__.startswith("xarray.") for kind in type(source).__mro__)


def _parse(data: bytes, name: str, options: Options) -> Any:
    limits.check_bytes(len(data), name)
    if data.startswith(b"\x1f\x8b"):
        data = _gunzipped(data, name)
    if data.startswith(b"PK\x03\x04"):
        if (member := _unzipped(data, name)) is None:
            applied(options, "sheet")
            return excel.from_xlsx(data, name, options.sheet)
        data = member
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        applied(options, "sheet")
        return excel.from_xls(data, name, options.sheet)
    if data.startswith(b"PAR1") and b"\0" in data[:4096]:
        return parquet.read_parquet(data, name)
    if data.startswith(netcdf.SIGNATURES):
        return netcdf.opened(data, name)
    check_format(data[:4096], name)
    data = text.as_utf8(data, name, options.encoding)
    applied(options, "encoding")
    if geojson.is_json(data):
        return geojson.parsed(data, name, options.site)
    applied(options, "delimiter")
    return text.split(data, name, options.delimiter)


def _gunzipped(data: bytes, name: str) -> bytes:
    stated = int.from_bytes(data[-4:], "little")
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(data)) as file:
            if stated <= limits.MAX_FILE_BYTES:
                content = file.read(stated)
                if not file.peek(1):
                    return content
            # The stated size is that of the last member, modulo 4 GB, and is noise in a file that
            # is cut short. So the rest is measured, and none of it kept.
            while file.read(1 << 22):
                limits.check_bytes(file.tell(), name)
            file.seek(0)
            return file.read()
    except (OSError, EOFError, zlib.error) as error:
        raise damaged(name, "gzip", error) from None


def _unzipped(data: bytes, name: str) -> bytes | None:
    """The one file in an archive, or `None` if the archive is a workbook."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            limits.check_bytes(sum(member.file_size for member in archive.infolist()), name)
            names = [n for n in archive.namelist() if n[-1:] != "/" and "__MACOSX" not in n]
            if "xl/workbook.xml" in names:
                return None
            for member in names:
                if member.lower().endswith((".shp", ".kml")):
                    with archive.open(member) as file:
                        check_format(file.read(4096), f"{member} in {name}")
            if len(names) == 1:
                return archive.read(names[0])
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise damaged(name, "Excel or zip", error) from None
    raise ValueError(
        f"{name} is an archive of {listing(names, 4)}, and no .xlsx workbook; unpack it, or save "
        "as .xlsx"
    )
