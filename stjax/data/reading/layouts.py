"""Readings from tables: wide, long, with a column for each time, or with no time at all."""

import dataclasses
import re
from typing import Any

import numpy as np
import pandas as pd

from stjax.data.covariates import blank, reduced
from stjax.data.dates import is_date
from stjax.data.labels import listing
from stjax.data.limits import check_cells
from stjax.data.reading import cells
from stjax.data.reading.columns import (
    CALENDAR_NAMES,
    SITE_NAMES,
    TIME_NAMES,
    coordinate_pairs,
    find_coordinates,
    is_degrees,
    key,
    named,
    pick,
)
from stjax.data.reading.options import listed
from stjax.data.reading.readings import Readings, at_rows
from stjax.data.reading.stations import Stations, as_stations, match, site_ids
from stjax.data.reading.table import INDEX, Table
from stjax.data.reading.time_columns import find_time_columns, read_times
from stjax.data.times import show


def from_table(table: Table, sites: Table | None, value: Any) -> Readings:
    """The readings in `table`, placed by its own coordinates or by the table of `sites`."""
    options = table.options
    time = find_time_columns(table)
    others = [name for name in table.columns if name not in time and name != INDEX]
    ids = set() if sites is None else _possible_ids(sites)
    site = _site_column(table, others, ids)
    has_coordinates = bool(coordinate_pairs(others)) or (
        options.coords is not None and named(others, (key(str(listed(options.coords)[0])),))
    )
    all_stations = options.site is None and all(name.casefold() in ids for name in others)
    if all_stations or (site is None and not has_coordinates):
        return _wide(table, time or _leading_column(table, ids), sites, value)
    dated = [name for name in others if is_date(name) or re.fullmatch(r"[12]\d{3}", name)]
    if not time and len(dated) > 1:
        value = _one_name(value, table)
        table, time = _melted(table, dated, value), ["time"]
    return _long(table, time, site, sites, value)


def _possible_ids(sites: Table) -> set[str]:
    usual = named(sites.columns, (*SITE_NAMES, key(sites.options.site or "site")))
    names = usual or [name for name in sites.columns if not is_degrees(name)][:2]
    return {text.casefold() for name in names for text in sites.distinct(name)[1]}


def _site_column(table: Table, others: list[str], ids: set[str]) -> str | None:
    if table.options.site is not None:
        return pick(table.columns, table.options.site, table.name)

    def holds_ids(name: str) -> bool:
        texts = table.distinct(name)[1]
        return 2 * sum(text.casefold() in ids for text in texts) > len(texts)

    usual = named(others, SITE_NAMES)
    if usual or not ids or any(name.casefold() in ids for name in others):
        return next(filter(holds_ids, usual), usual[0]) if usual else None
    found = [name for name in others if holds_ids(name)]
    if not found and INDEX in table.columns and not cells.is_numeric(table, INDEX):
        found = [INDEX] if holds_ids(INDEX) else []
    return found[0] if len(found) == 1 else None


def _leading_column(table: Table, ids: set[str]) -> list[str]:
    """The time of a wide table whose names say nothing: what precedes the stations."""
    names = [name for name in table.columns if name != INDEX]
    if len(names) > 1 and names[0].casefold() not in ids:
        return names[:1]
    if INDEX in table.columns:
        return [INDEX]
    raise ValueError(f"{table.name} has no time column among {listing(names)}; name it with time=")


def _one_name(value: Any, table: Table) -> str:
    names = [str(name) for name in listed(value)] or ["value"]
    if len(names) > 1 or (value is not None and names[0] in table.columns):
        raise ValueError(
            f"{table.name} is read as a wide table, which holds one variable, so value= can only "
            "give that a name; if the table is long, name its column of stations with site="
        )
    return names[0]


def _wide(table: Table, time: list[str], sites: Table | None, value: Any) -> Readings:
    variable = _one_name(value, table)
    names = [name for name in table.columns if name not in time and name != INDEX]
    table, in_table = _split_coordinate_rows(table, time[0], names)
    sites = in_table if sites is None else sites
    if sites is None or not names:
        raise ValueError(
            f"{table.name} has no coordinates among its columns {listing(table.columns)}; give a "
            "table of stations with sites=, or name the columns with coords="
        )
    stations = as_stations(sites, names)
    spare = named(names, (*TIME_NAMES, *CALENDAR_NAMES))
    names = [name for name in names if name not in spare or name in stations.frame.index]
    notes = [n for n in names if n not in stations.frame.index and not cells.is_numeric(table, n)]
    notes = [n for n in notes if n.casefold() not in _possible_ids(sites) and notes != names]
    names = [name for name in names if name not in notes]
    rows = match(names, stations, table.name, table.options.unlocated)
    names = [name for name, row in zip(names, rows, strict=True) if row >= 0]
    values = cells.numbers(table, names)
    times = read_times(table, time)
    step, distinct = pd.factorize(times)

    def by_time(rows: np.ndarray) -> np.ndarray:
        return _combine(table, step, len(distinct), rows, lambda row: f"time {show(times[row])}")

    covariates = {name: by_time(cells.covariate(table, name)) for name in notes}
    stations = at_rows(stations, rows[rows >= 0])
    return Readings(by_time(values)[:, :, None], distinct, [variable], stations, covariates)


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
    sites = dataclasses.replace(table, columns=columns, lines=lines)
    return table.take(np.delete(np.arange(len(table)), rows)), sites


