"""A vector autoregression whose coefficients change smoothly over space."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from stjax.kalman.operators import Operator, Repeated
from stjax.kalman.statespace import StateSpace
from stjax.models.component import Component, check_part
from stjax.models.estimable import standardised
from stjax.numerics.arrays import namespace
from stjax.numerics.constraints import Covariance, Real
from stjax.numerics.parameters import fill, parameter, replace
from stjax.space.bases import Basis
from stjax.space.kernels import Kernel
from stjax.space.sites import Sites
from stjax.time.process import Inputs, Layout
from stjax.time.shapes import as_covariance
from stjax.time.varma import AR


class BySite(Operator):
    """A `(variable, variable, site)` matrix at each site, on states ordered `(variable, site)`."""

    blocks: Array

    @property
    def shape(self) -> tuple[int, int]:
        size = self.blocks.shape[0] * self.blocks.shape[2]
        return size, size

    def transposed(self) -> "BySite":
        return BySite(self.blocks.swapaxes(0, 1))

    def apply(self, matrix: Array, axis: int) -> Array:
        if axis == 1:
            return self.apply(matrix.T, 0).T
        split = matrix.reshape(*self.blocks.shape[1:], -1)
        return (self.blocks[..., None] * split).sum(axis=1).reshape(matrix.shape)


def _units(component: "VaryingVAR") -> Real:
    if component.cov is None or component.cov.ndim != 2:
        return Real()
    xp = namespace(component.cov)
    scale = xp.sqrt(xp.diag(component.cov))
    return Real(scale[:, None] / scale / 4)


class VaryingVAR(Component):
    """`x[t, s] = Φ(s) x[t-1, s] + e[t, s]`, with `Φ(s) = Σ_k basis_k(s) ar[k]`.

    The innovations have covariance `space(a, b) cov`. The likelihood is `-inf` unless `Φ` is
    stationary at every site.

    Attributes:
        ar: `(function, variable, variable)`.
    """

    space: Kernel
    basis: Basis
    ar: Any = parameter(_units)
    cov: Any = parameter(Covariance())

    def __check_init__(self) -> None:
        check_part(self.space, Kernel, "VaryingVAR", "space", "st.Exponential()")
        check_part(self.basis, Basis, "VaryingVAR", "basis", "st.Polynomial(1)")

    @property
    def site_covariates(self) -> tuple[str, ...]:
        return (*self.basis.covariates, *self.space.site_covariates)

    def anchored(self, sites: Sites, residuals: np.ndarray) -> Self:
        return replace(self, basis=self.basis.start(sites, standardised(residuals)))

    @property
    def counts_stations(self) -> bool:
        return not self.basis.placed

    def bind(self, sites: Sites, variables: int) -> Self:
        basis, ar = self.basis.bind(sites), self.ar
        shape = (basis.size, variables, variables)
        if ar is not None and ar.size != np.prod(shape):
            raise ValueError(
                f"ar has shape {ar.shape}, but (function, variable, variable) is {shape}"
            )
        ar = None if ar is None else ar.reshape(shape)
        return replace(self, basis=basis, ar=ar, cov=as_covariance(self.cov, variables, "cov"))

    def start(
        self, sites: Sites, residuals: np.ndarray, inputs: Inputs, share: float
    ) -> tuple[Self, np.ndarray]:
        pooled = AR(1).bind(Layout(residuals.shape[2])).start(residuals * np.sqrt(share), inputs)
        functions = np.asarray(self.basis.matrix(sites))
        weights = np.linalg.lstsq(functions, np.ones(len(sites)))[0]
        weights /= max(np.abs(functions @ weights).max(), 1)
        started = replace(self, space=self.space.start(sites, standardised(residuals)))
        return fill(started, ar=weights[:, None, None] * pooled.ar, cov=pooled.cov), residuals

    def coefficients(self, sites: Sites) -> Float[Array, "site variable variable"]:
        """`Φ` at each site."""
        return jnp.tensordot(self.basis.matrix(sites), self.ar, 1)

    def state_space(self, sites: Sites) -> StateSpace:
        return StateSpace(
            BySite(self.coefficients(sites).transpose(1, 2, 0)),
            jnp.kron(self.cov, self.space.matrix(sites, sites)),
            Repeated(np.eye(len(self.cov)), len(sites)),
        )
