"""New nodes: a group or a station that no reading is from. Its effect keeps its prior."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from stjax.models.component import Component
from stjax.models.gmrf import Loading, independent_draws, moments_of
from stjax.numerics import compiling
from stjax.numerics.arrays import Numbers, is_traced, namespace
from stjax.solvers.request import Listed
from stjax.space.events import Events
from stjax.time.process import Lags, Process

Nodes = list[tuple[Component, int]]
"""Components whose nodes are independent, each with the number of those that the data have."""


def independent(counted: Iterable[tuple[Component, int]]) -> Nodes:
    """Those of these that may have new nodes."""
    return [
        (part, count)
        for part, count in counted
        if (form := part.gmrf()) and form.kernel is None and form.domain is not None
    ]


def _new(part: Component, count: int, events: Events) -> tuple[Process, Loading]:
    form, (node, weight, slope) = part.gmrf(), part.loading(events)
    assert form is not None
    return form.time, Loading(node, jnp.where(node >= count, weight, 0), slope)


def _present(nodes: Nodes, events: Events) -> Nodes:
    found = [(part.unscaled.loading(events).node >= count).any() for part, count in nodes]
    return [pair for pair, some in zip(nodes, found, strict=True) if is_traced(some) or some]


def variance(nodes: Nodes, events: Events) -> Float[Array, "#event #variable"]:
    total = jnp.zeros((1, 1))
    for part, count in nodes:
        time, loading = _new(part, count, events)
        none = np.zeros(1 if time.stationary else len(events), int)
        total += loading.variance(time.at_lags(Lags(none, none, events.span, events.step)))
    return total


def errors(key: PRNGKeyArray, nodes: Nodes, listed: Listed, count: int) -> Numbers | float:
    """`(draw, time, target, variable)`."""
    if not (nodes := _present(nodes, listed.events)):
        return 0.0
    found = _draws(key, nodes, listed.events, count)
    return namespace(found).reshape(found, (count, *listed.shape))


@compiling.jit
def _draws(key: PRNGKeyArray, nodes: Nodes, events: Events, draws: int) -> Array:
    each = [
        independent_draws(own, *_new(part, count, events), events, draws)
        for own, (part, count) in zip(jax.random.split(key, len(nodes)), nodes, strict=True)
    ]
    return jnp.moveaxis(sum(each[1:], each[0]), 2, 0)


def variance_of_sums(nodes: Nodes, listed: Listed, weights: Any) -> np.ndarray:
    """For the rows of a SciPy array of `weights` over the targets' cells."""
    from scipy.sparse import csr_array

    total, variables = np.zeros(weights.shape[0]), listed.shape[2]
    for part, count in _present(nodes, listed.events):
        time, loading = _new(part, count, listed.events)
        (node, weight, slope), (row, _) = map(np.asarray, loading), moments_of(time, listed.events)
        node, row = np.unique(node[:, 0], return_inverse=True)[1], np.asarray(row)
        size, steps = variables * slope.shape[1], int(row.max()) + 1
        columns = (node * steps + row)[:, None] * size + np.arange(size)
        terms = np.nan_to_num(np.tile(weight * slope, variables))
        starts = np.arange(0, columns.size + 1, slope.shape[1])
        shape = weights.shape[1], (node.max() + 1) * steps * size
        loads = weights @ csr_array((terms.ravel(), columns.ravel(), starts), shape)
        white = time.white or time.constant
        cov = np.asarray(time.joint_cov(1 if white else steps)).reshape(
            -1, size * (1 if white else steps)
        )
        paths = loads.reshape((-1, len(cov))).tocsr()
        each = paths.multiply(paths @ csr_array(cov)).sum(axis=1)
        total += each.reshape(len(total), -1).sum(axis=1)
    return total
