"""Drawing data from a model."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from stjax.data.readings import Data
from stjax.models.continuous import in_continuous_time
from stjax.models.encoder import Encoder
from stjax.models.families.family import SUPPORTS
from stjax.models.grid import Grid, at_rows
from stjax.models.limits import Limits
from stjax.models.model import Model
from stjax.models.pairs import as_seen_from, why_no_pairs
from stjax.models.problem import Problem, driven_mean, noise_variance
from stjax.models.terms import Terms
from stjax.numerics import compiling
from stjax.numerics.arrays import Numbers, is_traced
from stjax.numerics.memory import TooLargeError, memory_limit
from stjax.numerics.parameters import check_parameters, is_off, replace
from stjax.space.sites import Sites

_MOST_BY_MATRIX = 2000
"""A longer list is drawn on its grid, if its stations recur."""


def as_key(key: Any) -> PRNGKeyArray:
    """A JAX key from a key or an integer seed."""
    return jax.random.key(key) if isinstance(key, int | np.integer) else key


def draw_signal(
    key: PRNGKeyArray, model: Model, sites: Sites, extra: Sites | None, steps: int, count: int
) -> Array:
    keys, parts = jax.random.split(key, len(model.parts)), as_seen_from(sites, model.parts)
    draws = [p.simulate(k, sites, extra, steps, count) for p, k in zip(parts, keys, strict=True)]
    return sum(draws, jnp.zeros((1, 1, 1, count)))


def draw_pair(
    key: PRNGKeyArray,
    model: Model,
    sites: Sites,
    extra: Sites | None,
    index: Numbers,
    targets: Sites,
    steps: int,
    count: int,
) -> tuple[Array, Array]:
    """The signal at the sites and at the targets; see `Component.simulate_pair`."""
    keys, parts = jax.random.split(key, len(model.parts)), as_seen_from(sites, model.parts)
    arguments = sites, extra, index, targets, steps, count
    pairs = [part.simulate_pair(own, *arguments) for part, own in zip(parts, keys, strict=True)]
    here, there = (functools.reduce(jnp.add, draws) for draws in zip(*pairs, strict=True))
    return here, there


def draw_noise(key: PRNGKeyArray, variance: Any, shape: tuple[int, ...]) -> Any:
    return (
        0.0 if is_off(variance) else jnp.sqrt(variance)[..., None] * jax.random.normal(key, shape)
    )


def check_simulation(model: Model, problem: Problem) -> None:
    """Refuse joint draws at more sites than a matrix over them could hold."""
    sites, parts = problem.shape[1], as_seen_from(problem.sites, model.parts)
    needed = 8 * 6 * sites**2
    if needed > memory_limit() and any(part.draws_by_matrix(problem.sites) for part in parts):
        raise TooLargeError(
            f"joint draws at {sites} sites would need about {needed / 1e9:,.1f} GB of memory "
            f"({memory_limit() / 1e9:,.1f} GB can be used)",
            "use fewer sites, or LowRank(Bisquare(...), ...)",
        )


class Simulator(NamedTuple):
    """All that `draw_values` needs of a model and of data to imitate.

    Attributes:
        coefficients: Those of the problem's orthonormal design.
        grid: The grid on which the signal of a list is drawn, if it is drawn on one.
        limits: Those at which draws are censored, if any.
    """

    model: Model
    problem: Problem
    coefficients: Numbers
    grid: Grid | None
    limits: Limits | None = None

    @classmethod
    def of(cls, model: Model, like: Data) -> "Simulator":
        """Of `like`'s values, only the gaps and any limits of detection matter."""
        limits = Limits.of_data(like)
        if like.censored is not None:
            like = like.with_censored(None)
        if not is_traced(like.values):
            like = like.with_values(np.where(np.isnan(like.values), np.nan, _valid_reading(model)))
        encoder = Encoder(model, like)
        model, problem = encoder.bind(model), encoder.problem(like)
        check_parameters(model, complete=True)
        grid = _grid_to_draw_on(encoder, model, problem)
        check_simulation(model, problem if grid is None else grid.lay_out(problem))
        trend = encoder.trend
        given = _coefficients(model, trend.names, like.shape[-1])
        if trend.terms is not None and is_traced(trend.to_terms):
            # Traced covariates are centred by a change of basis that is never formed.
            lookup = encoder.lookup(encoder.own)
            own = Terms(trend.terms.formula, lookup, encoder.distinct, centred=False)(lookup)
            return cls(model, replace(problem, design=own), given, grid, limits)
        if is_traced(given) or np.any(given):
            given = trend.from_terms(np.eye(len(given))) @ given
        return cls(model, problem, given, grid, limits)


def _valid_reading(model: Model) -> float:
    if model.family is not None:
        return SUPPORTS[model.family.support].example
    return 1.0 if model.floor is None else max(model.floor, 1.0)


@compiling.jit
def draw_values(key: PRNGKeyArray, simulator: Simulator) -> Array:
    """One data set with the problem's gaps. A censored reading has the value of its limit."""
    model, problem, coefficients, grid, limits = simulator
    signal_key, noise_key = jax.random.split(key)
    if grid is None or problem.events is None:
        signal = draw_signal(signal_key, model, problem.sites, None, problem.shape[0], 1)
    else:
        signal = draw_signal(signal_key, model, grid.lay_out(problem).sites, None, grid.steps, 1)
        signal = at_rows(problem.events, signal[..., 0])[..., None]
    noisy = signal + draw_noise(noise_key, noise_variance(model, problem), (*problem.shape, 1))
    mean = problem.design @ coefficients + driven_mean(model, problem.sites, problem.inputs)[0]
    total = noisy[..., 0] + (mean if problem.offset is None else mean + problem.offset)
    if model.family is None:
        values = model.scale.inverse(total)
    else:
        values = model.family.with_trials(problem.trials).draw(
            jax.random.split(noise_key)[1], total
        )
        values = jnp.where(jnp.isfinite(total), values, jnp.nan)
    values = values if limits is None else limits.clip(values)
    return jnp.where(jnp.isnan(problem.values), jnp.nan, values)


def _grid_to_draw_on(encoder: Encoder, model: Model, problem: Problem) -> Grid | None:
    events = problem.events
    if events is None:
        return None
    by_matrix = [p for p in as_seen_from(events, model.parts) if p.draws_by_matrix(events)]
    reason = why_no_pairs(model, events) if by_matrix else None
    if not reason and (not by_matrix or len(events) <= _MOST_BY_MATRIX):
        return None
    grid = encoder.grid()
    if grid is not None and in_continuous_time(model) and not grid.real_time:
        grid = None
    if grid is None and reason:
        raise ValueError(f"this model cannot be drawn at these points: {reason}")
    return grid if reason or (model.markov and grid and 2 * grid.stations <= len(events)) else None


def _coefficients(model: Model, terms: list[str], variables: int) -> Numbers:
    shape, given = (len(terms), variables), model.coefficients
    if given is None or not shape[0]:
        return np.zeros(shape)
    if given.size not in (shape[0], shape[0] * variables):
        raise ValueError(
            f"coefficients has shape {given.shape}, but (term, variable) is {shape}, for the terms "
            f"{', '.join(terms)}"
        )
    return given.reshape(shape[0], -1) * np.ones(shape)
