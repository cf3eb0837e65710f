"""Telling the layout of a table: wide, long, with times across its header, or with no time."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from stjax.data.columns import SITE_NAMES, coordinate_pairs, key, named, pick
from stjax.data.labels import listed, listing
from stjax.io.account import applied, guess
from stjax.io.layout.across import find_across, melted, stated_across
from stjax.io.layout.long import Records, parse_long
from stjax.io.layout.subsets import only_rows
from stjax.io.layout.wide import from_wide
from stjax.io.qualifiers import with_signed
from stjax.io.readings import Readings
from stjax.io.stations import plain_id, possible_ids
from stjax.io.tables import cells
from stjax.io.tables.table import INDEX, Table, first_rows
from stjax.io.timing.finding import Parts, find_time


def from_table(table: Table, sites: Table | None, value: Any) -> Readings | Records:
    """The readings in `table`, placed by its own coordinates or by the table of `sites`."""
    table = _with_joined_ids(only_rows(with_signed(table)))
    applied(table.options, "site")
    sites = None if sites is None else _with_joined_ids(sites, needed=False)
    options, ids = table.options, possible_ids(sites)
    across = stated_across(table)
    # A station may be called MO or HH.
    taken = [
        n
        for n in table.columns
        if plain_id(n) in ids
        and len(n) < 5
        and not named([n], ("date", "time", "year", "day", "hour", "t"))
    ]
    time = across[0] if across else find_time(table, [*map(str, listed(value)), *taken])
    others = [name for name in table.columns if name not in time.values() and name != INDEX]
    site = _site_column(table, others, ids, time)
    has_coordinates = bool(coordinate_pairs(others)) or (
        listed(options.coords) and named(others, (key(str(listed(options.coords)[0])),))
    )
    all_stations = options.site is None and all(plain_id(name) in ids for name in others)
    if all_stations or (site is None and not has_coordinates):
        if across or (
            not ids & set(map(plain_id, others)) and sites and find_across(table, time, value)
        ):
            raise ValueError(
                f"{table.name} has its times across the header, but no column of stations; name "
                "it with site=, or give the files as a list if each holds one station"
            )
        return from_wide(table, time or _leading_column(table, ids), sites, value)
    if across := across or find_across(table, time, value):
        table, time, value = melted(table, *across, value)
    return parse_long(table, time, site, sites, value)


def _with_joined_ids(table: Table, *, needed: bool = True) -> Table:
    """The table with one column of ids, such as 06-037-1103, in place of the several in `site=`."""
    given = [str(name) for name in listed(table.options.site)]
    site = next(iter(given), None)
    if "+".join(given) in table.columns:
        site = "+".join(given) or site
    elif len(given) > 1 and (needed or all(named(table.columns, (key(n),)) for n in given)):
        names = [pick(table.columns, name, table.name) for name in given]
        codes, site = table.groups(names), "+".join(names)
        firsts = table.take(first_rows(codes))
        ids = ["-".join(row) for row in zip(*map(firsts.text, names), strict=True)]
        table = table.without(names).beside({site: np.array(ids, dtype=object)[codes]})
    elif len(given) > 1:
        site = None
    return dataclasses.replace(table, options=dataclasses.replace(table.options, site=site))


def _site_column(table: Table, others: list[str], ids: set[str], time: Parts) -> str | None:
    if table.options.site is not None:
        return pick(table.columns, table.options.site, table.name)

    def holds_ids(name: str) -> bool:
        texts = table.distinct(name)[1]
        return 2 * sum(plain_id(text) in ids for text in texts) > len(texts)

    usual = named(others, SITE_NAMES)
    counters = [name for name in usual if _numbers_the_rows(table, name, others, time, ids)]
    usual = [name for name in usual if name not in counters]
    others = [name for name in others if name not in counters]
    site = next(filter(holds_ids, usual), usual[0]) if usual and ids else next(iter(usual), None)
    if not usual and ids and not any(plain_id(name) in ids for name in others):
        found = [
            n
            for n in others
            if not any("." in t for t in table.first(n)) or not cells.is_numeric(table, n)
        ]
        found = list(filter(holds_ids, found))
        found = [name for name in found if not cells.is_numeric(table, name)] or found
        if not found and INDEX in table.columns and not cells.is_numeric(table, INDEX):
            found = [INDEX] if holds_ids(INDEX) else []
        site = found[0] if len(found) == 1 else None
    if counters and site is None and (pairs := coordinate_pairs(others)):
        places = table.groups(pairs[0].names)
        texts = [name for name in others if not cells.is_numeric(table, name)]
        site = next((n for n in texts if np.array_equal(table.groups([n]), places)), None)
    if counters:
        instead = "" if site is None else f", and {site!r} for the station"
        guess(
            f"{table.name}: column {counters[0]!r} is taken to number the rows{instead}; see site="
        )
    return site


def _numbers_the_rows(
    table: Table, name: str, others: list[str], time: Parts, ids: set[str]
) -> bool:
    """Whether a column that is called an id is another in every row, though the stations recur."""
    if key(name) not in ("id", "code") or not time or not pd.Index(table.codes(name)).is_unique:
        return False
    if pairs := coordinate_pairs(others):
        places = table.groups(pairs[0].names).max() + 1
        return bool(table.groups(time.values()).max() > 0 and 3 * places <= 2 * len(table))
    own = set(map(plain_id, table.distinct(name)[1]))
    return len(table) > 1 and not own <= ids and table.groups(time.values()).max() > 0


def _leading_column(table: Table, ids: set[str]) -> Parts:
    """The time of a wide table whose names say nothing: what precedes the stations."""
    names = [name for name in table.columns if name != INDEX]
    if len(names) > 1 and plain_id(names[0]) not in ids:
        return {"date": names[0]}
    if INDEX in table.columns:
        return {"date": INDEX}
    raise ValueError(f"{table.name} has no time column among {listing(names)}; name it with time=")
