"""Structured matrices, which a transition or a design may be instead of an array."""

import abc
import itertools
import operator as arithmetic
from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from stjax.numerics.arrays import Numbers, is_traced
from stjax.numerics.linalg import TINY, outer, product, transpose


def _as_dense(function: Callable[..., Any], *, reflected: bool = False) -> Callable[..., Numbers]:
    """A method that applies `function` to the operator's array, and any other operand."""

    def method(*operands: Any) -> Numbers:
        arrays = [x.dense() if isinstance(x, Operator) else x for x in operands]
        return function(*(reversed(arrays) if reflected else arrays))

    return method


class Operator(eqx.Module):
    """A matrix that is cheaper to apply than to store.

    To a user it is an array: arithmetic, indexing, NumPy and `jax.numpy` act on `dense()`.
    """

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @abc.abstractmethod
    def transposed(self) -> "Operator": ...

    @abc.abstractmethod
    def apply(self, matrix: Array, axis: int) -> Array:
        """`self @ matrix` for axis 0, and `matrix @ self.T` for axis 1."""

    def dense(self) -> Numbers:
        """The array: NumPy's, in float64, unless it is traced."""
        if is_traced(self):
            return to_array(self)
        with jax.enable_x64(True), jax.ensure_compile_time_eval():
            return np.array(to_array(self))

    @property
    def T(self) -> "Operator":
        return self.transposed()

    @property
    def ndim(self) -> int:
        return 2

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(*[leaf.dtype for leaf in jax.tree.leaves(self)] or [float])

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.dense(), dtype)

    def __jax_array__(self) -> Array:
        return jnp.asarray(self.dense())

    # NumPy's operators then give way to these, which also work on tracers.
    __array_priority__ = 200
    __getitem__ = _as_dense(arithmetic.getitem)
    __neg__ = _as_dense(arithmetic.neg)
    __abs__ = _as_dense(arithmetic.abs)
    __pow__ = _as_dense(arithmetic.pow)
    __truediv__ = _as_dense(arithmetic.truediv)
    __add__ = __radd__ = _as_dense(arithmetic.add)
    __mul__ = __rmul__ = _as_dense(arithmetic.mul)
    __sub__ = _as_dense(arithmetic.sub)
    __rsub__ = _as_dense(arithmetic.sub, reflected=True)
    __matmul__ = _as_dense(arithmetic.matmul)
    __rmatmul__ = _as_dense(arithmetic.matmul, reflected=True)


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
