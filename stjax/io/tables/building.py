"""A Table from rows of text or from a DataFrame."""

import collections
import re
from typing import Any

import numpy as np
import pandas as pd

from stjax.data.columns import is_flag, is_known, is_total, key, time_role
from stjax.data.labels import listed, listing
from stjax.io.account import applied, guess, note
from stjax.io.formats.bulk import Body, read_body
from stjax.io.formats.text import Rows, Stored, split_whole
from stjax.io.options import Options
from stjax.io.tables import cells, headers
from stjax.io.tables.aligned import cut_aligned
from stjax.io.tables.headers import Line, extent
from stjax.io.tables.table import INDEX, Level, Table, as_text

_MOST_LEVELS = 8


def as_table(name: str, content: Any, options: Options) -> Table:
    """The table in what `files.load` gave."""
    if isinstance(content, Rows):
        applied(options, "header", "names", "decimal")
        return _from_rows(name, content, options)
    frame = content if isinstance(content, pd.DataFrame) else content.to_dataframe()
    tiers = [
        [re.sub(r"^Unnamed: \d+(_level_\d+)?$", "", as_text(cell)) for cell in cells]
        for cells in map(frame.columns.get_level_values, range(frame.columns.nlevels))
    ]
    names = [next(filter(None, reversed(stack)), "") for stack in zip(*tiers, strict=True)]
    columns = [column for _, column in frame.items()]
    # Among nothing but readings, an empty row is a time with no data and not a blank line.
    readings = all(c.dtype.kind == "f" for c in columns) and not any(map(is_known, names))
    filled = frame.notna().any(axis=1).to_numpy() | readings
    for level in reversed(range(frame.index.nlevels)):
        index = frame.index.get_level_values(level)
        if as_text(index.name) not in names:
            names.insert(0, as_text(index.name))
            tiers = [["", *tier] for tier in tiers]
            columns.insert(0, index.to_series())
            filled = filled | (index.notna() & (index.name is not None or index.dtype.kind != "i"))
    labels = [as_text(label) for label in frame.columns.names]
    stacked = list(zip(labels, tiers, strict=True))[::-1] if len(tiers) > 1 else []
    found, levels = _by_name(name, names, columns, stacked)
    table = Table(name, found, np.arange(len(frame)), "row", options, levels=levels)
    if not filled.any():
        raise ValueError(f"{name} has no rows of data")
    closing = [as_text(column.iloc[-1]) for column in columns[:2]]
    if len(frame) > 1 and any(is_total(cell, surely=True) for cell in closing):
        row = [as_text(column.iloc[-1]) for column in columns]
        if not any(map(headers.is_date, row)):
            guess(f"{table.place(-1)} is taken for a total, and left out")
            filled[-1] = False
    return table if filled.all() else table.take(filled)


