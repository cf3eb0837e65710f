"""`Fit`: a model with its data, which fills gaps, maps and forecasts."""

import copy
import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import numpy as np
import pandas as pd

from stjax.data.aligning import Axis, arrange
from stjax.data.readings import Data
from stjax.data.targets import Targets
from stjax.estimation import approximating
from stjax.estimation.estimator import Options
from stjax.estimation.report import Report
from stjax.estimation.setup import Fitted
from stjax.estimation.staging import doubling
from stjax.estimation.wald import normal_quantile
from stjax.models.encoder import Encoder
from stjax.models.model import Model
from stjax.models.problem import Problem
from stjax.models.simulation import as_key
from stjax.models.transforms import Log
from stjax.numerics.arrays import in_float64
from stjax.numerics.parameters import is_off, replace
from stjax.posterior import effects, totals
from stjax.posterior.areas import Areas
from stjax.posterior.bounded import summary_within
from stjax.posterior.cross_validation import cross_validate
from stjax.posterior.history import History
from stjax.posterior.parameter_error import draws_with_parameter_error
from stjax.posterior.parts import names_of
from stjax.posterior.predictor import Predictor
from stjax.posterior.pure import as_count
from stjax.posterior.residuals import standardised, whiteness
from stjax.posterior.scores import Validation
from stjax.posterior.streaming import FilterState
from stjax.posterior.targets import check_size
from stjax.saving import records
from stjax.selection.choice import Choice
from stjax.solvers.neighbours.solver import Neighbours
from stjax.solvers.request import Moments
from stjax.space.markov import markov_kernels
from stjax.workflow.results import checking
from stjax.workflow.results.base import Result
from stjax.workflow.results.fit_report import FitReport, fields_of
from stjax.workflow.results.summary import axis_labels, describe
from stjax.workflow.results.view import View

if TYPE_CHECKING:
    import xarray as xr


