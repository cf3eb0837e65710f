"""Finding the header among title rows, and the rows of units and the footers around the data."""

import collections
import re
from collections.abc import Sequence

from stjax.data.columns import is_degrees, is_known, is_total, key, time_role
from stjax.data.dates import is_date
from stjax.data.labels import listed
from stjax.io.options import Options
from stjax.io.tables.bounds import is_bound, split_bound
from stjax.io.tables.cells import MARKERS

Line = tuple[int, list[str]]
_HEADER_WITHIN = 1000
_NUMERIC = re.compile(r"[-+−]?[\d.,]*\d([eE][-+]?\d+)?")
# As 15s and 20d, %8.2f, or F6.1.
_FORMAT = re.compile(r"\d*[sdn]|%[-\d.]*[a-z]|[aife]\d+(\.\d+)?|", re.IGNORECASE)


def is_filled(row: list[str]) -> bool:
    return any(map(str.strip, row))


def extent(row: list[str]) -> int:
    """The length of a row without its trailing empty cells."""
    return next((at for at in range(len(row), 0, -1) if row[at - 1].strip()), 0)


def is_data(cell: str) -> bool:
    return bool(_NUMERIC.fullmatch(split_bound(cell.strip())[1])) or is_date(cell)


def is_remark(row: list[str]) -> bool:
    return row[0].startswith("#") and not any(map(is_data, row[1:]))


def is_rule(row: list[str]) -> bool:
    """Whether a row is a line drawn across the table."""
    return bool(re.fullmatch(r"[-=_+:]*[-=_]{3}[-=_+:]*", "".join(row).replace(" ", "")))


def is_footer(row: list[str], above: Sequence[list[str]]) -> bool:
    """Whether a last row is a sentence, a closing word, a legend or a total.

    `above` are some rows of data. An id with nothing after it is no footer, nor is a wrong date.
    """
    lead = row[0].strip()
    has_data = any(map(is_data, row)) or any(is_bound(cell.strip()) for cell in row[1:])
    sentence = re.search(r"[^\W\d_]{2}.*[ :]|[ :].*[^\W\d_]{3}|^\W+$", lead)
    if sentence and not has_data and sum(map(bool, row)) <= 2:
        return True
    if not above or any(map(is_date, row)):
        return False
    label = next(cell.strip() for cell in row if cell.strip())
    if not _mostly([is_data(other[0]) for other in above]):
        return is_total(label, surely=True)
    if is_total(label):
        return True
    worded = lead.lower() not in MARKERS and not re.search(r"\d", lead)
    return worded and (not has_data or _mostly([is_date(other[0]) for other in above]))


def is_subheader(row: list[str], below: Sequence[list[str]]) -> bool:
    """Whether a row under the header has units, formats or more names, and no data."""
    cells = [cell.strip() for cell in row]
    if any(map(is_data, cells)):
        return False
    if _units(row) or is_rule(row) or all(map(_FORMAT.fullmatch, cells)):
        return True
    below = [other for other in below if any(map(is_data, other))]
    worded = [
        cell.lower() not in MARKERS
        and not re.match(r"[-+<>NSEW]?\s*\d", cell)
        and not is_bound(cell)
        for at, cell in enumerate(cells)
        if _mostly([at < len(other) and is_data(other[at]) for other in below])
    ]
    return any(worded) and 2 * sum(worded) >= len(worded)


