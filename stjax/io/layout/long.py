"""Readings from a table with a row for each station and time."""

import dataclasses
import re
from typing import Any

import numpy as np
import pandas as pd

from stjax.data.columns import (
    coordinate_pairs,
    find_coordinates,
    is_flag,
    key,
    named,
    pick,
    time_role,
)
from stjax.data.covariates import reduced
from stjax.data.export import flag_name
from stjax.data.labels import listed, listing
from stjax.data.limits import check_cells
from stjax.data.times import show
from stjax.io.account import guess, is_inspecting, note
from stjax.io.censoring import censor
from stjax.io.doubts import doubt_places, name_clocks, name_flags
from stjax.io.layout.repeats import Slots, find_variables, is_counter
from stjax.io.qualifiers import claimed
from stjax.io.readings import Readings, at_rows
from stjax.io.stations import Stations, as_stations, check_rows, match, site_codes, unplaced
from stjax.io.tables import cells
from stjax.io.tables.bounds import Bounded
from stjax.io.tables.table import INDEX, Table, first_rows
from stjax.io.timing.finding import Parts
from stjax.io.timing.joining import read_times

_VALUE_NAMES = ("value", "data_value", "obs_value", "result", "wert", "messwert", "valeur", "valor")


class MovingError(ValueError):
    """A station is at two places. If that is `usual` in the table, it is no slip of the pen."""

    def __init__(self, message: str, usual: bool = False) -> None:
        super().__init__(message)
        self.usual = usual


@dataclasses.dataclass(frozen=True)
class Records:
    """The rows of a long table, parsed but not yet arranged by time and site.

    Attributes:
        times: The time of each row; 0 if `timed` is false.
        place: The position in `stations` of each row's site.
        kinds, levels: The position in `levels` of each row's variable, and their names. The one
            level is empty if no column names the variable.
        values: The columns of readings, by name.
        covariates: The names of the other columns, for `cells.covariate`.
        named: Whether the stations have ids, and are not just told apart by their places.
    """

    table: Table
    timed: bool
    times: Any
    place: np.ndarray
    stations: Stations
    kinds: np.ndarray
    levels: list[str]
    values: dict[str, Bounded]
    covariates: list[str]
    named: bool

    @property
    def variables(self) -> list[str]:
        return [
            f"{level} {name}".strip() if len(self.values) > 1 or not level else level
            for name in self.values
            for level in self.levels
        ]

    def arranged(self) -> Readings:
        """The rows in the cells of a `(time, site, variable)` array."""
        table, count = self.table, len(self.levels)
        cell, labels = pd.factorize(self.times)
        shape = (len(labels), len(self.stations.frame))
        size = shape[0] * shape[1]
        check_cells(
            size * (count * len(self.values) + len(self.covariates)),
            f"{shape[0]:,} times at {shape[1]:,} sites in {table.name}",
        )
        cell *= shape[1]
        cell += self.place
        by_cell = Slots(table, cell, size)
        slots = by_cell if count == 1 else Slots(table, cell * count + self.kinds, size * count)
        slots.settle(self.covariates, self.describe, "; or keep every row with scattered=True")
        values, sides = self.filled(slots).reshape(*shape, -1)
        covariates = {}
        for name in self.covariates:
            column = cells.covariate(table, name)
            if count == 1 or by_cell.agree(column):
                covariates[name] = reduced(by_cell.fill(column).reshape(shape))
            else:
                note("passed over", f"column {name!r}, which differs between the variables")
        return Readings(values, sides, labels, self.variables, self.stations, covariates)

    def filled(self, slots: Slots) -> Bounded:
        """`(cell, variable)` readings, from slots that count the levels within each cell."""
        parts = [slots.fill_readings(column, self.describe) for column in self.values.values()]
        return Bounded.joined([part.reshape(-1, len(self.levels)) for part in parts])

    def describe(self, row: int) -> str:
        """The place and time of a row, for a message."""
        when = f"at {show(self.times[row])}"
        when = when if self.timed else "(no time column was found; see time=)"
        station = self.stations.frame.iloc[self.place[row]]
        if self.named:
            return f"station {station.name!r} {when}"
        return f"the place {station[list(self.stations.coordinates.names)].tolist()} {when}"


