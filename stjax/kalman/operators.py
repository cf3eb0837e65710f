"""Structured matrices, which a transition or a design may be instead of an array."""

import abc
import itertools
from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from stjax.numerics.linalg import TINY, outer, product, transpose


class Operator(eqx.Module):
    """A matrix that is cheaper to apply than to store."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @abc.abstractmethod
    def transposed(self) -> "Operator": ...

    @abc.abstractmethod
    def apply(self, matrix: Array, axis: int) -> Array:
        """`self @ matrix` for axis 0, and `matrix @ self.T` for axis 1."""


Matrix = Any
"""An array or an `Operator`."""


def apply(operator: Matrix, matrix: Array, axis: int = 0) -> Array:
    """`operator @ matrix` for axis 0, and `matrix @ operator.T` for axis 1."""
    if isinstance(operator, Operator):
        return operator.apply(matrix, axis)
    return product(operator, matrix) if axis == 0 else outer(matrix, operator)


def transposed(operator: Matrix) -> Matrix:
    return operator.transposed() if isinstance(operator, Operator) else transpose(operator)


def sandwich(operator: Matrix, matrix: Array) -> Array:
    """`operator @ matrix @ operator.T`."""
    return apply(operator, apply(operator, matrix), axis=1)


def to_array(operator: Matrix) -> Array:
    if isinstance(operator, Operator):
        return operator.apply(jnp.eye(operator.shape[1]), 0)
    return operator


class Repeated(Operator):
    """`block ⊗ I`: one small matrix at each of `copies` sites, the site index running fastest."""

    block: Any
    copies: int = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.block.shape[0] * self.copies, self.block.shape[1] * self.copies

    def transposed(self) -> "Repeated":
        return Repeated(self.block.T, self.copies)

    def apply(self, matrix: Array, axis: int) -> Array:
        size, other = self.block.shape[1], matrix.shape[1 - axis]
        if self.block.shape == (1, 1):
            return self.block * matrix
        if axis == 0:
            applied = product(self.block, matrix.reshape(size, self.copies * other))
            return applied.reshape(self.shape[0], other)
        split = matrix.reshape(other, size, self.copies)
        if size <= TINY:
            applied = (self.block[None, :, :, None] * split[:, None]).sum(axis=2)
        else:
            applied = jnp.einsum("ab,obc->oac", self.block, split)
        return applied.reshape(other, self.shape[0])


def is_scalar(operator: Matrix) -> bool:
    """Whether it is known to be a multiple of the identity."""
    return isinstance(operator, Repeated) and operator.block.shape == (1, 1)


class Leading(Operator):
    """Ones on the diagonal: it keeps the first entries, or pads with zeros."""

    rows: int = eqx.field(static=True)
    columns: int = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, self.columns

    def transposed(self) -> "Leading":
        return Leading(self.columns, self.rows)

    def apply(self, matrix: Array, axis: int) -> Array:
        edges = [(0, (self.rows - self.columns) * (a == axis), 0) for a in range(matrix.ndim)]
        return lax.pad(matrix, jnp.zeros((), matrix.dtype), edges)


def simplified(operator: Matrix) -> Matrix:
    """`Leading` in place of a `Repeated` that is known to be the same."""
    block = operator.block if isinstance(operator, Repeated) else None
    if isinstance(block, np.ndarray) and np.array_equal(block, np.eye(*block.shape)):
        return Leading(*operator.shape)
    return operator


class Blocks(Operator):
    """Matrices joined along the diagonal, side by side in a row, or stacked in a column."""

    parts: tuple[Matrix, ...]
    layout: Literal["diagonal", "row", "column"] = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = zip(*(part.shape for part in self.parts), strict=True)
        return (
            rows[0] if self.layout == "row" else sum(rows),
            columns[0] if self.layout == "column" else sum(columns),
        )

    def transposed(self) -> "Blocks":
        layout = {"diagonal": "diagonal", "row": "column", "column": "row"}[self.layout]
        return Blocks(tuple(map(transposed, self.parts)), layout)  # pyright: ignore[reportArgumentType]

    def apply(self, matrix: Array, axis: int) -> Array:
        if self.layout == "column":
            pieces = [matrix] * len(self.parts)
        else:
            edges = list(itertools.accumulate(part.shape[1] for part in self.parts))
            pieces = jnp.split(matrix, edges[:-1], axis=axis)
        applied = [apply(part, x, axis) for part, x in zip(self.parts, pieces, strict=True)]
        if self.layout == "row":
            return sum(applied[1:], applied[0])
        return jnp.concatenate(applied, axis=axis)
