"""A field that drifts with a steady wind."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from stjax.kalman.operators import Repeated
from stjax.kalman.simulation import simulate_columns
from stjax.kalman.statespace import StateSpace
from stjax.models.component import Component, Readout, check_part
from stjax.models.estimable import standardised
from stjax.numerics.arrays import namespace
from stjax.numerics.constraints import Covariance, Interval, Real
from stjax.numerics.linalg import inverse_cholesky, regression, symmetric_root
from stjax.numerics.parameters import constant, fill, parameter, replace
from stjax.space.correlation import check_kernel
from stjax.space.kernels import Kernel
from stjax.space.sites import Sites, distances
from stjax.time import moments
from stjax.time.process import Inputs
from stjax.time.shapes import as_covariance
from stjax.time.varma import AR


class Advection(Component):
    """A VAR(1) with `c₀(h) = variance space(h)` and `c₁(h) = damping c₀(h - velocity)`.

    A nugget belongs to its station, so it is damped but does not travel.

    Attributes:
        velocity: The drift in one time step, along the first two axes: east and north in km for
            longitude and latitude. Exactly 0 switches it off, which gives a separable AR(1).
        damping: The correlation of the field with itself one step later and downwind.
        variance: The marginal variance; a covariance matrix for several variables.
    """

    marginal: ClassVar[bool] = False

    space: Kernel
    velocity: Any = parameter(lambda self: Real(self.spacing), off_at_zero=True)
    damping: Any = parameter(Interval(-1, 1))
    variance: Any = parameter(Covariance())
    spacing: Any = constant(default=1.0, kw_only=True, repr=False)

    def __check_init__(self) -> None:
        check_part(self.space, Kernel, "Advection", "space", "st.Exponential()")
        check_kernel(self.space, "Advection")

    @property
    def counts_stations(self) -> bool:
        return False

    def bind(self, sites: Sites, variables: int) -> Self:
        axes = min(sites.position.shape[1], 2)
        if np.size(self.velocity) not in (1, axes):
            raise ValueError(f"velocity has {self.velocity.size} values, but needs {axes}")
        bound = replace(self, variance=as_covariance(self.variance, variables, "variance"))
        if hasattr(self.velocity, "shape"):
            return replace(bound, velocity=self.velocity.ravel() * np.ones(axes))
        return bound

    def start(
        self, sites: Sites, residuals: np.ndarray, inputs: Inputs, share: float
    ) -> tuple[Self, np.ndarray]:
        apart = distances(sites.position, sites.position)
        spacing = np.median(apart[apart > 0]) / 2 if apart.any() else 1.0
        started = fill(
            replace(self, space=self.space.start(sites, standardised(residuals)), spacing=spacing),
            velocity=_drift(sites.position[:, :2], residuals, spacing),
            damping=np.clip(moments.persistence(residuals).mean(), 0.1, 0.9),
            variance=share * moments.covariance(residuals),
        )
        return started, residuals

    def lagged(self, earlier: Sites, later: Sites) -> Float[Array, "earlier later"]:
        """The correlation of the field at `earlier` with that at `later` one step on."""
        axes = earlier.position.shape[1]
        shift = jnp.pad(self.velocity * jnp.ones(min(axes, 2)), (0, axes - min(axes, 2)))
        moved = self.space.continuous(earlier.position + shift, later.position)
        return self.damping * (moved + self.space.white_share() * earlier.same_as(later))

    def recursion(self, sites: Sites) -> tuple[Array, Array, Array]:
        """`L = Σ₁ᵀ Σ₀⁻¹`, `Σ₀ - L Σ₁` and `Σ₀`, as correlations."""
        now, lagged = self.space.matrix(sites, sites), self.lagged(sites, sites)
        whitener = inverse_cholesky(now)[0]
        white = whitener @ lagged
        return white.T @ whitener, now - white.T @ white, now

    def _variance(self) -> Any:
        return namespace(self.variance).atleast_2d(self.variance)

    def state_space(self, sites: Sites) -> StateSpace:
        transition, shocks, now = self.recursion(sites)
        variance = self._variance()
        identity = np.eye(len(variance))
        return StateSpace(
            jnp.kron(identity, transition),
            jnp.kron(variance, shocks),
            Repeated(identity, len(sites)),
            initial_cov=jnp.kron(variance, now),
        )

    def _pair(self, sites: Sites) -> Array:
        """The correlation of the field now and one step before."""
        now, lagged = self.space.matrix(sites, sites), self.lagged(sites, sites)
        return jnp.block([[now, lagged.T], [lagged, now]])

    def readable_space(self, sites: Sites) -> StateSpace:
        """The state is each variable now and one step before."""
        transition, shocks, _ = self.recursion(sites)
        variance, zero = self._variance(), 0 * shocks
        identity = np.eye(len(variance))
        return StateSpace(
            jnp.kron(identity, jnp.block([[transition, zero], [jnp.eye(len(sites)), zero]])),
            jnp.kron(variance, jnp.block([[shocks, zero], [zero, zero]])),
            Repeated(np.kron(identity, np.eye(1, 2)), len(sites)),
            initial_cov=jnp.kron(variance, self._pair(sites)),
        )

    def _cross(self, sites: Sites, targets: Sites) -> Array:
        return jnp.hstack([self.space.matrix(targets, sites), self.lagged(sites, targets).T])

    def readout(self, sites: Sites, targets: Sites, steps: int, skip: Any) -> Readout:
        """By the Markov assumption, a regression on the sites at this time and the last."""
        weights, explained = regression(self._pair(sites), self._cross(sites, targets))
        variance = self._variance()
        loading = weights[:, None, None, :] * np.eye(len(variance))[None, :, :, None]
        left = jnp.maximum(self.space.diagonal(targets) - explained, 0)
        loading = loading.reshape(len(targets), len(variance), -1)
        return Readout(loading, left[:, None] * jnp.diag(variance))

    def simulate(
        self, key: PRNGKeyArray, sites: Sites, extra: Sites | None, steps: int, count: int
    ) -> Float[Array, "time site variable draw"]:
        if extra is None:
            return super().simulate(key, sites, None, steps, count)
        key, rest_key = jax.random.split(key)
        states, own = simulate_columns(key, self.readable_space(sites), steps, count)
        there = jnp.einsum("mvs,tsd->tmvd", self.readout(sites, extra, steps, 0).loading, states)
        # What the regression leaves over keeps the field's damping, as it does with no wind.
        cross = self._cross(sites, extra)
        left = self.space.matrix(extra, extra) - regression(self._pair(sites), cross)[0] @ cross.T
        process = AR(1, self.damping, self._variance() * (1 - self.damping**2))
        rest = process.simulate(rest_key, steps, count * len(extra))
        rest = rest.reshape(steps, -1, count, len(extra)) @ symmetric_root(left)
        here = own.reshape(steps, -1, len(sites), count).swapaxes(1, 2)
        return jnp.concatenate([here, there + rest.transpose(0, 3, 1, 2)], axis=1)


def _drift(position: np.ndarray, residuals: np.ndarray, spacing: float) -> np.ndarray:
    """The offset at which lag-one correlations are centred; never 0, where kernels have a cusp."""
    lagged = sum(
        moments.lagged_cov(x[:, None], 1) / max(np.nanvar(x), np.finfo(float).tiny)
        for x in np.moveaxis(residuals, 2, 0)
    )
    weights = np.maximum(lagged, 0) ** 2
    offsets = position[:, None] - position
    drift = np.tensordot(weights, offsets, 2) / (np.sum(weights) or 1)
    return drift if np.linalg.norm(drift) > 0.01 * spacing else np.full(len(drift), 0.01 * spacing)
