"""Joint draws from the posterior of the signal."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from stjax.models.model import Model
from stjax.models.problem import Problem, observe
from stjax.numerics import compiling
from stjax.numerics.parameters import replace
from stjax.posterior import moments as posterior
from stjax.posterior.simulation import draw_noise, draw_signal
from stjax.solvers.choice import check_simulation
from stjax.solvers.request import Request
from stjax.solvers.solver import Solver
from stjax.space.events import Events
from stjax.space.sites import Sites


@compiling.jit
def _errors(
    key: PRNGKeyArray,
    solver: Solver,
    model: Model,
    problem: Problem,
    extra: Sites | None,
    index: np.ndarray,
    targets: Sites,
    design: np.ndarray,
    first: np.ndarray,
    shape: tuple[int, int, int],
) -> Array:
    """Errors of predicting simulated signals from simulated data: they have the posterior's law."""
    (horizon, count, draws), (steps, sites, _) = shape, problem.shape
    signal_key, noise_key = jax.random.split(key)
    signal = draw_signal(signal_key, model, problem.sites, extra, steps + horizon, draws)
    observations = observe(model, problem)[0]
    fake = signal[:steps, :sites] + draw_noise(
        noise_key, observations.noise, (*problem.shape, draws)
    )
    observations = replace(observations, data=jnp.where(observations.seen[..., None], fake, 0))
    fitted = posterior.fitted_columns(
        solver, model, observations, horizon, targets, design, first, count
    )
    return jax.lax.dynamic_slice_in_dim(signal, first, count)[:, index] - fitted


def posterior_errors(
    key: PRNGKeyArray, model: Model, problem: Problem, request: Request, n: int, preferred: str
) -> np.ndarray:
    """`(draw, time, target, variable)` joint draws of the signal, less its posterior mean."""
    targets, steps = request.sites, request.steps
    # An event at a fitted station is at another time, so each is drawn for itself.
    new = posterior.new_sites(model, problem, targets) | isinstance(targets, Events)
    index = np.where(new, problem.shape[1] + np.cumsum(new) - 1, targets.identity)
    extra = targets.take(np.flatnonzero(new)) if new.any() else None
    if extra is not None:
        check_simulation(*posterior.with_sites(model, problem, extra))
        if not posterior.reads_out(model, problem):
            (model, problem), extra = posterior.with_sites(model, problem, extra), None
    solver = posterior.solver_for(model, problem, "smooth", preferred)
    horizon, count = max(int(steps.max()) + 1 - problem.shape[0], 0), int(np.ptp(steps)) + 1
    design = posterior.spanned(request.design(np.arange(len(targets))), steps)
    cells = (problem.shape[0] + horizon) * (problem.shape[1] + len(targets)) * problem.shape[2]
    batches = posterior.chunks(n, min(2**22 // cells, 256))
    shape, first = (horizon, count, len(batches[0])), np.array(steps.min())
    errors = [
        np.asarray(
            _errors(key, solver, model, problem, extra, index, targets, design, first, shape)
        )
        for key in jax.random.split(key, len(batches))
    ]
    return np.moveaxis(np.concatenate(errors, axis=3)[steps - steps.min(), :, :, :n], 3, 0)
