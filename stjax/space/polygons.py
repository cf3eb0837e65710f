"""Polygons as lists of rings: their centres, what lies inside them, and which of them touch."""

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

Rings = list[np.ndarray]
"""The `(vertex, 2)` outlines of one area. Outer ones run anticlockwise, and holes clockwise."""

Shapes = dict[str, Rings]
"""Areas by the names of their sites."""


def rings_of(geometry: Mapping[str, Any]) -> Rings:
    """From a GeoJSON Polygon or MultiPolygon."""
    kind, coordinates = geometry["type"], geometry.get("coordinates") or []
    if kind not in ("Polygon", "MultiPolygon"):
        raise ValueError(f"it is a {kind}")
    polygons = [coordinates] if kind == "Polygon" else coordinates
    return [_oriented(ring, not k) for polygon in polygons for k, ring in enumerate(polygon)]


def _oriented(vertices: Any, outer: bool) -> np.ndarray:
    ring = np.array(vertices, dtype=float)
    if ring.ndim != 2 or len(ring) < 3 or ring.shape[1] < 2 or not np.isfinite(ring).all():
        raise ValueError("a polygon needs three or more vertices, each of two finite numbers")
    ring = ring[:, :2]
    return ring if (_wedges(ring - ring[0]).sum() > 0) == outer else ring[::-1]


def _wedges(ring: np.ndarray) -> np.ndarray:
    """Twice the signed area of the triangle between the origin and each edge."""
    following = np.roll(ring, -1, axis=0)
    return ring[:, 0] * following[:, 1] - ring[:, 1] * following[:, 0]


def centroid(rings: Rings, lonlat: bool = False) -> np.ndarray:
    """The centre of mass, in the plane of the coordinates."""
    origin = rings[0][0]
    moved = [ring - origin for ring in rings]
    if lonlat:  # An area may be cut in two at the antimeridian.
        moved = [ring - [360 * np.round(ring[0, 0] / 360), 0] for ring in moved]
    area = sum(_wedges(ring).sum() for ring in moved)
    moment = sum(_wedges(ring) @ (ring + np.roll(ring, -1, axis=0)) for ring in moved)
    return origin + (moment / (3 * area) if area else np.vstack(moved).mean(axis=0))


def as_areas(given: Any) -> list[Rings]:
    """From `(vertex, 2)` arrays, GeoJSON, its file, or anything with `__geo_interface__`."""
    try:
        return list(_areas(given))
    except (ValueError, TypeError, KeyError, OSError) as error:
        raise ValueError(
            f"{given!r:.40} does not describe polygons ({error}); give arrays of vertices, "
            "GeoJSON or its path, or a GeoDataFrame"
        ) from None


def _areas(given: Any) -> Iterator[Rings]:
    if isinstance(given, str | os.PathLike):
        given = json.loads(Path(given).expanduser().read_text("utf-8-sig"))
    given = getattr(given, "__geo_interface__", given)
    if not isinstance(given, Mapping):
        given = given.to_numpy() if hasattr(given, "to_numpy") else given
        if len(given) and not isinstance(given[0], str | Mapping) and _is_vertex(given[0]):
            yield [_oriented(given, True)]
        else:
            yield from (area for member in given for area in _areas(member))
    elif "features" in given or "geometries" in given:
        yield from _areas(given.get("features") or given.get("geometries") or [])
    else:
        yield from _areas(given["geometry"]) if "geometry" in given else [rings_of(given)]


def _is_vertex(item: Any) -> bool:
    return isinstance(item, Sequence | np.ndarray) and len(item) > 0 and np.isscalar(item[0])


def inside(areas: Sequence[Rings], places: np.ndarray, lonlat: bool = False) -> np.ndarray:
    """Whether each of the `(place, 2)` lies in any of the areas."""
    from matplotlib.path import Path as Outline

    found = np.zeros(len(places), bool)
    for rings in areas:
        crossings = np.zeros(len(places), int)
        for ring in rings:
            west, near = ring[:, 0].min(), places.copy()
            if lonlat:
                near[:, 0] = west + (near[:, 0] - west) % 360
            boxed = np.flatnonzero(((near >= ring.min(0)) & (near <= ring.max(0))).all(axis=1))
            crossings[boxed] += Outline(ring).contains_points(near[boxed])
        found |= crossings % 2 == 1
    return found


def touching(areas: Sequence[Rings], snap: float | None, by_edge: bool) -> np.ndarray:
    """`(pair, 2)` areas whose outlines meet at a point or, `by_edge`, at two or more.

    They meet where a vertex of one is within `snap` of an edge of the other; by default, a ten
    millionth of the map's width.
    """
    from scipy.spatial import KDTree

    owner = np.concatenate([np.full(sum(map(len, rings)), k) for k, rings in enumerate(areas)])
    starts = np.vstack([ring for rings in areas for ring in rings])
    edges = np.vstack([np.roll(ring, -1, axis=0) for rings in areas for ring in rings]) - starts
    snap = 1e-7 * float(np.ptp(starts, axis=0).max()) if snap is None else snap
    lengths = np.linalg.norm(edges, axis=1)
    near = KDTree(starts).query_ball_point(starts + edges / 2, lengths / 2 + snap)
    edge, vertex = np.repeat(np.arange(len(near)), list(map(len, near))), np.concatenate(near)
    offsets = starts[vertex] - starts[edge]
    along = (offsets * edges[edge]).sum(axis=1) / np.where(lengths > 0, lengths, 1)[edge] ** 2
    gaps = np.linalg.norm(offsets - along.clip(0, 1)[:, None] * edges[edge], axis=1)
    met = (gaps <= snap) & (owner[edge] != owner[vertex])
    both = np.sort([owner[edge[met]], owner[vertex[met]]], axis=0).T
    pairs, first, which = np.unique(both, axis=0, return_index=True, return_inverse=True)
    if not by_edge:
        return pairs
    points = starts[vertex[met]]
    apart = np.linalg.norm(points - points[first[which.ravel()]], axis=1) > 2 * snap
    return pairs[np.unique(which.ravel()[apart])]
