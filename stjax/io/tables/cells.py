"""Numbers from cells: decimal marks, digit groups and missing-value markers."""

import re
from collections.abc import Callable
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stjax.data.columns import is_degrees
from stjax.data.dates import is_date
from stjax.data.labels import listed
from stjax.io.account import applied, guess
from stjax.io.options import Options
from stjax.io.tables.bounds import Bounded, is_bound, split_bound
from stjax.io.tables.table import Table, as_text

MARKERS = frozenset(
    {"", "na", "n/a", "n.a.", "n.a", "#n/a", "#na", "#nv", "<na>", "nan", "-nan", "null", "\\n"}
    | {"none", "nil", "missing", "nodata", "no data", "-", "--", "---", "–", "—", ".", "..", "?"}
)
# Numbers that often stand for a gap. So does anything from 1e20 up, as NetCDF fill values are.
_SUSPECTS = [
    *(sign * number for sign in (1, -1) for number in (999, 999.9, 999.99, 9999, 9999.9, 9999.99)),
    *(-99, -99.9, -99.99, 99999, -99999, 999999, -999999, 32767, -32767, -32768, 65535),
]
# These are real values more often, so they only draw a warning, and only far from the rest.
_DOUBTFUL = [
    *(99, 99.9, 99.99, 99.999, 999.999, 99999.9, 99999.99, 999999.9, 9999999, 99999999),
    *(-9, -9.9, -9.99, -9.999, -99.999, -999.999, -99999.9, -99999.99, -9999999, 2147483647),
    *(sign * number for sign in (1, -1) for number in (888, 888.8, 8888, 777, 7777, 6999, 7999)),
    *(-888.88, -8888.8, -6666, -5555, -998, -9998, -2147483647, -2147483648),
]


def _spelling(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{group} '’\u202f\u2009]\d{{3}})+|\d+)"
    return re.compile(rf"[-+]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?")


_SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}
_GROUP_MARKS = re.compile(r"[^\d.,eE+-]")
_TRUTH = {"true": "1", "false": "0"}
_STORED = (float, np.floating, Decimal)
_DEGREES = re.compile(
    r"([NSEW]?)\s*([-+]?)(\d+(?:\.\d+)?)\s*(?:[°º]\s*(?:(\d+(?:\.\d+)?)\s*['′]\s*"
    r"(?:(\d+(?:\.\d+)?)\s*(?:\"|″|'')\s*)?)?)?([NSEW]?)"
)


class NotANumber(ValueError):
    """A cell holds text where a number is due."""


class Suspects(NamedTuple):
    """Masks of the numbers that often stand for a gap and lie far from the rest."""

    likely: np.ndarray
    doubtful: np.ndarray


def numbers(table: Table, names: list[str], *, degrees: bool = False) -> np.ndarray:
    """`(row, column)` float64 values of columns that hold one quantity. Markers give NaN."""
    return _parsed(table, names, degrees=degrees, bounds=False).values


def readings(table: Table, names: list[str]) -> Bounded:
    """The same as `numbers`, for columns whose cells may be bounds."""
    return _parsed(table, names, degrees=False, bounds=True)


def _parsed(table: Table, names: list[str], *, degrees: bool, bounds: bool) -> Bounded:
    values, sides = Bounded.exact(np.empty((len(table), len(names))))
    written = [at for at, name in enumerate(names) if table.columns[name].dtype.kind not in "biuf"]
    for at in set(range(len(names))) - set(written):
        values[:, at] = table.columns[names[at]].to_numpy(dtype=np.float64, na_value=np.nan)
    if written:
        texts = [names[at] for at in written]
        values[:, written], sides[:, written] = _from_text(table, texts, degrees, bounds)
    # The number in '>999' is a limit, however much it looks like the marker of a gap.
    bounded = np.nonzero(sides) if written else ([], [])
    limits, values[bounded] = values[bounded], np.nan
    values = without_markers(
        values, table.options, lambda at: table.place(at[0], names[at[1]]), suspect=not degrees
    )
    values[bounded] = limits
    return Bounded(values, sides)


