"""Solvers of Gaussian models that exploit some structure of the covariance, column by column."""

import abc
from typing import Any, ClassVar, Self

from jaxtyping import Array

from stjax.models.model import Model
from stjax.models.problem import Observations, Problem, observe
from stjax.numerics import compiling
from stjax.numerics.gls import Profile
from stjax.numerics.memory import memory_limit
from stjax.solvers import costs
from stjax.solvers.columns import Smoothed
from stjax.solvers.criteria import evaluate
from stjax.solvers.gaussian.posterior import GaussianPosterior
from stjax.solvers.posterior import Evaluation, Posterior
from stjax.solvers.precision import Precision, held_out_errors
from stjax.solvers.solver import Parts, Plan, Solver, Task


def affordable(plan: Plan) -> bool:
    return plan.bytes <= memory_limit() and plan.flops <= costs.MOST_FLOPS


def cheapest(*offers: Plan | str) -> Plan | str:
    """Among one solver's ways, those that fit in memory first; or else the last reason."""
    plans = [offer for offer in offers if not isinstance(offer, str)]
    return min(plans, key=lambda p: (p.bytes > memory_limit(), p.flops), default=offers[-1])


class StructuredSolver(Solver):
    """A subclass defines `plan`, `likelihood` and `smooth`, and may add `precision`."""

    takes_lists: ClassVar[bool] = False
    takes_grids: ClassVar[bool] = True

    trusts_gaps: ClassVar[bool] = False
    """Whether its likelihood may take data that declare no gaps as complete, without looking."""

    @classmethod
    @abc.abstractmethod
    def plan(cls, model: Model, problem: Problem, task: Task) -> Plan | str:
        """What the task would cost, or why this solver cannot do it. Allocates nothing."""

    @abc.abstractmethod
    def likelihood(self, parts: Parts, observations: Observations, reml: bool) -> Profile:
        """With the trend profiled out, or integrated out under `reml`.

        The trend comes last among the regressors.
        """

    @abc.abstractmethod
    def smooth(
        self, parts: Parts, observations: Observations, lead: int | None, horizon: int, after: Any
    ) -> Smoothed:
        """The field at each time, and `horizon` more, given the data up to `lead` steps before.

        A `lead` of `None` uses all the data. `after` is that of the rows before these, or `None`.
        """

    def precision(self, parts: Parts, observations: Observations) -> Precision:
        raise NotImplementedError(f"the {self.name} solver has no site precisions")

    def held_out(self, parts: Parts, observations: Observations) -> tuple[Array, Array]:
        """Each reading's error, and its variance, when it is predicted from the other sites."""
        found = self.precision(parts, observations)
        found = found._replace(gram=observations.with_prior(found.gram))
        return held_out_errors(found, observations.seen)

    def for_task(self, model: Model, problem: Problem, task: Task) -> "StructuredSolver":
        """The solver that is to do this task."""
        return self

    def for_derivatives(self, model: Model) -> "StructuredSolver | None":
        """An equal solver, if autodiff through `smooth` and `held_out` would be wrong here."""
        return None

    def for_many_solves(self, parts: Any, observations: Observations) -> Any:
        """What `likelihood` takes in place of `parts`, where only the data and the noise change."""
        return parts

    @property
    def prepares(self) -> bool:
        return False

    def prepared(self, parts: Parts, observations: Observations) -> Self:
        """With `prepares`: this solver, holding what no parameter changes."""
        return self

    def prepare(self, model: Model, problem: Problem) -> Self:
        # The columns of random effects change with their variances.
        reusable = self.prepares and problem.effects is None
        return _prepared(self, model, problem) if reusable else self

    def evaluate(self, model: Model, problem: Problem, reml: bool) -> Evaluation:
        complete = self.trusts_gaps and not problem.gaps.total
        observations, centring = observe(model, problem, complete=complete)
        result = self.likelihood(model.parts, observations, reml)
        return evaluate(result, centring, observations.seen.sum(), problem.design_logdet, reml)

    def condition(
        self, model: Model, problem: Problem, known: Evaluation | None = None
    ) -> Posterior:
        return GaussianPosterior(model, problem, self)

    def cost(self, model: Model, problem: Problem, task: Task = "likelihood") -> Plan:
        plan = self.plan(model, problem, task)
        if isinstance(plan, str):
            raise ValueError(f"the {self.name} solver cannot take this model: {plan}")
        return plan


@compiling.jit
def _prepared(solver: Any, model: Model, problem: Problem) -> Any:
    return solver.prepared(model.parts, observe(model, problem)[0])
