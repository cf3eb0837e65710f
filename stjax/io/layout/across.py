"""Tables whose time runs across the header, as dates, years, months, days or hours."""

import dataclasses
import fnmatch
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from stjax.data.columns import is_flag, is_total, key, named, pick, time_role
from stjax.data.dates import is_date, month_number
from stjax.data.labels import listed, listing
from stjax.data.limits import check_cells
from stjax.io.account import guess, note
from stjax.io.doubts import name_flags
from stjax.io.tables import cells
from stjax.io.tables.bounds import is_bound, split_bound
from stjax.io.tables.table import Table
from stjax.io.timing.finding import Parts, finer
from stjax.io.timing.joining import written_times

Families = dict[str, dict[str, str]]
"""For each quantity, its column at each label of time."""

_NUMBERED = re.compile(r"(\D*?)[ _.]?(\d{1,4}(?::\d\d){0,2})(\D*)")
# The first and last labels that a whole year, month or day may have.
_WHOLE = {"month": ((1,), (12,)), "day": ((1,), (28, 29, 30, 31)), "hour": ((0, 1), (23, 24))}
_SEASONS = ("djf", "mam", "jja", "son", "win", "spr", "aut", "winter", "spring", "summer", "autumn")


def stated_across(table: Table) -> tuple[Parts, str, Families] | None:
    """The parts in columns, the role that runs across and its columns, if `time=` gives them."""
    given = table.options.time
    if not isinstance(given, Mapping):
        return None
    for role, wanted in given.items():
        if pd.api.types.is_list_like(wanted):
            names = [pick(table.columns, name, table.name) for name in wanted]
        elif "*" in str(wanted) and wanted not in table.columns:
            names = [name for name in table.columns if fnmatch.fnmatchcase(name, wanted)]
        else:
            continue
        parts = {r: pick(table.columns, n, table.name) for r, n in given.items() if r != role}
        names = [name for name in names if name not in parts.values()]
        if not names:
            raise ValueError(f"{table.name} has no columns like {wanted!r} for the {role}")
        found = _families(names, role)
        if sum(map(len, found.values())) != len(names) or len(found) > 1:
            counted = role in ("month", "day", "hour", "doy", "week", "epiweek", "quarter")
            found = {"": {str(at) if counted else n: n for at, n in enumerate(names, start=1)}}
        return parts, role, found
    return None


def find_across(table: Table, time: Parts, value: Any) -> tuple[Parts, str, Families] | None:
    """The same as `stated_across`, from the names of the columns."""
    if named(table.columns, tuple(key(str(name)) for name in listed(value))) and time:
        return None
    names = [name for name in table.columns if name not in time.values()]
    # A month, day or hour by itself was taken for a count of steps.
    lone = time_role(time["date"]) if set(time) == {"date"} else None
    if not time or lone == "month":
        found = {q: f for q, f in _families(names, "date").items() if len(f) > (2 if q else 1)}
        years = all(label.isdigit() for family in found.values() for label in family)
        if found and not time:
            return {}, "date", found
        if found and years:
            return {"month": time["date"]}, "year", found
    role = finer(table, time) if time else None
    if set(time) == {"year"} or role == "month":
        days = [name for name in names if time_role(name) == "day"]
        time, role = time | dict(zip(["day"], days, strict=False)), "month"
    if role not in _WHOLE:
        return None
    found = {q: f for q, f in _families(names, role).items() if _is_whole(f, role)}
    return (time, role, found) if found else None


