"""What every engine offers once it has parameters and data."""

import abc
import dataclasses
import functools
from typing import Any, Self

import numpy as np

from stjax.data.panel import Panel
from stjax.data.points import Points
from stjax.data.times import show
from stjax.estimation.estimator import Options
from stjax.estimation.report import Report
from stjax.models.encoder import Encoder
from stjax.models.problem import Problem
from stjax.posterior.distributions import Law, Readings, Transformed
from stjax.posterior.history import History
from stjax.posterior.point_targets import PointTargets, check_pairs
from stjax.posterior.targets import Targets
from stjax.solvers.request import Moments, Request, Sum


@dataclasses.dataclass(eq=False)
class Predictor(abc.ABC):
    """A model at its estimates, with the rows that it has seen. Results are unlabelled."""

    model: Any
    encoder: Encoder
    options: Options
    history: History

    @property
    def data(self) -> Panel:
        return self.history.whole

    @functools.cached_property
    def problem(self) -> Problem:
        return self.encoder.problem(self.data)

    def targets(self, at: Any = None, times: Any = None, covariates: Any = None) -> Targets:
        """The places and times that the arguments of `predict` describe."""
        origin, history = self.encoder.origin, self.history
        if isinstance(origin, Points) or isinstance(at, Points):
            listed = PointTargets(self.encoder, self.data, at, times, covariates)
            if isinstance(origin, Points):
                check_pairs(self.model, listed.sites)
            listed.require(self.encoder.trend.covariates)
            return listed
        if times is None and isinstance(at, Panel):
            times = at.times
        if times is None:
            steps = np.arange(history.steps)
        elif isinstance(times, slice):
            steps = origin.steps_to(self.data.select(times=times).times)
        else:
            steps = origin.steps_to(times)
        if not len(steps) or len(set(steps)) < len(steps):
            raise ValueError("times must name at least one time, and none twice")
        if steps.min() < 0:
            raise ValueError(
                f"time {show(origin.times_at(steps.min())[0])} is before the data, which start at "
                f"{show(origin.times[0])}"
            )
        recent = steps.min() >= history.offset and not self.model.input_names
        targets = Targets(
            self.encoder, history.latest if recent else self.data, at, steps, covariates
        )
        targets.require(self.encoder.trend.covariates)
        return targets

    def offset_at(self, targets: Targets) -> Any:
        if self.encoder.offset is None:
            return 0.0
        targets.require(self.encoder.offset.covariates)
        return self.encoder.offset(targets.lookup)

    def law(self, targets: Targets, moments: Moments, noise: bool, model: Any = None) -> Law:
        """Of the signal with these moments or, with `noise`, of readings."""
        model = model or self.model
        signal = self.signal(targets, moments, model)
        if not noise:
            return signal
        noisy = dataclasses.replace(signal, noise=self.noise_at(targets, model))
        if model.family is None:
            return noisy
        return Readings(noisy, model.family.with_trials(noisy.factor))

    def signal(self, targets: Targets, moments: Moments, model: Any) -> Transformed:
        """On the scale of the data, offset included: for a family, the mean of a reading."""
        mean, family = moments[0] + self.offset_at(targets), model.family
        if family is None:
            return Transformed(mean, moments[1], model.transform)
        targets.require(list(family.covariates))
        most = family.with_trials(self.encoder.trials(targets.lookup)).most
        most = 1.0 if most is None else np.where(np.less(most, 0), np.nan, most)
        return Transformed(mean + 0 * most, moments[1], family.link, factor=most)

    @abc.abstractmethod
    def moments(self, targets: Targets, lead: int | None) -> Moments:
        """Of the signal less any offset, from the data up to `lead` steps before, or from all."""

    @abc.abstractmethod
    def noise_at(self, targets: Targets, model: Any = None) -> np.ndarray:
        """The variance of a reading's noise, under this model or another of its structure."""

    @abc.abstractmethod
    def errors(self, key: Any, targets: Targets, n: int) -> np.ndarray:
        """`(draw, time, target, variable)` joint draws of the signal, less its mean."""

    @abc.abstractmethod
    def updated(self, history: History, report: Report) -> tuple[Self, Report]:
        """After the latest rows of `history`, which goes on from this one's."""

    def without(self, index: np.ndarray, targets: Targets, refit: bool) -> tuple[Any, Moments]:
        """The model, and the signal at the fitted sites `index`, from the other sites alone."""
        return self.hiding(index, targets.request(index), refit)

    def hiding(self, index: np.ndarray, request: Request, refit: bool) -> tuple[Any, Moments]:
        """The same at any targets."""
        raise NotImplementedError

    def unforeseen(self, targets: Targets) -> Moments:
        """What residuals are measured from: the time before or, for Points, the other stations."""
        if not isinstance(self.data, Points):
            return self.moments(targets, 1)
        found = self.leave_each_site_out(0, False)
        assert found is not None
        return found[0], found[1] - self.noise_at(targets)

    def variance_of_sums(self, targets: Targets, sums: list[Sum]) -> np.ndarray | None:
        """Of the signal on the model's scale, over `(sum, time, variable)`; `None` if only draws
        can tell."""
        return None

    def errors_at_many(self, key: Any, targets: Targets, n: int) -> np.ndarray:
        """`errors`, which may be approximate where they would need a matrix over many targets."""
        return self.errors(key, targets, n)

    def at(self, model: Any) -> tuple[Self, float]:
        """At other values of the parameters; and the likelihood there, with the trend integrated
        out."""
        raise ValueError("parameter_error needs a likelihood, and this model has none")

    def knowing(self, report: Report) -> None:  # noqa: B027
        """Take from the fit whatever it need not compute again."""

    @abc.abstractmethod
    def ahead(self, targets: Targets, lead: int, refit_on: int | None) -> tuple[Any, Moments]:
        """The model, refitted to the first `refit_on` times if given, and its forecasts."""

    def check_folds(self, count: int, refit: bool) -> None:  # noqa: B027
        """Raise if so many calls of `without` would take too long."""

    def leave_each_site_out(self, sites: int, refit: bool) -> Moments | None:
        """Of every reading, given the other sites', if there is a shortcut."""
        return None