def _from_rows(name: str, rows: Rows, options: Options) -> Table:
    kept = [pair for pair in zip(rows.lines, rows.cells, strict=True) if headers.is_filled(pair[1])]
    if not kept:
        raise ValueError(f"{name} is empty")
    spaced = rows.delimiter == " "
    if options.names is not None and options.header is None:
        width = len(listed(options.names))
        start = next((at for at, (_, row) in enumerate(kept) if len(row) >= width), 0)
        kept.insert(start, (0, [str(given) for given in listed(options.names)]))
    else:
        start = headers.find_header(name, kept, options, spaced)
        note("header", f"{name}, line {kept[start][0]}")
    line, header = kept[start]
    names = [str(given) for given in listed(options.names)] or _names(header, spaced)
    above = _levels_above(kept[:start], names, options)
    body = [
        (at, row)
        for at, row in kept[start + 1 :]
        if row != header and not headers.is_remark(row) and not headers.is_rule(row)
    ]
    below, footers = _trim(body)
    if not body:
        raise ValueError(f"{name} has a header on line {line} and no rows of data")
    width = max([len(names), *(extent(row) for row in above)])
    if len(body[0][1]) >= extent(below[0][1] if below else []) > width:
        width = extent(below[0][1])  # the header's last cell is merged over several columns
    names += [""] * (width - len(names))

    def fits(row: list[str]) -> bool:
        # A short row of text may have lost any of its cells. A workbook's cells keep their places.
        return len(row) == width or (
            extent(row) <= width and (len(row) > width or not rows.delimiter)
        )

    def skip(at: int, row: list[str]) -> bool:
        if not headers.is_filled(row) or row == header or headers.is_remark(row):
            return True
        if not fits(row) and not headers.is_rule(row):
            raise ValueError(
                f"{name}, line {at}: {len(row)} cells, but the header on line {line} has {width}; "
                "mend the line, or give header= or delimiter="
            )
        return headers.is_rule(row)

    decimal = None
    ragged = spaced and not all(fits(row) for _, row in body)
    if rows.partial:
        found = None if ragged else _in_bulk(name, rows, body, names, line, options, skip)
        if found is None:
            return _from_rows(name, split_whole(rows.data, name, str(rows.delimiter)), options)
        columns, lines, decimal = found
    else:
        if ragged and line:
            text = rows.data.decode().split("\n")
            if cut := cut_aligned(text[line - 1], names, [text[at - 1] for at, _ in body]):
                note("header", f"{name}: cells are cut where they align")
                names, width, above = cut[0], len(cut[0]), []
                body = [(at, row) for (at, _), row in zip(body, cut[1:], strict=True)]
        for at, row in body:
            if len(row) != width:
                skip(at, row)
        grid = np.array([_padded(row, width) for _, row in body], object)
        if rows.delimiter is None:
            grid = np.asarray(np.frompyfunc(_typed, 1, 1)(grid))
        columns = [pd.Series(column, dtype=object) for column in grid.T]
        lines = np.array([at for at, _ in body])
    for at, row in below + footers:
        note("passed over", f"{name}, line {at}: {listing(filter(None, row), 4)}")
        if any(map(headers.is_data, row)):
            guess(f"{name}, line {at}: {listing(filter(None, row), 2)} is taken for a footer")
    tiers = _tiers(names, above, [row for _, row in below])
    found, levels = _by_name(name, names, columns, tiers)
    titles = [" ".join(row) for _, row in kept[:start]]
    return Table(
        name, found, lines, "line", options, rows.delimiter, levels, titles, decimal=decimal
    )


def _typed(cell: str) -> str | float:
    return float(cell) if isinstance(cell, Stored) else cell


def _names(header: list[str], spaced: bool) -> list[str]:
    names = [" ".join(as_text(cell).split()) for cell in header[: extent(header)]]
    if spaced and names[0] == "#":
        return names[1:]
    if is_known(names[0]) or time_role(names[0]):
        names[0] = names[0].lstrip("# ")
    return names


def _padded(row: list[str], width: int) -> list[str]:
    return row if len(row) == width else (row + [""] * width)[:width]


