"""Censored readings: the bounds in their own cells, joined with their qualifiers and limits."""

from collections.abc import Mapping

import numpy as np

from stjax.data.export import flag_name
from stjax.data.labels import listing
from stjax.io import qualifiers
from stjax.io.account import applied, guess, note
from stjax.io.tables import cells
from stjax.io.tables.bounds import Bounded
from stjax.io.tables.table import Table, as_text

_ONE_IS = {
    -1: "1 or true in {columns} means below the limit, as in NADA",
    1: "1 in {columns} means at least the value, as to_frame writes it; if it means below the "
    "limit, name the column with censored=",
}


def censor(
    table: Table,
    readings: Mapping[str, Bounded],
    others: list[str],
    stations: Mapping[str, tuple[str, str]] | None = None,
) -> list[str]:
    """Write qualifiers and limits into the `readings`, and return the columns that gave them.

    Args:
        readings: The `(row,)` arrays of each column of readings.
        others: The columns that may qualify them.
        stations: For a wide table, the station and the variable of each column of readings.
    """
    options = table.options
    labels = {name: " ".join(stations[name]) if stations else name for name in readings}
    one_variable = len({stations[name][1] if stations else name for name in readings}) == 1
    limits = qualifiers.asked_for(table, "limit", labels, shared=one_variable)
    if options.censored is None:
        flags = qualifiers.find_qualifiers(table, labels, others)
    else:
        flags = qualifiers.asked_for(table, "censored", labels, shared=False)
    written = {name: own.sides != 0 for name, own in readings.items() if own.sides.any()}
    assumed = [f"cells such as {_first_cell(table, written)!r} are bounds"] if written else []
    assumed += _qualify(table, readings, flags)

    found = {}
    for name, own in readings.items():
        unknown = _lacks_limit(own)
        # A limit of detection says nothing of a reading that is above the range.
        if options.limit is not None or not unknown.any() or (own.sides[unknown] > 0).any():
            continue
        if column := qualifiers.find_limits(table, name, others, alone=one_variable):
            found[name] = column
    if found:
        assumed.append(f"{listing(dict.fromkeys(found.values()), 3)} gives the limits (see limit=)")
    limits |= found
    _take_limits(table, readings, limits)
    for name, own in readings.items():
        _settle_unknown(table, name, own, flags.get(name), written.get(name), limits.get(name))
    if flags or written:
        applied(options, "limit")
        _report(table, readings, assumed)
    return [*flags.values(), *limits.values()]


def _first_cell(table: Table, masks: Mapping[str, np.ndarray]) -> str:
    name, mask = next(iter(masks.items()))
    return as_text(table.columns[name].iloc[int(mask.argmax())])


def _lacks_limit(own: Bounded) -> np.ndarray:
    return (own.sides != 0) & np.isnan(own.values)


def _qualify(table: Table, readings: Mapping[str, Bounded], flags: qualifiers.Pairs) -> list[str]:
    """Give the readings the sides in their qualifiers, and return what that assumed."""
    asked = table.options.censored is not None
    unasked, ones = [], {-1: [], 1: []}
    for name, column in flags.items():
        own, (codes, texts) = readings[name], table.distinct(column)
        exported = not asked and column == flag_name(name)
        is_one = np.array([qualifiers.code_of(text) == 1 for text in texts])
        # Exported flags are never in a gap, so a column that has one there came from elsewhere.
        signed = column in table.signed or (
            exported and not np.isnan(own.values[is_one[codes]]).any()
        )
        sides = _sides(table, column, signed=signed)
        if (opposed := sides * own.sides < 0).any():
            row = int(opposed.argmax())
            raise ValueError(
                f"{table.place(row, name)}: {_first_cell(table, {name: opposed})!r} and "
                f"{texts[codes[row]]!r} in {column!r} are bounds on opposite sides; correct one"
            )
        np.copyto(own.sides, sides, where=sides != 0)
        if is_one.any() and column not in table.signed:
            ones[1 if signed else -1].append(column)
        elif "true" in map(str.lower, texts):
            ones[-1].append(column)
        if not asked and not exported:
            unasked.append(column)
    assumed = [_ONE_IS[side].format(columns=listing(c, 3)) for side, c in ones.items() if c]
    if unasked:
        assumed.append(f"the signs in {listing(unasked, 3)} mark them (see censored=)")
    return assumed


