"""The Kalman filter.

Covariances do not depend on the data, so they have a scan of their own, and any number of columns
of data share it. The same step serves one large system and a bank of tiny ones (batch axes last).
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from stjax.kalman.operators import apply, sandwich
from stjax.kalman.scans import accumulate
from stjax.kalman.statespace import System
from stjax.numerics.derivatives import with_derivative_of
from stjax.numerics.linalg import (
    TINY,
    identity_like,
    inverse_cholesky,
    product,
    symmetrize,
    transpose,
    with_rank,
)

Mask = Bool[Array, "time series"]
"""True where a value is observed."""


class Gains(NamedTuple):
    """For each time: `L⁻¹` where `L Lᵀ` is the innovation covariance, the gain, and the filtered
    covariance. Rows and columns of missing values are zero."""

    whitener: Array
    gain: Array
    cov: Array


class Pass(NamedTuple):
    """All that one run of the filter yields.

    Attributes:
        logdet: The log-determinant of the covariance of the observed values, for each batch member.
        innovations: `(time, series, column)`, whitened.
        means: `(time, state, column)`, filtered.
        next_mean: The prediction for the time after the last, as is `next_cov`.
        skipped: The times at which the gains are those of the time before.
    """

    logdet: Array
    gains: Gains
    innovations: Array
    means: Array
    next_mean: Array
    next_cov: Array
    skipped: Array | None

    def gram(self) -> Float[Array, "column column"]:
        """`Zᵀ K⁻¹ Z`, summed over the batch."""
        return cross_products(self.innovations, self.innovations)

    def grams(self) -> Float[Array, "time column column"]:
        """The Gram matrix of the data up to each time."""
        return jnp.cumsum(cross_products(self.innovations, self.innovations, by_time=True), axis=0)


def cross_products(left: Array, right: Array, *, by_time: bool = False) -> Array:
    """Inner products of the columns of two `(time, series, column, *batch)` arrays."""
    others = tuple(axis for axis in range(1, left.ndim + 1) if axis not in (2, 3))
    if left.shape[2] * right.shape[2] <= 2 * TINY:
        terms = left[:, :, :, None] * right[:, :, None]
        return terms.sum(axis=others if by_time else (0, *others))
    if left.ndim == 3:
        return jnp.einsum("tpj,tpk->tjk" if by_time else "tpj,tpk->jk", left, right)
    # Batching over time and series leaves both arrays where they lie in memory.
    return jnp.einsum("tpjn,tpkn->tpjk", left, right).sum(axis=1 if by_time else (0, 1))


def update_cov(matrices: dict[str, Any], cov: Array, seen: Array) -> tuple[Gains, Array]:
    """Condition a predicted covariance on the `seen` series; also returns `log|S|`."""
    cross = apply(matrices["design"], cov)
    innovation_cov = apply(matrices["design"], cross, axis=1)
    identity = identity_like(innovation_cov)
    if "obs_cov" in matrices:
        innovation_cov += with_rank(matrices["obs_cov"], cov.ndim)
    if "obs_var" in matrices:
        innovation_cov += identity * with_rank(matrices["obs_var"][:, None], cov.ndim)
    # A missing series becomes an independent one of unit variance, and is then struck out.
    both = with_rank(seen[:, None] & seen, cov.ndim)
    whitener, logdet = inverse_cholesky(jnp.where(both, innovation_cov, identity))
    whitener = jnp.where(both, whitener, 0)
    white = product(whitener, cross)
    filtered = cov - product(transpose(white), white)
    return Gains(whitener, product(transpose(white), whitener), filtered), logdet


def predict_cov(matrices: dict[str, Any], cov: Array) -> Array:
    return symmetrize(sandwich(matrices["transition"], cov)) + matrices["state_cov"]


def predict_mean(matrices: dict[str, Any], mean: Array) -> Array:
    mean = apply(matrices["transition"], mean)
    return mean.at[:, -1].add(matrices["state_offset"]) if "state_offset" in matrices else mean


def _covariances(system: System, seen: Mask, *, steady: bool) -> tuple[Any, ...]:
    def step(cov: Array, inputs: Any) -> tuple[Array, Array, Gains]:
        matrices = system.constant | inputs[0]
        gains, logdet = update_cov(matrices, cov, inputs[1])
        return predict_cov(matrices, gains.cov), logdet, gains

    repeats = jnp.append(False, (seen[1:] == seen[:-1]).all(axis=1))
    inputs = (system.varying, seen)
    *results, skipped = accumulate(step, system.cov, inputs, repeats=repeats if steady else None)
    return *results, jnp.zeros_like(repeats) if skipped is None else skipped


def run_filter(system: System, columns: Array, seen: Mask, *, steady: bool = True) -> Pass:
    """Filter `(time, series, column, *batch)` data, which must be finite even where not `seen`.

    With `steady`, covariances stop being updated over stretches in which they have converged.
    """
    steady &= system.cov.ndim == 2 and len(system.cov) + seen.shape[1] > TINY
    steady &= system.varying.keys() <= {"state_offset"}
    covariances = functools.partial(_covariances, steady=False)
    if steady:
        covariances = with_derivative_of(functools.partial(_covariances, steady=True), covariances)
    next_cov, logdet, gains, skipped = covariances(system, seen)
    innovations, means, next_mean = filter_means(system, gains, columns)
    return Pass(logdet, gains, innovations, means, next_mean, next_cov, skipped if steady else None)


def filter_means(system: System, gains: Gains, columns: Array) -> tuple[Array, Array, Array]:
    """The whitened innovations, the filtered means, and the mean predicted after the last time."""

    def step(mean: Array, inputs: Any) -> tuple[Array, None, tuple[Array, Array]]:
        varying, whitener, gain, values = inputs
        matrices = system.constant | varying
        error = values - apply(matrices["design"], mean)
        filtered = mean + product(gain, error)
        return predict_mean(matrices, filtered), None, (product(whitener, error), filtered)

    inputs = (system.varying, gains.whitener, gains.gain, columns)
    next_mean, _, (innovations, means), _ = accumulate(step, system.mean, inputs)
    return innovations, means, next_mean
