"""From a model and labelled data to a search that is ready to run, and back to a record."""

import dataclasses
import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from stjax.data.readings import Data
from stjax.estimation import approximating, data_checks, staging, weak_prior
from stjax.estimation.conditioning import near_singular
from stjax.estimation.estimator import Estimates, Estimator, Options
from stjax.estimation.means import mean_warning
from stjax.estimation.methods import estimator_for
from stjax.estimation.notice import SlowFitWarning, slow_notice
from stjax.estimation.report import Report
from stjax.estimation.separation import check_bounds_leave_a_trend, separation_warning
from stjax.models import starting
from stjax.models.encoder import Encoder
from stjax.models.families.names import suggestion
from stjax.models.model import Model
from stjax.models.problem import Problem, is_gaussian
from stjax.numerics.optimize import Curvature, Point
from stjax.numerics.parameters import check_parameters, parameters, replace, with_parameters
from stjax.numerics.progress import progress_bar
from stjax.solvers import costs
from stjax.solvers.criteria import Likelihood
from stjax.solvers.posterior import SINGULAR
from stjax.space.markov import markov_kernels

_PATIENCE = 120
"""Evaluations for a fit by EP that may well fail, and that has a fit by Laplace to fall back on."""


class Fitted(NamedTuple):
    """The outcome of a fit: the model at its estimates, and how it was tied to the data."""

    model: Any
    report: Report
    encoder: Encoder
    options: Options

    def with_remarks(
        self, *, problems: Iterable[str | None] = (), notes: Iterable[str | None] = ()
    ) -> "Fitted":
        """With more warnings and notes in its report. Empty ones are left out."""
        report = dataclasses.replace(
            self.report,
            problems=(*self.report.problems, *filter(None, problems)),
            notes=(*self.report.notes, *filter(None, notes)),
        )
        return self._replace(report=report)


