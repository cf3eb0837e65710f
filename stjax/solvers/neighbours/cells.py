"""Covariances within many small sets of readings at once."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from stjax.models.pairs import covariance
from stjax.models.problem import Observations, Problem
from stjax.numerics import compiling
from stjax.numerics.arrays import Numbers, is_traced
from stjax.numerics.gls import Integrated
from stjax.numerics.matern_table import MaternTable, look_up, tabulate
from stjax.numerics.parameters import parameters
from stjax.solvers.solver import Parts
from stjax.space.correlation import Distance
from stjax.space.events import Events, as_events
from stjax.space.kernels import Matern


class Readings(eqx.Module):
    """Observations as a flat list of events, each with all the variables.

    Attributes:
        seen: `(event, variable)`, as is `noise`; `columns` has one more axis, and 0 in gaps.
    """

    events: Events
    seen: Array
    noise: Array
    columns: Array
    integrated: Integrated = eqx.field(static=True, default=Integrated(0))

    @classmethod
    def of(cls, observations: Observations, step: float) -> "Readings":
        """The cells of a Panel are in order of time, and a `step` apart."""
        seen, variables = observations.seen, observations.seen.shape[2]
        columns = observations.columns() * seen[..., None]
        return cls(
            as_events(jax.tree.map(jnp.asarray, observations.sites), len(seen), step),
            seen.reshape(-1, variables),
            jnp.broadcast_to(observations.noise, seen.shape).reshape(-1, variables),
            columns.reshape(-1, *columns.shape[2:]),
            observations.integrated(False),
        )

    def gathered(self, members: Numbers) -> "Readings":
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[members.clip(0)], self)

    def cells(self, members: Numbers) -> tuple[Events, Array, Array, Array]:
        """Once gathered: the events, then the rest over `(set, cell)`, with padding as gaps."""
        seen = (self.seen & (members >= 0)[..., None]).reshape(len(members), -1)
        columns = self.columns.reshape(*seen.shape, -1) * seen[..., None]
        return self.events, seen, self.noise.reshape(seen.shape), columns

    def take(self, members: Numbers) -> tuple[Events, Array, Array, Array]:
        return self.gathered(members).cells(members)


def readings_of(problem: Problem) -> tuple[Events, np.ndarray]:
    """The problem's cells as concrete events, and the indices of those that hold a reading."""
    if is_traced(problem.sites):
        raise TypeError(
            "neighbours cannot be found among traced places; build them first, as "
            "solver=st.Neighbours().on(data)"
        )
    events = as_events(jax.tree.map(np.asarray, problem.sites), problem.shape[0], problem.step)
    if is_traced(problem.values):
        return events, np.arange(len(events))
    return events, np.flatnonzero(~np.isnan(problem.values).all(axis=2))


class _Tabulated(Matern):
    table: MaternTable | None = None

    def correlation(self, distance: Distance) -> Distance:
        return look_up(self.table, jnp.asarray(self.nu), distance / self.range)


def tabulating(parts: Parts) -> Callable[[Parts], Parts]:
    """A function that gives the Matérn kernels of `parts` tables, which are made here, once."""

    def is_matern(node: Any) -> bool:
        return type(node) is Matern

    tables = [tabulate(k.nu) for k in jax.tree.leaves(parts, is_leaf=is_matern) if is_matern(k)]

    def attach(parts: Parts) -> Parts:
        left = iter(tables)

        def change(node: Any) -> Any:
            if not is_matern(node):
                return node
            return _Tabulated(**{p.name: p.value for p in parameters(node)}, table=next(left))

        return jax.tree.map(change, parts, is_leaf=is_matern)

    return attach


@compiling.jit
def tabulated(parts: Parts) -> Parts:
    """The components, for values alone, with tables for their Matérn kernels."""
    return tabulating(parts)(parts)


def noisy_within(parts: Parts, events: Events, noise: Array, seen: Array) -> Array:
    """The covariance of the `(member, variable)` cells of each set of `(set, member)` events.

    Noise is added, and each gap is a cell of its own with variance 1.
    """
    diagonal = jnp.where(seen, noise, 1)[..., None] * np.eye(seen.shape[-1])
    if not parts:
        return diagonal
    cov = jax.vmap(lambda some: covariance(parts, some, some))(events)
    return jnp.where(seen[..., None] & seen[..., None, :], cov, 0) + diagonal


def cell_numbers(number: Numbers, members: Array, variables: int) -> Int[Array, "set cell"]:
    """From a `number` for each event, one for each variable of each member."""
    cells = jnp.asarray(number)[members][..., None] * variables + np.arange(variables)
    return cells.reshape(len(members), -1)


def tracing(*trees: Any) -> bool:
    """Whether results will be traced. Under `jit` they are, even those of concrete arrays."""
    return is_traced(trees, jax.device_put(0))


def cholesky(cov: Array) -> Array:
    # LAPACK goes by columns, so the transpose of a symmetric matrix saves a copy.
    return jax.lax.linalg.cholesky(cov.swapaxes(1, 2), symmetrize_input=False)
