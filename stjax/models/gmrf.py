"""A component as a Gaussian Markov random field: unknowns over times, nodes and series."""

from collections.abc import Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from stjax.numerics.arrays import Numbers
from stjax.space.events import Events
from stjax.space.markov import MarkovKernel
from stjax.time.process import Process

STATIONS = "stations"
"""The domain of a field that has a node for each station."""


class Gmrf(NamedTuple):
    """Unknowns whose precision is that of `time` times that of `kernel`.

    Attributes:
        domain: Fields with equal domains read the same cell of it for any reading. `None` says
            that every reading rests on all the nodes.
        nodes: Without a kernel, they are independent, and this is their number. For `STATIONS` it
            is left to the data.
    """

    time: Process
    domain: Hashable
    kernel: MarkovKernel | None = None
    nodes: int | None = None


class Loading(NamedTuple):
    """An event's value of a variable is `Σ weight slope x[its time, node, (variable, slope)]`.

    Among independent nodes, one that lies beyond their number is new: no reading rests on it.
    """

    node: Int[Numbers, "event corner"]
    weight: Float[Numbers, "event corner"]
    slope: Float[Numbers, "event slope"]

    @classmethod
    def plain(cls, node: Numbers, weight: Numbers) -> "Loading":
        return cls(node, weight, np.ones((len(node), 1)))

    def read(self, values: Float[Array, "event corner series column"]) -> Array:
        """`(event, variable, column)`, from the unknowns that each event rests on."""
        values = (self.weight[:, :, None, None] * values).sum(axis=1)
        values = values.reshape(len(values), -1, self.slope.shape[1], values.shape[2])
        return (self.slope[:, None, :, None] * values).sum(axis=2)

    def variance(self, cov: Float[Array, "#event series series"]) -> Array:
        """`(event, variable)`, where the nodes are independent and their series have this `cov`."""
        slopes = self.slope.shape[1]
        cov = cov.reshape(len(cov), -1, slopes, cov.shape[2] // slopes, slopes)
        own = jnp.einsum("eq,evqvr,er->ev", self.slope, cov, self.slope)
        return (self.weight**2).sum(axis=1, keepdims=True) * own


def moments_of(time: Process, events: Events) -> tuple[Numbers, int]:
    """For each event, a row of a path of the process; and how many rows that path needs."""
    if time.constant:
        return np.zeros(len(events), int), 1
    if events.step is not None:
        first = events.step.min() if time.stationary else 0
        return events.step - first, events.span
    return jnp.unique(events.time, size=len(events), return_inverse=True)[1], len(events)


def independent_draws(
    key: PRNGKeyArray, time: Process, loading: Loading, events: Events, count: int
) -> Float[Array, "event variable draw"]:
    """Of a field with independent nodes. A node has the same path whichever others are drawn."""
    row, steps = moments_of(time, events)

    def at(node: Numbers, row: Numbers) -> Array:
        own = jax.random.fold_in(key, node)
        if time.white:
            return time.simulate(jax.random.fold_in(own, row), 1, count)[0]
        return time.simulate(own, steps, count)[row]

    return loading.read(jax.vmap(jax.vmap(at, (0, None)))(loading.node, row))
