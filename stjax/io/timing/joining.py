"""The time of each row, from the columns that hold its parts."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from stjax.data.columns import key
from stjax.data.dates import UnreadableTime, full_years, month_number, parse_times
from stjax.data.times import as_times, show
from stjax.io.account import applied, guess, note
from stjax.io.tables.table import Table, first_rows
from stjax.io.timing.finding import Parts, counts_weeks
from stjax.io.timing.local import in_zone
from stjax.io.timing.weeks import week_starts

# Spreadsheets count days from 1899-12-30; these are 1954 and 2064.
_SERIAL_DAYS = (20_000, 60_000)
_EPOCHS = {"unix": ("1970-01-01", 1), "serial": ("1899-12-30", 86_400)}
_DATE_PARTS = ("year", "month", "day")
# The parts that may lead a date, of which the first wins, and those that complete each.
_GOES_WITH = {"unix": (), "serial": (), "date": ("month", "day")}
_GOES_WITH |= dict.fromkeys(("week", "epiweek", "quarter", "doy"), ("year",))
_WIDTHS = {"Y": 4, "j": 3} | dict.fromkeys("ymdHMS", 2)
_SPELLED = {"yyyy": "%Y", "yy": "%y", "mm": "%m", "ddd": "%j", "dd": "%d", "hh": "%H"}


def read_times(table: Table, parts: Parts, sites: np.ndarray | None = None) -> Any:
    """The time of each row. `sites` tells whose rows they are, where clocks go back."""
    options, names = table.options, list(parts.values())
    note("time", ", ".join(f"{role} from {name or 'the index'!r}" for role, name in parts.items()))
    applied(options, "step", "timezone")
    column = table.columns[names[0]]
    dated = column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype)
    if len(names) == 1 and dated and not column.hasnans:
        times, codes = as_times(column), slice(None)
    else:
        codes, times = _distinct_times(table, parts)
    stated = any(re.search(r"(?<![a-z])(utc|gmt)(?![a-z]|\s*[+-])", n.lower()) for n in names)
    if stated and options.timezone is not None and getattr(times, "tz", False) is None:
        times = times.tz_localize("UTC")
    return in_zone(times[codes], options.timezone, table.name, sites)


def written_times(table: Table, parts: Parts) -> tuple[np.ndarray, list[str]]:
    """For each row an index into the distinct times, and those as text for `parse_times`."""
    if len(parts) == 1:
        codes, texts = table.distinct(*parts.values())
        columns = dict.fromkeys(parts, texts)
    else:
        codes = table.groups(parts.values())
        firsts = table.take(first_rows(codes))
        columns = {role: firsts.text(name).tolist() for role, name in parts.items()}
    try:
        for texts in columns.values():
            if "" in texts:
                raise UnreadableTime("the time is missing", texts.index(""))
        return codes, _joined(table, parts, columns)
    except UnreadableTime as error:
        raise _placed(error, table, parts, codes) from None


def integer_dates(texts: list[str], name: str) -> list[str] | None:
    """ISO dates for integers such as 2005031, or for those whose column's name is their format."""
    if not all(text.isdigit() for text in texts):
        return None
    layout = None
    if spelled := re.search(r"(?<![a-z])(?:yy|mm|ddd|dd|hh){3,}(?![a-z])", name.lower()):
        layout = re.sub("|".join(_SPELLED), lambda part: _SPELLED[part[0]], spelled[0])
    elif all(re.fullmatch(r"(1[89]|20)\d\d[0-3]\d\d", text) for text in texts):
        layout = "%Y%j"
    try:
        return None if layout is None or "%H" in layout else _by_format(texts, layout)
    except (UnreadableTime, re.error):
        return None


def _distinct_times(table: Table, parts: Parts) -> tuple[np.ndarray, Any]:
    options, name = table.options, next(iter(parts.values()))
    codes, texts = written_times(table, parts)
    try:
        times = as_times(parse_times(texts, dayfirst=options.dayfirst, zone=options.timezone))
    except UnreadableTime as error:
        raise _placed(error, table, parts, codes) from None
    if times.dtype.kind == "M":
        applied(options, "dayfirst")
    if times.dtype.kind == "M" or options.time is not None or "dat" not in key(name):
        return codes, times
    if _SERIAL_DAYS[0] < times[0] < _SERIAL_DAYS[1]:
        raise ValueError(
            f"{table.place(0, name)}: {texts[0]} may be a spreadsheet's count of days; if so give "
            f"time={{'serial': {name!r}}}, or else time={name!r} to keep the numbers"
        )
    for layout in ("%y%m%d", "%d%m%y", "%m%d%y", "%d%m%Y", "%m%d%Y", "%Y%m%d"):
        if all(text.isdigit() and len(text) > 4 for text in texts) and _reads(texts[:50], layout):
            raise ValueError(
                f"{table.place(0, name)}: {texts[0]} may be a date; give its format, as in "
                f"time={{{layout!r}: {name!r}}}, or time={name!r} to keep the numbers"
            )
    return codes, times


