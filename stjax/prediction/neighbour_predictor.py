"""Predictions of a fit by the neighbours solver, on a Panel or Points."""

import dataclasses
import functools
from typing import Any, Self

import jax
import numpy as np

from stjax.estimation.refitting import refitted
from stjax.estimation.report import Report
from stjax.models.model import Model
from stjax.models.problem import Problem
from stjax.prediction import local
from stjax.prediction.gaussian import GaussianPredictor
from stjax.prediction.history import History
from stjax.prediction.local import Local, Trend
from stjax.prediction.point_targets import check_pairs, steps_of
from stjax.prediction.posterior import Moments, Request
from stjax.prediction.targets import Targets
from stjax.solvers.neighbours.solver import as_neighbours
from stjax.space.events import Events
from stjax.space.neighbourhoods import Barred


@dataclasses.dataclass(eq=False)
class NeighbourPredictor(GaussianPredictor):
    """`trend` is that of all the data, which a fit has already found."""

    trend: Trend | None = None

    def knowing(self, report: Report) -> None:
        to_terms = np.kron(self.encoder.trend.to_terms, np.eye(len(self.data.variables)))
        self.trend = Trend(np.zeros(0), np.zeros((0, 0)))
        if size := len(to_terms):
            both = (
                report.params["trend"].ravel(),
                report.spread["trend"].reshape(size, -1)[:, -size:],
            )
            self.trend = Trend(*(np.linalg.solve(to_terms, np.nan_to_num(x)) for x in both))

    def _conditioned(self, model: Model, problem: Problem, trend: Trend | None = None) -> Local:
        settings = as_neighbours(self.options.solver)
        assert settings is not None
        trend = trend or Trend(*self.evaluate(model, problem)[1:3])
        return Local(model, problem, trend, settings.count)

    @functools.cached_property
    def _local(self) -> Local:
        return self._conditioned(self.model, self.problem, self.trend)

    def _flat(self, request: Request) -> tuple[Events, np.ndarray, tuple[int, ...]]:
        """The targets as a list, with their rows of the design; and the shape of results."""
        events, shape = request.sites, (len(request.steps), len(request.sites))
        if not isinstance(events, Events):
            span = max(self.problem.shape[0], int(request.steps.max()) + 1)
            events = Events.mesh(events, request.steps, self.problem.step, span)
        check_pairs(self.model, events)
        design = request.design(np.arange(shape[1]))
        design = np.broadcast_to(design, (*shape, design.shape[2]))
        return events, design.reshape(len(events), design.shape[2]), (*shape, self.problem.shape[2])

    def _predicted(self, given: Local, request: Request, lead: int | None = None) -> Moments:
        events, design, shape = self._flat(request)
        barred = None
        if lead is not None:
            first = steps_of(events) - lead + 1
            barred = Barred(steps_of(given.events), first, np.full(len(first), 2**62))
        mean, variance = given.moments(events, design, barred)[0]
        return mean.reshape(shape), variance.reshape(shape)

    def moments(self, targets: Targets, lead: int | None) -> Moments:
        return self._predicted(self._local, targets.request(), lead)

    def errors(self, key: Any, targets: Targets, n: int) -> np.ndarray:
        events, design, shape = self._flat(targets.request())
        shared = self._local.moments(events, design)[1]
        cells, terms = int(np.prod(shape)), shared.shape[2]
        shocks = np.asarray(jax.random.normal(key, (cells + terms, n)))
        own = local.coloured(self._local.chain(events), shocks[:cells])
        return (own + shared.reshape(cells, terms) @ shocks[cells:]).T.reshape(n, *shape)

    def updated(self, history: History, report: Report) -> tuple[Self, Report]:
        return self.afresh(history, report)

    def hiding(self, index: np.ndarray, request: Request, refit: bool) -> tuple[Model, Moments]:
        rest = self.problem.without(index)
        model = refitted(self.model, rest, self.options) if refit else self.model
        return model, self._predicted(self._conditioned(model, rest), request)

    def ahead(self, targets: Targets, lead: int, refit_on: int | None) -> tuple[Model, Moments]:
        if refit_on is None:
            return self.model, self.moments(targets, lead)
        past = self.problem.until(refit_on)
        model = refitted(self.model, past, self.options)
        given = self._conditioned(model, self.problem, Trend(*self.evaluate(model, past)[1:3]))
        return model, self._predicted(given, targets.request(), lead)

    def leave_each_site_out(self, sites: int, refit: bool) -> Moments | None:
        if refit:
            return None
        given, targets = self._local, self.targets()
        _, design, shape = self._flat(targets.request())
        barred = Barred(*[given.events.identity] * 3)
        found = np.full((2, len(design), shape[2]), np.nan)
        found[:, given.held] = given.moments(given.events, design[given.held], barred)[0]
        return found[0].reshape(shape), found[1].reshape(shape) + self.noise_at(targets)
