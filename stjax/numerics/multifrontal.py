"""A sparse Cholesky factor, solves and the selected inverse, by the multifrontal method (Liu 1992).

Each level of a `Dissection` is one batch of dense fronts. With a front `[[A, Bᵀ], [B, C]]` and
`A = L Lᵀ`, the factor keeps `M = [L⁻¹; −B A⁻¹]`, so that solves and the inverse need only products.
Children hand their Schur complements up, and take their parent's solution down, by gathers alone.

Called on concrete arrays, each function is a compiled program that every caller shares.
"""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from stjax.numerics import compiling
from stjax.numerics.arrays import Numbers, is_traced
from stjax.numerics.dissection import Dissection, Level
from stjax.numerics.linalg import stored

_FEW_COLUMNS = 64


class Factor(eqx.Module):
    """Of a matrix `H = L Lᵀ`: each level's `M`, and `log|H|`, which is NaN unless `H > 0`."""

    panels: tuple[Float[Array, "front row own"], ...]
    logdet: Float[Array, ""]


@compiling.quick_jit
def factor(order: Dissection, values: Float[Numbers, " value"]) -> Factor:
    """Of the matrix whose lower triangle has these values."""
    # On a CPU a batch of LAPACK calls is no faster, and two batches at once can deadlock.
    in_turn = jax.default_backend() == "cpu"
    values = jnp.concatenate([values, np.arange(2, dtype=values.dtype)])

    def upwards(levels: Sequence[Level], update: Array | None) -> tuple[list[Array], Array | None]:
        panels = []
        for level in reversed(levels):
            own, columns, rest = level.own.shape[1], take(values, level.entry), 0.0
            for fronts, rows in _children(level):
                columns += _submatrices(update, fronts, rows, rows[:, :own])
                rest += _submatrices(update, fronts, rows[:, own:], rows[:, own:])
            pivots = columns[:, :own]
            inverse = lax.map(_inverse_root, pivots) if in_turn else _inverse_root(pivots)
            below = columns[:, own:] @ inverse.mT
            update = rest - below @ below.mT
            panels.insert(0, jnp.concatenate([inverse, -(below @ inverse)], axis=1))
        return panels, update

    lower, update = _by_subtree(
        lambda levels: upwards(levels, None), order.levels[order.upper :]
    ) or ([], None)
    panels = upwards(order.levels[: order.upper], update)[0] + lower
    diagonals = [panel[:, : panel.shape[2]].diagonal(0, 1, 2).ravel() for panel in panels]
    return Factor(tuple(panels), -2 * jnp.log(jnp.concatenate(diagonals)).sum())


def _children(level: Level) -> list[tuple[np.ndarray, Numbers]]:
    """For each child in turn: its number in the level below, and its rows, for every front."""
    if level.down is None:
        return []
    fronts, count, _ = level.down.shape
    return [(count * np.arange(fronts) + child, level.down[:, child]) for child in range(count)]


def _by_subtree(function: Callable[[Any], Any], arrays: Any) -> Any:
    """`function(arrays)`, for one at a time of the fronts that the first array has."""
    if not (leaves := jax.tree.leaves(arrays)):
        return None
    split = jax.tree.map(lambda x: x.reshape(len(leaves[0]), -1, *x.shape[1:]), arrays)
    return jax.tree.map(lambda x: lax.collapse(x, 0, 2), lax.map(function, split))


def _inverse_root(matrix: Array) -> Array:
    """From the lower triangle, which is all of the matrix that the values fill."""
    root = lax.linalg.cholesky(jnp.tril(matrix) + jnp.tril(matrix, -1).mT, symmetrize_input=False)
    identity = jnp.broadcast_to(jnp.eye(root.shape[-1], dtype=root.dtype), root.shape)
    return lax.linalg.triangular_solve(root, identity, left_side=False, lower=True)


def take(array: Numbers, index: Numbers) -> Array:
    """Along the first axis, for indices that are known to be valid."""
    return jnp.asarray(array).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_at(size: int, index: Numbers, terms: Numbers) -> Array:
    """The transpose of `take`."""
    total = jnp.zeros((size, *terms.shape[index.ndim :]), terms.dtype)
    return total.at[index].add(terms, mode="promise_in_bounds", wrap_negative_indices=False)


def _submatrices(matrices: Any, which: Numbers, rows: Numbers, columns: Numbers) -> Array:
    size = matrices.shape[1]
    starts = ((which[:, None] * size + rows) * size).astype(np.int32)
    # Where the indices are constants, XLA would otherwise store their whole sum.
    starts, columns = lax.optimization_barrier((starts, jnp.asarray(columns)))
    return take(matrices.ravel(), starts[:, :, None] + columns[:, None])


def _subvectors(vectors: Any, which: Numbers, rows: Numbers) -> Array:
    flat = vectors.reshape(-1, vectors.shape[2])
    return take(flat, which[:, None].astype(np.int32) * vectors.shape[1] + rows)


