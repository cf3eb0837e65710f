"""Telling what a column holds from its name."""

import functools
import re
import unicodedata
from typing import Any, NamedTuple

from stjax.data.labels import listing
from stjax.data.reading.options import listed

# Earlier names win.
TIME_NAMES = ("datetime", "date_time", "timestamp", "date", "time", "datum", "fecha", "valid_time")
CALENDAR_NAMES = ("year", "month", "day", "hour", "minute", "second")
COUNTER_NAMES = ("step", "time_step", "period", "week", "day", "month", "hour")
SITE_NAMES = (
    *(
        stem + ending
        for stem in ("station", "site", "stn", "sensor", "location")
        for ending in ("", "_id", "id", "_code", "_no", "_number")
    ),
    *("id", "code", "station_name", "site_name", "name"),
)
_DEGREES = r"(?:(?:station|site|decimal|geo|nav)_?)?(?:{})(?:_(?:deg\w*|dd|wgs_?84|[en]))?"
_LONGITUDE = re.compile(_DEGREES.format("lon|long|lng|longitude|longitud|längengrad|länge"))
_LATITUDE = re.compile(_DEGREES.format("lat|latitude|latitud|breitengrad|breite"))
_EASTING = re.compile(r"(utm_?|coord_?|)(x|easting|east)(_.+|coord|)")
_NORTH_OF = {"x": "y", "easting": "northing", "east": "north"}


class Coordinates(NamedTuple):
    """The columns that place the sites, and whether they are longitude and latitude."""

    names: tuple[str, ...]
    lonlat: bool


@functools.lru_cache(maxsize=4096)
def key(name: str) -> str:
    """A name without its letter case, punctuation, or units in brackets."""
    name = re.sub(r"[(\[].*?[)\]]", "", unicodedata.normalize("NFKC", name).casefold())
    return re.sub(r"[\W_]+", "_", name).strip("_")


def named(columns: Any, candidates: tuple[str, ...]) -> list[str]:
    """The columns that go by one of these names, best first."""
    found = [column for column in columns if key(column) in candidates]
    return sorted(found, key=lambda column: candidates.index(key(column)))


def pick(columns: Any, wanted: Any, where: str) -> str:
    """The column that the user means by `wanted`: as spelled, or else by `key`."""
    wanted, columns = str(wanted), list(columns)
    if wanted in columns:
        return wanted
    found = [column for column in columns if key(column) == key(wanted)]
    if len(found) != 1:
        shown = listing([column for column in columns if column], 20)
        raise ValueError(f"{where} has no column {wanted!r}; it has {shown}")
    return found[0]


def is_degrees(name: str) -> bool:
    """Whether `name` says longitude or latitude."""
    return bool(_LONGITUDE.fullmatch(key(name)) or _LATITUDE.fullmatch(key(name)))


def is_known(name: str) -> bool:
    """Whether `name` is a usual one for a time, a site or a coordinate."""
    usual = (*TIME_NAMES, *CALENDAR_NAMES, *COUNTER_NAMES, *SITE_NAMES, "x", "y")
    return key(name) in usual or is_degrees(name)


def coordinate_pairs(columns: Any) -> list[Coordinates]:
    """Every pair of columns whose names say that they are coordinates, degrees first."""
    keys = {key(str(column)): str(column) for column in columns}
    pairs = [
        Coordinates((keys[east], keys[north]), True)
        for east in filter(_LONGITUDE.fullmatch, keys)
        for north in filter(_LATITUDE.fullmatch, keys)
    ]
    for east in filter(None, map(_EASTING.fullmatch, keys)):
        if (north := east[1] + _NORTH_OF[east[2]] + east[3]) in keys:
            pairs.append(Coordinates((keys[east[0]], keys[north]), False))
    return pairs


def find_coordinates(
    table: Any, coords: Any = None, *, lonlat: bool | None = None, where: str = "the table"
) -> Coordinates:
    """The coordinate columns of a DataFrame, or among a list of column names.

    Args:
        coords: The columns to use. By default longitude and latitude, or else x and y.
        lonlat: Look only for degrees, or only for planar columns. With `coords`, what they are.
        where: What messages call the table.
    """
    columns = [str(column) for column in table]
    if coords is not None:
        names = tuple(pick(columns, name, where) for name in listed(coords))
        pair = next((p for p in coordinate_pairs(names) if p.lonlat and len(names) == 2), None)
        if (
            len(set(names)) != len(names)
            or not 1 <= len(names) <= 3
            or (lonlat and len(names) != 2)
        ):
            raise ValueError(f"coords={coords!r} must name 1 to 3 columns, or 2 for degrees")
        return pair if pair and lonlat is not False else Coordinates(names, bool(lonlat))
    pairs = [pair for pair in coordinate_pairs(columns) if lonlat in (None, pair.lonlat)]
    pairs = [pair for pair in pairs if pair.lonlat == pairs[0].lonlat]
    pairs = [pair for pair in pairs if key(pair.names[0]) == "x"] or pairs
    if len(pairs) > 1:
        options = " or ".join(f"coords={pair.names}" for pair in pairs[:4])
        raise ValueError(f"{where} has several sets of coordinates; choose with {options}")
    if not pairs:
        usual = {None: "lon and lat, or x and y", True: "lon and lat", False: "x and y"}[lonlat]
        raise ValueError(
            f"{where} has no coordinate columns ({usual}) among {listing(filter(None, columns))}; "
            "name them with coords="
        )
    return pairs[0]
