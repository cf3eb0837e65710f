"""What to tell the user before a long fit: how long, why, and what would be quicker."""

import numpy as np

from stjax.data.gaps import ragged_by_time
from stjax.estimation.estimator import Estimator
from stjax.estimation.vecchia import Vecchia
from stjax.models.model import Model
from stjax.models.problem import Problem
from stjax.solvers import costs
from stjax.solvers.choice import SOLVERS, affordable, plans
from stjax.solvers.frames import lasting_apart, split
from stjax.solvers.laplace.latent import working_model
from stjax.solvers.neighbours.solver import why_not
from stjax.space.events import Events
from stjax.starg.component import STARG


class SlowFitWarning(UserWarning):
    """A fit will take over a minute."""


def expected_seconds(estimator: Estimator, problem: Problem, passes: float | None = None) -> float:
    """On two cores, to within a factor of about three; 0 where nothing is known."""
    chosen, model = estimator.criterion, estimator.model
    passes = passes or (costs.passes_of_fit(len(estimator.start)) if len(estimator.start) else 1)
    if isinstance(chosen, Vecchia):
        return (
            costs.COMPILING
            + passes / 2 * chosen.solver.flops(model.parts, problem) / costs.FLOPS_PER_SECOND
        )
    if chosen.solver_name not in SOLVERS or estimator.options.method not in ("ml", "reml"):
        return 0.0
    if model.family is not None:
        model, passes = working_model(model), passes * costs.PASSES_OF_LAPLACE
    return plans(model, problem, "likelihood", chosen.solver_name)[0].seconds(passes)


def slow_notice(estimator: Estimator, problem: Problem) -> str | None:
    """`None` unless the fit will take over a minute."""
    seconds = expected_seconds(estimator, problem)
    if seconds < costs.SLOW_SECONDS:
        return None
    amount, unit = (seconds / 3600, "hour") if seconds > 5400 else (seconds / 60, "minute")
    cause, remedy = _explained(estimator.model, problem, estimator.criterion.solver_name)
    return (
        f"This fit will take roughly {amount:,.0f} {unit}{'s' * (round(amount) > 1)} on two "
        f"cores, because {cause}. For a quicker one, {remedy}."
    )


def _explained(model: Model, problem: Problem, solver: str) -> tuple[str, str]:
    steps, sites, variables = problem.shape
    if solver == "neighbours":
        return f"of its {problem.values.size:,} cells", "use fewer neighbours or fewer parameters"
    if model.family is not None:
        cause = f"each evaluation finds the mode by several passes of the {solver} solver"
        return cause, "use LowRank(Bisquare(...), ...), or a transform in place of the family"
    remedy = "use solver='neighbours', which is an approximation"
    if why_not(model, problem):
        remedy = "use fewer sites, or LowRank(Bisquare(...), ...)"
    best = next(filter(affordable, plans(model, problem, "likelihood")), None)
    if best and best.solver.name != solver:
        return f"the {solver} solver was asked for", f"use solver={best.solver.name!r}"
    if isinstance(problem.sites, Events) or solver == "joint":
        return f"it factors a matrix over all {problem.values.size:,} cells", remedy
    if solver == "spectral" and isinstance(model.parts[0], STARG) and problem.gaps.ragged:
        remedy = "drop cells that are never seen, and give STARG weights=st.lattice.weights(data)"
    if solver in ("eigen", "spectral") and problem.gaps.ragged > 3 * sites:
        gaps = ragged_by_time(np.isnan(problem.values)).sum()
        return f"each of {gaps:,} gaps costs the square of the {sites:,} sites", remedy
    if solver == "dense" and split(lasting_apart(model.parts)[0]) is None:
        cause = f"its components share no eigenvectors, so each of {steps:,} times costs"
        return (
            f"{cause} the cube of {sites * variables:,} series",
            f"keep one changing field, or {remedy}",
        )
    return f"of its size: {steps:,} times at {sites:,} sites, by the {solver} solver", remedy