def _parents(fronts: Array, above: Array) -> np.ndarray:
    return np.arange(len(fronts)) // (len(fronts) // len(above))


def _forward(order: Dissection, factor: Factor, sides: Array) -> list[Array]:
    """`L⁻¹ sides`, level by level."""
    sides, white, update = jnp.pad(sides, ((0, 1), (0, 0))), [], None
    for level, panel in zip(order.levels[::-1], factor.panels[::-1], strict=True):
        own, front = level.own.shape[1], take(sides, level.own)
        below = jnp.zeros((*panel.shape[:2], 1), sides.dtype)
        for fronts, rows in _children(level):
            below += _subvectors(update, fronts, rows)
        moved = panel @ (front + below[:, :own])
        white.append(moved[:, :own])
        update = moved[:, own:] + below[:, own:]
    return white[::-1]


def _backward(order: Dissection, factor: Factor, white: list[Array]) -> Array:
    """`L⁻ᵀ white`."""
    columns, solved = white[0].shape[2], []
    above = jnp.zeros((1, 1, columns), white[0].dtype)
    for level, panel, own in zip(order.levels, factor.panels, white, strict=True):
        boundary = _subvectors(above, _parents(panel, above), level.up)
        own = panel.mT @ jnp.concatenate([own, boundary], axis=1)
        above = jnp.concatenate([own, boundary], axis=1)
        solved.append(own.reshape(-1, columns))
    return take(jnp.concatenate(solved), order.place)


def solve(
    order: Dissection, factor: Factor, sides: Float[Numbers, "unknown column"]
) -> Float[Array, "unknown column"]:
    """`H⁻¹ sides`. A few concrete columns take turns, so that one program serves any number."""
    if not 1 < sides.shape[1] <= _FEW_COLUMNS or is_traced(factor, sides, jax.device_put(0)):
        return _solve(order, factor, sides)
    columns = np.ascontiguousarray(np.asarray(sides).T)[..., None]
    return jax.device_put(np.hstack([_solve(order, factor, column) for column in columns]))


@compiling.quick_jit
def _solve(order: Dissection, factor: Factor, sides: Numbers) -> Array:
    return _backward(order, factor, _forward(order, factor, jnp.asarray(sides)))


@compiling.quick_jit
def colour(
    order: Dissection, factor: Factor, shocks: Float[Numbers, "unknown column"]
) -> Float[Array, "unknown column"]:
    """`L⁻ᵀ shocks`, which has the covariance `H⁻¹` if the shocks are standard normal."""
    padded = jnp.pad(shocks, ((0, 1), (0, 0)))
    return _backward(order, factor, [take(padded, level.own) for level in order.levels])


@compiling.quick_jit
def selected_inverse(order: Dissection, factor: Factor) -> Float[Array, " value"]:
    """The entries of `H⁻¹` at those of `H`, by the recursion of Takahashi, Fagan and Chin (1973).

    With `S` the inverse over a front's boundary, that across to its own unknowns is `S M₂`, and
    that among them is `M₁ᵀ M₁ + M₂ᵀ S M₂`.
    """

    def downwards(levels: Any, above: Array, parents: Numbers | None) -> tuple[list[Array], Array]:
        found = []
        for level, panel in levels:
            own, parents = panel.shape[2], _parents(panel, above) if parents is None else parents
            outer, parents = _submatrices(above, parents, level.up, level.up), None
            across = outer @ panel[:, own:]
            inner = stored(panel.mT) @ jnp.concatenate([panel[:, :own], across], axis=1)
            columns = jnp.concatenate([inner, across], axis=1)
            above = jnp.concatenate([columns, jnp.concatenate([across.mT, outer], axis=1)], axis=2)
            starts = np.arange(len(panel), dtype=np.int32)[:, None] * panel[0].size
            found.append(take(columns.ravel(), starts + level.filled))
        return found, above

    levels = list(zip(order.levels, factor.panels, strict=True))
    found, above = downwards(levels[: order.upper], jnp.zeros((1, 1, 1), factor.logdet.dtype), None)
    if lower := levels[order.upper :]:
        subtrees = _parents(lower[0][1], above), lower
        found += _by_subtree(lambda own: downwards(own[1], above, own[0])[0], subtrees)
    return take(jnp.concatenate([each.ravel() for each in found]), order.slot)


@eqx.filter_custom_jvp
def logdet(values: Float[Array, " value"], order: Dissection, multiplicity: Numbers) -> Array:
    """`log|H|`, whose gradient is the selected inverse. A value off the diagonal counts twice."""
    return factor(order, values).logdet


@logdet.def_jvp
def _(primals: tuple[Array, Dissection, Numbers], tangents: tuple) -> tuple[Array, Array]:
    values, order, multiplicity = primals
    found = factor(order, values)
    return found.logdet, (selected_inverse(order, found) * multiplicity) @ tangents[0]
