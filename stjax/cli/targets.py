"""From the flags of `predict` and `forecast` to places, times and covariates."""

import contextlib
import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import stjax as st
from stjax.cli import inputs
from stjax.cli.options import Format, Where
from stjax.data import find_coordinates
from stjax.data.columns import SITE_NAMES, is_known, named, pick, time_role
from stjax.data.labels import listed, listing
from stjax.data.limits import MAX_CELLS, MAX_TIMES
from stjax.data.readings import Data
from stjax.io.account import applied, guess
from stjax.io.formats.files import is_xarray, load
from stjax.io.formats.netcdf import auxiliary, unpacked
from stjax.io.options import Options
from stjax.io.places import load_places
from stjax.io.stations import site_ids, sites_in
from stjax.io.tables import cells
from stjax.io.tables.building import as_table
from stjax.io.tables.table import INDEX, Table
from stjax.io.timing.finding import Parts, find_time
from stjax.io.timing.joining import read_times
from stjax.numerics.memory import memory_limit

_MOST_GRID_CELLS = 2000
# The two moments, and from them a prediction, its sd and its limits, are held at once in float64.
_BYTES_PER_CELL = 48


def places(where: Where, form: Format, data: Any, *, timed: bool) -> Any:
    """The `at` of `predict`. If `timed`, a table with times of its own keeps them, as `time`."""
    if (where.at is not None) + (where.grid is not None) + bool(where.station) > 1:
        raise ValueError("give only one of --at, --grid and --station")
    if where.at is not None:
        return _table(where.at, form, data, timed=timed, shared=where.covariates is not None)
    unused = [name for name in ("coords", "lonlat") if getattr(form, name) is not None]
    if where.covariates is None:
        unused += [name for name in ("time", "missing") if getattr(form, name)]
    for name in unused:
        guess(f"{name}= has no effect here, as it applies to the file of --at; leave it out")
    if where.grid is None:
        return where.station or None
    if not 2 <= where.grid <= _MOST_GRID_CELLS:
        raise ValueError(f"--grid is {where.grid}, but it must be from 2 to {_MOST_GRID_CELLS}")
    return st.grid(data, where.grid)


def lists_times(at: Any) -> bool:
    """Whether `at` has a time for each of its rows."""
    return isinstance(at, pd.DataFrame) and "time" in at


def _table(path: Path, form: Format, data: Data, *, timed: bool, shared: bool) -> pd.DataFrame:
    """`shared` says that the flags may be meant for the file of covariates."""
    if form.lonlat not in (None, data.lonlat):
        kind = "degrees" if data.lonlat else "planar"
        raise ValueError(f"lonlat={form.lonlat} does not suit the fit, whose places are {kind}")
    options = Options(**inputs.arguments(form))
    table = load_places(path, "the targets", options)
    coords = options.coords
    if coords is None:
        with contextlib.suppress(ValueError):  # the data's own names come before the usual ones
            coords = find_coordinates(table.columns, data.coord_names, lonlat=data.lonlat).names
    table = _with(table, coords=coords, lonlat=data.lonlat)
    found = find_coordinates(table.columns, coords, lonlat=data.lonlat, where=table.name).names
    if len(found) != len(data.coord_names):
        raise ValueError(f"--coords must name {len(data.coord_names)} columns, as the data have")
    time = _time_columns(table, shared=shared)
    # A Panel that was read with no time has the one time 0.
    untimed = data.times is None or data.times.tolist() == [0]
    times = read_times(table, time) if time and timed and not untimed else None
    if times is not None and _is_dated(times) == _is_dated(data.times):
        frame = _rows(table).assign(time=times)
    else:
        if time:
            reason = "the fit has no such times" if timed else "the flags give the times"
            guess(f"{table.name}: {listing(time.values())} is not taken for the time, as {reason}")
        frame = sites_in(table).drop(columns="time", errors="ignore")
    return frame.assign(
        **{new: frame[old] for new, old in zip(data.coord_names, found, strict=True)}
    )


def _with(table: Table, **changes: Any) -> Table:
    return dataclasses.replace(table, options=dataclasses.replace(table.options, **changes))


def _is_dated(times: Any) -> bool:
    return isinstance(times, pd.DatetimeIndex)


