"""A table found among title rows, blank rows and notes, which knows where each cell came from."""

import collections
import dataclasses
import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from stjax.data.dates import is_date
from stjax.data.reading.columns import is_known, key
from stjax.data.reading.files import Rows
from stjax.data.reading.options import Options

# The column with no name: a DataFrame's index, also as pandas and R write it to a file.
INDEX = ""
_HEADER_WITHIN = 200
# Zero-width and no-break spaces, and the full-width forms that East Asian keyboards type.
_PLAIN = {0x200B: "", 0xA0: " "} | {code + 0xFEE0: chr(code) for code in range(0x21, 0x7F)}
_NUMERIC = re.compile(r"[-+−]?[\d.,]*\d([eE][-+]?\d+)?")


@dataclasses.dataclass(frozen=True)
class Table:
    """Named columns, which are text if they come from a text file or a workbook.

    Attributes:
        name: What messages call the table.
        lines: The line in the file of each row, or its position in a DataFrame.
        unit: "line" or "row".
        delimiter: That of a text file.
    """

    name: str
    columns: dict[str, pd.Series]
    lines: np.ndarray
    unit: str
    options: Options
    delimiter: str | None = None

    def __len__(self) -> int:
        return len(self.lines)

    def place(self, row: Any, column: str | None = None) -> str:
        """Where a cell is, to begin a message."""
        cell = f", column {column!r}" if column else ""
        return f"{self.name}, {self.unit} {self.lines[row]}{cell}"

    def take(self, rows: np.ndarray) -> "Table":
        """These rows, by position or by mask."""
        columns = {name: column.iloc[rows] for name, column in self.columns.items()}
        return dataclasses.replace(self, columns=columns, lines=self.lines[rows])

    def distinct(self, column: str) -> tuple[np.ndarray, list[str]]:
        """For each row an index into the column's distinct texts, and those texts."""
        codes, cells = pd.factorize(self.columns[column], use_na_sentinel=False)
        merged, texts = pd.factorize(np.array([as_text(cell) for cell in cells], dtype=object))
        return merged[codes], texts.tolist()

    def text(self, column: str) -> np.ndarray:
        """The column as an object array of text, empty where missing."""
        codes, texts = self.distinct(column)
        return np.array(texts, dtype=object)[codes]


def as_text(cell: Any) -> str:
    """A cell as trimmed text, without the guards that keep spreadsheets from reinterpreting it."""
    if isinstance(cell, bytes):
        cell = cell.decode("utf-8", errors="replace")
    if not isinstance(cell, str):
        if pd.isna(cell) is True:
            return ""
        whole = isinstance(cell, float | np.floating) and float(cell).is_integer()
        return str(int(cell) if whole else cell)
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell).translate(_PLAIN)
    cell = cell.strip()
    if cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1]
    return cell[1:] if cell.startswith(("'=", "'+", "'-", "'@")) else cell


def as_table(name: str, content: Any, options: Options) -> Table:
    """The table in what `files.load` gave."""
    if isinstance(content, Rows):
        return _from_rows(name, content, options)
    frame = content if isinstance(content, pd.DataFrame) else content.to_dataframe()
    if isinstance(frame.columns, pd.MultiIndex):
        raise ValueError(f"{name} has several levels of column names; stack it into a long table")
    names = [re.sub(r"^Unnamed: \d+$", "", as_text(column)) for column in frame.columns]
    columns = [column for _, column in frame.items()]
    # Among nothing but readings, an empty row is a time with no data and not a blank line.
    readings = all(c.dtype.kind == "f" for c in columns) and not any(map(is_known, names))
    filled = frame.notna().any(axis=1).to_numpy() | readings
    for level in reversed(range(frame.index.nlevels)):
        index = frame.index.get_level_values(level)
        if as_text(index.name) not in names:
            names.insert(0, as_text(index.name))
            columns.insert(0, index.to_series())
            filled = filled | (index.notna() & (index.name is not None or index.dtype.kind != "i"))
    table = Table(name, _by_name(name, names, columns), np.arange(len(frame)), "row", options)
    if not filled.any():
        raise ValueError(f"{name} has no rows of data")
    return table if filled.all() else table.take(filled)


