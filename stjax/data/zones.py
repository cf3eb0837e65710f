"""Time zones as people write them: abbreviations and offsets."""

import re
from typing import Any

import pandas as pd

_HOURS = {
    -10: "hst",
    -9: "akst",
    -8: "pst akdt",
    -7: "mst pdt",
    -6: "mdt",
    -5: "est cdt",
    -4: "edt",
    -3.5: "nst",
    -3: "adt brt",
    -2.5: "ndt",
    0: "wet wez",
    1: "cet mez west bst wat",
    2: "cest mesz eet sast cat",
    3: "eest msk eat",
    7: "wib ict",
    8: "awst hkt sgt",
    9: "jst kst",
    9.5: "acst",
    10: "aest",
    10.5: "acdt",
    11: "aedt",
    12: "nzst",
    13: "nzdt",
}
_OFFSETS = {name: hours for hours, names in _HOURS.items() for name in names.split()}
# Each of these is in use in several parts of the world.
_AMBIGUOUS = {"cst": -6, "ast": -4, "ist": None}
ABBREVIATION = re.compile(rf"(?<=[\dm])\s*\(?({'|'.join([*_OFFSETS, *_AMBIGUOUS])})\)?$")


def as_zone(zone: Any) -> Any:
    """A zone that pandas reads rightly: it would drop the minutes of +0530."""
    if not isinstance(zone, str):
        return zone
    text = zone.strip().lower()
    if offset := re.fullmatch(r"(?:utc|gmt)?\s*([+-])(\d\d?)(?::?([0-5]\d))?", text):
        return f"{offset[1]}{offset[2]:0>2}:{offset[3] or '00'}"
    if re.match(r"(utc|gmt)?\s*[+-]", text):
        raise ValueError(zone)
    if text in _OFFSETS and text not in ("cet", "eet", "wet"):  # those name zones with summer time
        return _written(_OFFSETS[text])
    return zone


def with_offsets(texts: list[str], zone: Any) -> list[str]:
    """Lower-case times, with offsets in place of abbreviations. `zone` settles ambiguous ones."""
    found = [ABBREVIATION.search(text) if ":" in text else None for text in texts]
    names = {match[1] for match in found if match}
    offsets = {name: _written(_hours(name, names, zone)) for name in names}
    return [
        f"{text[: match.start()]} {offsets[match[1]]}" if match else text
        for text, match in zip(texts, found, strict=True)
    ]


def _hours(name: str, company: set[str], zone: Any) -> float:
    seasons: Any = [pd.Timestamp(2021, month, 15, tz=zone) for month in (1, 7) if zone is not None]
    for time in seasons:
        if str(time.tzname()).lower() == name:
            return time.utcoffset().total_seconds() / 3600
    if name in _OFFSETS:
        return _OFFSETS[name]
    american = company & {"cdt", "adt", "est", "edt", "mst", "mdt", "pst", "pdt"}
    if american and (hours := _AMBIGUOUS[name]):
        return hours
    if seasons and seasons[0].utcoffset() == seasons[1].utcoffset() and seasons[0].utcoffset():
        return seasons[0].utcoffset().total_seconds() / 3600
    raise ValueError(
        f"the zone {name.upper()} has several meanings; say which with timezone=, such as "
        "'America/Chicago' or '+05:30'"
    )


def _written(hours: float) -> str:
    return f"{'-' if hours < 0 else '+'}{int(abs(hours)):02}:{round(abs(hours) % 1 * 60):02}"
