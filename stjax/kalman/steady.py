"""The limit of the filter on complete data, and whether the filter is stable there."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from stjax.kalman.checks import checked_model
from stjax.kalman.differenced import check_differences, checked_errors, difference
from stjax.kalman.forward import predict_cov
from stjax.kalman.gains import update_cov
from stjax.kalman.operators import to_array
from stjax.kalman.riccati import Stretch, close_loop, join, one_step
from stjax.kalman.statespace import StateSpace
from stjax.numerics.arrays import in_float64, is_traced
from stjax.numerics.linalg import symmetrize

_DOUBLINGS = 32
"""The recursion is followed for `2^33` steps at most; rounding adds up to about 1e-6 in those."""

_SETTLED = 1e-5
"""The relative change, over the last half of those steps, below which there is a limit."""

_MARGIN = 1e-8
"""A closed loop whose spectral radius is nearer to 1 than this does not count as stable."""


class SteadyState(NamedTuple):
    """The filter's limit. The numbers are NaN if there is none.

    Attributes:
        predicted_cov: The covariance of a state given the data before its time.
        filtered_cov: That given the data up to its time.
        gain: `(state, series)`: the change of the mean for each unit of prediction error.
        spectral_radius: Of the closed loop; an old error shrinks by this factor at each step.
        stable: Whether there is a limit, and the spectral radius there is below 1.
        converged: Whether there is a limit.
    """

    predicted_cov: np.ndarray
    filtered_cov: np.ndarray
    gain: np.ndarray
    spectral_radius: float
    stable: bool
    converged: bool


@in_float64
def steady_state(
    model: StateSpace, error_transition: Any = None, error_cov: Any = None
) -> SteadyState:
    """The limit of the filter of a time-invariant model, whose closed loop is `F - F K H`.

    With `error_transition` and `error_cov` it is that of `differenced_filter`, whose closed loop is
    `F - K (H F - L H)`. Runs eagerly, in float64.
    """
    if is_traced(model, error_transition, error_cov):
        raise TypeError("steady_state needs concrete values; call it outside jit, grad and vmap")
    model = checked_model(model)
    own = _constant_matrices(model)
    matrices, shared = own, None
    if error_transition is not None or error_cov is not None:
        errors = checked_errors(model, error_transition, error_cov)
        dynamics = own["transition"], own["state_cov"]
        matrices, shared = difference(*dynamics, own["design"], own["design"], errors)
        check_differences(shared)
    cov = _limit_of(model, matrices)
    gains, _ = update_cov(matrices, cov, jnp.ones(model.series, dtype=bool))
    moments = cov, gains.cov, gains.gain
    if shared is not None:
        moments = predict_cov(own, cov), cov, shared + matrices["transition"] @ gains.gain
    predicted, filtered, gain = map(np.asarray, moments)
    radius = _radius(close_loop(matrices, gains)[0])
    return SteadyState(
        predicted, filtered, gain, radius, radius < 1 - _MARGIN, math.isfinite(radius)
    )


def _constant_matrices(model: StateSpace) -> dict[str, Array]:
    matrices = {}
    for name in ("transition", "state_cov", "design", "obs_cov"):
        value = getattr(model, name)
        if value is None:
            continue
        if len(value.shape) > 2:
            raise ValueError(f"{name} changes with time, so the filter has no steady state")
        value = jnp.asarray(to_array(value))
        matrices[name] = symmetrize(value) if name.endswith("_cov") else value
    return matrices


def _radius(matrix: Array) -> float:
    if not np.isfinite(matrix).all():
        return math.nan
    return float(abs(np.linalg.eigvals(matrix)).max(initial=0))


def _limit_of(model: StateSpace, matrices: dict[str, Array]) -> Array:
    """The limit of the predicted covariance from the model's own start, or NaN."""
    start = np.array(model.start_cov())
    unknown = np.isin(np.arange(model.states), model.diffuse)
    if not np.isfinite(start).all():
        start, unknown = np.zeros_like(start), np.ones_like(unknown)
    typical = float(model.typical_variance())
    vague = typical * np.diag(unknown)
    start += vague
    # A huge start would cost digits and hide slow growth. A stable filter forgets it anyway.
    modest, forgets = _limit(matrices, start * typical / max(typical, start.max(initial=0)))
    if forgets or not np.isfinite(modest).all():
        return modest
    # A diffuse state's variance is infinite unless the limit is the same from any finite one.
    limit = _limit(matrices, start)[0]
    other = _limit(matrices, start + vague)[0] if unknown.any() else limit
    same = _close(limit, other, np.maximum(np.diag(limit), typical), _SETTLED)
    return limit if same else limit * np.nan


def _limit(matrices: dict[str, Array], cov: Any) -> tuple[Array, bool]:
    """The limit from `cov`, or NaN; and whether the filter has forgotten `cov` by then."""
    largest = np.zeros(len(cov))
    earlier = cov
    for doublings in range(_DOUBLINGS + 1):
        stretch = _run(matrices, cov, doublings)
        earlier, cov = cov, stretch.end
        if not np.isfinite(cov).all():
            if doublings == 0:
                raise ValueError("the covariance of the observations is singular; add obs_cov")
            return cov * np.nan, False
        largest = np.maximum(largest, np.diag(cov))
        if _close(cov, earlier, largest, 1e-12) and _radius(stretch.closed_loop) < 1e-3:
            return cov, True
    # A cycle whose period is a power of 2 would pass the first test.
    others = earlier, _run(matrices, cov, 0).end
    settled = all(_close(cov, other, largest, _SETTLED) for other in others)
    return cov if settled else cov * np.nan, False


@jax.jit
def _run(matrices: dict[str, Array], cov: Array, doublings: int) -> Stretch:
    """The stretch of `2^doublings` steps from `cov`."""
    first = one_step(matrices, cov, jnp.ones(len(matrices["design"]), dtype=bool))
    return lax.fori_loop(0, doublings, lambda _, half: join(half, half), first)


def _close(first: Array, second: Array, variances: np.ndarray, tolerance: float) -> bool:
    scale = np.sqrt(variances)
    return bool((abs(np.subtract(first, second)) <= tolerance * np.outer(scale, scale)).all())
