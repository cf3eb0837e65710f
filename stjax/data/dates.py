"""Times written as text: numbers, and dates in their usual spellings."""

import datetime
import itertools
import re
from typing import Any

import numpy as np
import pandas as pd

from stjax.data.zones import ABBREVIATION, with_offsets

_MONTH_NAMES = (
    "january januar janvier enero gennaio januari janeiro jänner",
    "february februar février febrero febbraio februari fevereiro",
    "march märz mrz mars marzo maart mrt março",
    "april avril abril aprile",
    "may mai mayo maggio mei maio",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre diciembre dicembre dezembro",
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
_CLOCK = re.compile(
    r"(?:t|,?\s+(?:at\s+)?)(\d{1,2})(?::(\d\d)(?::(\d\d)(?:[.,](\d+))?)?|(?=\s*[ap]\.?m)|(?<=t\d\d))"
    r"\s*(?:([ap])\.?m\.?)?\s*(z|utc|gmt|(?:utc|gmt)?\s*[+-]\d\d?(?::?\d\d)?)?$"
)
_COMPACT = re.compile(r"(1[6-9]\d\d|2[01]\d\d)(\d\d)(\d\d)?(?:[t_ ]?(\d\d):?(\d\d)?:?(\d\d)?(z)?)?")
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|\.\d+)(e[+-]?\d+)?")
_DOTTED_MONTH = re.compile(r"(0?[1-9]|1[0-2])\.(1[89]|20)\d\d|(1[89]|20)\d\d\.(0[1-9]|1[0-2])")
_SHORT_MONTH = re.compile(r"([^\W\d_]{3,})\.?[-/' ]'?(\d\d)|(\d\d)-([^\W\d_]{3,})")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([t ]\d\d:\d\d(:\d\d)?)?")


class UnreadableTime(ValueError):
    """A label that is no time. `position` is its place among the labels given."""

    def __init__(self, message: str, position: int = 0) -> None:
        super().__init__(message)
        self.position = position


def month_number(word: str) -> int | None:
    """1 to 12 for a month's name, or its first three or more letters, in seven languages."""
    word = word.lower().rstrip(".")
    found = [
        number
        for number, names in enumerate(_MONTH_NAMES, start=1)
        if len(word) >= 3 and any(name.startswith(word) for name in names.split())
    ]
    return found[0] if len(found) == 1 else None


def is_date(text: str) -> bool:
    """Whether `text` spells a date, with the day or the month first."""
    text = text.strip().lower()
    if _short_month(text):
        return True
    text = ABBREVIATION.sub("", text) if ":" in text else text
    return not _NUMBER.fullmatch(text) and any(_moment(text, first) for first in (True, False))


def parse_times(labels: Any, *, dayfirst: bool | None = None, zone: Any = None) -> Any:
    """An index of dates or of numbers, one for each label.

    Whether the day or the month comes first is settled once for all labels, by those that can be
    read only one way. Times with different UTC offsets are given in UTC. `zone` is where the
    caller will put them, and settles abbreviations such as CST.
    """
    texts = [" ".join(str(label).lower().split()) for label in labels]
    if all(_DOTTED_MONTH.fullmatch(text) for text in texts):
        texts = [text.replace(".", "-") for text in texts]
    if all(_ISO_DATE.fullmatch(text) for text in texts):
        try:
            return pd.DatetimeIndex(np.array([text.upper() for text in texts], "datetime64[us]"))
        except ValueError:
            pass  # The general route below names the label at fault.
    if all(map(_short_month, texts)):
        texts = _in_full(texts)
    try:
        texts = with_offsets(texts, zone)
    except ValueError as error:
        raise UnreadableTime(str(error)) from None
    numeric = [bool(_NUMBER.fullmatch(text)) for text in texts]
    if all(numeric) and not _compact_dates(texts):
        return pd.Index([float(text.replace(",", ".")) for text in texts])
    year_first = all(text[:4].isdigit() for text in texts)
    orders = (True, False) if dayfirst is None and not year_first else (bool(dayfirst),)
    readings = [[_moment(text, order) for text in texts] for order in orders]
    complete = [reading for reading in readings if None not in reading]
    if not complete:
        at = min(readings, key=lambda reading: reading.count(None)).index(None)
        if sum(numeric) > len(texts) / 2 and not all(numeric):
            at = numeric.index(False)
        problem = (
            "has its day and month in another order than the other dates, or than dayfirst= says"
            if is_date(texts[at])
            else "is not a time; write dates as 2005-01-31 or 2005-01-31 14:00"
        )
        raise UnreadableTime(f"{str(labels[at])!r} {problem}", at)
    indexes = [_index(reading, labels, zone) for reading in complete]
    _check_short_years(texts, min(indexes, key=lambda index: index.max() - index.min()), dayfirst)
    if complete[0] != complete[-1]:
        at = next(i for i, (a, b) in enumerate(zip(*complete, strict=True)) if a != b)
        raise UnreadableTime(
            f"date {str(labels[at])!r} is ambiguous: it may have the day or the month first; "
            "read with dayfirst=True or dayfirst=False",
            at,
        )
    return indexes[0]


