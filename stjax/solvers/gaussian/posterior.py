"""`GaussianPosterior`: universal kriging, by whichever structured solver suits each task."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from stjax.models.model import Model
from stjax.models.pairs import as_seen_from, check_pairs
from stjax.models.problem import Problem, noise_variance, observe
from stjax.models.simulation import check_simulation
from stjax.numerics import compiling
from stjax.numerics.arrays import Numbers, is_traced, namespace
from stjax.numerics.memory import TooLargeError, memory_limit
from stjax.numerics.parameters import replace
from stjax.solvers.gaussian import draws, summing
from stjax.solvers.gaussian.moments import condition_on, moments_at
from stjax.solvers.gaussian.picking import Mesh
from stjax.solvers.posterior import Posterior
from stjax.solvers.request import Moments, Request, Sum, chunks
from stjax.solvers.solver import Task
from stjax.space.events import Events, check_steps
from stjax.space.sites import Sites

if TYPE_CHECKING:
    from stjax.solvers.structured import StructuredSolver


class GaussianPosterior(Posterior):
    """It smooths when asked, since what it must smooth depends on the lead and the horizon."""

    model: Model
    problem: Problem
    solver: "StructuredSolver"

    def moments(self, request: Request, lead: int | None = None) -> Moments:
        posterior, request, restore = self._suited(request)
        if lead is not None and posterior.problem.events is not None:
            check_steps(posterior.problem.events)
        return Moments(*map(restore, posterior._moments(request, lead)))

    def errors(self, key: PRNGKeyArray, request: Request, count: int) -> Numbers:
        posterior, request, restore = self._suited(request)
        return restore(posterior._errors(key, request, count))

    def leave_site_out(self) -> Moments | None:
        model, problem = self.model, self.problem
        try:
            solver = self.solver.for_task(model, problem, "precision")
        except ValueError:
            return None
        errors, variance = _differentiable(_held_out, "precision", solver, model, problem)
        xp = namespace(errors)
        errors, variance, seen = xp.asarray(errors), xp.asarray(variance), ~xp.isnan(problem.values)
        values = model.transform.forward(xp.where(seen, problem.values, 1))
        mean = values - errors - (0 if problem.offset is None else problem.offset)
        variance = xp.where(xp.isnan(variance), np.inf, variance - noise_variance(model, problem))
        return Moments(xp.where(seen, mean, np.nan), xp.where(seen, variance, np.nan))

    def variance_of_sums(self, request: Request, sums: list[Sum]) -> np.ndarray | None:
        if not self.solver.exact:
            return None
        posterior, totals, mesh, events = self, sums, None, request.sites
        if isinstance(events, Events) and self.problem.events is None and _on_steps(events):
            mesh = Mesh.of(request)
            # A total over several times would need their covariances too.
            if any(np.ptp(mesh.row[total.members]) for total in totals):
                return None
            request, totals = mesh.request, [mesh.spread(total) for total in totals]
        elif isinstance(events, Events):
            posterior, request = self._as_lists(request)
        model, problem = posterior.model, posterior.problem
        if not summing.can_take(model, problem, request, totals):
            return None
        solver = self.solver.for_task(model, problem, "smooth")
        found = summing.variances(solver, model, problem, request, totals)
        return found if mesh is None else found.sum(axis=1, keepdims=True)

    def _suited(
        self, request: Request
    ) -> tuple["GaussianPosterior", Request, Callable[[Numbers], Numbers]]:
        """A problem and a request of one layout, and the way back to the targets' own.

        Events on the steps of a grid are picked from a mesh, so that the grid's solver serves.
        """
        events = request.sites
        if not isinstance(events, Events):
            return self, request, lambda cells: cells
        if self.problem.events is not None or not _on_steps(events):
            return *self._as_lists(request), lambda cells: cells
        mesh = Mesh.of(request)
        return self, mesh.request, mesh.pick

    def _as_lists(self, request: Request) -> tuple["GaussianPosterior", Request]:
        """With the data as events too, and the steps of both counted from the earliest."""
        problem, targets = self.problem, request.sites
        assert isinstance(targets, Events)
        if not _on_steps(targets):
            check_pairs(self.model, targets)
        if problem.events is None:
            problem = problem.as_events()
            if not is_traced(problem):
                problem = problem.take(np.flatnonzero(~np.isnan(problem.values[0]).all(axis=1)))
        assert problem.events is not None
        events, targets = problem.events.beside(targets)
        return replace(self, problem=replace(problem, sites=events)), request._replace(
            sites=targets
        )

    def _new(self, request: Request) -> Numbers | None:
        """Which targets are not among the sites, if any may be. Raises if out of reach."""
        model, identity = self.model, request.sites.identity
        if request.at_known_sites:
            return None
        own = self.problem.sites.identity
        new = ~namespace(identity, own).isin(identity, own)
        if not is_traced(new) and not new.any():
            return None
        for name, part in model.components.items():
            reason = part.why_no_new_sites()
            if not (reason or part.marginal or all(other.reads_out for other in model.parts)):
                reason = "another component needs them to join the network, which would change it"
            if reason:
                raise ValueError(
                    f"{name or type(part).__name__} cannot be predicted at new sites: {reason}"
                )
        return new

    @property
    def _reads_out(self) -> bool:
        """Whether new sites can be predicted without joining the network."""
        return all(part.reads_out for part in as_seen_from(self.problem.sites, self.model.parts))

    def _solver(self, task: Task, request: Request) -> tuple["StructuredSolver", int]:
        """Also the horizon: how many steps the targets reach beyond the data."""
        steps = self.problem.shape[0]
        horizon, sized = max(int(request.steps.max()) + 1 - steps, 0), self.problem
        if horizon > steps:
            check_horizon(horizon, sized)
            widths = (0, horizon), (0, 0), (0, 0)
            longer = namespace(sized.values).pad(sized.values, widths, constant_values=np.nan)
            self.solver.for_task(self.model, replace(sized, values=longer), task)
        return self.solver.for_task(self.model, self.problem, task), horizon

    def _moments(self, request: Request, lead: int | None) -> Moments:
        new = self._new(request)
        if new is None or self._reads_out:
            return self._read_out(request, lead)
        pieces, parts = chunks(len(new), max(self.problem.shape[1], 16)), []
        for chunk in pieces:
            # Every target joins, as a stand-in if it is there already, so chunks have one shape.
            part = request.take(chunk)
            extra, sites = self._stand_ins(part.sites, new[chunk])
            joined = replace(self, problem=self.problem.joined(extra))
            parts.append(joined._read_out(part._replace(sites=sites), lead))
        join = namespace(parts).concatenate
        return Moments(*(join(each, axis=1)[:, : len(new)] for each in zip(*parts, strict=True)))

    def _stand_ins(self, targets: Sites, new: Numbers) -> tuple[Sites, Sites]:
        """The targets as further sites; and with those sites' identities where they are new."""
        xp, own = namespace(targets, new, self.problem.sites), self.problem.sites.identity
        spare = xp.maximum(targets.identity.max(), own.max()) + 1 + np.arange(len(targets))
        identity = xp.where(new, spare, targets.identity)
        return replace(targets, identity=spare), replace(targets, identity=identity)

    def _read_out(self, request: Request, lead: int | None) -> Moments:
        task: Task = "smooth" if lead is None else "filter"
        solver, horizon = self._solver(task, request)

        def run(solver: Any, model: Model, problem: Problem, request: Request) -> Moments:
            given = condition_on(solver, model, problem, lead, horizon, None)
            return moments_at(given, model, problem.sites, request)

        if not is_traced(self, request.sites, request.design(np.zeros(1, int))):
            return run(solver, self.model, self.problem, request)

        def of_arrays(solver: Any, model: Model, problem: Problem, *arrays: Any) -> Moments:
            return run(solver, model, problem, Request.of_arrays(request.steps, *arrays))

        return _differentiable(of_arrays, task, solver, self.model, self.problem, *request.arrays())

    def _errors(self, key: PRNGKeyArray, request: Request, count: int) -> Numbers:
        posterior, targets, new = self, request.sites, self._new(request)
        extra, index, sites = None, targets.identity, self.problem.shape[1]
        if isinstance(targets, Events):
            # An event at a fitted station is at another time, so each is drawn for itself.
            extra, index = targets, sites + np.arange(len(targets))
        elif new is not None and is_traced(new):
            extra, targets = self._stand_ins(targets, new)
            index = jnp.where(new, sites + np.arange(len(targets)), index)
        elif new is not None:
            extra = targets.take(np.flatnonzero(new))
            index = np.where(new, sites + new.cumsum() - 1, index)
        if extra is not None:
            joined = self.problem.joined(extra)
            check_simulation(self.model, joined)
            if not self._reads_out:
                posterior, extra = replace(self, problem=joined), None
        solver, horizon = posterior._solver("smooth", request)

        def run(solver: Any, model: Model, problem: Problem, *arrays: Any) -> Numbers:
            settings: Any = *arrays, request.steps, horizon, count
            return draws.by_matheron(solver, model, problem, *settings)

        arrays = key, extra, index, targets, request.design(np.arange(len(targets)))
        return _differentiable(run, "smooth", solver, posterior.model, posterior.problem, *arrays)


