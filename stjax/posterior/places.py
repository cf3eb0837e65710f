"""The places that a table, a file, an array or a grid describes."""

import contextlib
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from stjax.data import Panel, find_coordinates
from stjax.data.aligning import unmasked
from stjax.data.arguments import coordinate_table
from stjax.data.columns import SITE_NAMES, coordinate_pairs, named, pick
from stjax.data.labels import find, listing
from stjax.io.stations import read_sites
from stjax.space.longitudes import arc
from stjax.space.sites import distances


def grid(data: Panel, cells: int = 80, *, margin: float = 0.03) -> pd.DataFrame:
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


def as_places(at: Any, data: Panel, *, any_id: bool = False) -> Panel:
    """A panel at the places that `at` describes. Only its sites and covariates are meant.

    A table's rows are named by a column `station`, `site` or `id`. One of the other usual names
    serves if it holds a fitted station, or with `any_id`.
    """
    if isinstance(at, Panel):
        names, own = data.coord_names, at.coord_names
        swapped = own != names and set(own) == set(names)
        if at.lonlat != data.lonlat or len(own) != len(names) or swapped:
            raise ValueError(
                f"the targets are in ({', '.join(own)}), but the data in ({', '.join(names)})"
            )
        return at
    return _from_table(_as_table(at, data), data, any_id)


def _as_table(at: Any, data: Panel) -> pd.DataFrame:
    names = data.coord_names
    if isinstance(at, str | os.PathLike) or hasattr(at, "read"):
        return _read(at, data)
    if isinstance(at, pd.Series) and _places(at.index, data):
        return at.to_frame().T.infer_objects()
    if hasattr(at, "to_dataframe"):
        if hasattr(at, "data_vars"):
            return at.to_dataframe().reset_index()
        if _places(at.coords, data):
            return at.to_dataframe("value").reset_index()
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
        return data.site_table.iloc[find(data.sites, at, "site")]
    coords = np.asarray(unmasked(at), dtype=float)
    if coords.ndim < 2 and coords.size % len(names) == 0:
        coords = coords.reshape(-1, len(names))
    if coords.ndim != 2 or coords.shape[1] != len(names):
        raise ValueError(f"the targets have shape {coords.shape}, but need (site, {len(names)})")
    return pd.DataFrame(coords, columns=list(names))


def _places(labels: Any, data: Panel) -> bool:
    """Whether there are coordinates among these names."""
    return set(data.coord_names) <= set(labels) or bool(coordinate_pairs(labels))


def _read(source: Any, data: Panel) -> pd.DataFrame:
    if not hasattr(source, "read"):
        for coords in (data.coord_names, None):
            with contextlib.suppress(ValueError):
                return read_sites(source, lonlat=data.lonlat, coords=coords)
    # Coordinates of the other kind are read, so that they can be refused by name.
    return read_sites(source)


def _from_table(table: pd.DataFrame, data: Panel, any_id: bool) -> Panel:
    if table.empty:
        raise ValueError("there are no sites to predict at")
    table = table.rename(columns=str)
    names = _coordinate_columns(table, data)
    if not all(pd.api.types.is_numeric_dtype(table[name]) for name in names):
        table = read_sites(table, coords=names, lonlat=data.lonlat)
    for column in named(table.columns, SITE_NAMES):
        plain, ids = column.strip().lower() in ("station", "site", "id"), table[column].astype(str)
        if ids.is_unique and (plain or any_id or not set(ids).isdisjoint(data.sites.astype(str))):
            table = table.set_index(ids).drop(columns=[column] if plain else [])
            break
    if not table.index.is_unique:
        table = table.reset_index(drop=True)
    return Panel(
        np.full((1, len(table)), np.nan),
        table[names].to_numpy(dtype=float, na_value=np.nan),
        lonlat=data.lonlat,
        site_table=table.drop(columns=names),
        coord_names=data.coord_names,
    )


def _coordinate_columns(table: pd.DataFrame, data: Panel) -> list[str]:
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


def stations_at(
    places: Panel, position: np.ndarray, data: Panel, network: np.ndarray, *, by_place: bool
) -> np.ndarray:
    """For each of `places`, the index of the station of `data` that it is, or -1.

    It is the one with its name and place or else, with `by_place`, the first at its place.
    `position` and `network` are the positions of the two, which may differ by rounding.
    """
    from scipy.spatial import KDTree

    slack = 1e-9 * distances(network[:1], network).max() + 1e-14 * np.abs(network).max()
    found = data.sites.astype(str).get_indexer(places.sites.astype(str))
    found[np.linalg.norm(position - network[found], axis=1) > slack] = -1
    if not by_place:
        return found
    distinct, first = np.unique(network, axis=0, return_index=True)
    _, nearest = KDTree(distinct).query(position, distance_upper_bound=slack + 1e-150)
    return np.where(found >= 0, found, np.append(first, -1)[nearest])