def without_markers(
    values: np.ndarray, options: Options, place: Callable[[Any], str], *, suspect: bool = True
) -> np.ndarray:
    """`values` with NaN for the numbers in `missing=`. An outlying -9999 or the like is refused.

    `place` says where the entry with a given index is.
    """
    declared = [_float(str(marker).replace(",", ".")) for marker in listed(options.missing)]
    if declared:
        values = np.where(_among(values, declared), np.nan, values)
    if np.isinf(values).any():
        at = np.argwhere(np.isinf(values))[0]
        raise ValueError(
            f"{place(at)}: the value is infinite; if it marks a gap, give missing='inf'"
        )
    if not suspect or not options.masks:
        return values
    odd, doubtful = likely_markers(values)

    def message(marked: np.ndarray) -> str:
        at = np.argwhere(marked)[0]
        number = f"{values[tuple(at)]:.{7 if abs(values[tuple(at)]) > 1e19 else 10}g}"
        if np.float32(values[tuple(at)]) == values[tuple(at)] and values[tuple(at)] % 1:
            number = f"{values[tuple(at)]:.7g}"
        return (
            f"{place(at)}: {number} may be a missing-value marker; give missing={number} if it "
            "is, or missing=[] if it is a real value"
        )

    if odd.any():
        raise ValueError(message(odd))
    if doubtful.any():
        guess(f"{message(doubtful)}. It is kept as a value")
    return values


def likely_markers(values: np.ndarray) -> Suspects:
    """Where float `values` hold an outlying -9999 or the like."""
    odd = _among(values, _SUSPECTS) | (values >= 9.9e19) | (values <= -9.9e19)
    doubtful = _among(values, _DOUBTFUL)
    if not odd.any() and not doubtful.any():
        return Suspects(odd, doubtful)
    rest = ~odd & ~doubtful & ~np.isnan(values)
    plain = values[rest] if rest.any() else values[doubtful]
    if len(plain):
        low, high = plain.min(), plain.max()
        margin = (high - low) / 2
        floor = min(low if low >= 0 else low - margin, 0)
        odd &= (values < floor) | (values > high + margin) | (values == -9999)
        below = (values < 0) if low >= 0 else (values < 2 * low - 2 * margin)
        doubtful &= below | (values > high + max(2 * margin, abs(high) / 2))
    return Suspects(odd, doubtful)


def plain_columns(
    sample: list[tuple[str, ...]], labels: list[bool], options: Options, delimiter: str
) -> tuple[frozenset[int], str, bool]:
    """The columns of a large file that pandas may read as floats, judged by a sample of each.

    Also their decimal mark, and whether they have more than 15 digits. Columns that are `labels`
    by name keep their text, unless they count the rows.
    """
    markers = markers_of(options)
    texts = [[c.strip() for c in column if c.strip().lower() not in markers] for column in sample]
    proof = options.decimal or _first_proof(text for column in texts for text in column)
    decimal = proof or "."
    plain = re.compile(rf"-?(0|[1-9]\d*)([{decimal}]\d+)?([eE][-+]?\d+)?")
    floats, exact = set(), False
    for at, column in enumerate(texts):
        if not column or not all(map(plain.fullmatch, column)) or decimal == delimiter:
            continue
        if any(decimal in text for text in column):
            wanted = not labels[at] and at > 0 and (proof or delimiter == ",")
        else:
            counts = all(t.isdigit() for t in column) and int(column[-1]) - int(column[0]) > 50_000
            many = 2 * len(set(column)) > len(column) and (proof or delimiter == ",")
            wanted = many and max(map(len, column)) < 15 and (counts or not labels[at])
        if wanted:
            floats.add(at)
            exact = exact or any(len(text) > 15 or "e" in text.lower() for text in column)
    return frozenset(floats), decimal, exact


def gap_spellings(options: Options) -> list[str]:
    """The markers of a gap, in the letter cases in which they are usually written."""
    cases = (str.lower, str.upper, str.title)
    return ["NaN", *(case(marker) for marker in markers_of(options) for case in cases)]


def is_numeric(table: Table, name: str) -> bool:
    """Whether most of the column's filled cells are numbers."""
    if table.columns[name].dtype.kind in "biuf":
        return True
    if _is_categories(table, name):
        return False
    texts = _sample(table, name)
    plain = sum(bool(_marks_that_fit(text)) for text in texts)
    bounds = sum(text.startswith("<") for text in texts) if plain else 0
    return 2 * (plain + bounds) >= len(texts)


