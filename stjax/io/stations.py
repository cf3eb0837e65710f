"""Tables of sites: reading them, and matching the sites of a data set to them by name."""

import collections
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stjax.data.columns import (
    SITE_NAMES,
    Coordinates,
    find_coordinates,
    is_degrees,
    key,
    named,
    pick,
)
from stjax.data.labels import check_coordinates
from stjax.data.unplaced import UNPLACED, stand_ins
from stjax.io.account import applied, checking, guess, note
from stjax.io.doubts import doubt_places
from stjax.io.formats.geojson import FEATURE_ID, SHAPE
from stjax.io.options import Options
from stjax.io.places import load_places
from stjax.io.tables import cells
from stjax.io.tables.table import INDEX, Table

_ID_LIKE = re.compile(r"(^|_)(id|wmo|icao|code)$|^(station|stations|site)_(nr|num)$")


class Stations(NamedTuple):
    """Sites indexed by id, which columns place them, and what messages call the table."""

    frame: pd.DataFrame
    coordinates: Coordinates
    name: str


def read_sites(
    source: Any,
    *,
    site: str | None = None,
    coords: Any = None,
    lonlat: bool | None = None,
    missing: Any = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    header: Any = None,
    names: Any = None,
) -> pd.DataFrame:
    """A table of sites, such as stations or the places at which to predict.

    It is indexed by the text of its id column, or by row number if it has none. Columns keep their
    names, and hold floats or text. `find_coordinates` tells which are the coordinates. The
    arguments are those of `read`.
    """
    options = Options(
        site=site,
        coords=coords,
        lonlat=lonlat,
        missing=missing,
        decimal=decimal,
        delimiter=delimiter,
        encoding=encoding,
        sheet=sheet,
        header=header,
        names=names,
    )
    with checking(options.given):
        return sites_in(load_places(source, "the table of sites", options))


def sites_in(table: Table) -> pd.DataFrame:
    """What `read_sites` gives for a table."""
    if table.options.site is not None:
        pick(table.columns, table.options.site, table.name)
        applied(table.options, "site")
    frame, found, where = as_stations(table)
    axes, degrees = found
    if frame.index.dtype.kind == "i":
        check_rows(table, found, frame[list(axes)].to_numpy())
    try:
        check_coordinates(frame[list(axes)].to_numpy(), frame.index, degrees)
    except ValueError as error:
        raise ValueError(f"{where}: {error}") from None
    if SHAPE in frame:
        guess(f"{where} holds polygons, which are taken at their centroids")
    return frame.drop(columns=SHAPE, errors="ignore")


def check_rows(table: Table, found: Coordinates, places: np.ndarray, remedy: str = "") -> None:
    """Refuse `(row, axis)` places that are missing or impossible, where rows have no station."""
    if (absent := np.isnan(places)).any():
        row, axis = np.argwhere(absent)[0]
        raise ValueError(
            f"{table.place(row, found.names[axis])}: the place has no coordinates; add them, or "
            f"leave the {table.unit} out{remedy}"
        )
    if found.lonlat and (beyond := np.abs(places) > [360, 90]).any():
        row, axis = np.argwhere(beyond)[0]
        raise ValueError(
            f"{table.place(row, found.names[axis])}: {places[row, axis]:g} is no "
            f"{('longitude', 'latitude')[axis]}; are longitude and latitude swapped? If these are "
            "not degrees, give lonlat=False"
        )


def as_stations(table: Table, wanted: Any = ()) -> Stations:
    """The sites in `table`. Its id column is the one that holds most of the `wanted` ids."""
    options = table.options
    found = find_coordinates(table.columns, options.coords, lonlat=options.lonlat, where=table.name)
    column = _id_column(table, found, {plain_id(name) for name in wanted})
    note("coordinates", f"{', '.join(found.names)} in {table.name}, by {column or 'row'}")
    index = (
        pd.RangeIndex(len(table))
        if column is None
        else pd.Index(site_ids(table, column), name="site")
    )
    columns = {
        name: cells.numbers(table, [name], degrees=found.lonlat)[:, 0]
        if name in found.names
        else cells.covariate(table, name)
        for name in table.columns
        if name not in (column, INDEX)
    }
    frame = pd.DataFrame(columns, index=index)
    doubt_places(table, found, frame[list(found.names)].to_numpy())
    repeated = frame.assign(**{INDEX: index}).duplicated().to_numpy()
    if (clash := index.duplicated() & ~repeated).any():
        row = int(np.argmax(clash))
        raise ValueError(
            f"{table.place(row)}: station {index[row]!r} is already on {table.unit} "
            f"{table.lines[np.argmax(index == index[row])]} with other details; remove one"
        )
    return Stations(frame.loc[~repeated], found, table.name)


def site_ids(table: Table, column: str) -> np.ndarray:
    """The column as text. `NA` is an id like any other, but an empty cell is refused."""
    codes, ids = site_codes(table, column)
    return np.array(ids, dtype=object)[codes]


