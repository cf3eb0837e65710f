"""One group's part of the gaps' precision `P = Hᵀ K⁻¹ H`.

Between a gap `i` and one `j` in a later group, `P[j, i] = reading[j] Φ ... Φ pushed[i]`. The
vectors run over `(state, mode)`, and each passage `Φ` across a group keeps the modes apart.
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
        solved: `K⁻¹ Z`, `(time, variable, column, mode)`. If the model has a lasting field, the
            first columns are of ones in each variable.
    """

    factors: Factors
    solved: Array


class Table(NamedTuple):
    """The rows, carried to the two ends of their groups.

    Attributes:
        slots: For each `(time, variable)`, end to end: its precision with each slot of its group,
            halved at its own time and 0 at later ones; what it reads of the state that enters the
            group; its effect on the state that leaves; and `solved`.
        passages: From each time to the end of its group.
    """

    slots: Float[Array, "time variable entry mode"]
    passages: Float[Array, "time state state mode"]

    @classmethod
    def of(cls, rows: Rows, offsets: Int[Array, " time"], span: int) -> "Table":
        """For groups of up to `span` times; `offsets` are the times' places in theirs."""
        own, reading, pushed, passage = rows.factors
        if span == 1:
            return cls(jnp.concatenate([own / 2, reading, turned(pushed), rows.solved], 2), passage)
        variables, states = reading.shape[1:3]
        units = jnp.eye(span * variables + states, dtype=own.dtype)[..., None]
        slot = units[offsets[:, None] * variables + jnp.arange(variables)]
        starts = (offsets == 0).astype(own.dtype)[:, None, None, None]
        entering = starts * units[-states:]
        added = each_product(passage, entering) + each_product(pushed, slot)
        effects = entering + (1 - starts) * shifted(recurrence((1 - starts) * passage, added))
        read = each_product(reading, effects) + each_product(own, slot) / 2
        later = onward(passage, offsets == 0)
        slots = jnp.concatenate([read, turned(each_product(later, pushed)), rows.solved], axis=2)
        return cls(slots, each_product(later, passage))


class Block(NamedTuple):
    """A spare gap has a 1 on the diagonal of `own`, and is 0 elsewhere.

    Attributes:
        right: `Hᵀ K⁻¹` times the regressors: those of a lasting field, then the columns.
    """

    own: Float[Array, "gap gap"]
    reading: Float[Array, "gap state_mode"]
    pushed: Float[Array, "gap state_mode"]
    passage: Float[Array, "state state mode"]
    right: Float[Array, "gap regressor"]


Pullback = Callable[[Block], tuple[Table, Array]]
"""From a gradient in a block, symmetric in `own`, to that in its window and its vectors."""


def block_of(
    window: Table, vectors: Float[Array, "gap mode"], slots: Array, live: Array, lasting: bool
) -> tuple[Block, Pullback]:
    """For the gaps that are `live`. The window has the group's times, and only their slots."""
    (span, variables, entries, modes), states = window.slots.shape, window.passages.shape[1]
    size, width = len(slots), span * variables
    choice = ((slots[:, None] == jnp.arange(width)) & live[:, None]).astype(vectors.dtype)
    chosen = (choice @ window.slots.reshape(width, -1)).reshape(size, entries, modes)
    edges = [width, width + states, width + 2 * states, width + 2 * states + lasting * variables]
    *pieces, solved = jnp.split(chosen * vectors[:, None], edges, axis=1)
    within, reading, pushed, constant = (x.reshape(size, -1) for x in pieces)
    units = (choice[:, :, None] * vectors[:, None]).reshape(size, -1)
    lower = within @ units.T
    right = jnp.hstack([constant, solved.sum(axis=2)])

    def pullback(slope: Block) -> tuple[Table, Array]:
        of_constant, of_solved = jnp.split(slope.right, [constant.shape[1]], axis=1)
        pieces = 2 * slope.own @ units, slope.reading, slope.pushed, of_constant
        of_solved = jnp.broadcast_to(of_solved[..., None], solved.shape)
        of_rows = jnp.concatenate([*(x.reshape(size, -1, modes) for x in pieces), of_solved], 1)
        of_units = (2 * slope.own @ within).reshape(size, width, modes)
        of_vectors = _across(of_rows, chosen) + _across(of_units, choice[..., None])
        of_slots = stored(choice.T) @ (of_rows * vectors[:, None]).reshape(size, -1)
        return Table(of_slots.reshape(window.slots.shape), slope.passage[None]), of_vectors

    own = lower + lower.T + jnp.diag(~live)
    return Block(own, reading, pushed, window.passages[0], right), pullback


def _across(left: Array, right: Array) -> Array:
    """The sum of products along the second axis; XLA is slow to reduce a short middle one."""
    if left.shape[1] > _MOST_WRITTEN_OUT:
        return (left * right).sum(axis=1)
    terms = (left[:, k] * right[:, k] for k in range(left.shape[1]))
    return sum(terms, next(terms))


def passed(passage: Float[Array, "state state mode"], matrix: Array, axis: int) -> Array:
    """The passage applied along one axis of a matrix, which runs over `(state, mode)`."""
    states, _, modes = passage.shape
    if axis == 0:
        split = matrix.reshape(states, modes, -1)
        terms = (passage[:, b, :, None] * split[b] for b in range(states))
    else:
        split = matrix.reshape(-1, states, modes)
        terms = (passage[:, b] * split[:, b, None] for b in range(states))
    return sum(terms, next(terms)).reshape(matrix.shape)
