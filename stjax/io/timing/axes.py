"""The times of an xarray variable, by the CF conventions or as integer dates."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from stjax.data.columns import COUNTER_NAMES, SITE_NAMES, TIME_NAMES, named, pick
from stjax.data.dates import parse_times
from stjax.data.labels import listed
from stjax.data.times import as_times
from stjax.io.account import applied, guess, note
from stjax.io.options import Options
from stjax.io.tables.table import Table, as_text
from stjax.io.timing.finding import find_time
from stjax.io.timing.joining import integer_dates, read_times
from stjax.io.timing.local import in_zone

_SINCE = re.compile(r"\s*([a-z_]+?)s?\s+since\s+(.+)", re.IGNORECASE)
_SECONDS = {"d": 86_400, "h": 3600, "min": 60, "s": 1}


def along_time(data: Any) -> Any:
    """The Dataset with its times as a dimension, if they only label one, as in time(obs)."""
    if named(map(str, data.dims), TIME_NAMES) or any(data[d].dtype.kind == "M" for d in data.dims):
        return data
    for name in named(map(str, data.variables), TIME_NAMES):
        if data[name].ndim == 1 and not named(data[name].dims, (*SITE_NAMES, "t", *COUNTER_NAMES)):
            return data.swap_dims({data[name].dims[0]: name})
    return data


def time_dimension(data: Any, where: str, options: Options) -> str | None:
    """The dimension that `time=` names, or else that has a usual name or holds dates."""
    dims = [str(dim) for dim in data.dims]
    if len(listed(options.time)) > 1:
        raise ValueError(f"time= names several parts, but {where} has its time along one dimension")
    if options.time is not None:
        return pick(dims, options.column_names[0], where) if listed(options.time) else None
    dated = [dim for dim in dims if data[dim].dtype.kind == "M"]
    return next(iter(named(dims, (*TIME_NAMES, "t", "year", *COUNTER_NAMES)) + dated), None)


def axis_times(variable: Any, options: Options, where: str) -> Any:
    """The labels of a 1-D variable. Times counted from an origin are in UTC."""
    about = variable.encoding | variable.attrs
    values = variable.to_numpy()
    applied(options, "timezone")
    since = _SINCE.fullmatch(str(about.get("units")))
    if isinstance(options.time, Mapping):
        columns = {str(variable.name): pd.Series(values)}
        table = Table(where, columns, np.arange(len(values)), "row", options)
        return read_times(table, find_time(table))
    if values.dtype.kind in "iuf" and since:
        values = _decoded(values, since, about)
    elif variable.name in variable.indexes and values.dtype.kind != "O":
        values = variable.indexes[variable.name]
    if values.dtype.kind in "iuf":
        values = _absolute(np.asarray(values), about, where)
    elif len(values) and hasattr(values[0], "calendar"):
        values = _from_calendar(values)
    elif len(values) and isinstance(values[0], pd.Timestamp | pd.Period):
        values = pd.Index(values)
    elif values.dtype.kind != "M":
        applied(options, "dayfirst")
        texts = [as_text(cell) for cell in values]
        values = parse_times(texts, dayfirst=options.dayfirst, zone=options.timezone)
    times = as_times(values)
    note("time", f"{variable.name!r}" + (f", in {since[0]}" if since else ""))
    if since and isinstance(times, pd.DatetimeIndex):
        times = _rounded(times, since, np.dtype(about.get("dtype", variable.dtype)))
        if options.timezone is not None and times.tz is None:
            times = times.tz_localize("UTC")
    return in_zone(times, options.timezone, where)


def in_common_units(variable: Any, options: Options, where: str) -> Any:
    """A time axis that counts from an origin of its own, as dates that other files' can join."""
    import xarray as xr

    counted = _SINCE.fullmatch(str((variable.encoding | variable.attrs).get("units")))
    if not counted or variable.dtype.kind == "O" or isinstance(options.time, Mapping):
        return variable.variable
    times = axis_times(variable, Options(), where).to_numpy()
    encoding = {"units": "microseconds since 1970-01-01", "dtype": np.dtype(np.int64)}
    return xr.Variable(variable.dims, times, encoding=encoding)


