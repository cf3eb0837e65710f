"""The exact likelihood of a noise-free separable autoregression, from sums that are taken once.

With covariance `C ⊗ G` and `G` that of an AR(p), the data enter only through the products of
sites at lags up to `p`, and the first `p` times. An evaluation then takes no pass over time.
"""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from stjax.estimation.estimator import Estimator
from stjax.models.model import Model
from stjax.models.noise import Noise
from stjax.models.problem import Problem, is_gaussian, observe
from stjax.models.separable import Separable
from stjax.numerics.gls import profile
from stjax.numerics.linalg import inverse_cholesky, product
from stjax.numerics.parameters import parameters, replace
from stjax.solvers import costs
from stjax.solvers.choice import Cheapest
from stjax.solvers.criteria import Likelihood, evaluate
from stjax.solvers.posterior import Evaluation, Posterior
from stjax.solvers.solver import Plan, Solver, Task
from stjax.time.varma import AR, VARMA

_MOST_PRODUCTS = 2**22


class LaggedProducts(Solver):
    """For the models that `with_shortcut` admits.

    Attributes:
        sums: Once prepared: the products over all windows of `p + 1` times, those of the first
            `p` times, and the `Centring`.
    """

    name: ClassVar[str] = "lagged"

    sums: Any = None

    def cost(self, model: Model, problem: Problem, task: Task = "likelihood") -> Plan:
        sites = problem.shape[1]
        return Plan(self, costs.flops(costs.Work(factors=3 * sites**3)), 8 * 4 * _MOST_PRODUCTS)

    def condition(
        self, model: Model, problem: Problem, known: Evaluation | None = None
    ) -> Posterior:
        return Cheapest().condition(model, problem)

    def prepare(self, model: Model, problem: Problem) -> Self:
        observations, centring = observe(model, problem)
        columns, lags = observations.columns(), _field(model).time.p
        later = [columns[lags - lag : len(columns) - lag] for lag in range(lags + 1)]
        first = jnp.concatenate(list(columns[:lags, None]), axis=2)
        return replace(
            self, sums=(_products(jnp.concatenate(later, axis=2)), _products(first), centring)
        )

    def evaluate(self, model: Model, problem: Problem, reml: bool) -> Evaluation:
        later, first, centring = self.sums
        field, (steps, sites, variables) = _field(model), problem.shape
        time = field.time
        spatial, space_logdet = inverse_cholesky(field.space.matrix(problem.sites, problem.sites))
        white, logdet = inverse_cholesky(time.cov)
        start, start_logdet = inverse_cholesky(time.joint_cov(time.p).reshape(len(first), -1))
        residual = product(white, jnp.hstack([jnp.eye(variables), *(-time.ar)]))
        precision = (spatial.T @ spatial).ravel()
        gram = _gram(later @ precision, residual) + _gram(first @ precision, start)
        total = steps * variables * space_logdet + sites * (
            start_logdet + (steps - time.p) * logdet
        )
        result = profile(total, gram, reml * (len(gram) - 1))[0]
        observed = jnp.array(problem.values.size)
        return evaluate(result, centring, observed, problem.design_logdet, reml)


def _field(model: Model) -> Any:
    return model.parts[0]


def _products(windows: Float[Array, "time site row column"]) -> Array:
    """Sums over time, as `(row, row, column, column, pair of sites)`."""
    sums = jnp.einsum("tarj,tbsk->rsjkab", windows, windows)
    return sums.reshape(*sums.shape[:4], -1)


def _gram(products: Float[Array, "row row column column"], whitener: Array) -> Array:
    return (products * product(whitener.T, whitener)[:, :, None, None]).sum(axis=(0, 1))


def with_shortcut(estimator: Estimator, problem: Problem) -> Estimator:
    """The estimator with `LaggedProducts` for its solver, if that is exact and cheaper."""
    model, chosen, field = estimator.model, estimator.criterion, _field(estimator.model)
    if not (
        type(chosen) is Likelihood
        and chosen.solver.exact
        and is_gaussian(model, problem)
        and problem.events is None
        and estimator.options.solver == "auto"
        and len(model.parts) == 1
        and type(field) is Separable
        and Noise.of(model, problem.known).is_off
        and not (parameters(model.transform) or problem.gaps.total)
    ):
        return estimator
    time, (steps, sites, variables) = field.time, problem.shape
    if not (type(time) is AR or (type(time) is VARMA and not time.q and time.truncate is None)):
        return estimator
    width = (time.p + 1) * variables * (problem.design.shape[2] * variables + 1)
    if not time.p or width > steps or (sites * width) ** 2 > _MOST_PRODUCTS:
        return estimator
    return replace(estimator, criterion=replace(chosen, solver=LaggedProducts()))
