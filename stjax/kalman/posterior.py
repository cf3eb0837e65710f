"""A `StateSpace` and its data, put through a form of the filter, with diffuse and wide starts."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from stjax.kalman.checks import check_start
from stjax.kalman.forms import Form, Moments
from stjax.kalman.statespace import StateSpace, System
from stjax.numerics import compiling
from stjax.numerics.arrays import is_traced
from stjax.numerics.gls import finish, profile, regress
from stjax.numerics.linalg import semidefinite_root

_WIDE = 1e4
"""An initial variance this many times the noise would lose digits in the plain recursions."""


class States(NamedTuple):
    """Means `(time, state)` and covariances `(time, state, state)`, with the log-likelihood.

    A diffuse state that the data have not yet determined has infinite variance.
    """

    mean: Array
    cov: Array
    loglik: Array


def _columns(model: StateSpace, y: Array, regressors: int) -> tuple[Array, Array]:
    seen = ~jnp.isnan(y)
    offset, _ = model.over(len(y), "obs_offset")
    values = jnp.where(seen, y if offset is None else y - offset, 0)
    return jnp.pad(values[..., None], ((0, 0), (0, 0), (regressors, 0))), seen


@compiling.jit
def log_density(model: StateSpace, y: Array, form: Form) -> Array:
    """The log-likelihood; `-inf` where it is undefined."""
    columns, seen = _columns(model, y, len(model.diffuse))
    result = form.likelihood(model.system(len(y)), columns, seen, len(model.diffuse))
    return finish(result.value, seen.sum())


def posterior(model: StateSpace, y: Array, lead: int | None, form: Form) -> States:
    """Each state given the data up to `lead` steps before it, or all of it for `None`."""
    wide: Any = False
    if model.initial_cov is not None and form.loses_digits:
        wide = jnp.max(model.initial_cov, initial=0) > _WIDE * model.typical_variance()
    if is_traced(wide):
        branches = (lambda w=w: _posterior(model, y, lead, form, w) for w in (True, False))
        return lax.cond(wide, *branches)
    states = _posterior(model, y, lead, form, bool(wide))
    if not is_traced(states) and not jnp.isfinite(states.loglik):
        check_start(model)
        raise ValueError(
            "the covariance of the observations is singular or overflows: add observation noise, "
            "or drop the series that repeat others"
        )
    return states


@compiling.jit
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
        cov = with_infinite(cov + spread @ spread.T, fit.undetermined(effects))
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


def with_infinite(cov: Array, unknown: Array) -> Array:
    """`cov` with infinite variances where `unknown`."""
    return jnp.where(unknown[..., None] & np.eye(cov.shape[-1], dtype=bool), jnp.inf, cov)
