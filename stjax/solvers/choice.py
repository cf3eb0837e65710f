"""Choosing the cheapest exact solver, and refusing what no solver can hold."""

from typing import Any, ClassVar, NoReturn

import equinox as eqx

from stjax.models.model import Model
from stjax.models.problem import Observations, Problem, is_gaussian
from stjax.numerics.gls import Profile
from stjax.numerics.memory import TooLargeError, memory_limit
from stjax.solvers import costs
from stjax.solvers.dense import Dense, Parallel, SquareRoot
from stjax.solvers.eigen import Eigen, Toeplitz
from stjax.solvers.joint import Joint
from stjax.solvers.low_rank import LowRankSolver
from stjax.solvers.low_rank_list import ListedLowRank
from stjax.solvers.neighbours.solver import why_not
from stjax.solvers.pseudo import with_pseudo_variances
from stjax.solvers.solver import Parts, Plan, Task
from stjax.solvers.sparse.solver import Sparse, why_not_sparse
from stjax.solvers.spectral import Spectral
from stjax.solvers.structured import StructuredSolver, affordable
from stjax.space.markov import markov_kernels

AUTOMATIC = (Dense, Eigen, Toeplitz, LowRankSolver, Joint, ListedLowRank, Spectral)
"""Those among which `"auto"` chooses."""

KINDS: tuple[type[StructuredSolver], ...] = (*AUTOMATIC, Parallel, SquareRoot, Sparse)
NAMES = tuple(dict.fromkeys(kind.name for kind in KINDS))

LOW_RANK = "LowRank(Bisquare(...), ...)"


def offers(model: Model, problem: Problem, task: Task, name: str = "auto") -> list[Plan | str]:
    """From each solver that `name` allows for this layout: its plan, or why it has none."""
    listed = problem.events is not None
    # For a list, or a model with no finite state, the dense form is the covariance matrix itself.
    name = "joint" if name == "dense" and (listed or not model.markov) else name
    kinds = AUTOMATIC if name == "auto" else [kind for kind in KINDS if kind.name == name]
    suited = [kind for kind in kinds if (kind.takes_lists if listed else kind.takes_grids)]
    found = [_with_inverses(kind.plan(model, problem, task), model) for kind in suited]
    return found or ["it needs stations that are read at even steps, at most once in each"]


def _with_inverses(offer: Plan | str, model: Model) -> Plan | str:
    """Any solver but the sparse one inverts the precision of each mesh or graph."""
    if isinstance(offer, str) or isinstance(offer.solver, Sparse):
        return offer
    for size in (float(field.structure().size) for field in markov_kernels(model)):
        offer = offer.plus(costs.Work(products=6 * size**3, factors=4 * size**3))
        offer = offer._replace(bytes=offer.bytes + 8 * 8 * size**2)
    return offer


def ranked(found: list[Plan | str], task: Task, name: str, passes: float | None) -> list[Plan]:
    """The plans, quickest first for so many `passes`. Raises if there are none."""
    possible = [offer for offer in found if not isinstance(offer, str)]
    if not possible:
        who = "no solver can" if name == "auto" else f"the {name} solver cannot"
        remedy = "" if name == "auto" else "; use solver='auto' for one that can"
        raise ValueError(f"{who} take this model: {found[0]}{remedy}")
    usual = costs.MANY_PASSES if task == "likelihood" else costs.FEW_PASSES
    return sorted(possible, key=lambda plan: plan.seconds(passes or usual))


def plans(
    model: Model, problem: Problem, task: Task, name: str = "auto", passes: float | None = None
) -> list[Plan]:
    """Those of the solvers that `name` allows, quickest first. Raises if there are none."""
    return ranked(offers(model, problem, task, name), task, name, passes)


def choose(
    model: Model, problem: Problem, task: Task, name: str = "auto", passes: float | None = None
) -> Plan:
    """The cheapest plan that fits in memory, among the solvers that `name` allows."""
    possible = plans(model, problem, task, name, passes)
    return next(filter(affordable, possible), None) or refuse(model, problem, task, possible)


def refuse(model: Model, problem: Problem, task: Task, possible: list[Plan]) -> NoReturn:
    """Say that these plans are all too large, and what to do instead."""
    least, (steps, sites, _) = min(possible, key=lambda plan: plan.bytes), problem.shape
    size = (
        f"{steps} times x {sites} sites" if problem.events is None else f"a list of {sites} points"
    )
    raise TooLargeError(
        f"{size} is too large for the {least.solver.name} solver: it would need about "
        f"{least.bytes / 1e9:,.1f} GB of memory ({memory_limit() / 1e9:,.1f} GB can be used) and "
        f"{least.flops:.0e} operations for each pass",
        _alternative(model, problem, task),
    )


def _alternative(model: Model, problem: Problem, task: Task) -> str:
    problem = problem if is_gaussian(model, problem) else with_pseudo_variances(problem)
    others = [offer for offer in offers(model, problem, task) if not isinstance(offer, str)]
    if markov_kernels(model):
        reason = why_not_sparse(model, problem)
        return "use fewer nodes or times" + (
            f"; the sparse solver is barred, as {reason}" if reason else ""
        )
    if other := min(filter(affordable, others), key=lambda plan: plan.flops, default=None):
        return f"use solver={other.solver.name!r}"
    if problem.events is not None and is_gaussian(model, problem) and not why_not(model, problem):
        return "use solver='neighbours'"
    if problem.events is not None and not is_gaussian(model, problem):
        time = "..." if problem.events.step is not None else "Static()"
        return (
            "use a mesh, as Separable(SPDE(Mesh.around(data)), ...), or "
            f"LowRank(Bisquare(...), {time}); both are linear in the points"
        )
    if problem.events is not None:
        time = "..." if problem.events.step is not None else "Static()"
        return f"use fewer points, or LowRank(Bisquare(...), {time}), which is linear in them"
    if not model.markov:
        return "give the long-memory process truncate=m, which keeps m lags"
    if problem.sites.lattice:
        return f"use a part of the lattice, an approximate method=, or {LOW_RANK}"
    return f"use fewer sites or times, or {LOW_RANK}, which is linear in the sites"


class Cheapest(StructuredSolver):
    """For a posterior: each task goes to the `preferred` solver if it can, or else the cheapest.

    Attributes:
        first: The solver of the likelihood, if one has been chosen.
    """

    name: ClassVar[str] = "auto"

    preferred: str = eqx.field(static=True, default="auto")
    first: StructuredSolver | None = None

    @classmethod
    def plan(cls, model: Model, problem: Problem, task: Task) -> Plan | str:
        return choose(model, problem, task)

    def cost(self, model: Model, problem: Problem, task: Task = "likelihood") -> Plan:
        named = offers(model, problem, task, self.preferred)
        usable = any(not isinstance(offer, str) for offer in named)
        return choose(model, problem, task, self.preferred if usable else "auto")

    def for_task(self, model: Model, problem: Problem, task: Task) -> StructuredSolver:
        if task == "likelihood" and self.first is not None:
            return self.first
        return self.cost(model, problem, task).solver  # pyright: ignore[reportReturnType]

    def evaluate(self, model: Model, problem: Problem, reml: bool) -> Any:
        return self.for_task(model, problem, "likelihood").evaluate(model, problem, reml)

    def likelihood(self, parts: Parts, observations: Observations, reml: bool) -> Profile:
        raise NotImplementedError("ask for_task for a solver first")

    smooth = likelihood  # pyright: ignore[reportAssignmentType, reportIncompatibleMethodOverride]
