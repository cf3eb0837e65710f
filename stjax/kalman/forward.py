"""The Kalman filter.

Covariances do not depend on the data, so they have a scan of their own, and any number of columns
of data share it. The same step serves one large system and a bank of tiny ones (batch axes last).
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from stjax.kalman.gains import AnyGains, sweep_cov, sweeps, update_cov
from stjax.kalman.operators import apply, is_scalar, sandwich
from stjax.kalman.scans import accumulate
from stjax.kalman.statespace import System
from stjax.numerics.derivatives import shortcut
from stjax.numerics.linalg import TINY, product, symmetrize

Mask = Bool[Array, "time series"]
"""True where a value is observed."""

SHORT = 64
"""Up to this many steps, looking for a steady state costs more than it saves."""


class Pass(NamedTuple):
    """All that one run of the filter yields.

    Attributes:
        logdet: The log-determinant of the covariance of the observed values, for each batch member.
        innovations: `(time, series, column)`, as the gains keep them.
        means: `(time, state, column)`, filtered.
        next_mean: The prediction for the time after the last, as is `next_cov`.
        skipped: The times at which the gains are those of the time before.
        errors: The prediction errors, if the innovations are not whitened but weighted by `S⁻¹`.
    """

    logdet: Array
    gains: Any
    innovations: Array
    means: Array
    next_mean: Array
    next_cov: Array
    skipped: Array | None
    errors: Array | None = None

    def gram(self) -> Float[Array, "column column"]:
        """`Zᵀ K⁻¹ Z`, summed over the batch."""
        return self._products(by_time=False)

    def grams(self) -> Float[Array, "time column column"]:
        """The Gram matrix of the data up to each time."""
        return jnp.cumsum(self._products(by_time=True), axis=0)

    def _products(self, *, by_time: bool) -> Array:
        if self.errors is None:
            return cross_products(self.innovations, self.innovations, by_time=by_time)
        products = cross_products(self.errors, self.innovations, by_time=by_time)
        return (products + products.mT) / 2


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


def predict_cov(matrices: dict[str, Any], cov: Array) -> Array:
    moved = sandwich(matrices["transition"], cov)
    return (moved if is_scalar(matrices["transition"]) else symmetrize(moved)) + matrices[
        "state_cov"
    ]


def predict_mean(matrices: dict[str, Any], mean: Array) -> Array:
    mean = apply(matrices["transition"], mean)
    return mean.at[:, -1].add(matrices["state_offset"]) if "state_offset" in matrices else mean


def _covariances(system: System, seen: Mask, *, steady: bool) -> tuple[Any, ...]:
    def step(cov: Array, inputs: Any) -> tuple[Array, Array, AnyGains]:
        matrices = system.constant | inputs[0]
        gains, logdet = (sweep_cov if sweeps(matrices) else update_cov)(matrices, cov, inputs[1])
        return predict_cov(matrices, gains.cov), logdet, gains

    repeats = jnp.append(False, (seen[1:] == seen[:-1]).all(axis=1))
    inputs = (system.varying, seen)
    *results, skipped = accumulate(step, system.cov, inputs, repeats=repeats if steady else None)
    return *results, jnp.zeros_like(repeats) if skipped is None else skipped


def run_filter(system: System, columns: Array, seen: Mask, *, steady: bool = True) -> Pass:
    """Filter `(time, series, column, *batch)` data, which must be finite even where not `seen`.

    With `steady`, covariances stop being updated over stretches in which they have converged.
    """
    steady &= len(seen) > SHORT and system.cov.size > TINY
    steady &= system.varying.keys() <= {"state_offset"}
    covariances = functools.partial(_covariances, steady=False)
    if steady:
        covariances = shortcut(functools.partial(_covariances, steady=True), covariances)
    next_cov, logdet, gains, skipped = covariances(system, seen)
    innovations, means, next_mean, errors = _means(system, gains, columns)
    run = Pass(logdet, gains, innovations, means, next_mean, next_cov, skipped if steady else None)
    if not sweeps(system.constant | system.varying):
        return run
    return run._replace(errors=errors)


def filter_means(system: System, gains: AnyGains, columns: Array) -> tuple[Array, Array, Array]:
    """The innovations, the filtered means, and the mean predicted after the last time."""
    return _means(system, gains, columns)[:3]


def _means(system: System, gains: AnyGains, columns: Array) -> tuple[Array, Array, Array, Array]:
    def step(mean: Array, inputs: Any) -> tuple[Array, None, tuple[Array, ...]]:
        varying, gains, values = inputs
        matrices = system.constant | varying
        error = values - apply(matrices["design"], mean)
        filtered = mean + product(gains.gain, error)
        return predict_mean(matrices, filtered), None, (gains.innovation(error), filtered, error)

    inputs = (system.varying, gains, columns)
    next_mean, _, (innovations, means, errors), _ = accumulate(step, system.mean, inputs)
    return innovations, means, next_mean, errors