def _placed(error: UnreadableTime, table: Table, parts: Parts, codes: np.ndarray) -> ValueError:
    row = np.argmax(codes == error.position)
    return ValueError(f"{table.place(row, next(iter(parts.values())))}: {error}")


def _joined(table: Table, parts: Parts, columns: dict[str, list[str]]) -> list[str]:
    whole = next((role for role in _GOES_WITH if role in columns), None)
    others = [role for role in columns if role != whole and role in (*_GOES_WITH, *_DATE_PARTS)]
    if whole and (spare := [role for role in others if role not in _GOES_WITH[whole]]):
        guess(
            f"{table.name}: time= has a {spare[0]}, which adds nothing to its {whole} and is not "
            "used; leave one out"
        )
    dates = _dates(table, parts, columns)
    if "hour" in columns:
        clocks = _clocks(columns)
        hours = {clock.partition(":")[0].lstrip("0") for clock in clocks}
        if "24" in hours and "" not in hours:
            guess(
                f"{table.name}: the hours in {parts['hour']!r} run to 24, so each time is the end "
                "of its hour, and 24 is midnight of the next day"
            )
        days = (re.sub(r"^(\d{4})(\d\d)(\d\d)$|[ T]00:00:00$", _dashed, date) for date in dates)
        dates = [f"{day} {clock}" for day, clock in zip(days, clocks, strict=True)]
    elif extra := {"minute", "second"} & set(columns):
        raise ValueError(f"time= has a {extra.pop()} but no hour")
    if "zone" in columns:
        dates = [f"{date} {zone}" for date, zone in zip(dates, columns["zone"], strict=True)]
    return dates


def _dashed(match: re.Match[str]) -> str:
    return "-".join(filter(None, match.groups()))


def _dates(table: Table, parts: Parts, columns: dict[str, list[str]]) -> list[str]:
    if epoch := next((role for role in _EPOCHS if role in columns), None):
        return _counted(columns[epoch], epoch)
    role, texts = next(iter(columns.items()))
    name = parts[role] if role == "date" else role
    if len(columns) == 1 and counts_weeks(name, texts):
        years, weeks = [text[:4] for text in texts], [text[4:] for text in texts]
        return week_starts(table, role, parts[role], years, weeks)
    if any("%" in role for role in columns):
        codes = {"year": "%Y", "month": "%m", "day": "%d", "doy": "%j"}
        used = {codes.get(r, r): texts for r, texts in columns.items() if "%" in r or r in codes}
        padded = [[_padded(text, layout) for text in texts] for layout, texts in used.items()]
        return _by_format([" ".join(row) for row in zip(*padded, strict=True)], " ".join(used))
    if "date" in columns:
        dates = integer_dates(columns["date"], parts["date"]) or columns["date"]
        if "month" not in columns and "day" not in columns:
            return dates
        if "month" not in columns:
            months = parse_times(dates, dayfirst=table.options.dayfirst)
            return [f"{show(m)[:7]}-{d}" for m, d in zip(months, columns["day"], strict=True)]
        columns = columns | {"year": dates}
    if "year" not in columns:
        raise ValueError(
            f"{table.name}: the time in {', '.join(map(repr, parts.values()))} has no date or "
            "year; give that too in time="
        )
    years = columns["year"]
    if len(columns) == 1:
        return years
    if all(text.isdigit() and len(text) <= 2 for text in years):
        numbers = [int(text) for text in years]
        if not set(range(1, 51)) <= set(numbers):  # or they count the years of a model's run
            years = [str(year) for year in full_years(numbers)]
            guess(f"{table.name}: two-digit years are taken as {min(years)} to {max(years)}")
    if weekly := next((role for role in ("week", "epiweek") if role in columns), None):
        return week_starts(table, weekly, parts[weekly], years, columns[weekly])
    if "quarter" in columns:
        counts = (text.lower().lstrip("q") for text in columns["quarter"])
        return [f"{year}-q{count}" for year, count in zip(years, counts, strict=True)]
    if "doy" in columns:
        return [f"{y:0>4}-{day:0>3}" for y, day in zip(years, columns["doy"], strict=True)]
    months, days = (columns.get(role, ["1"] * len(years)) for role in ("month", "day"))
    numbered = {month: month_number(month) or month for month in set(months)}
    return [
        f"{year:0>4}-{numbered[month]:0>2}-{day:0>2}"
        for year, month, day in zip(years, months, days, strict=True)
    ]


