"""The solver for modes with any pattern of gaps and static fields of any kernel: `N²` a gap."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from stjax.data.gaps import ragged_by_time, round_up
from stjax.kalman.adjoint import TAPE_BYTES
from stjax.kalman.forms import Sequential
from stjax.models.model import Model
from stjax.models.problem import Observations, Problem
from stjax.numerics.arrays import is_traced
from stjax.numerics.gls import Profile, regress
from stjax.numerics.linalg import eliminate, stored
from stjax.solvers import costs
from stjax.solvers.columns import Smoothed
from stjax.solvers.costs import Work
from stjax.solvers.dense import Dense
from stjax.solvers.diagonalisation import (
    Diagonalisation,
    ModalField,
    Rotation,
    is_local,
    is_static,
    static_apart,
)
from stjax.solvers.gaps import filling, regression
from stjax.solvers.gaps.elimination import Chain, Eliminated
from stjax.solvers.gaps.field import FilledField
from stjax.solvers.gaps.groups import Groups, Packing
from stjax.solvers.gaps.regression import Complete, StaticFields
from stjax.solvers.modewise import ModewiseKalman, modewise_work
from stjax.solvers.solver import Parts, Plan, Task
from stjax.solvers.structured import StructuredSolver

_LONG_TAPE = 2**23
"""Bytes. Clearing a longer one takes so long that it is cut to the data's own groups, although
fewer data sets then share a program."""


def ragged(observations: Observations) -> Array:
    """The gaps that the filters do not handle themselves: those in rows that have readings."""
    return ~observations.seen & observations.seen.any(axis=1, keepdims=True)


def _columns(observations: Observations, rotation: Rotation) -> Array:
    """`(time, variable, column, mode)`. A regressor that is seen nowhere stays exactly 0."""
    seen = observations.columns() * observations.seen[..., None]
    return seen.transpose(0, 2, 3, 1) @ rotation.vectors


def _priors(static: Parts, observations: Observations, rotation: Rotation) -> list[Array]:
    """Each static field's covariance over `(variable, mode)`."""
    sites, vectors = observations.sites, rotation.vectors
    return [
        jnp.kron(
            time.autocovariance(1)[0], stored(vectors.T) @ space.matrix(sites, sites) @ vectors
        )
        for space, time in filter(None, (part.separable() for part in static))
    ]


def _total(priors: list[Array]) -> Array | None:
    return sum(priors[1:], priors[0]) if priors else None


class _Filled(NamedTuple):
    """The columns less the static field's mean, with the gaps predicted; and how they came."""

    columns: Array
    logdet: Array
    static: StaticFields
    priors: list[Array]
    eliminated: Eliminated | None


