"""Predictions of a Gaussian `Model`, by its solvers."""

import dataclasses
from typing import Any, Self

import jax
import numpy as np

from stjax.estimation.refitting import refitted
from stjax.estimation.report import Report
from stjax.models.model import Model
from stjax.prediction.draws import posterior_errors
from stjax.prediction.history import History
from stjax.prediction.leave_out import leave_each_site_out
from stjax.prediction.posterior import Moments, moments_at, predict_arrays
from stjax.prediction.predictor import Predictor
from stjax.prediction.streaming import Running, totals
from stjax.prediction.targets import Targets


@dataclasses.dataclass(eq=False)
class GaussianPredictor(Predictor):
    """`running` is the filter at the last time, once an update has needed it."""

    model: Model
    running: Running | None = None

    @property
    def _smoother(self) -> str:
        """The block filter is the one approximate method that predicts as well as estimates."""
        method = self.options.method
        return method if method.startswith("block") else self.options.solver

    def moments(self, targets: Targets, lead: int | None) -> Moments:
        request = targets.request()
        given = self.running and self.running.serve(
            self.model, self.encoder.problem(self.history.latest), request, lead
        )
        if given:
            return moments_at(given, self.model, self.encoder.anchor, request)
        return predict_arrays(self.model, self.problem, request, lead, self._smoother)

    def noise_at(self, targets: Targets, model: Model | None = None) -> np.ndarray:
        """A new site has the mean of the sites' variances."""
        noise = np.asarray((model or self.model).noise)
        if noise.ndim == 2:
            noise = np.where(targets.own[:, None] >= 0, noise[targets.own], noise.mean(axis=0))
        targets.require(list(self.model.known_variance))
        known = self.encoder.known(targets.lookup)
        return noise if known is None else noise + known

    def errors(self, key: Any, targets: Targets, n: int) -> np.ndarray:
        return posterior_errors(key, self.model, self.problem, targets.request(), n, self._smoother)

    def updated(self, history: History, report: Report) -> tuple[Self, Report]:
        model, rows = self.model, self.encoder.problem(history.latest)
        if self.running is None:
            self.running = Running.over(model, self.problem, self.options.solver)
        running = self.running.advance(model, rows)
        running = running or Running.over(model, self.encoder.problem(history.whole), "auto")
        carry, reml = running.given.carry, self.options.method == "reml"
        found = jax.tree.map(np.asarray, totals(carry, rows.design_logdet, reml))
        report = report.after_update(found, self.encoder.trend.to_terms, int(carry.observed))
        return dataclasses.replace(self, history=history, running=running), report

    def without(self, index: np.ndarray, targets: Targets, refit: bool) -> tuple[Model, Moments]:
        model, problem = self.model, self.problem
        # Dropping sites keeps the fast solvers usable, where masking them would make gaps.
        if model.noise_by == "variable" and all(
            part.marginal and part.reads_out and not part.why_no_new_sites() for part in model.parts
        ):
            rest = problem.take(np.setdiff1d(np.arange(problem.shape[1]), index))
        else:
            values = np.array(problem.values)
            values[:, index] = np.nan
            rest = problem.with_values(values)
        model = refitted(model, rest, self.options) if refit else model
        return model, predict_arrays(model, rest, targets.request(index), None)

    def ahead(self, targets: Targets, lead: int, refit_on: int | None) -> tuple[Model, Moments]:
        model, problem = self.model, self.problem
        if refit_on is not None:
            model = refitted(model, problem.until(refit_on), self.options)
        return model, predict_arrays(model, problem, targets.request(), lead)

    def leave_each_site_out(self, sites: int, refit: bool) -> Moments | None:
        found, offset = (
            leave_each_site_out(self.model, self.problem, sites, refit),
            self.problem.offset,
        )
        return found if found is None or offset is None else (found[0] - offset, found[1])
