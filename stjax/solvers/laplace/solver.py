"""`Laplace`: the likelihood of a model with a family, around any structured solver."""

from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from stjax.models.model import Model
from stjax.models.problem import Problem
from stjax.numerics import compiling
from stjax.numerics.arrays import is_traced
from stjax.numerics.parameters import replace
from stjax.solvers import costs
from stjax.solvers.ep.adequacy import variance_error
from stjax.solvers.laplace.latent import Latent
from stjax.solvers.laplace.mode import Mode, check_mode, find_mode
from stjax.solvers.laplace.posterior import LaplacePosterior
from stjax.solvers.laplace.trend import TrendCoordinates, best_trend, profiled
from stjax.solvers.laplace.value import approximate
from stjax.solvers.posterior import Evaluation, Posterior
from stjax.solvers.pseudo import PseudoSolver, with_any_gaps, with_pseudo_variances
from stjax.solvers.solver import Plan, Task
from stjax.solvers.structured import StructuredSolver

NO_BEST_TREND = "the trend has no best coefficients for these readings; use a simpler trend"


class Laplace(PseudoSolver):
    """The trend is at `place` if a search moves it, and is otherwise maximised over here.

    Attributes:
        last: The mode.
        frame: Once prepared, the coordinates of `place`.
    """

    searches_trend: ClassVar[bool] = True

    frame: TrendCoordinates | None = None
    place: Array | None = None

    def cost(self, model: Model, problem: Problem, task: Task = "likelihood") -> Plan:
        if task == "precision":
            raise ValueError("leaving a site out moves the mode, so each needs a search of its own")
        plan = self.inner.cost(model, with_pseudo_variances(problem), task)
        return plan._replace(solver=self, flops=costs.PASSES_OF_LAPLACE * plan.flops)

    def prepare(self, model: Model, problem: Problem) -> Self:
        frame = _frame(self._gaussian(model, problem), model, problem)
        return replace(self, frame=frame, last=np.full(problem.shape, np.nan))

    def at(self, place: Array) -> Self:
        return replace(self, place=place)

    def evaluate(self, model: Model, problem: Problem, reml: bool) -> Evaluation:
        latent = Latent.of(self._gaussian(model, problem), model, problem)
        start = jnp.asarray(jnp.nan + latent.mean if self.last is None else self.last)
        if self.frame is not None and self.place is not None:
            value, mode = self.frame.approximate(latent, self.place, start)
            return Evaluation(value, self.frame.coefficients(self.place), self.frame.root, mode.eta)
        if not latent.terms:
            return Evaluation.without_trend(approximate(latent, start).value)
        return Evaluation.without_trend(profiled(latent, TrendCoordinates.of(latent), start).value)

    def with_trend(self, model: Model, problem: Problem, reml: bool) -> Evaluation:
        found, mode = _best(self._gaussian(model, problem), model, with_any_gaps(problem))
        if not is_traced(found):
            check_mode(mode, problem)
            if not np.isfinite(found.coefficients).all():
                raise ValueError(NO_BEST_TREND)
        return found

    def condition(
        self, model: Model, problem: Problem, known: Evaluation | None = None
    ) -> Posterior:
        solver, problem = self._gaussian(model, problem), with_any_gaps(problem)
        known = self.with_trend(model, problem, False) if known is None else known
        mode = _mode_at(solver, model, problem, jnp.asarray(known.coefficients), known.memory)
        if not is_traced(mode):
            check_mode(mode, problem)
        trend = known.coefficients.reshape(-1, problem.shape[2])
        return LaplacePosterior.at_mode(solver, self.inner, model, problem, trend, mode)

    def variance_error(self, model: Model, problem: Problem, trend: np.ndarray) -> float:
        solver = self._gaussian(model, problem)
        return float(variance_error(solver, model, with_any_gaps(problem), trend))

    def diagnose(self, model: Model, problem: Problem) -> None:
        solver = self._gaussian(model, problem)
        centre = _frame(solver, model, problem).centre
        check_mode(_mode_at(solver, model, problem, centre, None), problem)


@compiling.jit
def _frame(solver: StructuredSolver, model: Model, problem: Problem) -> TrendCoordinates:
    latent = Latent.of(solver, model, problem)
    return TrendCoordinates.of(latent).stretched(latent.seen.sum())


@compiling.jit
def _mode_at(
    solver: StructuredSolver, model: Model, problem: Problem, trend: Array, start: Array | None
) -> Mode:
    latent = Latent.of(solver, model, problem).with_trend(trend)
    return find_mode(latent, jnp.nan + latent.mean if start is None else start)


@compiling.jit
def _best(solver: StructuredSolver, model: Model, problem: Problem) -> tuple[Evaluation, Mode]:
    latent = Latent.of(solver, model, problem)
    frame = TrendCoordinates.of(latent)
    best = best_trend(latent, frame, jnp.nan + latent.mean)
    root = TrendCoordinates.of(latent, best.mode.eta).root
    return Evaluation(best.value, frame.coefficients(best.x), root, best.mode.eta), best.mode
