"""The criterion of the neighbours solver, the search that suits it, and a measure of its error."""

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
from stjax.solvers.criteria import Criterion
from stjax.solvers.neighbours.solver import Neighbours, as_neighbours
from stjax.solvers.posterior import Evaluation


class Vecchia(Criterion):
    """`given` says that the user built the sets, which a fit then leaves as they are."""

    solver: Neighbours
    reml: bool = eqx.field(static=True)
    given: bool = eqx.field(static=True, default=False)

    @classmethod
    def of(cls, solver: Neighbours, model: Model, problem: Problem, reml: bool) -> "Vecchia":
        solver.check(model, problem)
        if solver.sets is not None:
            return cls(solver, reml, given=True)
        return cls(solver.built(model.parts, problem), reml)

    @property
    def solver_name(self) -> str:
        return self.solver.name

    def __call__(self, model: Model, problem: Problem) -> Evaluation:
        return self.solver.evaluate(model, problem, self.reml)


def staged(
    estimator: Estimator,
    problem: Problem,
    tick: Callable[[Point], None],
    guess: Curvature | None = None,
) -> Estimates:
    """A rough fit to a sample of the sets; then the fit to all, rebuilt for the ranges found.

    The first gives the second its start and its Hessian, so that few passes see all the data.
    """
    chosen = estimator.criterion
    assert isinstance(chosen, Vecchia)
    if not estimator.size or estimator.options.optimizer is not None:
        return estimator.run(problem, tick)
    sample = replace(chosen, solver=chosen.solver.sampled())
    rough = replace(estimator, criterion=sample).run(problem, tick, guess)
    if not chosen.given:
        parts = with_parameters(estimator.model, _values(estimator, rough, problem)).parts
        chosen = replace(chosen, solver=chosen.solver.built(parts, problem))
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
def _score(chosen: Vecchia, model: Model, problem: Problem, values: dict[str, Any]) -> Any:
    return jax.grad(lambda v: chosen(with_parameters(model, v), problem).value)(values)


def doubling_note(settings: str, model: Model, problem: Problem, report: Report) -> str:
    """How far the estimates would move with twice the neighbours, by one Newton step."""
    solver = as_neighbours(settings)
    assert solver is not None
    text = f"The likelihood is an approximation, from {solver.count} neighbours."
    values = {p.name: p.value for p in parameters(model) if p.name in report.estimated}
    spread = {k: np.nan_to_num(report.spread[k]) for k in values}
    if not any(x.any() for x in spread.values()):
        return text
    reml, double = report.method == "reml", Neighbours(2 * solver.count, solver.block)
    score = _score(Vecchia.of(double, model, problem, reml), model, problem, values)
    if any("penalty" in note for note in report.notes):
        own = _score(Vecchia.of(solver, model, problem, reml), model, problem, values)
        score = jax.tree.map(np.subtract, score, own)
    step = sum(np.tensordot(np.asarray(score[k]), x, x.ndim - 1) for k, x in spread.items())
    moves = {
        k: np.max(abs(x @ step) / np.maximum(np.linalg.norm(x, axis=-1), 1e-300))
        for k, x in spread.items()
    }
    name = max(moves, key=lambda k: moves[k])
    advice = f" To follow them, use solver=st.Neighbours({double.count})." * bool(moves[name] > 1)
    return (
        f"{text} With twice the neighbours, the estimates would move by up to {moves[name]:.2g} "
        f"standard errors ({name}).{advice}"
    )