def full_years(years: list[int]) -> list[int]:
    """Two-digit years as 1950 to 2049, unless they would then span most of that century."""
    full = [year + (1900 if year >= 50 else 2000) for year in years]
    ordered = sorted(set(full))
    if any(later - earlier > 50 for earlier, later in itertools.pairwise(ordered)) or (
        {1950, 2049} <= set(full)
    ):
        raise UnreadableTime(
            f"two-digit years would run from {min(full)} to {max(full)}; write the years in full"
        )
    return full


def _short_month(text: str) -> tuple[int, int] | None:
    """The two-digit year and the month of 'jan-05' or '05-jan'."""
    parts = _SHORT_MONTH.fullmatch(text)
    month = parts and month_number(parts[1] or parts[4])
    return (int(parts[2] or parts[3]), month) if parts and month else None


def _in_full(texts: list[str]) -> list[str]:
    """Months such as 'jan-05' with whole years, unless they run as the days of a month do."""
    years, months = zip(*filter(None, map(_short_month, texts)), strict=True)
    distinct = list(dict.fromkeys(zip(years, months, strict=True)))
    same = [a[1] == b[1] for a, b in itertools.pairwise(distinct)]
    if all(1 <= year <= 31 for year in years) and 2 * sum(same) >= len(same):
        raise UnreadableTime(
            f"{texts[0]!r} may be a month or a day with no year; write the years in full"
        )
    return [f"{y}-{m:02}" for y, m in zip(full_years(list(years)), months, strict=True)]


def _check_short_years(texts: list[str], index: Any, dayfirst: bool | None) -> None:
    """Refuse two-digit years that cross the century, or that may stand first, as in 05-01-31."""
    if any(re.search(r"\d{4}", _CLOCK.sub("", text)) for text in texts):
        return
    span = index.max() - index.min()
    year_first = [_moment("20" + text, True) for text in texts]
    dates = [moment for moment in year_first if moment is not None]
    closer = dayfirst is None and len(dates) == len(texts) and max(dates) - min(dates) < span
    if closer or span.days > 60 * 366:
        raise UnreadableTime(
            f"dates such as {texts[0]!r} have two-digit years, and would run from "
            f"{index.min().date()} to {index.max().date()}; write the years in full"
            + (", or give dayfirst= if they do come last" if closer else "")
        )


def _compact_dates(texts: list[str]) -> bool:
    """Whether numbers such as 20050131 or 200501 are dates; one bad one does not hide it."""
    dates = sum(_moment(text, True) is not None for text in texts)
    return dates > len(texts) / 2 and (len(texts[0]) > 6 or dates == len(texts))