class Fit(Result):
    """What `st.fit` and `st.condition` return.

    Predictions are xarray Datasets with `prediction`, `sd`, `lower` and `upper` over
    `(time, site, variable)`, on the scale of the data. They describe the signal, unless
    `noise=True`, and include the uncertainty of the trend; that of the other parameters only with
    `parameter_error=True`. With a family, the signal is the mean of a reading.

    Attributes:
        choice: For a fit by `st.auto`, what it chose and why; otherwise `None`.
    """

    model: Model
    choice: Choice | None = None
    _kind_of_predictor: ClassVar[type[Predictor]] = Predictor

    def __init__(
        self,
        model: Model,
        report: Report,
        encoder: Encoder,
        options: Options,
        history: History | None = None,
        running: FilterState | None = None,
    ) -> None:
        history, trend = history or History(encoder.origin), encoder.trend
        known = report.trend(np.asarray(trend.to_terms)) if trend.is_reversible else None
        self._take(
            self._kind_of_predictor(model, encoder, options, history, known, running), report
        )

    def _take(self, predictor: Predictor, report: Report) -> None:
        model, self.encoder = predictor.model, predictor.encoder
        if "trend" in report.params:
            model = replace(model, coefficients=np.nan_to_num(report.params["trend"]))
        super().__init__(model, report)
        self._doubled: tuple[float, str] | None = None
        self._predictor, self.history, self.options = (
            predictor,
            predictor.history,
            predictor.options,
        )

    @property
    def report(self) -> FitReport:
        """The fit's plain numbers. Called, as `fit.report("fit.html")`, it writes a page."""
        return FitReport.of_fit(self._report, self)

    @report.setter
    def report(self, report: Report) -> None:  # pyright: ignore[reportIncompatibleVariableOverride]
        self._report = Report(**fields_of(report))

    @property
    def candidates(self) -> pd.DataFrame:
        """What `st.auto` tried, with the scores; the lower is the better."""
        if self.choice is None:
            raise AttributeError("only a fit by st.auto has candidates")
        return self.choice.candidates

    @property
    def data(self) -> Data:
        """All the rows, those added by `update` included."""
        return self.history.whole

    @property
    def problem(self) -> Problem:
        return self._predictor.problem

    @property
    def parts(self) -> "dict[str, Fit]":
        """The fits of a hurdle's two models by name; or else this one, with no name."""
        return {"": self}

    @property
    def terms(self) -> list[str]:
        """The names of the rows of `params["trend"]`."""
        return self.encoder.trend.names

    @property
    def exact(self) -> bool:
        """Whether the likelihood is the model's own: by no `approximation`, nor by a lattice's
        approximate method."""
        return self.method in ("ml", "reml") and self.approximation is None

    @property
    def approximation(self) -> str | None:
        if self.solver == Neighbours.name:
            return self.options.solver
        if self.model.family is not None or self.options.approximation == "ep":
            return self.options.approximation or "laplace"
        return None

    @in_float64
    def _doubling(self) -> tuple[float, str]:
        if self._doubled is None:
            problem = self.encoder.problem(self.encoder.origin)
            self._doubled = doubling(
                self.options.solver, self.model, problem, self.report, self.options.penalised
            )
        return self._doubled

    def notes(self) -> list[str]:
        return super().notes() + ([self._doubling()[1]] if self.solver == Neighbours.name else [])

    def diffuse_states(self) -> int:
        parts = (part.unscaled for part in self.model.parts if part.markov)
        return sum(part.outline(self.encoder.anchor)[1] for part in parts)

    def labels(self, name: str) -> Sequence[Sequence[str]] | None:
        return axis_labels(self.model, self.encoder, name)

    def facts(self) -> dict[str, str]:
        model = self.model
        parts = [
            name
            if name and part.is_effect
            else f"{name}: {describe(part)}"
            if name
            else describe(part)
            for name, part in model.components.items()
        ]
        facts = {
            "Model": " + ".join(parts if is_off(model.noise) else [*parts, "noise"]),
            "Trend": model.trend or "none",
            "Transform": model.transform.name,
            "Data": self.history.describe(self.encoder.origin, self.report.observed),
        }
        if model.offset is not None:
            facts["Trend"] += f"; offset {model.offset}"
        if model.tied:
            facts["Tied"] = "; ".join(f"{follower} = {leader}" for follower, leader in model.tied)
        if domains := dict.fromkeys(str(field.domain) for field in markov_kernels(model)):
            facts["Model"] += f"; on {' and '.join(domains)}"
        if model.floor is not None:
            facts["Transform"] += f", with a floor at {model.floor:g}"
        if model.family is not None:
            link = model.family.link.name.replace("none", "identity")
            facts = {("Family" if k == "Transform" else k): text for k, text in facts.items()}
            facts["Family"] = f"{describe(model.family)}, {link} link"
        facts |= super().facts()
        if self.approximation:
            name = approximating.NAMES.get(self.approximation, "Vecchia approximation")
            facts["Method"] = f"{name}; {facts['Method']}"
        return facts

    @in_float64
    def check(self, key: Any = 0) -> pd.DataFrame:
        """Set the fit against its own data. A row that is not `ok` has a `finding` that says why.

        The mean, the shares of zeros and of censored readings, the sd and the extremes of the
        `data` stand beside those of data sets drawn from the `model`, of which 99% lie from `lower`
        to `upper`. The last rows are of convergence and of any approximation.
        """
        return checking.check(self, as_key(key))

    @in_float64
    def smooth(
        self,
        *,
        noise: bool = False,
        level: float = 0.95,
        parameter_error: bool = False,
        median: bool = False,
    ) -> "xr.Dataset":
        """The signal at the fitted sites and times, gaps included, given all the data.

        With `noise`, or where the signal is all of a reading, a censored cell has the distribution
        of the reading that was taken there, which keeps within its limit.
        """
        found = self.predict(
            noise=noise, level=level, parameter_error=parameter_error, median=median
        )
        if not self.data.is_censored or not (noise or self._signal_is_reading()):
            return found
        targets, problem = self.targets(None, None, None), self.problem
        limits, side = np.asarray(problem.values), np.asarray(problem.censored)
        own = summary_within(self._predictor.cavities(targets), limits, side, level)
        exact = targets.label(side == 0)
        return found.assign({k: found[k].where(exact, targets.label(own[str(k)])) for k in found})

    def _signal_is_reading(self) -> bool:
        model = self.model
        gaussian = isinstance(model, Model) and model.family is None
        return gaussian and is_off(model.noise) and not model.known_variance

    @in_float64
    def predict(
        self,
        at: Any = None,
        *,
        times: Any = None,
        lead: int | None = None,
        covariates: Any = None,
        noise: bool = False,
        level: float = 0.95,
        parameter_error: bool = False,
        median: bool = False,
        parts: str | Sequence[str] | None = None,
        scale: str = "data",
    ) -> "xr.Dataset":
        """The signal at any sites and times.

        Args:
            at: A table or file of sites with their covariates, an array of coordinates, station
                names, a grid (`st.grid`, a dict of axes, or an xarray object), or a Panel, whose
                times and covariates are used and whose values are not. By default the fitted sites.
                With `Points`, or a table that has a column of times, results are over
                `(point, variable)`.
            times: Labels or a slice, which may lie in the future. By default the fitted times.
            lead: Use only the data up to `lead` steps before each time, for the trend as well.
            covariates: Arrays by name, a DataFrame with a row for each time, or a Panel.
            noise: Add measurement noise, to predict a reading.
            level: Of the interval from `lower` to `upper`.
            parameter_error: Widen `sd` and the interval for the parameters being estimates. It
                costs up to four more predictions for each parameter.
            median: Add the `median`. `prediction` is the mean, which a long tail can carry far.
            parts: Predict the sum of only these: components by name (a lone one is `"field"`),
                `"trend"` and `"offset"`.
            scale: `"link"` leaves the result on the scale of the link or the transform.
        """
        normal_quantile(level)
        view = self._view(parts, scale, noise)
        targets = view.targets(at, times, covariates)
        predictive = view.predictive(targets, lead, noise)
        summary = predictive.summary(level)
        if parameter_error:
            wide = view.predictive(targets, lead, noise, parameter_error=True).summary(level)
            summary = wide | {"prediction": summary["prediction"]}
        if median:
            summary["median"] = predictive.quantile(0.5)
        return targets.dataset(summary, level=level)

    @in_float64
    def quantile(
        self,
        chances: float | Sequence[float],
        at: Any = None,
        *,
        times: Any = None,
        lead: int | None = None,
        covariates: Any = None,
        noise: bool = False,
        parameter_error: bool = False,
    ) -> "xr.DataArray":
        """Quantiles of the signal or, with `noise`, of a reading; see `predict`.

        Several `chances` give a first dimension `chance`.
        """
        given = np.asarray(chances)
        valid = given.dtype.kind == "f" and given.ndim < 2 and given.size
        if not (valid and ((given > 0) & (given < 1)).all()):
            raise ValueError(f"chances is {chances!r:.40}, but each must lie between 0 and 1")
        targets = self.targets(at, times, covariates)
        predictive = self._view().predictive(targets, lead, noise, parameter_error=parameter_error)
        values = np.array([predictive.quantile(chance) for chance in given.ravel()])
        found = targets.label(values, "quantile", "chance").assign_coords(chance=given.ravel())
        return found if given.ndim else found.squeeze("chance")

    def _view(self, parts: Any = None, scale: str = "data", noise: bool = False) -> View:
        return View.of(self._predictor, self.report, parts, scale, noise)

    @in_float64
    def exceedance(
        self,
        limit: Any,
        at: Any = None,
        *,
        times: Any = None,
        lead: int | None = None,
        covariates: Any = None,
        noise: bool = False,
        parameter_error: bool = False,
        parts: str | Sequence[str] | None = None,
    ) -> "xr.DataArray":
        """The probability that the signal or, with `noise`, a reading is above `limit`.

        `limit` is on the scale of the data: a number, or one for each variable. The other
        arguments are those of `predict`.
        """
        variables = self.encoder.origin.variables
        limits = np.asarray(arrange(limit, [Axis("variable", variables)], "limit"))
        if (
            limits.dtype.kind not in "iuf"
            or limits.shape not in ((), (len(variables),))
            or np.isnan(limits).any()
        ):
            raise ValueError(
                f"limit is {limit!r:.40}, but it must be a number, or one for each variable"
            )
        view = self._view(parts, noise=noise)
        targets = view.targets(at, times, covariates)
        predictive = view.predictive(targets, lead, noise, parameter_error=parameter_error)
        chances = targets.label(predictive.exceedance(limits.astype(float)), "exceedance")
        return chances.assign_attrs(limit=limits.tolist())

    def relative_risk(
        self, at: Any = None, *, limit: float = 1.0, level: float = 0.95, **options: Any
    ) -> "xr.Dataset":
        """The signal without its offset, and its `exceedance`: the chance that it is above `limit`.

        With the log of expected counts as the offset, that is the relative risk; with the log of a
        population, the rate. The `options` are `times`, `lead`, `covariates` and `parameter_error`.
        """
        model = self.model
        if not isinstance(model, Model) or not isinstance(model.scale, Log) or model.offset is None:
            raise ValueError(
                "a relative risk needs a log link and an offset, as in family='poisson', "
                "offset='log(expected)'"
            )
        parts = [name for name in names_of(model) if name != "offset"]
        found = self.predict(at, level=level, parts=parts, **options)
        above = self.exceedance(limit, at, parts=parts, **options)
        return found.assign(exceedance=above).assign_attrs(limit=limit)

    @in_float64
    def effect(
        self,
        name: str,
        values: Any = None,
        *,
        others: Mapping[str, Any] | None = None,
        level: float = 0.95,
    ) -> "xr.Dataset":
        """How the trend and its random effects change with one covariate, on the link's scale.

        A curve or a factor is measured from its mean over the covariate's distinct values, and a
        group's effect from 0. Results are over `(name, variable)`.

        Args:
            values: By default each level, or 100 even steps over the data's range.
            others: Values of the other covariates, which matter under interactions and random
                slopes. By default each is at its median, or its commonest level.
        """
        if len(self.parts) > 1:
            raise ValueError("a hurdle has two trends; ask fit.presence or fit.amount")
        return effects.effect(self._predictor, name, values, others or {}, level)

    @in_float64
    def total(
        self,
        at: Any = None,
        weights: Any = None,
        by: Any = None,
        *,
        times: Any = None,
        covariates: Any = None,
        level: float = 0.95,
        parameter_error: bool = False,
        parts: str | Sequence[str] | None = None,
        method: str = "auto",
    ) -> "xr.Dataset":
        """Weighted sums of the signal over places, at each time, with their uncertainty.

        The attribute `method` says how the `sd` was found. The interval is normal; log-normal for a
        signal that cannot be negative, and beta for one with a maximum too. A place that is listed
        twice counts once. The other arguments are those of `predict`.

        Args:
            weights: A number such as a cell's area, one for each place, the name of a column of
                `at`, or `"mean"` for averages, which weigh a grid in degrees by area. By default 1.
            by: A label for each place, or the name of such a column, for a sum over each group.
            method: `"moments"` sums the cells' predicted means. `"expansion"` corrects the total at
                the mode to a mean, as sdmTMB does; `"auto"` takes it for a Laplace fit on a mesh.
        """
        predictor = self._view(parts).predictor
        targets = predictor.targets(at, times, covariates)
        areas = Areas.of(targets, at, weights, by, predictor.covariates)
        reports = [fit.report for fit in (self, *self.parts.values()) if parameter_error]
        return totals.total(predictor, targets, areas, level, method, reports)

    def forecast(
        self,
        steps: int,
        at: Any = None,
        *,
        covariates: Any = None,
        noise: bool = False,
        level: float = 0.95,
        parameter_error: bool = False,
        median: bool = False,
    ) -> "xr.Dataset":
        """The `steps` times after the data. The other arguments are those of `predict`."""
        options = {"noise": noise, "level": level, "parameter_error": parameter_error}
        times = self._ahead(steps)
        return self.predict(at, times=times, covariates=covariates, median=median, **options)

    def _ahead(self, steps: int) -> pd.Index:
        check_size(as_count(steps, "steps"), 1, 1)
        return self.history.future_times(steps)

    @in_float64
    def fan(
        self,
        steps: int,
        at: Any = None,
        levels: Sequence[float] = (0.5, 0.8, 0.95),
        *,
        covariates: Any = None,
        noise: bool = False,
    ) -> "list[xr.Dataset]":
        """A `forecast` for each of `levels`, at the cost of one."""
        for level in levels:
            normal_quantile(level)
        targets = self.targets(at, self._ahead(steps), covariates)
        predictive = self._view().predictive(targets, None, noise)
        return [targets.dataset(predictive.summary(level), level=level) for level in levels]

    @in_float64
    def sample(
        self,
        key: Any,
        n: int = 1,
        at: Any = None,
        *,
        times: Any = None,
        covariates: Any = None,
        noise: bool = False,
        parameter_error: bool = False,
    ) -> "xr.DataArray":
        """`n` joint posterior draws over `(draw, time, site, variable)`; see `predict`."""
        n, targets = as_count(n, "n"), self.targets(at, times, covariates)
        check_size(n * targets.shape[0], targets.shape[1], self.encoder.origin.shape[-1])
        predictor, (signal_key, noise_key) = self._predictor, jax.random.split(as_key(key))
        errors, measure = (
            predictor.errors(signal_key, targets, n),
            self._view().measure(targets, None, noise),
        )
        moments = measure(predictor)
        if parameter_error:
            node_key = jax.random.fold_in(noise_key, 1)
            moments, errors = draws_with_parameter_error(
                predictor, self.report, moments, measure, errors, node_key
            )
        draws = self._view().of_moments(targets, moments, noise).realised(errors, noise_key)
        return targets.label(draws, "sample", "draw")

    @in_float64
    def update(self, new_rows: Any) -> Self:
        """A fit that has also seen later rows, with the same parameters and a refreshed trend.

        `new_rows` is a Panel, a table that `st.read` takes, or an array for the next times; or
        Points, for a fit to Points. For an exact Markov model on a Panel, the first update filters
        the history once, and later ones cost nothing for its length. Any other starts afresh.
        """
        return self._after(self.history.followed_by(new_rows))

    def _after(self, history: History) -> Self:
        later = copy.copy(self)
        later._take(*self._predictor.updated(history, self.report))
        return later

    @in_float64
    def cross_validate(
        self,
        by: str = "site",
        *,
        blocks: Any = None,
        horizon: int = 1,
        start: Any = None,
        refit: bool = False,
        level: float = 0.95,
    ) -> Validation:
        """Score predictions of readings from data that leave those readings out.

        Args:
            by: `"site"` leaves out each station, `"blocks"` each group of neighbours, and
                `"rolling"` forecasts from every origin.
            blocks: How many compact groups (5), a group label for each site, or the name of a site
                covariate. With `"rolling"` and `refit`, how many times to refit.
            horizon: How many steps ahead `"rolling"` forecasts.
            start: The first time that `"rolling"` scores; by default the middle one.
            refit: Estimate the parameters again without the held-out data. The trend always is.
        """
        return cross_validate(self._predictor, by, blocks, horizon, start, refit, level)

    @in_float64
    def residuals(self, key: Any = 0) -> "xr.DataArray":
        """Errors of one-step predictions on the model's scale, over their standard deviations.

        For Points, each is predicted from the other stations instead. With a family, a floor or
        censoring they are randomised quantile residuals, and `key` seeds them.
        """
        return standardised(self._predictor, as_key(key))

    def whiteness(self, lags: int = 10) -> pd.DataFrame:
        """Each series' residual mean, sd and lag-one correlation, with a Ljung-Box test."""
        return whiteness(self.residuals(), lags)

    def targets(self, at: Any, times: Any, covariates: Any) -> Targets:
        """The places and times that the arguments of `predict` describe."""
        return self._predictor.targets(at, times, covariates)

    def coordinates(self, targets: Targets) -> dict[str, Any]:
        return targets.coordinates()

    def moments(self, targets: Targets, lead: int | None) -> Moments:
        """The signal's mean and variance on the model's scale."""
        mean, variance = self._predictor.moments(targets, lead)
        return Moments(mean + self._predictor.offset_at(targets), variance)

    def noise_at(self, targets: Targets, model: Model | None = None) -> np.ndarray:
        """The variance of a reading's noise."""
        return self._predictor.noise_at(targets, model)

    def _record(self) -> records.Record:
        fitted = Fitted(self.model, self._report, self.encoder, self.options)
        return records.of_fit(fitted, self.data) | self._choice_record()

    def _choice_record(self) -> records.Record:
        return {} if self.choice is None else {"choice": dataclasses.asdict(self.choice)}