def parse_long(
    table: Table, time: Parts, site: str | None, sites: Table | None, value: Any
) -> Records:
    """The time, site, variable and readings of each row."""
    if sites is None:
        try:
            codes, ids, stations = _own_stations(table, site, bool(time))
        except MovingError:
            if not table.options.scattered:
                raise
            # The id of a ship or a float stays, as a covariate.
            site, (codes, ids, stations) = None, _own_stations(table, None, bool(time))
    elif site is None:
        raise ValueError(
            f"{table.name} has no column of stations to match with {sites.name}; name it with site="
        )
    else:
        codes, ids = site_codes(table, site)
        stations = as_stations(sites, ids)
    rows = match(ids, stations, table.name, table.options.unlocated)
    if (rows < 0).any():
        table, codes = table.take(rows[codes] >= 0), codes[rows[codes] >= 0]
    # The table of stations sets the order, so that the order of the readings does not matter.
    used = np.unique(rows[rows >= 0])
    place = np.searchsorted(used, rows).astype(np.int32)[codes]
    taken = (*time.values(), site, INDEX, *stations.coordinates.names)
    others = [name for name in table.columns if name not in taken]
    times = read_times(table, time, place) if time else pd.Index(np.zeros(len(table), int))
    asked = [str(name) for name in listed(value)]
    labels = [name for name in others if key(name) not in map(key, asked)]
    kinds, levels, naming = find_variables(
        table, lambda: pd.factorize(times)[0] * len(used) + place, labels, asked
    )
    others = [name for name in others if name not in naming]
    if naming and asked and not named(others, tuple(map(key, asked))):
        wanted = [levels.index(pick(levels, name, f"column {naming[0]!r}")) for name in asked]
        position = np.full(len(levels), -1)
        position[wanted] = np.arange(len(wanted))
        keep = position[kinds] >= 0
        table, times, kinds = table.take(keep), times[keep], position[kinds][keep]
        present, place = np.unique(place[keep], return_inverse=True)
        used, levels, asked = used[present], asked, []
    chosen = _value_columns(table, others, asked, bool(naming))
    columns = {name: cells.readings(table, [name]).reshape(-1) for name in chosen}
    rest = [name for name in others if name not in chosen]
    spent = censor(table, columns, rest)
    rest = [name for name in rest if name not in spent]
    values = {given: columns[name] for given, name in zip(asked or chosen, chosen, strict=True)}
    _check_units(table, others, kinds, len(levels))
    note("layout", "long: a row for each station and time" if time else "a row for each place")
    note("stations", f"column {site!r}" if site is not None else "told apart by their places")
    note("readings", listing(chosen))
    name_flags(table, rest, np.logical_or.reduce([~np.isnan(c.values) for c in values.values()]))
    name_clocks(table, time, rest)
    stations = at_rows(stations, used)
    return Records(
        table, bool(time), times, place, stations, kinds, levels, values, rest, site is not None
    )


def _value_columns(table: Table, others: list[str], asked: list[str], stacked: bool) -> list[str]:
    if asked:
        return [pick(others, name, f"{table.name}, besides time and site,") for name in asked]
    if stacked and (usual := named(others, _VALUE_NAMES)):
        return usual[:1]
    placing = {name for pair in coordinate_pairs(others) for name in pair.names}
    qualifying = claimed(table.columns, table.options, table.name)
    rest = [name for name in others if name not in placing and name not in qualifying]
    candidates = [name for name in rest if cells.may_be_readings(table, name)] or rest
    if not candidates:
        raise ValueError(f"{table.name} has no column of readings, only {listing(table.columns)}")
    if flagged := [name for name in candidates if flag_name(name) in others]:
        if flagged != candidates:
            guess(f"{table.name}: the readings are taken to be {listing(flagged)}; see value=")
        return flagged
    if len(candidates) > 1:
        likely = [
            name
            for name in candidates
            if not (is_counter(table, name) or is_flag(name)) and table.distinct(name)[1] != [""]
            if time_role(name) != "year"
        ]
        if len(likely) != 1:
            raise ValueError(
                f"{table.name} has several columns that could be the readings: "
                f"{listing(candidates, 20)}; choose one or more with value="
            )
        guess(f"{table.name}: column {likely[0]!r} is taken for the readings; see value=")
        return likely
    return candidates


