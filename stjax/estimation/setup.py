"""From a model and labelled data to a search that is ready to run, and back to a record."""

import dataclasses
import warnings
from typing import Any, NamedTuple

import numpy as np

from stjax.data.readings import Data
from stjax.estimation import data_checks, staging
from stjax.estimation.conditioning import near_singular
from stjax.estimation.estimator import Estimates, Estimator, Options
from stjax.estimation.methods import criterion
from stjax.estimation.notice import SlowFitWarning, slow_notice
from stjax.estimation.report import Report
from stjax.estimation.separation import separation_warning
from stjax.models import starting
from stjax.models.encoder import Encoder
from stjax.models.families.names import suggestion
from stjax.models.model import Model
from stjax.models.problem import Problem
from stjax.numerics.optimize import Curvature, Point
from stjax.numerics.parameters import check_parameters, parameters, with_parameters
from stjax.numerics.progress import progress_bar
from stjax.solvers import costs
from stjax.solvers.criteria import Likelihood
from stjax.solvers.neighbours.solver import Neighbours
from stjax.solvers.posterior import SINGULAR


class Fitted(NamedTuple):
    """The outcome of a fit: the model at its estimates, and how it was tied to the data."""

    model: Any
    report: Report
    encoder: Encoder
    options: Options


class Setup(NamedTuple):
    """A fit that is ready to run: `estimator.run(problem)`, eagerly or under `jit`."""

    encoder: Encoder
    problem: Problem
    estimator: Estimator

    @classmethod
    def of(
        cls, model: Model, data: Data, options: Options, *, start: bool = True, once: bool = False
    ) -> "Setup":
        """With `start`, parameters that are `None` take values from the data.

        `once` says that it serves a single fit, for which the wait for the compiler matters.
        """
        encoder = Encoder(model, data)
        problem, variables = encoder.problem(data), len(data.variables)
        observed, terms = int(np.isfinite(data.values).sum()), len(encoder.trend.names) * variables
        data_checks.check_distinct(model, data, problem)
        if start:
            data_checks.check_enough(observed, terms + len(parameters(model)) - len(options.fixed))
            data_checks.check_variation(model, data, problem)
        model = starting.start(model, encoder, problem) if start else encoder.bind(model)
        check_parameters(model, complete=True)
        if not start:
            options = options._replace(fixed=frozenset(p.name for p in parameters(model)))
        free = sum(np.size(p.value) for p in parameters(model) if p.name not in options.fixed)
        passes = (costs.passes_of_fit(free) if free else 1) if once else None
        chosen = criterion(model, problem, options.method, options.solver, passes)
        if isinstance(solver := getattr(chosen, "solver", None), Neighbours):
            options = options._replace(solver=solver.text)
        estimator = Estimator.of(
            model, chosen, np.kron(encoder.trend.to_terms, np.eye(variables)), options
        )
        if start:
            data_checks.check_enough(observed, terms + estimator.size)
        return cls(encoder, problem, estimator)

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
        fitted = self.finish(found)
        doubts = (
            near_singular(fitted.model, self.problem),
            data_checks.offset_warning(fitted.model, self.problem),
            separation_warning(fitted.model, self.problem, self.encoder, self.encoder.origin),
            self._trend_warning(fitted.model),
        )
        problems = (*fitted.report.problems, *filter(None, doubts))
        return fitted._replace(report=dataclasses.replace(fitted.report, problems=problems))

    def _trend_warning(self, model: Model) -> str | None:
        chosen, terms = self.estimator.criterion, self.encoder.trend.names
        if not isinstance(chosen, Likelihood):
            return None
        return chosen.solver.trend_warning(model, self.problem, self.estimator.to_terms, terms)

    def finish(self, found: Estimates) -> Fitted:
        values, estimator = self.problem.values, self.estimator
        observed = int(np.isfinite(values).sum())
        report = Report.of(estimator, found, observed, self.encoder.trend.names, values.shape[2])
        if estimator.model.transform.name == "sqrt" and (zeros := (values == 0).sum()):
            note = (
                f"{zeros} readings are 0, where the square root's slope is infinite; the Jacobian "
                "takes it at half the smallest positive reading. No estimate depends on this."
            )
            report = dataclasses.replace(report, notes=(*report.notes, note))
        if estimator.model.family is None and estimator.size:
            for name, series in zip(self.encoder.origin.variables, values.T, strict=True):
                if advice := suggestion(series):
                    problem = (
                        f"The model is Gaussian, but the readings of {name!r} are {advice.reason}; "
                        f"consider family={advice.family!r}."
                    )
                    report = dataclasses.replace(report, problems=(*report.problems, problem))
        return Fitted(
            with_parameters(estimator.model, report.params), report, self.encoder, estimator.options
        )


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
