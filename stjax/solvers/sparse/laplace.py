"""`SparseLaplace`: `Laplace` under the sparse solver, which eagerly goes by a `Search`."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np

from stjax.models.model import Model
from stjax.models.noise import Noise
from stjax.models.problem import Problem
from stjax.numerics.arrays import Numbers, is_traced
from stjax.numerics.parameters import replace
from stjax.solvers.laplace.mode import check_mode
from stjax.solvers.laplace.solver import NO_BEST_TREND, Laplace
from stjax.solvers.posterior import Evaluation, Posterior
from stjax.solvers.solver import Plan, Stepwise, Task
from stjax.solvers.sparse.expansion import ExpandedPosterior
from stjax.solvers.sparse.search import Search


def suits(model: Model, problem: Problem) -> bool:
    """Whether `η` is all in the unknowns, and its log-density is concave."""
    return (
        model.family is not None and model.family.concave and Noise.of(model, problem.known).is_off
    )


@dataclasses.dataclass(eq=False)
class _Kept:
    """The search of the latest problem. It is no part of a solver's value, so all are equal."""

    search: Search | None = None
    values: Any = None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Kept)

    def __hash__(self) -> int:
        return 0


class SparseLaplace(Laplace):
    """Under a trace it is `Laplace` itself."""

    kept: _Kept = eqx.field(static=True, default_factory=_Kept)

    def _search(self, model: Model, problem: Problem) -> Search | None:
        if is_traced(self, model, problem, jax.device_put(0)):
            return None
        kept, arrays = self.kept, jax.tree.leaves(problem)
        known = kept.values or []
        if not (len(known) == len(arrays) and all(map(_equal, known, arrays))):
            kept.search, kept.values = Search(self.inner, model, problem), arrays  # pyright: ignore[reportArgumentType]
        return kept.search

    def cost(self, model: Model, problem: Problem, task: Task = "likelihood") -> Plan:
        return super().cost(model, problem, task)._replace(flops=2 * float(self.inner.work))  # pyright: ignore[reportAttributeAccessIssue]

    def prepare(self, model: Model, problem: Problem) -> Self:
        if (search := self._search(model, problem)) is None:
            return super().prepare(model, problem)
        return replace(self, frame=search.frame.stretched(np.isfinite(problem.values).sum()))

    def stepwise(self, model: Model, problem: Problem) -> Stepwise | None:
        search, frame = self._search(model, problem), self.frame
        if search is None or frame is None:
            return None
        return lambda model, place: search.gradient(model, frame, place)

    def with_trend(self, model: Model, problem: Problem, reml: bool) -> Evaluation:
        from scipy.optimize import minimize

        if (search := self._search(model, problem)) is None:
            return super().with_trend(model, problem, reml)
        frame, place = search.frame, np.zeros(len(search.frame.root))

        def loss(place: np.ndarray) -> tuple[float, np.ndarray]:
            found = search.gradient(model, frame, place)
            return -float(found.evaluation.value), -np.asarray(found.by_place)

        if len(place):
            options = {"ftol": 0, "gtol": 1e-7, "maxls": 8, "maxfun": 200}
            place = minimize(loss, place, jac=True, method="L-BFGS-B", options=options).x
        found = search.gradient(model, frame, place)
        mode = search.mode(model, found.evaluation.coefficients, factored=False)
        check_mode(mode.mode, problem)
        if not (abs(found.by_place) < 1e-3).all():
            raise ValueError(NO_BEST_TREND)
        return found.evaluation._replace(root=search.root_at(model, mode))

    def condition(
        self, model: Model, problem: Problem, known: Evaluation | None = None
    ) -> Posterior:
        if (search := self._search(model, problem)) is None:
            return super().condition(model, problem, known)
        known = self.with_trend(model, problem, False) if known is None else known
        found = search.mode(model, known.coefficients)
        check_mode(found.mode, problem)
        pseudo = search.pseudo_readings(found)
        return ExpandedPosterior.of(search, model, problem, known.coefficients, *pseudo)

    def variance_error(self, model: Model, problem: Problem, trend: np.ndarray) -> float:
        search = self._search(model, problem)
        assert search is not None
        return search.variance_error(model, trend)

    def diagnose(self, model: Model, problem: Problem) -> None:
        if (search := self._search(model, problem)) is not None:
            check_mode(search.mode(model, search.frame.centre).mode, problem)


def _equal(first: Numbers, second: Numbers) -> bool:
    return first is second or np.array_equal(first, second, equal_nan=True)
