"""From a file to rows of text, a DataFrame or a Dataset. Its content tells its format."""

import codecs
import collections
import csv
import datetime
import gzip
import importlib.util
import io
import os
import re
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from stjax.data import limits
from stjax.data.labels import listing
from stjax.data.reading.options import Options, ReadWarning

# UTF-32 comes first, since its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


class Rows(NamedTuple):
    """Cells as text, the line on which each row starts, and the delimiter of a text file."""

    cells: list[list[str]]
    lines: list[int]
    delimiter: str | None


def load(source: Any, fallback_name: str, options: Options) -> tuple[str, Any]:
    """The name of `source` for messages, and its content: Rows, a DataFrame or xarray data."""
    if isinstance(source, pd.DataFrame) or is_xarray(source):
        return fallback_name, source
    if isinstance(source, pd.Series):
        return fallback_name, source.to_frame("value" if source.name is None else source.name)
    if hasattr(source, "read"):
        name, data = fallback_name, source.read(limits.MAX_FILE_BYTES + 1)
        if isinstance(data, str):
            _check_size(len(data), name)
            return name, _split(data, name, options.delimiter)
    elif isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        name = path.name
        try:
            with path.open("rb") as file:
                if file.peek(8).startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")):
                    return name, _netcdf(path)
                _check_size(path.stat().st_size, name)
                data = file.read(limits.MAX_FILE_BYTES + 1)
        except OSError as error:
            raise UnreadableFile(f"cannot open {str(source)!r}: {error.strerror}") from None
    else:
        raise ValueError(
            f"{fallback_name} must be a path, an open file, a DataFrame or xarray data, not "
            f"{type(source).__name__}; for arrays use Panel(values, coords)"
        )
    return name, _parse(data, name, options)


class UnreadableFile(ValueError, OSError):
    """A path that cannot be opened."""


def is_xarray(source: Any) -> bool:
    """Whether `source` is a Dataset or a DataArray, told without importing xarray."""
    return any(kind.__module__.startswith("xarray.") for kind in type(source).__mro__)


