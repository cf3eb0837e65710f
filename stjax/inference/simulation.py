"""Drawing data from a model, and signals from its posterior."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from stjax.data.panel import Panel
from stjax.inference import posterior
from stjax.inference.posterior import Request
from stjax.models.encoder import Encoder
from stjax.models.model import Model
from stjax.models.problem import Problem, driven_mean, noise_variance, observe
from stjax.numerics import compiling
from stjax.numerics.arrays import in_float64, is_traced
from stjax.numerics.parameters import check_parameters, is_off, replace
from stjax.solvers.choice import check_simulation
from stjax.solvers.solver import Solver
from stjax.space.sites import Sites


def as_key(key: Any) -> PRNGKeyArray:
    """A JAX key from a key or an integer seed."""
    return jax.random.key(key) if isinstance(key, int | np.integer) else key


def _signal(
    key: PRNGKeyArray, model: Model, sites: Sites, extra: Sites | None, steps: int, count: int
) -> Array:
    keys = jax.random.split(key, len(model.parts))
    draws = [
        p.simulate(k, sites, extra, steps, count) for p, k in zip(model.parts, keys, strict=True)
    ]
    return sum(draws[1:], draws[0])


def _noise(key: PRNGKeyArray, variance: Any, shape: tuple[int, ...]) -> Any:
    return (
        0.0 if is_off(variance) else jnp.sqrt(variance)[..., None] * jax.random.normal(key, shape)
    )


@compiling.jit
def draw_values(key: PRNGKeyArray, model: Model, problem: Problem, coefficients: Array) -> Array:
    """One data set with the problem's gaps. `coefficients` are those of its orthonormal design."""
    signal_key, noise_key = jax.random.split(key)
    signal = _signal(signal_key, model, problem.sites, None, problem.shape[0], 1)
    noisy = signal + _noise(
        noise_key, noise_variance(model.noise, problem.known), (*problem.shape, 1)
    )
    mean = problem.design @ coefficients + driven_mean(model, problem.sites, problem.inputs)[0]
    return jnp.where(
        jnp.isnan(problem.values), jnp.nan, model.transform.inverse(noisy[..., 0] + mean)
    )


def generator(model: Model, like: Panel) -> tuple[Model, Problem, Any]:
    """The arguments of `draw_values` after the key. Only the gaps of `like`'s values matter."""
    if not is_traced(like.values):
        like = like.with_values(np.where(np.isnan(like.values), np.nan, 1.0))
    encoder = Encoder(model, like)
    model, problem = encoder.bind(model), encoder.problem(like)
    check_parameters(model, complete=True)
    check_simulation(model, problem)
    shape = (len(encoder.trend.names), like.shape[2])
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
    return model, problem, np.linalg.inv(encoder.trend.to_terms) @ given


def simulate(key: Any, model: Model, like: Panel) -> Panel:
    """A draw from the model, with the sites, times, covariates and gaps of `like`.

    The trend has the model's `coefficients`, and diffuse states start at 0. It is traceable, and
    otherwise runs in float64.
    """

    def draw() -> Panel:
        values = draw_values(as_key(key), *generator(model, like))
        if not is_traced(values) and (np.isfinite(values) != np.isfinite(like.values)).any():
            raise ValueError(
                "the draw is not finite: the model is not stationary or not valid at these sites"
            )
        return like.with_values(values)

    return draw() if is_traced(key, model, like) else in_float64(draw)()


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
    signal = _signal(signal_key, model, problem.sites, extra, steps + horizon, draws)
    observations = observe(model, problem)[0]
    fake = signal[:steps, :sites] + _noise(noise_key, observations.noise, (*problem.shape, draws))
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
    new = posterior.new_sites(model, problem, targets)
    index = np.where(new, problem.shape[1] + np.cumsum(new) - 1, targets.identity)
    extra = targets.take(np.flatnonzero(new)) if new.any() else None
    if extra is not None:
        check_simulation(*posterior.with_sites(model, problem, extra))
        if not all(part.reads_out for part in model.parts):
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
