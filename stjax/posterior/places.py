"""The places that a table, a file, an array or a grid describes."""

import contextlib
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from stjax.data.aligning import unmasked
from stjax.data.arguments import coordinate_table
from stjax.data.columns import SITE_NAMES, coordinate_pairs, find_coordinates, named, pick
from stjax.data.covariates import numbers_or_text
from stjax.data.export import site_table
from stjax.data.index import Index
from stjax.data.labels import Labels, as_labels, check_coordinates, find, listing
from stjax.data.readings import Data
from stjax.data.unplaced import UNPLACED, stand_ins
from stjax.io.formats.files import is_xarray
from stjax.io.places import table_of_places
from stjax.io.stations import read_sites
from stjax.space.graph import as_name
from stjax.space.longitudes import arc
from stjax.space.polygons import centroid


def grid(data: Data, cells: int = 80, *, margin: float = 0.03) -> pd.DataFrame:
    """A table of places on a regular grid over the sites, `cells` along its longer side.

    `margin` widens the box by this share on every side. Rows run west to east, then south to north.
    """
    coords = np.array(data.coords)
    if coords.shape[1] != 2:
        raise ValueError(f"a grid needs two coordinates, but the data have {coords.shape[1]}")
    squeeze = 1.0
    if data.lonlat:
        west, _ = arc(coords[:, 0])
        coords[:, 0] = west + (coords[:, 0] - west) % 360
        squeeze = np.cos(np.radians(coords[:, 1].mean()))
    spans = np.ptp(coords, axis=0)
    spans = np.where(spans > 0, spans, spans.max() or 1)
    lengths = spans * [squeeze, 1]
    counts = np.maximum(np.round(cells * lengths / lengths.max()).astype(int), 2)
    middles = (coords.min(axis=0) + coords.max(axis=0)) / 2
    x, y = (
        m + s * (0.5 + margin) * np.linspace(-1, 1, n)
        for m, s, n in zip(middles, spans, counts, strict=True)
    )
    return _mesh(
        dict(zip(data.coord_names, (x, y.clip(-90, 90) if data.lonlat else y), strict=True))
    )


def _mesh(axes: Mapping[str, Any]) -> pd.DataFrame:
    mesh = np.meshgrid(*(np.ravel(unmasked(axis)) for axis in axes.values()))
    return pd.DataFrame({name: values.ravel() for name, values in zip(axes, mesh, strict=True)})


def as_places(at: Any, data: Index, *, any_id: bool = False) -> Index:
    """The places that `at` describes, whatever times it has."""
    if isinstance(at, Data):
        check_same_axes(at.index, data)
        return at.index.as_places()
    return index_of(as_table(at, data), data, any_id=any_id)


def check_same_axes(targets: Index, data: Index) -> None:
    own, names = targets.coord_names, data.coord_names
    swapped = own != names and set(own) == set(names)
    if targets.lonlat != data.lonlat or len(own) != len(names) or swapped:
        remedy = f"; make them with lonlat={data.lonlat}" if targets.lonlat != data.lonlat else ""
        raise ValueError(
            f"the targets are in ({', '.join(own)}), but the data in ({', '.join(names)}){remedy}"
        )


def is_raster(at: Any) -> bool:
    return is_xarray(at)


def as_table(at: Any, data: Index) -> pd.DataFrame:
    """A row for each place that a table, a file, an array, a grid or names of stations describe."""
    names = data.coord_names
    if names == UNPLACED:
        return _by_names_alone(at)
    if isinstance(at, str | os.PathLike) or hasattr(at, "read"):
        return _read(at, data)
    if isinstance(at, pd.Series) and _places(at.index, data):
        return at.to_frame().T.infer_objects()
    if (decoded := table_of_places(at, names)) is not None:
        return decoded
    if hasattr(at, "data_vars"):
        return at.to_dataframe().reset_index()
    if is_xarray(at):
        if at.ndim == 2 and any(_places(index, data) for index in at.indexes.values()):
            return coordinate_table(at)
        at = at.to_numpy()
    if isinstance(at, Mapping):
        return _mesh(at)
    if isinstance(at, pd.DataFrame):
        return at.reset_index() if _places(at.index.names, data) else at
    if getattr(getattr(at, "dtype", None), "names", None):
        return pd.DataFrame(at)
    if np.ndim(at) == 1 and len(at) and all(isinstance(name, str) for name in at):
        stations = _with_empty_areas(site_table(data.as_stations()), data, at)
        return stations.iloc[find(stations.index, at, "site")]
    coords = np.asarray(unmasked(at), dtype=float)
    if coords.ndim < 2 and coords.size % len(names) == 0:
        coords = coords.reshape(-1, len(names))
    if coords.ndim != 2 or coords.shape[1] != len(names):
        raise ValueError(f"the targets have shape {coords.shape}, but need (site, {len(names)})")
    return pd.DataFrame(coords, columns=list(names))


