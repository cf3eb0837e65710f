"""Readings of which only a bound is known: the tail of a normal, and the tails of counts."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.scipy.special import log_ndtr
from jaxtyping import Array

from stjax.models.families.family import Family
from stjax.models.families.quadrature import Tilted
from stjax.numerics.parameters import constant, parameters, with_parameters

MOST_CENSORED = 2000
"""A tail of counts is summed term by term, so its cost grows with its limit."""


def truncated_normal(room: Array) -> Tilted:
    """A standard normal, kept above `-room`. Far out, the moments are from their series."""
    far = room < -20
    near, inverse = jnp.where(far, 0, room), 1 / jnp.where(far, room, -20) ** 2
    hazard = jnp.exp(-(near**2) / 2 - log_ndtr(near)) / jnp.sqrt(2 * jnp.pi)
    shift = -room * (1 + inverse * (1 - inverse * (2 - inverse * (10 - 74 * inverse))))
    ratio = inverse * (1 - inverse * (6 - inverse * (50 - 518 * inverse)))
    return Tilted(
        log_ndtr(room),
        jnp.where(far, shift, hazard),
        jnp.where(far, ratio, 1 - hazard * (hazard + near)),
    )


class Censored(Family):
    """A vector of counts, each exact or, as `side` is -1 or 1, at most or at least its value."""

    counts: Family
    side: Array = constant()

    @property
    def support(self) -> str:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.counts.support

    @property
    def concave(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.counts.concave

    def guess(self, y: Any) -> Any:
        return self.counts.guess(y)

    def _differences(self, y: Array, eta: Array) -> tuple[Array, Array]:
        """Score and curvature only place the nodes of a quadrature, and need few digits."""
        step = jnp.finfo(eta.dtype).eps ** 0.2
        before, here, after = self.log_density(y, jnp.stack([eta - step, eta, eta + step]))
        return (after - before) / (2 * step), (2 * here - before - after) / step**2

    def score(self, y: Array, eta: Array) -> Array:
        return self._differences(y, eta)[0]

    def curvature(self, y: Array, eta: Array) -> Array:
        return self._differences(y, eta)[1]

    def log_density(self, y: Array, eta: Array) -> Array:
        values = {found.name: jnp.asarray(found.value) for found in parameters(self.counts)}
        limit = jnp.where(self.side == 0, 0, lax.stop_gradient(y))
        tail = _log_tail((eta, values), self.counts, limit, self.side > 0)
        return jnp.where(self.side == 0, self.counts.log_density(y, eta), tail)


def _summed_tail(moving: tuple[Array, Any], counts: Family, limit: Array, upper: Array) -> Array:
    """An upper tail is what the lower leaves, unless that would cancel; then it is summed too."""
    eta, counts = moving[0], with_parameters(counts, moving[1])
    most = jnp.inf if counts.most is None else counts.most
    last = jnp.minimum(jnp.where(upper, limit - 1, limit), most)

    shape = jnp.broadcast_shapes(eta.shape, limit.shape)
    first, last = (
        jnp.stack(pair).reshape(2, *[1] * (len(shape) - 1), -1)
        for pair in ((0 * limit, limit), (last, jnp.where(upper, most, -1)))
    )

    def add(index: Array, sums: Array) -> Array:
        logs = counts.log_density(jnp.minimum(first + index, most), eta)
        wanted = (first + index <= last) & (logs > -1e30)
        return jnp.logaddexp(sums, jnp.where(wanted, logs, -1e30))

    terms = jnp.maximum(limit.max() + 1, 24 * upper.any()).astype(int)
    below, above = lax.fori_loop(0, terms, add, jnp.full((2, *shape), -1e30, eta.dtype))
    cancels = below > -(jnp.finfo(eta.dtype).eps ** 0.45)
    rest = jnp.log(-jnp.expm1(jnp.where(cancels, -1, below)))
    return jnp.where(upper, jnp.where(cancels, above, rest), below)


_log_tail = eqx.filter_custom_jvp(_summed_tail)


@_log_tail.def_jvp
def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    """Reverse mode cannot pass a loop of unknown length, so each cell's partials come forward."""
    (eta, values), *fixed = primals
    by_eta, by_values = tangents[0]
    tail, slope = jax.jvp(
        lambda x: _summed_tail((x, values), *fixed), (eta,), (jnp.ones_like(eta),)
    )
    change = jnp.zeros_like(tail) if by_eta is None else slope * by_eta
    moving = {name: values[name] for name, tangent in by_values.items() if tangent is not None}
    if moving:
        flat, unflatten = ravel_pytree(moving)
        partials = jax.jacfwd(lambda x: _summed_tail((eta, values | unflatten(x)), *fixed))(flat)
        change += partials @ ravel_pytree({name: by_values[name] for name in moving})[0]
    return tail, change
