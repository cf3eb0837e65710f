"""Rows that share a station and a time: other variables, other things, or true duplicates."""

import dataclasses
import functools
import re
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from stjax.data.columns import key, named, pick, time_role
from stjax.data.covariates import blank
from stjax.data.labels import listed, listing
from stjax.io.account import applied, guess, note
from stjax.io.tables import cells
from stjax.io.tables.bounds import Bounded
from stjax.io.tables.table import Table, first_rows

_SURE_NAMES = tuple(
    stem + ending
    for ending in ("_name", "name", "", "_code", "_cd", "_id")
    for stem in ("parameter", "variable", "pollutant", "air_pollutant", "param", "parm")
)
# These may also describe a reading, and name the variable only where rows repeat.
_OTHER_NAMES = (
    *("element", "var", "component", "species", "datatype", "measure", "metric", "indicator"),
    *("quantity", "analyte", "determinand", "characteristicname", "observed_property", "specie"),
    *("komponente", "schadstoff", "polluant", "paramètre", "contaminante", "magnitud", "parametro"),
)
_COUNTER = re.compile(
    r"|id|_?id|row(_?(id|no|num|number))?|index|idx|no|nr|n|x|x1|obs|[of]id|objectid|record(_id)?|seq|pk"
)


def is_counter(table: Table, name: str) -> bool:
    """Whether a column numbers the rows."""
    if not _COUNTER.fullmatch(key(name)) or len(table) < 2:
        return False
    texts = table.first(name, 1000)
    if len(texts) < min(len(table), 1000) or not all(map(str.isdecimal, texts)):
        return False
    steps = np.diff([float(text) for text in texts])
    return bool((steps == 1).all() or ("id" in key(name) and len(set(texts)) == len(texts)))


def find_variables(
    table: Table, slot: Callable[[], np.ndarray], columns: list[str], asked: Sequence[str] = ()
) -> tuple[np.ndarray, list[str], list[str]]:
    """Each row's index into the names of the variables, those names, and the columns with them.

    `slot` makes an array that is equal for rows of one station and time.
    """
    applied(table.options, "variable")
    naming = [pick(table.columns, name, table.name) for name in listed(table.options.variable)]
    for name in (
        named(columns, _SURE_NAMES + _OTHER_NAMES) if table.options.variable is None else []
    ):
        texts = table.distinct(name)[1]
        if "" in texts or (cells.is_numeric(table, name) and not all(map(str.isdigit, texts))):
            continue
        sure = key(name) in _SURE_NAMES and not cells.is_numeric(table, name)
        wanted = bool(asked) and set(map(key, asked)) <= set(map(key, texts))
        if len(texts) > 1 and not sure and not wanted:
            groups = table.groups([], slot())
            sure = table.groups([name], groups).max() > groups.max()
            if not sure and key(name) in _SURE_NAMES:
                guess(
                    f"{table.name}: rows that differ in {name!r} are taken as one variable; "
                    "see variable="
                )
        if (sure and len(texts) > 1) or (wanted and not named(table.columns, (key(asked[0]),))):
            naming = [name]
            if not wanted:
                guess(
                    f"{table.name}: column {name!r} is taken to name the variables "
                    f"{listing(texts)}; see variable="
                )
            break
    if not naming:
        return np.broadcast_to(0, len(table)), [""], []
    kinds = table.groups(naming)
    firsts = table.take(first_rows(kinds))
    levels = [" ".join(row).strip() for row in zip(*map(firsts.text, naming), strict=True)]
    if "" in levels:
        raise ValueError(f"{firsts.place(levels.index(''), naming[0])}: the variable has no name")
    note("variables", f"named by {listing(naming)}")
    return kinds, levels, naming


