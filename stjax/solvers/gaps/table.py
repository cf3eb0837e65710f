"""The gaps' precision `P` as one matrix: for a few gaps, and for banks with no finite state.

`P` needs only the entries of each `K_k⁻¹` between the times that have gaps, and no matrix over the
modes.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from stjax.numerics.linalg import inverse_cholesky
from stjax.solvers.costs import Work
from stjax.solvers.modewise import ModewiseFilter
from stjax.solvers.solver import Task

SlotMatrix = Float[Array, "slot slot mode"]
"""Entries of each mode's precision, between `(time, variable)` slots."""


class Holes(NamedTuple):
    """A fixed number of gaps in time order, of which the last ones may be spare.

    Attributes:
        slots: `time * variables + variable` of each.
        rows: The rotation of each one's site; 0 if it is spare.
    """

    slots: Int[Array, " hole"]
    rows: Float[Array, "hole mode"]

    @classmethod
    def find(
        cls, missing: Bool[Array, "time site variable"], count: int, rows: Callable[[Array], Array]
    ) -> "Holes":
        """`rows(index)` is the rotation of those sites' unit vectors."""
        flags, numbers = lax.collapse(missing.swapaxes(1, 2), 0, 2), jnp.arange(count)
        ends = jnp.cumsum(flags.sum(axis=1))
        slots = jnp.minimum((ends <= numbers[:, None]).sum(axis=1), len(ends) - 1)
        remaining = lax.cumsum(flags[slots].astype(ends.dtype), axis=1, reverse=True)
        sites = (remaining >= (ends[slots] - numbers)[:, None]).sum(axis=1) - 1
        return cls(slots, jnp.where((numbers < ends[-1])[:, None], rows(sites), 0))

    def before(self, columns: Array) -> Float[Array, "time variable column mode"]:
        """A regressor for each gap, followed by `columns`."""
        steps, variables = columns.shape[:2]
        hits = jnp.arange(steps * variables).reshape(steps, variables, 1) == self.slots
        return jnp.concatenate([hits[..., None] * self.rows, columns], axis=2)


class Correction(NamedTuple):
    """What the gaps change in the likelihood of complete data.

    Attributes:
        filled: The columns with their gaps predicted.
        logdet: `log|P|`, and `cov` is `P⁻¹`.
        slots: Each gap's slot in the table.
    """

    filled: Array
    logdet: Array
    cov: Float[Array, "hole hole"]
    slots: Int[Array, " hole"]


def precision_table(filters: ModewiseFilter, holes: Holes, shape: tuple[int, ...]) -> SlotMatrix:
    """Between the gaps' own slots, or between all the slots of `shape` if those are fewer."""
    every = shape[0] * shape[1]
    return filters.precision_between(
        holes.slots if len(holes.slots) <= every else jnp.arange(every)
    )


def correct(filters: ModewiseFilter, columns: Array, holes: Holes, table: SlotMatrix) -> Correction:
    index = jnp.arange(len(table)) if len(table) == len(holes.slots) else holes.slots
    precision = _by_hole(lambda i: _weighted(table, index, i, holes) @ holes.rows[i], index, table)
    whitener, logdet = inverse_cholesky(precision + jnp.diag(~holes.rows.any(axis=1)))
    cov = whitener.T @ whitener
    solved = lax.collapse(filters.solve(columns), 0, 2)[holes.slots]
    errors = cov @ (solved * holes.rows[:, None]).sum(axis=2)
    filled = (
        lax.collapse(columns, 0, 2).at[holes.slots].add(-errors[..., None] * holes.rows[:, None])
    )
    return Correction(filled.reshape(columns.shape), logdet, cov, index)


def table_gradient(holes: Holes, correction: Correction, table: SlotMatrix) -> SlotMatrix:
    """The gradient of `-log|P| / 2` in the table."""
    rows, index = holes.rows, correction.slots
    if len(table) == len(rows):
        return -correction.cov[..., None] * rows[:, None] * rows / 2

    def add(total: Array, hole: tuple[Array, Array, Array]) -> tuple[Array, None]:
        slot, row, cov = hole
        return total.at[slot].add(
            jax.ops.segment_sum(cov[:, None] * rows, index, len(table)) * row
        ), None

    return -lax.scan(add, jnp.zeros_like(table), (index, rows, correction.cov))[0] / 2


def coupling_gradient(
    holes: Holes, correction: Correction, table: SlotMatrix, slopes: SlotMatrix, weights: Array
) -> Float[Array, "mode mode"]:
    """The gradient of `-log|P| / 2` in the coupling of two modes; `slopes` are by the weights.

    It needs `K_k⁻¹ G K_l⁻¹`, which is minus the divided difference of `K⁻¹` in the weight.
    """
    index = correction.slots

    def summed(table: SlotMatrix) -> Array:
        pulled = _by_hole(
            lambda i: correction.cov[i] @ _weighted(table, index, i, holes), index, table
        )
        return pulled.T @ holes.rows

    values, derivatives = summed(table), summed(slopes)
    return -divided_differences(values, derivatives, weights, jnp.einsum("aak->k", slopes)) / 2


def divided_differences(values: Array, slopes: Array, weights: Array, gauge: Array) -> Array:
    """`(values[k, l] - values[l, k]) / (weights[k] - weights[l])`, where rows move with the weight.

    The mean of the `slopes` takes over where that would lose digits. `gauge` tells where: it is
    any slope in the weight, and nearly equal for two modes only if all slopes are.
    """
    close = jnp.finfo(weights.dtype).eps ** (1 / 3) * abs(gauge + gauge[:, None])
    tied = abs(gauge - gauge[:, None]) <= close
    quotient = (values - values.T) / jnp.where(tied, 1, weights[:, None] - weights)
    return jnp.where(tied, (slopes + slopes.T) / 2, quotient)


def _weighted(
    table: SlotMatrix, index: Array, hole: Array, holes: Holes
) -> Float[Array, "hole mode"]:
    row = table[index[hole]]
    return holes.rows * (row if len(table) == len(index) else row[index])


def _by_hole(function: Callable[[Array], Array], index: Array, table: SlotMatrix) -> Array:
    """`function` of each gap's number: all at once if that needs no more memory than the table."""
    holes = jnp.arange(len(index))
    return jax.vmap(function)(holes) if len(table) == len(index) else lax.map(function, holes)


def gap_cost(
    holes: int, shape: tuple[int, int, int], columns: int, task: Task
) -> tuple[Work, float]:
    """The work and the numbers held, beyond the filters': of the table, or of a column a gap."""
    steps, modes, variables = shape
    if task == "filter":
        return Work(elements=steps * float(columns) ** 3), 6.0 * steps * columns**2
    if task != "likelihood":
        return Work(elements=float(holes) ** 3), 0.0
    table = float(min(holes, steps * variables)) ** 2 * modes
    elements = 20 * table + 4.0 * holes**2 * modes
    work = Work(factors=2.0 * holes**3, elements=elements)
    return work, 10 * table + 6.0 * holes**2
