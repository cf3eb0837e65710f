"""The estimators that only a STARG model has, by the names that `method=` takes."""

from stjax.models.model import Model
from stjax.models.problem import Problem
from stjax.numerics.memory import TooLargeError, memory_limit
from stjax.solvers.criteria import Criterion, Likelihood
from stjax.solvers.spectral import why_not_plain_noise
from stjax.solvers.structured import affordable
from stjax.starg.adjusted import Adjusted, Moments
from stjax.starg.block_filter import block_solver
from stjax.starg.density import only_starg
from stjax.starg.toroidal import Toroidal

_COMPLETE = {
    "toroidal": Likelihood(Toroidal(), False),
    "amle": Adjusted(),
    "moments": Moments(),
    "yule-walker": Moments(lagged_only=True),
}
"""The methods that need complete data."""


def lattice_criterion(model: Model, problem: Problem, method: str, solver: object) -> Criterion:
    """Raises if `method` names none, or one that cannot take this model."""
    blocks, who = block_solver(method), f"method={method!r}"
    if blocks is None and method not in _COMPLETE:
        raise ValueError(
            f"method is {method!r}, but it must be 'ml' or 'reml', or for a STARG model "
            f"{', '.join(map(repr, _COMPLETE))} or 'block'"
        )
    field, (steps, sites, _) = only_starg(model, who), problem.shape
    if problem.events is not None:
        raise ValueError(f"{who} needs a Panel; for Points use method='ml'")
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
    if reason := why_not_plain_noise(model, problem):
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