def _clocks(columns: dict[str, list[str]]) -> list[str]:
    """Times of day with colons, from 7, 7.5, 730, '0730 UTC', '7h30' or '07:00-08:00'."""
    hours = columns["hour"]
    spans = re.compile(r"(\d\d?(?::\d\d)?)(?: - | ?– ?| to )\d\d?(?::\d\d)?|(\d\d?)-\d\d?h?")
    starts = {}
    for text in set(hours):
        span = spans.fullmatch(text)
        # 07:00-08:00 could also be a time with its offset, which would not move with the hour.
        tight = re.fullmatch(r"((\d\d):\d\d)-(\d\d):\d\d", text)
        starts[text] = (span[1] or span[2]) if span else text, tight
    moving = all(t and (int(t[3]) - int(t[2])) % 24 <= 1 for _, t in starts.values())
    plain = {text: t[1] if moving and t else start for text, (start, t) in starts.items()}
    split = {
        text: re.fullmatch(r"[hH]?(\d+)(\.\d+)?(?:[hH](\d\d)?)?([^:]*)", p)
        for text, p in plain.items()
    }
    digits = [found[1] for found in split.values() if found]
    packed = any(len(text) > 2 or int(text) > 24 for text in digits) and "minute" not in columns
    packed = packed and (max(map(len, digits)) > 2 or len(digits) <= 4)
    width = 6 if any(len(text) > 4 for text in digits) else 4
    clocks = []
    for at, text in enumerate(hours):
        if (found := split[text]) is None:
            clocks.append(plain[text])
            continue
        hour = found[1]
        minute, second = (columns[r][at] if r in columns else "" for r in ("minute", "second"))
        if packed:
            hour, minute, second = (hour.zfill(width)[start : start + 2] for start in (0, 2, 4))
        minute = str(round(60 * float(found[2]))) if found[2] else found[3] or minute
        clocks.append(f"{hour:0>2}:{minute:0>2}:{second:0>2}{found[4]}")
    return clocks


def _counted(texts: list[str], role: str) -> list[str]:
    """Dates from Unix seconds or milliseconds, or from a spreadsheet's count of days."""
    origin, seconds = _EPOCHS[role]
    numbers = np.asarray(
        pd.to_numeric([t.replace(",", ".") for t in texts], errors="coerce"), float
    )
    numbers = numbers / 1000 if role == "unix" and np.nanmax([0, *numbers]) > 1e11 else numbers
    if (bad := ~(np.abs(numbers * seconds) < 2e11)).any():
        at = int(np.argmax(bad))
        raise UnreadableTime(f"{texts[at]!r} is not a {role} time", at)
    rounded = np.round(numbers * seconds, 3 if role == "unix" else 0)
    times = np.datetime64(origin, "ms") + np.round(rounded * 1000).astype("timedelta64[ms]")
    if role == "unix":
        return [f"{time}Z" for time in times]
    return [str(time).removesuffix(".000") for time in times]


def _padded(text: str, layout: str) -> str:
    """An integer with the zeros that it lost, as 1022005 under %d%m%Y."""
    if not text.isdigit() or not re.fullmatch(r"(%[YjymdHMS])+", layout):
        return text
    return text.zfill(sum(_WIDTHS[code] for code in layout[1::2]))


def _reads(texts: list[str], layout: str) -> bool:
    try:
        return bool(_by_format(texts, layout))
    except UnreadableTime:
        return False


def _by_format(texts: list[str], layout: str) -> list[str]:
    times = []
    for at, text in enumerate(texts):
        try:
            times.append(datetime.datetime.strptime(_padded(text, layout), layout))
        except (ValueError, re.error):
            raise UnreadableTime(f"{text!r} is not a time of the form {layout}", at) from None
    if "%y" in layout:
        years = full_years([time.year % 100 for time in times])
        times = [time.replace(year=year) for time, year in zip(times, years, strict=True)]
    return [time.isoformat() for time in times]
