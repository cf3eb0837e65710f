"""Nodes and triangles around some places: triangular lattices that coarsen away from them.

Each lattice has twice the spacing of the one before, and is a part of it. So no two nodes are
closer than the finest spacing, and no triangle is thin.
"""

import numpy as np

from stjax.numerics.memory import TooLargeError
from stjax.space.sites import EARTH_RADIUS_KM, local_frame, to_cartesian

_MOST_NODES = 2_000_000
SPACING = 1.4
"""In cutoffs. Thinning places to a cutoff, as sdmTMB does, leaves them about this far apart."""

_REACH = 1.2
"""In its own spacings, how far from a place a lattice goes on."""

_WIDEST = np.radians(70)
"""Places that lie further than this from their centre get a mesh of the whole sphere."""

_BASIS = np.array([[1, 0], [0.5, 0.75**0.5]])


def default_cutoff(coords: np.ndarray, lonlat: bool) -> float:
    """About a node for every four places over their box, and from 400 to 2,500 of them."""
    position = to_cartesian(coords, local_frame(coords))[:, :2] if lonlat else coords
    sides, count = np.ptp(position, axis=0), len(np.unique(coords, axis=0))
    area = np.prod(sides.clip(sides.max() / 10))
    return float(f"{np.sqrt(area / np.clip(count / 4, 400, 2500)) / SPACING:.2g}")


def around(
    coords: np.ndarray, lonlat: bool, cutoff: float, margin: float | None, max_edge: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and the triangles; see `Mesh.around`. From here on, `cutoff` is the spacing."""
    cutoff *= SPACING
    if not lonlat:
        return _planar(coords, cutoff, margin, max_edge)
    frame = local_frame(coords)
    unit = to_cartesian(coords, frame) / EARTH_RADIUS_KM
    angle = np.arctan2(np.hypot(*unit.T[:2]), unit[:, 2])
    if angle.max() > _WIDEST:
        unit, triangles = _global(cutoff)
        return in_degrees(unit), triangles
    # The azimuthal equidistant projection, and back.
    flat = EARTH_RADIUS_KM * unit[:, :2] / np.sinc(angle / np.pi)[:, None]
    nodes, triangles = _planar(flat, cutoff, margin, max_edge)
    angle = np.hypot(*nodes.T) / EARTH_RADIUS_KM
    if angle.max() > 2.3:
        unit, triangles = _global(cutoff)
        return in_degrees(unit), triangles
    across = nodes / EARTH_RADIUS_KM * np.sinc(angle / np.pi)[:, None]
    return in_degrees(np.column_stack([across, np.cos(angle)]) @ frame), triangles


def in_degrees(unit: np.ndarray) -> np.ndarray:
    x, y, z = unit.T
    return np.degrees(np.column_stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]))


def _check_count(count: float, cutoff: float) -> None:
    if count > _MOST_NODES:
        raise TooLargeError(
            f"a mesh with a cutoff of {cutoff / SPACING:g} would have over {_MOST_NODES:,} nodes",
            "use a larger cutoff or max_edge, in the unit of the coordinates or in km",
        )


def _global(cutoff: float) -> tuple[np.ndarray, np.ndarray]:
    """A Fibonacci lattice, whose closest points are 3.09 / √n radians apart."""
    from scipy.spatial import ConvexHull

    count = max(int((3.09 * EARTH_RADIUS_KM / cutoff) ** 2), 20)
    _check_count(count, cutoff)
    height, turn = 1 - (2 * np.arange(count) + 1) / count, np.pi * (3 - 5**0.5) * np.arange(count)
    radius = np.sqrt(1 - height**2)
    unit = np.column_stack([radius * np.cos(turn), radius * np.sin(turn), height])
    return unit, ConvexHull(unit).simplices


def _planar(
    places: np.ndarray, cutoff: float, margin: float | None, max_edge: float | None
) -> tuple[np.ndarray, np.ndarray]:
    from scipy.spatial import Delaunay, KDTree

    centre, half = (places.min(0) + places.max(0)) / 2, np.ptp(places, axis=0) / 2
    margin = max(0.3 * float(half.max()), 2 * cutoff) if margin is None else margin
    max_edge = max(margin, 2 * cutoff) if max_edge is None else max_edge
    coarsest = int(np.log2(max(max_edge / cutoff, 1)) + 1e-9)
    spacing, tree = cutoff * 2**coarsest, KDTree(places - centre)

    # The coarsest lattice fills a box, with a ragged row to spare on each side.
    reach = half + margin + spacing * np.array([0.5, _BASIS[1, 1]])
    counts = (reach / (spacing * np.diag(_BASIS))).astype(int)
    _check_count(4.0 * np.prod(counts + 1.0), cutoff)
    column, row = (x.ravel() for x in np.meshgrid(*(np.arange(-n - 1, n + 2) for n in counts)))
    points = np.column_stack([column - row // 2, row]) * 2**coarsest
    points = points[(abs(points @ _BASIS * cutoff) <= reach).all(axis=1)]
    coarse, steps = points, np.array([[0, 0], [1, 0], [0, 1], [-1, 1], [-1, 0], [0, -1], [1, -1]])
    lattices = [points]
    for level in reversed(range(coarsest)):
        points = (points[:, None] + steps * 2**level).reshape(-1, 2)
        points = np.unique(points, axis=0)
        distance = tree.query(points @ _BASIS * cutoff)[0]
        boxed = (abs(points @ _BASIS * cutoff) <= half + margin).all(axis=1)
        points = points[boxed & (distance <= _REACH * 2**level * cutoff)]
        lattices.append(points)
        _check_count(sum(map(len, lattices)), cutoff)
    lattice = np.unique(np.vstack([coarse, *lattices]), axis=0) @ _BASIS
    triangles = Delaunay(lattice).simplices
    # Along a straight side of the hull, rounding can leave triangles with no area.
    sides = lattice[triangles[:, 1:]] - lattice[triangles[:, :1]]
    return centre + lattice * cutoff, triangles[abs(np.linalg.det(sides)) > 1e-3]
