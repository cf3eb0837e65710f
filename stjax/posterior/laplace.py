"""Predictions of a model with a family: Gaussian ones, from pseudo-readings at the mode.

These are moved for the posterior's skew. A count of 0 cuts off the upper tail, and a Gaussian that
is centred at the mode would overstate every mean near it.
"""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from stjax.data.gaps import Gaps
from stjax.data.points import Points
from stjax.estimation.laplace import Laplace, check_mode, mode_at
from stjax.estimation.refitting import refitted
from stjax.estimation.report import FitWarning, Report
from stjax.estimation.separation import separation_warning
from stjax.models.model import Model
from stjax.models.problem import Problem, noise_variance
from stjax.numerics import compiling
from stjax.numerics.parameters import replace
from stjax.posterior.gaussian import GaussianPredictor, restricted
from stjax.posterior.history import History
from stjax.posterior.leave_out import check_folds, leave_each_station_out
from stjax.posterior.moments import predict_arrays
from stjax.posterior.point_predictor import step_by_step
from stjax.posterior.predictor import Predictor
from stjax.posterior.targets import Targets
from stjax.solvers.choice import choose
from stjax.solvers.laplace.latent import Latent, working_model
from stjax.solvers.laplace.mode import Mode
from stjax.solvers.laplace.trend import Frame, best_trend
from stjax.solvers.posterior import Evaluation
from stjax.solvers.request import Moments, Request, Sum
from stjax.solvers.solver import Solver

_PASSES, _SETTLED = 60, 1e-7
_PASSES_A_FOLD = 30
"""A fold costs about so many Gaussian likelihoods."""


@dataclasses.dataclass(eq=False)
class LaplacePredictor(Predictor):
    """`engine` makes the predictor of a Gaussian model for this kind of data."""

    model: Model
    engine: Callable[..., GaussianPredictor] = GaussianPredictor

    def _gaussian(self, model: Model, pseudo: Problem) -> GaussianPredictor:
        inner = self.engine(working_model(model), self.encoder, self.options, self.history)
        inner.problem = pseudo
        return inner

    def _solver(self, problem: Problem) -> Solver:
        return Laplace.of(self.model, problem, self.options.method, self.options.solver).solver

    @functools.cached_property
    def _plain(self) -> GaussianPredictor:
        """For what does not rest on the readings."""
        return self.engine(self.model, self.encoder, self.options, self.history)

    @functools.cached_property
    def _trend(self) -> np.ndarray:
        """The estimates, as `(term, variable)` coefficients of the orthonormal columns."""
        to_terms = self.encoder.trend.to_terms
        if not len(to_terms):
            return np.zeros((0, self.problem.shape[2]))
        return self.encoder.trend.from_terms(self.model.coefficients)

    @functools.cached_property
    def smoother(self) -> GaussianPredictor:
        mode = mode_at(self._solver(self.problem), self.model, self.problem, self._trend)
        return self._gaussian(self.model, self._pseudo(self.model, self.problem, self._trend, mode))

    @functools.cached_property
    def _filter(self) -> GaussianPredictor:
        return self._gaussian(self.model, self._filtered(self.model, self._trend))

    def _pseudo(self, model: Model, problem: Problem, trend: np.ndarray, mode: Mode) -> Problem:
        check_mode(mode, self.encoder, self.data)
        return _with_pseudo(
            problem, trend, *_at_mode(self._solver(problem), model, problem, mode.eta, None)
        )

    def _filtered(self, model: Model, trend: np.ndarray) -> Problem:
        """Pseudo-readings that rest on no later reading: each is at its own time's filtered mode.

        Those at the smoothed mode would let the future into a forecast. All the times take a step
        in each pass of the filter, and a time's step depends on the earlier times alone.
        """
        problem, solver = self.problem, self._solver(self.problem)
        design = np.broadcast_to(
            problem.design, (len(problem.design), *problem.shape[1:2], len(trend))
        )
        steps = np.arange(problem.shape[0])
        own = Request(problem.sites, steps, lambda i: design[:, i], lambda _: problem.inputs)
        offset = 0.0 if problem.offset is None else problem.offset
        noise, gaps = noise_variance(model.noise, problem.known), np.isnan(problem.values)
        family: Any = model.family
        eta, spread = np.full(problem.shape, np.nan), np.zeros(problem.shape)
        for _ in range(_PASSES):
            found = _stepping(solver, model, problem, eta, trend)
            values, variances, eta, unit = jax.tree.map(np.asarray, found)
            pseudo = _with_pseudo(problem, trend, values, variances)
            signal, spread = predict_arrays(
                working_model(model), pseudo, own, 0, self.options.solver
            )
            kept = variances / (noise + variances)
            spread = kept * (kept * spread + noise)
            step = np.where(gaps, 0, values + (signal + offset - values) * kept - eta)
            if not abs(step / unit).max() > _SETTLED:
                break
            eta = eta + (step if family.constant_information else step.clip(-1.5 * unit, unit))
        if family.constant_information:
            return pseudo  # pyright: ignore[reportPossiblyUnboundVariable]
        return _with_pseudo(problem, trend, *_at_mode(solver, model, problem, eta, spread))

    def _refreshed(self, model: Model, problem: Problem) -> tuple[Evaluation, Problem]:
        """The likelihood and the best trend of other data, and their pseudo-readings."""
        found, mode = jax.tree.map(np.asarray, _best(self._solver(problem), model, problem))
        trend = found.coefficients.reshape(-1, problem.shape[2])
        pseudo = self._pseudo(model, problem, trend, mode)
        if not np.isfinite(trend).all():
            raise ValueError(
                "the trend has no best coefficients for these readings; use a simpler trend"
            )
        return found, pseudo

    def _separation(self, problem: Problem, known: tuple[str | None, ...]) -> str | None:
        """What the trend separates in these readings, with a warning unless that is `known`."""
        found = separation_warning(self.model, problem, self.encoder, self.data)
        if found is not None and found not in known:
            warnings.warn(found, FitWarning, stacklevel=4)
        return found

    @functools.cached_property
    def _separated(self) -> str | None:
        return separation_warning(self.model, self.problem, self.encoder, self.data)

    def moments(self, targets: Targets, lead: int | None) -> Moments:
        if lead is None or targets.steps.min() - lead >= self.history.steps - 1 > 0:
            return self.smoother.moments(targets, None)
        return self.ahead(targets, lead, None)[1]

    def noise_at(self, targets: Targets, model: Any = None) -> np.ndarray:
        return self._plain.noise_at(targets, model)

    def errors(self, key: Any, targets: Targets, n: int) -> np.ndarray:
        return self.smoother.errors(key, targets, n)

    def errors_at_many(self, key: Any, targets: Targets, n: int) -> np.ndarray:
        return self.smoother.errors_at_many(key, targets, n)

    def variance_of_sums(self, targets: Targets, sums: list[Sum]) -> np.ndarray | None:
        return self.smoother.variance_of_sums(targets, sums)

    def updated(self, history: History, report: Report) -> tuple[Self, Report]:
        """New readings move the mode at earlier times too, so it is found again over them all."""
        later = dataclasses.replace(self, history=history)
        found = later._refreshed(self.model, later.problem)[0]
        observed = int(np.isfinite(later.problem.values).sum())
        problems = [p for p in report.problems if p != self._separated]
        problems += filter(None, [later._separation(later.problem, report.problems)])
        report = dataclasses.replace(report, problems=tuple(problems))
        return later, report.after_update(found, self.encoder.trend.to_terms, observed)

    def at(self, model: Model) -> tuple[Self, float]:
        found, pseudo = self._refreshed(model, self.problem)
        trend = self.encoder.trend.to_terms @ pseudo.trend
        other = dataclasses.replace(self, model=replace(model, coefficients=trend))
        other.problem, other.smoother = self.problem, self._gaussian(model, pseudo)
        return other, restricted(found)

    def check_folds(self, count: int, refit: bool) -> None:
        flops = choose(working_model(self.model), self.problem, "likelihood").flops
        check_folds(count * flops * _PASSES_A_FOLD * (10 if refit else 1), count)

    def hiding(self, index: np.ndarray, request: Request, refit: bool) -> tuple[Model, Moments]:
        # Claiming the most gaps possible lets every fold share one program.
        size = self.problem.values.size
        rest = replace(self.problem.without(index), gaps=Gaps(size, size))
        model = refitted(self.model, rest, self.options) if refit else self.model
        pseudo = self._refreshed(model, rest)[1]
        self._separation(rest, (self._separated,))
        return model, predict_arrays(working_model(model), pseudo, request, None)

    def unforeseen(self, targets: Targets) -> Moments:
        """For Points, the other stations' pseudo-readings stay at the mode of all the data."""
        if not isinstance(self.data, Points):
            return self.moments(targets, 1)
        pseudo = self.smoother.problem
        mean, variance = leave_each_station_out(self.smoother.model, pseudo)
        return mean, variance - noise_variance(self.smoother.model.noise, pseudo.known)

    def ahead(self, targets: Targets, lead: int, refit_on: int | None) -> tuple[Model, Moments]:
        if isinstance(self.data, Points):
            return step_by_step(self, targets, lead, refit_on)
        if refit_on is None:
            return self.model, self._filter.moments(targets, lead)
        past = self.problem.until(refit_on)
        model = refitted(self.model, past, self.options)
        self._separation(past, (self._separated,))
        pseudo = self._filtered(model, self._refreshed(model, past)[1].trend)
        return model, self._gaussian(model, pseudo).moments(targets, lead)


