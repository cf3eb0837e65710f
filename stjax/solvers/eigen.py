"""Rotate into the eigenvectors of one spatial kernel, where the sites become independent."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from stjax.kalman.forms import Sequential
from stjax.models.model import Model
from stjax.models.noise import Noise
from stjax.models.problem import Observations, Problem, by_variable
from stjax.numerics.arrays import is_traced
from stjax.numerics.gls import Profile
from stjax.numerics.linalg import stored
from stjax.numerics.parameters import is_off
from stjax.solvers import costs, modes
from stjax.solvers.columns import Smoothed
from stjax.solvers.costs import Work
from stjax.solvers.dense import Dense
from stjax.solvers.diagonalisation import (
    Balance,
    ByEigenvectors,
    ModalField,
    Rotation,
    balanced,
    checked,
    kernel_filters,
    separated,
    split,
    static_apart,
)
from stjax.solvers.gaps.solver import Recursion, ragged
from stjax.solvers.gaps.table import Holes, gap_cost
from stjax.solvers.joint import Joint
from stjax.solvers.modewise import ModewiseFilter, modewise_work
from stjax.solvers.precision import Precision
from stjax.solvers.solver import Parts, Plan, Task
from stjax.solvers.structured import StructuredSolver, cheapest
from stjax.solvers.toeplitz import ModewiseToeplitz
from stjax.space.sites import Sites
from stjax.time.process import Process


def rotated_columns(
    observations: Observations,
    missing: Array,
    capacity: int,
    rotate: Callable[[Array], Array],
    rows: Callable[[Array], Array],
) -> tuple[Array, Holes | None]:
    """The `(time, variable, column, mode)` trend and data, and up to `capacity` missing cells.

    `rotate` takes a last axis of sites to modes, and `rows(index)` is the rotation of those sites'
    unit vectors. Too many missing cells give NaN.
    """
    steps, sites, variables = missing.shape
    design = jnp.broadcast_to(
        observations.design, (len(observations.design), sites, observations.design.shape[2])
    )
    design = by_variable(rotate(design.swapaxes(1, 2)).swapaxes(1, 2), variables)
    design = jnp.broadcast_to(design, (steps, sites, *design.shape[2:])).transpose(0, 2, 3, 1)
    data = rotate(observations.data.transpose(0, 2, 3, 1))
    columns = jnp.concatenate([design, jnp.where(missing.sum() > capacity, jnp.nan, data)], axis=2)
    return columns, Holes.find(missing, capacity, rows) if capacity else None


def with_holes(columns: Array, holes: Holes | None) -> Array:
    return columns if holes is None else holes.before(columns)


def _noise_varies(model: Model, problem: Problem) -> bool:
    return Noise.of(model, problem.known).varies_by != "variable"


def _processes(parts: Parts, model: Model, problem: Problem) -> list[Process] | str:
    """Those of the filters, or why the components and the noise share no eigenvectors."""
    found = split(parts)
    if found is None:
        return "it needs Separable components, all but one of them White in space or Static"
    varying = Noise.of(model, problem.known).varies_by
    if varying == "reading" or (varying == "site" and (len(parts) > 1 or problem.shape[2] > 1)):
        return (
            "noise may differ only by site, and only with one spatio-temporal field of one variable"
        )
    return found[1]


def _states(processes: list[Process]) -> int | str:
    """Of each mode's Kalman filter, or why there is none."""
    if not all(process.markov for process in processes):
        return "long memory has no finite state; give the process truncate=m for one"
    outlines = [process.outline() for process in processes]
    if any(form.diffuse for form in outlines):
        return "it takes no diffuse start; give the process initial_cov="
    return sum(form.states for form in outlines)


def _has_twins(sites: Sites) -> bool:
    return not is_traced(sites) and len(np.unique(sites.position, axis=0)) < len(sites)


def _decomposing(model: Model, problem: Problem) -> Work:
    sites, varies = problem.shape[1], _noise_varies(model, problem)
    cube = float(sites) ** 3
    return Work((8 + 12 * varies) * cube, 4 * varies * cube, cube, elements=30 * sites**2)


