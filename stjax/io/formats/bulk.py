"""The body of a large text file, parsed by pandas a block at a time.

Columns of plain numbers become floats. All others keep their text, as categories, so that they
mean just what they would in a small file.
"""

import io
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from stjax.io.formats.text import Rows, count_lines, split_lines

_BLOCK = 1 << 22
_MOST_THREADS = 8
_NEWLINE, _QUOTE, _HASH, _SPACE = b'\n"# '


class _Irregular(Exception):
    """Rows differ in length, or quoted cells span lines."""


class _NotNumbers(Exception):
    """A column that began with plain numbers holds something else."""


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

    def parse(span: tuple[int, int, int]) -> list[Any]:
        """The lines of the rows in a block, and then its columns."""
        start, end, line = span
        block = rows.data[start:end]
        block = block if block.endswith(b"\n") else block + b"\n"
        starts, ends, counts = _shape(block, delimiter)
        numbers = np.arange(line, line + len(ends), dtype=np.int32)
        keep = (numbers >= body.first) & (numbers <= body.last) & (ends > starts)
        raw = np.frombuffer(block, np.uint8)
        leads = raw[starts]
        odd = (counts != body.width) | (leads == _HASH)
        alike = np.flatnonzero((ends - starts == len(header) - 1) & (leads == header[0]))
        if body.header and len(alike) and header in block:
            odd[[at for at in alike if block.startswith(header, starts[at])]] = True
        for at in np.flatnonzero(odd & keep):
            cells = split_lines(block[starts[at] : ends[at] + 1], name, delimiter).cells[0]
            keep[at] = not skip(int(numbers[at]), cells)
            if keep[at] and counts[at] != body.width:
                raise _Irregular
        if not keep.any():
            return []
        if not keep.all():
            block = raw[np.repeat(keep, ends - starts + 1)].tobytes()
        frame = _parsed(block, delimiter, body)
        if frame.shape != (keep.sum(), body.width):
            raise _Irregular
        columns = (c.to_numpy() if c.dtype.kind == "f" else _as_texts(c) for _, c in frame.items())
        return [numbers[keep], *columns]

    pool = ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS))
    try:
        lines, *parts = zip(*filter(None, pool.map(parse, _spans(rows.data))), strict=True)
    except _Irregular:
        return None
    except _NotNumbers:  # text among the numbers, to be named or declared
        return read_body(rows, name, body._replace(floats=frozenset()), skip)
    finally:
        pool.shutdown(cancel_futures=True)
    columns = [
        pd.Series(np.concatenate(p) if at in body.floats else union_categoricals(p), copy=False)
        for at, p in enumerate(parts)
    ]
    return columns, np.concatenate(lines)


def _as_texts(column: pd.Series) -> pd.Categorical:
    """Categories of one type, so that those of all blocks can be joined."""
    return pd.Categorical.from_codes(column.cat.codes, column.cat.categories.astype(object))


def _spans(data: bytes) -> Iterator[tuple[int, int, int]]:
    """Runs of whole lines: where each starts and ends, and its first line."""
    start, line = 0, 1
    # Each block costs a little for every column, so a wide table gets longer ones.
    size = max(_BLOCK, min(8 * _BLOCK, 400 * _BLOCK // (count_lines(data[:_BLOCK]) + 1)))
    while start < len(data):
        end = data.find(b"\n", start + size) + 1 or len(data)
        yield start, end, line
        start, line = end, line + count_lines(memoryview(data)[start:end])


def _shape(block: bytes, delimiter: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where each line starts and ends, and its count of cells."""
    raw = np.frombuffer(block, np.uint8)
    breaks = raw == _NEWLINE
    if delimiter == " ":  # the last character of each cell
        blank = (raw == _SPACE) | breaks
        marks = np.append(~blank[:-1] & blank[1:], False)
    else:
        marks = raw == ord(delimiter)
    if b'"' in block:
        quoted = np.logical_xor.accumulate(raw == _QUOTE)
        if (quoted & breaks).any():
            raise _Irregular
        marks &= ~quoted
    marks |= breaks
    places = np.flatnonzero(marks)
    last = np.flatnonzero(breaks[places])
    ends = places[last]
    return (
        np.concatenate([[0], ends[:-1] + 1]),
        ends,
        np.diff(last, prepend=-1) - (delimiter == " "),
    )


def _parsed(block: bytes, delimiter: str, body: Body) -> pd.DataFrame:
    options: dict[str, Any] = {
        "sep": r"\s+" if delimiter == " " else delimiter,
        "dtype": {at: "float64" if at in body.floats else "category" for at in range(body.width)},
        "na_values": dict.fromkeys(body.floats, body.gaps),
        "decimal": body.decimal,
    }
    # Skipping spaces slows pandas by half, and text is trimmed later in any case.
    padded = b'"' in block or f"{delimiter} ".encode() in block[:100_000]
    if body.exact:
        options["float_precision"] = "round_trip"
    try:
        return pd.read_csv(
            io.BytesIO(block),
            header=None,
            keep_default_na=False,
            skipinitialspace=padded,
            low_memory=False,
            **options,
        )
    except ValueError:
        raise (_NotNumbers if body.floats else _Irregular) from None
