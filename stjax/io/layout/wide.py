"""Readings from a table with a column for each station, or several for each."""

import collections
import dataclasses
import re
from typing import Any

import numpy as np
import pandas as pd

from stjax.data.columns import (
    CALENDAR_NAMES,
    SITE_NAMES,
    TIME_NAMES,
    coordinate_pairs,
    is_flag,
    is_total,
    key,
    named,
    pick,
    time_role,
)
from stjax.data.labels import listed, listing
from stjax.data.limits import check_cells
from stjax.data.times import show
from stjax.io.account import guess, is_inspecting, note
from stjax.io.censoring import censor
from stjax.io.doubts import name_clocks, name_flags
from stjax.io.layout.repeats import Slots, find_variables, is_counter
from stjax.io.qualifiers import claimed
from stjax.io.readings import Readings, at_rows
from stjax.io.stations import as_stations, match, plain_id, possible_ids, unplaced
from stjax.io.tables import cells
from stjax.io.tables.bounds import Bounded
from stjax.io.tables.table import INDEX, Level, Table
from stjax.io.timing.finding import Parts
from stjax.io.timing.joining import read_times


def from_wide(table: Table, time: Parts, sites: Table | None, value: Any) -> Readings:
    """The readings of a table whose header names the stations."""
    untimed = [name for name in table.columns if name not in time.values() and name != INDEX]
    qualifying = set(claimed(untimed, table.options, table.name))
    names = [name for name in untimed if name not in qualifying]
    table, in_table = _split_coordinate_rows(table, next(iter(time.values())), names)
    ids = possible_ids(sites)
    spare = [name for name in names if plain_id(name) not in ids and _is_spare(table, name, ids)]
    names = [name for name in names if name not in spare]
    if spare:
        note("passed over", f"columns {listing(spare)}")
    if grouped := _by_levels(table, names, ids):
        notes = []
    else:
        holds_readings = cells.is_numeric if ids else cells.may_be_readings
        notes = [n for n in names if plain_id(n) not in ids and not holds_readings(table, n)]
        notes = [] if notes == names else notes
        grouped = {name: (name, "") for name in names if name not in notes}
    sites = next(
        (t for t in (sites, in_table, _places_above(table, grouped)) if t is not None), None
    )
    wanted = list(dict.fromkeys(station for station, _ in grouped.values()))
    if not wanted or (sites is None and not (is_inspecting() or table.options.unplaced)):
        raise ValueError(
            f"{table.name} has no coordinates among its columns {listing(table.columns)}; give a "
            "table of stations with sites=, or name the columns with coords="
        )
    stations = unplaced(wanted) if sites is None else as_stations(sites, wanted)
    if any(name in stations.frame.index for name in notes):
        wanted = [name for name in names if name not in notes or name in stations.frame.index]
        grouped, notes = {n: (n, "") for n in wanted}, [n for n in notes if n not in wanted]
    if not any(kind for _, kind in grouped.values()):
        _check_name(value, table)
    rows = match(wanted, stations, table.name, table.options.unlocated)
    place = {
        name: at for at, name in enumerate(n for n, r in zip(wanted, rows, strict=True) if r >= 0)
    }
    labels = [*spare, *notes, *(name for name, (s, _) in grouped.items() if s not in place)]
    grouped = {name: pair for name, pair in grouped.items() if pair[0] in place}
    times = read_times(table, time)
    step, distinct = pd.factorize(times)
    kinds, levels, naming = find_variables(table, lambda: step, notes)
    check_cells(len(distinct) * len(levels) * len(grouped), table.name)
    slots = Slots(table, step * len(levels) + kinds, len(distinct) * len(levels))
    read, spent = _read_columns(table, grouped, [name for name in untimed if name not in grouped])
    labels, notes = ([name for name in own if name not in spent] for own in (labels, notes))

    def describe(row: int) -> str:
        return f"time {show(times[row])}"

    # Files that each hold some of the stations repeat the times, but no reading.
    if table.files is None or any(slots.clash(found.values) for _, found in read.values()):
        slots.settle(labels, describe)
    variables: dict[str, Bounded] = {}
    for kind, (own, found) in read.items():
        columns = [place[grouped[name][0]] for name in own]
        values, sides = Bounded.exact(np.full((len(distinct), len(levels), len(place), 1), np.nan))
        filled = slots.fill_readings(found, describe).reshape(len(distinct), len(levels), -1, 1)
        values[:, :, columns], sides[:, :, columns] = filled
        for at, level in enumerate(levels):
            variables[f"{level} {kind}".strip()] = Bounded(values[:, at], sides[:, at])
    chosen = list(variables)
    if len(chosen) > 1 and listed(value):
        chosen = [pick(variables, name, table.name) for name in listed(value)]
    by_time = Slots(table, step, len(distinct))
    covariates = {name: cells.covariate(table, name) for name in notes if name not in naming}
    covariates = {
        n: by_time.fill(c) for n, c in covariates.items() if not naming or by_time.agree(c)
    }
    used = {*grouped, *time.values(), *naming, *wanted, *spent, INDEX}
    unused = [name for name in table.columns if name not in used]
    name_flags(table, unused)
    name_clocks(table, time, unused)
    note("layout", "wide: a column for each station")
    values, sides = Bounded.joined([variables[name] for name in chosen])
    return Readings(
        values,
        sides,
        distinct,
        [str(name) for name in listed(value)] or [name or "value" for name in chosen],
        at_rows(stations, rows[rows >= 0]),
        covariates,
    )


