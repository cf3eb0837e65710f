"""Conditional simulation by Matheron's rule.

The errors of predicting simulated signals from simulated data have the posterior's distribution.
"""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from stjax.models.model import Model
from stjax.models.problem import Problem, observe
from stjax.models.simulation import draw_noise, draw_pair
from stjax.numerics import compiling
from stjax.numerics.arrays import Numbers, namespace
from stjax.numerics.parameters import replace
from stjax.solvers.gaussian.moments import fitted_columns, spanned
from stjax.solvers.request import chunks
from stjax.space.sites import Sites

if TYPE_CHECKING:
    from stjax.solvers.structured import StructuredSolver


def by_matheron(
    solver: "StructuredSolver",
    model: Model,
    problem: Problem,
    key: PRNGKeyArray,
    extra: Sites | None,
    index: Numbers,
    targets: Sites,
    design: Numbers,
    steps: np.ndarray,
    horizon: int,
    count: int,
) -> Float[Numbers, "draw time target variable"]:
    """Joint draws of the signal, less its posterior mean.

    The signal is drawn at the problem's sites and then the `extra` ones, among which `index` finds
    the targets.
    """
    cells = (problem.shape[0] + horizon) * (problem.shape[1] + len(targets)) * problem.shape[2]
    batches, first = chunks(count, min(2**22 // cells, 256)), np.array(steps.min())
    shape = horizon, int(np.ptp(steps)) + 1, len(batches[0])
    arguments = solver, model, problem, extra, index, targets, spanned(design, steps), first, shape
    errors = [_errors(key, *arguments) for key in jax.random.split(key, len(batches))]
    xp = namespace(errors)
    return xp.moveaxis(xp.concatenate(errors, axis=3)[steps - steps.min(), :, :, :count], 3, 0)


@compiling.jit
def _errors(
    key: PRNGKeyArray,
    solver: "StructuredSolver",
    model: Model,
    problem: Problem,
    extra: Sites | None,
    index: Numbers,
    targets: Sites,
    design: Numbers,
    first: np.ndarray,
    shape: tuple[int, int, int],
) -> Array:
    (horizon, count, draws), steps = shape, problem.shape[0]
    signal_key, noise_key = jax.random.split(key)
    places = problem.sites, extra, index, targets
    here, there = draw_pair(signal_key, model, *places, steps + horizon, draws)
    observations = observe(model, problem)[0]
    noise = draw_noise(noise_key, observations.noise, (*problem.shape, draws))
    data = jnp.where(observations.seen[..., None], here[:steps] + noise, 0)
    # Drawing random effects into the signal and the data is the same as moving their prior.
    effects = jax.random.normal(jax.random.fold_in(noise_key, 1), (observations.penalised, draws))
    observations = replace(observations, data=data)
    fitted = fitted_columns(
        solver, model, observations, horizon, targets, design, first, count, effects
    )
    return jax.lax.dynamic_slice_in_dim(there, first, count) - fitted
