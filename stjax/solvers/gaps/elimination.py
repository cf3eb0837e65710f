"""A Cholesky factorisation of the gaps' precision, one group at a time, and its adjoint.

With a group's block `(D, b, a, Φ, q)` and the state `(Ξ, h)` of the groups before it,

    A = D - b Ξ bᵀ        Y = A^-½ (a - b Ξ Φᵀ)        y = A^-½ (q - b h)
    Ξ ← Φ Ξ Φᵀ + YᵀY      h ← Φ h + Yᵀ y

and then `log|P| = Σ log|A|` and `qᵀ P⁻¹ q = Σ yᵀy`. That is a Riccati recursion with diagonal
dynamics, at a few `N²` for each gap.

Backward, `Λ` is the second moment of what the later gaps and the regressors' coefficients do to
this state. It gives the gaps' own second moment, from which every derivative and variance follows.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from stjax.kalman.adjoint import TAPE_BYTES
from stjax.numerics.linalg import inverse_cholesky, stored
from stjax.solvers.gaps.blocks import Block, GapTable, Pullback, Rows, block_of, propagated
from stjax.solvers.gaps.groups import Groups, Packing


class State(NamedTuple):
    """`Ξ` and `h`; or going backward, the matching blocks of `Λ`."""

    square: Float[Array, "state_mode state_mode"]
    right: Float[Array, "state_mode regressor"]


class Pivot(NamedTuple):
    """One group, given the earlier ones: `A^-½`, `log|A|`, `b Ξ`, `b h`, `Y` and `y`."""

    whitener: Array
    logdet: Array
    seen: State
    white: State

    @classmethod
    def of(cls, block: Block, state: State) -> "Pivot":
        seen = State(block.reading @ state.square, block.reading @ state.right)
        whitener, logdet = inverse_cholesky(block.own - seen.square @ block.reading.T)
        left = (
            block.predictive_gain - propagated(block.closed_loop, seen.square, 1),
            block.right - seen.right,
        )
        return cls(whitener, logdet, seen, State(*(whitener @ x for x in left)))

    def solved(self) -> State:
        """`A^-½ᵀ Y` and `A^-½ᵀ y`: the slopes of the gaps in what comes after them."""
        return State(*(stored(self.whitener.T) @ x for x in self.white))


class Moment(NamedTuple):
    """The group's gaps' second moment; their moment with what follows; and the `Λ` before them."""

    own: Array
    cross: State
    earlier: State

    @classmethod
    def of(cls, block: Block, pivot: Pivot, later: State, regressors: Array) -> "Moment":
        """`regressors` is the second moment of their coefficients."""
        solved, back = pivot.solved(), block.closed_loop.swapaxes(0, 1)
        cross = times_moment(solved, later, regressors)
        own = stored(pivot.whitener.T) @ pivot.whitener
        own += cross.square @ solved.square.T + cross.right @ solved.right.T
        half = propagated(back, cross.square, 1) - own @ block.reading / 2
        both = stored(jnp.vstack([block.reading, half]).T)
        square = propagated(back, propagated(back, later.square, 0), 1)
        square -= both @ jnp.vstack([half, block.reading])
        right = propagated(back, later.right, 0) - both[:, : len(half)] @ cross.right
        return cls(own, cross, State(square, right))


def times_moment(rows: State, later: State, regressors: Array) -> State:
    """Rows over the state and the regressors, times the whole of `Λ`."""
    square = rows.square @ later.square + rows.right @ later.right.T
    return State(square, rows.square @ later.right + rows.right @ regressors)


def slopes(block: Block, state: State, pivot: Pivot, moment: Moment, later: State) -> Block:
    """The gradient in the block of `-(log|P| - tr(Ω qᵀ P⁻¹ q)) / 2`, with `Ω` as in `Moment`."""
    (states, _, modes), cross = block.closed_loop.shape, moment.cross
    pulled = moment.own @ block.reading - propagated(
        block.closed_loop.swapaxes(0, 1), cross.square, 1
    )
    reading = pulled @ state.square - cross.right @ state.right.T

    def by_mode(left: Array, right: Array, axis: int) -> Array:
        """The blocks of one mode in the product of two matrices, summed along `axis`."""
        if axis == 0:
            left, right = (x.reshape(-1, states, modes) for x in (left, right))
            return (left[:, :, None] * right[:, None]).sum(axis=0)
        return (left.reshape(states, 1, modes, -1) * right.reshape(states, modes, -1)).sum(axis=3)

    closed_loop = by_mode(later.square, propagated(block.closed_loop, state.square, 0), 0)
    closed_loop += by_mode(later.right, state.right, 1) - by_mode(
        cross.square, pivot.seen.square, 0
    )
    return Block(-moment.own / 2, reading, cross.square, closed_loop, cross.right)


class Place(NamedTuple):
    """A group's first rank and gap; and for each gap its site, its slot, and whether it is real."""

    rank: Array
    gap: Array
    sites: Array
    slots: Array
    live: Array


