"""The block Vecchia likelihood (Vecchia 1988) and its gradient, a chunk of sets at a time.

A set lists a block's neighbours and then the block. With `L` the Cholesky factor of its covariance,
the last rows of `L⁻¹` whiten the block given the neighbours. Chunks must not run side by side: on
a CPU, two batches of LAPACK calls at once can deadlock.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

from stjax.models.pairs import covariance
from stjax.numerics.derivatives import with_moving_gradient
from stjax.numerics.gls import Flat, Profile, profile
from stjax.solvers.neighbours.cells import (
    Readings,
    cell_numbers,
    cholesky,
    noisy_within,
    tabulating,
)
from stjax.solvers.neighbours.sets import Sets
from stjax.solvers.neighbours.static import at_stations, integrated
from stjax.solvers.solver import Parts


class Operands(NamedTuple):
    """`static` components are integrated out at the sets' stations, and `parts` are the others."""

    static: Parts
    parts: Parts
    readings: Readings


class _Whitened(NamedTuple):
    """One chunk's share of `log|K|` and `Cᵀ K⁻¹ C`, and what its gradient needs.

    Attributes:
        white: `(set, block cell, column)`.
        solved: `(set, cell, block cell + column)`: the whitening rows as columns, and then
            the columns solved against the neighbours' covariance alone.
    """

    logdet: Array
    gram: Array
    white: Array
    solved: Array


def _whiten(parts: Parts, readings: Readings, sets: Sets) -> _Whitened:
    own = sets.size * readings.seen.shape[1]

    def chunk(members: Array, weights: Array) -> _Whitened:
        events, seen, noise, columns = readings.take(members)
        cov = noisy_within(parts, events, noise, seen)
        factor = cholesky(cov)
        whole = solve_triangular(factor, columns, lower=True)
        white, diagonal = whole[:, -own:], jnp.diagonal(factor, axis1=1, axis2=2)[:, -own:]
        last = np.eye(cov.shape[1], dtype=cov.dtype)[:, -own:]
        sides = jnp.broadcast_to(last, (len(cov), *last.shape)), whole * (1 - last.sum(1))[:, None]
        return _Whitened(
            2 * weights @ jnp.log(diagonal).sum(axis=1),
            jnp.einsum("sca,scb->ab", white * weights[:, None, None], white),
            white,
            solve_triangular(factor, jnp.concatenate(sides, axis=2), lower=True, trans=1),
        )

    return sets.map(chunk)


def _value(inputs: Operands, sets: Sets, flat: Flat) -> Profile:
    static, parts, readings = inputs
    found = integrated(static, tabulating(parts)(parts), readings, sets)[0]
    return profile(found.logdet, found.gram, flat)[0]


def _value_and_gradient(
    moving: Operands, still: Operands, sets: Sets, flat: Flat
) -> tuple[Profile, Operands]:
    """With `W` the whitening rows, `u = Wᵀ W C M` and `a = K⁻¹ C M` among the neighbours alone, a
    set's gradient is `(u (u + 2a)ᵀ − Wᵀ W) / 2` in its covariance, and `−u Mᵀ` in its columns."""
    static, parts, readings = eqx.combine(moving, still)
    if static:
        return _with_static(moving, still, sets, flat)
    tabulated, own = tabulating(parts), sets.size * readings.seen.shape[1]
    chunks = _whiten(tabulated(parts), readings, sets)
    result, mixing = profile(chunks.logdet.sum(), chunks.gram.sum(axis=0), flat)

    def gradients(members: Array, cov: Array, found: _Whitened) -> tuple[Array, Array]:
        rows, among = found.solved[..., :own], found.solved[..., own:] @ mixing
        u = rows @ (found.white @ mixing)
        left, right = (jnp.concatenate(x, axis=2) for x in ([u, -rows], [u + 2 * among, rows]))
        return left / 2 @ right.swapaxes(1, 2), -u @ mixing.T

    return result, _pulled_back(moving, still, tabulated, sets, gradients, chunks)