def site_codes(table: Table, column: str) -> tuple[np.ndarray, list[str]]:
    """For each row an index into the distinct ids of a column, and those ids."""
    codes, ids = table.distinct(column)
    if "" in ids:
        row = np.argmax(codes == ids.index(""))
        raise ValueError(f"{table.place(row, column)}: the station id is missing")
    return codes, ids


def plain_id(name: str) -> str:
    """An id without what a spreadsheet may have changed: letter case, and zeros around a number."""
    number = re.fullmatch(r"0*(\d+)(\.0)?", name)
    return number[1] if number else name.casefold()


def possible_ids(sites: Table | None) -> set[str]:
    """Whatever may be the id of a station in the table, as `plain_id` gives it."""
    if sites is None:
        return set()
    usual = named(sites.columns, (*SITE_NAMES, key(sites.options.site or "site")))
    others = [name for name in sites.columns if not is_degrees(name)]
    names = usual + [n for n in others if _ID_LIKE.search(key(n))] if usual else others[:2]
    return {plain_id(text) for name in names for text in sites.distinct(name)[1]}


def unplaced(ids: Any) -> Stations:
    """Stations with no known places: districts, or those of a file that is inspected by itself."""
    note("coordinates", "none; give a table of stations with sites=")
    frame = pd.DataFrame(stand_ins(ids), pd.Index(list(ids)), list(UNPLACED))
    return Stations(frame, Coordinates(UNPLACED, False), "the stations")


def match(ids: Any, stations: Stations, where: str, unlocated: str) -> np.ndarray:
    """The row in `stations` of each id, or -1 for a site to be dropped.

    Letter case and leading zeros count only where they tell stations apart.
    """
    known = [str(name) for name in stations.frame.index]
    folded: dict[str, int] = {}
    for row, name in enumerate(known):
        folded[name.casefold()] = -1 if name.casefold() in folded else row
    exact = {name: row for row, name in enumerate(known)}
    rows = np.array([exact.get(name, folded.get(name.casefold(), -1)) for name in ids])
    if (rows < 0).any():
        plain = {plain_id(name): row for row, name in enumerate(known)}
        counts = [collections.Counter(map(plain_id, names)) for names in (ids, known)]
        alike = [
            at for at in np.flatnonzero(rows < 0) if all(c[plain_id(ids[at])] == 1 for c in counts)
        ]
        rows[alike] = [plain[plain_id(ids[at])] for at in alike]
        if alike:
            guess(
                f"station {ids[alike[0]]!r} in {where} is taken for {known[rows[alike[0]]]!r} in "
                f"{stations.name}; {len(alike)} of the ids match only without their zeros"
            )
    placed = np.isfinite(stations.frame[list(stations.coordinates.names)].to_numpy().sum(axis=1))
    lost = (rows < 0) | ~placed[rows]
    if lost.any() and (unlocated == "error" or lost.all()):
        at = int(np.argmax(lost))
        name = ids[at]
        problem = f"has no coordinates in {stations.name}"
        if rows[at] < 0:
            problem = f"is in {where} but not in {stations.name}"
            if similar := [other for other in known if _loosely(other) == _loosely(name)]:
                problem += f", which has {similar[0]!r} (ids are text)"
        others = f", like {lost.sum() - 1} more" if lost.sum() > 1 else ""
        remedy = "check site=" if lost.all() else "or leave it out with unlocated='drop'"
        raise ValueError(f"station {name!r} {problem}{others}; add it there, {remedy}")
    return np.where(lost, -1, rows)


def _loosely(name: str) -> str:
    return key(re.sub(r"\.0$", "", name)).lstrip("0")


def _id_column(table: Table, coordinates: Coordinates, wanted: set[str]) -> str | None:
    others = [name for name in table.columns if name not in (*coordinates.names, SHAPE)]
    if table.options.site is not None and (given := named(others, (key(table.options.site),))):
        return given[0]
    usual = named(others, SITE_NAMES)
    # A column of numbers, row numbers above all, may hold the wanted ids by chance.
    texts = [name for name in others if name not in usual and not cells.is_numeric(table, name)]

    def overlap(name: str) -> int:
        return len(wanted & {plain_id(text) for text in table.distinct(name)[1]})

    def rows(name: str) -> dict[str, int]:
        ids = map(plain_id, table.text(name))
        return {text: row for row, text in enumerate(ids) if text in wanted}

    numbers = [name for name in others if not usual or _ID_LIKE.search(key(name))]
    numbers.sort(key=lambda name: name in (INDEX, FEATURE_ID))
    for candidates in (usual + texts, numbers):
        if wanted and candidates and overlap(best := max(candidates, key=overlap)):
            rivals = [n for n in candidates if overlap(n) == overlap(best) and n != FEATURE_ID]
            if rivals := [n for n in rivals if n != INDEX and rows(n) != rows(best)]:
                guess(
                    f"{table.name}: column {best!r} is taken for the ids, though {rivals[0]!r} "
                    "holds as many of them, in other rows; see site="
                )
            return best
    if usual:
        return usual[0]
    return INDEX if INDEX in texts else None
