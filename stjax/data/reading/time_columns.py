"""Finding the time in a table, where it may be spread over several columns."""

import re
from typing import Any

import numpy as np
import pandas as pd

from stjax.data.dates import UnreadableTime, is_date, month_number, parse_times
from stjax.data.reading.columns import (
    CALENDAR_NAMES,
    COUNTER_NAMES,
    SITE_NAMES,
    TIME_NAMES,
    key,
    named,
    pick,
)
from stjax.data.reading.options import listed
from stjax.data.reading.table import Table, as_text
from stjax.data.times import as_times

_CLOCK = re.compile(r"\d\d?:\d\d.*")
_DAY_OF_YEAR = ("doy", "day_of_year", "yday")
# Spreadsheets count days from 1899-12-30; these are 1954 and 2064.
_SERIAL_DAYS = (20_000, 60_000)


def find_time_columns(table: Table) -> list[str]:
    """The columns that together give the time; none if the table has no time."""
    if table.options.time is not None:
        return [pick(table.columns, name, table.name) for name in listed(table.options.time)]
    columns = [name for name in table.columns if key(name) not in SITE_NAMES]
    usual = named(columns, TIME_NAMES)
    clocks = [name for name in columns if _CLOCK.fullmatch(_first(table, name))]
    dated = [name for name in usual or columns if is_date(_first(table, name))]
    if len(dated) > 1 and not usual:
        raise ValueError(
            f"{table.name} has dates in columns {dated[0]!r} and {dated[1]!r}; choose with time="
        )
    if main := dated or [name for name in usual if name not in clocks]:
        clock = named(clocks, ("time", "hour", "uhrzeit", "zeit", "heure", "hora", "time_utc"))
        hours = named(columns, ("hour",))
        more = clock[:1] or (hours and hours[:1] + named(columns, ("minute",)))
        return main[:1] if not more or _has_clock(table, main[0]) else main[:1] + more
    calendar = []
    for part in CALENDAR_NAMES:
        if not (found := named(columns, (part,))):
            break
        calendar.append(found[0])
    if len(calendar) == 1:
        calendar += named(columns, (*_DAY_OF_YEAR, "quarter", "week"))[:1]
    if len(calendar) == 3:
        calendar += clocks[:1]
    # A capital T is more often a temperature.
    return calendar or named(columns, COUNTER_NAMES)[:1] or [n for n in columns if n == "t"]


def read_times(table: Table, names: list[str], sites: np.ndarray | None = None) -> Any:
    """The time of each row. `sites` tells whose rows they are, where clocks go back."""
    column = table.columns[names[0]]
    dated = column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype)
    if len(names) == 1 and dated and not column.hasnans:
        return in_zone(as_times(column), table.options.timezone, table.name, sites)
    if len(names) == 1:
        codes, texts = table.distinct(names[0])
    else:
        parts = pd.MultiIndex.from_arrays([table.text(name) for name in names])
        codes, distinct = parts.factorize()
        texts = [_joined(dict(zip(map(key, names), row, strict=True))) for row in distinct]
    try:
        if "" in texts:
            raise UnreadableTime("the time is missing", texts.index(""))
        times = as_times(parse_times(texts, dayfirst=table.options.dayfirst))
    except UnreadableTime as error:
        row = np.argmax(codes == error.position)
        raise ValueError(f"{table.place(row, names[0])}: {error}") from None
    called_date = table.options.time is None and "dat" in key(names[0])
    if called_date and times.dtype.kind != "M" and _SERIAL_DAYS[0] < times[0] < _SERIAL_DAYS[1]:
        raise ValueError(
            f"{table.place(0, names[0])}: {texts[0]} may be a spreadsheet's count of days; format "
            f"the column as dates, or give time={names[0]!r} to keep the numbers"
        )
    return in_zone(times[codes], table.options.timezone, table.name, sites)


def in_zone(times: Any, zone: Any, where: str, sites: np.ndarray | None = None) -> Any:
    """`times` converted to `zone`, or taken as its clock times if they have no zone."""
    if zone is None:
        return times
    if not isinstance(times, pd.DatetimeIndex):
        raise ValueError(f"timezone= was given, but the times in {where} are numbers")
    if times.tz is not None:
        return times.tz_convert(zone)
    rows = pd.DataFrame({"time": times, "site": 0 if sites is None else sites})
    first = ~rows.duplicated().to_numpy()
    local = times.tz_localize(zone, ambiguous=first, nonexistent="NaT")
    if local.hasnans:
        raise ValueError(
            f"{where}: the time {times[local.isna()][0]} does not exist in {zone}, as the clocks "
            "went forward; if the logger kept standard time, give its offset as timezone='+01:00'"
        )
    # Only the order of the rows tells the two passes through the repeated hour apart.
    twice = times.tz_localize(zone, ambiguous="NaT").isna()
    backward = pd.Series(local).groupby(rows["site"]).diff() < pd.Timedelta(0)
    if twice.any() and backward.any():
        raise ValueError(
            f"{where}: the time {times[twice][0]} happens twice in {zone}, and the rows are not in "
            "order of time; sort them, or write the times with their UTC offsets"
        )
    return local


def _has_clock(table: Table, name: str) -> bool:
    """Whether the dates in a column state times of day, other than a spreadsheet's midnights."""
    return any(":" in text.removesuffix(" 00:00:00") for text in table.distinct(name)[1])


def _first(table: Table, name: str) -> str:
    return next(filter(None, map(as_text, table.columns[name].iloc[:20])), "")


def _joined(parts: dict[str, str]) -> str:
    """One time as text, from its parts by the keys of their columns."""
    if "" in parts.values():
        return ""
    hour, minute, second = (parts.pop(name, "") for name in CALENDAR_NAMES[3:])
    clock = hour if ":" in hour else hour and f"{hour}:{minute:0>2}:{second:0>2}"
    if "year" in parts:
        year = parts.pop("year")
        for period in ("quarter", "week"):
            if period in parts:
                return f"{year}-{period[0]}{parts[period].lower().lstrip(period[0])}"
        ordinal = next((parts.pop(name) for name in _DAY_OF_YEAR if name in parts), None)
        month = parts.pop("month", "1")
        date = f"{year:0>4}-{month_number(month) or month}-{parts.pop('day', '1')}"
        return " ".join([f"{year}-{ordinal:0>3}" if ordinal else date, *parts.values(), clock])
    date, *rest = parts.values()
    date = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", date.removesuffix(" 00:00:00"))
    return " ".join([date, *rest, clock])