def _with_static(
    moving: Operands, still: Operands, sets: Sets, flat: Flat
) -> tuple[Profile, Operands]:
    """By Fisher's identity, the gradient is the mean of the plain one over the static effects.

    So `C M Mᵀ Cᵀ` gives way to its mean `B`, and a set's gradient in its covariance is
    `((Wᵀ W + 2 N) B − I) Wᵀ W / 2`, where `N` is the precision of the neighbours alone.
    """
    static, parts, readings = eqx.combine(moving, still)
    tabulated, variables = tabulating(parts), readings.seen.shape[1]
    found, effects = integrated(static, tabulated(parts), readings, sets)
    assert effects is not None
    result, mixing = profile(found.logdet, found.gram, flat)
    residuals, own = effects.removed_from(readings) @ mixing, sets.size * variables

    def gradients(members: Array, cov: Array) -> tuple[Array, Array]:
        identity = jnp.broadcast_to(jnp.eye(cov.shape[1]), cov.shape)
        inverse = solve_triangular(cholesky(cov), identity, lower=True)
        seen = (readings.seen[members] & (members >= 0)[..., None]).reshape(len(members), 1, -1)
        inverse, cells = inverse * seen, cell_numbers(effects.stations.number, members, variables)
        rows, r = inverse[:, -own:], residuals[members].reshape(*cells.shape, -1)
        white, columns = rows @ r, rows.swapaxes(1, 2)
        moment = r @ white.swapaxes(1, 2) + effects.cov[cells[..., None], cells[:, None]] @ columns
        twice = 1 + (np.arange(cov.shape[1]) < cov.shape[1] - own)[:, None]
        left = inverse.swapaxes(1, 2) @ (twice * (inverse @ moment)) - columns
        return left / 2 @ rows, -columns @ white @ mixing.T

    def prior(moving: Operands) -> Array:
        static, _, readings = eqx.combine(moving, still)
        events = at_stations(readings, effects.stations)
        return covariance(static, events, events)

    solved = effects.solved @ mixing
    by_prior = jax.vjp(prior, moving)[1]((solved @ solved.T - effects.information) / 2)[0]
    by_sets = _pulled_back(moving, still, tabulated, sets, gradients)
    return result, jax.tree.map(jnp.add, by_sets, by_prior)


def _pulled_back(
    moving: Operands,
    still: Operands,
    tabulated: Callable[[Parts], Parts],
    sets: Sets,
    gradients: Callable[..., tuple[Array, Array]],
    *more: Any,
) -> Operands:
    """From `gradients(members, cov, *more)` in a chunk's covariances and columns, to the inputs."""
    readings = eqx.combine(moving.readings, still.readings)
    moves = jax.tree.map(lambda x: x is not None, moving.readings, is_leaf=lambda x: x is None)

    def chunk(members: Array, weights: Array, *more: Any) -> tuple[Parts, Readings]:
        varied, fixed = eqx.partition(readings.gathered(members), moves)

        def system(parts: Parts, varied: Readings) -> tuple[Array, Array]:
            parts, gathered = eqx.combine((parts, varied), (still.parts, fixed))
            events, seen, noise, columns = gathered.cells(members)
            return noisy_within(tabulated(parts), events, noise, seen), columns

        (cov, _), pull = jax.vjp(system, moving.parts, varied)
        return pull(tuple(x * weights[:, None, None] for x in gradients(members, cov, *more)))

    by_parts, by_members = sets.map(chunk, *more)
    gather = jax.vjp(lambda x: x.gathered(sets.members), moving.readings)[1]
    return Operands(
        jax.tree.map(jnp.zeros_like, moving.static),
        jax.tree.map(lambda x: x.sum(axis=0), by_parts),
        gather(by_members)[0],
    )


likelihood = with_moving_gradient(_value, _value_and_gradient)