@dataclasses.dataclass(frozen=True)
class Slots:
    """Which of `count` cells of an array each row of a table goes to."""

    table: Table
    slot: np.ndarray
    count: int

    @functools.cached_property
    def shared(self) -> bool:
        """Whether two rows go to one cell."""
        used = np.zeros(self.count, dtype=bool)
        used[self.slot] = True
        return int(used.sum()) < len(self.slot)

    def clash(self, values: np.ndarray) -> bool:
        """Whether two rows give one cell of these `(row, column)` values."""
        return bool((pd.DataFrame(values).groupby(self.slot).count().to_numpy() > 1).any())

    def agree(self, column: np.ndarray) -> bool:
        """Whether the rows of each cell hold the same, where they hold anything."""
        return bool(((self.fill(column)[self.slot, 0] == column) | pd.isna(column)).all())

    def fill(self, values: np.ndarray) -> np.ndarray:
        """The rows of `values` in their cells. `duplicates=` decides where two share one."""
        values = values.reshape(len(self.slot), -1)
        filled = blank((self.count, values.shape[1]), values)
        if not self.shared:
            filled[self.slot] = values
            return filled
        how = self.table.options.duplicates
        how = "first" if how == "error" or (how == "mean" and values.dtype == object) else how
        merged = pd.DataFrame(values, dtype=values.dtype).groupby(self.slot).agg(how)
        filled[merged.index.to_numpy()] = merged.to_numpy()
        return filled

    def fill_readings(self, readings: Bounded, describe: Callable[[int], str]) -> Bounded:
        """As `fill`, with each side from the row that gives the value. A bound has no mean."""
        values, sides = readings.reshape(len(self.slot), -1)
        filled = self.fill(values)
        if not sides.any():
            return Bounded.exact(filled)
        sides = np.where(np.isnan(values), np.nan, sides)
        if self.shared and self.table.options.duplicates == "mean":
            first = [pd.DataFrame(a).groupby(self.slot).transform("first") for a in (values, sides)]
            value, side = (frame.to_numpy() for frame in first)
            differs = (sides != side) | ((sides != 0) & (values != value))
            if (rows := (differs & ~np.isnan(values)).any(axis=1)).any():
                row = int(rows.argmax())
                raise ValueError(
                    f"{self.table.place(row)}: the duplicate readings for {describe(row)} differ "
                    "and one is censored, so they have no mean; give duplicates='first' or "
                    "'last', or remove one"
                )
            # The mean of equal limits may be off by a rounding.
            row, column = np.nonzero(np.nan_to_num(sides))
            filled[self.slot[row], column] = values[row, column]
        return Bounded(filled, np.nan_to_num(self.fill(sides)).astype(np.int8))

    def settle(self, columns: list[str], describe: Callable[[int], str], last: str = "") -> None:
        """Refuse shared cells unless told what to do. Averaging is advised only for rows that
        none of the `columns` tells apart. `last` ends the message, with another remedy."""
        if not self.shared:
            return
        table = self.table
        rows = np.flatnonzero(pd.Index(self.slot).duplicated(keep=False))
        telling = _telling_apart(table.take(rows), self.slot[rows], columns)
        row = rows[np.argmax(pd.Index(self.slot[rows]).duplicated())]
        if telling:
            within = table.groups(telling[:1], self.slot)
            row = np.argmax(pd.Index(self.slot).duplicated() & ~pd.Index(within).duplicated())
        first = np.argmax(self.slot == self.slot[row])
        start = f"{table.place(row)}: duplicate readings for {describe(int(row))}, first on "
        start += f"{table.unit} {table.lines[first]}" if table.files is None else table.place(first)
        if table.options.duplicates != "error":
            note("duplicates", f"{len(rows):,} rows, settled by {table.options.duplicates!r}")
            if telling:
                guess(
                    f"{table.name}: rows that differ in {listing(telling, 4)} are taken as "
                    "duplicates; if they are different things, see variable=, only= and time="
                )
        elif telling:
            name = telling[0]
            one, other = table.take(np.array([first, row])).text(name)
            remedies = [
                f"if it names the variable give variable={name!r}",
                f"to read some of the rows give only={{{name!r}: {one!r}}}",
                "if it is part of the time or the station, add it to time= or site=",
            ]
            along = f", along with {listing(telling[1:], 4)}" if telling[1:] else ""
            raise ValueError(
                f"{table.place(row)}: several rows for {describe(int(row))}, which column {name!r} "
                f"tells apart ({one!r}, {other!r}){along}; "
                f"{'; '.join(remedies[::-1] if time_role(name) else remedies)}{last}"
            )
        else:
            files = table.files is not None and table.files[first] != table.files[row]
            apart = "if the files hold different things, read them apart; otherwise "
            raise ValueError(
                f"{start}; {apart if files else ''}give duplicates='mean', 'first' or 'last', or "
                f"timezone= if the clocks went back{last}"
            )


def _telling_apart(table: Table, slot: np.ndarray, columns: list[str]) -> list[str]:
    """The columns that label rows which share a slot, best first. Measurements are no labels."""
    groups = table.groups([], slot)
    found = []
    for name in columns:
        split, levels = table.groups([name], groups).max(), int(table.codes(name).max()) + 1
        if split == groups.max() or is_counter(table, name):
            continue
        numeric = cells.is_numeric(table, name)
        recurs = levels <= max(len(table) / 2, np.bincount(groups).max())
        if not numeric or recurs or all(map(str.isdigit, table.first(name, 200))):
            found.append((-split, levels, numeric, len(found), name))
    return [name for *_, name in sorted(found)]
