"""Columns that qualify the readings, their times or their places, and that the reader does not use.

Agencies code such columns in too many ways to interpret. So each is named in a warning, and stays
a covariate.
"""

import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from stjax.data.columns import Coordinates, key, time_role, words
from stjax.data.labels import listing
from stjax.io.account import guess
from stjax.io.options import Options
from stjax.io.tables.table import Table
from stjax.io.timing.finding import Parts, finer, fits, is_clock

_FLAG = re.compile(
    r"\w?flags?|flagged|status|q[acfn]|qaqc|quality|qual|qualifiers?|(in)?valid(ity|ated|ation)?"
    r"|verifi(ed|cation)|remarks?|rmk|attributes|suspect|outlier"
)
_LIMIT = re.compile(r"censor\w*|cens|(non)?detect(s|ed|ion)?|limit|l?lo[dq]|mdl|bdl")
# Cells that mark a flag, whatever their column is called.
_VERDICT = re.compile(
    r"[<>≤≥]=?|<? ?(n\.?d\.?|bdl|lo[dq])|(not|non)[ -]?detect(ed)?|below .*(limit|detection).*"
    r"|invalid|not valid|suspect|rejected|faulty|erroneous|questionable",
    re.IGNORECASE,
)
_MOST_FLAGS = 40
_UTM_ZONE = re.compile(r"(\d\d?) ?[A-Za-z]?")


def name_flags(table: Table, columns: Iterable[str], read: np.ndarray | None = None) -> None:
    """Warn of the `columns` that flag readings or give limits. `read` masks rows with a reading."""
    doubtful = {}
    for name in columns:
        stated = name in table.flags
        if stated or may_qualify(name) or _is_worded(table, name):
            codes, texts = table.distinct(name)
            beside = texts if read is None else [texts[at] for at in pd.unique(codes[read])]
            if is_doubtful(name, texts, beside, table.options, stated=stated):
                doubtful[name] = texts
    warn_of_flags(table.name, doubtful)


def is_doubtful(
    name: str, texts: Sequence[str], beside: Sequence[str], options: Options, *, stated: bool
) -> bool:
    """Whether a column qualifies some readings, and `only=` has not chosen among them.

    Args:
        texts, beside: Its distinct cells, and those of them that stand beside a reading.
        stated: Whether the source says that it holds flags.
    """
    if key(name) in {key(str(given)) for given in options.only or {}}:
        return False
    if _has_word(name, _LIMIT):  # a censored reading is often left empty
        return any(text.lower() not in ("", "0", "false", "no", "n") for text in texts)
    if len(texts) > _MOST_FLAGS and not stated:
        return False
    verdict = any(_VERDICT.fullmatch(text) for text in texts if text != "ND" or len(texts) < 4)
    return verdict or (len(beside) > 1 and (stated or _has_word(name, _FLAG)))


def may_qualify(name: str) -> bool:
    """Whether `name` is one that flags and limits go by."""
    return _has_word(name, _FLAG, _LIMIT)


def warn_of_flags(where: str, columns: dict[str, list[str]]) -> None:
    """One warning for all such columns, given with their distinct cells."""
    if not columns:
        return
    name, texts = next(iter(columns.items()))
    others = f", like {listing(list(columns)[1:], 6)}," if len(columns) > 1 else ""
    guess(
        f"{where}: {name!r} ({listing(texts, 4)}){others} may flag readings as invalid, or as only "
        "a limit of detection, but is not used, so numbers are taken as measured and empty cells "
        "as gaps; name qualifiers with censored= and limits with limit=, or choose the readings "
        "to keep with only="
    )


def name_clocks(table: Table, time: Parts, columns: Iterable[str]) -> None:
    """Warn of the `columns` that hold times of day or time zones, unless `time=` left them out."""
    if not time or table.options.time is not None:
        return
    daily = finer(table, time) == "hour"
    for name in columns:
        parts = set(words(name))
        if daily:
            # A short name such as 'hr' is as often the humidity, or hours of sun.
            spelled = time_role(name) == "hour" and len(key(name)) > 3
            role, called = "hour", spelled or bool(parts & {"time", "hhmm"})
            found = is_clock(table, name) or (called and fits(table, name, role))
        else:
            role, called = "zone", bool(parts & {"tz", "timezone"}) or {"time", "zone"} <= parts
            found = called or ("offset" in parts and bool(parts & {"utc", "gmt", "time"}))
            found = found and finer(table, time) in (None, "minute", "second")
        if found and len(texts := list(filter(None, table.distinct(name)[1]))) > 1:
            what = "times of day" if daily else "time zones"
            guess(
                f"{table.name}: column {name!r} ({listing(texts, 3)}) may hold {what}, but is no "
                f"part of the time; to use it, give time={time | {role: name}}"
            )


def doubt_places(table: Table, found: Coordinates, places: np.ndarray) -> None:
    """Warn where the `(row, axis)` coordinates of a table may not be what they are taken for."""
    if len(found.names) < 2 or not np.isfinite(places).all(axis=1).any():
        return
    _name_origin(table, found, places)
    if found.lonlat:
        return
    called = {word for name in found.names for word in words(name)}
    angles = called & {"lon", "long", "lng", "longitude"} and called & {"lat", "latitude"}
    largest = np.nanmax(np.abs(places))
    if angles and largest <= 360 and table.options.lonlat is None:
        guess(
            f"{table.name}: {listing(found.names)} are taken as planar; if they are degrees, give "
            "lonlat=True, with the longitude first in coords="
        )
    for name in table.columns:
        if name not in found.names and len(systems := _systems(table, name, largest)) > 1:
            guess(
                f"{table.name}: column {name!r} gives the places several zones or systems "
                f"({listing(systems, 4)}), but {listing(found.names)} are taken as one plane, so "
                "distances between zones are wrong; convert them to one, or to degrees"
            )


def _systems(table: Table, name: str, largest: float) -> list[str]:
    """The map zones or reference systems in a column, if that is what it holds."""
    parts = set(words(name))
    if parts & {"epsg", "crs", "srid", "projection"}:
        return list(filter(None, table.distinct(name)[1]))
    # A bare "zone" is as often one of climate or of land use, so the rest must look like UTM.
    if not parts & {"zone", "utmzone"} or not (parts & {"utm", "utmzone"} or largest > 1e5):
        return []
    zones = [_UTM_ZONE.fullmatch(text) for text in table.distinct(name)[1] if text]
    return sorted({str(int(zone[1])) for zone in zones if zone}) if all(zones) else []


def _name_origin(table: Table, found: Coordinates, places: np.ndarray) -> None:
    """Warn of places at exactly 0, 0 and far from the rest, as unknown ones are often written."""
    zero = (places == 0).all(axis=1)
    rest = places[~zero & np.isfinite(places).all(axis=1)]
    if not zero.any() or len(rest) < 2 or (rest == 0).any():
        return
    near = 5 if found.lonlat else 3 * np.ptp(rest, axis=0).max()
    if np.linalg.norm(rest, axis=1).min() > near:
        guess(
            f"{table.place(int(zero.argmax()))}: the place 0, 0 is far from all others; if it "
            "stands for an unknown one, empty such cells and give unlocated='drop'"
        )


def _has_word(name: str, *patterns: re.Pattern[str]) -> bool:
    return any(pattern.fullmatch(word) for pattern in patterns for word in words(name))


def _is_worded(table: Table, name: str) -> bool:
    """Whether a column is text with few distinct cells, to judge by its first rows."""
    column = table.columns[name]
    return column.dtype.kind not in "biufM" and column.iloc[:1000].nunique() <= _MOST_FLAGS
