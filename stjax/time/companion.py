"""Scalar autoregressions, one for each mode, which is the last axis of every array."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

Coefficients = Float[Array, "lag mode"]


def step_down(ar: Any) -> tuple[list[Any], list[Any]]:
    """Levinson's recursion backward, for `(lag, mode)` coefficients, real or complex.

    Returns the best predictors from 1, 2, ... lags, and the share of the variance that each of
    those lags leaves. A mode is stable if all its shares are positive.
    """
    predictors, shares = [], []
    while len(ar):
        share = 1 - (ar[-1] * ar[-1].conj()).real
        predictors.insert(0, ar)
        shares.insert(0, share)
        ar = (ar[:-1] + ar[-1] * ar[:-1][::-1].conj()) / share
    return predictors, shares


def _warm_up(ar: Coefficients, variance: Array) -> tuple[list[Array], list[Array]]:
    """The best predictors from 0 to `p - 1` lags of the stationary series, and their errors."""
    predictors, shares = step_down(ar)
    errors = [variance]
    for share in shares[::-1]:
        errors.insert(0, errors[0] / share)
    return [ar[:0], *predictors[:-1]], errors[:-1]


def matrices(ar: Coefficients, variance: Array, stationary: bool) -> tuple[Array, Array, Array]:
    """The transition, state covariance and initial covariance of `(x[t], x[t - 1], ...)`."""
    p, modes = ar.shape
    shift = jnp.broadcast_to(jnp.eye(p - 1, p)[..., None], (p - 1, p, modes))
    transition = jnp.concatenate([ar[None], shift])
    state_cov = variance * np.diag(np.arange(p) == 0)[..., None]
    if not stationary:
        return transition, state_cov, state_cov
    predictors, errors = _warm_up(ar, variance)
    autocov = errors[:1]
    for predictor in predictors[1:]:
        autocov.append((predictor * jnp.stack(autocov[::-1])).sum(axis=0))
    lags = abs(np.subtract.outer(np.arange(p), np.arange(p)))
    return transition, state_cov, jnp.stack(autocov)[lags]


def colour(
    ar: Coefficients, variance: Array, stationary: bool, shocks: Float[Array, "time draw mode"]
) -> Float[Array, "time draw mode"]:
    """The series that standard normal `shocks` drive."""
    recent, first = jnp.zeros((len(ar), *shocks.shape[1:]), shocks.dtype), []

    def advance(recent: Array, predictor: Array, shock: Array) -> tuple[Array, Array]:
        value = (predictor[:, None] * recent[: len(predictor)]).sum(axis=0) + shock
        return jnp.concatenate([value[None], recent[:-1]]), value

    if stationary:
        for predictor, error, shock in zip(
            *_warm_up(ar, variance), shocks[: len(ar)], strict=False
        ):
            recent, value = advance(recent, predictor, jnp.sqrt(error) * shock)
            first.append(value[None])
    later = jnp.sqrt(variance) * shocks[len(first) :]
    return jnp.concatenate([*first, lax.scan(lambda x, u: advance(x, ar, u), recent, later)[1]])