def _time_columns(table: Table, *, shared: bool) -> Parts:
    """Those that `--time` names, or that go by a usual name: a date of opening is no target's."""
    given = table.options.time
    names = list(given.values()) if isinstance(given, dict) else listed(given)
    if given is not None and (not shared or all(name in table.columns for name in names)):
        return find_time(table)
    usual = [name for name in table.columns if is_known(name) or time_role(name) or name == "t"]
    return find_time(_with(table, time=None).without(set(table.columns) - set(usual)))


def _rows(table: Table) -> pd.DataFrame:
    """A row for each target. A station may recur, so its id is a column and not the index."""
    given = table.options.site
    site = [pick(table.columns, given, table.name)] if given else named(table.columns, SITE_NAMES)
    applied(table.options, "site")
    frame = sites_in(
        _with(table, site=None).without([*site, *named(table.columns, SITE_NAMES), INDEX])
    )
    return frame.assign(site=site_ids(table, site[0])) if site else frame


def times_of(texts: list[str], data: Data) -> pd.Index:
    """Times and ranges `FIRST..LAST`. An end left out is that of the data.

    A range holds every step of a Panel, and the times that Points have within it.
    """
    if data.times is None:
        raise ValueError("the data have no times, so --times does not apply")
    found = []
    for text in texts:
        first, dots, last = text.partition("..")
        ends = [inputs.time_label(t, data) if t else None for t in (first, last if dots else first)]
        if isinstance(data, st.Panel):
            low, high = (
                default if end is None else data.steps_to([end])[0]
                for end, default in zip(ends, (0, data.shape[0] - 1), strict=True)
            )
            if low > high:
                raise ValueError(f"the times {text!r} end before they start")
            check_size(max(high + 1, high - low), data.shape[1])
            found.append(data.times_at(np.arange(low, high + 1)))
        else:
            found.append(
                _as_times(data.select(times=slice(*ends)).times if dots else ends[:1], data)
            )
    return found[0].append(found[1:]).unique().sort_values()


def _as_times(labels: Any, data: Data) -> pd.Index:
    """Labels in the type and the zone of the data's times."""
    if isinstance(data, st.Panel):
        return data.times_at(data.steps_to(labels))
    return data.index.clock.axis.comparable(labels)


def check_size(times: int, sites: int) -> None:
    most = min(MAX_CELLS, int(memory_limit()) // _BYTES_PER_CELL)
    if times > MAX_TIMES or int(times) * sites > most:
        raise ValueError(
            f"{times:,} times at {sites:,} sites are too many to predict at once; the limits are "
            f"{MAX_TIMES:,} times and {most:,} cells"
        )


def covariates(
    path: Path, form: Format, data: Data, times: pd.Index, sites: Any, *, paired: bool = False
) -> dict[str, np.ndarray]:
    """A table's columns at these times and sites, each `(time, 1 or site)`, or else NaN.

    With `paired`, there is a time for each site, and each column is `(site,)`. `sites` is `None`
    if the targets have no names.
    """
    options = Options(**inputs.arguments(form))
    name, content = load(path, "the covariates", options)
    if is_xarray(content):
        with content as opened:
            content = unpacked(opened).drop_vars(auxiliary(opened)).to_dataframe().reset_index()
    table = as_table(name, content, options)
    if not (time := find_time(table)):
        raise ValueError(f"{name} has no column of times; name it with time=")
    others = [column for column in table.columns if column not in (*time.values(), INDEX)]
    site = [pick(others, form.site, name)] if form.site else named(others, SITE_NAMES)[:1]
    applied(options, "site")
    if site and sites is None:
        raise ValueError(f"{name} goes by the stations in {site[0]!r}, but the targets name none")
    ids = site_ids(table, site[0]) if site else None
    given = _as_times(read_times(table, time, ids), data)
    keys = pd.MultiIndex.from_arrays([given, np.full(len(table), "") if ids is None else ids])
    if keys.has_duplicates:
        remedy = "remove it" if site else "remove it, or name the column of stations with site="
        raise ValueError(
            f"{table.place(int(keys.duplicated().argmax()))}: a second row for one time; {remedy}"
        )
    labels = pd.Index(sites).astype(str) if site else [""] * (len(times) if paired else 1)
    combine = pd.MultiIndex.from_arrays if paired else pd.MultiIndex.from_product
    rows = keys.get_indexer(combine([_as_times(times, data), labels]))
    rows = rows if paired else rows.reshape(len(times), -1)
    return {
        column: np.where(rows >= 0, cells.covariate(table, column)[rows], np.nan)
        for column in others
        if column not in site
    }
