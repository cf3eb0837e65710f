"""The filter and the smoother when the observation error is a VAR(1), without enlarging the state.

These are Theorems 2.1 and 2.2 of Franke and Gründer (1997). With `y[t] = H x[t] + Y[t]`,
`Y[t] = L Y[t-1] + e` and `x[t] = A x[t-1] + w`, differencing leaves white noise:

    y[t] - L y[t-1] = (H A - L H) x[t-1] + H w + e

That noise shares `w` with the state. Regressing `w` on it leaves an ordinary model, in which the
difference at time `t` observes the state at `t - 1`, so the ordinary recursions serve.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from stjax.kalman.checks import check_start, checked, in_default_precision
from stjax.kalman.forms import FORMS
from stjax.kalman.gains import update_cov
from stjax.kalman.operators import to_array
from stjax.kalman.posterior import States, posterior
from stjax.kalman.statespace import StateSpace, check_covariance
from stjax.numerics import compiling
from stjax.numerics.arrays import is_traced
from stjax.numerics.linalg import symmetrize
from stjax.numerics.lyapunov import stationary_cov
from stjax.numerics.parameters import replace

_AUGMENT = "use the augmented form, with the error in the state, and kalman.filter or kalman.smooth"


class Errors(NamedTuple):
    """The observation error's transition and innovation covariance, and its first covariance."""

    transition: Array
    cov: Array
    initial_cov: Any


def differenced_filter(
    model: StateSpace, y: Any, error_transition: Any, error_cov: Any, initial_error_cov: Any = None
) -> States:
    """Each state given the data up to its own time, when the observation error is a VAR(1).

    The error is `Y[t] = error_transition Y[t-1] + N(0, error_cov)`. It starts from
    `N(0, initial_error_cov)`, by default its stationary law. Scalars are multiples of the identity.
    The data must be complete and the model have no `obs_cov`. Inputs enter by `state_offset`.
    """
    return _differenced(model, y, (error_transition, error_cov, initial_error_cov), 1)


def differenced_smooth(
    model: StateSpace, y: Any, error_transition: Any, error_cov: Any, initial_error_cov: Any = None
) -> States:
    """Each state given all the data, for the model of `differenced_filter`."""
    return _differenced(model, y, (error_transition, error_cov, initial_error_cov), None)


def checked_errors(model: StateSpace, transition: Any, cov: Any, initial_cov: Any = None) -> Errors:
    """The error process as `(series, series)` matrices, for a model with no other noise."""
    if model.obs_cov is not None and not is_traced(model.obs_cov) and model.obs_cov.any():
        raise ValueError(f"differencing needs noise-free data, but obs_cov is set; {_AUGMENT}")
    if transition is None or cov is None:
        raise ValueError("give both error_transition and error_cov")
    shape = (model.series, model.series)

    def matrix(name: str, value: Any) -> Any:
        value = in_default_precision(value)
        value = value if value.ndim else value * np.eye(model.series, dtype=value.dtype)
        if value.shape != shape:
            raise ValueError(f"{name} has shape {value.shape}, but it must be a scalar or {shape}")
        if not is_traced(value):
            if not np.isfinite(value).all():
                raise ValueError(f"{name} holds NaN or infinite values")
            if name.endswith("_cov"):
                check_covariance(name, value)
        return value

    first = None if initial_cov is None else matrix("initial_error_cov", initial_cov)
    return Errors(matrix("error_transition", transition), matrix("error_cov", cov), first)


def difference(
    transition: Array, state_cov: Array, design: Array, next_design: Array, errors: Errors
) -> tuple[dict[str, Array], Array]:
    """The matrices of the ordinary model for one step, and the regression of `w` on its noise."""
    state_cov, noise = symmetrize(state_cov), symmetrize(errors.cov)
    everything = jnp.ones(len(design), dtype=bool)
    shared, _ = update_cov({"design": next_design, "obs_cov": noise}, state_cov, everything)
    lagged = next_design @ transition - errors.transition @ design
    matrices = {
        "transition": transition - shared.gain @ lagged,
        "state_cov": shared.cov,
        "design": lagged,
        "obs_cov": next_design @ state_cov @ next_design.T + noise,
    }
    return matrices, shared.gain


def check_differences(gain: Array) -> None:
    """Raise if the regression in `difference` has failed."""
    if not is_traced(gain) and not np.isfinite(gain).all():
        raise ValueError(f"error_cov is singular, so some difference has no noise; {_AUGMENT}")


def _differenced(model: StateSpace, y: Any, given: tuple[Any, ...], lead: int | None) -> States:
    model, y = checked(model, y, "sequential")
    errors = checked_errors(model, *given)
    if not is_traced(y) and np.isnan(y).any():
        time, series = np.argwhere(np.isnan(y))[0]
        raise ValueError(f"y[{time}, {series}] is missing, and differencing needs all; {_AUGMENT}")
    check_start(model)
    if errors.initial_cov is None:
        errors = errors._replace(initial_cov=stationary_cov(*map(jnp.asarray, errors[:2])))
        if not is_traced(errors.initial_cov) and not np.isfinite(errors.initial_cov).all():
            raise ValueError("error_transition is not stationary, so give initial_error_cov")
    ordinary, differences, valid = _ordinary(model, y, errors)
    check_differences(ordinary.transition)
    mean, cov, loglik = posterior(ordinary, differences, lead, FORMS["sequential"])
    mean, cov = (jnp.where(valid, x[1:], jnp.nan) for x in (mean, cov))
    return States(mean, cov, jnp.where(valid, loglik, -jnp.inf))


@compiling.jit
def _ordinary(model: StateSpace, y: Array, errors: Errors) -> tuple[StateSpace, Array, Array]:
    """The ordinary model and its data, and whether differencing applies.

    It has one more time than `y`. Its state at `t + 1` is `x[t]`, predicted from `y[:t + 1]`.
    Its first time is the undifferenced `y[0]`, and its last is a gap.
    """
    steps, states = len(y), model.states

    def over(name: str, *shape: int) -> Array:
        value, _ = model.over(steps, name)
        return jnp.broadcast_to(0.0 if value is None else to_array(value), (steps, *shape))

    design, offset = over("design", model.series, states), over("state_offset", states)
    transition, shocks = (over(name, states, states) for name in ("transition", "state_cov"))
    later, gain = jax.vmap(difference, (0, 0, 0, 0, None))(
        transition, shocks, design, jnp.concatenate([design[1:], design[-1:]]), errors
    )
    y = y - over("obs_offset", model.series)
    differences = y[1:] - y[:-1] @ errors.transition.T - jnp.matvec(design[1:], offset[:-1])
    later["state_offset"] = offset.at[:-1].add(jnp.matvec(gain[:-1], differences))
    first = {
        "transition": jnp.eye(states),
        "state_cov": jnp.zeros((states, states)),
        "design": design[0],
        "obs_cov": errors.initial_cov,
        "state_offset": jnp.zeros(states),
    }
    fields = {name: jnp.concatenate([first[name][None], later[name]]) for name in first}
    ordinary = replace(model, **fields, obs_offset=None, initial_cov=model.start_cov())
    valid = ~jnp.isnan(y).any() & ~over("obs_cov", model.series, model.series).any()
    return ordinary, jnp.vstack([y[:1], differences, jnp.full_like(y[:1], jnp.nan)]), valid
