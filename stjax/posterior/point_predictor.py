"""Exact predictions from Points, by the joint solver."""

import dataclasses
from typing import Self

import numpy as np

from stjax.estimation.report import Report
from stjax.models.model import Model
from stjax.posterior.gaussian import GaussianPredictor
from stjax.posterior.history import History
from stjax.posterior.leave_out import leave_each_station_out
from stjax.posterior.point_targets import steps_of
from stjax.posterior.predictor import Predictor
from stjax.posterior.targets import Targets
from stjax.solvers.request import Moments


@dataclasses.dataclass(eq=False)
class PointPredictor(GaussianPredictor):
    """To the solver, the points are the sites of a single time."""

    def moments(self, targets: Targets, lead: int | None) -> Moments:
        if lead is None:
            return super().moments(targets, None)
        return self.ahead(targets, lead, None)[1]

    def ahead(self, targets: Targets, lead: int, refit_on: int | None) -> tuple[Model, Moments]:
        return step_by_step(self, targets, lead, refit_on)

    def updated(self, history: History, report: Report) -> tuple[Self, Report]:
        return self.afresh(history, report)

    def leave_each_site_out(self, sites: int, refit: bool) -> Moments | None:
        return None if refit else leave_each_station_out(self.model, self.problem)


def step_by_step(
    predictor: Predictor, targets: Targets, lead: int, refit_on: int | None
) -> tuple[Model, Moments]:
    """`Predictor.ahead` for Points: the later ones are hidden afresh for each time."""
    own, wanted = steps_of(predictor.problem.sites), steps_of(targets.sites)
    request, read = targets.request(), np.isfinite(predictor.problem.values[0]).any(axis=1)
    if refit_on is not None:
        model = predictor.hiding(np.flatnonzero(own >= refit_on), request, True)[0]
        predictor = dataclasses.replace(predictor, model=model)
    shape = (1, len(wanted), predictor.problem.shape[2])
    mean, variance = np.full(shape, np.nan), np.full(shape, np.inf)
    known = np.searchsorted(np.unique(own[read]), wanted - lead, "right")
    predictor.check_folds(len(np.unique(known)), False)
    for rows in (known == count for count in np.unique(known[known > 0])):
        hidden = np.flatnonzero(own > wanted[rows][0] - lead)
        found = predictor.hiding(hidden, request, False)[1]
        mean[:, rows], variance[:, rows] = found[0][:, rows], found[1][:, rows]
    return predictor.model, (mean, variance)