def _index(moments: list[Any], labels: Any, zone: Any) -> Any:
    zones = [moment.tzinfo for moment in moments]
    naive = [zone is None for zone in zones]
    if any(naive) and not all(naive):
        at = naive.index(True)
        raise UnreadableTime(f"time {str(labels[at])!r} has no UTC offset, though others do", at)
    if all(naive):
        return pd.DatetimeIndex(np.array(moments, dtype="datetime64[us]"))
    wall = np.array([moment.replace(tzinfo=None) for moment in moments], dtype="datetime64[us]")
    offsets = np.array([moment.utcoffset() for moment in moments], dtype="timedelta64[us]")
    clocks = np.unique((wall - wall.astype("datetime64[D]")).astype(np.int64))
    daily = len(clocks) == 1 and (clocks[0] == 0 or (zone is None and len(set(wall)) > 1))
    if len(set(zones)) > 1 and daily:
        # One local hour on both sides of a clock change marks days, which are uneven in UTC.
        return pd.DatetimeIndex(wall)
    index = pd.DatetimeIndex(wall - offsets).tz_localize("UTC")
    return index.tz_convert(zones[0]) if len(set(zones)) == 1 else index


def _moment(text: str, dayfirst: bool) -> datetime.datetime | None:
    """The time that lower-case `text` spells, if any."""
    text = _WEEKDAY.sub("", text)
    hour = minute = second = fraction = half = zone = None
    if compact := _COMPACT.fullmatch(text):
        year, month, day, hour, minute, second, zone = compact.groups()
        text = f"{year}-{month}-{day or 1}"
    elif clock := _CLOCK.search(text):
        hour, minute, second, fraction, half, zone = clock.groups()
        text = text[: clock.start()]
    try:
        hours = int(hour or 0) % 12 + 12 * (half == "p") if half else int(hour or 0)
        # Loggers write the end of a day as 24:00.
        next_day = hours == 24 and not int(minute or 0) and not int(second or 0)
        time = datetime.time(
            0 if next_day else hours,
            int(minute or 0),
            int(second or 0),
            int((fraction or "").ljust(6, "0")[:6]),
            _zone(zone),
        )
        date = _date(text, dayfirst) + datetime.timedelta(days=next_day)
        return datetime.datetime.combine(date, time)
    except (ValueError, OverflowError):
        return None


def _zone(text: str | None) -> datetime.timezone | None:
    if text is None:
        return None
    offset = re.search(r"([+-])(\d\d?):?(\d\d)?$", text)
    if offset is None:
        return datetime.UTC
    shift = datetime.timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
    return datetime.timezone(shift if offset[1] == "+" else -shift)


def _date(text: str, dayfirst: bool) -> datetime.date:
    """The date that `text` spells, or a ValueError."""
    if ordinal := re.fullmatch(r"(\d{4})-(\d{3})", text):
        date = datetime.date(int(ordinal[1]), 1, 1) + datetime.timedelta(int(ordinal[2]) - 1)
        if date.year != int(ordinal[1]):
            raise ValueError(text)
        return date
    if period := re.fullmatch(r"(\d{4})[- ]?([qwm])(\d\d?)", text):
        year, kind, number = int(period[1]), period[2], int(period[3])
        if kind == "w":
            return datetime.date.fromisocalendar(year, number, 1)
        return datetime.date(year, 3 * number - 2 if kind == "q" else number, 1)
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b|\b(of|de)\b|[年月日]", " ", text)
    if _NUMBER.fullmatch(text) or re.search(r"[^\w\s./,-]", text):
        raise ValueError(text)
    parts = re.findall(r"\d+|[^\W\d_]+", text)
    digits = [part for part in parts if part.isdigit()]
    words = [part for part in parts if not part.isdigit()]
    if len(parts) == 2:  # a month; its year must be whole, or 'Jan 05' could be a day
        year = max(digits, key=len, default="")
        month = parts[1 - parts.index(year)]
        day = "1" if len(year) == 4 else ""
    elif len(parts) != 3 or len(words) > 1:
        raise ValueError(text)
    elif len(parts[0]) == 4 and parts[0].isdigit():
        year, month, day = parts
    elif words:
        month, (day, year) = words[0], digits
    else:
        day, month, year = parts if dayfirst else (parts[1], parts[0], parts[2])
    if len(year) not in (2, 4):
        raise ValueError(text)
    century = 0 if len(year) == 4 else 1900 if int(year) >= 50 else 2000
    return datetime.date(century + int(year), month_number(month) or int(month), int(day))
