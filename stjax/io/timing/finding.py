"""Finding the time in a table, where it may be spread over several columns."""

import re
from collections.abc import Mapping, Sequence

from stjax.data.columns import (
    CALENDAR_NAMES,
    COUNTER_NAMES,
    SITE_NAMES,
    TIME_NAMES,
    coordinate_pairs,
    key,
    named,
    pick,
    time_role,
)
from stjax.data.dates import is_date, month_number
from stjax.data.labels import listed, listing
from stjax.data.zones import ABBREVIATION
from stjax.io.account import guess
from stjax.io.tables.table import Table

Parts = dict[str, str]
"""The column that holds each part of the time, by its role or by a format such as `%d%m%Y`."""

ROLES = ("date", *CALENDAR_NAMES, "doy", "week", "epiweek", "quarter", "zone", "unix", "serial")
_RANGES = {"month": (1, 12), "day": (1, 31), "doy": (1, 366), "week": (1, 53), "quarter": (1, 4)}
_RANGES |= {"minute": (0, 59), "second": (0, 59), "year": (0, 9999)}
# Names that have no second meaning.
_PLAIN = (*CALENDAR_NAMES, "doy", "day_of_year", "yday", "week", "quarter")
_CLOCK = re.compile(r"\d\d?:\d\d.*")
_HOUR = re.compile(r"h?(\d{1,6}(\.\d+)?) ?(h\d*|z|utc|gmt|[ap]m)?|\d\d? ?- ?\d\d?h?", re.IGNORECASE)
_DIGITS = re.compile(
    r"(1[6-9]|2[01])\d\d(0[1-9]|1[0-2])((0[1-9]|[12]\d|3[01])([0-2]\d(\d\d){0,2})?)?"
)
_START = re.compile(r"start|begin|from|von|d[ée]but|inicio|van")
_END = re.compile(r"end|stop|to$|until|bis|fin|tot")


def find_time(table: Table, values: Sequence[str] = ()) -> Parts:
    """The columns that together give the time, if any. `values` are known to be readings."""
    given = table.options.time
    if isinstance(given, Mapping):
        if unknown := [role for role in given if role not in ROLES and "%" not in str(role)]:
            raise ValueError(
                f"time= has the part {unknown[0]!r}; the parts are {listing(ROLES)}, or a format "
                "such as '%d%m%Y'"
            )
        return {role: pick(table.columns, name, table.name) for role, name in given.items()}
    if given is not None:
        return _roles(table, [pick(table.columns, name, table.name) for name in listed(given)])
    excluded = (*SITE_NAMES, *map(key, values), *map(key, table.options.column_names))
    columns = [name for name in table.columns if key(name) not in excluded]
    date = _date_column(table, columns)
    parts = {"date": date} if date is not None else _calendar(table, columns)
    if len(parts) < 3 and date is None and (number := _number_column(table, columns)) is not None:
        parts = {"date": number}
    if not parts:  # A capital T is more often a temperature.
        counters = named(columns, COUNTER_NAMES) + [name for name in columns if name == "t"]
        counters += [name for name in columns if counts_weeks(name, table.first(name))]
        return {"date": counters[0]} if counters else {}
    return _with_finer_parts(table, parts, columns)


def counts_weeks(name: str, texts: list[str]) -> bool:
    """Whether a column holds the year and the week as one number, such as 201549."""
    weeks = [re.fullmatch(r"(1[89]|20)\d\d[0-5]\d", text) for text in texts]
    return bool(weeks) and all(weeks) and re.search(r"week$", key(name)) is not None


def finer(table: Table, parts: Parts) -> str | None:
    """The role of the part that would come next, or `None` if the time is already a moment."""
    if "date" in parts and not {"day", "hour"} & set(parts):
        texts = table.first(parts["date"], 60)
        if counts_weeks(parts["date"], texts):
            return None
        if all(re.fullmatch(r"\d{4}", text) for text in texts):
            return "month" if "month" not in parts else "day"
        if all(re.fullmatch(r"\d{4}[-/]?\d\d|\d\d?[-/]\d{4}", text) for text in texts):
            return "day"
        dated = all(is_date(text) or re.fullmatch(r"\d{6,8}", text) for text in texts[:3])
        return "hour" if dated and not _has_clock(table, parts["date"]) else None
    if "hour" in parts:
        whole = all(text.isdigit() and len(text) < 3 for text in table.first(parts["hour"], 60))
        return next((role for role in ("minute", "second") if whole and role not in parts), None)
    if {"day", "doy"} & set(parts):
        return "hour"
    return "day" if "month" in parts else "month" if set(parts) == {"year"} else None


