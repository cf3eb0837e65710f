"""Predictions of a fit by the neighbours solver, on a Panel or Points."""

import dataclasses
import functools
from typing import Any, Self

import numpy as np

from stjax.estimation.refitting import refitted
from stjax.estimation.report import Report
from stjax.models.model import Model
from stjax.models.problem import Problem
from stjax.posterior.gaussian import GaussianPredictor
from stjax.posterior.history import History
from stjax.posterior.local import Local, Trend
from stjax.posterior.targets import Targets
from stjax.solvers.neighbours.solver import as_neighbours
from stjax.solvers.posterior import Evaluation
from stjax.solvers.request import Moments, Request, Sum


@dataclasses.dataclass(eq=False)
class NeighbourPredictor(GaussianPredictor):
    """`trend` is that of all the data, which a fit has already found."""

    trend: Trend | None = None

    def knowing(self, report: Report) -> None:
        to_terms = np.kron(self.encoder.trend.to_terms, np.eye(len(self.data.variables)))
        self.trend = Trend(np.zeros(0), np.zeros((0, 0)))
        if not self.encoder.trend.is_reversible:
            self.trend = None
        elif size := len(to_terms):
            both = (
                report.params["trend"].ravel(),
                report.spread["trend"].reshape(size, -1)[:, -size:],
            )
            self.trend = Trend(*(np.linalg.solve(to_terms, np.nan_to_num(x)) for x in both))

    def _with(self, model: Model, found: Evaluation) -> Self:
        return dataclasses.replace(self, model=model, trend=Trend(*found[1:3]))

    def _conditioned(self, model: Model, problem: Problem, trend: Trend | None = None) -> Local:
        settings = as_neighbours(self.options.solver)
        assert settings is not None
        trend = trend or Trend(*self.evaluate(model, problem)[1:3])
        return Local(model, problem, trend, settings.count)

    @functools.cached_property
    def _local(self) -> Local:
        return self._conditioned(self.model, self.problem, self.trend)

    def moments(self, targets: Targets, lead: int | None) -> Moments:
        return self._local.moments(targets.request(), lead)

    def errors(self, key: Any, targets: Targets, n: int) -> np.ndarray:
        return self._local.errors(key, targets.request(), n)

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
        past = self.problem.until(refit_on)
        model = refitted(self.model, past, self.options)
        given = self._conditioned(model, self.problem, Trend(*self.evaluate(model, past)[1:3]))
        return model, given.moments(targets.request(), lead)

    def leave_each_site_out(self, sites: int, refit: bool) -> Moments | None:
        if refit:
            return None
        targets = self.targets()
        mean, variance = self._local.from_other_stations(targets.request())
        return mean, variance + self.noise_at(targets)
