"""`ExpectationPropagation`: the likelihood of readings that are not Gaussian, or only bounds."""

from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from stjax.models.model import Model
from stjax.models.problem import Problem
from stjax.numerics import compiling
from stjax.numerics.gls import Profile
from stjax.numerics.parameters import replace
from stjax.solvers import costs
from stjax.solvers.criteria import evaluate
from stjax.solvers.ep.posterior import PropagatedPosterior, check_settled
from stjax.solvers.ep.sweeps import Sweep, approximate
from stjax.solvers.posterior import Evaluation, Posterior
from stjax.solvers.pseudo import (
    PseudoSolver,
    with_any_gaps,
    with_pseudo_readings,
    with_pseudo_variances,
    working_model,
)
from stjax.solvers.solver import Plan, Task
from stjax.solvers.structured import StructuredSolver


class ExpectationPropagation(PseudoSolver):
    """`last` holds the natural parameters of the pseudo-readings."""

    iterative: ClassVar[bool] = True

    def cost(self, model: Model, problem: Problem, task: Task = "likelihood") -> Plan:
        if task == "precision":
            raise ValueError("leaving a site out moves the others' pseudo-readings")
        plan = self.inner.cost(model, with_pseudo_variances(problem), task)
        sweeps, numbers = costs.SWEEPS, 20
        if model.family is not None:
            sweeps, numbers = sweeps * (1 if model.family.concave else 4), costs.NUMBERS_OF_A_TERM
        cells = problem.values.size * numbers
        flops = sweeps * (plan.flops + costs.flops(costs.Work(elements=cells)))
        return plan._replace(solver=self, flops=flops, bytes=plan.bytes + 8.0 * cells)

    def prepare(self, model: Model, problem: Problem) -> Self:
        return replace(self, last=np.full((2, *problem.shape), np.nan))

    def evaluate(self, model: Model, problem: Problem, reml: bool) -> Evaluation:
        sweep, centring = Sweep.of(self._gaussian(model, problem), model, problem)
        last = None if self.last is None else jnp.asarray(self.last)
        value, (regression, settled) = approximate(sweep, last)
        observed = sweep.observations.seen.sum()
        found = evaluate(
            Profile(value, regression), centring, observed, problem.design_logdet, reml
        )
        return found._replace(memory=settled.x)

    def condition(
        self, model: Model, problem: Problem, known: Evaluation | None = None
    ) -> Posterior:
        solver, problem = self._gaussian(model, problem), with_any_gaps(problem)
        values, variances, trend, unsettled = _settled(solver, model, problem)
        check_settled(unsettled, problem)
        pseudo = with_pseudo_readings(problem, None, values, variances)
        smoothed = self.inner.condition(working_model(model), pseudo)
        return PropagatedPosterior(
            model=model,
            problem=problem,
            solver=solver,
            gaussian=self.inner,
            smoothed=smoothed,
            trend=trend,
        )

    def diagnose(self, model: Model, problem: Problem) -> None:
        found = _settled(self._gaussian(model, problem), model, with_any_gaps(problem))
        check_settled(found[-1], problem)


@compiling.jit
def _settled(
    solver: StructuredSolver, model: Model, problem: Problem
) -> tuple[Array, Array, Array, Array]:
    """The pseudo-readings on the model's scale, their variances, the trend, and `unsettled`."""
    sweep, centring = Sweep.of(solver, model, problem)
    settled = sweep.settled(None)
    values, variances = sweep.readings(settled.x)
    coefficients = sweep.gaussian(values, variances).regression.coefficients[:, 0]
    trend = coefficients[len(coefficients) - centring.shift.size :].reshape(centring.shift.shape)
    variances = jnp.where(settled.found, jnp.where(sweep.observations.seen, variances, 1), jnp.nan)
    return values + sweep.origin, variances, centring.shift + trend, settled.unsettled