def may_be_readings(table: Table, name: str) -> bool:
    """Whether most of the column's filled cells are numbers or bounds, and not classes."""
    if is_numeric(table, name):
        return True
    if _is_categories(table, name):
        return False
    texts = _sample(table, name)
    bounds = [split_bound(text) for text in texts if is_bound(text)]
    if plain := sum(bool(_marks_that_fit(text)) for text in texts):
        return 2 * (plain + len(bounds)) >= len(texts)
    below, above = ({limit for side, limit in bounds if limit and side == s} for s in (-1, 1))
    # Classes such as '<5' and '>=5' meet at their limit.
    return len(bounds) == len(texts) and bool(below | above) and not below & above


def _is_categories(table: Table, name: str) -> bool:
    """Whether a DataFrame says so. In a file, categories only save memory."""
    return isinstance(table.columns[name].dtype, pd.CategoricalDtype) and table.unit == "row"


def _sample(table: Table, name: str) -> list[str]:
    """The first distinct cells that are filled."""
    markers = markers_of(table.options)
    texts = [as_text(cell) for cell in table.columns[name].unique()[:500]]
    return [text.replace("−", "-") for text in texts if text.lower() not in markers]


def covariate(table: Table, name: str) -> np.ndarray:
    """A column as floats if it holds numbers; else as text, with `None` where missing."""
    if is_degrees(name) or is_numeric(table, name):
        cells = table.columns[name].unique()[:500]
        codes = any(isinstance(cell, str) and re.fullmatch(r"0\d+", cell) for cell in cells)
        try:
            if not codes:
                return numbers(table, [name], degrees=is_degrees(name))[:, 0]
        except NotANumber as error:
            guess(f"{error}. The column is kept as text")
    index, texts = table.distinct(name)
    markers = markers_of(table.options)
    levels = [None if text.lower() in markers else text for text in texts]
    if doubt := _doubt([level for level in levels if level]):
        guess(f"{table.name}, column {name!r}: {doubt}")
    return np.array(levels, dtype=object)[index]


def _doubt(levels: list[str]) -> str | None:
    """Why these texts may not be the categories that a trend would take them for."""
    units = {re.sub(r"^[-+]?[\d.,]*\d", "0", level) for level in levels}
    if len(levels) > 1 and len(units) == 1 and units != {"0"} and not is_date(levels[0]):
        return f"{levels[0]!r} and the like are kept as text; remove the unit to make them numbers"
    seen: dict[str, str] = {}
    for level in levels:
        if (other := seen.setdefault(level.casefold().rstrip("."), level)) != level:
            return f"{other!r} and {level!r} count as different; spell them alike if they are not"
    return None


def markers_of(options: Options) -> frozenset[str]:
    """The texts that stand for a gap, in lower case."""
    return MARKERS | {str(marker).strip().lower() for marker in listed(options.missing)}


def _among(values: np.ndarray, marks: list[float]) -> np.ndarray:
    """Equality in single precision, in which a file may have stored the marker."""
    found = np.zeros(values.shape, dtype=bool)
    flat, hits = values.reshape(-1), found.reshape(-1)
    with np.errstate(over="ignore"):
        rounded = np.array(marks, np.float32)
        for start in range(0, flat.size, 1 << 16):  # in pieces that stay in the cache
            part = flat[start : start + (1 << 16)]
            single = part.astype(np.float32)
            within = rounded[
                (rounded >= np.fmin.reduce(single)) & (rounded <= np.fmax.reduce(single))
            ]
            near = np.flatnonzero(np.isin(single, within) | (np.abs(single) > 1e19))
            part, single = part[near], single[near]
            same = np.isin(part, marks) | ((single == part) & np.isin(single, rounded))
            for mark in (mark for mark in marks if abs(mark) > 1e19):
                same |= np.isclose(part, mark, rtol=1e-6)
            hits[start + near] = same
    return found


