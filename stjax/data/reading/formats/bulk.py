"""The body of a large text file, parsed by pandas a block at a time.

Columns of plain numbers become floats. All others keep their text, as categories, so that they
mean just what they would in a small file.
"""

import io
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from stjax.data.reading.formats.text import Rows, split_lines

_BLOCK = 1 << 24
_NEWLINE, _QUOTE, _HASH, _SPACE = b'\n"# '


class Body(NamedTuple):
    """What the two ends of a file say of the rows between them.

    Attributes:
        first, last: The lines of the first and last rows of data.
        width: The cells in a row.
        header: The line of the header, which may be repeated further down.
        floats: The positions of the columns that hold plain numbers.
        decimal: Their decimal mark.
        gaps: The texts that stand for a gap among them.
        exact: Whether they have more digits than the quick parser of pandas gets right.
    """

    first: int
    last: int
    width: int
    header: int
    floats: frozenset[int]
    decimal: str
    gaps: list[str]
    exact: bool


def read_body(
    rows: Rows, name: str, body: Body, skip: Callable[[int, list[str]], bool]
) -> tuple[list[pd.Series], np.ndarray] | None:
    """The columns and the line of each row, or `None` if the file must be read cell by cell.

    `skip` is asked about each line that is not like the others. It says that the line is no data,
    or raises.
    """
    delimiter = str(rows.delimiter)
    header = rows.data[:4_000_000].split(b"\n", body.header)[body.header - 1] + b"\n"
    parts: list[list[Any]] = [[] for _ in range(body.width)]
    lines, line = [], 1
    for block in _blocks(rows.data):
        if (shape := _shape(block, delimiter)) is None:
            return None
        starts, ends, counts = shape
        numbers = np.arange(line, line + len(ends), dtype=np.int32)
        line += len(ends)
        keep = (numbers >= body.first) & (numbers <= body.last)
        raw = np.frombuffer(block, np.uint8)
        odd = (counts != body.width) | (raw[starts] == _HASH)
        if body.header and header in block:
            alike = np.flatnonzero((ends - starts == len(header) - 1) & (raw[starts] == header[0]))
            odd[[at for at in alike if block.startswith(header, starts[at])]] = True
        keep &= ends > starts
        for at in np.flatnonzero(odd & keep):
            cells = split_lines(block[starts[at] : ends[at] + 1], name, delimiter).cells[0]
            keep[at] = not skip(int(numbers[at]), cells)
            if keep[at] and counts[at] != body.width:
                return None
        if not keep.any():
            continue
        if not keep.all():
            block = raw[np.repeat(keep, ends - starts + 1)].tobytes()
        frame = _parsed(block, delimiter, body)
        if frame is None and body.floats:  # text among the numbers, to be named or declared
            return read_body(rows, name, body._replace(floats=frozenset()), skip)
        if frame is None or frame.shape != (keep.sum(), body.width):
            return None
        lines.append(numbers[keep])
        for part, (_, column) in zip(parts, frame.items(), strict=True):
            part.append(_as_texts(column) if column.dtype.kind == "O" else column.to_numpy())
    columns = []
    for at, part in enumerate(parts):
        whole = np.concatenate(part) if at in body.floats else union_categoricals(part)
        columns.append(pd.Series(whole, copy=False))
        part.clear()
    return columns, np.concatenate(lines)


def _as_texts(column: pd.Series) -> pd.Categorical:
    """Categories of one type, so that those of all blocks can be joined."""
    return pd.Categorical.from_codes(column.cat.codes, column.cat.categories.astype(object))


def _blocks(data: bytes) -> Iterator[bytes]:
    """Runs of whole lines, each ending in a newline."""
    start = 0
    while start < len(data):
        end = data.find(b"\n", start + _BLOCK) + 1 or len(data)
        yield data[start:end] if data[end - 1] == _NEWLINE else data[start:end] + b"\n"
        start = end


def _shape(block: bytes, delimiter: str) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Where each line starts and ends, and its count of cells. `None` if quotes span lines."""
    raw = np.frombuffer(block, np.uint8)
    ends = np.flatnonzero(raw == _NEWLINE)
    if delimiter == " ":  # the last character of each cell
        blank = (raw == _SPACE) | (raw == _NEWLINE)
        marks = np.flatnonzero(~blank[:-1] & blank[1:])
    else:
        marks = np.flatnonzero(raw == ord(delimiter))
    if b'"' in block:
        quoted = np.logical_xor.accumulate(raw == _QUOTE)
        if quoted[ends].any():
            return None
        marks = marks[~quoted[marks]]
    counts = np.diff(np.searchsorted(marks, ends), prepend=0) + (delimiter != " ")
    return np.concatenate([[0], ends[:-1] + 1]), ends, counts


def _parsed(block: bytes, delimiter: str, body: Body) -> pd.DataFrame | None:
    options: dict[str, Any] = {
        "sep": r"\s+" if delimiter == " " else delimiter,
        "dtype": {at: "float64" if at in body.floats else "category" for at in range(body.width)},
        "na_values": dict.fromkeys(body.floats, body.gaps),
        "decimal": body.decimal,
    }
    if body.exact:
        options["float_precision"] = "round_trip"
    try:
        return pd.read_csv(
            io.BytesIO(block),
            header=None,
            keep_default_na=False,
            skipinitialspace=True,
            low_memory=False,
            **options,
        )
    except ValueError:
        return None
