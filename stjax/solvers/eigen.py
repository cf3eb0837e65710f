"""Rotate into the eigenvectors of one spatial kernel, where the sites become independent."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array

from stjax.kalman.operators import to_array
from stjax.models.model import Model
from stjax.models.problem import Observations, Problem, by_variable
from stjax.numerics.gls import Profile
from stjax.numerics.linalg import inverse_eigenvalues, stored
from stjax.numerics.parameters import is_off
from stjax.solvers import modes
from stjax.solvers.banks import Bank, KalmanBank
from stjax.solvers.holes import Holes, table_cost
from stjax.solvers.solver import Field, Parts, Plan, Posterior, Precision, Solver, Task
from stjax.solvers.toeplitz import ToeplitzBank
from stjax.space.kernels import Kernel
from stjax.space.sites import Sites
from stjax.time.process import Process


def split(parts: Parts) -> tuple[Kernel, list[Process]] | None:
    """The one kernel that is not white, and the processes with its own first; if there are such."""
    pairs = [pair for part in parts if (pair := part.separable())]
    pairs.sort(key=lambda pair: pair[0].white)
    if len(pairs) < len(parts) or any(not kernel.white for kernel, _ in pairs[1:]):
        return None
    return pairs[0][0], [process for _, process in pairs]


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


class ModalField(Field):
    """The signals of each mode, as in `Signals`, with the eigenvectors and eigenvalues."""

    means: Array
    covs: Array
    vectors: Array
    weights: Array

    def at(self, parts: Parts, sites: Sites, targets: Sites, skip: Any) -> tuple[Array, Array]:
        kernel, processes = split(parts) or _impossible()
        own = targets.same_as(sites)
        known = own.any(axis=1)
        cross = kernel.matrix(targets, sites) @ self.vectors
        kriged = cross * inverse_eigenvalues(self.weights)
        local = own @ self.vectors
        loadings = jnp.stack([jnp.where(known[:, None], local, kriged), local])[
            : self.means.shape[1]
        ]
        left = jnp.where(known, 0, kernel.diagonal(targets) - (kriged * cross).sum(axis=1))
        variance = jnp.einsum("tabvn,abmn->tmv", self.covs, loadings * loadings[:, None])
        for index, process in enumerate(processes):
            share = ~known if index else left
            variance += share[:, None] * process.marginal_variance(len(self.means), skip)[:, None]
        return jnp.einsum("tavjn,amn->tmvj", self.means, loadings), variance

    def width(self, sites: Sites, steps: int) -> int:
        return 3 * self.means.shape[3] + 8 * len(sites) // steps


def _impossible() -> Any:
    raise AssertionError("the plan admits only models that split")


class Eigen(Solver):
    """`O(N³ + N² T)`, with a Kalman filter of the temporal state's size for each mode."""

    name: ClassVar[str] = "eigen"
    trusts_gaps: ClassVar[bool] = True

    @classmethod
    def plan(cls, model: Model, problem: Problem, task: Task) -> Plan | str:
        found = split(model.parts)
        if found is None:
            return "it needs Separable components, all but one of them White in space"
        if model.noise_by == "site" or model.known_variance:
            return "it needs the same noise at every site"
        steps, sites, variables = problem.shape
        gaps = cls.capacity(problem)
        if gaps and task == "update":
            return "it cannot go on from rows with gaps"
        columns = gaps * (task != "likelihood") + problem.design.shape[2] * variables + 1
        cost = cls.bank_cost(model, found[1], problem, columns, task)
        if isinstance(cost, str):
            return cost
        cells = float(steps * sites * variables)
        flops = cost[0] + 20 * sites**3 + cells * columns * (4 * columns + 3 * sites)
        numbers = cost[1] + 10 * sites**2 + 4 * cells * columns
        if task == "likelihood":
            more = table_cost(gaps, steps * variables, sites)
            flops, numbers = flops + more[0], numbers + more[1]
        else:
            flops += 20 * gaps**3
        if task == "filter":
            flops, numbers = flops + 20 * steps * columns**3, numbers + 6 * steps * columns**2
        if task == "precision":
            flops += cells * steps * variables * (2 * sites + steps * variables + 400)
            numbers += 8 * cells * steps * variables
        return Plan(cls(), flops, 8 * numbers)

    @classmethod
    def capacity(cls, data: Problem | Observations) -> int:
        """The number of gaps that need a column."""
        return data.gaps.ragged

    @classmethod
    def bank_cost(
        cls, model: Model, processes: list[Process], problem: Problem, columns: int, task: Task
    ) -> tuple[float, float] | str:
        if not model.markov:
            return "long memory has no finite state; give the process truncate=m for one"
        outlines = [process.outline() for process in processes]
        if any(form.diffuse for form in outlines):
            return "it takes no diffuse start; give the process initial_cov="
        states, series = sum(form.states for form in outlines), problem.shape[0] * problem.shape[1]
        width = states + problem.shape[2]
        flops = series * (40 * states**2 * width + 50 * columns * states * width)
        numbers = series * (3 * states * width + 3 * columns * states)
        if task == "likelihood" and (
            slots := min(cls.capacity(problem), problem.shape[0] * problem.shape[2])
        ):
            table = float(problem.shape[1]) * slots**2 * states
            flops, numbers = 4 * flops + 100 * table * states, 4 * numbers + 4 * table
        return flops, numbers

    def holes(self, observations: Observations) -> Array:
        """The gaps that the bank does not handle by itself."""
        return ~observations.seen & observations.seen.any(axis=1, keepdims=True)

    def bank(
        self, processes: list[Process], weights: Array, observations: Observations, horizon: int
    ) -> Bank:
        forms = [process.state_space() for process in processes]
        shared = np.arange(sum(form.states for form in forms)) < forms[0].states
        state_cov = block_diag(*(form.state_cov for form in forms))
        initial_cov = block_diag(*(form.start_cov() for form in forms))
        scale = jnp.where(shared[:, None, None], weights, 1)
        design = jnp.hstack([to_array(form.design) for form in forms])
        matrices = {
            "transition": block_diag(*(to_array(form.transition) for form in forms)),
            "state_cov": state_cov[..., None] * scale,
            "design": design,
        }
        if not is_off(observations.noise):
            matrices["obs_var"] = observations.noise[0, 0]
        return KalmanBank(
            matrices,
            initial_cov[..., None] * scale,
            observations.seen.any(axis=1),
            jnp.stack([design * shared, design * ~shared][: min(len(forms), 2)]),
            (state_cov * shared, initial_cov * shared),
        )

    def _rotate(
        self, parts: Parts, observations: Observations, horizon: int = 0
    ) -> tuple[Bank, tuple[Array, Holes | None], Array, Array]:
        """The bank, its columns and gaps, `Uᵀ C U` and `U`."""
        kernel, processes = split(parts) or _impossible()
        correlation = kernel.matrix(observations.sites, observations.sites)
        vectors = jnp.linalg.eigh(lax.stop_gradient(correlation))[1]
        rotated = stored(vectors.T) @ correlation @ vectors
        bank = self.bank(processes, jnp.diag(rotated), observations, horizon)
        holes, capacity = self.holes(observations), self.capacity(observations)
        columns = rotated_columns(
            observations, holes, capacity, lambda x: x @ vectors, lambda i: vectors[i]
        )
        return bank, columns, rotated, vectors

    def likelihood(self, parts: Parts, observations: Observations, reml: bool) -> Profile:
        bank, (columns, holes), rotated, _ = self._rotate(parts, observations)
        return modes.likelihood(bank, columns, reml * observations.terms, holes, rotated)

    def posterior(
        self, parts: Parts, observations: Observations, lead: int | None, horizon: int, after: Any
    ) -> Posterior:
        bank, columns, rotated, vectors = self._rotate(parts, observations, horizon)
        signals = bank.signals(with_holes(*columns), lead, horizon, after)
        field = ModalField(signals.means, signals.covs, vectors, jnp.diag(rotated))
        return Posterior(field, *signals[2:])

    def precision(self, parts: Parts, observations: Observations) -> Precision:
        bank, columns, _, vectors = self._rotate(parts, observations)
        columns = with_holes(*columns)
        inverses = bank.precision_between(jnp.arange(columns.shape[0] * columns.shape[1]))
        solved = bank.solve(columns)
        gram = jnp.einsum("tvjn,tvkn->jk", columns, solved)
        blocks = jnp.einsum("abk,nk->nab", inverses, vectors**2)
        return Precision(blocks, (solved @ vectors.T).transpose(0, 3, 1, 2), gram)