def _roles(table: Table, names: list[str]) -> Parts:
    """What the columns that the user listed hold: by their cells, their names or their order."""
    if len(names) < 2:
        return dict(zip(["date"], names, strict=False))
    parts: Parts = {}
    for name in sorted(names, key=lambda name: not _is_dated(table, name)):
        role = "date" if _is_dated(table, name) else time_role(name)
        if role == "date" and not _is_dated(table, name) and parts:
            role = None
        if role in parts or role is None or (role != "date" and not fits(table, name, role)):
            years = all(text.isdigit() and len(text) <= 4 for text in table.first(name))
            role = (finer(table, parts) or "zone") if parts else "year" if years else "date"
            if role == "month" and not fits(table, name, role):
                role = "doy"
            if fits(table, name, "zone"):
                role = "zone"
        if role in parts:
            raise ValueError(
                f"{table.name}: it is unclear what part of the time {name!r} holds; say so as in "
                "time={'date': 'A', 'hour': 'B'}"
            )
        parts[role] = name
    return parts


def _is_dated(table: Table, name: str) -> bool:
    return any(is_date(t) or (_DIGITS.fullmatch(t) and len(t) > 6) for t in table.first(name)[:1])


def _date_column(table: Table, columns: list[str]) -> str | None:
    """The column of dates that are written as such, or else the one that is called the time."""
    usual = named(columns, TIME_NAMES)
    dated = [name for name in usual or columns if any(map(is_date, table.first(name)[:1]))]
    if not dated and usual and all(fits(table, name, "hour") for name in usual):
        dated = [name for name in columns if any(map(is_date, table.first(name)[:1]))]
        split = len(_calendar(table, columns)) > 1 or _number_column(table, columns) is not None
        if not dated and split and key(usual[0]) == "time" and len(usual) == 1:
            return None
    if len(dated) > 1 and dated[0] not in usual:
        return _one_of(table, dated)
    clocks = [name for name in usual if is_clock(table, name)]
    return next(iter(dated or [name for name in usual if name not in clocks]), None)


def _one_of(table: Table, dated: list[str]) -> str:
    """Of several columns of dates, the start of each period, or else the one called the date."""
    starts = [name for name in dated if _START.search(key(name))]
    ends = [name for name in dated if _END.search(key(name)) and name not in starts]
    called = [name for name in dated if time_role(name) == "date"]
    best = starts if len(starts) == 1 and ends and set(called) <= {*starts, *ends} else called
    if len(best) > 1:  # the same times by two clocks, of which only UTC never repeats an hour
        best = [name for name in best if re.search("utc|gmt", name.lower())]
    if len(best) != 1:
        raise ValueError(
            f"{table.name} has dates in columns {dated[0]!r} and {dated[1]!r}; choose with time="
        )
    rest = [name for name in dated if name != best[0]]
    guess(f"{table.name}: {best[0]!r} is taken for the time, and not {listing(rest)}; see time=")
    return best[0]


def _number_column(table: Table, columns: list[str]) -> str | None:
    """A column of dates that are written as integers, such as 20050131."""
    found = []
    for at, name in enumerate(columns):
        texts = table.first(name, 200)
        if not texts or not all(text.isdigit() and len(text) > 4 for text in texts):
            continue
        called = re.search(r"dat|time|day|month|period|yy|aaaa|jjjj|^ym", key(name))
        likely = len(texts[0]) > 6 and (at == 0 or len(set(texts)) < len(texts))
        if (all(map(_DIGITS.fullmatch, texts)) and (called or likely)) or time_role(name) == "date":
            found.append(name)
    if found and key(found[0]) == "data" and not _is_dated(table, found[0]):
        return None
    return _one_of(table, found) if len(found) > 1 else next(iter(found), None)


def _calendar(table: Table, columns: list[str]) -> Parts:
    """A year with its month and day, or with its day, quarter or week."""
    letters = {key(name): name for name in columns if key(name) in ("y", "m", "d", "x")}
    if set(letters) == set("ymd") and fits(table, letters["m"], "month"):
        return {"year": letters["y"], "month": letters["m"], "day": letters["d"]}
    parts: Parts = {}
    for role in ("year", "month", "day"):
        if not (found := _candidates(table, columns, role)):
            break
        parts[role] = found[0]
    if len(parts) == 1:
        for role in ("doy", "quarter", "week"):
            if found := _candidates(table, columns, role):
                return parts | {role: found[0]}
        years = all(len(text) == 4 for text in table.first(parts["year"]))
        days = [name for name in columns if time_role(name) == "day" and fits(table, name, "doy")]
        if years and days and max(int(text) for text in table.distinct(days[0])[1] if text) > 31:
            return parts | {"doy": days[0]}
        return parts if years or key(parts["year"]) == "year" else {}
    return parts


