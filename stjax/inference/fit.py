"""`Fit`: a model with its data, which fills gaps, maps and forecasts."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from stjax.data.panel import Panel
from stjax.data.times import show
from stjax.inference import diagnostics, outputs, posterior, validation
from stjax.inference.estimator import Options
from stjax.inference.history import History, Running, totals
from stjax.inference.posterior import Request
from stjax.inference.report import Report
from stjax.inference.result import Result, describe, normal_quantile
from stjax.inference.simulation import as_key, posterior_errors
from stjax.inference.targets import Targets
from stjax.models.encoder import Encoder
from stjax.models.model import Model
from stjax.models.problem import Problem
from stjax.numerics.arrays import in_float64
from stjax.numerics.parameters import is_off, replace

if TYPE_CHECKING:
    import xarray as xr


class Fit(Result):
    """What `st.fit` and `st.condition` return.

    Predictions are xarray Datasets with `prediction`, `sd`, `lower` and `upper` over
    `(time, site, variable)`, on the scale of the data. They describe the signal, unless
    `noise=True`, and include the uncertainty of the trend but not of the other parameters.
    """

    model: Model

    def __init__(
        self,
        model: Model,
        report: Report,
        encoder: Encoder,
        options: Options,
        history: History | None = None,
        running: Running | None = None,
    ) -> None:
        if "trend" in report.params:
            model = replace(model, coefficients=np.nan_to_num(report.params["trend"]))
        super().__init__(model, report)
        self.encoder, self.options = encoder, options
        self.history, self._running = history or History(encoder.origin), running

    @property
    def data(self) -> Panel:
        """All the rows, those added by `update` included."""
        return self.history.whole

    @functools.cached_property
    def problem(self) -> Problem:
        return self.encoder.problem(self.data)

    @property
    def terms(self) -> list[str]:
        """The names of the rows of `params["trend"]`."""
        return self.encoder.trend.names

    @property
    def _smoother(self) -> str:
        """The block filter is the one approximate method that predicts as well as estimates."""
        return self.method if self.method.startswith("block") else self.options.solver

    def diffuse_states(self) -> int:
        return sum(part.outline(self.encoder.anchor)[1] for part in self.model.parts if part.markov)

    def labels(self, name: str) -> Sequence[Sequence[str]] | None:
        return axis_labels(self.model, self.encoder, name)

    def facts(self) -> dict[str, str]:
        model, origin = self.model, self.encoder.origin
        parts = [
            f"{name}: " * bool(name) + describe(part) for name, part in model.components.items()
        ]
        cells = self.history.steps * origin.shape[1] * origin.shape[2]
        facts = {
            "Model": " + ".join(parts + ["noise"] * (not is_off(model.noise))),
            "Trend": model.trend or "none",
            "Transform": model.transform.name,
            "Data": f"{', '.join(origin.variables)}; {self.history.steps} times from "
            f"{show(origin.times[0])} at {origin.shape[1]} sites; {self.report.observed} readings, "
            f"{cells - self.report.observed} gaps" + "; distances in km" * origin.lonlat,
        }
        return facts | super().facts()

    def smooth(self, *, noise: bool = False, level: float = 0.95) -> "xr.Dataset":
        """The signal at the fitted sites and times, gaps included, given all the data."""
        return self.predict(noise=noise, level=level)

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
    ) -> "xr.Dataset":
        """The signal at any sites and times.

        Args:
            at: A table or file of sites with their covariates, an array of coordinates, station
                names, a grid (`st.grid`, a dict of axes, or an xarray object), or a Panel, whose
                times and covariates are used and whose values are not. By default the fitted sites.
            times: Labels or a slice, which may lie in the future. By default the fitted times.
            lead: Use only the data up to `lead` steps before each time, for the trend as well.
            covariates: Arrays by name, a DataFrame with a row for each time, or a Panel.
            noise: Add measurement noise, to predict a reading.
            level: Of the interval from `lower` to `upper`.
        """
        normal_quantile(level)
        if lead is not None and (lead < 0 or lead != int(lead)):
            raise ValueError(f"lead is {lead}, but it must be a whole number from 0, or None")
        targets = self.targets(at, times, covariates)
        mean, variance = self.moments(targets, None if lead is None else int(lead))
        outputs.warn_of_holes(mean, variance, targets.times, targets.places.sites)
        variance = variance + self.noise_at(targets) if noise else variance
        return outputs.predictions(
            mean, variance, self.model.transform, level, self.coordinates(targets)
        )

    def forecast(
        self,
        steps: int,
        at: Any = None,
        *,
        covariates: Any = None,
        noise: bool = False,
        level: float = 0.95,
    ) -> "xr.Dataset":
        """The `steps` times after the data. The other arguments are those of `predict`."""
        if not isinstance(steps, int | np.integer) or steps < 1:
            raise ValueError(f"steps is {steps!r}, but it must be a whole number from 1")
        times = self.history.latest.future_times(steps)
        return self.predict(at, times=times, covariates=covariates, noise=noise, level=level)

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
    ) -> "xr.DataArray":
        """`n` joint posterior draws over `(draw, time, site, variable)`; see `predict`."""
        import xarray as xr

        if not isinstance(n, int | np.integer) or n < 1:
            raise ValueError(f"n is {n!r}, but it must be a whole number from 1")
        targets = self.targets(at, times, covariates)
        signal_key, noise_key = jax.random.split(as_key(key))
        draws = posterior_errors(
            signal_key, self.model, self.problem, _request(targets), n, self._smoother
        )
        mean, variance = self.moments(targets, None)
        outputs.warn_of_holes(mean, variance, targets.times, targets.places.sites)
        if noise:
            draws += np.sqrt(self.noise_at(targets)) * np.asarray(
                jax.random.normal(noise_key, draws.shape)
            )
        values = self.model.transform.inverse(mean + draws)
        return xr.DataArray(
            values, self.coordinates(targets), ("draw", *outputs.DIMS), name="sample"
        )

    @in_float64
    def update(self, new_rows: Any) -> "Fit":
        """A fit that has also seen later rows, with the same parameters and a refreshed trend.

        `new_rows` is a Panel, a table that `st.read` takes, or an array for the next times. The
        first update filters the history once; after that the cost does not depend on its length.
        """
        model, history = self.model, History(self.history.following(new_rows), self.history)
        rows = self.encoder.problem(history.latest)
        if self._running is None:
            self._running = Running.over(model, self.problem, self.options.solver)
        running = self._running.advance(model, rows)
        running = running or Running.over(model, self.encoder.problem(history.whole), "auto")
        carry, report = running.given.carry, self.report
        found = jax.tree.map(np.asarray, totals(carry, rows.design_logdet, self.method == "reml"))
        report = report.after_update(found, self.encoder.trend.to_terms, int(carry.observed))
        return Fit(model, report, self.encoder, self.options, history, running)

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
    ) -> validation.Validation:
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
        return validation.cross_validate(self, by, blocks, horizon, start, refit, level)

    @in_float64
    def residuals(self) -> "xr.DataArray":
        """Errors of one-step predictions on the model's scale, over their standard deviations."""
        import xarray as xr

        targets = self.targets(None, None, None)
        mean, variance = self.moments(targets, 1)
        errors = self.model.transform.forward(self.data.values) - mean
        values = errors / np.sqrt(variance + self.noise_at(targets))
        return xr.DataArray(values, self.coordinates(targets), outputs.DIMS, name="residual")

    def whiteness(self, lags: int = 10) -> pd.DataFrame:
        """Each series' residual mean, sd and lag-one correlation, with a Ljung-Box test."""
        return diagnostics.whiteness(self.residuals(), lags)

    def targets(self, at: Any, times: Any, covariates: Any) -> Targets:
        """The places and times that the arguments of `predict` describe."""
        origin, history = self.encoder.origin, self.history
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

    def coordinates(self, targets: Targets) -> dict[str, Any]:
        return outputs.coordinates(targets.times, targets.places, self.encoder.origin.variables)

    def moments(self, targets: Targets, lead: int | None) -> tuple[np.ndarray, np.ndarray]:
        """The signal's mean and variance on the model's scale."""
        request = _request(targets)
        given = self._running and self._running.serve(
            self.model, self.encoder.problem(self.history.latest), request, lead
        )
        if given:
            return posterior.moments_at(given, self.model, self.encoder.anchor, request)
        return posterior.predict_arrays(self.model, self.problem, request, lead, self._smoother)

    def noise_at(self, targets: Targets, model: Model | None = None) -> np.ndarray:
        """The variance of a reading's noise. A new site has the mean of the sites' variances."""
        noise = np.asarray((model or self.model).noise)
        if noise.ndim == 2:
            noise = np.where(targets.own[:, None] >= 0, noise[targets.own], noise.mean(axis=0))
        targets.require(list(self.model.known_variance))
        known = self.encoder.known(targets.lookup)
        return noise if known is None else noise + known


def axis_labels(model: Model, encoder: Encoder, name: str) -> Sequence[Sequence[str]] | None:
    """Names along each axis of a parameter, where there are any."""
    owner, _, own = name.rpartition(".")
    if owner in model.components and (found := model.components[owner].labels(own)):
        return found
    variables, sites = list(encoder.origin.variables), list(encoder.origin.sites.astype(str))
    noise = [sites, variables] if model.noise_by == "site" else [variables]
    return {"trend": [encoder.trend.names, variables], "noise": noise}.get(name)


def _request(targets: Targets) -> Request:
    return Request(targets.sites, targets.steps, targets.design, targets.inputs)