def find_header(name: str, rows: list[Line], options: Options, spaced: bool) -> int:
    """The position of the row that names the columns. `spaced` rows may have split a name."""
    if options.header is not None:
        found = {line: at for at, (line, _) in enumerate(rows)}
        if absent := [line for line in listed(options.header) if line not in found]:
            raise ValueError(f"header={absent[0]}, but {name} has nothing on that line")
        return found[max(listed(options.header))]
    top = [row for _, row in rows[:_HEADER_WITHIN]]
    extents = collections.Counter(extent(row) for row in top if extent(row) > 1)
    width = max(extents, key=lambda size: (extents[size], size), default=0)
    if spaced:
        width = min([width, *(len(row) for row in top[-20:] if sum(map(is_data, row[:9])) > 2)])
    given = {key(column) for column in options.column_names}
    spanning = []
    for at, row in enumerate(top):
        cells = [cell.strip() for cell in row if cell.strip()]
        names = _names(top, at)
        usual = sum(is_known(cell) or key(cell) in given for cell in names)
        usual += len({time_role(cell) for cell in names[:12]} - {None}) > 2
        spans = extent(row) >= max(width, 2) and 2 * len(cells) >= width
        prose = spaced and len(row) != width and any(len(r) == width for r in top[at + 1 : at + 2])
        prose = prose and not any(map(is_data, top[at + 1])) and not is_rule(top[at + 1])
        if ((spans and usual and not is_data(cells[0])) or usual > 1) and not prose:
            return _below_details(top, at)
        if spans and not row[0].startswith("#") and not row[0].rstrip().endswith(":"):
            commented = at and top[at - 1][0].startswith("#") and len(top[at - 1]) == len(row)
            if commented and not spanning and sum(map(is_date, row)) == 1:
                break
            if is_date(row[0]) or (spanning and any(map(is_data, cells))):
                break
            spanning.append(at)
    # Lines of prose above the header may hold as many delimiters; units below it have no lead.
    plain = [at for at in spanning if not _units(top[at])]
    spanning = [at for at in plain if not all(map(_FORMAT.fullmatch, top[at]))] or spanning
    if spanning:
        return spanning[-1]
    first = next((at for at, row in enumerate(top) if extent(row) >= max(width, 2)), 0)
    for at in range(first, max(first - 4, -1), -1):  # a header that is written as a comment
        if top[at][0].startswith("#") and extent(top[at]) >= max(width, 2):
            return at
    raise ValueError(
        f"{name} has no header: its data need a row of two or more column names above them; "
        "if it has one, give header= or delimiter=, and if not, names="
    )


def _names(top: list[list[str]], at: int) -> list[str]:
    """The cells of a row that may be names. A word that the next row repeats is a value."""
    row = top[at]
    below = top[at + 1] if at + 1 < len(top) and any(map(is_data, top[at + 1])) else []
    repeated = {cell for cell, other in zip(row, below, strict=False) if cell == other}
    cells = [cell.strip() for cell in row if cell not in repeated or row == below]
    return [cell for cell in cells if cell and cell[-1] != ":"]


def _below_details(top: list[list[str]], start: int) -> int:
    """The header, if the row at `start` only begins the details of the stations above it."""

    def timed(at: int) -> list[str]:
        return [cell for cell in _names(top, at) if time_role(cell) and is_known(cell)]

    detail = len(top[start]) > 1 and is_data(top[start][1]) and extent(top[start]) == 2
    if timed(start) and not detail:
        return start
    for at in range(start + 1, min(start + 40, len(top) - 1)):
        row = top[at]
        if is_data(row[0]):
            break
        if not timed(at) or any(map(is_date, row)) or is_degrees(top[at + 1][0]):
            continue
        leads = row[0].strip() in timed(at) and any(is_data(r[0]) for r in top[at + 1 : at + 4])
        if leads or sum(map(is_known, _names(top, at))) > 1:
            return at
    return start


def _units(row: list[str]) -> bool:
    """Whether the row below the header gives units, as in ',°C,°C', or underlines it."""
    cells = [cell.strip() for cell in row]
    lead = re.fullmatch(r"|units?|utc|[-=]+|[(\[].*[)\]]|[ymd./-]{6,}.*", cells[0].lower())
    return bool(lead) and not any(map(is_data, cells))


def _mostly(votes: list[bool]) -> bool:
    return 2 * sum(votes) > len(votes)