def _float(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return np.nan


def _from_text(table: Table, names: list[str], degrees: bool, bounds: bool) -> Bounded:
    parts = [pd.factorize(table.columns[name], use_na_sentinel=False) for name in names]
    merged, distinct = pd.factorize(
        np.concatenate([np.asarray(own, object) for _, own in parts]), use_na_sentinel=False
    )
    starts = np.cumsum([0, *(len(own) for _, own in parts)])
    codes = np.stack([merged[at + own] for at, (own, _) in zip(starts, parts, strict=False)], 1)
    # Doubts are settled, and faults named, in the order of the file.
    codes, order = pd.factorize(codes.ravel())
    distinct = np.asarray(distinct)[np.asarray(order)]
    markers = markers_of(table.options)
    texts = [as_text(cell).replace("−", "-") for cell in distinct]
    texts = ["" if text.lower() in markers else _TRUTH.get(text.lower(), text) for text in texts]
    # A cell that is stored as a number has no decimal mark to read, and proves none.
    stored = {
        at: float(texts[at] or "nan") for at, c in enumerate(distinct) if isinstance(c, _STORED)
    }
    texts = ["" if at in stored else text for at, text in enumerate(texts)]
    applied(table.options, "decimal")
    sides, digits = np.zeros(len(texts), np.int8), list(texts)
    for at, text in enumerate(texts):
        if bounds and is_bound(text):
            sides[at], digits[at] = split_bound(text)

    def cell(at: int) -> str:
        row, column = divmod(int(np.argmax(codes == at)), len(names))
        return f"{table.place(row, names[column])}: {texts[at][:60]!r}"

    if degrees:
        parsed = [_degrees(text) for text in texts]
        advice = "write degrees as -8.25 or 8°15'W"
    else:
        decimal = table.options.decimal or _decimal_mark(table, digits, cell)
        parsed = [_number(text, decimal) for text in digits]
        advice = (
            f"the decimal mark is {decimal!r} (decimal=); if it marks a gap, give it in missing="
        )
    if None in parsed:
        at = parsed.index(None)
        if not degrees and not bounds and is_bound(texts[at]):
            raise NotANumber(
                f"{cell(at)} is only a bound, such as a limit of detection, and none but the "
                "readings can be censored; write a number in its place"
            )
        raise NotANumber(f"{cell(at)} is not a number; {advice}")
    values = np.array(parsed, dtype=np.float64)
    values[list(stored)] = list(stored.values())
    return Bounded(values[codes], sides[codes]).reshape(len(table), -1)


def _number(text: str, decimal: str) -> float | None:
    if not text:
        return np.nan
    if not _SPELLINGS[decimal].fullmatch(text):
        return None
    text = _GROUP_MARKS.sub("", text)
    return float(
        text.replace(",", "") if decimal == "." else text.replace(".", "").replace(",", ".")
    )


def _degrees(text: str) -> float | None:
    text = text.replace(",", ".").upper()
    parts = _DEGREES.fullmatch(text)
    if parts is None:
        return _number(text, ".")
    side = parts[1] + parts[6]
    if len(side + parts[2]) > 1:
        return None
    size = float(parts[3]) + float(parts[4] or 0) / 60 + float(parts[5] or 0) / 3600
    return -size if side in ("S", "W") or parts[2] == "-" else size


def _marks_that_fit(text: str) -> str:
    return "".join(mark for mark, spelling in _SPELLINGS.items() if spelling.fullmatch(text))


def _first_proof(texts: Any) -> str | None:
    """The decimal mark of the first number that can be read in one way only."""
    fits = (_marks_that_fit(text) for text in texts if "." in text or "," in text)
    return next((marks for marks in fits if len(marks) == 1), None)


def _decimal_mark(table: Table, texts: list[str], cell: Callable[[int], str]) -> str:
    """The mark that these cells prove, or else the rest of the table. 1,234 proves nothing."""
    if proof := _first_proof(texts):
        return proof
    doubtful = [
        at
        for at, text in enumerate(texts)
        if ("." in text or "," in text) and _marks_that_fit(text)
    ]
    commas = [at for at in doubtful if "," in texts[at]]
    if not doubtful or (not commas and table.delimiter in (",", None)):
        return "."
    if table.decimal:
        return table.decimal
    others = [c for own in table.columns.values() if own.dtype.kind == "O" for c in own.unique()]
    if proof := _first_proof(as_text(other) for other in others if not isinstance(other, _STORED)):
        return proof
    if not commas and table.delimiter != ";":
        return "."
    if table.delimiter is None and _first_proof(map(as_text, others)):
        guess(
            f"{cell(commas[0])} is text, and its comma is taken to set off thousands; see decimal="
        )
        return "."
    raise ValueError(
        f"{cell((commas or doubtful)[0])} is ambiguous: the mark may set off decimals or "
        "thousands; give decimal='.' or decimal=','"
    )
