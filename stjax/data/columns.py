"""Telling what a column holds from its name."""

import functools
import re
import unicodedata
from typing import Any, NamedTuple

from stjax.data.labels import listed, listing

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
# Other names for the parts of a time. Many have a second meaning, so their cells must fit too.
_TIME_PARTS = {
    "date": "datetime date_time timestamp date datum fecha data dato dt valid_time aaaammjj "
    "yyyymmdd yyyymm yyyymmddhh ymd yearmonth year_month yymmdd ddmmyy mmddyy ddmmyyyy mmddyyyy",
    "year": "year yr yyyy yy jahr jjjj année annee an aaaa año ano anio anno jaar rok år vuosi "
    "epiyear",
    "month": "month mo mon mm mth mnth monat mois mes mês mese maand miesiąc måned månad kk",
    "day": "day dy dd da dom day_month tag tt jour jj dia día giorno dag dzień pv",
    "doy": "doy day_year yday jday julian_day julian jd ddd dayofyear",
    "week": "week wk woche kw semaine semana epiweek mmwrweek",
    "quarter": "quarter qtr quartal trimestre",
    "hour": "hour time hr hrs hh hh24 hhmm hrmn hh_mm hhmmss hour_day he stunde uhrzeit zeit heure "
    "hora ora uur tijd tid klo godzina time_day clock",
    "minute": "minute minutes min mi mn minuto minuut",
    "second": "second seconds sec ss sekunde",
    "zone": "tz tz_cd timezone time_zone zone",
}
_ROLES = {name: role for role, names in _TIME_PARTS.items() for name in names.split()}
_QUALIFIER = re.compile(
    r"utc|gmt|local|lst|lt|cet|mez|obs|observation|observed|sample|measurement|mess|reading|of|the"
    r"|start|begin|beginning|ending|iso|mmwr|epi|epidemiological"
)
_FLAG = re.compile(
    r"(.+_)?(status|units?|flags?|qc|qa|qf|quality|validity|valid|einheit|remarks?)(_code|_?\d+)?"
)
_SURE_TOTAL = r"(grand_|sub_?)?totals?|totale|totaal|sum|summe|somme|suma|gesamt|insgesamt|all"
_TOTAL = (
    r"mean|average|avg|median|min(imum)?|max(imum)?|count|mittel(wert)?|moyenne|media|ann(ual)?"
)
_DEGREES = r"(?:(?:station|site|decimal|geo|nav)_?)?(?:{})(?:_(?:deg\w*|dd|wgs_?84|[en]))?"
_LONGITUDE = re.compile(_DEGREES.format("lon|long|lng|longitude|longitud|längengrad|länge|laenge"))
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


def words(name: str) -> list[str]:
    """The words of a name in lower case, also where only capitals or digits part them."""
    parted = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", "_", name)
    return re.findall(r"[^\W\d_]+", key(parted))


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


@functools.lru_cache(maxsize=4096)
def time_role(name: str) -> str | None:
    """The part of a time that a column of this name may hold: 'Hora UTC' gives 'hour'."""
    words = [word for word in key(name).split("_") if not _QUALIFIER.fullmatch(word)]
    return _ROLES.get(key(name)) or _ROLES.get("_".join(words))


def is_flag(name: str) -> bool:
    """Whether `name` is that of a status or a unit, which goes with a reading and is none."""
    return bool(_FLAG.fullmatch(key(name)))


def is_total(label: str, *, surely: bool = False) -> bool:
    """Whether a row or column of this name sums up others. `surely` if it can be no station's."""
    words = _SURE_TOTAL if surely else f"({_SURE_TOTAL}|{_TOTAL})(_.*)?"
    return bool(re.fullmatch(words, key(label)))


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
            f"name them with coords={'' if lonlat is None else ', or leave out lonlat='}"
        )
    return pairs[0]
