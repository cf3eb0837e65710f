"""Named columns that know where each cell came from."""

import dataclasses
import unicodedata
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stjax.io.options import Options

# The column with no name: a DataFrame's index, also as pandas and R write it to a file.
INDEX = ""
# Zero-width and no-break spaces, and the full-width forms that East Asian keyboards type.
_PLAIN = {0x200B: "", 0xA0: " "} | {code + 0xFEE0: chr(code) for code in range(0x21, 0x7F)}


class Level(NamedTuple):
    """One row of a header of several rows: its label, and what it calls each column."""

    label: str
    texts: dict[str, str]


@dataclasses.dataclass(frozen=True)
class Table:
    """Named columns. Those of a text file or a workbook are text, or floats if read in bulk.

    Attributes:
        name: What messages call the table.
        lines: The line in the file of each row, or its position in a DataFrame.
        unit: "line" or "row".
        delimiter: That of a text file.
        levels: The rows of the header, if it has several.
        titles: The lines above the header.
        files: The file of each row, if there are several.
        decimal: The decimal mark of the columns that were read as floats.
        flags: The columns that the source states to be flags.
        signed: The qualifiers whose numbers mean what they do in `censored=` of a Panel.
    """

    name: str
    columns: dict[str, pd.Series]
    lines: np.ndarray
    unit: str
    options: Options
    delimiter: str | None = None
    levels: list[Level] = dataclasses.field(default_factory=list)
    titles: list[str] = dataclasses.field(default_factory=list)
    files: pd.Categorical | None = None
    decimal: str | None = None
    flags: frozenset[str] = frozenset()
    signed: frozenset[str] = frozenset()
    _distinct: dict[str, Any] = dataclasses.field(default_factory=dict, init=False, repr=False)

    def __len__(self) -> int:
        return len(self.lines)

    def place(self, row: Any, column: str | None = None) -> str:
        """Where a cell is, to begin a message."""
        cell = f", column {column!r}" if column else ""
        name = self.name if self.files is None else self.files[row]
        return f"{name}, {self.unit} {self.lines[row]}{cell}"

    def take(self, rows: np.ndarray) -> "Table":
        """These rows, by position or by mask."""
        columns = {name: column.iloc[rows] for name, column in self.columns.items()}
        files = None if self.files is None else self.files[rows]
        return dataclasses.replace(self, columns=columns, lines=self.lines[rows], files=files)

    def without(self, names: Iterable[str]) -> "Table":
        """The other columns."""
        gone = set(names)
        kept = {name: column for name, column in self.columns.items() if name not in gone}
        return dataclasses.replace(self, columns=kept) if gone else self

    def beside(self, columns: dict[str, Any]) -> "Table":
        """The table with more columns."""
        added = {name: pd.Series(column) for name, column in columns.items()}
        return dataclasses.replace(self, columns=self.columns | added)

    def distinct(self, column: str) -> tuple[np.ndarray, list[str]]:
        """For each row an index into the column's distinct texts, and those texts."""
        if column not in self._distinct:
            series = self.columns[column]
            if isinstance(series.dtype, pd.CategoricalDtype):  # its codes serve as they are
                codes = series.cat.codes.to_numpy()
                used = pd.unique(codes)
                cells = np.append(np.asarray(series.cat.categories, object), np.array([None]))
            else:
                codes, cells = pd.factorize(series, use_na_sentinel=False)
                used, cells = slice(None), np.asarray(cells, object)
            merged, texts = pd.factorize(np.array([as_text(c) for c in cells[used]], dtype=object))
            lookup = np.zeros(len(cells), np.int32)
            lookup[used] = merged
            self._distinct[column] = lookup[codes], texts.tolist()
        return self._distinct[column]

    def text(self, column: str) -> np.ndarray:
        """The column as an object array of text, empty where missing."""
        codes, texts = self.distinct(column)
        return np.array(texts, dtype=object)[codes]

    def first(self, column: str, count: int = 20) -> list[str]:
        """The filled cells among the first `count` of a column, as text."""
        return list(filter(None, map(as_text, self.columns[column].iloc[:count])))

    def codes(self, column: str) -> np.ndarray:
        """Numbers from 0 that are equal where the cells are."""
        if self.columns[column].dtype.kind in "biufM":
            return pd.factorize(self.columns[column], use_na_sentinel=False)[0]
        return self.distinct(column)[0]

    def groups(self, columns: Iterable[str], within: np.ndarray | None = None) -> np.ndarray:
        """Numbers from 0, in order of appearance, for the rows that agree in these columns."""
        groups = np.zeros(len(self), np.int64) if within is None else pd.factorize(within)[0]
        for column in columns:
            codes = self.codes(column)
            groups = pd.factorize(groups * (int(codes.max()) + 1) + codes)[0]
        return groups


def first_rows(groups: np.ndarray) -> np.ndarray:
    """The first row of each group, where groups are numbered from 0 with none left out."""
    first = np.empty(int(groups.max()) + 1, dtype=np.int64)
    first[groups[::-1]] = np.arange(len(groups) - 1, -1, -1)
    return first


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
