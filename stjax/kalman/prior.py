"""Covariances of a time-invariant state-space model, before any data."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from stjax.kalman.operators import apply, sandwich, to_array, transposed
from stjax.kalman.statespace import StateSpace


def state_covariances(model: StateSpace, steps: int, skip: Any = 0) -> Float[Array, "time n n"]:
    """The covariance of the state at `steps` times, from the one numbered `skip`."""

    def step(cov: Array, _: Any) -> tuple[Array, Array]:
        return sandwich(model.transition, cov) + model.state_cov, cov

    first = lax.fori_loop(0, skip, lambda _, cov: step(cov, None)[0], model.start_cov())
    return lax.scan(step, first, None, length=steps)[1]


def autocovariance(model: StateSpace, lags: int) -> Float[Array, "lag series series"]:
    """`Cov(y[u], y[0])` for `u` below `lags`."""

    def step(cross: Array, _: Any) -> tuple[Array, Array]:
        return apply(model.transition, cross), apply(model.design, cross)

    moments = lax.scan(step, apply(model.design, model.start_cov(), axis=1), None, length=lags)[1]
    return moments if model.obs_cov is None else moments.at[0].add(model.obs_cov)


def cross_covariance(model: StateSpace, steps: int, loading: Array) -> Float[Array, "t a s b"]:
    """`Cov(loading x[t], design x[s])` for all pairs of `steps` times."""
    covs, design = state_covariances(model, steps), to_array(model.design)

    def later(first: Array, second: Array) -> Array:
        """`Cov(first x[t], second x[s])` for `t >= s`, else 0."""

        def step(cross: Array, inputs: Any) -> tuple[Array, Array]:
            cross = cross.at[:, inputs[0]].set(inputs[1] @ second.T)
            moved = apply(model.transition, cross.reshape(len(cross), -1)).reshape(cross.shape)
            return moved, jnp.tensordot(first, cross, 1)

        start = jnp.zeros((model.states, steps, len(second)))
        return lax.scan(step, start, (jnp.arange(steps), covs))[1]

    ahead = (jnp.arange(steps)[:, None] >= jnp.arange(steps))[:, None, :, None]
    return jnp.where(ahead, later(loading, design), later(design, loading).transpose(2, 3, 0, 1))


def times_covariance(
    transition: Array, design: Array, state_cov: Array, initial_cov: Array, columns: Array
) -> Array:
    """The covariance of `design x` over all times, applied to `(time, series, ...)` columns."""

    def backward(score: Array, values: Array) -> tuple[Array, Array]:
        return apply(transposed(transition), score) + apply(transposed(design), values), score

    def forward(state: Array, score: Array) -> tuple[Array, Array]:
        return apply(transition, state) + apply(state_cov, score), apply(design, state)

    zero = jnp.zeros((len(transition), *columns.shape[2:]), columns.dtype)
    first, scores = lax.scan(backward, zero, columns, reverse=True)
    return lax.scan(forward, apply(initial_cov, first), scores)[1]