def check_horizon(horizon: int, problem: Problem) -> None:
    """Refuse to filter further beyond the data than any solver could."""
    _, sites, variables = problem.shape
    if (needed := 8.0 * 20 * horizon * sites * variables) > memory_limit():
        raise TooLargeError(
            f"{horizon:,} steps beyond the data at {sites:,} sites would need over "
            f"{needed / 1e9:,.0f} GB of memory",
            "ask for nearer times",
        )


def _on_steps(events: Events) -> bool:
    """Whether they are at whole steps from 0. Traced steps are taken to be."""
    return events.step is not None and (is_traced(events.step) or bool(events.step.min() >= 0))


def _differentiable(
    function: Callable[..., Any], task: Task, solver: Any, model: Model, *arguments: Any
) -> Any:
    """`function(solver, model, problem, ...)`, differentiated under any equal of the solver."""
    equal = solver.for_derivatives(model)
    if equal is None or not is_traced(model, arguments):
        return function(solver, model, *arguments)
    wrapped = eqx.filter_custom_jvp(lambda inputs: function(*inputs))

    @wrapped.def_jvp
    def _(primals: Any, tangents: Any) -> Any:
        plan = equal.cost(*primals[0][1:3], task)
        # Reverse mode keeps several arrays for each that the forward pass makes.
        if (needed := 4 * plan.bytes) > memory_limit():
            raise TooLargeError(
                f"derivatives of predictions by the {solver.name} solver are those of the "
                f"{equal.name} one, which would need about {needed / 1e9:,.1f} GB of memory",
                "differentiate on fewer sites or times",
            )
        return eqx.filter_jvp(lambda *x: function(equal, *x), primals[0][1:], tangents[0][1:])

    return wrapped((solver, model, *arguments))


@compiling.jit
def _held_out(solver: "StructuredSolver", model: Model, problem: Problem) -> tuple[Array, Array]:
    return solver.held_out(model.parts, observe(model, problem)[0])