def _check_units(table: Table, others: list[str], kinds: np.ndarray, count: int) -> None:
    for name in named(others, ("unit", "units", "units_of_measure", "unit_of_measurement", "uom")):
        codes, texts = table.distinct(name)
        for kind in range(count if len(texts) > 1 else 0):
            units = [texts[code] for code in pd.unique(codes[kinds == kind]) if texts[code]]
            if len(units) > 1:
                guess(
                    f"{table.name}: readings in {listing(units, 4)} (column {name!r}) are taken as "
                    f"one variable; convert them, or give variable={name!r}"
                )


def _own_stations(
    table: Table, site: str | None, timed: bool
) -> tuple[np.ndarray, list[str], Stations]:
    """Each row's index into the ids, the ids, and the stations, from the table's coordinates."""
    options = table.options
    lacking = is_inspecting() and options.coords is None and not coordinate_pairs(table.columns)
    if site is not None and (options.unplaced or lacking):
        codes, ids = site_codes(table, site)
        return codes, ids, unplaced(ids)
    if options.unplaced:
        raise ValueError(f"with no coordinates, {table.name} needs a column of names; give site=")
    try:
        found = find_coordinates(
            table.columns, options.coords, lonlat=options.lonlat, where=table.name
        )
    except ValueError as error:
        raise ValueError(
            f"{error}, or give a table of stations with sites=; for districts that have only "
            "names, give coords=[]"
        ) from None
    note("coordinates", f"{', '.join(found.names)} in {table.name}")
    # Only the first row of each spelling of a station and its place is parsed.
    spelling = table.groups([*listed(site), *found.names])
    firsts = table.take(first_rows(spelling))
    places = pd.DataFrame(
        {name: cells.numbers(firsts, [name], degrees=found.lonlat)[:, 0] for name in found.names}
    )
    if site is not None:
        codes, ids = site_codes(firsts, site)
    else:
        placed = places.notna().all(axis=1).to_numpy()
        kept = placed if options.unlocated == "drop" and placed.any() else np.ones_like(placed)
        check_rows(firsts.take(kept), found, places.to_numpy()[kept], " with unlocated='drop'")
        doubt_places(firsts, found, places.to_numpy())
        codes = places.groupby(list(found.names[::-1]), dropna=False).ngroup().to_numpy()
        ids = [str(number) for number in range(codes.max() + 1)]
        if not timed and 2 * len(ids) <= len(table) and not options.scattered:
            raise ValueError(
                f"{table.name} repeats its places but has no time; name that with time="
            )
        if not timed:  # each row is a place of its own, unless duplicates= joins them
            apart = options.duplicates == "error"
            codes = np.arange(len(table)) if apart else pd.factorize(codes[spelling])[0]
            ids = [str(number) for number in range(codes.max() + 1)]
            frame = places.iloc[spelling[first_rows(codes)]].set_axis(ids)
            return codes, ids, Stations(frame, found, table.name)
    first = places.groupby(codes).transform("first")
    if (moved := (places.notna() & (places != first)).to_numpy().any(axis=1)).any():
        row = int(np.argmax(moved))
        raise MovingError(
            f"{firsts.place(row)}: station {ids[codes[row]]!r} is at {places.iloc[row].tolist()}, "
            f"but was at {first.iloc[row].tolist()}; give one place for each station with sites=, "
            "or read moving ones with scattered=True",
            usual=2 * moved.sum() > len(table),
        )
    if site is not None:
        doubt_places(firsts, found, places.to_numpy())
    frame = places.groupby(codes).first().set_axis(ids)
    frame = frame.loc[sorted(ids, key=_natural)] if timed and site is not None else frame
    return codes[spelling], ids, Stations(frame, found, table.name)


def _natural(name: Any) -> tuple[Any, ...]:
    """A sort key that puts 'S2' before 'S10'."""
    parts = re.split(r"(\d+)", name)
    return [int(part) if at % 2 else part for at, part in enumerate(parts)], name
