"""The collapse of `low_rank.py` for a list of readings, at a cost that is linear in its rows."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from stjax.kalman.forms import Sequential, delayed
from stjax.models.model import Model
from stjax.models.noise import Noise
from stjax.models.problem import Observations, Problem
from stjax.numerics.arrays import is_traced
from stjax.numerics.gls import regress
from stjax.solvers import costs
from stjax.solvers.columns import Field, Smoothed
from stjax.solvers.low_rank import Collapsed, LowRankSolver, basis_functions, factorise
from stjax.solvers.solver import Parts, Plan, Task
from stjax.space.events import Events
from stjax.space.sites import Sites

_MOST_ROWS = 256
"""Of one block of rows that share a time."""


class EventField(Field):
    """Means `(time, state, column)` and covariances of the states, read at each target's time."""

    timed: ClassVar[tuple[str, ...]] = ()

    means: Array
    covs: Array

    def at(self, parts: Parts, sites: Sites, targets: Sites, skip: Any) -> tuple[Array, Array]:
        assert isinstance(targets, Events)
        places = targets.places()
        loading = jnp.concatenate([p.readout(sites, places, 1, 0).loading for p in parts], axis=2)
        if len(self.means) == 1:
            means, weighted = loading @ self.means[0], loading @ self.covs[0]
        else:
            means, weighted = loading @ self.means[targets.step], loading @ self.covs[targets.step]
        return means[None], (weighted * loading).sum(axis=2)[None]

    def width(self, sites: Sites, steps: int) -> int:
        states, columns = self.means.shape[1:]
        return states * (3 if len(self.means) == 1 else states + columns)


class ListedLowRank(LowRankSolver):
    """`O(n r² + T r³)` for `n` rows at `T` steps."""

    takes_lists: ClassVar[bool] = True
    takes_grids: ClassVar[bool] = False

    @classmethod
    def plan(cls, model: Model, problem: Problem, task: Task) -> Plan | str:
        events, (_, rows, variables) = problem.events, problem.shape
        pairs = [pair for part in model.parts if (pair := part.low_rank())]
        assert events is not None
        if len(pairs) < len(model.parts) or not model.markov:
            return "on Points it needs Markov LowRank components, and no others"
        if Noise.of(model, problem.known).is_off:
            return "it needs noise"
        if task == "update":
            return "it keeps no state from which to go on"
        timed = task == "filter" or not _constant(model.parts)
        if timed and (
            events.step is None or (not is_traced(events.step) and events.step.min() < 0)
        ):
            return "its coefficients move in whole time steps, unless they are Static"
        if task == "precision" and not _read_once(events, variables):
            return "it leaves out only stations with a single reading"
        steps, rank = events.span if timed else 1, sum(basis.size for basis, _ in pairs)
        width = sum(process.outline().states for _, process in pairs) + rank * variables
        columns = 1 + problem.design.shape[2] * variables
        collapsing = variables * rank * (8 * rows * (rank + columns) + 40 * steps * rank**2)
        step = costs.Work(4 * width**3 + 12 * columns * width**2, kernels=7.5 * (rank > 3))
        flops = costs.flops(costs.Work(collapsing)) + costs.flops(step, times=steps)
        blocks = rows // _block_size(rows, steps) + steps
        numbers = 10 * rows * variables * (rank + columns) + (5 * steps + 3 * blocks) * width**2
        return Plan(cls(False), flops, 8 * numbers)

    def _collapse(self, parts: Parts, observations: Observations) -> Collapsed:
        return _collapse(parts, observations, timed=not _constant(parts))

    def smooth(
        self, parts: Parts, observations: Observations, lead: int | None, horizon: int, after: Any
    ) -> Smoothed:
        collapsed = _collapse(parts, observations, timed=lead is not None or not _constant(parts))
        system, columns, seen, rest = self.filter_inputs(parts, collapsed)
        found, grams = Sequential().moments(system, columns, seen, lead), None
        if lead is not None and found.grams is not None:
            grams = found.grams + delayed(jnp.cumsum(rest, axis=0), lead)
        logdet, gram = found.logdet + collapsed.logdet.sum(), found.gram + rest.sum(axis=0)
        return Smoothed(EventField(found.means, found.covs), logdet, gram, grams, None)

    def held_out(self, parts: Parts, observations: Observations) -> tuple[Array, Array]:
        """With noise `d` and posterior variance `v`, a reading's precision is `(d − v) / d²`."""
        smoothed, sites = self.smooth(parts, observations, None, 0, None), observations.sites
        fit = regress(observations.with_prior(smoothed.gram), len(smoothed.gram) - 1)
        own = observations.columns()[0]
        singles = jax.tree.map(lambda leaf: leaf[:, None], sites)
        means, variance = lax.map(
            lambda one: smoothed.field.at(parts, sites, one, 0), singles, batch_size=_MOST_ROWS
        )
        left = (
            jnp.pad(own, ((0, 0), (0, 0), (len(smoothed.gram) - own.shape[2], 0))) - means[:, 0, 0]
        )
        residual = left[..., -1] - left[..., :-1] @ fit.coefficients[:, 0]
        variance = variance[:, 0, 0] + ((left[..., :-1] @ fit.root) ** 2).sum(axis=2)
        kept = 1 - variance / observations.noise
        # Nothing is kept where this reading alone determines some regressor.
        kept = jnp.where(kept > 1e-9, kept, jnp.nan)
        return residual / kept, observations.noise / kept