def _sides(table: Table, column: str, *, signed: bool) -> np.ndarray:
    """The side in each row of a qualifier. Codes such as E, for estimated, are only named."""
    codes, texts = table.distinct(column)
    sides = [qualifiers.side_of(text, signed=signed) for text in texts]
    gaps = cells.markers_of(table.options)
    strange = [t for t, s in zip(texts, sides, strict=True) if s is None and t.lower() not in gaps]
    # Among other numbers, 1 may be a code for anything.
    numbers = [text for text in strange if any(map(str.isdigit, text))]
    if numbers or (strange and not any(sides)):
        text = (numbers or strange)[0]
        row = int(np.argmax(codes == texts.index(text)))
        raise ValueError(
            f"{table.place(row, column)}: {text[:60]!r} does not say whether a reading is "
            "censored; censored= takes a column of <, > and =, of -1, 0 and 1, of true and false, "
            "or of U, ND and BDL"
        )
    if strange:
        guess(
            f"{table.name}: {listing(strange, 4)} in {column!r} is no sign of a limit, so those "
            "readings are taken as measured; choose the rows to keep with only="
        )
    return np.array([side or 0 for side in sides], np.int8)[codes]


def _take_limits(table: Table, readings: Mapping[str, Bounded], limits: qualifiers.Pairs) -> None:
    """Fill in the limits that the readings' own cells lack, and name any that differ from those."""
    columns = {
        column: cells.readings(table, [column]).values[:, 0]
        for column in dict.fromkeys(limits.values())
    }
    doubts = []
    for name, column in limits.items():
        own, stated = readings[name], columns[column]
        np.copyto(own.values, stated, where=_lacks_limit(own))
        # Tables often hold 0, or half the limit, in place of a reading that was not detected.
        lower = (own.sides < 0) & (own.values < stated) & ~np.isclose(own.values, stated, atol=0)
        if lower.any():
            row = int(lower.argmax())
            doubts.append(
                f"{table.place(row, name)}: the reading is taken to be at most its own "
                f"{own.values[row]:g}, though {column!r} has the limit {stated[row]:g}; where "
                "such a number only stands in for the limit, empty its cell"
            )
    if doubts:
        guess(doubts[0])


def _settle_unknown(
    table: Table,
    name: str,
    own: Bounded,
    flags: str | None,
    written: np.ndarray | None,
    limits: str | None,
) -> None:
    """Refuse bounds that have no limit. Those that only an unasked column marks are named."""
    unknown = _lacks_limit(own)
    if not unknown.any():
        return
    remedy = f"fill it in {limits!r}" if limits else "name a column of limits with limit="
    harm = "taking it for a gap would drop just the most extreme values"
    if written is not None and (worded := unknown & written).any():
        raise ValueError(
            f"{table.place(int(worded.argmax()), name)}: {_first_cell(table, {name: worded})!r} "
            f"is only a bound, and its limit is unknown; write that as in <0.5, or {remedy}, as "
            f"{harm}"
        )
    start = f"{table.place(int(unknown.argmax()), name)}: {flags!r} marks the reading as censored"
    if table.options.censored is not None:
        raise ValueError(f"{start}, but its limit is unknown; {remedy}, as {harm}")
    guess(
        f"{start}, but its limit is unknown. Such readings, {unknown.sum():,} in all, are left as "
        f"gaps, which drops just the most extreme values; {remedy}"
    )
    own.sides[unknown] = 0


def _report(table: Table, readings: Mapping[str, Bounded], assumed: list[str]) -> None:
    below = sum(np.count_nonzero(own.sides < 0) for own in readings.values())
    above = sum(np.count_nonzero(own.sides > 0) for own in readings.values())
    total = sum(np.count_nonzero(~np.isnan(own.values)) for own in readings.values())
    counts = (
        f"{below + above:,} of {total:,} readings are censored, {below:,} below a limit and "
        f"{above:,} above one"
    )
    if assumed and below + above:
        guess(f"{table.name}: {counts}: {'; '.join(assumed)}")
    else:
        note("censored", counts)
