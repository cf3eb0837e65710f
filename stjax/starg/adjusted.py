"""ST-AMLE and the method of moments, which ask nothing of the noise but its variance."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from stjax.kalman.forward import cross_products
from stjax.models.model import Model
from stjax.models.problem import Observations, Problem, observe
from stjax.numerics import compiling
from stjax.numerics.gls import finish, profile
from stjax.numerics.parameters import replace
from stjax.solvers.criteria import Criterion
from stjax.solvers.posterior import Evaluation
from stjax.starg.component import STARG
from stjax.starg.density import only_starg
from stjax.starg.moments import Equations, traces
from stjax.starg.sandwich import quadratic_cov
from stjax.starg.terms import by_mode, innovations, transposed


class Quadratic(Criterion):
    """A criterion that rests on second moments, and so needs sandwich standard errors.

    Attributes:
        summary: What it computes from the data alone, once prepared.
    """

    is_likelihood: ClassVar[bool] = False
    sandwich: ClassVar[bool] = True
    is_density: ClassVar[bool] = False
    """Whether its value is on the scale of a log-density, and so takes a transform's Jacobian."""

    summary: Any = None

    @abc.abstractmethod
    def summarise(self, field: STARG, values: Float[Array, "time site"]) -> Any: ...

    @abc.abstractmethod
    def value(
        self, field: STARG, noise: Any, observations: Observations, summary: Any
    ) -> Array: ...

    @property
    def solver_name(self) -> str:
        return "stencil"

    def estimating(self, names: tuple[str, ...]) -> Self:
        if any(name.startswith("transform.") for name in names):
            raise ValueError(
                "only a likelihood can estimate the transform's power; give it a value and name "
                "'transform' in fixed=, or use method='ml'"
            )
        return self

    def prepare(self, model: Model, problem: Problem) -> Self:
        return replace(self, summary=_summary(self, model, problem))

    def __call__(self, model: Model, problem: Problem) -> Evaluation:
        (observations, centring), (field, noise) = observe(model, problem), _unpack(model)
        summary = _summary(self, model, problem) if self.summary is None else self.summary
        value = self.value(field, noise, observations, summary)
        value += centring.log_jacobian * self.is_density
        if not observations.terms:
            return Evaluation.without_trend(value)
        coefficients, root = _trend(field, noise, observations)
        return Evaluation(value, centring.shift.ravel() + coefficients, root)

    def score_cov(self, model_at: Callable[[Array], Any], x: Array, problem: Problem) -> Array:
        model = model_at(x)
        observations, (field, noise) = observe(model, problem)[0], _unpack(model)

        def score(values: Array) -> Array:
            other = replace(observations, data=values[:, :, None, None])
            summary = self.summarise(field, values)
            return jax.grad(lambda x: self.value(*_unpack(model_at(x)), other, summary))(x)

        return quadratic_cov(score, observations.data[:, :, 0, 0], field, problem.sites, noise)


def _unpack(model: Model) -> tuple[STARG, Array]:
    return only_starg(model, "this method"), jnp.sum(model.noise)


@compiling.jit
def _summary(criterion: Quadratic, model: Model, problem: Problem) -> Any:
    return criterion.summarise(_unpack(model)[0], observe(model, problem)[0].data[:, :, 0, 0])


def _columns(observations: Observations) -> Float[Array, "time column site"]:
    return observations.columns()[:, :, 0].swapaxes(1, 2)


def _filtered(field: STARG, columns: Array) -> Array:
    """`𝒜 Z`: from a zero start at every time, and otherwise given the first `p`."""
    if not field.stationary:
        columns = jnp.pad(columns, ((field.p, 0), (0, 0), (0, 0)))
    return innovations(field.polynomial(), field.neighbours, columns)


def _gram(columns: Array) -> Array:
    return cross_products(columns[:, None], columns[:, None])


def _trend(field: STARG, noise: Array, observations: Observations) -> tuple[Array, Array]:
    """The coefficients that minimise `|𝒜 (y - D β)|²`, and a root of their covariance."""
    columns = _columns(observations)
    filtered = _filtered(field, columns)
    fit = profile(jnp.zeros(()), _gram(filtered), 0)[0].regression
    back = transposed(lambda design: _filtered(field, design), columns[:, :-1])(filtered[:, :-1])
    inner = field.variance * jnp.eye(len(fit.root)) + noise * fit.root.T @ _gram(back) @ fit.root
    # An upper factor keeps the root triangular, with 0 for each coefficient that is absorbed.
    return fit.coefficients[:, 0], fit.root @ jnp.linalg.cholesky(inner[::-1, ::-1])[::-1, ::-1]


class Adjusted(Quadratic):
    """The likelihood of a field seen without noise, less the noise's share of the sum of squares.

    Attributes:
        plug_in: Take the noise variance from the moment equations. A quadratic term then leads the
            model's own to that value, so that it is reported with its standard error.
    """

    is_density: ClassVar[bool] = True

    plug_in: bool = eqx.field(static=True, default=False)

    def estimating(self, names: tuple[str, ...]) -> Self:
        return replace(super().estimating(names), plug_in="noise" in names)

    def summarise(self, field: STARG, values: Array) -> Any:
        if not self.plug_in:
            return ()
        equations = Equations.of(values, field.neighbours, field.p)
        noise = jnp.maximum(equations.solve(field.terms)[2], 0)
        return noise, equations.cells / equations.scale**2

    def value(self, field: STARG, noise: Any, observations: Observations, summary: Any) -> Array:
        pull = 0.0
        if self.plug_in:
            pull, noise = summary[1] * (noise - summary[0]) ** 2 / 2, summary[0]
        filtered, polynomial = _filtered(field, _columns(observations)), field.polynomial()
        steps, _, sites = filtered.shape
        uses = steps - jnp.arange(field.p + 1) * (not field.stationary)
        plain = traces(field.neighbours)[1][0]
        leak = sites * jnp.einsum("h,hi,ij,hj->", uses * 1.0, polynomial, plain, polynomial)
        logdet = steps * (sites * jnp.log(field.variance) - 2 * _logdet(field))
        value = profile(logdet, _gram(filtered) / field.variance, 0)[0].value
        return finish(value + noise * leak / (2 * field.variance) - pull, jnp.array(steps * sites))


def _logdet(field: STARG) -> Array:
    """`log|A_0|`."""
    polynomial, weights = field.polynomial(), field.neighbours
    if (eigenvalues := weights.eigenvalues()) is not None:
        return jnp.log(abs(by_mode(polynomial, eigenvalues)[0])).sum()
    return jnp.linalg.slogdet(weights.combine(polynomial[0], jnp.eye(field.sites)))[1]


class Moments(Quadratic):
    """Minus half the weighted sum of squares of the moment equations.

    Attributes:
        lagged_only: Use the Yule-Walker equations alone, and one more for the variance.
    """

    lagged_only: bool = eqx.field(static=True, default=False)

    def summarise(self, field: STARG, values: Array) -> Equations:
        return Equations.of(values, field.neighbours, field.p)

    def value(self, field: STARG, noise: Any, observations: Observations, summary: Any) -> Array:
        shares = field.variance / summary.scale, noise / summary.scale
        residuals = summary.residuals(field.polynomial(), *shares)
        if self.lagged_only:
            residuals = residuals[: len(summary.whiteners[0]) + 1]
        return -summary.cells * (residuals**2).sum() / 2