def _constant(parts: Parts) -> bool:
    return all((pair := part.low_rank()) and pair[1].constant for part in parts)


def _read_once(events: Events, variables: int) -> bool:
    if variables > 1 or is_traced(events.identity):
        return False
    return len(np.unique(events.identity)) == len(events)


def _block_size(rows: int, steps: int) -> int:
    return int(np.clip(rows // steps, 1, _MOST_ROWS))


def _blocks(time: Int[Array, " row"], steps: int) -> tuple[Array, Array]:
    """`(block, slot)` rows, padded with -1, that share a time; and the time of each block."""
    size, order = _block_size(len(time), steps), jnp.argsort(time)
    counts = jnp.bincount(time, length=steps)
    room = -(-counts // size) * size
    shift = (jnp.cumsum(room) - room) - (jnp.cumsum(counts) - counts)
    slots = jnp.arange(len(time)) + shift[time[order]]
    rows = jnp.full((len(time) // size + steps) * size, -1).at[slots].set(order).reshape(-1, size)
    return rows, time[rows[:, 0]]


def _collapse(parts: Parts, observations: Observations, *, timed: bool) -> Collapsed:
    events = observations.sites
    assert isinstance(events, Events)
    steps = events.span if timed else 1
    rows, time = _blocks(jnp.asarray(events.step) if timed else jnp.zeros(len(events), int), steps)
    seen = observations.seen[0][rows] & (rows >= 0)[..., None]
    noise = jnp.broadcast_to(observations.noise, observations.seen.shape)[0][rows]
    weights = jnp.where(seen, 1 / noise, 0)
    functions = jnp.asarray(basis_functions(parts, events.places()))[rows]
    columns = jnp.where(seen[..., None], observations.columns()[0][rows], 0)

    def by_time(blocks: Array) -> Array:
        return jax.ops.segment_sum(blocks, time, steps)

    weighted = weights[..., None] * functions[:, :, None]
    information = by_time(jnp.einsum("bnvr,bns->bvrs", weighted, functions))
    factors = lax.map(factorise, lax.collapse(information, 0, 2))
    design, reduce = (factor.reshape(information.shape) for factor in factors)
    values = reduce @ by_time(jnp.einsum("bnvr,bnvj->bvrj", weighted, columns))
    squares = by_time(jnp.einsum("bnvj,bnvk->bvjk", weights[..., None] * columns, columns))
    logdet = by_time(jnp.where(seen, jnp.log(noise), 0).sum(axis=1))
    rest = squares - values.swapaxes(2, 3) @ values
    return Collapsed(design, values, rest, logdet, by_time(seen.sum(axis=1)) > 0)
