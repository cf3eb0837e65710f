"""`HurdlePredictor`: the predictors of a hurdle's two parts, as one.

Moments and errors hold the presence's variables and then the amount's, along their last axis.
"""

import dataclasses
import functools
from collections.abc import Iterable, Sequence
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from stjax.data.targets import Targets
from stjax.models.hurdle import Hurdle
from stjax.models.problem import Problem
from stjax.numerics.parameters import replace
from stjax.posterior.distributions import PredictiveDistribution, Transformed
from stjax.posterior.predictor import Predictor
from stjax.posterior.products import Product, ZeroOrAmount
from stjax.posterior.tabulated import Readings
from stjax.solvers.request import Moments


def _joined(pair: Iterable[Moments]) -> Moments:
    return Moments(*(np.concatenate(both, axis=-1) for both in zip(*pair, strict=True)))


def _halves(moments: Moments) -> list[Moments]:
    means, variances = (np.split(np.asarray(each), 2, axis=-1) for each in moments)
    return list(map(Moments, means, variances))


@dataclasses.dataclass(eq=False)
class HurdlePredictor(Predictor):
    """`history` holds the readings as they were given, and `encoder` is the presence's."""

    model: Hurdle  # pyright: ignore[reportIncompatibleVariableOverride]
    parts: Sequence[Predictor] = ()

    @property
    def fields(self) -> Sequence[Predictor]:
        return self.parts

    def with_fields(self, fields: Sequence[Predictor]) -> Predictor:
        model = replace(self.model, presence=fields[0].model, amount=fields[1].model)
        return dataclasses.replace(self, model=model, parts=fields)

    @functools.cached_property
    def problem(self) -> Problem:
        """For its readings and sites only."""
        presence, amount = (part.problem for part in self.parts)
        return replace(presence, values=np.asarray(self.data.cells), censored=amount.censored)

    def moments(self, targets: Targets, lead: int | None) -> Moments:
        return _joined(part.moments(targets, lead) for part in self.parts)

    def errors(self, key: PRNGKeyArray, targets: Targets, count: int) -> np.ndarray:
        keyed = zip(self.parts, jax.random.split(key), strict=True)
        return np.concatenate([part.errors(own, targets, count) for part, own in keyed], axis=-1)

    def noise_at(self, targets: Targets, model: Any = None) -> np.ndarray:
        shape, models = (*targets.shape, self.data.shape[-1]), (model or self.model).models.values()
        noises = (part.noise_at(targets, own) for part, own in zip(self.parts, models, strict=True))
        return np.concatenate([np.broadcast_to(noise, shape) for noise in noises], axis=-1)

    def factors(self, targets: Targets, moments: Moments) -> list[Transformed]:
        halves = zip(self.parts, _halves(moments), strict=True)
        return [part.signal(targets, half, part.model) for part, half in halves]

    def predictive(self, targets: Targets, moments: Moments) -> PredictiveDistribution:
        return Product(*self.factors(targets, moments))

    def readings(self, targets: Targets, moments: Moments, model: Any = None) -> ZeroOrAmount:  # pyright: ignore[reportIncompatibleMethodOverride]
        each = zip(self.parts, _halves(moments), (model or self.model).models.values(), strict=True)
        presence, amount = (part.readings(targets, half, own) for part, half, own in each)
        assert isinstance(presence, Readings)
        return ZeroOrAmount(presence, amount)

    def cavities(self, targets: Targets) -> Transformed | Readings:
        """Only an amount can be censored."""
        return self.parts[1].cavities(targets)

    def at(self, model: Any) -> tuple[Self, float]:
        moved = [part.at(own) for part, own in zip(self.parts, model.models.values(), strict=True)]
        other = dataclasses.replace(self, model=model, parts=[part for part, _ in moved])
        return other, sum(value for _, value in moved)

    def one_step_ahead(self) -> Moments:
        return _joined(part.one_step_ahead() for part in self.parts)

    def leave_site_out(self, *, if_cheaper_than: int | None = None) -> Moments | None:
        """The amount's are NaN where a reading is 0, so they serve residuals and not scores."""
        if if_cheaper_than is not None:
            return None
        presence, amount = (part.leave_site_out() for part in self.parts)
        return presence and amount and _joined([presence, amount])

    def check_folds(self, count: int, refit: bool) -> None:
        for part in self.parts:
            part.check_folds(count, refit)

    def predict_held_out(
        self, places: np.ndarray, targets: Targets, refit: bool
    ) -> tuple[Any, Moments]:
        found = [part.predict_held_out(places, targets, refit) for part in self.parts]
        return self._of_parts(found, refit)

    def ahead(self, targets: Targets, lead: int, refit_on: int | None) -> tuple[Any, Moments]:
        found = [part.ahead(targets, lead, refit_on) for part in self.parts]
        return self._of_parts(found, refit_on is not None)

    def _of_parts(self, found: list[tuple[Any, Moments]], refit: bool) -> tuple[Hurdle, Moments]:
        model = Hurdle(*(own for own, _ in found)) if refit else self.model
        return model, _joined(moments for _, moments in found)