def _read_columns(
    table: Table, grouped: dict[str, tuple[str, str]], others: list[str]
) -> tuple[dict[str, tuple[list[str], Bounded]], list[str]]:
    """Each variable's columns with their readings, and those of the `others` that censor them."""
    read, columns = {}, {}
    for kind in dict.fromkeys(kind for _, kind in grouped.values()):
        own = [name for name, pair in grouped.items() if pair[1] == kind]
        read[kind] = own, cells.readings(table, own)
        columns |= read[kind][1].columns(own)
    return read, censor(table, {name: columns[name] for name in grouped}, others, grouped)


def _check_name(value: Any, table: Table) -> None:
    names = [str(name) for name in listed(value)]
    texts = [
        name for name in table.columns if len(names) > 1 and names[0] in table.distinct(name)[1]
    ]
    if (len(names) > 1 and not texts) or (names and names[0] in table.columns):
        raise ValueError(
            f"{table.name} is read as a wide table, which holds one variable, so value= can only "
            "give that a name; if the table is long, name its column of stations with site="
        )


def _is_spare(table: Table, name: str, ids: set[str]) -> bool:
    """Whether a column that is no station's repeats the time, counts or sums, or flags nothing."""
    if named([name], (*TIME_NAMES, *CALENDAR_NAMES)) or is_counter(table, name):
        return True
    if ids and is_flag(name) and table.distinct(name)[1] == [""]:
        return True
    if ids and is_total(name) and cells.is_numeric(table, name):
        guess(f"{table.name}: column {name!r} is taken for a summary of the stations, and left out")
        return True
    return bool(ids) and time_role(name) in ("year", "doy", "week", "quarter")


