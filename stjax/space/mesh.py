"""`Mesh`: triangles on the plane or the sphere, and their finite-element matrices."""

import dataclasses
import functools
import numbers
from typing import Any

import numpy as np

from stjax.numerics.arrays import Numbers, is_traced
from stjax.space import meshing, polygons
from stjax.space.markov import Domain
from stjax.space.sites import EARTH_RADIUS_KM, to_cartesian
from stjax.space.triangles import Finder

_DEGREES = ({"lon", "lat"}, {"longitude", "latitude"}, {"long", "lat"})


@dataclasses.dataclass(init=False, eq=False, repr=False)
class Mesh(Domain):
    """The triangles over which an `SPDE` field is linear. `Mesh.around(data)` builds one.

    Args:
        nodes: `(node, 2)`, in the coordinates of the data.
        triangles: `(triangle, 3)` numbers of nodes, counted from 0.
        lonlat: Whether the nodes are longitude and latitude; by default, only if they are a table
            whose columns are so named.
        barrier: What the field should flow around, such as land for a fish. Polygons, as arrays of
            vertices, GeoJSON or a GeoDataFrame; or a flag for each triangle.
        fraction: The range within a barrier, as a share of that outside.
    """

    nodes: np.ndarray
    triangles: np.ndarray
    lonlat: bool
    barrier: np.ndarray
    fraction: float
    source: list[Any] = dataclasses.field(compare=False)

    def __init__(
        self,
        nodes: Any,
        triangles: Any,
        *,
        lonlat: bool | None = None,
        barrier: Any = None,
        fraction: float = 0.1,
    ) -> None:
        self.nodes, self.lonlat = _as_places(nodes, lonlat, "nodes")
        self.triangles = _as_triangles(triangles, len(self.nodes))
        sides = self.corners[:, 1:] - self.corners[:, :1]
        if (flat := self.areas <= 1e-12 * (sides**2).sum(axis=(1, 2))).any():
            raise ValueError(
                f"triangle {flat.argmax()}, of the nodes {self.triangles[flat.argmax()].tolist()}, "
                "has no area; remove it"
            )
        if not 0 < fraction <= 1:
            raise ValueError(f"fraction is {fraction!r}, but it must be above 0 and at most 1")
        self.barrier, self.fraction = self._flags(barrier), float(fraction)
        self.source = []
        for array in (self.nodes, self.triangles, self.barrier):
            array.setflags(write=False)

    @classmethod
    def around(
        cls,
        data: Any,
        cutoff: float | None = None,
        *,
        margin: float | None = None,
        max_edge: float | None = None,
        lonlat: bool | None = None,
        barrier: Any = None,
        fraction: float = 0.1,
    ) -> "Mesh":
        """A mesh that is fine near the data, and coarser away from them.

        Lengths are in the unit of the coordinates, or in km for longitude and latitude. Places
        spread over much of the globe get an even mesh of all of it.

        Args:
            data: A Panel, Points, or `(place, 2)` coordinates.
            cutoff: No two nodes are closer. Near the data they are 1.4 times as far apart, as in
                sdmTMB. It should be under the field's `range`. By default it gives from a few
                hundred to a few thousand nodes.
            margin: How far the mesh reaches beyond the data's box, since a field varies too much
                within about three ranges of its edge. By default 15% of the box's longer side.
            max_edge: The most that nodes may be apart away from the data; by default the margin.
        """
        lonlat = getattr(data, "lonlat", lonlat)
        given = data.coords if hasattr(data, "lonlat") else data
        places, lonlat = _as_places(given, lonlat, "places")
        if not np.ptp(places, axis=0).any():
            raise ValueError("a mesh needs data at two or more places")
        for name, value in {"cutoff": cutoff, "margin": margin, "max_edge": max_edge}.items():
            if value is not None and not (isinstance(value, numbers.Real) and 0 < value < np.inf):
                raise ValueError(f"{name} is {value!r}, but it must be a positive length")
        cutoff = meshing.default_cutoff(places, lonlat) if cutoff is None else float(cutoff)
        nodes, triangles = meshing.around(places, lonlat, cutoff, margin, max_edge)
        mesh = cls(nodes, triangles, lonlat=lonlat, barrier=barrier, fraction=fraction)
        mesh.source = [cutoff] if margin is None and max_edge is None and barrier is None else []
        return mesh

    def _flags(self, barrier: Any) -> np.ndarray:
        if barrier is None:
            return np.zeros(len(self.triangles), bool)
        if getattr(barrier, "dtype", None) == np.bool_:
            if barrier.shape != (len(self.triangles),):
                raise ValueError(
                    f"barrier has {barrier.size} flags, but there are {len(self.triangles)} "
                    "triangles"
                )
            return np.array(barrier)
        centres = self.corners.mean(axis=1)
        centres = meshing.in_degrees(centres) if self.lonlat else centres
        flags = polygons.inside(polygons.as_areas(barrier), centres, self.lonlat)
        if flags.all() or not flags.any():
            raise ValueError(
                f"the barrier holds the centre of {'every' if flags.any() else 'no'} triangle; "
                "check that it is in the mesh's coordinates, and wider than the cutoff"
            )
        return flags

    @functools.cached_property
    def position(self) -> np.ndarray:
        """Of the nodes: as given, or in km from the centre of the Earth."""
        return to_cartesian(self.nodes, np.eye(3)) if self.lonlat else self.nodes

    @property
    def corners(self) -> np.ndarray:
        """`(triangle, 3, axis)` positions."""
        return self.position[self.triangles]

    @functools.cached_property
    def _sides(self) -> np.ndarray:
        """`(triangle, 3, 2)`: the side opposite each corner, east and north in its own plane."""
        sides = np.roll(self.corners, 1, axis=1) - np.roll(self.corners, -1, axis=1)
        if not self.lonlat:
            return sides
        up = np.cross(sides[:, 0], sides[:, 1])
        up *= np.sign((up * self.corners[:, 0]).sum(axis=1, keepdims=True))
        east = np.cross([0, 0, 1.0], up)
        east[~east.any(axis=1)] = [0, 1, 0]
        axes = np.stack([east, np.cross(up, east)], axis=2)
        return sides @ (axes / np.linalg.norm(axes, axis=1, keepdims=True).clip(1e-300))

    @property
    def areas(self) -> np.ndarray:
        return abs(np.linalg.det(self._sides[:, :2])) / 2

    @property
    def edges(self) -> np.ndarray:
        """The mean length of each triangle's sides."""
        return np.linalg.norm(self._sides, axis=2).mean(axis=1)

    def mass(self, *, scaled: bool = False) -> np.ndarray:
        """The lumped mass of each node; if `scaled`, times the square of the share of the range."""
        thirds = self.areas / 3 * (self._shares**2 if scaled else 1)
        return np.bincount(self.triangles.ravel(), np.repeat(thirds, 3), len(self.nodes))

    @property
    def _shares(self) -> np.ndarray:
        return np.where(self.barrier, self.fraction, 1)

    def stiffness(self, diffusion: np.ndarray) -> Any:
        """`∫ ∇φᵢᵀ diffusion ∇φⱼ` for the hat functions, as a SciPy array. Barriers scale it."""
        from scipy.sparse import csr_array

        normals = self._sides @ [[0, 1], [-1, 0]]
        terms = (
            normals @ diffusion @ normals.mT * (self._shares**2 / (4 * self.areas))[:, None, None]
        )
        rows, columns = np.repeat(self.triangles, 3, axis=1), np.tile(self.triangles, 3)
        return csr_array((terms.ravel(), (rows.ravel(), columns.ravel())), (len(self.nodes),) * 2)

    @functools.cached_property
    def _finder(self) -> Finder:
        return Finder.of(self.corners / EARTH_RADIUS_KM if self.lonlat else self.corners)

    def locate(self, coords: Numbers) -> Numbers:
        """The triangle that holds each of the `(place, 2)`, or -1 for one outside the mesh."""
        coords = coords if is_traced(coords) else np.asarray(coords, dtype=float)
        if self.lonlat:
            coords = to_cartesian(coords, np.eye(3)) / EARTH_RADIUS_KM
        return self._finder(coords)

    def __repr__(self) -> str:
        barrier = f", {self.barrier.sum():,} in a barrier" if self.barrier.any() else ""
        surface = ", on the sphere" if self.lonlat else ""
        return (
            f"Mesh({len(self.nodes):,} nodes, {len(self.triangles):,} triangles{barrier}{surface})"
        )


