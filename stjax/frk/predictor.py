"""Predictions of an `AdaptiveFRK`, from the path of its recursion."""

import dataclasses
import functools
import warnings
from typing import Any, NamedTuple, NoReturn, Self

import numpy as np

from stjax.data.targets import Targets
from stjax.estimation.report import FitWarning, Report
from stjax.frk import tuning
from stjax.frk.kriger import Kriger
from stjax.frk.model import NO_LIKELIHOOD, AdaptiveFRK, BinnedEncoder
from stjax.frk.recursion import Path, State
from stjax.models.problem import Problem
from stjax.numerics.arrays import in_float64
from stjax.numerics.memory import TooLargeError
from stjax.posterior.history import History
from stjax.posterior.predictor import Predictor
from stjax.posterior.requests import request_for
from stjax.solvers import costs
from stjax.solvers.request import Moments, Request

_MOST_FLOPS = costs.MOST_FLOPS / 100


class _Latest(NamedTuple):
    """The state after the last time, and the path from the step `first` on."""

    state: State
    path: Path
    first: int


def _check_reach(lead: int) -> None:
    if lead > 1:
        raise ValueError(
            f"AdaptiveFRK predicts at most 1 step ahead of its data, not {lead}; for more, fit "
            "its exact twin st.Model(st.LowRank(basis, st.AR(1)))"
        )


@dataclasses.dataclass(eq=False)
class AdaptivePredictor(Predictor):
    """`resumed` is the kriger and the recursion's end, where an update has them already."""

    model: AdaptiveFRK  # pyright: ignore[reportIncompatibleVariableOverride]
    encoder: BinnedEncoder  # pyright: ignore[reportIncompatibleVariableOverride]
    resumed: dataclasses.InitVar[tuple[Kriger, _Latest] | None] = None

    def __post_init__(self, resumed: tuple[Kriger, _Latest] | None) -> None:
        self.kriger = resumed[0] if resumed else Kriger(self.encoder)
        self.latest = resumed[1] if resumed else _Latest(*self._run(self.model, self.problem), 0)

    @in_float64
    def _run(self, model: AdaptiveFRK, problem: Problem) -> tuple[State, Path]:
        return self.kriger.run(model, self.kriger.reduce(problem))

    @functools.cached_property
    def path(self) -> Path:
        """Over all the times."""
        return self._run(self.model, self.problem)[1] if self.latest.first else self.latest.path

    def moments(self, targets: Targets, lead: int | None) -> Moments:
        request = self._request(targets)
        steps, last = request.steps, self.history.steps - 1
        rows = np.minimum(steps - (lead or 0), last)
        _check_reach(int((steps - rows).max()))
        path, first = self.latest.path, self.latest.first
        if rows.min() < first:
            path, first = self.path, 0
        return self.kriger.moments(self.model, path, rows - first, steps > rows, request)

    def _request(self, targets: Targets) -> Request:
        if targets.listed:
            raise ValueError("AdaptiveFRK predicts at sites and times=, not at Points")
        return request_for(self.encoder, targets)

    def one_step_ahead(self) -> Moments:
        return self.moments(self.targets(), 1)

    def leave_site_out(self, *, if_cheaper_than: int | None = None) -> None:
        return None

    def at(self, model: Any) -> NoReturn:
        raise ValueError("parameter_error needs a likelihood, and this model has none")

    @property
    def posterior(self) -> NoReturn:  # pyright: ignore[reportIncompatibleVariableOverride]
        raise ValueError(NO_LIKELIHOOD.format("posterior to draw from"))

    def noise_at(self, targets: Targets, model: AdaptiveFRK | None = None) -> np.ndarray:  # pyright: ignore[reportIncompatibleMethodOverride]
        model = model or self.model
        targets.require(list(model.known_variance))
        scale = self.encoder.known(targets)
        return model.calibration * model.noise * (1 if scale is None else scale)

    def updated(self, history: History, report: Report) -> tuple[Self, Report]:
        rows, (before, past, _) = self.encoder.problem(history.latest), self.latest
        state, path = self.kriger.run(self.model, self.kriger.reduce(rows), before)
        # The time before the new rows holds the forecast of the first of them.
        path = Path(*(np.concatenate([old[-1:], new]) for old, new in zip(past, path, strict=True)))
        resumed = self.kriger, _Latest(state, path, history.offset - 1)
        observed = report.observed + int(np.isfinite(rows.values).sum())
        later = dataclasses.replace(self, history=history, resumed=resumed)
        return later, dataclasses.replace(report, observed=observed)

    def check_folds(self, count: int, refit: bool) -> None:
        (steps, sites, _), size = self.problem.shape, self.model.basis.size
        if count * steps * size**2 * (sites + 100 * size) * (50 if refit else 1) > _MOST_FLOPS:
            raise TooLargeError(
                f"leaving out each of {count} sites or blocks would take too long; use "
                "by='blocks' with a few blocks"
            )

    def predict_held_out(
        self, places: np.ndarray, targets: Targets, refit: bool
    ) -> tuple[Any, Moments]:
        rest = self.problem.take(np.setdiff1d(np.arange(self.problem.shape[1]), places))
        model = self._retuned(rest) if refit else self.model
        path, request = self._run(model, rest)[1], self._request(targets).take(places)
        ahead = np.zeros(len(request.steps), dtype=bool)
        return model, self.kriger.moments(model, path, request.steps, ahead, request)

    def ahead(self, targets: Targets, lead: int, refit_on: int | None) -> tuple[Any, Moments]:
        if lead != 1:
            raise ValueError(f"horizon is {lead!r}, but AdaptiveFRK forecasts only 1 step")
        model = self.model if refit_on is None else self._retuned(self.problem.until(refit_on))
        path = self.path if refit_on is None else self._run(model, self.problem)[1]
        request = self._request(targets)
        ahead = np.ones(len(request.steps), dtype=bool)
        return model, self.kriger.moments(model, path, request.steps - 1, ahead, request)

    def _retuned(self, problem: Problem) -> AdaptiveFRK:
        model, report = tuning.tune(self.model, self.encoder, self.kriger, problem, self.options)
        if not report.converged:
            message = "A tuning without the held-out data did not converge."
            warnings.warn(message, FitWarning, stacklevel=2)
        return model
