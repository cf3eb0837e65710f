"""The public functions on a `StateSpace`. All are pure: they jit, differentiate and vmap."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from stjax.kalman.forms import FORMS, Form, Moments
from stjax.kalman.operators import to_array
from stjax.kalman.simulation import Path, simulate_columns
from stjax.kalman.statespace import StateSpace, System
from stjax.numerics.arrays import as_float, is_traced, warn_in_float32
from stjax.numerics.gls import finish, profile, regress
from stjax.numerics.linalg import semidefinite_root
from stjax.numerics.parameters import replace

_WIDE = 1e4
"""An initial variance this many times the noise would lose digits in the plain recursions."""


class States(NamedTuple):
    """Means `(time, state)` and covariances `(time, state, state)`, with the log-likelihood.

    A diffuse state that the data have not yet determined has infinite variance.
    """

    mean: Array
    cov: Array
    loglik: Array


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
    return _loglik(model, _checked(model, y, solver), FORMS[solver])


def filter(model: StateSpace, y: Any, *, lead: int = 0, solver: str = "sequential") -> States:
    """Each state given the data up to its own time, or up to `lead` steps before it."""
    if lead < 0:
        raise ValueError(f"lead is {lead}, but it must be 0 or more; smooth uses all the data")
    return _states(model, _checked(model, y, solver), lead, FORMS[solver])


def smooth(model: StateSpace, y: Any, *, solver: str = "sequential") -> States:
    """Each state given all the data."""
    return _states(model, _checked(model, y, solver), None, FORMS[solver])


def forecast(model: StateSpace, y: Any, steps: int, *, solver: str = "sequential") -> Forecast:
    """The `steps` times after the data. Time-varying matrices must cover those too."""
    if steps < 1:
        raise ValueError(f"steps is {steps}, but it must be 1 or more")
    y = jnp.pad(_checked(model, y, solver), ((0, steps), (0, 0)), constant_values=jnp.nan)
    states = _states(model, y, 0, FORMS[solver])

    def future(name: str) -> Any:
        value, varies = model.over(len(y), name)
        return 0 if value is None else value[-steps:] if varies else to_array(value)

    mean, cov, design = states.mean[-steps:], states.cov[-steps:], future("design")
    infinite = jnp.isinf(cov)
    spread = design @ jnp.where(infinite, 0, cov) @ jnp.swapaxes(design, -1, -2)
    unknown = ((design != 0) & jnp.diagonal(infinite, axis1=1, axis2=2)[:, None]).any(axis=-1)
    return Forecast(
        (design @ mean[..., None])[..., 0] + future("obs_offset"),
        _with_infinite(spread + future("obs_cov"), unknown),
        mean,
        cov,
    )


def simulate(key: PRNGKeyArray, model: StateSpace, steps: int) -> Path:
    """One draw of `.states` and `.observations`. Diffuse states start at their initial mean."""
    model.check_values()
    return Path(*(x[..., 0] for x in eqx.filter_jit(simulate_columns)(key, model, steps, 1)))


def sample(key: PRNGKeyArray, model: StateSpace, y: Any, n: int) -> Float[Array, "n time state"]:
    """`n` joint draws of the states given the data, by Durbin and Koopman's simulation smoother."""
    y = _checked(model, y, "sequential")
    centred = replace(model, initial_mean=None, state_offset=None, obs_offset=None)
    prior = eqx.filter_jit(simulate_columns)(key, centred, len(y), n)
    fakes = jnp.where(jnp.isnan(y)[..., None], jnp.nan, prior.observations)
    fitted = jax.vmap(lambda fake: _states(centred, fake, None, FORMS["sequential"]).mean, 2)(fakes)
    states = smooth(model, y)
    unknown = jnp.isinf(jnp.diagonal(states.cov, axis1=1, axis2=2))
    if not is_traced(unknown) and unknown.any():
        raise ValueError("the data do not determine every diffuse state, so none can be drawn")
    return states.mean + jnp.moveaxis(prior.states, -1, 0) - fitted


