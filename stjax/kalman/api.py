"""The public functions on a `StateSpace`. All are pure: they jit, differentiate and vmap."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from stjax.kalman.checks import check_count, check_start, checked, checked_model
from stjax.kalman.forms import FORMS, Form
from stjax.kalman.operators import to_array
from stjax.kalman.posterior import States, log_density, posterior, with_infinite
from stjax.kalman.simulation import Path, draw_inputs, simulate_columns
from stjax.kalman.statespace import StateSpace
from stjax.numerics import compiling
from stjax.numerics.arrays import is_traced
from stjax.numerics.parameters import replace


class Forecast(NamedTuple):
    """Means and covariances of the future observations, and of the future states."""

    mean: Array
    cov: Array
    state_mean: Array
    state_cov: Array


def loglik(model: StateSpace, y: Any, *, solver: str = "sequential") -> Float[Array, ""]:
    """The log-likelihood of `(time, series)` data, in which NaN is missing.

    It is `-inf` where the model gives the data no density. `solver` is `"sequential"`,
    `"parallel"` (in time, for GPUs) or `"sqrt"` (for float32).
    """
    return log_density(*checked(model, y, solver), FORMS[solver])


def filter(model: StateSpace, y: Any, *, lead: int = 0, solver: str = "sequential") -> States:
    """Each state given the data up to its own time, or up to `lead` steps before it."""
    return posterior(*checked(model, y, solver), check_count("lead", lead, 0), FORMS[solver])


def smooth(model: StateSpace, y: Any, *, solver: str = "sequential") -> States:
    """Each state given all the data."""
    return posterior(*checked(model, y, solver), None, FORMS[solver])


def forecast(
    model: StateSpace, y: Any, steps: int, *, solver: str = "sequential", **matrices: Any
) -> Forecast:
    """The `steps` times after the data.

    A time-varying matrix either covers those too, or has its future given by name, as in
    `design=`: with a leading axis of `steps` times, or without one to hold it constant.
    """
    steps = check_count("steps", steps, 1)
    model, y = checked(model, y, solver)
    extended = model.extended(len(y), steps, matrices)
    model = checked_model(extended) if matrices else extended
    y = jnp.pad(y, ((0, steps), (0, 0)), constant_values=jnp.nan)
    states = posterior(model, y, 0, FORMS[solver])

    def future(name: str) -> Any:
        value, varies = model.over(len(y), name)
        return 0 if value is None else value[-steps:] if varies else to_array(value)

    mean, cov, design = states.mean[-steps:], states.cov[-steps:], future("design")
    infinite = jnp.isinf(cov)
    spread = design @ jnp.where(infinite, 0, cov) @ jnp.swapaxes(design, -1, -2)
    unknown = ((design != 0) & jnp.diagonal(infinite, axis1=1, axis2=2)[:, None]).any(axis=-1)
    return Forecast(
        (design @ mean[..., None])[..., 0] + future("obs_offset"),
        with_infinite(spread + future("obs_cov"), unknown),
        mean,
        cov,
    )


def simulate(key: PRNGKeyArray, model: StateSpace, steps: int) -> Path:
    """One draw of `.states` and `.observations`. Diffuse states start at their initial mean."""
    model, steps = checked_model(model), check_count("steps", steps, 1)
    check_start(model)
    return Path(*(x[..., 0] for x in compiling.jit(simulate_columns)(key, model, steps, 1)))


def sample(
    key: PRNGKeyArray, model: StateSpace, y: Any, n: int, *, solver: str = "sequential"
) -> Float[Array, "n time state"]:
    """`n` joint draws of the states given the data."""
    model, y = checked(model, y, solver)
    n = check_count("n", n, 1)
    if not is_traced(model, y):
        covs = posterior(model, y, None, FORMS[solver]).cov
        if not is_traced(covs) and jnp.isinf(covs).any():
            raise ValueError("the data do not determine every diffuse state, so none can be drawn")
    return _draws(key, model, y, n, FORMS[solver])


@compiling.jit
def _draws(key: PRNGKeyArray, model: StateSpace, y: Array, n: int, form: Form) -> Array:
    """Smoothed means of the model with its start and its offsets perturbed by their own noise.

    This is Durbin and Koopman's simulation smoother, but no path is drawn from the prior, which
    may be so much wider than the posterior that subtracting it would leave no digits.
    """

    def draw(first: Array, shocks: Array, noise: Array) -> Array:
        perturbed = replace(model, initial_mean=first, state_offset=shocks, obs_offset=noise)
        states = posterior(perturbed, y, None, form)
        return jnp.where(
            jnp.isinf(jnp.diagonal(states.cov, axis1=1, axis2=2)), jnp.nan, states.mean
        )

    return jax.vmap(draw, -1)(*draw_inputs(key, model, len(y), n))
