"""Predictions of a Gaussian `Model`, by its solvers."""

import dataclasses
import functools
from typing import Any, Self

import jax
import numpy as np

from stjax.estimation.methods import criterion
from stjax.estimation.refitting import refitted
from stjax.estimation.report import Report
from stjax.models.model import Model
from stjax.models.problem import Problem
from stjax.numerics import compiling
from stjax.posterior.draws import posterior_errors
from stjax.posterior.history import History
from stjax.posterior.leave_out import leave_each_site_out
from stjax.posterior.moments import moments_at, predict_arrays
from stjax.posterior.picking import at_events
from stjax.posterior.predictor import Predictor
from stjax.posterior.streaming import Running, totals
from stjax.posterior.sums import can_take, variances
from stjax.posterior.targets import Targets
from stjax.solvers.criteria import Criterion
from stjax.solvers.neighbours.solver import Neighbours, why_not
from stjax.solvers.posterior import SINGULAR, Evaluation, Posterior
from stjax.solvers.request import Moments, Request, Sum
from stjax.space.events import Events

_MOST_DRAWN = 2000
"""At more new places than this, the draws behind a total come from neighbours."""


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
        def run(problem: Problem, request: Request) -> Moments:
            if lead is not None and isinstance(problem.sites, Events):
                raise ValueError("lead= needs targets at the data's own time steps")
            return predict_arrays(self.model, problem, request, lead, self._smoother)

        request = targets.request()
        if self.running and not isinstance(request.sites, Events):
            rows = self.encoder.problem(self.history.latest)
            if given := self.running.serve(self.model, rows, request, lead):
                return moments_at(given, self.model, self.encoder.anchor, request)
        mean, variance = at_events(run, self.model, self.problem, request)
        return mean, variance

    def noise_at(self, targets: Targets, model: Model | None = None) -> np.ndarray:
        """A new site has the mean of the sites' variances."""
        noise = np.asarray((model or self.model).noise)
        if noise.ndim == 2:
            noise = np.where(targets.own[:, None] >= 0, noise[targets.own], noise.mean(axis=0))
        targets.require(list(self.model.known_variance))
        known = self.encoder.known(targets.lookup)
        return noise if known is None else noise + known

    def errors(self, key: Any, targets: Targets, n: int) -> np.ndarray:
        def run(problem: Problem, request: Request) -> np.ndarray:
            return posterior_errors(key, self.model, problem, request, n, self._smoother)

        return at_events(run, self.model, self.problem, targets.request())

    def variance_of_sums(self, targets: Targets, sums: list[Sum]) -> np.ndarray | None:
        request, count = targets.request(), len(sums) * sums[0].weights[:, 0].size
        if not can_take(self.model, self.problem, request, count) or self._smoother.startswith(
            "block"
        ):
            return None
        return variances(self.model, self.problem, request, sums, self._smoother)

    def errors_at_many(self, key: Any, targets: Targets, n: int) -> np.ndarray:
        model, problem = self.model, self.problem
        new = len(targets.sites) if isinstance(problem.sites, Events) else (targets.own < 0).sum()
        by_matrix = any(part.draws_by_matrix(problem.sites) for part in model.parts)
        if new <= _MOST_DRAWN or not by_matrix or why_not(model, problem):
            return self.errors(key, targets, n)
        return np.asarray(self._local.errors(key, targets.request(), n))

    @functools.cached_property
    def _local(self) -> Posterior:
        found = self.evaluate(self.model, self.problem)
        return Neighbours().condition(self.model, self.problem, found)

    def evaluate(self, model: Model, problem: Problem) -> Evaluation:
        """The likelihood and the trend of other data."""
        chosen = criterion(model, problem, self.options.method, self.options.solver, 1)
        found = jax.tree.map(np.asarray, _evaluate(chosen, model, problem))
        if not np.isfinite(found.value):
            raise ValueError(SINGULAR)
        return found

    def at(self, model: Model) -> tuple[Self, float]:
        found = self.evaluate(model, self.problem)
        other = self._with(model, found)
        other.problem = self.problem
        return other, float(found.value) if self.options.method == "reml" else restricted(found)

    def _with(self, model: Model, found: Evaluation) -> Self:
        return dataclasses.replace(self, model=model, running=None)

    def afresh(self, history: History, report: Report) -> tuple[Self, Report]:
        """`updated`, where there is no state to go on from."""
        later = dataclasses.replace(self, history=history)
        found, observed = later.evaluate(self.model, later.problem), later.problem.values
        to_terms = self.encoder.trend.to_terms
        return later, report.after_update(found, to_terms, int(np.isfinite(observed).sum()))

    def updated(self, history: History, report: Report) -> tuple[Self, Report]:
        model, rows = self.model, self.encoder.problem(history.latest)
        if self.running is None:
            self.running = Running.over(model, self.problem, self.options.solver, field=False)
        running = self.running.advance(model, rows)
        running = running or Running.over(
            model, self.encoder.problem(history.whole), "auto", field=True
        )
        carry, reml = running.given.carry, self.options.method == "reml"
        found = jax.tree.map(np.asarray, totals(carry, rows.design_logdet, reml))
        report = report.after_update(found, self.encoder.trend.to_terms, int(carry.observed))
        return dataclasses.replace(self, history=history, running=running), report

    def hiding(self, index: np.ndarray, request: Request, refit: bool) -> tuple[Model, Moments]:
        model, problem = self.model, self.problem
        droppable = model.noise_by == "variable" and all(
            part.marginal and part.reads_out and not part.why_no_new_sites() for part in model.parts
        )
        # Dropping sites keeps the fast solvers usable, where masking them would make gaps.
        if droppable and not isinstance(problem.sites, Events):
            rest = problem.take(np.setdiff1d(np.arange(problem.shape[1]), index))
        else:
            rest = problem.without(index)
        model = refitted(model, rest, self.options) if refit else model
        return model, predict_arrays(model, rest, request, None)

    def ahead(self, targets: Targets, lead: int, refit_on: int | None) -> tuple[Model, Moments]:
        model, problem = self.model, self.problem
        if refit_on is not None:
            model = refitted(model, problem.until(refit_on), self.options)
        return model, predict_arrays(model, problem, targets.request(), lead)

    def leave_each_site_out(self, sites: int, refit: bool) -> Moments | None:
        return leave_each_site_out(self.model, self.problem, sites, refit)


@compiling.jit
def _evaluate(chosen: Criterion, model: Model, problem: Problem) -> Evaluation:
    return chosen(model, problem)


def restricted(found: Evaluation) -> float:
    """A likelihood at the best trend, with that trend integrated out; up to a constant."""
    sizes = np.linalg.svd(np.asarray(found.root), compute_uv=False) if found.root.size else []
    return float(found.value) + sum(np.log(sizes[: np.count_nonzero(np.diag(found.root))]))
