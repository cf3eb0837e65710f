"""Sparse symmetric matrices that are linear in a few coefficients, and their determinants."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from stjax.numerics import multifrontal
from stjax.numerics.arrays import Numbers
from stjax.numerics.dissection import Dissection, Tree

_MOST_BY_SPECTRUM = 1500
"""Up to this size, eigenvalues take less time than compiling a sparse factor."""


class Pencil(NamedTuple):
    """`Σ coefficients[k] terms[k]`, held as its lower triangle in the order of the rows."""

    rows: Int[Numbers, " value"]
    columns: Int[Numbers, " value"]
    terms: Float[Numbers, "term value"]

    @classmethod
    def of(cls, matrices: Sequence[Any]) -> "Pencil":
        """From SciPy's sparse arrays."""
        from scipy import sparse

        lower: list[Any] = [sparse.tril(matrix, format="coo") for matrix in matrices]
        size = lower[0].shape[0]
        keys = [each.row.astype(np.int64) * size + each.col for each in lower]
        pattern = np.unique(np.concatenate([*keys, np.arange(size) * (size + 1)]))
        terms = [
            np.bincount(pattern.searchsorted(key), each.data, len(pattern))
            for key, each in zip(keys, lower, strict=True)
        ]
        rows, columns = (x.astype(np.int32) for x in divmod(pattern, size))
        return cls(rows, columns, np.array(terms))

    @property
    def multiplicity(self) -> Numbers:
        """How often each value stands in the whole matrix."""
        return 2.0 - (self.rows == self.columns)

    def values(self, coefficients: Numbers) -> Float[Array, " value"]:
        return (jnp.asarray(self.terms) * coefficients[:, None]).sum(axis=0)

    def dense(self, coefficients: Numbers, size: int) -> Float[Array, "size size"]:
        lower = jnp.zeros((size, size)).at[self.rows, self.columns].set(self.values(coefficients))
        return lower + jnp.tril(lower, -1).T


class Determinant(eqx.Module):
    """Of a sum of matrices, of which the first is diagonal and positive.

    Two small ones have the determinant `|first| Π (c₀ + c₁ λ)`, with `λ` their `spectrum`.
    Otherwise their `pencil` is factored in this `order`.
    """

    offset: Float[Numbers, ""]
    spectrum: Float[Numbers, " size"] | None = None
    pencil: Pencil | None = None
    order: Dissection | None = None

    @classmethod
    def of(cls, matrices: Sequence[Any], where: np.ndarray) -> "Determinant":
        if len(matrices) == 2 and len(where) <= _MOST_BY_SPECTRUM:
            diagonal = matrices[0].diagonal()
            scaled = matrices[1].toarray() / np.sqrt(np.outer(diagonal, diagonal))
            spectrum = np.linalg.eigvalsh(scaled)
            spectrum[abs(spectrum) < 1e-14 * abs(spectrum).max()] = 0
            return cls(np.array(np.log(diagonal).sum()), spectrum)
        pencil = Pencil.of(matrices)
        order = Tree.of(np.asarray(pencil.rows), np.asarray(pencil.columns), where).dissection()
        return cls(np.zeros(()), None, pencil, order)

    def log(self, coefficients: Numbers) -> Float[Array, ""]:
        if self.pencil is not None and self.order is not None:
            values = self.pencil.values(coefficients)
            return multifrontal.logdet(values, self.order, self.pencil.multiplicity)
        if self.spectrum is None:
            return jnp.asarray(self.offset)
        return jnp.log(coefficients[0] + coefficients[1] * self.spectrum).sum() + self.offset
