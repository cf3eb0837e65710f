"""A search in two stages, for a solver that has a rough version; and a measure of its error."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from stjax.estimation.estimator import Estimates, Estimator
from stjax.estimation.report import Report
from stjax.models.model import Model
from stjax.models.problem import Problem
from stjax.numerics import compiling
from stjax.numerics.optimize import Curvature, Point
from stjax.numerics.parameters import parameters, replace, with_parameters
from stjax.solvers.criteria import Likelihood
from stjax.solvers.neighbours.solver import Neighbours, as_neighbours
from stjax.solvers.requested import solver_for


def has_stages(estimator: Estimator) -> bool:
    """Whether its search goes back to the host midway, so that it cannot be compiled whole."""
    chosen = estimator.criterion
    return isinstance(chosen, Likelihood) and chosen.solver.rough() is not None


def search(
    estimator: Estimator,
    problem: Any,
    tick: Callable[[Point], None] | None = None,
    guess: Curvature | None = None,
) -> Estimates:
    """`estimator.run`, after a rough fit if the solver offers one.

    That gives the final search its start and its Hessian, so that few passes see all the data.
    """
    chosen = estimator.criterion
    if not has_stages(estimator):
        return estimator.run(problem, tick, guess)
    assert isinstance(chosen, Likelihood)
    if not estimator.size or estimator.options.optimizer is not None:
        return estimator.run(problem, tick)
    sample = replace(chosen, solver=chosen.solver.rough())
    rough = replace(estimator, criterion=sample).run(problem, tick, guess)
    model = with_parameters(estimator.model, _values(estimator, rough, problem))
    chosen = replace(chosen, solver=chosen.solver.refined(model, problem))
    if eqx.tree_equal(chosen, sample):
        return rough
    final = replace(estimator, criterion=chosen, start=rough.place)
    if rough.at_edge.any():
        # A parameter that the sample drove to a boundary could not leave it if all the data would.
        inward = (rough.place - estimator.start) * final.gradient(problem) > 0
        near = rough.place.clip(estimator.start - 4, estimator.start + 4)
        final = replace(final, start=np.where(rough.at_edge & inward, near, rough.place))
    found = final.run(problem, tick, rough.curvature)
    return found._replace(evaluations=found.evaluations + rough.evaluations)


def _values(estimator: Estimator, found: Estimates, problem: Problem) -> dict[str, Any]:
    return estimator.by_name(found.values, problem.shape[2], lambda value: value)


@compiling.jit
def _score(chosen: Likelihood, model: Model, problem: Problem, values: dict[str, Any]) -> Any:
    return jax.grad(lambda v: chosen(with_parameters(model, v), problem).value)(values)


def doubling(
    settings: str, model: Model, problem: Problem, report: Report, penalised: bool
) -> tuple[float, str]:
    """How many standard errors the estimates would move with twice the neighbours, by one Newton
    step; and a note that says so."""
    solver = as_neighbours(settings)
    assert solver is not None
    text = f"The likelihood is an approximation, from {solver.count} neighbours."
    values = {p.name: p.value for p in parameters(model) if p.name in report.estimated}
    spread = {k: np.nan_to_num(report.spread[k]) for k in values}
    if not any(x.any() for x in spread.values()):
        return np.nan, text

    def score_by(solver: Neighbours) -> Any:
        chosen = Likelihood(solver_for(model, problem, solver), report.method == "reml")
        return _score(chosen, model, problem, values)

    double = Neighbours(2 * solver.count, solver.block)
    score = score_by(double)
    if penalised:
        score = jax.tree.map(np.subtract, score, score_by(solver))
    step = sum(np.tensordot(np.asarray(score[k]), x, x.ndim - 1) for k, x in spread.items())
    moves = {
        k: np.max(abs(x @ step) / np.maximum(np.linalg.norm(x, axis=-1), 1e-300))
        for k, x in spread.items()
    }
    name = max(moves, key=lambda k: moves[k])
    advice = (
        f" To follow them, use solver=st.Neighbours({double.count})." if moves[name] > 1 else ""
    )
    return float(moves[name]), (
        f"{text} With twice the neighbours, the estimates would move by up to {moves[name]:.2g} "
        f"standard errors ({name}).{advice}"
    )
