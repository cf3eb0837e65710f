"""The Matérn field of ν = 1, by finite elements (Lindgren, Rue and Lindström 2011).

With `C` the lumped mass, `G` the stiffness and `κ = 1 / range`, the nodes have the precision

    Q = (κ² C + G) C⁻¹ (κ² C + G) / (4π κ²)

A barrier (Bakka et al. 2019) scales `G` and the middle `C` by the square of its share of the range.
"""

import functools
import itertools
import numbers
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from stjax.numerics.arrays import Numbers, is_traced, namespace
from stjax.numerics.constraints import Positive
from stjax.numerics.parameters import constant, parameter, replace
from stjax.space.context import Context
from stjax.space.correlation import Kernel
from stjax.space.decay import stretch
from stjax.space.markov import MarkovKernel, Structure
from stjax.space.mesh import Mesh
from stjax.space.pencil import Determinant
from stjax.space.sites import EARTH_RADIUS_KM, Sites
from stjax.space.triangles import barycentric

COARSE = 2.0
"""In ranges, the length of an edge beyond which a mesh is too coarse."""

_DIFFUSIONS = np.array([[[1, 0], [0, 0]], [[0, 0], [0, 1]], [[0, 1], [1, 0]]], float)


class SPDE(MarkovKernel):
    """`Matern(range, nu=1)` on a mesh, with a sparse precision. It may be `Anisotropic`.

    sdmTMB's and INLA's range is `√8` times this one.

    Args:
        mesh: A `Mesh`; or a cutoff, or `None`, for `Mesh.around` the data that are fitted.
    """

    stretches: ClassVar[bool] = True

    mesh: Any = eqx.field(static=True, default=None)
    range: Any = parameter(Positive())
    frame: Any = constant(default=None, repr=False)
    stretching: Any = eqx.field(default=None, repr=False, metadata={"derived": True})

    def __init__(self, mesh: Mesh | float | None = None, range: Any = None) -> None:
        if not (mesh is None or isinstance(mesh, Mesh | numbers.Real)):
            raise TypeError(
                f"SPDE needs a mesh, as from st.Mesh.around(data), but got {mesh!r:.40}"
            )
        self.mesh, self.range, self.frame, self.stretching = mesh, range, None, None

    @property
    def domain(self) -> Mesh:
        if not isinstance(self.mesh, Mesh):
            raise ValueError("this SPDE has no mesh yet; give it st.Mesh.around(data)")
        return self.mesh

    def stretched(self, angle: Any, ratio: Any) -> Self:
        return replace(self, stretching=(angle, ratio))

    def taught(self, data: Context) -> Self:
        mesh = self.mesh
        if not isinstance(mesh, Mesh):
            mesh = Mesh.around(data.concrete_coords(), mesh, lonlat=data.lonlat)
        if mesh.lonlat != data.lonlat or data.coords.shape[-1] != 2:
            kinds = {True: "longitude and latitude", False: "planar coordinates"}
            raise ValueError(
                f"the mesh has two {kinds[mesh.lonlat]}, but the data have "
                f"{data.coords.shape[-1]} {kinds[data.lonlat]}; use st.Mesh.around(data), or "
                f"st.Mesh(nodes, triangles, lonlat={data.lonlat})"
            )
        return replace(self, mesh=mesh, frame=data.frame)

    @property
    def _key(self) -> str:
        return f"triangle of {self.domain.digest}"

    def numbers(self, places: Context) -> dict[str, Numbers]:
        triangles = self.domain.locate(places.coords)
        if not is_traced(triangles, places.coords) and (outside := triangles < 0).any():
            first, more = int(outside.argmax()), int(outside.sum()) - 1
            at = ", ".join(f"{x:g}" for x in places.coords[first])
            raise ValueError(
                f"{places.place_name(first)}, at ({at}), is outside the mesh"
                + (f", like {more:,} more" if more else "")
                + "; keep those for which mesh.locate(coords) >= 0, or build the mesh around them "
                "too, or with a wider margin="
            )
        return {self._key: triangles[None] * 1.0}

    def structure(self) -> Structure:
        return _structure(self.domain, self.stretching is not None)

    def _operator(self) -> Array:
        """The coefficients of `κ² C + G`."""
        kappa2 = 1 / jnp.reshape(self.range, ()) ** 2
        if self.stretching is None:
            return jnp.array([kappa2, 1])
        inverse = stretch(jnp.eye(2), self.stretching[0], 1 / self.stretching[1])
        diffusion = inverse @ inverse.T
        return jnp.array([kappa2, diffusion[0, 0], diffusion[1, 1], diffusion[0, 1]])

    def coefficients(self) -> Array:
        operator = self._operator()
        first, second = np.triu_indices(len(operator))
        return operator[first] * operator[second] / (4 * np.pi * operator[0])

    def logdet(self, determinant: Determinant) -> Array:
        operator, mass = self._operator(), self.domain.mass(scaled=True)
        scale = len(mass) * jnp.log(4 * np.pi * operator[0]) + np.log(mass).sum()
        return 2 * determinant.log(operator) - scale

    def cell(self, sites: Sites) -> Numbers:
        if self._key not in sites.covariates:
            raise ValueError("these sites are not located in the mesh; use the SPDE in a st.Model")
        triangles = sites.covariates[self._key]
        return namespace(triangles).round(triangles).astype(np.int32)

    def weights(self, sites: Sites) -> Array:
        mesh, triangle, places = self.domain, self.cell(sites), jnp.asarray(sites.position)
        corners = jnp.asarray(mesh.position)[jnp.asarray(mesh.triangles)[triangle]]
        if mesh.lonlat:
            corners, places = corners / EARTH_RADIUS_KM, places @ self.frame / EARTH_RADIUS_KM
        return jnp.where(triangle[:, None] >= 0, barycentric(corners, places), jnp.nan)

    def _edge(self, sites: Sites) -> float:
        """The typical one among the triangles that hold these sites."""
        return float(np.median(self.domain.edges[np.asarray(self.cell(sites))]))

    def start(self, sites: Sites, series: Any) -> Self:
        if self.range is not None:
            return self
        started: Any = Kernel.start(self, sites, series)
        return replace(self, range=np.array(max(0.6 * started.range, self._edge(sites))))

    def doubt(self, sites: Sites) -> str | None:
        ratio = 1.0 if self.stretching is None else float(self.stretching[1])
        shortest, edge = float(self.range) * min(ratio, 1 / ratio), self._edge(sites)
        if edge <= COARSE * shortest:
            return None
        return (
            f"The mesh is too coarse for the fitted range: its edges at the data are about "
            f"{edge:.3g} long, and the range is {shortest:.3g}. The field is then not the Matérn "
            "one, and its range and variance depend on the mesh. Use a finer one, as from "
            f"st.Mesh.around(data, cutoff={shortest:.2g})."
        )


@functools.lru_cache(maxsize=8)
def _structure(mesh: Mesh, anisotropic: bool) -> Structure:
    from scipy.sparse import diags_array

    diffusions = _DIFFUSIONS if anisotropic else [np.eye(2)]
    operator = [diags_array(mesh.mass()), *map(mesh.stiffness, diffusions)]
    middle, matrices = diags_array(1 / mesh.mass(scaled=True)), []
    for a, b in itertools.combinations_with_replacement(range(len(operator)), 2):
        product = operator[a] @ middle @ operator[b]
        matrices.append(product if a == b else product + product.T)
    where = mesh.position - mesh.position.mean(axis=0)
    if mesh.lonlat:  # Its principal axes; the last is nearly flat, except on a whole globe.
        where = where @ np.linalg.eigh(where.T @ where)[1][:, ::-1]
    slanted = where[:, :2] @ [[0.75**0.5, 0.75**0.5], [0.5, -0.5]]
    where = np.round(np.column_stack([where, slanted]) / abs(where).max(), 9)
    return Structure(matrices, operator, mesh.triangles, where)
