"""One group's part of the gaps' precision `P = Hᵀ K⁻¹ H`.

Between a gap `i` and one `j` in a later group, `P[j, i] = reading[j] Φ ... Φ K[i]`. The
vectors run over `(state, mode)`, and the transition `Φ` across a group keeps the modes apart.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from stjax.kalman.precision import Factors
from stjax.kalman.recurrences import each_product, onward, recurrence, shifted, turned
from stjax.numerics.linalg import stored

_MOST_WRITTEN_OUT = 24


class Rows(NamedTuple):
    """What the complete panel gives at each time that has gaps, with the mode last.

    Attributes:
        solved: `K⁻¹ Z`, `(time, variable, column, mode)`. If the model has a static field, the
            first columns are of ones in each variable.
    """

    factors: Factors
    solved: Array


class GapTable(NamedTuple):
    """The rows, carried to the two ends of their groups.

    Attributes:
        slots: For each `(time, variable)`, end to end: its precision with each slot of its group,
            halved at its own time and 0 at later ones; what it reads of the state that enters the
            group; its effect on the state that leaves; and `solved`.
        closed_loops: From each time to the end of its group.
    """

    slots: Float[Array, "time variable entry mode"]
    closed_loops: Float[Array, "time state state mode"]

    @classmethod
    def of(cls, rows: Rows, offsets: Int[Array, " time"], span: int) -> "GapTable":
        """For groups of up to `span` times; `offsets` are the times' places in theirs."""
        own, reading, predictive_gain, closed_loop = rows.factors
        if span == 1:
            return cls(
                jnp.concatenate([own / 2, reading, turned(predictive_gain), rows.solved], 2),
                closed_loop,
            )
        variables, states = reading.shape[1:3]
        units = jnp.eye(span * variables + states, dtype=own.dtype)[..., None]
        slot = units[offsets[:, None] * variables + jnp.arange(variables)]
        starts = (offsets == 0).astype(own.dtype)[:, None, None, None]
        entering = starts * units[-states:]
        added = each_product(closed_loop, entering) + each_product(predictive_gain, slot)
        effects = entering + (1 - starts) * shifted(recurrence((1 - starts) * closed_loop, added))
        read = each_product(reading, effects) + each_product(own, slot) / 2
        later = onward(closed_loop, offsets == 0)
        slots = jnp.concatenate(
            [read, turned(each_product(later, predictive_gain)), rows.solved], axis=2
        )
        return cls(slots, each_product(later, closed_loop))


class Block(NamedTuple):
    """A spare gap has a 1 on the diagonal of `own`, and is 0 elsewhere.

    Attributes:
        right: `Hᵀ K⁻¹` times the regressors: those of a static field, then the columns.
    """

    own: Float[Array, "gap gap"]
    reading: Float[Array, "gap state_mode"]
    predictive_gain: Float[Array, "gap state_mode"]
    closed_loop: Float[Array, "state state mode"]
    right: Float[Array, "gap regressor"]


Pullback = Callable[[Block], tuple[GapTable, Array]]
"""From a gradient in a block, symmetric in `own`, to that in its window and its vectors."""


def block_of(
    window: GapTable, vectors: Float[Array, "gap mode"], slots: Array, live: Array, static: bool
) -> tuple[Block, Pullback]:
    """For the gaps that are `live`. The window has the group's times, and only their slots."""
    (span, variables, entries, modes), states = window.slots.shape, window.closed_loops.shape[1]
    size, width = len(slots), span * variables
    choice = ((slots[:, None] == jnp.arange(width)) & live[:, None]).astype(vectors.dtype)
    chosen = (choice @ window.slots.reshape(width, -1)).reshape(size, entries, modes)
    edges = [width, width + states, width + 2 * states, width + 2 * states + static * variables]
    *pieces, solved = jnp.split(chosen * vectors[:, None], edges, axis=1)
    within, reading, predictive_gain, constant = (x.reshape(size, -1) for x in pieces)
    units = (choice[:, :, None] * vectors[:, None]).reshape(size, -1)
    lower = within @ units.T
    right = jnp.hstack([constant, solved.sum(axis=2)])

    def pullback(slope: Block) -> tuple[GapTable, Array]:
        of_constant, of_solved = jnp.split(slope.right, [constant.shape[1]], axis=1)
        pieces = 2 * slope.own @ units, slope.reading, slope.predictive_gain, of_constant
        of_solved = jnp.broadcast_to(of_solved[..., None], solved.shape)
        of_rows = jnp.concatenate([*(x.reshape(size, -1, modes) for x in pieces), of_solved], 1)
        of_units = (2 * slope.own @ within).reshape(size, width, modes)
        of_vectors = _across(of_rows, chosen) + _across(of_units, choice[..., None])
        of_slots = stored(choice.T) @ (of_rows * vectors[:, None]).reshape(size, -1)
        return GapTable(of_slots.reshape(window.slots.shape), slope.closed_loop[None]), of_vectors

    own = lower + lower.T + jnp.diag(~live)
    return Block(own, reading, predictive_gain, window.closed_loops[0], right), pullback


def _across(left: Array, right: Array) -> Array:
    """The sum of products along the second axis; XLA is slow to reduce a short middle one."""
    if left.shape[1] > _MOST_WRITTEN_OUT:
        return (left * right).sum(axis=1)
    terms = (left[:, k] * right[:, k] for k in range(left.shape[1]))
    return sum(terms, next(terms))


def propagated(closed_loop: Float[Array, "state state mode"], matrix: Array, axis: int) -> Array:
    """The transition applied along one axis of a matrix, which runs over `(state, mode)`."""
    states, _, modes = closed_loop.shape
    if axis == 0:
        split = matrix.reshape(states, modes, -1)
        terms = (closed_loop[:, b, :, None] * split[b] for b in range(states))
    else:
        split = matrix.reshape(-1, states, modes)
        terms = (closed_loop[:, b] * split[:, b, None] for b in range(states))
    return sum(terms, next(terms)).reshape(matrix.shape)
