"""Conditioning a predicted covariance on one time's observations."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from stjax.kalman.operators import Leading, apply
from stjax.numerics.linalg import (
    identity_like,
    inverse_cholesky,
    outer,
    product,
    transpose,
    whiten,
    with_rank,
)


class Gains(NamedTuple):
    """For each time: `L⁻¹` where `L Lᵀ` is the innovation covariance `S`, the gain `K`, and the
    filtered covariance. Rows and columns of missing values are zero."""

    whitener: Array
    gain: Array
    cov: Array

    @property
    def gain_transposed(self) -> Array:
        return transpose(self.gain)

    def precision(self) -> Array:
        """`S⁻¹`."""
        return product(transpose(self.whitener), self.whitener)

    def innovation(self, error: Array) -> Array:
        """What the filter keeps of a prediction error."""
        return product(self.whitener, error)

    def weighted(self, innovation: Array) -> Array:
        """`S⁻¹` times the error behind an innovation."""
        return product(transpose(self.whitener), innovation)


class Swept(NamedTuple):
    """The same in one matrix, where each series is one of the first states plus its own noise.

    Between two `seen` states it holds `S⁻¹`; between a seen and another, the gain; and between two
    others, their filtered covariance. The rest follows from the noise `R`: on the seen states the
    gain is `I - R S⁻¹`, and their filtered covariance with any state is the gain times `R`. A step
    then takes one matrix product instead of four, and a third of the memory.
    """

    matrix: Array
    seen: Array
    noise: Array

    def _sides(self) -> tuple[Array, Array, Array, Array]:
        """`seen` and `noise` for every state, as columns and as rows."""
        rest = [(0, 0)] * (self.seen.ndim - 1) + [(0, self.matrix.shape[-1] - self.seen.shape[-1])]
        seen, noise = jnp.pad(self.seen, rest), jnp.pad(self.noise, rest)
        return seen[..., None], seen[..., None, :], noise[..., None], noise[..., None, :]

    def _gain(self, source: Array, target: Array, noise: Array) -> Array:
        own = jnp.eye(self.matrix.shape[-1], dtype=noise.dtype) - noise * self.matrix
        return jnp.where(source, jnp.where(target, own, self.matrix), 0)

    @property
    def gain(self) -> Array:
        rows, columns, noise, _ = self._sides()
        return self._gain(columns, rows, noise)[..., : self.seen.shape[-1]]

    @property
    def gain_transposed(self) -> Array:
        rows, columns, _, noise = self._sides()
        return self._gain(rows, columns, noise)[..., : self.seen.shape[-1], :]

    @property
    def cov(self) -> Array:
        rows, columns, row_noise, column_noise = self._sides()
        scaled = jnp.where(rows, row_noise, 1) * jnp.where(columns, column_noise, 1) * self.matrix
        own = jnp.eye(self.matrix.shape[-1], dtype=scaled.dtype) * row_noise
        return jnp.where(rows & columns, own - scaled, scaled)

    def precision(self) -> Array:
        series = len(self.seen)
        return jnp.where(self.seen & self.seen[:, None], self.matrix[:series, :series], 0)

    def innovation(self, error: Array) -> Array:
        return product(self.precision(), error)

    def weighted(self, innovation: Array) -> Array:
        return innovation


AnyGains = Gains | Swept


def _innovation_cov(matrices: dict[str, Any], signal: Array, seen: Array) -> tuple[Array, Array]:
    """`S`, in which a missing series is an independent one of unit variance; and its seen part."""
    identity = identity_like(signal)
    if "obs_cov" in matrices:
        signal += with_rank(matrices["obs_cov"], signal.ndim)
    if "obs_var" in matrices:
        signal += identity * with_rank(matrices["obs_var"][:, None], signal.ndim)
    both = with_rank(seen[:, None] & seen, signal.ndim)
    return jnp.where(both, signal, identity), both


def update_cov(matrices: dict[str, Any], cov: Array, seen: Array) -> tuple[Gains, Array]:
    """Condition a predicted covariance on the `seen` series; also returns `log|S|`."""
    cross = apply(matrices["design"], cov, axis=1)
    innovation_cov, both = _innovation_cov(matrices, apply(matrices["design"], cross), seen)
    whitener, logdet = inverse_cholesky(innovation_cov)
    whitener = jnp.where(both, whitener, 0)
    white = outer(cross, whitener)
    return Gains(whitener, product(white, whitener), cov - outer(white, white)), logdet


def sweep_cov(matrices: dict[str, Any], cov: Array, seen: Array) -> tuple[Swept, Array]:
    """`update_cov`, for the systems that `sweeps` admits."""
    states, series = len(cov), len(seen)
    known = jnp.pad(seen, (0, states - series))[:, None]
    sides = jnp.where(known, jnp.eye(states, series, dtype=cov.dtype), cov[:, :series] * seen)
    white, logdet = whiten(_innovation_cov(matrices, cov[:series, :series], seen)[0], sides)
    products = outer(white, white)
    noise = matrices.get("obs_var", jnp.zeros(series, cov.dtype))
    return Swept(jnp.where(known | known.T, products, cov - products), seen, noise), logdet


def sweeps(matrices: dict[str, Any]) -> bool:
    return isinstance(matrices["design"], Leading) and "obs_cov" not in matrices
