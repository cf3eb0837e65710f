"""Drawing from a state-space model."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from stjax.kalman.operators import apply
from stjax.kalman.statespace import StateSpace
from stjax.numerics.linalg import covariance_root


class Path(NamedTuple):
    """A draw of the states `(time, state)` and the observations `(time, series)`."""

    states: Array
    observations: Array


def draw_inputs(
    key: PRNGKeyArray, model: StateSpace, steps: int, columns: int
) -> tuple[Array, Array, Array]:
    """First states, and state and observation noise with their offsets; draws on a last axis."""

    def draw(key: PRNGKeyArray, name: str, size: int) -> Float[Array, "time size column"]:
        cov, varies = model.over(steps, f"{name}_cov")
        offset, _ = model.over(steps, f"{name}_offset")
        values = jnp.zeros((steps, size, columns))
        if cov is not None and size:
            root = (jax.vmap(covariance_root) if varies else covariance_root)(jnp.asarray(cov))
            values = root @ jax.random.normal(key, values.shape)
        return values if offset is None else values + offset[..., None]

    first_key, state_key, obs_key = jax.random.split(key, 3)
    first = jax.random.normal(first_key, (model.states, columns))
    if model.states:
        first = covariance_root(model.start_cov()) @ first
    if model.initial_mean is not None:
        first += model.initial_mean[:, None]
    return first, draw(state_key, "state", model.states), draw(obs_key, "obs", model.series)


def simulate_columns(key: PRNGKeyArray, model: StateSpace, steps: int, columns: int) -> Path:
    """`columns` independent paths, along a last axis. Diffuse states start at their mean."""
    first, shocks, noise = draw_inputs(key, model, steps, columns)
    matrices = {name: model.over(steps, name) for name in ("transition", "design")}
    constant = {name: value for name, (value, varies) in matrices.items() if not varies}
    varying = {name: value for name, (value, varies) in matrices.items() if varies}

    def step(state: Array, inputs: Any) -> tuple[Array, Path]:
        now, shock, noise = constant | inputs[0], inputs[1], inputs[2]
        observed = apply(now["design"], state) + noise
        return apply(now["transition"], state) + shock, Path(state, observed)

    return lax.scan(step, first, (varying, shocks, noise))[1]
