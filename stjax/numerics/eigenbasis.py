"""The eigenvectors that symmetric matrices share, with the transforms of `Waves`."""

from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from stjax.numerics.trigonometric import Waves


class Eigenbasis(eqx.Module):
    """`vectors` is `U`, over `(cell, mode)`; `values` has a row for each matrix."""

    values: Any
    vectors: Any

    @classmethod
    def of(cls, matrices: np.ndarray) -> Self | None:
        """`None` unless the matrices are symmetric and commute."""
        if any(abs(m - m.T).max() > 1e-14 * abs(m).max() for m in matrices):
            return None
        # A mixture with irrational weights splits whatever ties its terms do not share.
        mixed, vectors = np.linalg.eigh(
            np.tensordot(np.pi ** -np.arange(len(matrices)), matrices, 1)
        )
        if len(matrices) == 1:
            return cls(mixed[None], vectors)
        moved = matrices @ vectors
        values = (moved * vectors).sum(axis=1)
        shared = abs(moved - vectors * values[:, None]).max() < 1e-11 * abs(values).max()
        return cls(values, vectors) if shared else None

    def rows(self, cells: Array) -> Array:
        return jnp.asarray(self.vectors)[cells]

    def forward(self, cells: Array) -> Array:
        return cells @ self.vectors

    def inverse(self, modes: Array) -> Array:
        return modes @ self.vectors.T

    def variances(self, modes: Array) -> Array:
        return modes @ (self.vectors**2).T


Modes = Waves | Eigenbasis
"""An orthonormal basis that no parameter moves."""
