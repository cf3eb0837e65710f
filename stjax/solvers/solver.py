"""What every likelihood offers, exact or not."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Literal, NamedTuple, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array

from stjax.models.component import Component
from stjax.models.model import Model
from stjax.models.problem import Problem
from stjax.numerics.arrays import Numbers
from stjax.solvers import costs
from stjax.solvers.posterior import Evaluation, Posterior

Parts = tuple[Component, ...]
Task = Literal["likelihood", "smooth", "filter", "update", "precision"]
"""`filter` conditions on past data only, `update` also goes on from an earlier state, and
`precision` leaves each site out."""


class Plan(NamedTuple):
    """A solver, with rough counts of the arithmetic and the memory that a task would take."""

    solver: "Solver"
    flops: float
    bytes: float
    compiling: float = costs.COMPILING

    def seconds(self, passes: float) -> float:
        """Roughly, on two cores, with the wait for the compiler."""
        return self.compiling + passes * self.flops / costs.FLOPS_PER_SECOND

    def plus(self, work: costs.Work) -> "Plan":
        return self._replace(flops=self.flops + costs.flops(work))


class Gradient(NamedTuple):
    """An evaluation, with its gradient in the model's arrays and in the trend's coordinates."""

    evaluation: Evaluation
    by_model: Model
    by_place: Numbers


Stepwise = Callable[[Model, Numbers], Gradient]


class Solver(eqx.Module):
    """A way to compute a model's likelihood and its posterior.

    A subclass defines `evaluate`, `condition` and `cost`; the rest serve a search. Most subclass
    `StructuredSolver`, which derives all three from a few operations on columns.
    """

    name: ClassVar[str]

    exact: ClassVar[bool] = True
    """Whether its likelihood is the model's own."""

    searches_trend: ClassVar[bool] = False
    """Whether a search must move the trend too, since least squares cannot profile it out."""

    iterative: ClassVar[bool] = False
    """Whether its gradient has only the digits of an iteration, so differences need long steps."""

    @abc.abstractmethod
    def evaluate(self, model: Model, problem: Problem, reml: bool) -> Evaluation:
        """The log-likelihood at the best trend, or with the trend integrated out under `reml`."""

    @abc.abstractmethod
    def condition(
        self, model: Model, problem: Problem, known: Evaluation | None = None
    ) -> Posterior:
        """The posterior. `known` is the trend, if a fit has already found it."""

    @abc.abstractmethod
    def cost(self, model: Model, problem: Problem, task: Task = "likelihood") -> Plan:
        """Of one pass. Raises ValueError if it cannot do the task."""

    def with_trend(self, model: Model, problem: Problem, reml: bool) -> Evaluation:
        """`evaluate`, with the trend's coefficients even if that takes a search of its own."""
        return self.evaluate(model, problem, reml)

    def prepare(self, model: Model, problem: Problem) -> Self:
        """This solver, holding whatever it can compute once for all parameter values."""
        return self

    def stepwise(self, model: Model, problem: Problem) -> Stepwise | None:
        """Once prepared: a way to its gradient that the host runs, if that beats one program."""
        return None

    @property
    def core(self) -> "Solver":
        """This solver, without any wrapper that only rearranges the model."""
        return self

    def at(self, place: Array) -> Self:
        """With `searches_trend`: this solver, with the trend at these coordinates."""
        return self

    def resumed(self, memory: Any) -> Self:
        """This solver, going on from the `memory` of an earlier evaluation."""
        return self

    def rough(self) -> Self | None:
        """A cheaper version for the first stage of a search, if it has one."""
        return None

    def refined(self, model: Model, problem: Problem) -> Self:
        """This solver, suited to the estimates from that first stage."""
        return self

    def diagnose(self, model: Model, problem: Problem) -> None:
        """Where the likelihood is not finite: raise, if it can tell the user why."""

    def variance_error(self, model: Model, problem: Problem, trend: np.ndarray) -> float:
        """The relative error that its approximation puts in the field's variances, if it can tell.

        `trend` holds the coefficients of an `Evaluation`.
        """
        return 0.0

    def trend_warning(
        self, model: Model, problem: Problem, to_terms: np.ndarray, terms: Sequence[str]
    ) -> str | None:
        """What to tell the user, if an approximation makes the trend's standard errors too small.

        `to_terms` maps the `(term, variable)` coefficients of the design to those of the `terms`.
        """
        return None