class Eliminated(NamedTuple):
    """`log|P|`, `qᵀ P⁻¹ q`, the last state, and the earlier ones that a way back needs."""

    logdet: Array
    removed: Array
    end: State
    tape: State


Visit = Callable[[Any, Place, Block, State, Pullback], Any]
"""`visit(carry, place, block, state before it, pullback) -> carry`."""


class Chain(eqx.Module):
    """The groups, with their `table` and the `(site, mode)` rotation."""

    table: GapTable
    vectors: Array
    groups: Groups
    packing: Packing = eqx.field(static=True)
    static: bool = eqx.field(static=True)

    @classmethod
    def of(cls, rows: Rows, vectors: Array, groups: Groups, packing: Packing, static: bool) -> Self:
        return cls(
            GapTable.of(rows, groups.offsets, packing.times), vectors, groups, packing, static
        )

    def blank(self) -> State:
        """The state before any gap."""
        (_, variables, entries, modes), states = (
            self.table.slots.shape,
            self.table.closed_loops.shape[1],
        )
        columns = entries - self.packing.times * variables - 2 * states
        widths = states * modes, columns + self.static * variables * (modes - 1)
        return State(*(jnp.zeros((states * modes, n), self.vectors.dtype) for n in widths))

    def _stride(self) -> int:
        """Every state is kept if they are few and small; else one in so many."""
        most, size = len(self.groups.kinds), sum(8 * x.size for x in self.blank())
        return 1 if most * size <= TAPE_BYTES else math.isqrt(most) + 1

    def _at(self, index: Array, work: Callable[..., Any], carry: Any) -> Any:
        """`work(carry, place, block, pullback)`, in the shapes of this group's kind."""
        groups, variables = self.groups, self.table.slots.shape[1]
        rank, gap, count = groups.ranks[index], groups.gaps[index], jnp.diff(groups.gaps)[index]
        widest = self.packing.times * variables

        def branch(kind: int, carry: Any) -> Any:
            span, size = self.packing.span(kind), self.packing.sizes[kind]
            slots, sites = (
                lax.dynamic_slice_in_dim(x, gap, size) for x in (groups.slots, groups.sites)
            )
            place = Place(rank, gap, sites, slots - rank * variables, jnp.arange(size) < count)
            rows, width = lax.dynamic_slice_in_dim(self.table.slots, rank, span), span * variables
            window = GapTable(
                jnp.concatenate([rows[:, :, :width], rows[:, :, widest:]], axis=2),
                lax.dynamic_slice_in_dim(self.table.closed_loops, rank, 1),
            )
            block, pullback = block_of(
                window, self.vectors[sites], place.slots, place.live, self.static
            )

            def padded(slope: Block) -> tuple[GapTable, Array]:
                (slots, closed_loops), vectors = pullback(slope)
                unused = jnp.zeros_like(rows[:, :, width:widest])
                slots = jnp.concatenate([slots[:, :, :width], unused, slots[:, :, width:]], axis=2)
                return GapTable(slots, closed_loops), vectors

            return work(carry, place, block, padded)

        kinds = range(len(self.packing.sizes))
        return lax.switch(groups.kinds[index], [functools.partial(branch, k) for k in kinds], carry)

    def _run(self, state: State, first: Any, last: Any, stride: int, length: int) -> Eliminated:
        """Over the groups from `first` to before `last`, keeping each `stride`-th state."""

        def work(state: State, _: Place, block: Block, __: Pullback) -> Any:
            pivot = Pivot.of(block, state)
            white, turned = pivot.white, stored(pivot.white.square.T)
            square = propagated(
                block.closed_loop, propagated(block.closed_loop, state.square, 0), 1
            )
            right = propagated(block.closed_loop, state.right, 0) + turned @ white.right
            removed = stored(white.right.T) @ white.right
            return pivot.logdet, removed, State(square + turned @ white.square, right)

        def step(index: Array, now: Eliminated) -> Eliminated:
            logdet, removed, state = self._at(index, work, now.end)
            return Eliminated(now.logdet + logdet, now.removed + removed, state, now.tape)

        def stretch(place: Array, now: Eliminated) -> Eliminated:
            now = now._replace(
                tape=jax.tree.map(lambda a, x: a.at[place].set(x), now.tape, now.end)
            )
            start = first + place * stride
            if stride == 1:
                return step(start, now)
            return lax.fori_loop(start, jnp.minimum(start + stride, last), step, now)

        zero, width = jnp.zeros((), state.square.dtype), state.right.shape[1]
        tape = State(*(jnp.zeros((length, *x.shape), x.dtype) for x in state))
        start = Eliminated(zero, jnp.full((width, width), zero), state, tape)
        return lax.fori_loop(0, -((first - last) // stride), stretch, start)

    def forward(self) -> Eliminated:
        """NaN if the gaps were more than the groups had room for."""
        stride, groups = self._stride(), self.groups
        found = self._run(self.blank(), 0, groups.used, stride, -(-len(groups.kinds) // stride))
        return found._replace(logdet=jnp.where(groups.fits, found.logdet, jnp.nan))

    def backward(self, tape: State, visit: Visit, carry: Any, add: Any = None) -> Any:
        """Visit the groups from the last to the first.

        With `add(totals, index, found)`, the carry is a pair that ends in the totals, and a visit
        returns what it found instead. Large totals would be copied if they entered a branch.
        """
        stride, count = self._stride(), self.groups.used

        def back(tape: State, first: Any, last: Any, carry: Any) -> Any:
            def step(done: Array, carry: Any) -> Any:
                index = last - 1 - done
                state = jax.tree.map(lambda x: x[index - first], tape)

                def work(carry: Any, place: Place, block: Block, pullback: Pullback) -> Any:
                    return visit(carry, place, block, state, pullback)

                if add is None:
                    return self._at(index, work, carry)
                onward, found = self._at(index, work, carry[0])
                return onward, add(carry[1], index, found)

            return lax.fori_loop(0, last - first, step, carry)

        if stride == 1:
            return back(tape, 0, count, carry)
        stretches = -(-count // stride)

        def stretch(done: Array, carry: Any) -> Any:
            place = stretches - 1 - done
            first, last = place * stride, jnp.minimum((place + 1) * stride, count)
            again = self._run(jax.tree.map(lambda x: x[place], tape), first, last, 1, stride)
            return back(again.tape, first, last, carry)

        return lax.fori_loop(0, stretches, stretch, carry)

    def gradient(self, tape: State, regressors: Array) -> tuple[GapTable, Array]:
        """`slopes`, carried back to the table and the rotation."""

        span, size = self.packing.times, self.packing.sizes[-1]

        def visit(later: State, place: Place, block: Block, state: State, pull: Any) -> Any:
            pivot = Pivot.of(block, state)
            moment = Moment.of(block, pivot, later, regressors)
            window, of_sites = pull(slopes(block, state, pivot, moment, later))
            window = window._replace(slots=_padded(window.slots, span))
            return moment.earlier, (window, _padded(of_sites, size), _padded(place.sites, size))

        def add(totals: Any, index: Array, found: Any) -> Any:
            (window, of_sites, sites), rank = found, self.groups.ranks[index]
            of_table = jax.tree.map(lambda a, x: add_at(a, x, rank), totals[0], window)
            return of_table, totals[1].at[sites].add(of_sites)

        zeros = jax.tree.map(jnp.zeros_like, (self.table, self.vectors))
        return self.backward(tape, visit, (self.blank(), zeros), add)[1]


def _padded(array: Array, rows: int) -> Array:
    return jnp.pad(array, [(0, rows - len(array))] + [(0, 0)] * (array.ndim - 1))


def add_at(total: Array, part: Array, first: Array) -> Array:
    """`total` with `part` added to its rows from `first` on."""
    part += lax.dynamic_slice_in_dim(total, first, len(part))
    return lax.dynamic_update_slice_in_dim(total, part, first, 0)
