"""The criterion that each `method` names."""

import warnings
from typing import Any

from stjax.estimation.criteria import Criterion, Likelihood
from stjax.estimation.laplace import Laplace
from stjax.estimation.lattice.adjusted import Adjusted, Moments
from stjax.estimation.lattice.block_filter import block_solver
from stjax.estimation.lattice.toroidal import Toroidal
from stjax.estimation.report import ApproximationWarning
from stjax.estimation.vecchia import Vecchia
from stjax.models.model import Model
from stjax.models.problem import Problem
from stjax.models.starg.density import only_starg
from stjax.numerics.memory import TooLargeError, memory_limit
from stjax.solvers import costs
from stjax.solvers.choice import affordable, choose, plans
from stjax.solvers.neighbours.solver import Neighbours, as_neighbours, why_not
from stjax.solvers.spectral import why_not_plain_noise
from stjax.space.events import Events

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
    """The criterion that `method` names, for a bound model that is evaluated about `passes` times."""
    neighbours = as_neighbours(solver)
    if model.family is not None:
        return Laplace.of(model, problem, method, neighbours or solver)
    if method not in ("ml", "reml"):
        return _lattice_criterion(model, problem, method, solver)
    if solver == "auto" and (reason := why_not_exact(model, problem)):
        neighbours = Neighbours()
        warnings.warn(
            f"{reason}, so the likelihood is approximated from {neighbours.count} neighbours. "
            "Give solver='neighbours' to choose that yourself.",
            ApproximationWarning,
            stacklevel=5,
        )
    if neighbours is not None:
        return Vecchia.of(neighbours, model, problem, method == "reml")
    return Likelihood(choose(model, problem, "likelihood", solver, passes).solver, method == "reml")


def why_not_exact(model: Model, problem: Problem) -> str | None:
    """Why `"auto"` must take the neighbours solver; `None` if it need not, or cannot."""
    if why_not(model, problem):
        return None
    steps, sites, variables = problem.shape
    if isinstance(problem.sites, Events) and sites * variables > costs.MOST_SCATTERED:
        return f"No exact solver can take {sites * variables:,} scattered readings"
    if any(map(affordable, plans(model, problem, "likelihood"))):
        return None
    return f"No exact solver can take {steps:,} times at {sites:,} sites with this model"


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