def _candidates(table: Table, columns: list[str], role: str) -> list[str]:
    found = [name for name in columns if time_role(name) == role]
    if role == "minute":  # as in YY MM DD hh mm
        found += [name for name in columns if key(name) == "mm"]
    found = [name for name in found if key(name) in _PLAIN or fits(table, name, role)]
    return sorted(found, key=lambda name: key(name) not in _PLAIN)


def _with_finer_parts(table: Table, parts: Parts, columns: list[str]) -> Parts:
    """`parts` with the hour, minute and so on. A doubtful column counts only if it is needed."""
    while role := finer(table, parts):
        free = [name for name in columns if name not in parts.values()]
        last = list(parts.values())[-1]
        found = _candidates(table, free, role)
        clocks = [n for n in free if role == "hour" and is_clock(table, n)]
        found = sorted(found, key=lambda name: name not in clocks)
        found += [name for name in clocks if name not in found]
        if role == "hour" and "date" not in parts:
            found += [name for name in free if key(name) == "h" and fits(table, name, role)]
        # 'Time GMT' goes with 'Date GMT', and 'Start time' with 'Start date'.
        words = set(key(last).split("_"))
        found.sort(key=lambda name: not words & set(key(name).split("_")))
        for name in found:
            beside = columns.index(name) == columns.index(last) + 1
            sure = key(name) in _PLAIN and (role in CALENDAR_NAMES[3:] or "date" not in parts)
            sure = sure or (name in clocks and (time_role(name) == role or "date" not in parts))
            sure = sure or (beside and "date" not in parts and key(name).startswith("hh"))
            if sure or (beside and role == "minute" and key(name) != "min"):
                break
            if _is_needed(table, parts, name):
                guess(f"{table.name}: column {name!r} is taken for the {role}; see time=")
                break
        else:
            break
        parts = parts | {role: name}
    zones = [n for n in columns if (time_role(n) == "zone" or key(n) in ("ampm", "am_pm"))]
    for name in zones:
        matters = table.options.timezone is not None or len(table.distinct(name)[1]) > 1
        timed = "hour" in parts or ("date" in parts and _has_clock(table, parts["date"]))
        if timed and fits(table, name, "zone") and (matters or time_role(name) is None):
            return parts | {"zone": name}
    return parts


def _is_needed(table: Table, parts: Parts, name: str) -> bool:
    """Whether the column tells apart rows of one station that `parts` give the same time."""
    who = [n for n in listed(table.options.site) if n in table.columns]
    who = who or [
        n for n in named(table.columns, SITE_NAMES) if len(table.distinct(n)[1]) < len(table)
    ]
    who = who or [n for pair in coordinate_pairs(table.columns)[:1] for n in pair.names]
    groups = table.groups([*who, *parts.values()])
    return bool(table.groups([name], groups).max() > groups.max())


def is_clock(table: Table, name: str) -> bool:
    """Whether a column starts with a time of day that is written with a colon."""
    return any(map(_CLOCK.fullmatch, table.first(name)[:1]))


def fits(table: Table, name: str, role: str) -> bool:
    """Whether the first cells of a column could be this part of a time."""
    texts = [text for text in table.first(name, 400) if text]
    if role == "zone":
        spelled = re.compile(r"[ap]\.?m\.?|z|utc|gmt|(utc|gmt)?[+-]\d\d:?\d\d")
        fitting = [
            spelled.fullmatch(t) or ABBREVIATION.fullmatch(f"0{t}", 1)
            for t in map(str.lower, texts)
        ]
    elif role == "hour":
        fitting = [_CLOCK.fullmatch(text) or _is_hour(text) for text in texts]
    elif role in _RANGES:
        low, high = _RANGES[role]
        fitting = [
            (text.isdigit() and low <= int(text) <= high)
            or (role == "month" and month_number(text))
            for text in texts
        ]
    else:
        return False
    return bool(fitting) and all(fitting)


def _is_hour(text: str) -> bool:
    if not (found := _HOUR.fullmatch(text)):
        return False
    digits = found[1] or "0"
    if "." in digits:
        return float(digits) <= 24 and float(digits) * 4 % 1 == 0
    return int(digits) % 100 < 60 and (int(digits) <= 2400 or len(digits) > 4)


def _has_clock(table: Table, name: str) -> bool:
    """Whether the dates in a column state times of day, other than a spreadsheet's midnights."""
    column = table.columns[name]
    if column.dtype.kind == "M":
        return bool((column.dt.normalize() != column).any())
    return any(
        ":" in text.removesuffix(" 00:00:00") or (text.isdigit() and len(text) > 8)
        for text in table.distinct(name)[1]
    )