def _from_rows(name: str, rows: Rows, options: Options) -> Table:
    kept = [(line, row) for line, row in zip(rows.lines, rows.cells, strict=True) if _filled(row)]
    if not kept:
        raise ValueError(f"{name} is empty")
    start = _find_header(name, kept, options)
    header = kept[start][1]
    names = [" ".join(as_text(cell).split()) for cell in header[: _extent(header)]]
    names[0] = names[0].lstrip("# ") if is_known(names[0]) else names[0]
    width = len(names)
    body = [(line, row) for line, row in kept[start + 1 :] if row != header and not _remark(row)]
    while body and _footnote(body[-1][1]):
        body.pop()
    if body and _units(body[0][1]):
        body.pop(0)
    if not body:
        raise ValueError(f"{name} has a header on line {kept[start][0]} and no rows of data")
    for line, row in body:
        # A short row of text may have lost any of its cells. A workbook's cells keep their places.
        if len(row) != width and (_extent(row) > width or (len(row) < width and rows.delimiter)):
            raise ValueError(
                f"{name}, line {line}: {len(row)} cells, but the header on line {kept[start][0]} "
                f"has {width}; mend the line, or give header= or delimiter="
            )
    grid = np.array(
        [row if len(row) == width else (row + [""] * width)[:width] for _, row in body], object
    )
    columns = _by_name(name, names, [pd.Series(column, dtype=object) for column in grid.T])
    lines = np.array([line for line, _ in body])
    return Table(name, columns, lines, "line", options, rows.delimiter)


def _by_name(where: str, names: list[str], columns: list[Any]) -> dict[str, pd.Series]:
    found: dict[str, pd.Series] = {}
    for number, (name, column) in enumerate(zip(names, columns, strict=True), start=1):
        if name == INDEX and not any(map(as_text, column)):
            continue
        if name == INDEX and found:
            raise ValueError(f"{where}: column {number} has data but no name in the header")
        if name in found:
            raise ValueError(f"{where} has two columns called {name!r}; rename or remove one")
        found[name] = column
    return found


def _filled(row: list[str]) -> bool:
    return any(map(str.strip, row))


def _extent(row: list[str]) -> int:
    """The length of a row without its trailing empty cells."""
    return next((at for at in range(len(row), 0, -1) if row[at - 1].strip()), 0)


def _is_data(cell: str) -> bool:
    return bool(_NUMERIC.fullmatch(cell.strip())) or is_date(cell)


def _remark(row: list[str]) -> bool:
    return row[0].startswith("#") and not any(map(_is_data, row[1:]))


def _footnote(row: list[str]) -> bool:
    """Whether a row is a sentence, and neither a date nor an id with nothing after it."""
    sentence = re.search(r"[^\W\d_]{2}.*[ :]|[ :].*[^\W\d_]{3}|^\W+$", row[0].strip())
    return bool(sentence) and not any(map(_is_data, row)) and sum(map(bool, row)) <= 2


def _units(row: list[str]) -> bool:
    """Whether the row below the header gives units, as in ',°C,°C', or underlines it."""
    cells = [cell.strip() for cell in row]
    lead = re.fullmatch(r"|units?|utc|[-=]+|[(\[].*[)\]]|[ymd./-]{6,}.*", cells[0].lower())
    return bool(lead) and not any(map(_is_data, cells))


def _find_header(name: str, rows: list[tuple[int, list[str]]], options: Options) -> int:
    """The first row that spans the table and has a usual column name, or else that spans it."""
    if options.header is not None:
        at = next((at for at, (line, _) in enumerate(rows) if line == options.header), None)
        if at is None:
            raise ValueError(f"header={options.header}, but {name} has nothing on that line")
        return at
    top = [row for _, row in rows[:_HEADER_WITHIN]]
    extents = collections.Counter(_extent(row) for row in top if _extent(row) > 1)
    width = max(extents, key=lambda extent: (extents[extent], extent), default=0)
    given = {key(column) for column in options.column_names}
    spanning = []
    for at, row in enumerate(top):
        cells = [cell.strip() for cell in row if cell.strip()]
        usual = sum(is_known(cell) or key(cell) in given for cell in cells if cell[-1] != ":")
        spans = _extent(row) >= max(width, 2) and 2 * len(cells) >= width
        if (spans and usual and not _is_data(cells[0])) or usual > 1:
            return at
        if spans and not row[0].startswith("#"):
            if is_date(row[0]) or (spanning and any(map(_is_data, cells))):
                break
            spanning.append(at)
    # Lines of prose above the header may hold as many delimiters; units below it have no lead.
    spanning = [at for at in spanning if not _units(top[at])] or spanning
    if not spanning:
        raise ValueError(
            f"{name} has no header: its data need a row of two or more column names above them; "
            "if it has one, give header= or delimiter="
        )
    return spanning[-1]