def _trim(body: list[Line]) -> tuple[list[Line], list[Line]]:
    """Take out of `body` the rows that continue the header, and the footers."""
    below, footers = [], []
    while body and len(below) < _MOST_LEVELS:
        if not headers.is_subheader(body[0][1], [row for _, row in body[1:12]]):
            break
        below.append(body.pop(0))
    sample = [row for _, row in body[: min(max(len(body) // 2, 1), 20)]]
    while body and headers.is_footer(body[-1][1], sample if len(body) > 1 else []):
        footers.insert(0, body.pop())
    return below, footers


def _levels_above(rows: list[Line], names: list[str], options: Options) -> list[list[str]]:
    """The rows just above the header that may say more of its columns, nearest first."""
    if len(listed(options.header)) > 1:
        return [row for line, row in reversed(rows) if line in options.header]
    above = []
    for _, row in reversed(rows[-_MOST_LEVELS:]):
        wider = extent(row) > len(names) > 1 and row[0].strip() != ""
        if extent(row) < 2 or row[0].startswith("#") or wider:
            break
        above.append(row)
    return above


def _tiers(
    names: list[str], above: list[list[str]], below: list[list[str]]
) -> list[tuple[str, list[str]]]:
    """Each row of a header of several rows, with its label. A cell spans the blanks after it."""
    if not above and not below:
        return []
    tiers = []
    for at, row in enumerate([names, *above, *below]):
        texts = [as_text(cell) for cell in _padded(row, len(names))]
        label, texts[0] = texts[0], ""
        if at <= len(above) and (at or below):
            for column in range(2, len(texts)):
                texts[column] = texts[column] or texts[column - 1]
        tiers.append((label, texts))
    return tiers


def _by_name(
    where: str, names: list[str], columns: list[Any], tiers: list[tuple[str, list[str]]]
) -> tuple[dict[str, pd.Series], list[Level]]:
    """The columns by distinct names, and what each row of the header calls them."""
    counts = collections.Counter(names)
    found: dict[str, pd.Series] = {}
    positions, owner = {}, ""
    for at, (name, column) in enumerate(zip(names, columns, strict=True)):
        stack = list(dict.fromkeys(filter(None, (texts[at] for _, texts in tiers))))
        if name == INDEX and not stack and not _any_text(column):
            continue
        if name == INDEX and stack and len(tiers) == 1 + (not _any_text(column)):
            continue
        if counts[name] > 1 or name == INDEX or (stack and stack[0] != name):
            if len(stack) > 1 or (stack and name == INDEX):
                name = " ".join(stack[::-1])
            elif is_flag(name):
                name = f"{owner} {name}".strip()
        owner = owner if is_flag(names[at]) else name
        if name in found and is_flag(names[at]):
            name = f"{name} {at + 1}"
        if name == INDEX and found:
            raise ValueError(f"{where}: column {at + 1} has data but no name in the header")
        if name in found:
            raise ValueError(f"{where} has two columns called {name!r}; rename or remove one")
        found[name], positions[name] = column, at
    levels = [Level(label, {n: texts[at] for n, at in positions.items()}) for label, texts in tiers]
    return found, levels


def _any_text(column: pd.Series) -> bool:
    if column.dtype.kind in "iuf":
        return bool(column.notna().any())
    return any(map(as_text, column.unique()))


def _in_bulk(
    name: str,
    rows: Rows,
    body: list[Line],
    names: list[str],
    line: int,
    options: Options,
    skip: Any,
) -> tuple[list[pd.Series], np.ndarray, str | None] | None:
    """The columns of a large file. `body` has the rows at its two ends."""
    width = collections.Counter(len(row) for _, row in body).most_common(1)[0][0]
    for at, row in body:
        skip(at, row)
    sample = list(zip(*(row for _, row in body if len(row) == width), strict=True))
    given = {key(column) for column in options.column_names}
    labels = [is_known(n) or bool(time_role(n)) or key(n) in given for n in _padded(names, width)]
    floats, decimal, exact = cells.plain_columns(sample, labels, options, str(rows.delimiter))
    gaps = cells.gap_spellings(options)
    plan = Body(body[0][0], body[-1][0], width, line, floats, decimal, gaps, exact)
    if (found := read_body(rows, name, plan, skip)) is None:
        return None
    columns, lines = found
    if any(map(_any_text, columns[len(names) :])):
        return None
    blank = np.ones(len(lines), dtype=bool)
    for at, column in enumerate(columns):
        if blank.any():
            blank &= (column.isna() if at in floats else column == "").to_numpy()
    if blank.any():
        columns, lines = [column.loc[~blank] for column in columns], lines[~blank]
    proven = any(c.dtype.kind == "f" and (c.iloc[:1000] % 1 > 0).any() for c in columns)
    return columns[: len(names)], lines, decimal if proven else None