class Setup(NamedTuple):
    """A fit that is ready to run: `estimator.run(problem)`, eagerly or under `jit`.

    Attributes:
        provisional: Whether its Laplace approximation is to give way to EP, if a check fails.
        reason: Why it is by expectation propagation, if it is.
    """

    encoder: Encoder
    problem: Problem
    estimator: Estimator
    provisional: bool = False
    reason: str = ""

    @classmethod
    def of(
        cls, model: Model, data: Data, options: Options, *, start: bool = True, once: bool = False
    ) -> "Setup":
        """With `start`, parameters that are `None` take values from the data.

        `once` says that it serves a single fit, for which the wait for the compiler matters.
        """
        encoder = Encoder(model, data)
        model, problem, variables = encoder.model, encoder.problem(data), len(data.variables)
        observed, terms = int(np.isfinite(data.values).sum()), len(encoder.trend.names) * variables
        data_checks.check_distinct(model, data, problem)
        check_bounds_leave_a_trend(model, problem, encoder, data)
        if start:
            data_checks.check_enough(observed, terms + len(parameters(model)) - len(options.fixed))
            data_checks.check_variation(model, data, problem)
        model = starting.start(model, encoder, problem) if start else encoder.bind(model)
        check_parameters(model, complete=True)
        if not start:
            options = options._replace(fixed=frozenset(p.name for p in parameters(model)))
        free = sum(np.size(p.value) for p in parameters(model) if p.name not in options.fixed)
        passes = (costs.passes_of_fit(free) if free else 1) if once else None
        approximation, reason = approximating.first_choice(model, problem, options.approximation)
        provisional = options.approximation == "auto" and approximation == "laplace"
        options = options._replace(approximation=approximation)
        to_terms = np.kron(encoder.trend.to_terms, np.eye(variables))
        estimator = estimator_for(model, problem, to_terms, options, passes)
        if start:
            data_checks.check_enough(observed, terms + estimator.size)
        return cls(encoder, problem, estimator, provisional, reason)

    def by_propagation(self, reason: str) -> "Setup":
        """The same fit from the same start, by expectation propagation."""
        options = self.estimator.options._replace(approximation="ep")
        model, to_terms = self.estimator.model, self.estimator.to_terms
        estimator = estimator_for(model, self.problem, to_terms, options)
        return Setup(
            self.encoder, self.problem, estimator, False, approximating.by_propagation(reason)
        )

    def checked_at_the_start(self) -> "Setup":
        """For a batch of fits, which cannot change their approximation midway."""
        if not self.provisional:
            return self
        model, chosen = self.estimator.model, self.estimator.criterion
        try:
            error = self._error(model, chosen.with_trend(model, self.problem).coefficients)
        except ValueError:
            error = np.inf
        if approximating.is_adequate(error):
            return self._replace(provisional=False)
        return self.by_propagation(approximating.finding(error))

    def run(self, progress: bool | None, guess: Curvature | None = None) -> Fitted:
        """Fit eagerly, from any `guess` at the Hessian."""
        if notice := slow_notice(self.estimator, self.problem):
            warnings.warn(notice, SlowFitWarning, stacklevel=5)
        try:
            found = search(self.estimator, self.problem, progress, guess)
        except ValueError:
            with self.encoder.naming(self.encoder.origin):
                self.estimator.criterion.diagnose(self.estimator.model, self.problem)
            raise
        return self.checked(self.finish(found), progress)

    def checked(self, fitted: Fitted, progress: bool | None) -> Fitted:
        """With what the checks of a finished fit find; or a fit by EP, if they call for one."""
        if self.estimator.options.approximation == "laplace":
            trend = fitted.report.trend(np.asarray(self.encoder.trend.to_terms)).coefficients
            error = self._error(fitted.model, trend)
            if approximating.is_adequate(error):
                fitted = fitted.with_remarks(notes=[approximating.adequate_note(error)])
            elif not self.provisional:
                fitted = fitted.with_remarks(problems=[approximating.poor_warning(error)])
            elif (better := self._run_by_propagation(error, progress)) is not None:
                return better
            else:
                remedy = "expectation propagation, which was tried, did not converge"
                fitted = fitted.with_remarks(problems=[approximating.poor_warning(error, remedy)])
        model, problem, encoder = fitted.model, self.problem, self.encoder
        doubts = (
            mean_warning(model, fitted.report, encoder, problem) if self.estimator.size else None,
            near_singular(model, problem),
            data_checks.offset_warning(model, problem),
            separation_warning(model, problem, encoder, encoder.origin),
            self._trend_warning(model),
            *dict.fromkeys(kernel.doubt(problem.sites) for kernel in markov_kernels(model)),
        )
        return fitted.with_remarks(problems=doubts)

    def _error(self, model: Model, trend: Any) -> float:
        chosen = self.estimator.criterion
        assert isinstance(chosen, Likelihood)
        return chosen.solver.variance_error(model, self.problem, np.asarray(trend))

    def _run_by_propagation(self, error: float, progress: bool | None) -> Fitted | None:
        """`None` if that fails for a family that is not log-concave, for which nothing is sure."""
        setup = self.by_propagation(approximating.finding(error))
        if self.estimator.model.family.concave:
            return setup.run(progress)
        options = setup.estimator.options
        brief = options._replace(max_steps=min(options.max_steps, _PATIENCE))
        try:
            fitted = setup._replace(estimator=replace(setup.estimator, options=brief)).run(progress)
        except ValueError:
            return None
        return fitted._replace(options=options) if fitted.report.converged else None

    def _trend_warning(self, model: Model) -> str | None:
        chosen, terms = self.estimator.criterion, self.encoder.trend.names
        if not isinstance(chosen, Likelihood):
            return None
        return chosen.solver.trend_warning(model, self.problem, self.estimator.to_terms, terms)

    def finish(self, found: Estimates) -> Fitted:
        values, estimator = self.problem.values, self.estimator
        observed = int(np.isfinite(values).sum())
        report = Report.of(estimator, found, observed, self.encoder.trend.names, values.shape[2])
        model = with_parameters(estimator.model, report.params)
        fitted = Fitted(model, report, self.encoder, estimator.options)
        fitted = fitted.with_remarks(notes=[self.reason, estimator.weak_prior and weak_prior.NOTE])
        if not is_gaussian(model, self.problem):
            return fitted
        if model.transform.name == "sqrt" and (zeros := (values == 0).sum()):
            note = (
                f"{zeros} readings are 0, where the square root's slope is infinite; the Jacobian "
                "takes it at half the smallest positive reading. No estimate depends on this."
            )
            fitted = fitted.with_remarks(notes=[note])
        for name, series in zip(self.encoder.origin.variables, values.T, strict=True):
            if estimator.size and (advice := suggestion(series)):
                problem = (
                    f"The model is Gaussian, but the readings of {name!r} are {advice.reason}; "
                    f"consider family={advice.family!r}"
                )
                other = ", or transform='boxcox' with floor=0" if advice.family == "tweedie" else ""
                fitted = fitted.with_remarks(problems=[f"{problem}{other}."])
        return fitted


def search(
    estimator: Estimator, problem: Any, progress: bool | None, guess: Curvature | None = None
) -> Estimates:
    """Fit eagerly, with a progress bar."""
    with progress_bar(None, "fitting", progress, unit=" evaluations") as bar:
        best = np.inf

        def tick(point: Point) -> None:
            nonlocal best
            best = np.fmin(best, point.loss)
            bar.set_postfix_str(f"best {-best:.3f}", refresh=False)
            bar.update()

        found = staging.search(estimator, problem, tick, guess)
    if not np.isfinite(found.loglik):
        raise ValueError(SINGULAR)
    return found
