"""The criterion that each `method` names."""

from stjax.estimation.criteria import Criterion, Likelihood
from stjax.estimation.laplace import Laplace
from stjax.estimation.lattice.adjusted import Adjusted, Moments
from stjax.estimation.lattice.block_filter import block_solver
from stjax.estimation.lattice.toroidal import Toroidal
from stjax.models.model import Model
from stjax.models.problem import Problem
from stjax.models.starg.density import only_starg
from stjax.numerics.memory import TooLargeError, memory_limit
from stjax.solvers.choice import affordable, choose
from stjax.solvers.spectral import why_not_plain_noise

_COMPLETE = {
    "toroidal": Toroidal(),
    "amle": Adjusted(),
    "moments": Moments(),
    "yule-walker": Moments(lagged_only=True),
}
"""The methods that need complete data."""


def criterion(model: Model, problem: Problem, method: str, solver: str) -> Criterion:
    """The criterion that `method` names, for a model that is bound to the data."""
    if model.family is not None:
        return Laplace.of(model, problem, method, solver)
    if method in ("ml", "reml"):
        return Likelihood(choose(model, problem, "likelihood", solver).solver, method == "reml")
    return _lattice_criterion(model, problem, method, solver)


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
