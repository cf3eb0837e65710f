"""Leading eigenvectors that are unique, and differentiable, even where eigenvalues tie."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from stjax.numerics.arrays import namespace

_ORDER = 3
"""Derivatives are exact up to this order."""


def tie_labels(values: Any) -> Any:
    """Number the runs of tied values, in a falling sequence of eigenvalues."""
    xp = namespace(values)
    eps = xp.finfo(values.dtype).eps
    apart = values[:-1] - values[1:] > eps**0.5 * xp.abs(values[1:]) + 100 * eps * values[0]
    return xp.concatenate([xp.zeros(1, dtype=int), xp.cumsum(apart)])


def leading_eigenvectors(
    matrix: Float[Array, "n n"], reference: Float[Array, "n rank"]
) -> Float[Array, "n rank"]:
    """Orthonormal eigenvectors for the `rank` largest eigenvalues of a symmetric matrix.

    Only the eigenspace of each distinct eigenvalue is defined. Vector k is column k of `reference`
    projected on its eigenspace, made orthonormal to the earlier ones. That fixes its sign, its
    direction within a tie, and which part of a tie is kept when `rank` cuts through one.

    The derivative of `eigh` divides by the gaps within a tie. So the decomposition is held
    constant, and derivatives flow through quasi-Newton steps on `M Y = Y Λ`, with Λ block
    diagonal, which divide only by gaps between ties. Each step makes one more order exact.
    """
    values, vectors = jnp.linalg.eigh(jax.lax.stop_gradient(matrix))
    values, vectors = values[::-1], vectors[:, ::-1]
    labels = tie_labels(values)
    tied = labels[:, None] == labels
    inverse_gap = jnp.where(tied, 0, 1 / jnp.where(tied, 1, values - values[:, None]))

    rotated = vectors.T @ matrix @ vectors
    spaces = jnp.eye(len(values)) + rotated * inverse_gap
    for _ in range(_ORDER - 1):
        image = rotated @ spaces
        spaces += (image - spaces @ jnp.where(tied, image, 0)) * inverse_gap

    rank = reference.shape[1]
    overlap = jnp.where(tied[:, :rank], spaces.T @ (vectors.T @ reference), 0)
    projected = spaces @ jnp.linalg.solve(jnp.where(tied, spaces.T @ spaces, 0), overlap)
    factor = jnp.linalg.cholesky(jnp.where(tied[:rank, :rank], projected.T @ projected, 0))
    return vectors @ solve_triangular(factor, projected.T, lower=True).T