def _parse(data: bytes, name: str, options: Options) -> Any:
    if data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(limits.MAX_FILE_BYTES + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise _damaged(name, "gzip", error) from None
    _check_size(len(data), name)
    if data.startswith(b"PK\x03\x04"):
        return _excel(data, name, options.sheet)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{name} is an old or encrypted Excel file; save it as plain .xlsx or CSV")
    if data.startswith(b"PAR1") and b"\0" in data[:4096]:
        _require("pyarrow", "parquet", name)
        try:
            return pd.read_parquet(io.BytesIO(data))
        except (OSError, ValueError) as error:
            raise _damaged(name, "Parquet", error) from None
    return _split(_decode(data, name, options.encoding), name, options.delimiter)


def _check_size(size: int, name: str) -> None:
    if size > limits.MAX_FILE_BYTES:
        raise ValueError(
            f"{name} holds more than the limit of {limits.MAX_FILE_BYTES:,} bytes; read a part of "
            "it, or use NetCDF"
        )


def _require(module: str, extra: str, name: str) -> None:
    if importlib.util.find_spec(module) is None:
        raise ValueError(f"reading {name} needs the {extra} extra: pip install 'stjax[{extra}]'")


def _damaged(name: str, kind: str, error: Exception) -> ValueError:
    reason = " ".join(str(error).split())[:200]
    return ValueError(f"{name} cannot be read as {kind}; is it cut short or damaged? ({reason})")


def _netcdf(path: Path) -> Any:
    import xarray as xr

    _require("netCDF4", "netcdf", path.name)
    try:
        return xr.open_dataset(path, engine="netcdf4", decode_timedelta=False)
    except (OSError, ValueError) as error:
        raise _damaged(path.name, "NetCDF", error) from None


def _excel(data: bytes, name: str, sheet: str | int | None) -> Rows:
    try:
        members = zipfile.ZipFile(io.BytesIO(data)).infolist()
    except zipfile.BadZipFile as error:
        raise _damaged(name, "Excel", error) from None
    if not any(member.filename == "xl/workbook.xml" for member in members):
        raise ValueError(f"{name} is an archive but no .xlsx workbook; unpack it, or save as .xlsx")
    _check_size(sum(member.file_size for member in members), name)
    _require("openpyxl", "excel", name)
    import openpyxl

    try:
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        sheets = {page.title: _sheet_cells(page) for page in book.worksheets}
    except Exception as error:  # openpyxl lets the errors of its XML and zip readers through
        raise _damaged(name, "Excel", error) from None
    titles = list(sheets)
    if sheet is None:
        filled = [title for title in titles if any(sum(map(bool, r)) > 1 for r in sheets[title])]
        if len(filled) > 1:
            raise ValueError(f"{name} has tables on sheets {listing(filled)}; pick one with sheet=")
        sheet = filled[0] if filled else 0
    if isinstance(sheet, int) and 0 <= sheet < len(titles):
        sheet = titles[sheet]
    if not isinstance(sheet, str) or sheet not in sheets:
        raise ValueError(f"{name} has no sheet {sheet!r}; it has {listing(titles)}")
    cells = sheets[sheet]
    return Rows(cells, list(range(1, len(cells) + 1)), None)


def _sheet_cells(page: Any) -> list[list[str]]:
    page.reset_dimensions()  # some programs record a wrong extent, which would cut the table
    return [[_cell_text(cell) for cell in row] for row in page.iter_rows(values_only=True)]


def _cell_text(cell: Any) -> str:
    if isinstance(cell, datetime.datetime):  # stored as a fraction of a day, so slightly off
        return (cell + datetime.timedelta(milliseconds=500)).isoformat(" ", "seconds")
    return "" if cell is None else str(cell)


def _decode(data: bytes, name: str, encoding: str | None) -> str:
    encoding = next((known for mark, known in _MARKS.items() if data.startswith(mark)), encoding)
    head = data[:4096]
    if encoding is None and head.count(0) > len(head) / 4:
        width = 32 if head.count(0) > 0.6 * len(head) else 16
        order = "le" if head[:: width // 8].count(0) < len(head) / width else "be"
        encoding = f"utf-{width}-{order}"
    try:
        return data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}; try 'utf-8' or 'cp1252'") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
    # Western text has a lone accent here and there. Other alphabets leave runs of undecoded bytes.
    text = data.decode("utf-8", errors="surrogateescape")
    if encoding is not None or re.search("[\udc80-\udcff]{3}", text) or b"\0" in head:
        raise ValueError(
            f"{name}, line {line}: not {encoding or 'readable'} text; if this is a text file, "
            "give its encoding=, such as 'cp1251', 'gbk' or 'shift_jis'"
        )
    warnings.warn(
        f"{name}, line {line}: not UTF-8, so read as Windows-1252; if names look wrong, give "
        "encoding=",
        ReadWarning,
        stacklevel=6,
    )
    western = bytes(range(128, 256)).decode("cp1252", errors="replace")
    return text.translate(dict(enumerate(western, start=0xDC80)))


def _split(text: str, name: str, delimiter: str | None) -> Rows:
    text = re.sub(r"\r+\n?", "\n", text.replace("\ufeff", "")).rstrip("\x1a\0")
    text = re.sub(r"(?m)\0+(?=[,;|\t\"]|$)", "", text) if "\0" in text else text  # padding
    if "\0" in text:
        raise ValueError(f"{name} is not text, Excel, Parquet or the path of a NetCDF file")
    if declared := re.match(r'"?sep=(.)"?.*', text, re.IGNORECASE):
        delimiter, text = delimiter or declared[1], text[declared.end() :]
    delimiter = delimiter or _find_delimiter(text)
    if delimiter == " ":
        text = re.sub(r"(?m)^ +| +$", "", text)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    cells, lines = [], [1]
    try:
        for row in reader:
            if reader.line_num > lines[-1] and _swallowed_rows(row, delimiter):
                raise csv.Error
            cells.append(row)
            lines.append(reader.line_num + 1)
    except csv.Error:
        raise ValueError(f"{name}, line {lines[-1]}: a quotation mark is not closed") from None
    return Rows(cells, lines[:-1], delimiter)


def _swallowed_rows(row: list[str], delimiter: str) -> bool:
    """Whether a cell that spans lines holds whole rows, and so is not a wrapped note."""
    spanned = [line for cell in row for line in cell.split("\n")[1:]]
    return delimiter != " " and any(
        line.count(delimiter) >= max(len(row) - 1, 1) for line in spanned
    )


def _find_delimiter(text: str) -> str:
    """The character that cuts most lines into the same number of cells.

    The comma loses ties, since it may be a decimal mark. Spaces are the last resort.
    """
    lines = [line for line in text[:2_000_000].split("\n", 300)[:300] if line.strip()]
    lines = [re.sub(r'"[^"]*"', "", line) for line in lines if not line.startswith("#")]

    def agreement(delimiter: str) -> int:
        counts = collections.Counter(line.count(delimiter) for line in lines)
        return max((many for count, many in counts.items() if count), default=0)

    best = max("\t;|,", key=agreement)
    return best if sum(best in line for line in lines) >= len(lines) / 3 else " "
