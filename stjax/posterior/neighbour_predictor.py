"""Predictions of a fit by the neighbours solver, on a Panel or Points."""

import dataclasses
import functools
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from stjax.estimation.refitting import refitted
from stjax.estimation.report import Report
from stjax.models.model import Model
from stjax.models.problem import Problem
from stjax.posterior.gaussian import GaussianPredictor
from stjax.posterior.history import History
from stjax.posterior.targets import Targets
from stjax.solvers.neighbours.posterior import VecchiaPosterior
from stjax.solvers.neighbours.solver import as_neighbours
from stjax.solvers.posterior import Evaluation
from stjax.solvers.request import Moments, Request, Sum


@dataclasses.dataclass(eq=False)
class NeighbourPredictor(GaussianPredictor):
    """`trend` is that of all the data, which a fit has already found."""

    trend: Evaluation | None = None

    def knowing(self, report: Report) -> None:
        to_terms = np.kron(self.encoder.trend.to_terms, np.eye(len(self.data.variables)))
        self.trend = Evaluation.without_trend(jnp.zeros(()))
        if not self.encoder.trend.is_reversible:
            self.trend = None
        elif size := len(to_terms):
            both = (
                report.params["trend"].ravel(),
                report.spread["trend"].reshape(size, -1)[:, -size:],
            )
            found: list[Any] = [np.linalg.solve(to_terms, np.nan_to_num(x)) for x in both]
            self.trend = Evaluation(jnp.zeros(()), *found)

    def _with(self, model: Model, found: Evaluation) -> Self:
        return dataclasses.replace(self, model=model, trend=found)

    def _conditioned(
        self, model: Model, problem: Problem, trend: Evaluation | None = None
    ) -> VecchiaPosterior:
        settings = as_neighbours(self.options.solver)
        assert settings is not None
        return settings.condition(model, problem, trend)

    @functools.cached_property
    def _local(self) -> VecchiaPosterior:
        return self._conditioned(self.model, self.problem, self.trend)

    def moments(self, targets: Targets, lead: int | None) -> Moments:
        return self._local.moments(targets.request(), lead)

    def errors(self, key: Any, targets: Targets, n: int) -> np.ndarray:
        return np.asarray(self._local.errors(key, targets.request(), n))

    def errors_at_many(self, key: Any, targets: Targets, n: int) -> np.ndarray:
        return self.errors(key, targets, n)

    def variance_of_sums(self, targets: Targets, sums: list[Sum]) -> np.ndarray:
        return self._local.variance_of_sums(targets.request(), sums)

    def updated(self, history: History, report: Report) -> tuple[Self, Report]:
        return self.afresh(history, report)

    def hiding(self, index: np.ndarray, request: Request, refit: bool) -> tuple[Model, Moments]:
        rest = self.problem.without(index)
        model = refitted(self.model, rest, self.options) if refit else self.model
        return model, self._conditioned(model, rest).moments(request)

    def ahead(self, targets: Targets, lead: int, refit_on: int | None) -> tuple[Model, Moments]:
        if refit_on is None:
            return self.model, self.moments(targets, lead)
        model = refitted(self.model, self.problem.until(refit_on), self.options)
        return model, self._conditioned(model, self.problem).moments(targets.request(), lead)

    def leave_each_site_out(self, sites: int, refit: bool) -> Moments | None:
        if refit:
            return None
        mean, variance = self._local.leave_site_out()
        return Moments(mean, variance + self.noise_at(self.targets()))