class Recursion(StructuredSolver):
    """The `eigen` or `spectral` solver, by its diagonalisation, where plain modes will not do."""

    label: str = eqx.field(static=True)
    diagonalisation: Diagonalisation
    packing: Packing = eqx.field(static=True)
    room: int | None = eqx.field(static=True, default=None)

    @property
    def name(self) -> str:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.label

    @classmethod
    def plan(cls, model: Model, problem: Problem, task: Task) -> Plan | str:
        return "it needs a diagonalisation; see `priced`"

    def cost(self, model: Model, problem: Problem, task: Task = "likelihood") -> Plan:
        dynamic, static = static_apart(model.parts)
        states = sum(part.outline(problem.sites)[0] or problem.shape[1] for part in dynamic)
        states //= problem.shape[1]
        plan = self.priced(self.label, self.diagonalisation, problem, states, bool(static), task)
        if isinstance(plan, str):
            raise ValueError(f"the {self.name} solver cannot take this model: {plan}")
        return plan

    def for_derivatives(self, model: Model) -> StructuredSolver:
        return Dense(Sequential(steady=False))

    @classmethod
    def priced(
        cls,
        label: str,
        diagonalisation: Diagonalisation,
        problem: Problem,
        states: int,
        static: bool,
        task: Task,
    ) -> Plan | str:
        """The plan for `states` in each mode, without the cost of finding the diagonalisation."""
        if task in ("filter", "update"):
            return "with many gaps or a second kernel, it conditions only on all the data"
        (steps, sites, variables), bound = problem.shape, problem.gaps.ragged
        counts = None if is_traced(problem.values) else ragged_by_time(np.isnan(problem.values))
        gaps, worst, times = _pattern(problem, counts)
        if task == "precision":
            rows = steps * variables
            bound, gaps, worst, times = bound + rows, gaps + rows, worst + variables, steps
        packing = Packing.of(bound, problem.shape, states, worst)
        columns = problem.design.shape[2] * variables + 1 + static * variables
        n, k = states * sites, static * variables * sites
        # A time with more gaps than the first size holds goes in a larger group, padded to that.
        usual = min(1.3 * gaps / max(times, 1), packing.sizes[-1])
        size = next(size for size in packing.sizes if size >= usual)
        groups = min(times, max(times / packing.times, 1.2 * gaps / size))
        padded, slots = max(groups * size, 1.2 * gaps), packing.times * variables
        area = n * (n + k)
        chain = Work(
            products=2 * padded * (14 * n * n + 12 * n * k + 6 * k * k + 24 * size * (n + k)),
            factors=padded * 3 * size * size,
            elements=groups * 8 * states * area + padded * sites * 12 * (slots + states),
            kernels=groups * (150 + 30 * packing.times) * min(1, n / 80),
        )
        tables = Work(products=padded * sites * 8 * slots * (size + slots))
        rest = Work(
            products=6 * steps * variables * columns * sites**2 + 16 * k**3 + 6 * sites**3,
            factors=3 * k**3,
        )
        filters = modewise_work(problem.shape, states, columns)
        filters = filters._replace(
            kernels=filters.kernels / 8
        )  # With no gaps left, it soon runs steady.
        work = costs.flops(chain, tables, times=sites / 1.4 if task == "precision" else 1)
        work += costs.flops(rest) + costs.flops(filters, times=3)
        most, room = packing.most_groups(bound, min(steps, bound)), None
        if 8 * most * area > _LONG_TAPE and task != "precision" and counts is not None:
            most = room = min(most, round_up(packing.groups(counts)))
        tape = min(most * area, TAPE_BYTES / 8)
        numbers = max(tape, 2 * groups**0.5 * area) + 14 * (n + k) ** 2 + 12 * sites**2
        numbers += 12 * steps * sites * (states + variables) * (states + variables + columns)
        if task == "smooth":
            targets = steps * sites * variables
            every = Work(products=targets * 2 * (area + (n + k) ** 2), elements=steps * 20 * area)
            work, numbers = 2 * work + costs.flops(every), numbers + 2 * steps**0.5 * area
        wait = costs.COMPILING * (1 + bool(bound) * len(packing.sizes))
        return Plan(cls(label, diagonalisation, packing, room), work, 8 * numbers, wait)

    def _groups(self, observations: Observations) -> Groups | None:
        capacity = observations.gaps.ragged
        if not capacity:
            return None
        return Groups.of(ragged(observations), capacity, self.packing, room=self.room)

    def likelihood(self, parts: Parts, observations: Observations, reml: bool) -> Profile:
        def of_modes(
            filters: ModewiseKalman, rotation: Rotation, static: Parts, observations: Observations
        ) -> Profile:
            groups, flat = self._groups(observations), observations.integrated(reml)
            prior = _total(_priors(static, observations, rotation))
            inputs = filters, _columns(observations, rotation), rotation.vectors, prior
            result = regression.likelihood(*inputs, groups, self.packing, flat)
            value = result.value - rotation.jacobian(observations) / 2
            if groups is None:
                value = jnp.where(ragged(observations).any(), jnp.nan, value)
            return result._replace(value=value)

        return self.diagonalisation.likelihood(of_modes, parts, observations, reml)

    def _filled(
        self, filters: ModewiseKalman, rotation: Rotation, static: Parts, observations: Observations
    ) -> _Filled:
        columns, groups = _columns(observations, rotation), self._groups(observations)
        priors, (_, variables, count, modes) = (
            _priors(static, observations, rotation),
            columns.shape,
        )
        logdet, gram, rows = Complete.of(filters, columns, groups, static=bool(static))
        chain = (
            rows and groups and Chain.of(rows, rotation.vectors, groups, self.packing, bool(static))
        )
        found = chain and chain.forward()
        if found:
            logdet, gram = logdet + found.logdet, gram - found.removed
        field = StaticFields.of(gram, _total(priors))
        if chain and found:
            errors = filling.errors(chain, found, field, variance=False).values
            cells = jnp.zeros_like(columns).at[chain.groups.cells(variables)].add(errors)
            columns -= cells @ rotation.vectors
        if static:
            columns -= (field.prior @ field.scores).reshape(variables, modes, count).swapaxes(1, 2)
        logdet += field.logdet + rotation.jacobian(observations)
        return _Filled(columns, logdet, field, priors, found)

    def smooth(
        self, parts: Parts, observations: Observations, lead: int | None, horizon: int, after: Any
    ) -> Smoothed:
        (dynamic, static), observations = static_apart(parts), observations.extended(horizon)
        filters, rotation = self.diagonalisation.modes(dynamic, observations)
        columns, logdet, field, *_ = self._filled(filters, rotation, static, observations)
        signals = filters.signals(
            regression.with_constants(columns) if static else columns, None, 0, None
        )
        size = len(field.prior)
        found = FilledField(
            ModalField(signals.means, signals.covs, rotation),
            filters,
            ragged(observations),
            (field.prior @ field.scores, field.spread()[:size, :size]) if static else None,
            0,
            observations.gaps.ragged,
            self.packing,
        )
        return Smoothed(found, logdet, field.gram, None, None)

    def held_out(self, parts: Parts, observations: Observations) -> tuple[Array, Array]:
        """Each site in turn joins the gaps, at a cost that is linear in the number of times."""
        (dynamic, static), (steps, sites, variables) = (
            static_apart(parts),
            observations.seen.shape,
        )
        filters, rotation = self.diagonalisation.modes(dynamic, observations)
        prior, missing = _total(_priors(static, observations, rotation)), ragged(observations)
        capacity, always = observations.gaps.ragged + steps * variables, jnp.ones(steps, bool)

        def groups_without(site: Any) -> Groups:
            own = observations.seen & (jnp.arange(sites) == site)[:, None]
            return Groups.of(missing | own, capacity, self.packing, (always, steps))

        columns = _columns(observations, rotation)
        _, gram, rows = Complete.of(filters, columns, groups_without(0), static=bool(static))
        terms = slice(len(gram) - columns.shape[2], -1)
        before = eliminate(gram[terms, terms])[1]

        def one_site(site: Array) -> tuple[Array, Array]:
            assert rows is not None
            chain = Chain.of(
                rows, rotation.vectors, groups_without(site), self.packing, bool(static)
            )
            found = chain.forward()
            field = StaticFields.of(gram - found.removed, prior)
            values, variance = filling.errors(chain, found, field, variance=True)
            fit = regress(field.gram, len(field.gram) - 1)
            variance += ((values[:, :-1] @ fit.root) ** 2).sum(axis=1)
            both = jnp.stack([values[:, -1] - values[:, :-1] @ fit.coefficients[:, 0], variance], 1)
            time, variable, _, at = chain.groups.cells(variables)
            both = (
                jnp.zeros((steps, variables, 2))
                .at[time, variable]
                .add(both * (at == site)[:, None])
            )
            # A pivot lost to rounding: only this site's own data determine some regressor.
            lost = ((before > 0) & (fit.pivots < 1e-11 * jnp.diag(gram)[terms])).any()
            both = jnp.where(lost | jnp.isnan(found.logdet), jnp.nan, both)
            return both[..., 0], both[..., 1]

        errors, variance = lax.map(one_site, jnp.arange(sites))
        return errors.swapaxes(0, 1), variance.swapaxes(0, 1)

    def handover(self, parts: Parts, observations: Observations) -> tuple[Array, Array, Any]:
        """`log|K|`, the Gram matrix, and the state from which the dense filter goes on."""
        dynamic, static = static_apart(parts)
        filters, rotation = self.diagonalisation.modes(dynamic, observations)
        columns, logdet, field, priors, found = self._filled(
            filters, rotation, static, observations
        )
        variables, modes = columns.shape[1], columns.shape[3]
        means, covs = filters.next_state(regression.with_constants(columns) if static else columns)

        def spread_out(blocks: Float[Array, "a b mode"]) -> Array:
            whole = blocks[:, None] * jnp.eye(modes, dtype=blocks.dtype)[:, None]
            return whole.reshape(len(blocks) * modes, -1)

        first = variables * bool(static)
        mean = means[:, first:].swapaxes(1, 2).reshape(len(means) * modes, -1)
        cov = spread_out(covs) + (found.end.square if found else 0)
        if static:
            # The state's error holds that of the static fields, through this slope.
            slope = spread_out(means[:, :first]) - (
                found.end.right[:, : first * modes] if found else 0
            )
            each, size = jnp.vstack(priors), len(field.prior)
            cross = -each @ field.shrink @ slope.T
            own = jax.scipy.linalg.block_diag(*priors)
            own -= each @ field.shrink @ field.information @ each.T
            cov += slope @ field.spread()[:size, :size] @ slope.T
            mean, cov = (
                jnp.vstack([mean, each @ field.scores]),
                jnp.block([[cov, cross.T], [cross, own]]),
            )

        def at_sites(matrix: Array) -> Array:
            by_state = rotation.back @ matrix.reshape(-1, modes, matrix.shape[1])
            return by_state[_state_order(parts, observations)].reshape(matrix.shape)

        cov = at_sites(at_sites(cov).T)
        return logdet, field.gram, (at_sites(mean), (cov + cov.T) / 2)


def _state_order(parts: Parts, observations: Observations) -> np.ndarray:
    """Where each of the dense filter's blocks of states stands among ours, the static last."""
    sites, owners = observations.sites, []
    for index in np.argsort([2 if is_static(p) else is_local(p) for p in parts], kind="stable"):
        form = eqx.filter_eval_shape(type(parts[index]).readable_space, parts[index], sites)
        owners += [index] * (form.states // len(sites))
    return np.argsort(owners, kind="stable")


def _pattern(problem: Problem, counts: np.ndarray | None) -> tuple[float, int, int]:
    """The count of gaps, the most at one time, and the times that have any; or bounds on them."""
    bound, (steps, sites, variables) = problem.gaps.ragged, problem.shape
    if counts is None:
        return 0.85 * bound, min(bound, sites * variables), min(bound, steps)
    return float(counts.sum()), int(counts.max()), int((counts > 0).sum())
