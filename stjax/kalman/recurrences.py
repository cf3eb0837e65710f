"""A bank's filter and smoother as bare recurrences, for code that autodiff must go through.

Only `x ← A x + b` stays in a loop; all else is computed for every time at once. A derivative is
then one more such loop, where that of a whole Kalman step would keep a dozen arrays a step.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from stjax.kalman.forward import Mask, predict_cov
from stjax.kalman.gains import Gains, update_cov
from stjax.numerics.linalg import outer, product

each_product = jax.vmap(product)
"""Of two `(time, ., ., batch)` arrays."""


def turned(matrices: Float[Array, "time a b batch"]) -> Float[Array, "time b a batch"]:
    return matrices.swapaxes(1, 2)


def _moved(closed_loop: Array, state: Array, two_sided: bool) -> Array:
    state = product(closed_loop, state)
    return outer(state, closed_loop) if two_sided else state


def _scanned(closed_loops: Array, added: Array, reverse: bool, two_sided: bool) -> Array:
    def step(state: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        state = _moved(now[0], state, two_sided) + now[1]
        return state, state

    return lax.scan(step, jnp.zeros_like(added[0]), (closed_loops, added), reverse=reverse)[1]


def shifted(states: Array, *, reverse: bool = False, first: Any = 0) -> Array:
    """Each time gets the entry of the time that was scanned before it."""
    edge = jnp.zeros_like(states[:1]) + first
    return jnp.concatenate([states[1:], edge] if reverse else [edge, states[:-1]])


@functools.partial(jax.jit, static_argnames=("reverse", "two_sided"))
def recurrence(
    closed_loops: Float[Array, "time a a batch"],
    added: Float[Array, "time a b batch"],
    *,
    reverse: bool = False,
    two_sided: bool = False,
) -> Float[Array, "time a b batch"]:
    """The states after each step of `x ← A x + b`, or of `x ← A x Aᵀ + b`, from `x = 0`."""

    def residual(states: Array) -> Array:
        before = shifted(states, reverse=reverse)
        return states - jax.vmap(_moved, (0, 0, None))(closed_loops, before, two_sided)

    def forth(_: Any, added: Array) -> Array:
        return _scanned(closed_loops, added, reverse, two_sided)

    def back(_: Any, added: Array) -> Array:
        adjoints = turned(shifted(closed_loops, reverse=not reverse))
        return _scanned(adjoints, added, not reverse, two_sided)

    return lax.custom_linear_solve(residual, added, forth, back)


def _next_cov(matrices: dict[str, Array], cov: Array, seen: Array) -> Array:
    return predict_cov(matrices, update_cov(matrices, cov, seen)[0].cov)


@jax.custom_jvp
def _next_covs(matrices: dict[str, Array], start: Array, seen: Mask) -> Array:
    """The covariance that is predicted after each time."""

    def step(cov: Array, seen: Any) -> tuple[Array, Array]:
        return (after := _next_cov(matrices, cov, seen)), after

    return lax.scan(step, start, seen)[1]


@_next_covs.defjvp
def _next_covs_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """`dP ← L dP Lᵀ + dQ + K dR Kᵀ + dL P Lᵀ + L P dLᵀ`, since the gain `K` is optimal."""
    (matrices, start, seen), (moved, moved_start, _) = primals, tangents
    covs = _next_covs(*primals)
    steps = Steps.at(matrices, shifted(covs, first=start), seen)
    predictive_gain, closed_loop = steps.predictive_gain, steps.closed_loop

    def added(predictive_gain: Array, closed_loop: Array, cov: Array) -> Array:
        change = product(moved["transition"], cov) - product(
            predictive_gain, product(moved["design"], cov)
        )
        half = outer(change, closed_loop)
        total = half + half.swapaxes(0, 1) + moved["state_cov"]
        return (
            total + outer(predictive_gain * moved["obs_var"], predictive_gain)
            if "obs_var" in moved
            else total
        )

    terms = jax.vmap(added)(predictive_gain, closed_loop, shifted(covs, first=start))
    first = (
        _moved(closed_loop[0], moved_start, True)
        * (jnp.arange(len(seen)) == 0)[:, None, None, None]
    )
    return covs, recurrence(closed_loop, terms + first, two_sided=True)


class Steps(NamedTuple):
    """The filter on predicted states: `a ← L a + K y`, the closed-loop transition and the gain.

    Attributes:
        logdet: Of each time's innovation covariance `S`, and `precision` is `S⁻¹`.
    """

    logdet: Float[Array, "time batch"]
    gains: Gains
    precision: Float[Array, "time series series batch"]
    predictive_gain: Float[Array, "time state series batch"]
    closed_loop: Float[Array, "time state state batch"]
    design: Float[Array, "series state batch"]

    @classmethod
    def of(cls, matrices: dict[str, Array], start: Array, seen: Mask) -> "Steps":
        """For constant matrices that all have the batch axis."""
        return cls.at(matrices, shifted(_next_covs(matrices, start, seen), first=start), seen)

    @classmethod
    def at(cls, matrices: dict[str, Array], covs: Array, seen: Mask) -> "Steps":
        def one(cov: Array, seen: Array) -> Any:
            gains, logdet = update_cov(matrices, cov, seen)
            predictive_gain = product(matrices["transition"], gains.gain)
            closed_loop = matrices["transition"] - product(predictive_gain, matrices["design"])
            return logdet, gains, gains.precision(), predictive_gain, closed_loop

        return cls._make([*jax.vmap(one)(covs, seen), matrices["design"]])

    def read(self) -> Float[Array, "time series state batch"]:
        """`S⁻¹ H`."""
        return jax.vmap(product, (0, None))(self.precision, self.design)

    def errors(self, columns: Float[Array, "time series column batch"]) -> Array:
        """Of predicting each time from those before it."""
        means = shifted(recurrence(self.closed_loop, each_product(self.predictive_gain, columns)))
        return columns - jax.vmap(product, (None, 0))(self.design, means)

    def solved(self, errors: Array) -> Array:
        """`K⁻¹ Z` from the errors of `Z`, where `K` is the covariance of all the readings."""
        added = each_product(turned(self.read()), errors)
        scores = shifted(recurrence(turned(self.closed_loop), added, reverse=True), reverse=True)
        return each_product(self.precision, errors) - each_product(
            turned(self.predictive_gain), scores
        )

    def information(self) -> Float[Array, "time state state batch"]:
        """`N`: what the later readings tell of the state that is predicted after each time."""
        added = jax.vmap(product, (0, None))(turned(self.read()), self.design)
        found = recurrence(turned(self.closed_loop), added, reverse=True, two_sided=True)
        return shifted(found, reverse=True)


def onward(closed_loops: Float[Array, "time a a batch"], stops: Bool[Array, " time"]) -> Array:
    """For each time, the product of the later `L`, up to the next stop or the end."""
    identity = jnp.eye(closed_loops.shape[1], dtype=closed_loops.dtype)[..., None]
    ends = shifted(stops.astype(closed_loops.dtype), reverse=True, first=1)[:, None, None, None]
    later = turned(shifted(closed_loops, reverse=True)) * (1 - ends)
    return turned(recurrence(later, jnp.broadcast_to(ends * identity, later.shape), reverse=True))
