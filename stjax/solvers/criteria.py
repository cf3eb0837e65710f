"""What a fit maximises."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
from jaxtyping import Array

from stjax.models.model import Model
from stjax.models.problem import Centring, Problem
from stjax.numerics import compiling
from stjax.numerics.gls import Profile, finish
from stjax.numerics.parameters import replace
from stjax.solvers.posterior import Evaluation
from stjax.solvers.solver import Gradient, Solver, Stepwise


class Criterion(eqx.Module):
    """A differentiable function of a model and data, on the scale of a log-likelihood."""

    is_likelihood: ClassVar[bool] = True
    """Whether AIC and likelihood-ratio tests mean anything."""

    sandwich: ClassVar[bool] = False
    """Whether standard errors need `score_cov` as well as the Hessian."""

    searches_trend: ClassVar[bool] = False
    """Whether the search moves the trend too, by one more coordinate for each coefficient. The
    `root` of an evaluation then only shows which of them are absorbed."""

    iterative: ClassVar[bool] = False
    """As for a `Solver`."""

    @abc.abstractmethod
    def __call__(self, model: Any, problem: Any) -> Evaluation: ...

    @property
    @abc.abstractmethod
    def solver_name(self) -> str: ...

    def estimating(self, names: tuple[str, ...]) -> Self:
        """This criterion, for a fit in which the parameters of these names are free."""
        return self

    def with_trend(self, model: Any, problem: Any) -> Evaluation:
        """The same, compiled, and with the trend even if that takes a search of its own."""
        return _called(self, model, problem)

    def seconds(self, model: Any, problem: Any, passes: float) -> float:
        """That so many evaluations take on two cores, roughly; 0 where nothing is known."""
        return 0.0

    def prepare(self, model: Any, problem: Any) -> Self:
        """This criterion, holding whatever it can compute once for all parameter values."""
        return self

    def stepwise(self, model: Any, problem: Any) -> Stepwise | None:
        """As for a `Solver`."""
        return None

    def at(self, place: Array) -> Self:
        """With `searches_trend`: this criterion, with the trend at these coordinates."""
        return self

    def resumed(self, memory: Any) -> Self:
        """This criterion, going on from the `memory` of an earlier evaluation."""
        return self

    def diagnose(self, model: Any, problem: Any) -> None:
        """Where the value is not finite: raise, if it can tell the user why."""

    def score_cov(self, model_at: Callable[[Array], Any], x: Array, problem: Any) -> Array:
        """With `sandwich`: the covariance of the gradient in `x` of the value at `model_at(x)`."""
        raise NotImplementedError


def evaluate(
    result: Profile, centring: Centring, observed: Array, logdet: Any, reml: bool
) -> Evaluation:
    """Add the constants to a solver's likelihood. `logdet` is the problem's `design_logdet`."""
    fit = result.regression
    trend = slice(len(fit.pivots) - centring.shift.size, None)
    value = result.value + centring.log_jacobian
    if reml:
        value += centring.shift.shape[1] * logdet
        observed -= (fit.pivots[trend] > 0).sum()
    coefficients = centring.shift.ravel() + fit.coefficients[trend, 0]
    return Evaluation(finish(value, observed), coefficients, fit.root[trend, trend])


class Likelihood(Criterion):
    """That of a solver, with the trend profiled out, or integrated out under `reml`."""

    solver: Solver
    reml: bool = eqx.field(static=True)

    @property
    def solver_name(self) -> str:
        return self.solver.name

    @property
    def searches_trend(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.solver.searches_trend

    @property
    def iterative(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.solver.iterative

    def __call__(self, model: Model, problem: Problem) -> Evaluation:
        return self.solver.evaluate(model, problem, self.reml)

    def with_trend(self, model: Model, problem: Problem) -> Evaluation:
        if self.searches_trend:
            return self.solver.with_trend(model, problem, self.reml)
        return super().with_trend(model, problem)

    def seconds(self, model: Model, problem: Problem, passes: float) -> float:
        return self.solver.cost(model, problem).seconds(passes)

    def prepare(self, model: Model, problem: Problem) -> Self:
        return replace(self, solver=self.solver.prepare(model, problem))

    def stepwise(self, model: Model, problem: Problem) -> Stepwise | None:
        return self.solver.stepwise(model, problem)

    def at(self, place: Array) -> Self:
        return replace(self, solver=self.solver.at(place))

    def resumed(self, memory: Any) -> Self:
        return replace(self, solver=self.solver.resumed(memory))

    def diagnose(self, model: Model, problem: Problem) -> None:
        self.solver.diagnose(model, problem)


class Tangent(Criterion):
    """The plane that touches a criterion where its `gradient` was taken, for use only there."""

    gradient: Gradient
    place: Array | None = None

    @property
    def solver_name(self) -> str:
        return ""

    def at(self, place: Array) -> Self:
        return replace(self, place=place)

    def __call__(self, model: Any, problem: Any) -> Evaluation:
        found, *slopes = self.gradient
        arrays = jax.tree.leaves(eqx.filter((model, self.place), eqx.is_inexact_array))
        pairs = zip(arrays, jax.tree.leaves(slopes), strict=True)
        rise = sum(((x - jax.lax.stop_gradient(x)) * slope).sum() for x, slope in pairs)
        return found._replace(value=found.value + rise)


@compiling.jit
def _called(criterion: Criterion, model: Any, problem: Any) -> Evaluation:
    return criterion(model, problem)