def melted(
    table: Table, parts: Parts, role: str, families: Families, value: Any
) -> tuple[Table, Parts, Any]:
    """The table as a long one, the parts of its time, and its columns of readings."""
    spent = [name for family in families.values() for name in family.values()]
    numeric = [
        quantity
        for quantity, family in families.items()
        if not is_flag(quantity) and "flag" not in key(quantity)
        if _holds_readings(table, list(family.values()))
    ] or list(families)[:1]
    families = {quantity: families[quantity] for quantity in numeric}
    asked = [str(name) for name in listed(value)]
    if len(families) == 1:
        if len(asked) > 1 or (asked and asked[0] in table.columns and asked[0] not in spent):
            raise ValueError(
                f"{table.name} has its times across the header and holds one variable, so value= "
                "can only give that a name"
            )
        levels = {
            text for name in table.columns if name not in spent for text in table.distinct(name)[1]
        }
        name = asked[0] if asked and asked[0] not in levels else "value"
        families, value = {name: families[numeric[0]]}, value or name
    labels = list(dict.fromkeys(label for family in families.values() for label in family))
    check_cells(len(table) * len(labels) * len(families), table.name)
    summaries = [
        name
        for name in table.columns
        if name not in parts.values() and (is_total(name) or key(name) in _SEASONS)
    ]
    if passed := [
        n for n in spent + summaries if not any(n in f.values() for f in families.values())
    ]:
        note("passed over", f"columns {listing(passed)}")
        name_flags(table, passed)
    shown = listing(spent, 3)
    if table.options.time is None and role != "date" and not month_number(spent[0]):
        guess(f"{table.name}: columns {shown} are taken for the {role}s; see time=")
    note("layout", f"the {role} runs across columns {shown}")
    column = f"{role} in the header"
    long = table.without(spent + summaries).take(np.arange(len(table)).repeat(len(labels)))
    across = pd.Categorical.from_codes(
        np.tile(np.arange(len(labels)), len(table)), pd.Index(labels)
    )
    long, parts = long.beside({column: across}), parts | {role: column}
    real = _real_days(long, parts)
    added = {}
    for quantity, family in families.items():
        at = [labels.index(label) for label in family]
        raw = {}
        for name, exists in zip(family.values(), real.reshape(len(table), -1).T[at], strict=True):
            raw[name] = table.columns[name]
            if not exists.all():
                _check_blank(table.take(~exists), name)
                raw[name] = raw[name].astype(object).where(exists, "")
        found = cells.readings(dataclasses.replace(table, columns=raw), list(raw))
        if found.sides.any():  # the cells stay as written, and the long table reads their bounds
            values = np.full((len(table), len(labels)), None)
            values[:, at] = np.stack([column.to_numpy(object) for column in raw.values()], axis=1)
        else:
            values = np.full((len(table), len(labels)), np.nan)
            values[:, at] = found.values
        added[quantity or "value"] = values.ravel()
    long = long.beside(added)
    return long if real.all() else long.take(real), parts, value


def _holds_readings(table: Table, names: list[str]) -> bool:
    """Whether these columns do. At some times, nothing may have been detected anywhere."""
    rest = [name for name in names if not cells.may_be_readings(table, name)]
    gaps = cells.markers_of(table.options)
    texts = (text for name in rest for text in table.distinct(name)[1])
    if not all(is_bound(text) or text.lower() in gaps for text in texts):
        return False
    return not rest or any(table.first(name, len(table)) for name in names if name not in rest)


def _families(names: list[str], role: str) -> Families:
    families: Families = {}
    for name in names:
        label, quantity = None, ""
        if role == "month":
            words = re.split(r"[\W_]+", name)
            if len(months := [word for word in words if month_number(word)]) == 1:
                label, quantity = months[0], "_".join(w for w in words if w and w != months[0])
        if role in ("date", "year") or "%" in role:
            dated = re.fullmatch(r"([^\W\d]*?)[_ .]?([12]\d{3}(?:[-./_]?\d\d){0,2})", name)
            if is_date(name):
                label = name
            elif dated and (dated[1] or len(dated[2]) in (4, 6, 8)):
                label, quantity = dated[2].replace("_", "-"), dated[1]
        elif label is None and (numbered := _NUMBERED.fullmatch(name)):
            label, quantity = numbered[2], (numbered[1] + numbered[3]).strip(" _.")
        if label is not None:
            families.setdefault(quantity, {})[label] = name
    return families


def _is_whole(family: dict[str, str], role: str) -> bool:
    """Whether the labels are those of a whole period, or plainly months or times of day."""
    if all(map(month_number, family)) or (role == "hour" and all(":" in text for text in family)):
        return len(family) > 1 + (role == "month")
    if not all(map(str.isdigit, family)):
        return False
    numbers = sorted(map(int, family))
    if role == "hour" and all(number % 100 == 0 for number in numbers):
        numbers = [number // 100 for number in numbers]
    first, last = _WHOLE[role]
    return numbers[0] in first and numbers[-1] in last and set(np.diff(numbers)) == {1}


def _real_days(table: Table, parts: Parts) -> np.ndarray:
    """Whether each row's date exists: such tables have a cell for 30 February."""
    if "day" not in parts and "doy" not in parts:
        return np.ones(len(table), dtype=bool)
    codes, texts = written_times(table, {r: n for r, n in parts.items() if r != "hour"})
    padding = re.compile(r"\d{4}-((0[1-9]|1[0-2])-(29|30|31)|366)")
    return np.array([not padding.fullmatch(text) or is_date(text) for text in texts])[codes]


def _check_blank(table: Table, name: str) -> None:
    """Refuse readings on days that do not exist. Markers and zeros are only padding."""
    declared = [str(marker) for marker in listed(table.options.missing)]
    for row, text in enumerate(table.text(name)):
        if (
            re.fullmatch(r"-?[\d.,]+", split_bound(text)[1])
            and not re.fullmatch(r"-?[0.,]*|-?[9.,]{2,}0*|-[\d.]{4,}|-[19]", text)
            and text not in declared
        ):
            raise ValueError(
                f"{table.place(row, name)}: {text} is a reading on a day that does not exist; "
                "remove it, or give it in missing="
            )