class Toeplitz(Eigen):
    """The same rotation, with Whittle's recursion in place of the Kalman filter: `O(N T²)`."""

    name: ClassVar[str] = "toeplitz"

    @classmethod
    def capacity(cls, data: Problem | Observations) -> int:
        return data.gaps.total

    @classmethod
    def bank_cost(
        cls, model: Model, processes: list[Process], problem: Problem, columns: int, task: Task
    ) -> tuple[float, float] | str:
        if task == "update":
            return "it keeps no state from which to go on"
        if not all(process.stationary for process in processes):
            return "it needs stationary processes"
        steps, sites, variables = problem.shape
        banks = 1 if is_off(model.noise) and len(processes) == 1 else sites
        if task == "likelihood":
            columns += 2 * min(problem.gaps.total, steps * variables)
        flops = 40 * steps**2 * variables**3 * banks + 3000 * steps * sites * variables**2 * columns
        if task != "likelihood":
            flops = 4 * flops + 40 * steps**2 * sites * variables**2 * columns
        return flops + 1e7, 20 * steps * sites * variables * (columns + 2 * variables)

    def holes(self, observations: Observations) -> Array:
        return ~observations.seen

    def bank(
        self, processes: list[Process], weights: Array, observations: Observations, horizon: int
    ) -> Bank:
        steps = len(observations.seen)
        shared, *local = (p.autocovariance(steps + horizon).transpose(1, 2, 0) for p in processes)
        noise = None if is_off(observations.noise) else observations.noise[0, 0]
        return ToeplitzBank(
            weights, (shared, sum(local[1:], local[0])) if local else (shared,), noise, steps
        )
