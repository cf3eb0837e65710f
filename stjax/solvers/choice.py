"""Choosing the cheapest exact solver, and refusing what no solver can hold."""

from stjax.models.model import Model
from stjax.models.pairs import as_seen_from
from stjax.models.problem import Problem
from stjax.numerics.memory import TooLargeError, memory_limit
from stjax.solvers import costs
from stjax.solvers.dense import Dense, Parallel, SquareRoot
from stjax.solvers.eigen import Eigen, Toeplitz
from stjax.solvers.joint import Joint
from stjax.solvers.low_rank import LowRankSolver
from stjax.solvers.solver import Plan, Solver, Task
from stjax.solvers.spectral import Spectral
from stjax.space.events import Events

AUTOMATIC: tuple[type[Solver], ...] = (Dense, Eigen, Toeplitz, LowRankSolver, Joint, Spectral)
SOLVERS = {kind.name: kind for kind in (*AUTOMATIC, Parallel, SquareRoot)}


def plans(
    model: Model, problem: Problem, task: Task, name: str = "auto", passes: float | None = None
) -> list[Plan]:
    """The plans of the solvers that `name` allows, quickest first for so many `passes`.

    Raises if there are none.
    """
    if name != "auto" and name not in SOLVERS:
        raise ValueError(
            f"solver is {name!r}, but it must be 'auto' or one of {', '.join(SOLVERS)}, neighbours"
        )
    # For a model with no finite state, the dense form is the covariance matrix itself.
    scattered = isinstance(problem.sites, Events)
    name = "joint" if name == "dense" and (scattered or not model.markov) else name
    kinds = AUTOMATIC if name == "auto" else [SOLVERS[name]]
    if scattered and Joint not in kinds:
        raise ValueError(f"the {name} solver needs a Panel; Points take 'joint' or 'neighbours'")
    kinds = [Joint] if scattered else kinds
    offers = [kind.plan(model, problem, task) for kind in kinds]
    possible = [offer for offer in offers if not isinstance(offer, str)]
    if not possible:
        who = "no solver can" if name == "auto" else f"the {name} solver cannot"
        raise ValueError(f"{who} take this model: {offers[0]}")
    usual = costs.MANY_PASSES if task == "likelihood" else costs.FEW_PASSES
    return sorted(possible, key=lambda plan: plan.seconds(passes or usual))


def affordable(plan: Plan) -> bool:
    return plan.bytes <= memory_limit() and plan.flops <= costs.MOST_FLOPS


def choose(
    model: Model, problem: Problem, task: Task, name: str = "auto", passes: float | None = None
) -> Plan:
    """The cheapest plan that fits in memory, among the solvers that `name` allows."""
    possible = plans(model, problem, task, name, passes)
    for plan in filter(affordable, possible):
        return plan
    least = min(possible, key=lambda plan: plan.bytes)
    steps, sites, _ = problem.shape
    raise TooLargeError(
        f"{steps} times x {sites} sites is too large for the {least.solver.name} solver: it would "
        f"need about {least.bytes / 1e9:,.1f} GB of memory ({memory_limit() / 1e9:,.1f} GB can be "
        f"used) and {least.flops:.0e} operations for each pass; "
        + _alternative(model, problem, task, name)
    )


def _alternative(model: Model, problem: Problem, task: Task, name: str) -> str:
    if name != "auto":
        for plan in filter(affordable, plans(model, problem, task)):
            return f"use solver={plan.solver.name!r}"
    if isinstance(problem.sites, Events):
        return "use solver='neighbours'"
    if not model.markov:
        return "give the long-memory process truncate=m, which keeps m lags"
    if problem.sites.lattice:
        return "use a part of the lattice, an approximate method=, or LowRank(Bisquare(...), ...)"
    return "use fewer sites or times, or LowRank(Bisquare(...), ...), which is linear in the sites"


def check_simulation(model: Model, problem: Problem) -> None:
    """Refuse joint draws at more sites than a matrix over them could hold."""
    sites = problem.shape[1]
    parts = as_seen_from(problem.sites, model.parts)
    needed = 8 * 6 * sites**2 * any(part.draws_by_matrix(problem.sites) for part in parts)
    if needed > memory_limit():
        raise TooLargeError(
            f"joint draws at {sites} sites would need about {needed / 1e9:,.1f} GB of memory "
            f"({memory_limit() / 1e9:,.1f} GB can be used); use fewer sites, or "
            "LowRank(Bisquare(...), ...)"
        )