def _with_pseudo(problem: Problem, trend: np.ndarray, values: Any, variances: Any) -> Problem:
    values = np.where(np.isnan(problem.values), np.nan, values)
    known = np.asarray(variances) + (0 if problem.known is None else problem.known)
    return replace(problem, values=values, known=known, trend=trend)


@compiling.jit
def _at_mode(
    solver: Solver, model: Model, problem: Problem, eta: Any, spread: Any
) -> tuple[Array, Array]:
    """Pseudo-readings and their variances. `spread` is as in `Latent.skew`."""
    latent = Latent.of(solver, model, problem)
    variances = latent.variances(eta)
    return eta + variances * latent.score(eta) + latent.skew(eta, spread), variances


@compiling.jit
def _stepping(
    solver: Solver, model: Model, problem: Problem, eta: Any, trend: Any
) -> tuple[Array, Array, Array, Array]:
    """Those of a step from `eta` towards the mode; then that point, and its unit.

    The step is the first where `eta` is NaN.
    """
    latent = Latent.of(solver, model, problem)
    guess, first = latent.with_trend(trend).first_step()
    variances = jnp.where(jnp.isnan(eta), first, latent.step_variances(eta))
    eta = jnp.where(jnp.isnan(eta), guess, eta)
    return eta + variances * latent.score(eta), variances, eta, latent.unit(1 / variances)


@compiling.jit
def _best(solver: Solver, model: Model, problem: Problem) -> tuple[Evaluation, Mode]:
    latent = Latent.of(solver, model, problem)
    frame = Frame.of(latent)
    best = best_trend(latent, frame, jnp.nan + latent.mean)
    root = Frame.of(latent, best.mode.eta).root
    return Evaluation(best.value, frame.coefficients(best.x), root), best.mode
