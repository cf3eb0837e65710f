"""Quick fits by which candidates are scored: on a stretch of the data, and without their trend."""

from typing import Any, NamedTuple

import numpy as np

from stjax.data.readings import Data
from stjax.estimation.estimator import Options
from stjax.estimation.means import mean_warning
from stjax.estimation.notice import expected_seconds
from stjax.estimation.report import Report
from stjax.estimation.separation import check_bounds_leave_a_trend
from stjax.estimation.setup import Setup
from stjax.estimation.staging import has_stages
from stjax.models import starting
from stjax.models.encoder import Encoder
from stjax.models.model import Model
from stjax.models.transforms import Untransformed
from stjax.numerics.optimize import Curvature
from stjax.numerics.parameters import parameters, replace, with_parameters
from stjax.selection import stretches, terms
from stjax.selection.charges import charge
from stjax.selection.moves import Layout
from stjax.selection.tabulated import sharing_programs

_EVALUATIONS = 80


class Trial(NamedTuple):
    """A candidate at its estimates. The lower `score` is the better."""

    model: Model
    loglik: float
    size: int
    score: float
    curvature: Curvature
    owners: list[str]
    report: Report

    def guess(self, owners: list[str]) -> Curvature | None:
        """The Hessian in the coordinates of these parameters, if it has them all."""
        kept = np.flatnonzero(np.isin(self.owners, owners))
        if [self.owners[index] for index in kept] != owners:
            return None
        vectors = self.curvature.vectors[kept]
        return Curvature(*np.linalg.eigh(vectors * self.curvature.values @ vectors.T), None)


class Bench(NamedTuple):
    """The data on which candidates compete.

    Attributes:
        data: With `plain`, on the model's scale and less its trend. Then one compiled program
            serves every transform, and none is slowed by the trend's columns.
        jacobian: What the transform adds to their log-likelihood.
        readings: With `plain`, the cells as they were read.
        formula: Without `plain`, as much of the trend as the stretch can tell.
    """

    data: Data
    layout: Layout
    options: Options
    plain: bool
    jacobian: float = 0.0
    readings: np.ndarray | None = None
    formula: str | None = None

    @classmethod
    def of(
        cls,
        model: Model,
        data: Data,
        options: Options,
        mean: Any = None,
        *,
        offered: list[terms.Term] | None = None,
        size: stretches.Size | None = None,
    ) -> "Bench":
        """On a stretch of the data, of a `size` that by default suits the model.

        Args:
            mean: The trend at the cells; by default that of least squares.
            offered: The trend's terms, unless the user stated it.
        """
        plain = is_plain(model, data)
        rows = stretches.times_of(data, size or (stretches.LONG if plain else stretches.SHORT))
        if not plain:
            part = stretches.during(data, rows)
            formula = trend_on(part, model, offered)
            return cls(part, Layout.of(part), options, False, formula=formula)
        problem = Encoder(model, data).problem(data)
        if mean is None:
            left = starting.detrended(model, problem)
        else:
            offset = 0.0 if problem.offset is None else problem.offset
            left = model.transform.forward(np.asarray(problem.values)) - mean - offset
        seen = np.isfinite(left)
        slopes = model.transform.log_slope(np.where(seen, problem.values, 1), seen)
        jacobian = float(np.where(seen, slopes, 0)[rows].sum())
        part = stretches.during(data.with_values(left.reshape(data.shape)), rows)
        return cls(part, Layout.of(part), options, True, jacobian, np.asarray(problem.values)[rows])

    def setup(self, model: Model) -> Setup:
        if self.plain:
            trend = None if model.trend is None else "1"
            model = replace(model, trend=trend, transform=Untransformed(), offset=None)
        else:
            model = replace(model, trend=self.formula)
        setup = Setup.of(model, self.data, self.options, once=True)
        if has_stages(setup.estimator):
            chosen: Any = setup.estimator.criterion
            sample = replace(chosen, solver=chosen.solver.rough())
            return setup._replace(estimator=replace(setup.estimator, criterion=sample))
        return setup

    def on_fixed_sets(self, model: Model) -> Options:
        """With neighbours built for this model: likelihoods compare only on the same sets."""
        chosen: Any = self.setup(model).estimator.criterion
        return self.options._replace(solver=chosen.solver)

    def needs_propagation(self, model: Model) -> bool:
        """Whether `approximation="auto"` takes EP at the starting values. A family that is not
        log-concave is not checked, as EP would cost several times more and might not settle."""
        setup = self.setup(model)
        if model.family is not None and model.family.concave:
            setup = setup.checked_at_the_start()
        return setup.estimator.options.approximation == "ep"

    def seconds(self, model: Model, starts: int) -> float:
        setup = self.setup(model)
        passes = starts * (len(setup.estimator.start) + 25)
        return expected_seconds(setup.estimator, setup.problem, passes)

    def trial(self, model: Model) -> Trial:
        _, problem, estimator, *_ = setup = self.setup(model)
        options = estimator.options._replace(max_steps=_EVALUATIONS)
        found = sharing_programs(replace(estimator, options=options)).run(problem, rough=True)
        if not np.isfinite(found.loglik):
            raise ValueError("the covariance of the data is singular; give the model noise")
        values = estimator.by_name(found.values, problem.shape[2], lambda value: value)
        fitted = with_parameters(estimator.model, values)
        kept = {name: getattr(model, name) for name in ("trend", "offset")}
        kept |= {"transform": model.transform} if self.plain else {}
        cost, layout = 0.0, self.layout
        for name, size in zip(estimator.free.names, estimator.free.sizes, strict=True):
            part = fitted.components.get(name.partition(".")[0])
            static = layout.recurring and getattr(getattr(part, "time", None), "constant", False)
            cost += size * charge(max(layout.stations if static else layout.readings, 5))
        if has_stages(estimator):
            # A sample that stands for all the sets is overfitted in proportion to its weights.
            chosen: Any = estimator.criterion
            weights = np.asarray(chosen.solver.share)
            cost *= (weights**2).sum() / weights.sum()
        loglik = float(found.loglik) + self.jacobian
        assert found.curvature is not None
        scores = loglik, estimator.size, cost - 2 * loglik
        report = setup.finish(found).report
        return Trial(replace(fitted, **kept), *scores, found.curvature, estimator.owners(), report)

    def is_far(self, trial: Trial) -> bool:
        """Whether the model's own mean is far from the data's."""
        if trial.model.scale.reach[0] < 0:
            return False
        encoder, problem, *_ = self.setup(trial.model)
        if self.readings is not None:
            removed = trial.model.transform.forward(self.readings) - problem.values
            problem = replace(problem, values=self.readings, offset=removed)
        return mean_warning(trial.model, trial.report, encoder, problem) is not None


def is_plain(model: Model, data: Data) -> bool:
    """Whether the readings are Gaussian on a scale that is known."""
    bounded = model.floor is not None or data.is_censored
    return model.family is None and not bounded and not parameters(model.transform)


def trend_on(part: Data, model: Model, offered: list[terms.Term] | None) -> str | None:
    """As much of the model's trend as a part of the data can tell: at the least, a constant."""
    if offered is not None:
        model = replace(model, trend=terms.formula(terms.estimable(offered, model, part)))
    try:
        encoder = Encoder(model, part)
        check_bounds_leave_a_trend(model, encoder.problem(part), encoder, part)
    except ValueError:
        return "1"
    return model.trend
