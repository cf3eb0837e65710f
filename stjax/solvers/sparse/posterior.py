"""`SparsePosterior`: means from solves, variances from the selected inverse, and direct draws."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from stjax.models.model import Model
from stjax.models.pairs import check_pairs
from stjax.models.problem import Problem, noise_variance, observe
from stjax.numerics import compiling, multifrontal
from stjax.numerics.arrays import Numbers, is_traced, namespace
from stjax.numerics.gls import Regression
from stjax.numerics.memory import TooLargeError
from stjax.numerics.parameters import replace
from stjax.solvers import unseen
from stjax.solvers.gaussian.moments import trend_regression
from stjax.solvers.posterior import SINGULAR, Posterior
from stjax.solvers.request import Listed, Moments, Request, Sum, chunks
from stjax.solvers.solver import Parts
from stjax.solvers.sparse.held_out import held_out
from stjax.solvers.sparse.layout import Layout
from stjax.solvers.sparse.likelihood import Solution, Weighted
from stjax.solvers.sparse.system import Rows, System, assemble
from stjax.space.events import Events, as_events, check_steps

if TYPE_CHECKING:
    from stjax.solvers.sparse.solver import Sparse

_NUMBERS = 2**24
"""How many one chunk of targets, or one batch of solves, may hold."""


class _Targets(NamedTuple):
    """Their loadings, the places of their pairs, their `(row, coefficient)` columns of the trend,
    and the variance of any new nodes."""

    rows: Rows
    slots: Array
    design: Array
    unseen: Array


class SparsePosterior(Posterior):
    """`data` are less the least-squares trend, whose coefficients are `shift`."""

    model: Model
    problem: Problem
    solver: "Sparse"
    system: System
    data: Weighted
    shift: Array
    solution: Solution

    @classmethod
    def of(cls, solver: "Sparse", model: Model, problem: Problem) -> "SparsePosterior":
        solver = solver if solver.slots is not None else solver.prepare(model, problem)
        events = as_events(problem.sites, problem.shape[0], problem.step)
        system = assemble(solver.layout, model.parts, events, solver.slots)
        data, shift = _centred(model, problem)
        solution = Solution.of(solver.layout, system, data)
        return cls(model, problem, solver, system, data, shift, solution)

    @property
    def layout(self) -> Layout:
        return self.solver.layout

    @property
    def _held(self) -> int:
        return 0 if self.problem.trend is None else self.problem.trend.size

    def regression(self) -> Regression:
        """Of the `data` on the trend."""
        if not is_traced(self.solution) and not np.isfinite(self.solution.factor.logdet):
            raise ValueError(SINGULAR)
        return _regression(self.solution.gram, self._held, True)

    def at_cells(self, lead: int | None = None) -> Moments:
        return self._moments(
            Listed.of(Request.at_cells_of(self.problem), self.problem), lead, False
        )

    def moments(self, request: Request, lead: int | None = None) -> Moments:
        listed = Listed.of(request, self.problem)
        return self._reaching(listed.events)._moments(listed, lead, True)

    def given_trend(self, targets: Listed) -> Moments:
        """Without the trend's error, for targets that it `reaches`."""
        fit = self.regression()
        return self._moments(targets, None, True, fit._replace(root=0 * np.asarray(fit.root)))

    def read(self, targets: Listed, parts: Parts, x: Numbers) -> np.ndarray:
        """The `(target, variable)` field that has these unknowns."""
        found = _read(self.layout, parts, targets.events, x)
        return np.asarray(found).reshape(targets.design.shape[:2])

    def reaches(self, targets: Events) -> bool:
        """Whether it has unknowns at all the targets' times."""
        layout = self.layout
        check_pairs(self.model, targets)
        when = targets.step if layout.by_steps else targets.time
        if all((form := part.gmrf()) and form.time.constant for part in self.model.parts):
            return True
        if when is None or not is_traced(when, layout.times):
            return when is not None and bool(np.isin(when, layout.times).all())
        # Traced times have unknowns at every step of their span.
        span = targets.span if is_traced(when) else int(np.max(when)) + 1
        return not layout.by_steps or span <= len(layout.times)

    def _reaching(self, targets: Events) -> "SparsePosterior":
        """This posterior, or one that also has unknowns at the targets' times."""
        if self.reaches(targets):
            return self
        model, problem = self.model, self.problem
        if targets.step is None:
            problem = problem if problem.events is not None else problem.as_events()
        places = problem.sites if self.solver.places is None else self.solver.places
        solver = self.solver.planned(model, replace(problem, sites=places), targets)
        if solver.layout is None:
            raise TooLargeError(
                "unknowns at all the times up to the targets' would need about "
                f"{float(solver.bytes) / 1e9:,.1f} GB of memory",
                "ask for nearer or fewer times",
            )
        return SparsePosterior.of(solver, model, problem)

    def _chunks(self, listed: Listed) -> list[np.ndarray]:
        terms, columns = self.system.rows.index.shape[1], len(self.solution.gram)
        size = _NUMBERS // (terms * (terms + columns) * listed.shape[2])
        return chunks(len(listed.events), size)

    def _targets(self, listed: Listed, chunk: np.ndarray | None = None) -> _Targets:
        events, design = listed.events, listed.design
        if chunk is not None:
            events, design = events.take(chunk), design[chunk]
        return _located(self.layout, self.model.parts, events, design)

    def _moments(
        self, listed: Listed, lead: int | None, may_lack_pairs: bool, fit: Regression | None = None
    ) -> Moments:
        layout, fit = self.layout, fit or self.regression()

        def by_solves(targets: _Targets) -> bool:
            held = layout.complete or not may_lack_pairs or _all_held(layout, targets)
            return is_traced(held) or not held

        if lead is not None:
            targets = self._targets(listed)
            found = self._filtered(listed.events, targets, lead, by_solves(targets))
            return Moments(*(namespace(each).reshape(each, listed.shape) for each in found))
        inverse, pieces = multifrontal.selected_inverse(layout.order, self.solution.factor), []
        for chunk in self._chunks(listed):
            targets = self._targets(listed, chunk)
            own = None if by_solves(targets) else inverse
            pieces.append(_kriged(layout, self.solution, own, fit, self.shift, targets))
        xp, count = namespace(pieces), int(np.prod(listed.shape))
        return Moments(
            *(xp.concatenate(x)[:count].reshape(listed.shape) for x in zip(*pieces, strict=True))
        )

    def _filtered(self, events: Events, targets: _Targets, lead: int, by_solves: bool) -> Moments:
        """One factorisation for each time that is wanted."""
        own = as_events(self.problem.sites, self.problem.shape[0], self.problem.step)
        check_steps(own)
        check_steps(events)
        steps = np.arange(events.span) if is_traced(events.step) else np.unique(events.step)
        times = own.step + lead, events.step, steps
        arrays = self.layout, self.system, self.data, self.shift, targets
        return _from_the_past(*arrays, *times, self._held, by_solves)

    def errors(self, key: PRNGKeyArray, request: Request, count: int) -> Numbers:
        listed = Listed.of(request, self.problem)
        posterior = self._reaching(listed.events)
        layout, solution, fit = posterior.layout, posterior.solution, posterior.regression()
        targets = posterior._targets(listed)
        field_key, new_key = jax.random.split(key)
        batches = chunks(count, min(_NUMBERS // max(layout.size, len(targets.design)), 256))
        drawn = [
            _drawn(own, layout, solution, fit, targets, len(batches[0]))
            for own in jax.random.split(field_key, len(batches))
        ]
        errors = namespace(drawn).concatenate(drawn)[:count].reshape(count, *listed.shape)
        return errors + unseen.errors(new_key, self._nodes(), listed, count)

    def _nodes(self) -> unseen.Nodes:
        return _nodes(self.layout, self.model.parts)

    def variance_of_sums(self, request: Request, sums: list[Sum]) -> np.ndarray:
        from scipy.sparse import csr_array

        listed = Listed.of(request, self.problem)
        posterior, weights = self._reaching(listed.events), listed.weights(sums)
        layout, (factor, solved, _) = posterior.layout, posterior.solution
        targets = jax.tree.map(np.asarray, posterior._targets(listed))
        index, weight = targets.rows
        starts = np.arange(0, index.size + 1, index.shape[1])
        loadings = csr_array(
            (np.nan_to_num(weight).ravel(), index.ravel(), starts), (len(index), layout.size)
        )
        sides = weights @ loadings
        left = weights @ np.nan_to_num(targets.design) - sides @ np.asarray(solved)[:, :-1]
        found = ((left @ np.asarray(posterior.regression().root)) ** 2).sum(axis=1)
        for chunk in chunks(len(found), min(_NUMBERS // layout.size, 256)):
            own = sides[chunk].toarray().T
            variances = (own * np.asarray(multifrontal.solve(layout.order, factor, own))).sum(
                axis=0
            )
            distinct, first = np.unique(chunk, return_index=True)
            found[distinct] += variances[first]
        found += unseen.variance_of_sums(self._nodes(), listed, weights)
        return found.reshape(len(sums), listed.shape[0], -1)

    def leave_site_out(self) -> Moments | None:
        model, problem = self.model, self.problem
        found = held_out(self.solver, problem, self.system, self.data, self.solution)
        if found is None:
            return None
        xp = namespace(found, problem)
        (errors, variance), seen = map(xp.asarray, found), ~xp.isnan(problem.values)
        values = model.transform.forward(xp.where(seen, problem.values, 1))
        mean = values - errors - (0 if problem.offset is None else problem.offset)
        variance = xp.where(xp.isnan(variance), np.inf, variance - noise_variance(model, problem))
        return Moments(xp.where(seen, mean, np.nan), xp.where(seen, variance, np.nan))


def _nodes(layout: Layout, parts: Parts) -> unseen.Nodes:
    return unseen.independent(zip(parts, (block.nodes for block in layout.blocks), strict=True))


@compiling.quick_jit
def _centred(model: Model, problem: Problem) -> tuple[Weighted, Array]:
    observations, centring = observe(model, problem)
    return Weighted.of(observations), centring.shift.ravel()


_regression = compiling.jit(trend_regression)


@compiling.quick_jit
def _located(layout: Layout, parts: Parts, events: Events, design: Numbers) -> _Targets:
    rows = Rows.of(layout, parts, events, read=False)
    variance = jnp.broadcast_to(unseen.variance(_nodes(layout, parts), events), design.shape[:2])
    design = jnp.reshape(design, (len(rows.index), design.shape[2]))
    return _Targets(rows, rows.slots(layout), design, variance.ravel())


@compiling.quick_jit
def _read(layout: Layout, parts: Parts, events: Events, x: Any) -> Array:
    return Rows.of(layout, parts, events, read=False).read(x)


@compiling.quick_jit
def _all_held(layout: Layout, targets: _Targets) -> Array:
    return targets.rows.held(layout, targets.slots).all()


@compiling.quick_jit
def _kriged(
    layout: Layout,
    solution: Solution,
    inverse: Array | None,
    fit: Regression,
    shift: Array,
    targets: _Targets,
) -> Moments:
    """With no selected `inverse`, each target's variance takes a solve."""

    def by_solve(rows: Rows) -> Array:
        count = len(rows.index)
        side = jnp.zeros((layout.size, count)).at[rows.index, np.arange(count)[:, None]]
        side = side.add(rows.weight)
        return (side * multifrontal.solve(layout.order, solution.factor, side)).sum(axis=0)

    rows, count = targets.rows, len(targets.design)
    if inverse is None:
        batches = np.array(chunks(count, min(_NUMBERS // 4 // layout.size, 128)))
        variance = lax.map(by_solve, Rows(*(each[batches] for each in rows))).ravel()[:count]
    else:
        variance = rows.variances(targets.slots, inverse)
    means = rows.read(solution.solved)
    left = targets.design - means[:, :-1]
    mean = means[:, -1] + left @ fit.coefficients[:, 0] + targets.design @ shift
    variance = jnp.maximum(variance + targets.unseen + ((left @ fit.root) ** 2).sum(axis=1), 0)
    unknown = fit.undetermined(left)
    return Moments(jnp.where(unknown, jnp.nan, mean), jnp.where(unknown, jnp.inf, variance))


@compiling.quick_jit
def _from_the_past(
    layout: Layout,
    system: System,
    data: Weighted,
    shift: Array,
    targets: _Targets,
    usable_from: Numbers,
    of_targets: Numbers,
    steps: Numbers,
    held: int,
    by_solves: bool,
) -> Moments:
    variables = len(data.precision) // len(usable_from)

    def at(moments: Moments, step: Array) -> tuple[Moments, None]:
        past = data._replace(precision=data.precision * jnp.repeat(usable_from <= step, variables))
        solution = Solution.of(layout, system, past)
        inverse = (
            None if by_solves else multifrontal.selected_inverse(layout.order, solution.factor)
        )
        fit = trend_regression(solution.gram, held, False)
        found = _kriged(layout, solution, inverse, fit, shift, targets)
        wanted = jnp.repeat(of_targets == step, variables)
        return jax.tree.map(lambda new, old: jnp.where(wanted, new, old), found, moments), None

    return lax.scan(at, Moments(*jnp.zeros((2, len(targets.design)))), jnp.asarray(steps))[0]


@compiling.quick_jit
def _drawn(
    key: Any, layout: Layout, solution: Solution, fit: Regression, targets: _Targets, count: int
) -> Array:
    """`(draw, row)`: the trend's error, and the field's given the trend."""
    shocks = jax.random.normal(key, (layout.size + len(fit.root), count))
    trend = fit.root @ shocks[layout.size :]
    field = multifrontal.colour(layout.order, solution.factor, shocks[: layout.size])
    return (targets.rows.read(field - solution.solved[:, :-1] @ trend) + targets.design @ trend).T