def _decoded(values: np.ndarray, since: re.Match[str], about: Any) -> np.ndarray:
    import xarray as xr

    unit = since[1].lower()
    if unit.removeprefix("calendar_") in ("month", "year"):
        if not (origin := re.match(r"(\d{1,4})(?:-(\d\d?))?(?:-(\d\d?))?", since[2])):
            raise ValueError(f"the units {since[0]!r} have no date after 'since'")
        exact = values * (12 if "year" in unit else 1)
        whole = np.floor(exact + 0.02).astype(np.int64)
        if len(set(whole)) < len(set(values)):
            raise ValueError(f"{since[0]!r} cannot count steps below a month, as months differ")
        count = whole + 12 * (int(origin[1]) - 1970) + int(origin[2] or 1) - 1
        day = 15 if (exact - whole > 0.25).all() else min(int(origin[3] or 1), 28)
        return count.astype("datetime64[M]").astype("datetime64[s]") + np.timedelta64(day - 1, "D")
    attrs = {name: about[name] for name in ("units", "calendar") if name in about}
    try:
        return xr.decode_cf(xr.Dataset({"t": ("n", values, attrs)}))["t"].to_numpy()
    except (ValueError, OverflowError):
        raise ValueError(f"the times cannot be read as {since[0]!r}; mend their units") from None


def _absolute(values: np.ndarray, about: Any, where: str) -> Any:
    """Numbers such as 20200130, 20200130.5 or 201911 as dates. Others stay numbers."""
    if not np.isfinite(values).all() or values.min() < 100_000:
        return values
    whole = np.floor(values)
    texts = [str(int(number)) for number in whole]
    dates = parse_times(integer_dates(texts, "") or texts)
    if dates.dtype.kind != "M" or (len(texts[0]) != 8 and len(set(whole)) < len(set(values))):
        return values
    if "%Y" not in str(about.get("units")):
        guess(f"{where}: times such as {texts[0]} are taken for dates")
    seconds = np.round((values - whole) * 1440) * 60 * (len(texts[0]) == 8)
    return dates + pd.to_timedelta(seconds, unit="s")


def _from_calendar(values: np.ndarray) -> np.ndarray:
    """The dates of a model's calendar, as those of the same name in the ordinary one."""
    calendar = values[0].calendar
    months = {(time.year, time.month) for time in values}
    monthly = len(months) == len(set(values))
    refusal = ValueError(
        f"the calendar is {calendar}, whose days are not those of the ordinary one; take monthly "
        "means, convert it with xarray's convert_calendar, or number the times"
    )
    if calendar == "360_day" and not monthly and len(months) > 1:
        raise refusal
    if monthly and max(time.day for time in values) > 28:
        values = np.array([time.replace(day=28) for time in values])
    try:
        return np.array([time.isoformat() for time in values], dtype="datetime64[us]")
    except ValueError:
        raise refusal from None


def _rounded(times: Any, since: re.Match[str], stored: np.dtype) -> Any:
    """Times without the error of having been stored as floats."""
    unit = since[1].lower()
    seconds = next((size for name, size in _SECONDS.items() if unit.startswith(name)), 0)
    if stored.kind != "f" or not seconds:
        return times
    error = 1e-5 * seconds
    if stored.itemsize == 4 and (year := re.match(r"\d+", since[2])):
        largest = (np.abs(times.year - int(year[0])).max() + 1) * 366 * 86_400 / seconds
        error = max(error, float(np.spacing(np.float32(largest))) * seconds)
    for size in ("D", "h", "30min", "15min", "10min", "5min", "min", "s"):
        near = times.round(size)
        if (
            np.abs(near.asi8 - times.asi8).max() <= error * 1e6
            and near.nunique() == times.nunique()
        ):
            return near
    return times
