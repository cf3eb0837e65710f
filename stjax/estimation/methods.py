"""The criterion that each `method` names."""

import warnings
from typing import Any

from stjax.estimation.laplace import Laplace
from stjax.estimation.report import ApproximationWarning
from stjax.estimation.vecchia import Vecchia
from stjax.models.model import Model
from stjax.models.problem import Problem
from stjax.numerics.arrays import is_traced
from stjax.numerics.memory import TooLargeError, memory_limit
from stjax.solvers import costs
from stjax.solvers.choice import affordable, choose
from stjax.solvers.criteria import Criterion, Likelihood
from stjax.solvers.neighbours.solver import Neighbours, as_neighbours, why_not
from stjax.solvers.solver import Solver
from stjax.solvers.spectral import why_not_plain_noise
from stjax.space.events import Events
from stjax.starg.adjusted import Adjusted, Moments
from stjax.starg.block_filter import block_solver
from stjax.starg.density import only_starg
from stjax.starg.toroidal import Toroidal

_COMPLETE = {
    "toroidal": Toroidal(),
    "amle": Adjusted(),
    "moments": Moments(),
    "yule-walker": Moments(lagged_only=True),
}
"""The methods that need complete data."""


def criterion(
    model: Model, problem: Problem, method: str, solver: Any, passes: float | None = None
) -> Criterion:
    """The criterion that `method` names, for a bound model, to be run about `passes` times."""
    neighbours = as_neighbours(solver)
    if model.family is not None:
        return Laplace.of(model, problem, method, neighbours or solver)
    if method not in ("ml", "reml"):
        return _lattice_criterion(model, problem, method, solver)
    if neighbours is None:
        try:
            return Likelihood(_exact(model, problem, solver, passes), method == "reml")
        except TooLargeError as error:
            if solver != "auto" or why_not(model, problem) or is_traced(problem.sites):
                raise
            neighbours = Neighbours()
            warnings.warn(
                f"No exact solver is feasible, as {str(error).partition(';')[0]}. The likelihood "
                f"is approximated from {neighbours.count} neighbours; give solver='neighbours' to "
                "choose that yourself.",
                ApproximationWarning,
                stacklevel=5,
            )
    return Vecchia.of(neighbours, model, problem, method == "reml")


def _exact(model: Model, problem: Problem, solver: str, passes: float | None) -> Solver:
    cells = problem.shape[1] * problem.shape[2]
    if solver == "auto" and isinstance(problem.sites, Events) and cells > costs.MOST_SCATTERED:
        raise TooLargeError(
            f"{cells:,} scattered readings would take hours; use solver=st.Neighbours().on(data)"
        )
    return choose(model, problem, "likelihood", solver, passes).solver


def _lattice_criterion(model: Model, problem: Problem, method: str, solver: str) -> Criterion:
    blocks, who = block_solver(method), f"method={method!r}"
    if blocks is None and method not in _COMPLETE:
        raise ValueError(
            f"method is {method!r}, but it must be 'ml' or 'reml', or for a STARG model "
            f"{', '.join(map(repr, _COMPLETE))} or 'block'"
        )
    field, (steps, sites, _) = only_starg(model, who), problem.shape
    if solver != "auto":
        raise ValueError(f"solver chooses among the exact solvers, and {who} uses none of them")
    if field.weights is not None and (blocks is not None or method == "toroidal"):
        raise ValueError(f"{who} needs a lattice's own weights, not weights=")
    if blocks is not None:
        if not affordable(blocks.cost(model, problem, "likelihood")):
            raise TooLargeError(
                f"the blocks of {who} are too large on this lattice; use fewer rows or a smaller "
                "guard, or a boundary that the spectral solver takes"
            )
        return Likelihood(blocks, False)
    if problem.gaps.total:
        raise ValueError(f"{who} cannot take gaps in the data; use method='ml' or 'block'")
    if reason := why_not_plain_noise(model):
        raise ValueError(f"{who} cannot take this model: {reason}")
    if method != "toroidal":
        if steps < field.p + 3:
            raise ValueError(f"{who} needs {field.p + 3} times or more, but the data have {steps}")
        if field.waves() is None and 8 * 30 * (max(field.p, 1) * sites) ** 2 > memory_limit():
            raise TooLargeError(
                f"{who} needs matrices over all {sites} sites, as no transform diagonalises these "
                "weights; use boundary='reflect' or 'torus', or method='toroidal'"
            )
    return _COMPLETE[method]