def _checked(model: StateSpace, y: Any, solver: str) -> Array:
    if solver not in FORMS:
        raise ValueError(f"solver is {solver!r}, but it must be one of {', '.join(FORMS)}")
    if solver != "sqrt":
        warn_in_float32()
    model.check_values()
    y = as_float(y)
    y = y[:, None] if y.ndim == 1 else y
    if y.ndim != 2 or y.shape[1] != model.series or not len(y):
        raise ValueError(f"y has shape {y.shape}, but the design needs (time, {model.series})")
    if not is_traced(y) and np.isinf(y).any():
        time, series = np.argwhere(np.isinf(y))[0]
        raise ValueError(f"y[{time}, {series}] is infinite; mark missing values with NaN")
    return jnp.asarray(y)


def _columns(model: StateSpace, y: Array, regressors: int) -> tuple[Array, Array]:
    seen = ~jnp.isnan(y)
    offset, _ = model.over(len(y), "obs_offset")
    values = jnp.where(seen, y if offset is None else y - offset, 0)
    return jnp.pad(values[..., None], ((0, 0), (0, 0), (regressors, 0))), seen


@eqx.filter_jit
def _loglik(model: StateSpace, y: Array, form: Form) -> Array:
    columns, seen = _columns(model, y, len(model.diffuse))
    result = form.likelihood(model.system(len(y)), columns, seen, len(model.diffuse))
    return finish(result.value, seen.sum())


def _states(model: StateSpace, y: Array, lead: int | None, form: Form) -> States:
    wide: Any = False
    if model.initial_cov is not None and form.loses_digits:
        wide = jnp.max(model.initial_cov) > _WIDE * model.typical_variance()
    if is_traced(wide):
        branches = (lambda w=w: _posterior(model, y, lead, form, w) for w in (True, False))
        return lax.cond(wide, *branches)
    states = _posterior(model, y, lead, form, bool(wide))
    if not is_traced(states) and not jnp.isfinite(states.loglik):
        raise ValueError(
            "the covariance of the observations is singular or undefined: add obs_cov, or give "
            "initial_cov or diffuse= if the transition is not stationary"
        )
    return states


@eqx.filter_jit
def _posterior(model: StateSpace, y: Array, lead: int | None, form: Form, wide: bool) -> States:
    system = model.system(len(y))
    priors = np.zeros(len(model.diffuse))
    if wide:
        system = _split_start(system, model.typical_variance())
        priors = np.append(np.ones(model.states), priors)
    count = len(priors)
    columns, seen = _columns(model, y, count)
    moments: Moments = form.moments(system, columns, seen, lead)
    prior = jnp.diag(jnp.append(priors, 0))
    value = finish(profile(moments.logdet, moments.gram + prior, count)[0].value, seen.sum())
    if not count:
        return States(moments.means[..., 0], moments.covs, value)

    def combine(means: Array, cov: Array, fit: Any) -> tuple[Array, Array]:
        effects = means[:, :count]
        spread = effects @ fit.root
        cov = _with_infinite(cov + spread @ spread.T, fit.undetermined(effects))
        return means[:, -1] - effects @ fit.coefficients[:, 0], cov

    if moments.grams is None:
        fit, axis = regress(moments.gram + prior, count), None
    else:
        fit, axis = jax.vmap(lambda gram: regress(gram + prior, count))(moments.grams), 0
    return States(*jax.vmap(combine, (0, 0, axis))(moments.means, moments.covs, fit), value)


def _split_start(system: System, typical: Array) -> System:
    """Move all but a modest part of the initial covariance into regressors with a unit prior.

    Variances are then sums of positive terms, instead of small differences of huge ones.
    """
    share = lax.stop_gradient(typical / (typical + jnp.max(system.cov)))
    root = semidefinite_root(system.cov * (1 - share))
    return system._replace(mean=jnp.hstack([-root, system.mean]), cov=system.cov * share)


def _with_infinite(cov: Array, unknown: Array) -> Array:
    return jnp.where(unknown[..., None] & np.eye(cov.shape[-1], dtype=bool), jnp.inf, cov)
