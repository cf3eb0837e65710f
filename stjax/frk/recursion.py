"""The adaptive recursions, as one `lax.scan` over matrices of the basis's size.

The basis `S` is the one whose bin means `Q` are orthonormal, so the paper's `R` is the identity.
Its estimate of `K` is linear in the binned covariance, so the running average is kept as
`Qᵀ (Σ̄ − σ² V̄) Q`, and never as a matrix over bins. With `G = Sᵀ V⁻¹ S`, the identity
`Sᵀ Σ⁻¹ = (σ² I + G K)⁻¹ Sᵀ V⁻¹` needs no inverse of `K`.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from stjax.frk.statistics import BinMoments, Products
from stjax.numerics import compiling
from stjax.numerics.linalg import safe_power
from stjax.numerics.parameters import parameter


class Rates(eqx.Module):
    """The numbers that the recursion reads from an `AdaptiveFRK`."""

    ridge: Any = parameter()
    rho_trend: Any = parameter()
    rho_cov: Any = parameter()
    noise: Any = parameter()

    @classmethod
    def of(cls, model: Any) -> "Rates":
        return cls(model.ridge, model.rho_trend, model.rho_cov, model.noise)


class State(NamedTuple):
    """All that later times need of the earlier ones.

    Attributes:
        count: Of the times that had readings, and `idle` of those since the last of them.
        gains: The last of the trend and of the covariance; they grow over times with no readings.
        information: `[L_TT, L_Tz]`.
        moment: The estimate of `K`, and `cov` is that made positive semi-definite.
        lagged: The estimate of `Cov(η[t], η[t-1])`.
        means: `Qᵀ z̄` at the last time, and `overlap` is `Qᵀ Q` over its occupied bins.
        forecast: Of the next coefficients `[η, α]`.
        error: The covariance of the error of the last estimate that had readings.
        revisions: The mean square of the changes from forecasts to estimates.
    """

    count: Any
    idle: Any
    gains: Any
    information: Any
    moment: Any
    cov: Any
    lagged: Any
    means: Any
    overlap: Any
    forecast: Any
    error: Any
    revisions: Any

    @classmethod
    def initial(cls, rank: int, terms: int) -> "State":
        small, large = np.zeros((rank, rank)), np.zeros((rank + terms, rank + terms))
        trend = np.zeros(()), np.zeros(()), np.zeros(2), np.zeros((terms, terms + 1))
        return cls(*trend, small, small, small, small[0], small, large[0], large, large)


class Path(NamedTuple):
    """For each time, the coefficients `[η, α]` of the basis and the trend, from the data so far.

    Attributes:
        forecast: For the next time. It stands as the `estimate` of a time with no readings.
        cov: Of the error, to which each step beyond the last reading adds `revisions`.
        idle: The number of those steps, for `estimate`.
        started: Whether there has been any reading.
    """

    estimate: Any
    forecast: Any
    cov: Any
    revisions: Any
    idle: Any
    started: Any


@jax.custom_jvp
def nearest_covariance(matrix: Float[Array, "a a"]) -> Float[Array, "a a"]:
    """A symmetric matrix with its negative eigenvalues set to 0. Differentiable at ties."""
    values, vectors = jnp.linalg.eigh(matrix)
    return (vectors * jnp.maximum(values, 0)) @ vectors.T


@nearest_covariance.defjvp
def _nearest_covariance_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(primals[0])
    kept, size = jnp.maximum(values, 0), abs(values)
    # The divided differences of max(x, 0), written so that nothing cancels.
    slopes = (kept + kept[:, None]) * safe_power(size + size[:, None], -1)
    rotated = vectors.T @ tangents[0] @ vectors
    return (vectors * kept) @ vectors.T, vectors @ (slopes * rotated) @ vectors.T


def _step(
    rates: Rates, binned: Array, last: State, sums: Products, bins: BinMoments
) -> tuple[State, Path]:
    rank, terms, noise = binned.shape[1], len(sums.shift), rates.noise
    gram, cross, own = sums.gram[:rank, :rank], sums.gram[:rank, rank:], sums.gram[rank:, rank:]
    seen, identity = sums.count > 0, jnp.eye(rank)

    grown = last.gains + jnp.stack([rates.rho_trend, rates.rho_cov])
    gains = jnp.where(last.count > 0, grown / (grown + 1), 1)
    trend_gain, cov_gain = gains * seen

    weighted = jnp.linalg.solve(noise * identity + gram @ last.cov, cross)
    fresh = (own - cross.T @ last.cov @ weighted)[:terms] / noise
    fresh = fresh.at[:, terms].add(fresh[:, :terms] @ sums.shift)
    information = last.information + trend_gain * (fresh - last.information)
    precision = information[:, :terms] + rates.ridge * jnp.eye(terms)
    trend = jnp.linalg.solve(precision, information[:, terms])
    detrend = jnp.append(sums.shift - trend, 1)

    # Entries of an empty bin are taken to equal their present fit, so they pull neither way.
    means, overlap = bins.means @ detrend, bins.overlap
    within = bins.within.reshape(len(binned), -1) @ jnp.outer(detrend, detrend).ravel()
    moment = jnp.outer(means, means) + (binned.T * (within - noise * bins.noise)) @ binned
    moment = last.moment + cov_gain * (moment - overlap @ last.moment @ overlap)
    lagged = jnp.outer(means, last.means) - overlap @ last.lagged @ last.overlap
    lagged = last.lagged + cov_gain * lagged
    cov = nearest_covariance(moment)

    system = noise * identity + gram @ cov
    estimate = jnp.concatenate([cov @ jnp.linalg.solve(system, cross @ detrend), trend])
    forecast = jnp.concatenate([lagged @ (weighted @ detrend), trend])

    count, idle = last.count + seen, jnp.where(seen, 0, last.idle + 1)
    smoother = cov @ jnp.linalg.inv(system)
    trend_cov = gains[0] * jnp.linalg.inv(precision)
    effect = jnp.vstack([-smoother @ cross[:, :terms], jnp.eye(terms)])
    error = effect @ trend_cov @ effect.T + jnp.pad(noise * smoother, (0, terms))
    # Weights in proportion to the count let the poor first forecasts fade.
    change = estimate - last.forecast
    square = jnp.where(last.count > 0, jnp.outer(change, change), block_diag(cov, trend_cov))
    revisions = last.revisions + seen * 2 / (count + 1) * (square - last.revisions)

    estimate, error = jnp.where(seen, estimate, last.forecast), jnp.where(seen, error, last.error)
    averages = jnp.where(seen, gains, grown), information, moment, cov, lagged
    state = State(count, idle, *averages, means, overlap, forecast, error, revisions)
    return state, Path(estimate, forecast, error, revisions, idle, count > 0)


@compiling.jit
def recurse(
    rates: Rates, binned: Array, state: State, sums: Products, bins: BinMoments
) -> tuple[State, Path]:
    """The state after these times, and their path. `binned` is `Q`, `(bin, direction)`."""
    return lax.scan(lambda last, row: _step(rates, binned, last, *row), state, (sums, bins))
