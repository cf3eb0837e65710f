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

    Between two seen states it holds `S⁻¹`; between a seen and another, the gain; and between two
    others, minus their filtered covariance. The rest follows from the noise `R`: on the seen states
    the gain is `I - R S⁻¹`, and their filtered covariance with any state is the gain times `R`. A
    step then takes one matrix product instead of four, and a third of the memory.

    `seen` is 0 or 1 and not a boolean, because XLA vectorises products and not selections.
    """

    matrix: Array
    seen: Array
    noise: Array

    def _sides(self) -> tuple[Array, Array]:
        """For every state: `seen`; and its noise where it is seen, else -1."""
        rest = [(0, 0)] * (self.seen.ndim - 1) + [(0, self.matrix.shape[-1] - self.seen.shape[-1])]
        seen = jnp.pad(self.seen, rest)
        return seen, seen * jnp.pad(self.noise, rest) + (seen - 1)

    def _combined(self, diagonal: Array, rows: Array, columns: Array) -> Array:
        own = jnp.eye(self.matrix.shape[-1], dtype=diagonal.dtype) * diagonal[..., None]
        return own - self.matrix * (rows[..., None] * columns[..., None, :])

    @property
    def gain(self) -> Array:
        seen, scale = self._sides()
        return self._combined(seen, scale, seen)[..., : self.seen.shape[-1]]

    @property
    def gain_transposed(self) -> Array:
        seen, scale = self._sides()
        return self._combined(seen, seen, scale)[..., : self.seen.shape[-1], :]

    @property
    def cov(self) -> Array:
        seen, scale = self._sides()
        return self._combined(seen * scale, scale, scale)

    def kept_transposed(self) -> Array:
        """`(I - K H)ᵀ`."""
        seen, scale = self._sides()
        return self._combined(1 - seen, -seen, scale)

    def precision(self) -> Array:
        series = len(self.seen)
        return self.matrix[:series, :series] * (self.seen * self.seen[:, None])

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
    seen, noise = seen.astype(cov.dtype), matrices.get("obs_var", jnp.zeros(series, cov.dtype))
    hidden = 1 - jnp.pad(seen, (0, states - series))[:, None]
    identity = jnp.eye(states, series, dtype=cov.dtype)
    padding = identity[:series] * (seen * noise + (1 - seen))
    innovation_cov = cov[:series, :series] * (seen * seen[:, None]) + padding
    white, logdet = whiten(innovation_cov, (identity + hidden * cov[:, :series]) * seen)
    return Swept(outer(white, white) - cov * (hidden * hidden.T), seen, noise), logdet


def sweeps(matrices: dict[str, Any]) -> bool:
    return isinstance(matrices["design"], Leading) and "obs_cov" not in matrices
