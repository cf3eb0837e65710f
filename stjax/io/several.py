"""Several files as one source: one for each station, or one for each period."""

import dataclasses
import glob
import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from stjax.data.columns import SITE_NAMES, coordinate_pairs, key, named
from stjax.data.labels import listing
from stjax.data.limits import check_table
from stjax.io.account import guess
from stjax.io.stations import plain_id, possible_ids
from stjax.io.tables.table import INDEX, Table

_ENDINGS = re.compile(r"(\.[a-z][a-z0-9]{1,6})?(\.gz|\.zip)?$", re.IGNORECASE)
_DETAIL = re.compile(
    r"\b(lat|lon)(?:itude|g|gitude)?\b(?: ?[(\[].*?[)\]])?[\s:=]+"
    r"(-?\d+(?:[.,]\d+)?(?: ?°? ?[NSEW]\b)?)",
    re.IGNORECASE,
)


def expanded(source: Any) -> list[tuple[str | None, Any]]:
    """The parts of a list, a pattern or a dict, each with its station if the dict gives that.

    Empty for a single source.
    """
    parts: list[tuple[str | None, Any]]
    if isinstance(source, dict) and source.get("type") not in ("FeatureCollection", "Feature"):
        parts = [(str(label), part) for label, part in source.items()]
    elif isinstance(source, list | tuple) or (
        hasattr(source, "__next__") and not hasattr(source, "read")
    ):
        parts = [part for item in source for part in expanded(item) or [(None, item)]]
    elif isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        if not re.search(r"[*?\[]", str(path)) or os.path.exists(path):
            return []
        if not (paths := sorted(filter(os.path.isfile, glob.glob(str(path), recursive=True)))):
            raise ValueError(f"no file matches {str(source)!r}")
        return [(None, path) for path in paths]
    else:
        return []
    if not parts:
        raise ValueError("the list of sources is empty")
    return parts


def joined_tables(parts: list[tuple[str | None, Table]], sites: Table | None) -> Table:
    """The rows of all the tables, with columns matched by name."""
    ids = possible_ids(sites)
    tables = _with_stations(parts, ids)
    first = tables[0]
    name = first.name if len(tables) == 1 else f"{first.name} and {len(tables) - 1} more"
    spelled: dict[str, str] = {}
    columns: dict[str, dict[int, pd.Series]] = {}
    for at, table in enumerate(tables):
        own = [column.casefold() for column in table.columns]
        for column, cells in table.columns.items():
            if own.count(column.casefold()) == 1 and plain_id(column) not in ids:
                column = spelled.setdefault(column.casefold(), column)
            columns.setdefault(column, {})[at] = cells
    count = sum(map(len, tables))
    check_table(count, count * len(columns), name)
    if partial := [
        n
        for n, found in columns.items()
        if len(found) < len(tables) and n and plain_id(n) not in ids
    ]:
        guess(
            f"{name}: columns {listing(partial)} are not in every file, and are taken as gaps there"
        )
    joined = {}
    for column, found in columns.items():
        sample = next(iter(found.values()))
        gap = np.nan if sample.dtype.kind in "iuf" else None
        pieces = [found.get(at, pd.Series([gap] * len(t))) for at, t in enumerate(tables)]
        if len({piece.dtype.kind for piece in pieces}) > 1:
            pieces = [piece.astype(object) for piece in pieces]
        joined[column] = pd.concat(pieces, ignore_index=True)
    codes, names = pd.factorize(np.array([table.name for table in tables], dtype=object))
    files = pd.Categorical.from_codes(np.repeat(codes, [len(t) for t in tables]), pd.Index(names))
    lines = np.concatenate([table.lines for table in tables])
    levels = first.levels if all(table.levels == first.levels for table in tables) else []
    return dataclasses.replace(
        first,
        name=name,
        columns=joined,
        lines=lines,
        files=files,
        levels=levels if set(joined) == set(first.columns) else [],
    )


def _with_stations(parts: list[tuple[str | None, Table]], ids: set[str]) -> list[Table]:
    """The tables, with a column of stations where only their names or titles tell the station."""
    tables, taken, unused = [], [], []
    for label, table in parts:
        if _tells_stations(table, ids) and not (label and _is_one_unnamed_place(table)):
            unused += [] if label is None else [label]
            tables.append(table)
            continue
        station = label or _station_of(table, ids)
        details = {"station": station}
        if not ids and not coordinate_pairs(table.columns):
            details |= {m[1].lower(): m[2] for m in _DETAIL.finditer("\n".join(table.titles))}
        if label is None:
            taken.append(f"{station!r} for {table.name}")
        tables.append(table.beside({n: [text] * len(table) for n, text in details.items()}))
    if taken:
        more = ", ..." if len(taken) > 3 else ""
        guess(f"each file is taken to hold one station: {', '.join(taken[:3])}{more}")
    name_unused_keys(unused)
    return tables


def name_unused_keys(keys: list[str]) -> None:
    """Warn that these keys of a dict of sources do not become stations."""
    if keys:
        guess(
            f"the keys {listing(keys, 3)} are not taken for stations, as their sources tell their "
            "own; give those in a list"
        )


def _is_one_unnamed_place(table: Table) -> bool:
    pairs = coordinate_pairs(table.columns)
    if not pairs or table.options.site is not None or named(table.columns, SITE_NAMES):
        return False
    return bool(table.groups(pairs[0].names).max() == 0)


def _tells_stations(table: Table, ids: set[str]) -> bool:
    """Whether a column, the header or the coordinates of the rows tell the stations."""
    usual = named(table.columns, SITE_NAMES)
    usual = [n for n in usual if key(n) != "id" or len(table.distinct(n)[1]) < max(len(table), 2)]
    if table.options.site is not None or usual or (coordinate_pairs(table.columns) and not ids):
        return True
    header = [*table.columns, *(text for level in table.levels for text in level.texts.values())]
    if any(plain_id(name) in ids for name in header if name):
        return True
    worded = [
        n
        for n in table.columns
        if n != INDEX and all(plain_id(t) in ids for t in table.first(n) or [""])
    ]
    single = [
        n for n in worded if len(table.distinct(n)[1]) == 1 or not table.first(n)[0].isdigit()
    ]
    return (bool(single) and not _ids_in(table.name, ids)) or any(
        not table.first(n)[0].isdigit() for n in single
    )


def _station_of(table: Table, ids: set[str]) -> str:
    stem = _ENDINGS.sub("", table.name, count=1)
    if table.name == "the data":
        raise ValueError("a source in the list has no column of stations; give a dict by station")
    if not ids or plain_id(stem) in ids:
        return stem
    found = _ids_in(stem, ids) or _ids_in(" ".join(table.titles), ids)
    if len(found) > 1:
        raise ValueError(
            f"{table.name} could be the file of stations {listing(found)}; give a dict of the "
            "files by station"
        )
    return found[0] if found else stem


def _ids_in(text: str, ids: set[str]) -> list[str]:
    """The ids that are whole words, or runs of words, in a text; not those within a longer one."""
    cuts = sorted({at for m in re.finditer(r"\d+|[^\W\d_]+", text[:2000]) for at in m.span()})
    spans = [
        (a, b)
        for i, a in enumerate(cuts)
        for b in cuts[i + 1 : i + 12]
        if plain_id(text[a:b]) in ids
    ]
    outer = [s for s in spans if not any(o != s and o[0] <= s[0] and s[1] <= o[1] for o in spans)]
    return list(dict.fromkeys(text[a:b] for a, b in outer))