def _with_empty_areas(stations: pd.DataFrame, data: Index, wanted: Any) -> pd.DataFrame:
    """With the centroid of each wanted polygon that has no readings."""
    shapes = data.labels.shapes or {}
    more = {
        k: centroid(shapes[k], data.lonlat)
        for k in wanted
        if k in shapes and k not in stations.index
    }
    if not more:
        return stations
    return pd.concat(
        [stations, pd.DataFrame.from_dict(more, "index", columns=list(data.coord_names))]
    )


def _by_names_alone(at: Any) -> pd.DataFrame:
    """Targets for data that have no coordinates."""
    if isinstance(at, str | os.PathLike):
        at = pd.read_csv(at, sep=None, engine="python") if os.path.isfile(at) else [at]
    table = at if isinstance(at, pd.DataFrame) else pd.DataFrame({"site": np.ravel(at)})
    column = next(iter(named(table.columns, SITE_NAMES)), None)
    if column is None and isinstance(table.index, pd.RangeIndex):
        raise ValueError(
            "the data have no coordinates, so the targets need names: a list of them, or a table "
            "with a column 'site'"
        )
    names = [as_name(name) for name in (table.index if column is None else table[column])]
    table = table.drop(columns=[] if column is None else [column])
    return table.assign(**{"site": names, UNPLACED[0]: stand_ins(names)[:, 0]})


def _places(labels: Any, data: Index) -> bool:
    """Whether there are coordinates among these names."""
    return set(data.coord_names) <= set(labels) or bool(coordinate_pairs(labels))


def _read(source: Any, data: Index) -> pd.DataFrame:
    if not hasattr(source, "read"):
        for coords in (data.coord_names, None):
            with contextlib.suppress(ValueError):
                return read_sites(source, lonlat=data.lonlat, coords=coords)
    # Coordinates of the other kind are read, so that they can be refused by name.
    return read_sites(source)


def index_of(
    table: pd.DataFrame, data: Index, *, times: pd.Index | None = None, any_id: bool = False
) -> Index:
    """The rows of a table as sites or, with `times`, as a list.

    They are named by a column `station`, `site` or `id`. One of the other usual names serves if it
    holds a fitted station, or with `any_id`.
    """
    if table.empty:
        raise ValueError("there are no sites to predict at")
    table = table.rename(columns=str)
    names = _coordinate_columns(table, data)
    if not all(pd.api.types.is_numeric_dtype(table[name]) for name in names):
        table = read_sites(table, coords=names, lonlat=data.lonlat)
    fitted, sites = data.labels.sites, None
    for column in named(table.columns, SITE_NAMES):
        plain, ids = column.strip().lower() in ("station", "site", "id"), table[column].astype(str)
        known = plain or any_id or (fitted is not None and bool(set(ids) & set(fitted.astype(str))))
        if known and (ids.is_unique or times is not None):
            sites, table = pd.Index(ids), table.drop(columns=[column] if plain else [])
            break
    coords = table[names].to_numpy(dtype=float, na_value=np.nan)
    columns = {
        str(name): numbers_or_text(cells)[None]
        for name, cells in table.items()
        if name not in names
    }
    if times is None:
        rows = table.index if table.index.is_unique else pd.RangeIndex(len(table))
        labels = Labels.none(as_labels(rows if sites is None else sites, len(table), "site"))
    else:
        labels = Labels(True, times, None, sites, pd.Index([]))
    check_coordinates(coords, labels.sites if times is None else None, data.lonlat)
    own = {name: column for name, column in columns.items() if name not in data.coord_names}
    return Index(coords, labels, own, {}, lonlat=data.lonlat, coord_names=data.coord_names)


def _coordinate_columns(table: pd.DataFrame, data: Index) -> list[str]:
    """The columns that stand for the data's coordinates, in their order."""
    wanted = data.coord_names
    with contextlib.suppress(ValueError):
        return [pick(table.columns, name, "") for name in wanted]
    pairs = coordinate_pairs(table.columns)
    if pairs and all(pair.lonlat != data.lonlat for pair in pairs):
        theirs, ours = (f"({', '.join(names)})" for names in (pairs[0].names, wanted))
        raise ValueError(
            f"the targets are planar {theirs}, but the data are in degrees {ours}; undo the "
            "projection first"
            if data.lonlat
            else f"the targets are in degrees {theirs}, but the data are planar {ours}; project "
            "the targets as the stations were"
        )
    if not pairs or len(wanted) != 2:
        raise ValueError(
            f"the targets need the coordinates {listing(wanted)}, but have the columns "
            f"{listing(table.columns)}"
        )
    names = list(find_coordinates(table, lonlat=data.lonlat, where="the table of targets").names)
    north_first = any(pair.names == wanted[::-1] for pair in coordinate_pairs(wanted))
    return names[::-1] if north_first else names
