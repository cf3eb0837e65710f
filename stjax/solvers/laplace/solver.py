"""`Laplace`: the likelihood of a model with a family, around any structured solver."""

from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from stjax.models.model import Model
from stjax.models.problem import Problem, ReadingError
from stjax.numerics import compiling
from stjax.numerics.arrays import is_traced
from stjax.numerics.parameters import replace
from stjax.solvers import costs
from stjax.solvers.ep.adequacy import variance_error
from stjax.solvers.laplace.latent import Latent
from stjax.solvers.laplace.mode import Mode, find_mode
from stjax.solvers.laplace.posterior import LaplacePosterior
from stjax.solvers.laplace.trend import TrendCoordinates, best_trend, profiled
from stjax.solvers.laplace.value import approximate
from stjax.solvers.posterior import Evaluation, Posterior
from stjax.solvers.pseudo import PseudoSolver, with_any_gaps, with_pseudo_variances
from stjax.solvers.solver import Plan, Task
from stjax.solvers.structured import StructuredSolver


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
        if not latent.observations.terms:
            return Evaluation.without_trend(approximate(latent, start).value)
        return Evaluation.without_trend(profiled(latent, TrendCoordinates.of(latent), start).value)

    def with_trend(self, model: Model, problem: Problem, reml: bool) -> Evaluation:
        found, mode = _best(self._gaussian(model, problem), model, with_any_gaps(problem))
        if not is_traced(found):
            _check_mode(mode, problem)
            if not np.isfinite(found.coefficients).all():
                raise ValueError(
                    "the trend has no best coefficients for these readings; use a simpler trend"
                )
        return found

    def condition(
        self, model: Model, problem: Problem, known: Evaluation | None = None
    ) -> Posterior:
        solver, problem = self._gaussian(model, problem), with_any_gaps(problem)
        known = self.with_trend(model, problem, False) if known is None else known
        mode = _mode_at(solver, model, problem, jnp.asarray(known.coefficients), known.memory)
        if not is_traced(mode):
            _check_mode(mode, problem)
        trend = known.coefficients.reshape(-1, problem.shape[2])
        return LaplacePosterior.at_mode(solver, self.inner, model, problem, trend, mode)

    def variance_error(self, model: Model, problem: Problem, trend: np.ndarray) -> float:
        solver = self._gaussian(model, problem)
        return float(variance_error(solver, model, with_any_gaps(problem), trend))

    def diagnose(self, model: Model, problem: Problem) -> None:
        solver = self._gaussian(model, problem)
        centre = _frame(solver, model, problem).centre
        _check_mode(_mode_at(solver, model, problem, centre, None), problem)


@compiling.jit
def _frame(solver: StructuredSolver, model: Model, problem: Problem) -> TrendCoordinates:
    """Stretched, so that the likelihood bends about as much as it does in other parameters."""
    latent = Latent.of(solver, model, problem)
    frame = TrendCoordinates.of(latent)
    return frame._replace(root=frame.root * jnp.clip(jnp.sqrt(latent.seen.sum()) / 5, 1, 30))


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


def _check_mode(mode: Mode, problem: Problem) -> None:
    """Raise, about the reading at which the search was furthest from its end, unless it ended."""
    eta, unsettled, values = map(np.asarray, (mode.eta, mode.unsettled, problem.values))
    if (unsettled <= 1).all():
        return
    broken = np.isnan(unsettled).any()
    size = np.where(np.isnan(values), -1, abs(values) if broken else unsettled)
    time, site, variable = map(int, np.unravel_index(size.argmax(), size.shape))
    cell = time, site, variable
    where = f"{{where}}, whose reading is {values[cell]:g}"
    if broken:
        raise ReadingError(
            f"the mode of the field was not found: the search overflowed, most likely for {where}; "
            "check the offset and the parameters, and that the log-density is finite",
            cell,
        )
    raise ReadingError(
        f"the mode of the field was not found: it was still moving, at {eta[cell]:.3g} on the "
        f"link's scale, for {where}. A diffuse start has no mode where every reading is at the end "
        "of its range: give the process initial_cov=, or use a stationary one",
        cell,
    )
