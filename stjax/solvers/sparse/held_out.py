"""Leaving each station out under the sparse solver, where `K⁻¹ = W − W A H⁻¹ Aᵀ W`."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from stjax.models.problem import Problem
from stjax.numerics import compiling, multifrontal
from stjax.numerics.arrays import Numbers, is_traced, namespace
from stjax.numerics.memory import memory_limit
from stjax.solvers.precision import Precision, held_out_errors
from stjax.solvers.sparse.layout import Layout
from stjax.solvers.sparse.likelihood import Solution, Weighted
from stjax.solvers.sparse.system import System
from stjax.space.events import as_events

if TYPE_CHECKING:
    from stjax.solvers.sparse.solver import Sparse


def count_stations(station: np.ndarray) -> tuple[int, int]:
    """How many there are, and the most rows of one."""
    counts = np.bincount(station)
    return len(counts), int(counts.max())


def held_out(
    solver: "Sparse", problem: Problem, system: System, data: Weighted, solution: Solution
) -> tuple[Array, Array] | None:
    """Each reading's error and its variance; `None` if the stations' blocks cannot be held."""
    steps, sites, variables = problem.shape
    station, sizes = as_events(problem.sites, steps, 1.0).identity, (sites, steps)
    if problem.events is None:
        station = np.tile(np.arange(sites), steps)
    elif (sizes := solver.stations if is_traced(station) else count_stations(station)) is None:
        return None
    cells = sizes[1] * variables
    if 8.0 * cells * (3 * sizes[0] * cells + 8 * solver.layout.size) > memory_limit():
        return None
    xp = namespace(station)
    order = xp.argsort(station, stable=True)
    rank = (xp.arange(len(station)) - xp.searchsorted(station[order], station[order]))[
        xp.argsort(order)
    ]
    inverse = None
    if cells == 1:
        inverse = multifrontal.selected_inverse(solver.layout.order, solution.factor)
    found = _errors(solver.layout, system, data, solution, inverse, station, rank, sizes)
    return found[0].reshape(problem.shape), found[1].reshape(problem.shape)


@compiling.quick_jit
def _errors(
    layout: Layout,
    system: System,
    data: Weighted,
    solution: Solution,
    inverse: Array | None,
    station: Int[Numbers, " event"],
    rank: Int[Numbers, " event"],
    sizes: tuple[int, int],
) -> tuple[Array, Array]:
    """A station with one reading needs only the selected `inverse`, and any other takes solves."""
    variables = len(data.precision) // len(station)
    own = np.arange(len(data.precision)).reshape(-1, variables)
    members = jnp.full((*sizes, variables), -1).at[station, rank].set(own)
    flat = members.reshape(sizes[0], -1)
    precision = jnp.where(flat >= 0, data.precision[flat], 0)

    def covariance(rows: Array) -> Array:
        index, weight = system.rows.index[rows], system.rows.weight[rows]
        side = jnp.zeros((layout.size, len(rows))).at[index, np.arange(len(rows))[:, None]]
        solved = multifrontal.solve(layout.order, solution.factor, side.add(weight))
        return (weight[..., None] * solved[index]).sum(axis=1)

    if inverse is None:
        covs = lax.map(covariance, flat)
    else:
        covs = system.rows.variances(system.slots, inverse)[flat][..., None]
    blocks = precision[..., None] * (np.eye(flat.shape[1]) - covs * precision[:, None])
    left = (data.columns - system.rows.read(solution.solved))[flat] * precision[..., None]
    left, seen = (x.reshape(*members.shape, *x.shape[2:]) for x in (left, precision > 0))
    found = held_out_errors(
        Precision(blocks, left.swapaxes(0, 1), solution.gram), seen.swapaxes(0, 1)
    )
    return found[0][rank, station], found[1][rank, station]
