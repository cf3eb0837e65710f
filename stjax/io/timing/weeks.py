"""Weeks of the year, numbered by ISO 8601 or as epidemiological (MMWR) weeks.

In both, week 1 is the one that holds 4 January. ISO weeks start on Monday and MMWR weeks on Sunday,
so the two differ in which years have a week 53.
"""

import datetime
import re
from collections.abc import Mapping

from stjax.data.dates import UnreadableTime
from stjax.io.account import guess
from stjax.io.tables.table import Table

_FIRST_DAYS = {"ISO": 0, "MMWR": 6}


def week_starts(
    table: Table, role: str, name: str, years: list[str], weeks: list[str]
) -> list[str]:
    """The first day of each week. `name` is the column of weeks, and `role` its part in `time=`."""
    pairs = []
    for at, (year, week) in enumerate(zip(years, weeks, strict=True)):
        number = re.fullmatch(r"w?(\d\d?)", week.lower())
        if not number or not re.fullmatch(r"[1-9]\d{3}", year):
            raise UnreadableTime(f"{week!r} of {year!r} is not a week of a year", at)
        pairs.append((int(year), int(number[1])))
    numbering, present = "MMWR" if role == "epiweek" else "ISO", set(pairs)
    stated = isinstance(table.options.time, Mapping)
    choice = "time= takes the part 'week' for ISO weeks and 'epiweek' for MMWR weeks"
    if not stated and re.search("epi|mmwr", name.lower()):
        if all(week <= _count(year, "MMWR") for year, week in present):
            numbering = "MMWR"
        guess(f"{table.name}: {name!r} is taken to count {numbering} weeks; {choice}")
    for at, (year, week) in enumerate(pairs):
        if not 1 <= week <= _count(year, numbering):
            raise UnreadableTime(f"{year} has no {numbering} week {week}; {choice}", at)
    skipped = [
        year
        for year, week in sorted(present)
        if week == 52 and (year + 1, 1) in present and (year, 53) not in present
        if _count(year, numbering) == 53
    ]
    if skipped and not stated:
        guess(
            f"{table.name}: {skipped[0]} has a week 53 in the {numbering} numbering, which is "
            f"absent and so is taken as a gap; {choice}"
        )
    return [
        (_first_day(year, numbering) + datetime.timedelta(weeks=week - 1)).isoformat()
        for year, week in pairs
    ]


def _first_day(year: int, numbering: str) -> datetime.date:
    fourth = datetime.date(year, 1, 4)
    return fourth - datetime.timedelta((fourth.weekday() - _FIRST_DAYS[numbering]) % 7)


def _count(year: int, numbering: str) -> int:
    return (_first_day(year + 1, numbering) - _first_day(year, numbering)).days // 7