def _by_levels(table: Table, names: list[str], ids: set[str]) -> dict[str, tuple[str, str]]:
    """The station and variable of each column of readings, if its name is more than an id."""
    if any(plain_id(name) in ids for name in names):
        return {}
    levels = [level for level in table.levels if not _is_coordinate(level, table)]
    levels = levels or _in_names(names, ids)

    def score(level: Level) -> tuple[int, bool]:
        known = {plain_id(level.texts[name]) for name in names} & ids
        return len(known), not ids and key(level.label) in SITE_NAMES

    if not levels:
        return {}
    sited = max(levels, key=score)
    if score(sited) == (0, False):
        merged = [v for v in levels if any(v.texts[name] not in ("", name) for name in names)]
        if ids or len(merged) < 2 or any(levels[0].texts[name] == name for name in names):
            return {}
        sited = max(levels, key=lambda level: len({level.texts[name] for name in names}))
    rest = [level for level in levels if level is not sited]
    flags = [
        n
        for n in names
        if any(is_flag(v.texts[n]) for v in rest) or not cells.may_be_readings(table, n)
    ]
    counts = collections.Counter(sited.texts[name] for name in names if name not in flags)
    # The only column of a station holds its readings, whatever else is in it.
    flags = [n for n in flags if counts[sited.texts[n]] or plain_id(sited.texts[n]) not in ids]
    flags += [name for name in names if not sited.texts[name]]
    names = [name for name in names if name not in flags]
    if flags:
        note("passed over", f"columns {listing(flags)}, which hold no readings")
    if max(counts.values(), default=0) > 1:
        for level in rest:
            pairs = {name: (sited.texts[name], level.texts[name]) for name in names}
            if len(set(pairs.values())) == len(names):
                return pairs
    if len({sited.texts[name] for name in names}) < len(names):
        raise ValueError(f"{table.name} has two columns for one station and variable; remove one")
    for level in rest:
        if len(texts := {level.texts[name] for name in names}) > 1 and (
            len(texts) < len(names) or level is levels[0]
        ):
            guess(
                f"{table.name}: columns headed {listing(sorted(texts), 4)} are taken as "
                "one variable"
            )
    return {name: (sited.texts[name], "") for name in names}


def _in_names(names: list[str], ids: set[str]) -> list[Level]:
    """Names such as 'A_no2' or 'no2 (A)' as two levels, if each holds one id."""
    stations, kinds = {}, {}
    for name in names:
        cuts = [(name[: m.start()], name[m.end() :]) for m in re.finditer(r"[\s_:.(/|-]+", name)]
        cuts += [(after.rstrip(")"), before) for before, after in cuts]
        found = [cut for cut in cuts if plain_id(cut[0]) in ids]
        if not found:
            return []
        stations[name], kinds[name] = max(found, key=lambda cut: len(cut[0]))
    return [Level("", kinds), Level("", stations)]


def _is_coordinate(level: Level, table: Table) -> bool:
    pairs = coordinate_pairs([other.label for other in table.levels])
    return any(level.label in pair.names for pair in pairs)


def _places_above(table: Table, grouped: dict[str, tuple[str, str]]) -> Table | None:
    """The stations, from rows such as 'Latitude' and 'Longitude' above the header."""
    levels = [level for level in table.levels if _is_coordinate(level, table)]
    if not levels:
        return None
    columns = {v.label: pd.Series([v.texts[name] for name in grouped]) for v in levels}
    columns["station"] = pd.Series([station for station, _ in grouped.values()])
    lines = np.full(len(grouped), table.lines[0])
    return dataclasses.replace(table, columns=columns, lines=lines, files=None)


def _split_coordinate_rows(table: Table, time: str, names: list[str]) -> tuple[Table, Table | None]:
    """The table without any rows such as 'lon' and 'lat', and those as a table of sites."""
    labels = table.take(np.arange(min(len(table), 6))).text(time).tolist()
    given = [key(str(name)) for name in listed(table.options.coords)]
    found = {name for pair in coordinate_pairs(labels) for name in pair.names}
    rows = [row for row, label in enumerate(labels) if label in found or key(label) in given]
    if not rows:
        return table, None
    columns = {
        labels[row]: pd.Series([table.columns[name].iloc[row] for name in names]) for row in rows
    }
    columns["station"] = pd.Series(names)
    lines = np.full(len(names), table.lines[rows[0]])
    sites = dataclasses.replace(table, columns=columns, lines=lines, files=None)
    return table.take(np.delete(np.arange(len(table)), rows)), sites
