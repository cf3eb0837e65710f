"""Exact predictions from Points, by the joint solver."""

import dataclasses
from typing import Any, Self

import jax
import numpy as np

from stjax.estimation.criteria import Criterion, Evaluation
from stjax.estimation.methods import criterion
from stjax.estimation.report import Report
from stjax.models.model import Model
from stjax.models.pairs import why_no_pairs
from stjax.models.problem import Problem
from stjax.numerics import compiling
from stjax.prediction.gaussian import GaussianPredictor
from stjax.prediction.history import History
from stjax.prediction.point_targets import PointTargets
from stjax.prediction.targets import Targets
from stjax.space.events import Events


@dataclasses.dataclass(eq=False)
class PointPredictor(GaussianPredictor):
    """To the solver, the points are the sites of a single time."""

    def targets(self, at: Any = None, times: Any = None, covariates: Any = None) -> Targets:
        targets = PointTargets(self.encoder, self.data, at, times, covariates)
        assert isinstance(targets.sites, Events)
        if reason := why_no_pairs(self.model, targets.sites):
            raise ValueError(f"these targets cannot be predicted: {reason}")
        targets.require(self.encoder.trend.covariates)
        return targets

    def updated(self, history: History, report: Report) -> tuple[Self, Report]:
        """There is no state to go on from, so all the rows are conditioned on afresh."""
        later = dataclasses.replace(self, history=history)
        found, observed = later.evaluate(self.model, later.problem), later.problem.values
        if not np.isfinite(found.value):
            raise ValueError("the covariance of the data is singular; give the model noise")
        to_terms = self.encoder.trend.to_terms
        return later, report.after_update(found, to_terms, int(np.isfinite(observed).sum()))

    def evaluate(self, model: Model, problem: Problem) -> Evaluation:
        """The likelihood and the trend of other data."""
        chosen = criterion(model, problem, self.options.method, self.options.solver)
        return jax.tree.map(np.asarray, _evaluate(chosen, model, problem))


@compiling.jit
def _evaluate(chosen: Criterion, model: Model, problem: Problem) -> Evaluation:
    return chosen(model, problem)
