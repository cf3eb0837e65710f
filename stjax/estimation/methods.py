"""The criterion that each `method` names."""

from collections.abc import Callable

from stjax.estimation.estimator import Options
from stjax.models.grid import Grid
from stjax.models.model import Model
from stjax.models.problem import Problem
from stjax.solvers.criteria import Criterion, Likelihood
from stjax.solvers.neighbours.solver import Neighbours
from stjax.solvers.requested import solver_for
from stjax.solvers.solver import Solver
from stjax.starg.block_filter import block_solver
from stjax.starg.methods import lattice_criterion


def criterion(
    model: Model,
    problem: Problem,
    method: str,
    solver: str | Neighbours,
    passes: float | None = None,
    grid: Callable[[], Grid | None] | None = None,
) -> Criterion:
    """The criterion that `method` names, for a bound model. The rest is as in `solver_for`."""
    check_method(model, method)
    if method not in ("ml", "reml"):
        return lattice_criterion(model, problem, method, solver)
    return Likelihood(solver_for(model, problem, solver, passes, grid=grid), method == "reml")


def check_method(model: Model, method: str) -> None:
    if model.family is not None and method != "ml":
        name = type(model.family).__name__
        raise ValueError(f"method is {method!r}, but a {name} model is fitted by 'ml' only")


def posterior_solver(
    model: Model, problem: Problem, options: Options, grid: Callable[[], Grid | None] | None = None
) -> Solver:
    """The block filter is the one method of a lattice that predicts as well as estimates."""
    blocks = block_solver(options.method)
    return blocks or solver_for(model, problem, options.solver, 1, posterior=True, grid=grid)
