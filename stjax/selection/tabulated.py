"""A search in which candidates that differ only in their spatial kernels share one long program.

The exact solvers of a network see a kernel only as its matrix over the stations. So the likelihood
is compiled as a function of those matrices, and the chain rule, in a short program of each
candidate's own, carries its gradient back to the parameters.
"""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from stjax.estimation.estimator import Estimator
from stjax.models.model import Model
from stjax.models.problem import Problem
from stjax.models.separable import Separable
from stjax.numerics import compiling
from stjax.numerics.arrays import Numbers
from stjax.numerics.derivatives import with_gradient
from stjax.numerics.gls import Profile
from stjax.numerics.optimize import Point
from stjax.numerics.parameters import replace
from stjax.solvers.criteria import Criterion, Likelihood
from stjax.solvers.dense import Dense
from stjax.solvers.eigen import Eigen
from stjax.solvers.gaps.solver import Recursion
from stjax.solvers.posterior import Evaluation
from stjax.space.kernels import Kernel
from stjax.space.sites import Sites


def sharing_programs(estimator: Estimator) -> Estimator:
    """The same search, on the kernels' matrices if its solver needs nothing else of them."""
    chosen = estimator.criterion
    if type(chosen) is Likelihood and isinstance(chosen.solver, Eigen | Recursion | Dense):
        return _Tabulating(**vars(estimator))
    return estimator


class _Table(Kernel):
    entries: Float[Array, "site site"]

    def matrix(self, first: Sites, second: Sites) -> Array:
        assert first is second, "a table holds the network's own stations only"
        return self.entries


def _tabulated(model: Model, sites: Sites, solver: Any) -> Model:
    """A white kernel stays as it is wherever the solver makes use of that."""

    def of(part: Any) -> Any:
        if type(part) is not Separable:
            return part
        if part.space.white and (isinstance(solver, Eigen) or not part.time.constant):
            return part
        return replace(part, space=_Table(part.space.matrix(sites, sites)))

    parts = type(model.components)((name, of(part)) for name, part in model.components.items())
    return replace(model, components=parts)


class _Tabulating(Estimator):
    def point(self, x: Any, problem: Problem) -> Point:
        chosen: Any = self.criterion
        found, slopes = _likelihood(chosen, _model_at(self, x, problem.sites), problem)
        known = replace(self, criterion=_Known(chosen.solver, found, slopes))
        return Estimator.point(known, x, problem.sites)


@compiling.jit
def _model_at(estimator: Any, x: Array, sites: Sites) -> Model:
    return _tabulated(estimator.model_at(x), sites, estimator.criterion.solver)


@compiling.jit
def _likelihood(chosen: Criterion, model: Model, problem: Problem) -> tuple[Evaluation, Any]:
    def value(model: Model) -> tuple[Numbers, Evaluation]:
        return (found := chosen(model, problem)).value, found

    slopes, found = eqx.filter_grad(value, has_aux=True)(model)
    return found, slopes


class _Known(Criterion):
    """The likelihood to first order, about the model for which it was `found`."""

    solver: Any
    found: Evaluation
    slopes: Any

    @property
    def solver_name(self) -> str:
        return self.solver.name

    def __call__(self, model: Model, problem: Sites) -> Evaluation:
        tables, known = _tabulated(model, problem, self.solver), (self.found.value, None)
        return self.found._replace(value=_with_slopes(tables, known, self.slopes).value)


_with_slopes = with_gradient(
    lambda _, known, slopes: Profile(*known), lambda _, known, slopes: (Profile(*known), slopes)
)
