"""What to tell the user before a long fit: how long, why, and what would be quicker."""

import numpy as np

from stjax.data.gaps import ragged_by_time
from stjax.estimation.estimator import Estimator
from stjax.estimation.staging import has_stages
from stjax.models.model import Model
from stjax.models.problem import Problem, has_bounds, is_gaussian
from stjax.solvers import costs
from stjax.solvers.choice import offers
from stjax.solvers.diagonalisation import split, static_apart
from stjax.solvers.neighbours.solver import why_not
from stjax.solvers.structured import affordable
from stjax.space.markov import markov_kernels
from stjax.starg.component import STARG


class SlowFitWarning(UserWarning):
    """A fit will take over a minute."""


_FEWER_NODES = "use fewer nodes, or fields that are Static or Independent in time"


def expected_seconds(estimator: Estimator, problem: Problem, passes: float | None = None) -> float:
    """On two cores, to within a factor of about three; 0 where nothing is known."""
    chosen, model = estimator.criterion, estimator.model
    passes = passes or (costs.passes_of_fit(len(estimator.start)) if len(estimator.start) else 1)
    # Most passes of a search in stages see only a sample of the data.
    return chosen.seconds(model, problem, passes / 2 if has_stages(estimator) else passes)


def slow_notice(estimator: Estimator, problem: Problem) -> str | None:
    """`None` unless the fit will take over a minute."""
    seconds = expected_seconds(estimator, problem)
    if seconds < costs.SLOW_SECONDS:
        return None
    amount, unit = (seconds / 3600, "hour") if seconds > 5400 else (seconds / 60, "minute")
    model, options, solver = estimator.model, estimator.options, estimator.criterion.solver_name
    if is_gaussian(model, problem):
        cause, remedy = _explained(model, problem, solver, options.solver != "auto")
    else:
        cause, remedy = _explained_by_passes(model, problem, solver, options.approximation)
    return (
        f"This fit will take roughly {amount:,.0f} {unit}{'s' if round(amount) > 1 else ''} on two "
        f"cores, because {cause}. For a quicker one, {remedy}."
    )


def _explained_by_passes(
    model: Model, problem: Problem, solver: str, approximation: str | None
) -> tuple[str, str]:
    """For readings that are not Gaussian, which the neighbours solver cannot take."""
    cause = f"each evaluation finds the mode by several passes of the {solver} solver"
    if approximation == "ep":
        cause = f"expectation propagation takes several passes of the {solver} solver to settle"
    if markov_kernels(model):
        return cause, _FEWER_NODES
    smaller = "use a mesh, as Separable(SPDE(), ...), or LowRank(Bisquare(...), ...)"
    if has_bounds(model, problem):
        return cause, f"{smaller}, or fewer sites or times"
    return cause, f"{smaller}, or a transform in place of the family"


def _explained(model: Model, problem: Problem, solver: str, asked: bool) -> tuple[str, str]:
    steps, sites, variables = problem.shape
    if solver == "neighbours":
        return f"of its {problem.values.size:,} cells", "use fewer neighbours or fewer parameters"
    if solver == "sparse":
        return "of the unknowns that the sparse solver factors", _FEWER_NODES
    remedy = "use solver='neighbours', which is an approximation"
    if why_not(model, problem):
        remedy = "use fewer sites, or LowRank(Bisquare(...), ...)"
    others = [plan for plan in offers(model, problem, "likelihood") if not isinstance(plan, str)]
    best = min(filter(affordable, others), key=lambda plan: plan.flops, default=None)
    if best and asked and best.solver.name != solver:
        return f"the {solver} solver was asked for", f"use solver={best.solver.name!r}"
    if solver == "joint":
        return f"it factors a matrix over all {problem.values.size:,} cells", remedy
    if problem.events is not None:
        return f"of its size: {sites:,} points, by the {solver} solver", remedy
    if solver == "spectral" and isinstance(model.parts[0], STARG) and problem.gaps.ragged:
        remedy = "drop cells that are never seen, and give STARG weights=st.lattice.weights(data)"
    if solver in ("eigen", "spectral") and problem.gaps.ragged > 3 * sites:
        gaps = ragged_by_time(np.isnan(problem.values)).sum()
        return f"each of {gaps:,} gaps costs the square of the {sites:,} sites", remedy
    if solver == "dense" and split(static_apart(model.parts)[0]) is None:
        cause = f"its components share no eigenvectors, so each of {steps:,} times costs"
        return (
            f"{cause} the cube of {sites * variables:,} series",
            f"keep one spatio-temporal field, or {remedy}",
        )
    return f"of its size: {steps:,} times at {sites:,} sites, by the {solver} solver", remedy
