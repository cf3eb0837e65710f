"""The block Vecchia likelihood and its gradient, a chunk of sets at a time.

A set lists a block's neighbours and then the block. With `L` the Cholesky factor of its covariance,
the last rows of `L⁻¹` whiten the block given the neighbours.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

from stjax.numerics.derivatives import with_moving_gradient
from stjax.numerics.gls import Profile, profile
from stjax.solvers.neighbours.cells import Readings, cholesky, tabulating, with_gaps, within
from stjax.solvers.solver import Parts


class Sets(eqx.Module):
    """Blocks with their neighbours.

    Attributes:
        members: `(chunk, set, member)` indices of readings; -1 pads.
        weights: `(chunk, set)`. They are 1, unless a sample of the sets stands for all.
        size: How many of the members are the block.
    """

    members: Any
    weights: Any
    size: int = eqx.field(static=True)


class _Whitened(NamedTuple):
    """One chunk's share of `log|K|` and `Zᵀ K⁻¹ Z`; for a gradient, also what follows.

    Attributes:
        white: `(set, block cell, column)`.
        solved: `(set, cell, block cell + column)`: the whitening rows as columns, and then
            the columns solved against the neighbours' covariance alone.
    """

    logdet: Array
    gram: Array
    white: Any = None
    solved: Any = None


def _over(sets: Sets, function: Callable[..., Any], *more: Any) -> Any:
    """`function(members, weights, *more)` for each chunk; zeros for one with no weight.

    Chunks must not run side by side: on a CPU, two batches of LAPACK calls at once can deadlock.
    """

    def nothing(*chunk: Any) -> Any:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *chunk))

    return jax.lax.map(
        lambda chunk: jax.lax.cond(chunk[1].any(), function, nothing, *chunk),
        (sets.members, sets.weights, *more),
    )


def _whiten(parts: Parts, readings: Readings, sets: Sets, keep: bool) -> _Whitened:
    own = sets.size * readings.seen.shape[1]

    def chunk(members: Array, weights: Array) -> _Whitened:
        events, seen, noise, columns = readings.take(members)
        cov = with_gaps(within(parts, events), noise, seen)
        factor = cholesky(cov)
        whole = solve_triangular(factor, columns, lower=True)
        white, diagonal = whole[:, -own:], jnp.diagonal(factor, axis1=1, axis2=2)[:, -own:]
        found = _Whitened(
            2 * weights @ jnp.log(diagonal).sum(axis=1),
            jnp.einsum("sca,scb->ab", white * weights[:, None, None], white),
        )
        if not keep:
            return found
        last = np.eye(cov.shape[1], dtype=cov.dtype)[:, -own:]
        sides = jnp.broadcast_to(last, (len(cov), *last.shape)), whole * (1 - last.sum(1))[:, None]
        solved = solve_triangular(factor, jnp.concatenate(sides, axis=2), lower=True, trans=1)
        return found._replace(white=white, solved=solved)

    return _over(sets, chunk)


def _profile(chunks: _Whitened, flat: int) -> tuple[Profile, Array]:
    return profile(chunks.logdet.sum(), chunks.gram.sum(axis=0), flat)


def _value(inputs: tuple[Parts, Readings], sets: Sets, flat: int) -> Profile:
    parts, readings = inputs
    return _profile(_whiten(tabulating(parts)(parts), readings, sets, keep=False), flat)[0]


def _value_and_gradient(moving: Any, still: Any, sets: Sets, flat: int) -> tuple[Profile, Any]:
    """With `W` the whitening rows, `u = Wᵀ W Z M` and `a = K⁻¹ Z M` among the neighbours alone, a
    set's gradient is `(u (u + 2a)ᵀ − Wᵀ W) / 2` in its covariance, and `−u Mᵀ` in its columns."""
    parts, readings = eqx.combine(moving, still)
    tabulated, own = tabulating(parts), sets.size * readings.seen.shape[1]
    chunks = _whiten(tabulated(parts), readings, sets, keep=True)
    result, mixing = _profile(chunks, flat)
    moves = jax.tree.map(lambda x: x is not None, moving[1], is_leaf=lambda x: x is None)

    def chunk(members: Array, weights: Array, found: _Whitened) -> Any:
        rows, among = found.solved[..., :own], found.solved[..., own:] @ mixing
        u, scale = rows @ (found.white @ mixing), weights[:, None, None]
        left = jnp.concatenate([u, -rows], axis=2) * scale / 2
        slope = left @ jnp.concatenate([u + 2 * among, rows], axis=2).swapaxes(1, 2)

        def system(inputs: Any, fixed: Any) -> tuple[Array, Array]:
            parts, gathered = eqx.combine(inputs, fixed)
            events, seen, noise, columns = gathered.cells(members)
            return with_gaps(within(tabulated(parts), events), noise, seen), columns

        varied, fixed = eqx.partition(readings.gathered(members), moves)
        pull = jax.vjp(lambda x: system(x, (still[0], fixed)), (moving[0], varied))[1]
        return pull((slope, -(u * scale) @ mixing.T))[0]

    slopes = _over(sets, chunk, chunks)
    by_parts = jax.tree.map(lambda x: x.sum(axis=0), slopes[0])
    gather = jax.vjp(lambda x: x.gathered(sets.members), moving[1])[1]
    return result, (by_parts, gather(slopes[1])[0])


likelihood = with_moving_gradient(_value, _value_and_gradient)