class Eigen(StructuredSolver):
    """`O(N³ + N² T)`, with a Kalman filter of the temporal state's size for each mode."""

    name: ClassVar[str] = "eigen"
    trusts_gaps: ClassVar[bool] = True

    @classmethod
    def plan(cls, model: Model, problem: Problem, task: Task) -> Plan | str:
        return cheapest(cls.direct(model, problem, task), cls.recursive(model, problem, task))

    @classmethod
    def recursive(cls, model: Model, problem: Problem, task: Task) -> Plan | str:
        """With the gaps and the static fields as regressors that are eliminated along time."""
        dynamic, static = static_apart(model.parts)
        found = _processes(dynamic, model, problem)
        states = found if isinstance(found, str) else _states(found)
        if isinstance(states, str):
            return states
        if is_off(model.noise) and len(found) == 1 and _has_twins(problem.sites):
            return "without noise, it needs the stations at different places"
        plan = Recursion.priced(cls.name, ByEigenvectors(), problem, states, bool(static), task)
        return plan if isinstance(plan, str) else plan.plus(_decomposing(model, problem))

    @classmethod
    def direct(cls, model: Model, problem: Problem, task: Task) -> Plan | str:
        """With every component in the filters, and a column for each gap."""
        processes = _processes(model.parts, model, problem)
        if isinstance(processes, str):
            return processes
        steps, sites, variables = problem.shape
        gaps = cls.capacity(problem)
        if gaps and task == "update":
            return "it cannot go on from rows with gaps"
        columns = gaps * (task != "likelihood") + problem.design.shape[2] * variables + 1
        cost = cls.modewise_cost(model, processes, problem, columns, task)
        if isinstance(cost, str):
            return cost
        cells = float(steps * sites * variables)
        works = [cost[0], _decomposing(model, problem), Work(products=6 * cells * columns * sites)]
        numbers = cost[1] + 10 * sites**2 + 4 * cells * columns
        more = gap_cost(gaps, problem.shape, columns, task)
        works, numbers = [*works, more[0]], numbers + more[1]
        if task == "precision":
            slots = steps * variables
            products = cells * slots * 2 * (sites + columns) + 2 * cells * columns**2
            works += [Work(products, factors=cells * slots**2, elements=8 * cells * slots)]
            numbers += 8 * cells * slots
        return Plan(cls(), costs.flops(*works), 8 * numbers, costs.COMPILING * (1 + bool(gaps)))

    @classmethod
    def capacity(cls, data: Problem | Observations) -> int:
        """The number of gaps that need a column."""
        return data.gaps.ragged

    @classmethod
    def modewise_cost(
        cls, model: Model, processes: list[Process], problem: Problem, columns: int, task: Task
    ) -> tuple[Work, float] | str:
        states = _states(processes)
        if isinstance(states, str):
            return states
        if task == "likelihood" and cls.capacity(problem):
            return "it takes gaps by the recursion"
        series, width = problem.shape[0] * problem.shape[1], states + problem.shape[2]
        return modewise_work(problem.shape, states, columns), 3 * series * states * (
            width + columns
        )

    def for_derivatives(self, model: Model) -> StructuredSolver:
        """The eigenvectors are held fixed, which only the likelihood makes up for."""
        return Dense(Sequential(steady=False)) if model.markov else Joint()

    def holes(self, observations: Observations) -> Array:
        """The gaps that the filters do not handle themselves."""
        return ragged(observations)

    def filters(
        self,
        processes: list[Process],
        weights: Array,
        observations: Observations,
        balance: Balance | None,
        horizon: int,
    ) -> ModewiseFilter:
        return kernel_filters(processes, weights, observations, balance)

    def _rotate(
        self, parts: Parts, observations: Observations, horizon: int = 0
    ) -> tuple[ModewiseFilter, tuple[Array, Holes | None], Array, Rotation]:
        """The filters, their columns and gaps, `Uᵀ C U`, and the rotation."""
        kernel, processes = separated(parts)
        matrix, balance = balanced(kernel, observations)
        vectors = jnp.linalg.eigh(lax.stop_gradient(matrix))[1]
        rotated = stored(vectors.T) @ matrix @ vectors
        weights = checked(jnp.diag(rotated), processes, observations)
        filters = self.filters(processes, weights, observations, balance, horizon)
        rotation = Rotation.of(weights, vectors, balance)
        holes, capacity, forth = self.holes(observations), self.capacity(observations), rotation[0]
        columns = rotated_columns(
            observations, holes, capacity, lambda x: x @ forth, lambda i: forth[i]
        )
        return filters, columns, rotated, rotation

    def likelihood(self, parts: Parts, observations: Observations, reml: bool) -> Profile:
        filters, (columns, holes), rotated, rotation = self._rotate(parts, observations)
        found = modes.likelihood(filters, columns, observations.integrated(reml), holes, rotated)
        return found._replace(value=found.value - rotation.jacobian(observations) / 2)

    def smooth(
        self, parts: Parts, observations: Observations, lead: int | None, horizon: int, after: Any
    ) -> Smoothed:
        filters, columns, _, rotation = self._rotate(parts, observations, horizon)
        signals = filters.signals(with_holes(*columns), lead, horizon, after)
        field = ModalField(signals.means, signals.covs, rotation)
        return Smoothed(field, signals.logdet + rotation.jacobian(observations), *signals[3:])

    def precision(self, parts: Parts, observations: Observations) -> Precision:
        filters, columns, _, (vectors, *_) = self._rotate(parts, observations)
        columns = with_holes(*columns)
        inverses = filters.precision_between(jnp.arange(columns.shape[0] * columns.shape[1]))
        solved = filters.solve(columns)
        gram = jnp.einsum("tvjn,tvkn->jk", columns, solved)
        blocks = jnp.einsum("abk,nk->nab", inverses, vectors**2)
        return Precision(blocks, (solved @ vectors.T).transpose(0, 3, 1, 2), gram)


