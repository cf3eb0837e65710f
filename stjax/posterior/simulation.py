"""Drawing data from a model."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from stjax.data.points import Data
from stjax.models.families.family import SUPPORTS
from stjax.models.model import Model
from stjax.models.pairs import as_seen_from
from stjax.models.point_encoder import encode
from stjax.models.problem import Problem, driven_mean, noise_variance
from stjax.numerics import compiling
from stjax.numerics.arrays import is_traced
from stjax.numerics.parameters import check_parameters, is_off
from stjax.solvers.choice import check_simulation
from stjax.space.sites import Sites


def as_key(key: Any) -> PRNGKeyArray:
    """A JAX key from a key or an integer seed."""
    return jax.random.key(key) if isinstance(key, int | np.integer) else key


def draw_signal(
    key: PRNGKeyArray, model: Model, sites: Sites, extra: Sites | None, steps: int, count: int
) -> Array:
    keys, parts = jax.random.split(key, len(model.parts)), as_seen_from(sites, model.parts)
    draws = [p.simulate(k, sites, extra, steps, count) for p, k in zip(parts, keys, strict=True)]
    return sum(draws[1:], draws[0])


def draw_noise(key: PRNGKeyArray, variance: Any, shape: tuple[int, ...]) -> Any:
    return (
        0.0 if is_off(variance) else jnp.sqrt(variance)[..., None] * jax.random.normal(key, shape)
    )


@compiling.jit
def draw_values(key: PRNGKeyArray, model: Model, problem: Problem, coefficients: Array) -> Array:
    """One data set with the problem's gaps. `coefficients` are those of its orthonormal design."""
    signal_key, noise_key = jax.random.split(key)
    signal = draw_signal(signal_key, model, problem.sites, None, problem.shape[0], 1)
    noisy = signal + draw_noise(
        noise_key, noise_variance(model.noise, problem.known), (*problem.shape, 1)
    )
    mean = problem.design @ coefficients + driven_mean(model, problem.sites, problem.inputs)[0]
    total = noisy[..., 0] + (mean if problem.offset is None else mean + problem.offset)
    if model.family is None:
        values = model.transform.inverse(total)
    else:
        values = model.family.with_trials(problem.trials).draw(
            jax.random.split(noise_key)[1], total
        )
        values = jnp.where(jnp.isfinite(total), values, jnp.nan)
    return jnp.where(jnp.isnan(problem.values), jnp.nan, values)


def generator(model: Model, like: Data) -> tuple[Model, Problem, Any]:
    """The arguments of `draw_values` after the key. Only the gaps of `like`'s values matter."""
    if not is_traced(like.values):
        valid = SUPPORTS[model.family.support].example if model.family else 1.0
        like = like.with_values(np.where(np.isnan(like.values), np.nan, valid))
    encoder = encode(model, like)
    model, problem = encoder.bind(model), encoder.problem(like)
    check_parameters(model, complete=True)
    check_simulation(model, problem)
    shape = (len(encoder.trend.names), len(like.variables))
    given = np.zeros(shape) if model.coefficients is None or not shape[0] else model.coefficients
    if given.size not in (shape[0], shape[0] * shape[1]):
        raise ValueError(
            f"coefficients has shape {given.shape}, but (term, variable) is {shape}, for the terms "
            f"{', '.join(encoder.trend.names)}"
        )
    given = (
        given.reshape(shape)
        if given.size == np.prod(shape)
        else given.reshape(-1, 1) * np.ones(shape)
    )
    return model, problem, _orthonormal(encoder.trend, given)


def _orthonormal(trend: Any, given: Any) -> Any:
    """The coefficients may be traced."""
    if not is_traced(given) and not np.any(given):
        return given
    return trend.from_terms(np.eye(len(trend.names))) @ given
