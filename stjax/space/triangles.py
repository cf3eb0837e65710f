"""Which triangle of a mesh holds a place, by a k-d tree that NumPy and JAX can both descend.

Places are `(place, 2)` on the plane, and `(place, 3)` unit vectors on the sphere.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from stjax.numerics.arrays import Numbers, is_traced, namespace

_SLACK = 1e-9
"""A place is inside if no barycentric coordinate is further below 0."""


def barycentric(
    corners: Float[Numbers, "*place 3 axis"], places: Float[Numbers, "*place axis"]
) -> Float[Numbers, "*place 3"]:
    """On the sphere, those of the point at which the ray to the place meets the flat triangle."""
    xp, spokes = namespace(corners, places), corners - places[..., None, :]
    after, before = (spokes[..., order, :] for order in ([1, 2, 0], [2, 0, 1]))
    if places.shape[-1] == 2:
        areas = after[..., 0] * before[..., 1] - after[..., 1] * before[..., 0]
        return areas / areas.sum(axis=-1, keepdims=True)
    areas = (xp.cross(after, before) * places[..., None, :]).sum(axis=-1)
    facing = (corners.sum(axis=-2) * places).sum(axis=-1, keepdims=True) > 0
    return xp.where(facing, areas / xp.where(facing, areas.sum(axis=-1, keepdims=True), 1), -1)


class Finder(NamedTuple):
    """Called on places, it gives their triangles.

    Attributes:
        axes: For each depth, the axis across which each of its boxes is cut; `cuts` says where.
        candidates: For each of the last boxes, the triangles that may reach into it, and then -1.
    """

    corners: Float[np.ndarray, "triangle 3 axis"]
    axes: list[np.ndarray]
    cuts: list[np.ndarray]
    candidates: Int[np.ndarray, "box candidate"]

    @classmethod
    def of(cls, corners: np.ndarray) -> "Finder":
        centres, (count, _, dimensions) = corners.mean(axis=1), corners.shape
        widths = np.ptp(corners, axis=1).max(axis=1, keepdims=True)
        # On the sphere a triangle bulges beyond the box of its corners.
        room = widths * (1e-6 + (dimensions == 3) * widths / 2)
        low, high = corners.min(axis=1) - room, corners.max(axis=1) + room
        triangle, box, home = np.arange(count), np.zeros(count, int), np.zeros(count, int)
        axes, cuts = [], []
        for depth in range(max(int(np.log2(count)) - 1, 0)):
            sizes = np.bincount(home, minlength=2**depth).clip(1)
            means = np.array([np.bincount(home, x, 2**depth) for x in centres.T]) / sizes
            spreads = [np.bincount(home, x**2, 2**depth) for x in centres.T - means[:, home]]
            axes.append(axis := np.argmax(spreads, axis=0))
            cuts.append(cut := means[axis, np.arange(2**depth)])
            home = 2 * home + (centres[np.arange(count), axis[home]] > cut[home])
            left, right = low[triangle, axis[box]] <= cut[box], high[triangle, axis[box]] > cut[box]
            triangle = np.concatenate([triangle[left], triangle[right]])
            box = np.concatenate([2 * box[left], 2 * box[right] + 1])
        order = np.lexsort((home[triangle] != box, box))
        triangle, box = triangle[order], box[order]
        rank = np.arange(len(box)) - box.searchsorted(box)
        candidates = np.full((2 ** len(axes), rank.max() + 1), -1)
        candidates[box, rank] = triangle
        return cls(corners, axes, cuts, candidates)

    def __call__(self, places: Float[Numbers, "place axis"]) -> Int[Numbers, " place"]:
        """The triangle of each place, or -1."""
        places = jax.lax.stop_gradient(places) if is_traced(places) else np.asarray(places)
        xp, every = namespace(places), np.arange(len(places))
        box, corners = xp.zeros(len(places), int), xp.asarray(self.corners)
        for axis, cut in zip(self.axes, self.cuts, strict=True):
            box = 2 * box + (places[every, xp.asarray(axis)[box]] > xp.asarray(cut)[box])

        def holding(triangles: Numbers, places: Numbers) -> Numbers:
            within = barycentric(corners[triangles], places).min(axis=-1) >= -_SLACK
            return xp.where(within, triangles, -1)

        if xp is not np:
            columns = xp.asarray(self.candidates).T
            return jax.lax.map(lambda column: holding(column[box], places), columns).max(axis=0)
        found = np.full(len(places), -1)
        for column in self.candidates.T:
            open_ = np.flatnonzero((found < 0) & (column[box] >= 0))
            found[open_] = holding(column[box[open_]], np.asarray(places)[open_])
        return found