def _as_places(given: Any, lonlat: bool | None, what: str) -> tuple[np.ndarray, bool]:
    if is_traced(given):
        raise TypeError(f"the {what} of a mesh cannot be traced; build it outside the trace")
    names = [str(name).lower() for name in getattr(given, "columns", ())]
    places = np.array(given, dtype=float)
    if places.ndim != 2 or places.shape[1] != 2:
        raise ValueError(
            f"a mesh needs {what} with two coordinates, but their shape is {places.shape}"
        )
    if not np.isfinite(places).all():
        raise ValueError(
            f"row {np.isfinite(places).all(axis=1).argmin()} of the {what} is not finite"
        )
    if named := set(names) in _DEGREES:
        places = places[:, ::-1].copy() if names[0].startswith("lat") else places
    lonlat = named if lonlat is None else bool(lonlat)
    if lonlat and abs(places[:, 1]).max() > 90:
        raise ValueError(f"the {what} have latitudes beyond 90°; give longitude first")
    return places, lonlat


def _as_triangles(given: Any, nodes: int) -> np.ndarray:
    triangles = np.array(given, dtype=float)
    if triangles.ndim != 2 or triangles.shape[1] != 3 or not len(triangles):
        raise ValueError(f"triangles have shape {triangles.shape}, but need (triangle, 3)")
    if (wrong := ~np.isin(triangles, np.arange(nodes))).any():
        from_one = triangles.min() == 1 and triangles.max() == nodes
        raise ValueError(
            f"triangle {np.argwhere(wrong)[0, 0]} has the node {triangles[wrong][0]:g}, but the "
            f"nodes are counted from 0 to {nodes - 1}{'; subtract 1' if from_one else ''}"
        )
    triangles = triangles.astype(np.int32)
    if (unused := np.bincount(triangles.ravel(), minlength=nodes) == 0).any():
        raise ValueError(f"node {unused.argmax()} is in no triangle; remove it")
    _, first, counts = np.unique(np.sort(triangles), axis=0, return_index=True, return_counts=True)
    if (counts > 1).any():
        raise ValueError(f"triangle {first[counts > 1][0]} is listed twice; remove one")
    return triangles
