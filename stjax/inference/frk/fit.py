"""`AdaptiveFit`: what `st.fit` and `st.condition` return for an `AdaptiveFRK`."""

import dataclasses
import functools
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from stjax.data.panel import Panel
from stjax.data.times import show
from stjax.inference import outputs, validation
from stjax.inference.estimator import Options
from stjax.inference.fit import Fit
from stjax.inference.frk import tuning
from stjax.inference.frk.kriger import Kriger
from stjax.inference.frk.model import NO_LIKELIHOOD, AdaptiveFRK, BinnedEncoder
from stjax.inference.frk.recursion import Path, State
from stjax.inference.history import History
from stjax.inference.progress import progress_bar
from stjax.inference.report import FitWarning, Report
from stjax.inference.result import describe
from stjax.inference.scores import Validation
from stjax.inference.targets import Targets
from stjax.models.problem import Problem
from stjax.numerics.arrays import in_float64
from stjax.numerics.parameters import check_parameters
from stjax.solvers.choice import TooLargeError

_MOST_FLOPS = 1e13


class _Latest(NamedTuple):
    """The state after the last time, and the path from the step `first` on."""

    state: State
    path: Path
    first: int


class AdaptiveFit(Fit):
    """A recursion that has run over the data. Its methods are those of `Fit`, with these limits.

    There is no smoother: by default each time rests on the data up to itself, as with `lead=0`.
    Leads and forecasts reach one step. There is no likelihood, and there are no draws.
    """

    model: AdaptiveFRK  # pyright: ignore[reportIncompatibleVariableOverride]
    encoder: BinnedEncoder

    def __init__(
        self,
        model: AdaptiveFRK,
        report: Report,
        encoder: BinnedEncoder,
        options: Options,
        history: History | None = None,
        kriger: Kriger | None = None,
        latest: _Latest | None = None,
    ) -> None:
        self.model, self.report, self.options = model, report, options  # pyright: ignore[reportIncompatibleVariableOverride]
        self.encoder, self.history = encoder, history or History(encoder.origin)  # pyright: ignore[reportIncompatibleVariableOverride]
        self._kriger = kriger or Kriger(encoder)
        self._latest = latest or _Latest(*self._run(model, self.problem), 0)

    @in_float64
    def _run(self, model: AdaptiveFRK, problem: Problem) -> tuple[State, Path]:
        return self._kriger.run(model, self._kriger.reduce(problem))

    @functools.cached_property
    def _whole(self) -> Path:
        return self._run(self.model, self.problem)[1] if self._latest.first else self._latest.path

    @property
    def loglik(self) -> NoReturn:
        raise ValueError(NO_LIKELIHOOD.format("log-likelihood"))

    def _information(self, cost: float) -> NoReturn:
        raise ValueError(NO_LIKELIHOOD.format("AIC or BIC"))

    def wald(self, *_: Any, **__: Any) -> NoReturn:  # pyright: ignore[reportIncompatibleMethodOverride]
        raise ValueError(NO_LIKELIHOOD.format("Wald test"))

    def sample(self, *_: Any, **__: Any) -> NoReturn:  # pyright: ignore[reportIncompatibleMethodOverride]
        raise ValueError(NO_LIKELIHOOD.format("posterior to draw from"))

    @property
    def converged(self) -> bool:
        """Whether further tuning would lower the held-out mean squared error by under 0.001%."""
        return self.report.converged

    @property
    def coefficients(self) -> pd.DataFrame:
        """The trend's coefficients by time and term; NaN before the first reading."""
        path, rank = self._whole, len(self._latest.state.cov)
        values = path.estimate[:, rank:] @ self.encoder.trend.to_terms.T
        values = np.where(path.started[:, None], values, np.nan)
        return pd.DataFrame(values, self.data.times, pd.Index(self.terms))

    @property
    def basis_cov(self) -> pd.DataFrame:
        """The latest estimate of `K`, the covariance of the basis's coefficients."""
        change, names = self._kriger.binned.change, pd.Index(self.model.basis.names)
        return pd.DataFrame(change @ self._latest.state.cov @ change.T, names, names)

    def diffuse_states(self) -> int:
        return 0

    def labels(self, name: str) -> Sequence[Sequence[str]] | None:
        return None

    def facts(self) -> dict[str, str]:
        model, origin, report = self.model, self.encoder.origin, self.report
        bins, rank = self._kriger.binned.means.shape
        unresolved = f", of which the bins tell {rank} apart" * (rank < model.basis.size)
        state = "converged" if self.converged else "NOT CONVERGED"
        state += f" after {report.evaluations} evaluations"
        return {
            "Model": f"AdaptiveFRK({describe(model.basis)}): {model.basis.size} functions"
            f"{unresolved}; {bins} bins",
            "Trend": describe(model.trend_basis) if model.trend_basis else model.trend or "none",
            "Transform": model.transform.name,
            "Data": f"{origin.variables[0]}; {self.history.steps} times from "
            f"{show(origin.times[0])} at {origin.shape[1]} sites; {report.observed} readings, "
            f"{self.history.steps * origin.shape[1] - report.observed} gaps",
            "Method": f"{report.method}; {state if report.estimated else 'parameters as given'}",
            "Log-likelihood": "none: the recursion has no likelihood",
        }

    def __repr__(self) -> str:
        state = "converged" if self.converged else "not converged"
        return f"<{type(self).__name__}: no likelihood, {state}; see .summary()>"

    def moments(self, targets: Targets, lead: int | None) -> tuple[np.ndarray, np.ndarray]:
        steps, last = targets.steps, self.history.steps - 1
        rows = np.minimum(steps - (lead or 0), last)
        _check_reach(int((steps - rows).max()))
        path, first = self._latest.path, self._latest.first
        if rows.min() < first:
            path, first = self._whole, 0
        everywhere = np.arange(len(targets.sites))
        return self._kriger.moments(
            self.model, path, rows - first, steps > rows, targets, everywhere
        )

    def noise_at(self, targets: Targets, model: Any = None) -> np.ndarray:
        model = model or self.model
        targets.require(list(model.known_variance))
        scale = self.encoder.known(targets.lookup)
        return model.calibration * model.noise * (1 if scale is None else scale)

    @in_float64
    def update(self, new_rows: Any) -> "AdaptiveFit":
        """A fit whose recursion has gone on over later rows, at a cost that is theirs alone."""
        history = History(self.history.following(new_rows), self.history)
        rows, (before, past, _) = self.encoder.problem(history.latest), self._latest
        state, path = self._kriger.run(self.model, self._kriger.reduce(rows), before)
        # The time before the new rows holds the forecast of the first of them.
        path = Path(*(np.concatenate([old[-1:], new]) for old, new in zip(past, path, strict=True)))
        observed = self.report.observed + int(np.isfinite(rows.values).sum())
        report = dataclasses.replace(self.report, observed=observed)
        latest = _Latest(state, path, history.offset - 1)
        return AdaptiveFit(
            self.model, report, self.encoder, self.options, history, self._kriger, latest
        )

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
        """As `Fit.cross_validate`. The recursion runs again without each site or block."""
        targets, data = self.targets(None, None, None), self.data
        if by == "rolling":
            first = validation.first_scored(data, start)
            mean, variance = self._rolling(targets, horizon, first, refit and (blocks or 5))
        elif by == "blocks" or (by == "site" and blocks is not None):
            held = validation.groups(data, self.encoder.anchor.position, blocks)
            mean, variance = self._by_groups(targets, held, refit)
        elif by == "site":
            sites = np.flatnonzero(np.isfinite(data.values).any(axis=(0, 2)))
            mean, variance = self._by_groups(targets, list(sites[:, None]), refit)
        else:
            raise ValueError(f"by is {by!r}, but it must be 'site', 'blocks' or 'rolling'")
        scored = np.isfinite(data.values) & (variance > 0)
        holes = np.where(scored, mean, 0), np.where(scored, variance, 0)
        outputs.warn_of_holes(*holes, targets.times, data.sites)
        coords = self.coordinates(targets)
        return Validation.of(data.values, mean, variance, self.model.transform, level, coords)

    def _by_groups(self, targets: Targets, held: list[np.ndarray], refit: bool) -> Any:
        (steps, sites, _), size = self.problem.shape, self.model.basis.size
        if len(held) * steps * size**2 * (sites + 100 * size) * (50 if refit else 1) > _MOST_FLOPS:
            raise TooLargeError(
                f"leaving out each of {len(held)} sites or blocks would take too long; use "
                "by='blocks' with a few blocks"
            )
        mean, variance = np.full((2, *self.problem.shape), np.nan)
        ahead = np.zeros(steps, dtype=bool)
        for index in progress_bar(held, "cross-validating"):
            rest = self.problem.take(np.setdiff1d(np.arange(sites), index))
            model = self._retuned(rest) if refit else self.model
            path = self._run(model, rest)[1]
            found = self._kriger.moments(model, path, targets.steps, ahead, targets, index)
            noise = np.broadcast_to(self.noise_at(targets, model), mean.shape)
            mean[:, index], variance[:, index] = found[0], found[1] + noise[:, index]
        return mean, variance

    def _rolling(self, targets: Targets, horizon: int, first: int, refits: int) -> Any:
        if horizon != 1:
            raise ValueError(f"horizon is {horizon!r}, but AdaptiveFRK forecasts only 1 step")
        problem, scored = self.problem, np.arange(first, self.history.steps)
        mean, variance = np.full((2, *problem.shape), np.nan)
        ahead, sites = np.ones(len(mean), dtype=bool), np.arange(problem.shape[1])
        for steps in np.array_split(scored, min(refits or 1, len(scored))):
            model = self._retuned(problem.until(steps[0])) if refits else self.model
            path = self._run(model, problem)[1] if refits else self._whole
            found = self._kriger.moments(model, path, targets.steps - 1, ahead, targets, sites)
            mean[steps] = found[0][steps]
            variance[steps] = (found[1] + self.noise_at(targets, model))[steps]
        return mean, variance

    def _retuned(self, problem: Problem) -> AdaptiveFRK:
        model, report = tuning.tune(self.model, self.encoder, self._kriger, problem, self.options)
        if not report.converged:
            message = "A tuning without the held-out data did not converge."
            warnings.warn(message, FitWarning, stacklevel=2)
        return model


