"""`Predictor`: a `Posterior` with the labels of its data, which reads targets and rows."""

import dataclasses
import functools
import warnings
from collections.abc import Sequence
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from stjax.data.labels import listing
from stjax.data.readings import Data
from stjax.data.targets import Targets
from stjax.estimation.estimator import Options
from stjax.estimation.methods import criterion, posterior_solver
from stjax.estimation.refitting import refitted
from stjax.estimation.report import FitWarning, Report
from stjax.estimation.separation import check_bounds_leave_a_trend, separation_warning
from stjax.estimation.weak_prior import weak_prior_for
from stjax.models import context
from stjax.models.encoder import Encoder
from stjax.models.families.family import Family
from stjax.models.model import Model
from stjax.models.noise import Noise
from stjax.models.problem import Problem, has_bounds
from stjax.models.transforms import Log
from stjax.numerics.memory import TooLargeError
from stjax.posterior.distributions import PredictionWarning, PredictiveDistribution, Transformed
from stjax.posterior.history import History
from stjax.posterior.requests import on_cells, request_for
from stjax.posterior.streaming import FilterState, can_stream
from stjax.posterior.tabulated import Readings
from stjax.posterior.targets import targets_of, warn_of_holes
from stjax.solvers import costs
from stjax.solvers.posterior import SINGULAR, Evaluation, Posterior
from stjax.solvers.request import Moments, Request
from stjax.solvers.solver import Solver


