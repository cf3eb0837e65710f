"""Which columns say that readings are censored or give their limits, and which readings."""

import collections
import dataclasses
import re
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

from stjax.data.columns import key, pick
from stjax.data.export import FLAG_MEANINGS, flag_name
from stjax.data.labels import listed, listing
from stjax.io.doubts import may_qualify
from stjax.io.options import Options
from stjax.io.tables import cells
from stjax.io.tables.bounds import SIGNS, split_bound
from stjax.io.tables.table import Table

if TYPE_CHECKING:
    import xarray as xr

Pairs = dict[str, str]
"""For a column of readings, the column that qualifies it."""

_CODE = re.compile(r"([-+−]?[01])([.,]0*)?")
_WORDS = SIGNS | {"=": 0, "false": 0, "true": -1, "u": -1} | dict.fromkeys(cells.MARKERS, 0)
_LIMIT = re.compile(
    r"((method_?)?detection|reporting|quantification|quantitation)_?limit"
    r"|limit(_of_(detection|quantification|quantitation))?|l?lo[dq]|mdl"
)


def code_of(text: str) -> int | None:
    """The number in a cell that holds -1, 0 or 1."""
    code = _CODE.fullmatch(text)
    return int(code[1].replace("−", "-")) if code else None


def side_of(text: str, *, signed: bool) -> int | None:
    """The side that a qualifier states, if it is understood. Unless `signed`, 1 is below."""
    if (code := code_of(text)) is not None:
        return code if signed else -abs(code)
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    side, limit = split_bound(text)
    return None if limit else side


def claimed(columns: Iterable[str], options: Options, where: str) -> list[str]:
    """The columns that are no readings, as the arguments name them or as they flag another."""
    columns = list(columns)
    given = [pick(columns, n, where) for n in (*listed(options.censored), *listed(options.limit))]
    exported = set(map(flag_name, columns))
    return given + [name for name in columns if name in exported]


def with_signed(table: Table) -> Table:
    """The table, knowing which qualifiers hold a -1. A part of its rows may not show that."""
    names = claimed(table.columns, table.options, table.name)
    signed = {name for name in names if -1 in map(code_of, table.distinct(name)[1])}
    return dataclasses.replace(table, signed=table.signed | signed) if signed else table


def exported_as_signed(data: "xr.Dataset") -> frozenset[str]:
    """The variables whose attributes say that they hold the flags of a Panel."""
    meanings = {str(n): str(v.attrs.get("flag_meanings")) for n, v in data.variables.items()}
    return frozenset(name for name, text in meanings.items() if text == FLAG_MEANINGS)


def asked_for(table: Table, argument: str, labels: Mapping[str, str], *, shared: bool) -> Pairs:
    """The columns in `censored=` or `limit=`, matched to the readings by name or else in order.

    Args:
        labels: What each column of readings is called.
        shared: Whether one column may serve them all.
    """
    names = [pick(table.columns, n, table.name) for n in listed(getattr(table.options, argument))]
    if both := [name for name in names if name in labels]:
        raise ValueError(f"{table.name}: {argument}= names {both[0]!r}, which holds the readings")
    owners = _owners(names, labels)
    if len(set(owners.values())) == len(names):
        return {owner: name for name, owner in owners.items()}
    if len(names) == len(labels):
        return dict(zip(labels, names, strict=True))
    if shared and len(names) == 1:
        return dict.fromkeys(labels, names[0])
    raise ValueError(
        f"{table.name}: {argument}= names {listing(names, 4)} for the readings in "
        f"{listing(labels, 4)}; give one column for each, in that order"
    )


def find_qualifiers(table: Table, labels: Mapping[str, str], others: list[str]) -> Pairs:
    """Exported flags, and columns of nothing but signs that plainly belong to some readings."""
    exported = {
        name: flags
        for name in labels
        if (flags := flag_name(name)) in others
        and all(side_of(text, signed=True) is not None for text in table.distinct(flags)[1])
    }
    signs = [name for name in others if name not in exported.values() and _is_signs(table, name)]
    if not signs:
        return exported
    rivals = [n for n in others if not may_qualify(n) and cells.may_be_readings(table, n)]
    owners = _owners(signs, {name: name for name in rivals} | dict(labels))
    order = list(table.columns)
    for name in signs:
        at = order.index(name)
        neighbours = order[max(at - 1, 0) : at + 2]
        if name not in owners and len(labels) == 1 and not set(neighbours) & set(rivals):
            owners[name] = next(iter(labels))
    counts = collections.Counter(owners.values())
    return {o: name for name, o in owners.items() if o in labels and counts[o] == 1} | exported


def find_limits(table: Table, reading: str, others: list[str], *, alone: bool) -> str | None:
    """The one column that is called a limit of detection: of `reading`, unless that is `alone`."""
    own = _words(reading)

    def is_limit(name: str) -> bool:
        rest = "_".join(word for word in key(name).split("_") if word not in own)
        return bool(_LIMIT.fullmatch(rest)) and (alone or own <= _words(name))

    found = [name for name in others if is_limit(name) and cells.may_be_readings(table, name)]
    return found[0] if len(found) == 1 else None


def _is_signs(table: Table, name: str) -> bool:
    column = table.columns[name]
    if column.dtype.kind in "biufM" or column.iloc[:1000].nunique() > len(_WORDS):
        return False
    texts = {text for text in table.distinct(name)[1] if text.lower() not in cells.MARKERS} - {"="}
    return bool(texts) and texts <= set(SIGNS)


def _owners(names: list[str], labels: Mapping[str, str]) -> dict[str, str]:
    """For each of `names`, the column with the longest label that is part of it, if one has."""
    parts = {column: _words(label) for column, label in labels.items()}
    owners = {}
    for name in names:
        words = _words(name)
        sizes = {column: len(part) for column, part in parts.items() if part and part <= words}
        longest = [column for column, size in sizes.items() if size == max(sizes.values())]
        if len(longest) == 1:
            owners[name] = longest[0]
    return owners


def _words(name: str) -> set[str]:
    return set(key(name).split("_")) - {""}