def _check_reach(lead: int) -> None:
    if lead > 1:
        raise ValueError(
            f"AdaptiveFRK predicts at most 1 step ahead of its data, not {lead}; for more, fit "
            "its exact twin st.Model(st.LowRank(basis, st.AR(1)))"
        )


def adapt(
    model: AdaptiveFRK, data: Panel, options: Options, search: tuning.Search | None = None
) -> AdaptiveFit:
    """Run the recursion over the data, after tuning it if there is a `search`."""
    defaults = Options()
    for name in ("method", "solver", "priors"):
        if getattr(options, name) != getattr(defaults, name):
            raise ValueError(NO_LIKELIHOOD.format(f"{name} to choose"))
    check_parameters(model, complete=search is None)
    encoder = BinnedEncoder(model, data)
    kriger, problem = Kriger(encoder), encoder.problem(data)
    observed = int(np.isfinite(problem.values).sum())
    if not observed:
        raise ValueError(f"the data hold no reading of {data.variables[0]!r}")
    if search is None:
        model, report = encoder.bound, tuning.as_given(encoder.bound, observed)
        options = options._replace(fixed=frozenset(report.params))
    else:
        if model.noise is not None:
            options = options._replace(fixed=options.fixed | {"noise"})
        model, report = tuning.tune(encoder.bound, encoder, kriger, problem, options, search)
    return AdaptiveFit(model, report, encoder, options, kriger=kriger)
