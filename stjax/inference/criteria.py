"""What a fit maximises, and `loglik`, which is the same thing as a pure function."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from stjax.data.panel import Panel
from stjax.inference.frk.model import NO_LIKELIHOOD, AdaptiveFRK
from stjax.models.encoder import Encoder
from stjax.models.model import Model
from stjax.models.problem import Centring, Problem, observe
from stjax.numerics import compiling
from stjax.numerics.arrays import warn_in_float32
from stjax.numerics.gls import Profile, finish
from stjax.numerics.parameters import all_valid, check_parameters, replace
from stjax.solvers.choice import choose
from stjax.solvers.solver import Solver


class Evaluation(NamedTuple):
    """A criterion's value, and the trend that goes with it. Only `value` carries derivatives.

    Attributes:
        coefficients: Of the orthonormal columns, flattened from `(term, variable)`.
        root: `root @ root.T` is their covariance, given the other parameters. A coefficient that a
            diffuse state absorbs has 0 on the diagonal.
    """

    value: Float[Array, ""]
    coefficients: Array
    root: Array

    @classmethod
    def without_trend(cls, value: Array) -> "Evaluation":
        return cls(value, jnp.zeros(0), jnp.zeros((0, 0)))


class Criterion(eqx.Module):
    """A differentiable function of a model and data, on the scale of a log-likelihood."""

    is_likelihood: ClassVar[bool] = True
    """Whether AIC and likelihood-ratio tests mean anything."""

    sandwich: ClassVar[bool] = False
    """Whether standard errors need `score_cov` as well as the Hessian."""

    @abc.abstractmethod
    def __call__(self, model: Any, problem: Any) -> Evaluation: ...

    @property
    @abc.abstractmethod
    def solver_name(self) -> str: ...

    def estimating(self, names: tuple[str, ...]) -> Self:
        """This criterion, for a fit in which the parameters of these names are free."""
        return self

    def prepare(self, model: Any, problem: Any) -> Self:
        """This criterion, holding whatever it can compute once for all parameter values."""
        return self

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
    """The exact likelihood, with the trend profiled out, or integrated out under `reml`."""

    solver: Solver
    reml: bool = eqx.field(static=True)

    @property
    def solver_name(self) -> str:
        return self.solver.name

    def prepare(self, model: Model, problem: Problem) -> Self:
        if not self.solver.prepares:
            return self
        return replace(self, solver=_prepared(self.solver, model, problem))

    def __call__(self, model: Model, problem: Problem) -> Evaluation:
        complete = self.solver.trusts_gaps and not problem.gaps.total
        observations, centring = observe(model, problem, complete=complete)
        result = self.solver.likelihood(model.parts, observations, self.reml)
        return evaluate(result, centring, observations.seen.sum(), problem.design_logdet, self.reml)


@compiling.jit
def _prepared(solver: Solver, model: Model, problem: Problem) -> Solver:
    return solver.prepare(model.parts, observe(model, problem)[0])


def criterion(model: Model, problem: Problem, method: str, solver: str) -> Criterion:
    """The criterion that `method` names, for a model that is bound to the data."""
    if method not in ("ml", "reml"):
        from stjax.inference.lattice.methods import lattice_criterion  # it builds on this module

        return lattice_criterion(model, problem, method, solver)
    return Likelihood(choose(model, problem, "likelihood", solver).solver, method == "reml")


def loglik(
    model: Model, data: Panel, *, method: str = "ml", solver: str = "auto"
) -> Float[Array, ""]:
    """The log-likelihood, as a pure function for `jit`, `grad`, `hessian` and `vmap`.

    It counts the observed cells, includes its constant and the transform's Jacobian, and profiles
    the trend's coefficients out. A traced parameter outside its range gives `-inf`; a concrete one
    raises. It follows JAX's precision setting.
    """
    if isinstance(model, AdaptiveFRK):
        raise TypeError(NO_LIKELIHOOD.format("log-likelihood"))
    if not isinstance(model, Model):
        raise TypeError(f"loglik takes a Model, not {type(model).__name__}; see st.kalman.loglik")
    if solver != "sqrt":
        warn_in_float32()
    encoder = Encoder(model, data)
    model, problem = encoder.bind(model), encoder.problem(data)
    check_parameters(model, complete=True)
    return _loglik(criterion(model, problem, method, solver), model, problem)


@compiling.jit
def _loglik(chosen: Criterion, model: Model, problem: Problem) -> Array:
    return jnp.where(all_valid(model), chosen(model, problem).value, -jnp.inf)