def _melted(table: Table, dated: list[str], variable: str) -> Table:
    """A table with a column for each time, as a long one."""
    values = cells.numbers(table, dated)
    kept = {name: column for name, column in table.columns.items() if name not in dated}
    long = dataclasses.replace(table, columns=kept).take(np.arange(len(table)).repeat(len(dated)))
    added = {"time": pd.Series(dated * len(table)), variable: pd.Series(values.ravel())}
    return dataclasses.replace(long, columns=long.columns | added)


def _long(
    table: Table, time: list[str], site: str | None, sites: Table | None, value: Any
) -> Readings:
    if sites is None:
        ids, stations = _own_stations(table, site, bool(time))
    elif site is None:
        raise ValueError(
            f"{table.name} has no column of stations to match with {sites.name}; name it with site="
        )
    else:
        ids = site_ids(table, site)
        stations = as_stations(sites, set(ids))
    codes, distinct = pd.factorize(ids)
    rows = match(distinct, stations, table.name, table.options.unlocated)[codes]
    if (rows < 0).any():
        table, rows = table.take(rows >= 0), rows[rows >= 0]
    # The table of stations sets the order, so that the order of the readings does not matter.
    used, place = np.unique(rows, return_inverse=True)
    stations = at_rows(stations, used)

    taken = (*time, site, INDEX, *stations.coordinates.names)
    others = [name for name in table.columns if name not in taken]
    chosen = _value_columns(table, others, value)
    times = read_times(table, time, place) if time else pd.Index(np.zeros(len(table), int))
    step, labels = pd.factorize(times)
    shape = (len(labels), len(used))
    check_cells(
        shape[0] * shape[1] * len(others),
        f"{shape[0]:,} times at {shape[1]:,} sites in {table.name}",
    )

    def describe(row: int) -> str:
        when = f"at {show(times[row])}" if time else "(no time column was found; see time=)"
        return f"station {stations.frame.index[place[row]]!r} {when}"

    def spread(column: np.ndarray) -> np.ndarray:
        cell = step * shape[1] + place
        return _combine(table, cell, shape[0] * shape[1], column, describe).reshape(shape)

    values = np.stack([spread(cells.numbers(table, [name])) for name in chosen], axis=-1)
    covariates = {
        name: reduced(spread(cells.covariate(table, name))) for name in others if name not in chosen
    }
    variables = [str(name) for name in listed(value)] or chosen
    return Readings(values, labels, variables, stations, covariates)


def _value_columns(table: Table, others: list[str], value: Any) -> list[str]:
    if listed(value):
        return [
            pick(others, name, f"{table.name}, besides time and site,") for name in listed(value)
        ]
    placing = {name for pair in coordinate_pairs(others) for name in pair.names}
    rest = [name for name in others if name not in placing]
    candidates = [name for name in rest if cells.is_numeric(table, name)] or rest
    if not candidates:
        raise ValueError(f"{table.name} has no column of readings, only {listing(table.columns)}")
    if len(candidates) > 1:
        raise ValueError(
            f"{table.name} has several columns that could be the readings: "
            f"{listing(candidates, 20)}; choose one or more with value="
        )
    return candidates


def _own_stations(table: Table, site: str | None, timed: bool) -> tuple[np.ndarray, Stations]:
    """The id of each row, and the stations, from coordinates in the table itself."""
    options = table.options
    try:
        found = find_coordinates(
            table.columns, options.coords, lonlat=options.lonlat, where=table.name
        )
    except ValueError as error:
        raise ValueError(f"{error}, or give a table of stations with sites=") from None
    places = pd.DataFrame(
        {name: cells.numbers(table, [name], degrees=found.lonlat)[:, 0] for name in found.names}
    )
    if site is not None:
        ids = site_ids(table, site)
    elif timed:
        number = places.groupby(list(found.names[::-1]), dropna=False).ngroup()
        ids = number.to_numpy().astype(str).astype(object)
    elif places.duplicated().mean() >= 0.5:
        raise ValueError(f"{table.name} repeats its places but has no time; name that with time=")
    else:
        ids = np.arange(len(table)).astype(str).astype(object)
    first = places.groupby(ids, sort=False).transform("first")
    if (moved := (places.notna() & (places != first)).to_numpy().any(axis=1)).any():
        row = int(np.argmax(moved))
        raise ValueError(
            f"{table.place(row)}: station {ids[row]!r} is at {places.iloc[row].tolist()}, but was "
            f"at {first.iloc[row].tolist()}; give one place for each station with sites="
        )
    frame = places.groupby(ids, sort=False).first()
    frame = frame.loc[sorted(frame.index, key=_natural)] if timed else frame
    return ids, Stations(frame, found, table.name)


def _natural(name: Any) -> tuple[Any, ...]:
    """A sort key that puts 'S2' before 'S10'."""
    parts = re.split(r"(\d+)", name)
    return [int(part) if at % 2 else part for at, part in enumerate(parts)], name


def _combine(table: Table, slot: np.ndarray, count: int, values: Any, describe: Any) -> np.ndarray:
    """The rows of `values` put in `count` slots. `duplicates=` decides where two share one."""
    values = values.reshape(len(slot), -1)
    combined = blank((count, values.shape[1]), values)
    repeated = pd.Index(slot).duplicated()
    if not repeated.any():
        combined[slot] = values
        return combined
    how = table.options.duplicates
    if how == "error":
        row = int(np.argmax(repeated))
        raise ValueError(
            f"{table.place(row)}: duplicate readings for {describe(row)}, first on {table.unit} "
            f"{table.lines[np.argmax(slot == slot[row])]}; give duplicates='mean', 'first' or "
            "'last', or timezone= if the clocks went back"
        )
    how = "first" if how == "mean" and values.dtype == object else how
    merged = pd.DataFrame(values).groupby(slot).agg(how)
    combined[merged.index.to_numpy()] = merged.to_numpy()
    return combined
