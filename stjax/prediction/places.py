"""The places that a table, a file, an array or a grid describes."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from stjax.data import Panel, find_coordinates, read_sites
from stjax.data.labels import find, listing


def grid(data: Panel, cells: int = 80, *, margin: float = 0.03) -> pd.DataFrame:
    """A table of places on a regular grid over the sites, `cells` along its longer side.

    `margin` widens the box by this share on every side. Rows run west to east, then south to north.
    """
    coords = np.array(data.coords)
    if coords.shape[1] != 2:
        raise ValueError(f"a grid needs two coordinates, but the data have {coords.shape[1]}")
    squeeze = 1.0
    if data.lonlat:
        # Cut the circle of longitudes at its widest empty stretch, which may not be the date line.
        lons = np.sort(coords[:, 0] % 360)
        west = np.roll(lons, -1)[np.diff(lons, append=lons[0] + 360).argmax()]
        west = coords[np.argmin(abs(coords[:, 0] % 360 - west)), 0]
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
    mesh = np.meshgrid(*(np.ravel(axis) for axis in axes.values()))
    return pd.DataFrame({name: values.ravel() for name, values in zip(axes, mesh, strict=True)})


def as_places(at: Any, data: Panel) -> Panel:
    """A panel at the places that `at` describes. Only its sites and covariates are meant."""
    if isinstance(at, Panel):
        if at.lonlat != data.lonlat or at.coords.shape[1] != data.coords.shape[1]:
            raise ValueError(
                f"the targets are in ({', '.join(at.coord_names)}), but the data in "
                f"({', '.join(data.coord_names)})"
            )
        return at
    if isinstance(at, str | os.PathLike):
        at = read_sites(at, lonlat=data.lonlat)
    elif hasattr(at, "to_dataframe"):
        at = (
            at.to_dataframe() if hasattr(at, "data_vars") else at.to_dataframe("value")
        ).reset_index()
    elif isinstance(at, Mapping):
        at = _mesh(at)
    elif not isinstance(at, pd.DataFrame):
        if np.ndim(at) == 1 and all(isinstance(name, str) for name in at):
            at = data.site_table.iloc[find(data.sites, at, "site")]
        else:
            at = _from_array(np.asarray(at, dtype=float), data.coord_names)
    return _from_table(at, data)


def _from_array(coords: np.ndarray, names: tuple[str, ...]) -> pd.DataFrame:
    coords = (
        coords.reshape(-1, len(names))
        if coords.ndim < 2 and coords.size % len(names) == 0
        else coords
    )
    if coords.ndim != 2 or coords.shape[1] != len(names):
        raise ValueError(f"the targets have shape {coords.shape}, but need (site, {len(names)})")
    return pd.DataFrame(coords, columns=list(names))


def _from_table(table: pd.DataFrame, data: Panel) -> Panel:
    if table.empty:
        raise ValueError("there are no sites to predict at")
    table = table.rename(columns=str)
    ids = [
        c for c in table if c.strip().lower() in ("station", "site", "id") and table[c].is_unique
    ]
    if ids:
        table = table.set_index(table[ids[0]].astype(str)).drop(columns=ids[0])
    names = list(data.coord_names)
    if not set(names) <= set(table):
        names = list(
            find_coordinates(table, lonlat=data.lonlat, where="the table of targets").names
        )
        if len(names) != len(data.coord_names):
            raise ValueError(f"the targets need the coordinates {listing(data.coord_names)}")
    if not table.index.is_unique:
        table = table.reset_index(drop=True)
    return Panel(
        np.full((1, len(table)), np.nan),
        table[names].to_numpy(dtype=float),
        lonlat=data.lonlat,
        site_table=table.drop(columns=names),
        coord_names=data.coord_names,
    )
