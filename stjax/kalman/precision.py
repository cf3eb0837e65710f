"""Parts of the data's precision matrix: each site with itself across time, or selected cells.

For `t < s` the precision is `a[t] Lᵀ[t+1] ... Lᵀ[s-1] b[s]`, with `a = -(F K)ᵀ`, `L = F (I - K H)`
and `b = Hᵀ D - Fᵀ N F K`. In runs of `√T` times the products cost `T^1.5`, not `T²`.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from stjax.kalman.backward import Information, information_pass
from stjax.kalman.forward import Pass
from stjax.kalman.gains import Gains
from stjax.kalman.operators import apply, to_array, transposed
from stjax.kalman.recurrences import Steps, each_product, onward, turned
from stjax.kalman.statespace import System
from stjax.numerics.linalg import identity_like, outer, product


def site_precisions(system: System, run: Pass, sites: int) -> Float[Array, "site cell cell"]:
    """Each site's precision over its `(time, variable)` cells; series are `(variable, site)`."""

    def factors(matrices: dict[str, Any], gains: Gains, info: Information) -> tuple[None, Any]:
        lift = transposed(matrices["design"])
        gain = apply(matrices["transition"], gains.gain)
        closed_loop = to_array(matrices["transition"]).T - apply(lift, gain.T)
        return None, (
            -gain.T,
            closed_loop,
            apply(lift, info.observation) - info.cross.T,
            info.observation,
        )

    rows, closed_loops, columns, own = information_pass(system, run, 0 * run.next_cov, factors)[2]
    steps, series, states = rows.shape
    variables, length = series // sites, math.isqrt(steps) + 1

    def in_runs(array: Array) -> Array:
        array = jnp.pad(array, [(0, -steps % length)] + [(0, 0)] * (array.ndim - 1))
        return array.reshape(len(array) // length, length, *array.shape[1:])

    rows = rows.reshape(steps, variables, sites, states).transpose(0, 2, 1, 3)
    columns = columns.reshape(steps, states, variables, sites).transpose(0, 3, 2, 1)
    within, *across = lax.map(
        lambda x: _upper(*x), tuple(map(in_runs, (rows, closed_loops, columns)))
    )
    upper = _upper(*across)[0]
    runs, width = within.shape[0], within.shape[2]
    upper = upper.reshape(sites, runs, width, runs, width)
    upper = upper.at[:, jnp.arange(runs), :, jnp.arange(runs)].set(within)
    cells = steps * variables
    upper = upper.reshape(sites, runs * width, -1)[:, :cells, :cells]
    own = jnp.einsum("tanbn->tnab", own.reshape(steps, variables, sites, variables, sites))
    both = (upper + upper.swapaxes(1, 2)).reshape(sites, steps, variables, steps, variables)
    return both.at[:, jnp.arange(steps), :, jnp.arange(steps)].set(own).reshape(sites, cells, cells)


class Factors(NamedTuple):
    """For each time, with the batch last: the precision of a bank between selected times.

    Within one time it is `own`. For `t < s` it is `reading[s] L[..] ... K[t]`, with the closed-loop
    transitions of the selected times in between. Each leads to the state predicted at the next
    selected time, or at the one after the last.
    """

    own: Float[Array, "time series series batch"]
    reading: Float[Array, "time series state batch"]
    predictive_gain: Float[Array, "time state series batch"]
    closed_loop: Float[Array, "time state state batch"]


def precision_factors(steps: Steps, selected: Bool[Array, " time"]) -> Factors:
    weighted = each_product(turned(steps.predictive_gain), steps.information())
    later = onward(steps.closed_loop, selected)
    return Factors(
        steps.precision + each_product(weighted, steps.predictive_gain),
        each_product(weighted, steps.closed_loop) - steps.read(),
        each_product(later, steps.predictive_gain),
        each_product(later, steps.closed_loop),
    )


def smoother_factors(steps: Steps, transition: Array, selected: Array) -> tuple[Array, ...]:
    """The smoothed state's derivatives in the readings, as the first three of `Factors`.

    Each is `(time, state, ., batch)`, so the last is transposed.
    """

    def one(gains: Gains, information: Array, later: Array) -> tuple[Array, ...]:
        lagged = outer(gains.cov, transition)
        kept = identity_like(gains.cov) - product(product(lagged, information), transition)
        own = product(kept, gains.gain)
        return own, kept - product(own, steps.design), -outer(lagged, later)

    return jax.vmap(one)(steps.gains, steps.information(), onward(steps.closed_loop, selected))


def selected_precisions(
    steps: Steps, slots: Int[Array, " slot"]
) -> Float[Array, "slot slot batch"]:
    """The precision between sorted `time * series + series` slots."""
    times, which = jnp.divmod(slots, len(steps.design))
    selected = jnp.zeros(len(steps.logdet), bool).at[times].set(True)
    own, reading, predictive_gain, closed_loop = precision_factors(steps, selected)
    own, reading = own[times, which], reading[times, which]
    leaves = jnp.append(times[1:] > times[:-1], False)

    def visit(effects: Array, slot: Any) -> tuple[Array, Array]:
        """`effects` are each earlier slot's on the state predicted at this time."""
        reading, closed_loop, earlier, leaves = slot
        moved = jnp.where(earlier[:, None] & leaves, product(closed_loop, effects), effects)
        return moved, product(reading[None], effects)[0] * earlier[:, None]

    effects = predictive_gain[times, :, which].swapaxes(0, 1)
    lower = lax.scan(visit, effects, (reading, closed_loop[times], times < times[:, None], leaves))[
        1
    ]
    return lower + lower.swapaxes(0, 1) + own[:, which] * (times == times[:, None])[..., None]


def _upper(rows: Array, closed_loops: Array, columns: Array) -> tuple[Array, Array, Array, Array]:
    """The entries above the diagonal for `(step, site, width, state)` factors, as `(site, ., .)`.

    Also returns the three factors of the whole run, taken as one wide step.
    """
    steps, sites, width, states = rows.shape

    def step(carry: Any, inputs: Any) -> tuple[Any, Any]:
        (later, whole), (index, row, closed_loop, column) = carry, inputs
        entries = jnp.einsum("nws,ncs->nwc", row, later)
        later = lax.dynamic_update_slice_in_dim(
            later @ closed_loop.T, column, index * width, axis=1
        )
        return (later, closed_loop @ whole), (entries, row @ whole)

    start = (jnp.zeros((sites, steps * width, states)), jnp.eye(states))
    inputs = (jnp.arange(steps), rows, closed_loops, columns)
    (later, whole), stacks = lax.scan(step, start, inputs, reverse=True)
    entries, rows = (lax.collapse(x.swapaxes(0, 1), 1, 3) for x in stacks)
    return entries, rows, whole, later