@dataclasses.dataclass(eq=False)
class Predictor:
    """A model at its estimates, with the rows that it has seen. Results are NumPy arrays.

    Attributes:
        known: The trend that a fit or an update has already found.
        state: The filter at the last time, once an update has needed it.
    """

    model: Model
    encoder: Encoder
    options: Options
    history: History
    known: Evaluation | None = None
    state: FilterState | None = None

    @property
    def data(self) -> Data:
        return self.history.whole

    @property
    def fields(self) -> Sequence["Predictor"]:
        """Those of the independent fields whose signals multiply: two for a hurdle, or else one."""
        return [self]

    def with_fields(self, fields: Sequence["Predictor"]) -> "Predictor":
        """The predictor that has these `fields`."""
        return fields[0]

    @property
    def required(self) -> list[str]:
        """The covariates that targets must have."""
        return self.encoder.required

    @property
    def covariates(self) -> list[str]:
        """Those that the model reads."""
        return list(dict.fromkeys(name for own in self.fields for name in own.encoder.covariates))

    @property
    def penalised(self) -> bool:
        """Whether the estimates maximise more than the likelihood."""
        return any(
            own.options.penalised or weak_prior_for(own.model, own.problem, own.options)
            for own in self.fields
        )

    @functools.cached_property
    def problem(self) -> Problem:
        return self.encoder.problem(self.data)

    @functools.cached_property
    def solver(self) -> Solver:
        return posterior_solver(self.model, self.problem, self.options)

    @functools.cached_property
    def posterior(self) -> Posterior:
        with self.encoder.naming(self.data):
            return self.solver.condition(self.model, self.problem, self.known)

    def targets(self, at: Any = None, times: Any = None, covariates: Any = None) -> Targets:
        """The places and times that the arguments of `predict` describe."""
        origin, recent = self.encoder.origin, not any(f.model.input_names for f in self.fields)
        targets = targets_of(self.history, origin, at, times, covariates, recent=recent)
        if isinstance(covariates, dict) and (unread := covariates.keys() - self.covariates):
            text = f"The model does not read the covariates {listing(sorted(map(str, unread)))}; it"
            text += f" reads {listing(self.covariates)}."
            warnings.warn(text, PredictionWarning, stacklevel=5)
        for field in self.fields:
            targets.require(field.required)
        return targets

    def request(self, targets: Targets) -> Request:
        return request_for(self.encoder, targets)

    def check_joint(self) -> None:
        """Raise unless its `posterior` at a `request` is the joint law of what it predicts."""

    def moments(self, targets: Targets, lead: int | None) -> Moments:
        """Of the signal less any offset, from the data up to `lead` steps before, or from all."""
        request, found = self.request(targets), None
        if self.state is not None:
            latest = self.encoder.problem(self.history.latest)
            found = self.state.moments(self.model, latest, request, lead)
        found = found or self.posterior.moments(request, lead)
        return Moments(*(np.asarray(on_cells(targets, each)) for each in found))

    def errors(self, key: PRNGKeyArray, targets: Targets, count: int) -> np.ndarray:
        """`(draw, time, target, variable)` joint draws of the signal, less its mean."""
        errors = self.posterior.errors(key, self.request(targets), count)
        return np.asarray(on_cells(targets, errors))

    def noise_at(self, targets: Targets, model: Model | None = None) -> np.ndarray:
        """The variance of a reading's noise, under this model or another of its structure."""
        targets.require(self.model.known_variance)
        noise = Noise.of(model or self.model, self.encoder.known(targets))
        return np.asarray(noise.at(targets.station))

    def offset_at(self, targets: Targets) -> np.ndarray | float:
        offset = self.encoder.offset
        if offset is None:
            return 0.0
        targets.require(offset.covariates)
        logarithm = isinstance(self.model.scale, Log)
        return np.asarray(offset(self.encoder.lookup(targets), or_nothing=logarithm))

    def _family_at(self, targets: Targets, family: Family) -> Family:
        """With the targets' numbers of trials, of which a negative one is NaN."""
        targets.require(family.covariates)
        trials = self.encoder.trials(targets)
        return family.with_trials(None if trials is None else np.where(trials < 0, np.nan, trials))

    def signal(self, targets: Targets, moments: Moments, model: Model) -> Transformed:
        """On the scale of the data, offset included: for a family, the mean of a reading."""
        mean, variance = np.asarray(moments.mean + self.offset_at(targets)), moments.variance
        factor = 1.0 if model.family is None else self._family_at(targets, model.family).factor
        return Transformed(mean + 0 * factor, np.asarray(variance), model.scale, factor=factor)

    def factors(self, targets: Targets, moments: Moments) -> list[Transformed]:
        """The signal of each of the `fields`."""
        return [self.signal(targets, moments, self.model)]

    def predictive(self, targets: Targets, moments: Moments) -> PredictiveDistribution:
        """The distribution of the signal with these moments."""
        return self.signal(targets, moments, self.model)

    def readings(
        self, targets: Targets, moments: Moments, model: Model | None = None
    ) -> Transformed | Readings:
        """The distribution of readings of that signal."""
        model = model or self.model
        signal = self.signal(targets, moments, model)
        noisy = dataclasses.replace(signal, noise=self.noise_at(targets, model))
        return self._of_family(targets, noisy, model)

    def _of_family(
        self, targets: Targets, latent: Transformed, model: Model
    ) -> Transformed | Readings:
        if model.family is None:
            return latent
        return Readings(latent, self._family_at(targets, model.family))

    def cavities(self, targets: Targets) -> Transformed | Readings:
        """The distribution of each of the data's own readings, given all the others."""
        latent = self.signal(targets, self.posterior.cavities(), self.model)
        return self._of_family(targets, latent, self.model)

    def warn_of_holes(self, targets: Targets, moments: Moments, wanted: Any = True) -> None:
        """Of the `wanted` cells that have no prediction."""
        factors = self.factors(targets, moments)
        mean = np.where(wanted, np.sum([factor.mean for factor in factors], axis=0), 0)
        variance = np.sum([factor.variance for factor in factors], axis=0)
        warn_of_holes(targets, self.covariates, mean, variance)

    def laplace_error(self) -> float:
        """The relative error that the Laplace approximation puts in the field's variances."""
        trend = (self.known or self.evaluate(self.model, self.problem)).coefficients
        return self.solver.variance_error(self.model, self.problem, np.asarray(trend))

    def evaluate(self, model: Model, problem: Problem) -> Evaluation:
        """The fit's criterion, and the best trend, at other parameters or for other data."""
        chosen = criterion(model, problem, self.options, 1)
        with self.encoder.naming(self.data):
            found = jax.tree.map(np.asarray, chosen.with_trend(model, problem))
        if not np.isfinite(found.value):
            raise ValueError(SINGULAR)
        return found

    def at(self, model: Model) -> tuple[Self, float]:
        """At other values of the parameters; and the restricted likelihood there."""
        found = self.evaluate(model, self.problem)
        other = dataclasses.replace(self, model=model, known=found, state=None)
        other.problem, value = self.problem, float(found.value)
        if self.options.method != "reml" and found.root.size:
            sizes = np.linalg.svd(found.root, compute_uv=False)
            value += np.log(sizes[: np.count_nonzero(np.diag(found.root))]).sum()
        return other, value

    def updated(self, history: History, report: Report) -> tuple[Self, Report]:
        """After the latest rows of `history`, which goes on from this one's."""
        later, model = dataclasses.replace(self, history=history, state=None), self.model
        if model.factors:
            whole = self.encoder.surroundings(self.encoder.cells(history.whole))
            later.model = model = context.taught(model, whole)
            later.encoder = self.encoder.of(model)
        if censored := history.latest.is_censored:
            later.options = self.options._replace(approximation=self.options.approximation or "ep")
        if not censored and (
            self.state is not None or can_stream(self.solver, model, self.problem)
        ):
            if self.state is None:
                self.state = FilterState.over(model, self.problem, self.options.solver, field=False)
            rows = self.encoder.problem(history.latest)
            state = self.state.advance(model, rows)
            later.state = state or FilterState.over(model, later.problem, "auto", field=True)
            later.known = later.state.evaluation(rows, self.options.method == "reml")
            observed = later.state.observed
        else:
            check_bounds_leave_a_trend(model, later.problem, self.encoder, later.data)
            later.known = later.evaluate(model, later.problem)
            observed = int(np.isfinite(later.problem.values).sum())
            problems = [text for text in report.problems if text != self._separated]
            problems += filter(None, [later._separation(later.problem, report.problems)])
            report = dataclasses.replace(report, problems=tuple(problems))
        return later, report.after_update(
            later.known, np.asarray(self.encoder.trend.to_terms), observed
        )

    @functools.cached_property
    def _separated(self) -> str | None:
        return separation_warning(self.model, self.problem, self.encoder, self.data)

    def _separation(self, problem: Problem, known: tuple[str | None, ...]) -> str | None:
        """What the trend separates in these readings, with a warning unless that is `known`."""
        found = separation_warning(self.model, problem, self.encoder, self.data)
        if found is not None and found not in known:
            warnings.warn(found, FitWarning, stacklevel=4)
        return found

    def one_step_ahead(self) -> Moments:
        """At the cells of a grid, each from the times before it."""
        return Moments(*map(np.asarray, self.posterior.one_step_ahead()))

    def leave_site_out(self, *, if_cheaper_than: int | None = None) -> Moments | None:
        """At the data's cells, by a shortcut; `None` without one, or if such folds cost less."""
        if if_cheaper_than is not None:
            try:
                shortcut = self.solver.cost(self.model, self.problem, "precision").flops
            except ValueError:
                return None
            if shortcut >= if_cheaper_than * self._fold_flops():
                return None
        found = self.posterior.leave_site_out()
        return found and Moments(*map(np.asarray, found))

    def _fold_flops(self) -> float:
        return self.solver.cost(self.model, self.problem, "smooth").flops + costs.FOLD_FLOPS

    def check_folds(self, count: int, refit: bool) -> None:
        """Raise if so many calls of `predict_held_out` would take too long."""
        passes = (costs.PASSES_OF_TREND if self.solver.searches_trend else 1) * (10 if refit else 1)
        if count * passes * self._fold_flops() > costs.MOST_FLOPS / 10:
            raise TooLargeError(
                f"leaving out each of {count} sites or blocks would take hours",
                "use by='blocks' with a few blocks",
            )

    def predict_held_out(
        self, places: np.ndarray, targets: Targets, refit: bool
    ) -> tuple[Model, Moments]:
        """The model, and the signal at some of the data's own places from the others alone."""
        model, problem = self.model, self.problem
        reach = all(p.marginal and p.reads_out and not p.why_no_new_sites() for p in model.parts)
        # Dropping sites keeps the fast solvers usable, where masking them would make gaps.
        dropped = reach and self.solver.exact and problem.events is None
        dropped = dropped and self.solver.name != "sparse"
        kept = np.setdiff1d(np.arange(problem.shape[1]), places)
        rest = problem.take(kept) if dropped else problem.without(places)
        if has_bounds(model, problem):
            check_bounds_leave_a_trend(model, problem.without(places), self.encoder, self.data)
        model = refitted(model, rest, self.options) if refit else model
        if model.family is not None:
            self._separation(problem.without(places), (self._separated,))
        request = self.request(targets).take(places)
        solver = posterior_solver(model, rest, self.options)
        with self.encoder.naming(self.data):
            found = solver.condition(model, rest).moments(
                request._replace(at_known_sites=not dropped)
            )
        return model, Moments(*map(np.asarray, found))

    def ahead(self, targets: Targets, lead: int, refit_on: int | None) -> tuple[Model, Moments]:
        """The model, refitted to the first `refit_on` times if given, and its forecasts."""
        predictor = self
        if refit_on is not None:
            past = self.problem.until(refit_on)
            model = refitted(self.model, past, self.options)
            self._separation(past, (self._separated,))
            predictor = dataclasses.replace(self, model=model, known=None, state=None)
        return predictor.model, predictor.moments(targets, lead)
