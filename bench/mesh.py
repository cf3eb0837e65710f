"""A Matérn field of ν = 1 as sdmTMB holds it: by finite elements, on a mesh of triangles.

With `C` the lumped mass matrix and `G` the stiffness matrix, the nodes have the precision
`(κ²C + G) C⁻¹ (κ²C + G) / (4π κ²)`, and the field is linear within each triangle.
"""

import jax.numpy as jnp
import numpy as np
from scipy.spatial import Delaunay

import stjax as st


class OnMesh(st.Kernel):
    """`range` is `1 / κ`, as in `st.Matern`."""

    nodes: np.ndarray = st.constant()
    triangles: np.ndarray = st.constant()
    range: float = st.parameter(st.Positive())

    def weights(self, places):
        """`(place, node)`: the barycentric coordinates in the triangle that holds each place."""
        corners = jnp.asarray(self.nodes)[self.triangles]
        to_shares = jnp.linalg.inv(jnp.pad(corners, ((0, 0), (0, 0), (0, 1)), constant_values=1))
        shares = jnp.pad(places, ((0, 0), (0, 1)), constant_values=1) @ to_shares
        holder, rows = shares.min(axis=2).argmax(axis=0), np.arange(len(places))
        cells = rows[:, None], jnp.asarray(self.triangles)[holder]
        return jnp.zeros((len(places), len(self.nodes))).at[cells].set(shares[holder, rows])

    def between(self, first, second):
        corners, size = jnp.asarray(self.nodes)[self.triangles], len(self.nodes)
        sides = jnp.roll(corners, 1, axis=1) - jnp.roll(corners, 2, axis=1)
        area = abs(jnp.linalg.det(sides[:, :2])) / 2
        mass = jnp.zeros(size).at[self.triangles].add(area[:, None] / 3)
        pairs = self.triangles[:, :, None], self.triangles[:, None]
        stiffness = sides @ sides.swapaxes(1, 2) / (4 * area[:, None, None])
        operator = jnp.diag(mass / self.range**2).at[pairs].add(stiffness)
        root = jnp.linalg.inv(operator) * jnp.sqrt(4 * np.pi * mass) / self.range
        return self.weights(first) @ (root @ root.T) @ self.weights(second).T


def mesh(places, cutoff):
    """Nodes and triangles: each place that is `cutoff` from all earlier nodes, inside an octagon
    that stands a tenth of their extent away, with a node added to any triangle under 21°."""
    nodes = places[:1]
    for place in places:
        if np.linalg.norm(nodes - place, axis=1).min() >= cutoff:
            nodes = np.vstack([nodes, place])
    angles = np.arange(8) * np.pi / 4
    normals = np.c_[np.cos(angles), np.sin(angles)]
    reach = (places @ normals.T).max(axis=0) + np.ptp(places @ normals.T, axis=0).max() / 10
    rim = [np.linalg.solve(normals[[k - 1, k]], reach[[k - 1, k]]) for k in range(8)]
    while True:
        points = np.vstack([nodes, rim])
        triangles = Delaunay(points).simplices
        first, sides = points[triangles[:, 0]], points[triangles[:, 1:]] - points[triangles[:, :1]]
        solid = abs(np.linalg.det(sides)) > 1e-6
        first, sides, triangles = first[solid], sides[solid], triangles[solid]
        centres = np.linalg.solve(sides, (sides**2).sum(axis=2)[..., None] / 2)[..., 0]
        shortest = np.linalg.norm([*sides.swapaxes(0, 1), sides[:, 0] - sides[:, 1]], axis=2).min(0)
        sines = shortest / (2 * np.linalg.norm(centres, axis=1))
        if sines.min() >= np.sin(np.radians(21)):
            return points, triangles
        new = (first + centres)[sines.argmin()]
        # Ruppert's rule: a piece of the rim is halved in place of a node that would crowd it.
        before = np.roll(rim, 1, axis=0)
        crowded = ((new - rim) * (new - before)).sum(axis=1) < 0
        if crowded.any() or (normals @ new > reach).any():
            middles = (rim + before) / 2
            at = np.where(crowded, 0, np.linalg.norm(middles - new, axis=1)).argmin()
            rim.insert(at, middles[at])
        else:
            nodes = np.vstack([nodes, new])
