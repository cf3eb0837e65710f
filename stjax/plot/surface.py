"""Values at places, drawn as their polygons, as cells on a grid, or as dots."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import PatchCollection
from matplotlib.patches import PathPatch, Polygon
from matplotlib.path import Path

from stjax.data import find_coordinates
from stjax.data.readings import Data
from stjax.plot.canvas import INK, label, plain


class Surface:
    """The places of an array over `site`, on a map. With one coordinate they lie along a strip."""

    def __init__(self, values: xr.DataArray, shapes: Any = None) -> None:
        along = [n for n, c in values.coords.items() if c.dims == ("site",) and n != "site"]
        self.names = [str(name) for name in along if values[name].dtype.kind in "iuf"][:2]
        if not self.names:
            raise ValueError("the values have no coordinates along 'site' to draw them at")
        coords = np.column_stack([values[name] for name in self.names]).astype(float)
        self.lonlat = len(self.names) == 2 and _are_degrees(self.names)
        self.middle = _middle_longitude(coords[:, 0]) if self.lonlat else 0.0
        self.x, self.y = self.project(coords)
        self.columns, self.rows = _cells(self.x), _cells(self.y)
        self.areas = None if shapes is None else self._areas(values["site"].values, shapes)

    def _areas(self, sites: Any, data: Any) -> list[Path]:
        shapes = getattr(data, "shapes", None) or {}
        for site in (site for site in sites if site not in shapes):
            raise ValueError(
                f"shapes= has no polygon for the site {str(site)!r}; give data that were read with "
                "sites='districts.geojson'"
            )

        def closed(ring: np.ndarray) -> Path:
            return Path(np.column_stack(self.project([*ring, ring[0]])), closed=True)

        return [Path.make_compound_path(*map(closed, shapes[site])) for site in sites]

    def project(self, coords: Any) -> tuple[np.ndarray, np.ndarray]:
        """Longitudes go to the turn of the circle on which the places lie together."""
        coords = np.asarray(coords, dtype=float)
        x = coords[:, 0]
        if self.lonlat:
            x = x - 360 * np.round((x - self.middle) / 360)
        return x, coords[:, 1] if len(self.names) == 2 else np.zeros(len(x))

    @property
    def size(self) -> tuple[float, float]:
        """Inches that suit the map and its colour bar."""
        height, width = np.ptp(self.y) * self.aspect, np.ptp(self.x)
        return 5.6, 0.9 + 4.0 * float(np.clip(height / width if width else 1, 0.3, 1.2))

    @property
    def aspect(self) -> float:
        middle = (self.y.min() + self.y.max()) / 2
        return 1 / max(np.cos(np.radians(middle)), 0.1) if self.lonlat else 1.0

    def arrange(self, values: Any) -> np.ndarray:
        """`(row, column)` cells if the places fill enough of a grid, or else as they are."""
        values = np.asarray(values, dtype=float)
        if self.columns is None or self.rows is None or self.areas:
            return values
        (columns, x_edges), (rows, y_edges) = self.columns, self.rows
        shape = (len(y_edges) - 1, len(x_edges) - 1)
        distinct = len(np.unique(rows * shape[1] + columns)) == len(values)
        if not distinct or shape[0] * shape[1] > 4 * len(values) or len(values) < 9:
            return values
        cells = np.full(shape, np.nan)
        cells[rows, columns] = values
        return cells

    def limits(self, values: Any, outline: Any, style: dict[str, Any]) -> dict[str, Any]:
        """`style` with colours that span the `(..., site)` values on show, by default."""
        values = np.asarray(values, dtype=float)
        if outline is not None and self.arrange(self.x).ndim == 2:
            border = Path(np.column_stack(self.project(outline)))
            values = values[..., border.contains_points(np.column_stack([self.x, self.y]))]
        values = values[np.isfinite(values)]
        if "norm" in style or not values.size:
            return style
        return {"vmin": values.min(), "vmax": values.max()} | style

    def draw(self, ax: Axes, values: Any, name: Any, outline: Any = None, **style: Any) -> Any:
        """The coloured artist, whose `set_array` takes what `arrange` gives."""
        arranged, style = self.arrange(values), self.limits(values, outline, style)
        if self.areas:
            limits = style.pop("vmin", None), style.pop("vmax", None)
            edges: dict[str, Any] = {"edgecolors": "white", "linewidths": 0.3}
            patches = list(map(PathPatch, self.areas))
            artist = ax.add_collection(
                PatchCollection(patches, array=arranged, clim=limits, **edges | style)
            )
            ax.autoscale_view()
        elif arranged.ndim == 2 and self.columns and self.rows:
            artist = ax.pcolormesh(self.columns[1], self.rows[1], arranged, **style)
        else:
            dots = {"s": min(500 / len(arranged) ** 0.5, 70), "linewidths": 0}
            artist = ax.scatter(self.x, self.y, c=arranged, plotnonfinite=True, **dots | style)
        if outline is not None:
            corners = np.column_stack(self.project(outline))
            border = ax.add_patch(Polygon(corners, fill=False, edgecolor=INK, linewidth=0.7))
            if arranged.ndim == 2:
                artist.set_clip_path(border)
            ax.autoscale_view()
        label(ax, "", *self.names)
        if len(self.names) == 2:
            ax.set_aspect(self.aspect)
        else:
            ax.set_yticks([])
        ax.locator_params(nbins=5)
        # An inset keeps the height of the map, which its fixed aspect may have shrunk.
        ax.figure.colorbar(artist, cax=ax.inset_axes((1.03, 0, 0.035, 1)), label=plain(name or ""))
        return artist

    def mark(self, ax: Axes, stations: Data) -> None:
        style = {"markersize": 3, "markeredgewidth": 0.4, "markeredgecolor": "white"}
        ax.plot(*self.project(stations.coords), "o", color=INK, **style)


def _are_degrees(names: list[str]) -> bool:
    try:
        return find_coordinates(names).lonlat
    except ValueError:
        return False


def _middle_longitude(lons: np.ndarray) -> float:
    """As given, unless cutting the circle elsewhere would halve the width of the map."""
    turned = np.sort(lons % 360)
    gaps = np.diff(turned, append=turned[0] + 360)
    if 360 - gaps.max() < np.ptp(lons) / 2:
        return float((turned[gaps.argmax()] + gaps.max() / 2 + 180) % 360)
    return float(lons.min() + lons.max()) / 2


def _cells(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The cell of each position and the cells' edges, if positions are about evenly spaced."""
    levels, level = np.unique(positions, return_inverse=True)
    if len(levels) < 2:
        return None
    gaps = np.diff(levels)
    counts = np.round(gaps / gaps.min())
    if abs(gaps / gaps.min() / counts - 1).max() > 0.1 or counts.sum() > len(positions):
        return None
    index = np.concatenate([[0], counts.cumsum()]).astype(int)
    centres = np.interp(np.arange(index[-1] + 1), index, levels)
    padded = np.pad(centres, 1, "reflect", reflect_type="odd")
    return index[level], (padded[1:] + padded[:-1]) / 2
