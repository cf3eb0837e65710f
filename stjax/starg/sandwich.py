"""The covariance of estimating equations that are quadratic in the data.

For `s = yᵀ B y`, with `y` a Gaussian field plus independent noise of fourth cumulant `κ`,

    Var s = 2 tr(B Ω B Ω) + κ Σ B_ii².

The gradient of `s` in the data is `g = 2 B y`, so `gᵀ Ω g / 2` estimates the first term, with as
many degrees of freedom as there are cells. Away from the edges `B_ii` is a constant.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from stjax.kalman.prior import times_covariance
from stjax.space.sites import Sites
from stjax.starg.component import STARG
from stjax.starg.moments import fourth_powers
from stjax.starg.terms import innovations
from stjax.time import companion as modes


def quadratic_cov(
    equations: Callable[[Array], Array],
    values: Float[Array, "time site"],
    field: STARG,
    sites: Sites,
    noise: Any,
) -> Float[Array, "equation equation"]:
    """The covariance of `equations(values)`, for centred values of `field` plus noise."""
    found, pull = jax.vjp(equations, values)
    slopes = lax.map(lambda unit: pull(unit)[0], jnp.eye(len(found))).swapaxes(0, 1)
    gaussian = _under_signal(slopes, field, sites) + noise * _inner(slopes, slopes)
    # Adding random signs of variance `size` changes the mean of `s` by `size tr(B)`.
    size = 0.01 * (field.variance + noise)
    signs = jnp.sqrt(size) * jax.random.rademacher(jax.random.key(0), values.shape, values.dtype)
    moved = lax.map(lambda sign: equations(values + sign * signs), jnp.array([1.0, -1.0]))
    traces = (moved.mean(axis=0) - found) / size
    return gaussian / 2 + _cumulant(values, field, noise) * jnp.outer(traces, traces) / values.size


def _inner(left: Array, right: Array) -> Array:
    return jnp.einsum("tjn,tkn->jk", left, right)


def _under_signal(columns: Float[Array, "time column site"], field: STARG, sites: Sites) -> Array:
    """`Zᵀ Cov(x) Z`."""
    waves = field.waves()
    if waves is None:
        form = field.state_space(sites)
        matrices = form.transition, form.design, form.state_cov, form.start_cov()
        return _inner(columns, times_covariance(*matrices, columns.swapaxes(1, 2)).swapaxes(1, 2))
    transition, state_cov, initial_cov = modes.matrices(*field.wave_series())
    columns, design = waves.forward(columns), jnp.eye(1, len(transition))
    applied = times_covariance(transition, design, state_cov, initial_cov, columns[:, None])
    return _inner(columns, applied[:, 0])


def _cumulant(values: Array, field: STARG, noise: Any) -> Array:
    """The noise's fourth cumulant, from that of the innovations, in which all else is Gaussian."""
    polynomial = field.polynomial()
    squares = innovations(polynomial, field.neighbours, values) ** 2
    excess = (squares**2).mean() - 3 * squares.mean() ** 2
    excess /= (polynomial**4 @ fourth_powers(field.neighbours)).sum()
    return jnp.where(noise > 0, jnp.maximum(excess, -2 * noise**2), 0)