class Toeplitz(Eigen):
    """The same rotation, with Whittle's recursion in place of the Kalman filter: `O(N T²)`."""

    name: ClassVar[str] = "toeplitz"

    @classmethod
    def plan(cls, model: Model, problem: Problem, task: Task) -> Plan | str:
        if _noise_varies(model, problem):
            return "it needs the same noise at every site"
        return cls.direct(model, problem, task)

    @classmethod
    def capacity(cls, data: Problem | Observations) -> int:
        return data.gaps.total

    @classmethod
    def modewise_cost(
        cls, model: Model, processes: list[Process], problem: Problem, columns: int, task: Task
    ) -> tuple[Work, float] | str:
        if task == "update":
            return "it keeps no state from which to go on"
        if not all(process.stationary for process in processes):
            return "it needs stationary processes"
        steps, sites, variables = problem.shape
        banks = 1 if is_off(model.noise) and len(processes) == 1 else sites
        if task == "likelihood":
            columns += 2 * min(problem.gaps.total, steps * variables)
        cells, smoothing = steps * sites * variables, task != "likelihood"
        elements = steps**2 * variables**3 * banks + 60 * cells * variables * columns
        elements = (
            elements * (1 + 3 * smoothing)
            + (task == "filter") * steps * cells * variables * columns
        )
        work = Work(elements=elements, kernels=40 * steps)
        return work, 20 * cells * (columns + 2 * variables)

    def holes(self, observations: Observations) -> Array:
        return ~observations.seen

    def filters(
        self,
        processes: list[Process],
        weights: Array,
        observations: Observations,
        balance: Balance | None,
        horizon: int,
    ) -> ModewiseFilter:
        steps = len(observations.seen)
        shared, *local = (p.autocovariance(steps + horizon).transpose(1, 2, 0) for p in processes)
        noise = (
            None
            if is_off(observations.noise)
            else jnp.broadcast_to(observations.noise[0, 0], len(shared))
        )
        return ModewiseToeplitz(
            weights, (shared, sum(local[1:], local[0])) if local else (shared,), noise, steps
        )
