"""The predictions of a hurdle: products of two independent parts, presence and amount.

Draws of the two signals' errors come side by side along the axis of variables.
"""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import PRNGKeyArray
from scipy.special import ndtri

from stjax.posterior.distributions import (
    Arrays,
    Marked,
    PredictiveDistribution,
    ReadingDistribution,
    Transformed,
)
from stjax.posterior.tabulated import Readings, central

_STEP = 0.3
_NODES = _STEP * np.arange(-18, 19)
_WEIGHTS = np.exp(-(_NODES**2) / 2)


def product_moments(
    factors: Sequence[tuple[np.ndarray, np.ndarray]],
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of a product, from those of its independent factors."""
    mean, variance = factors[0]
    for own_mean, own_variance in factors[1:]:
        variance = variance * (own_variance + own_mean**2) + mean**2 * own_variance
        mean = mean * own_mean
    return mean, variance


def _realised(
    parts: Sequence[PredictiveDistribution], errors: np.ndarray, key: PRNGKeyArray
) -> np.ndarray:
    pieces = zip(parts, np.split(errors, 2, axis=-1), jax.random.split(key), strict=True)
    first, second = (part.realised(own, own_key) for part, own, own_key in pieces)
    return first * second


@dataclasses.dataclass(frozen=True)
class Product(PredictiveDistribution):
    """The signal: the chance of presence times the signal of the amount."""

    presence: Transformed
    amount: Transformed

    def summary(self, level: float) -> Arrays:
        mean, variance = product_moments([self.presence.moments(), self.amount.moments()])
        lower, upper = map(self.quantile, central(level))
        return {"prediction": mean, "sd": np.sqrt(variance), "lower": lower, "upper": upper}

    def exceedance(self, limit: np.ndarray) -> np.ndarray:
        """By the trapezoid rule over the presence; or over the amount, where that is so much the
        better known that its chances would jump between two nodes."""
        presence, amount = parts = self.presence, self.amount
        with np.errstate(all="ignore"):
            steepest = presence.sd * (1 - presence.quantile(0.02))
            smooth = ~(np.log(amount.quantile(0.84) / amount.quantile(0.5)) < _STEP * steepest)
            total = np.zeros(())
            for (first, second), cells in ((parts, smooth), (parts[::-1], ~smooth)):
                if not cells.any():
                    continue
                for node, weight in zip(_NODES, _WEIGHTS / _WEIGHTS.sum(), strict=True):
                    value = first.factor * first.transform.inverse(first.mean + node * first.sd)
                    chance = second.exceedance(np.where(limit == 0, 0, limit / value))
                    total = total + weight * np.where(cells, chance * (1 + 0 * first.mean), 0)
        return total

    def quantile(self, chance: np.ndarray | float) -> np.ndarray:
        """By false position (the Illinois rule) on the scale of probits against logarithms.

        Both factors are below their `√chance` quantiles with just that chance, which gives the
        upper end of a bracket; and likewise the lower.
        """

        def excess(logs: np.ndarray) -> np.ndarray:
            return -ndtri(self.exceedance(np.exp(logs)).clip(1e-15, 1 - 1e-15)) - ndtri(chance)

        with np.errstate(all="ignore"):
            ends = 1 - np.sqrt(1 - chance), np.sqrt(chance)
            products = [self.presence.quantile(end) * self.amount.quantile(end) for end in ends]
            old, new = (np.log(product.clip(1e-300)) for product in products)
            at_old, at_new = excess(old), excess(new)
            for _ in range(40):
                moving = (abs(at_new) > 1e-6) & (abs(new - old) > 1e-9) & (at_old * at_new < 0)
                if not moving.any():
                    break
                trial = np.where(moving, new - at_new * (new - old) / (at_new - at_old), new)
                at_trial = excess(trial)
                crossed = at_trial * at_new < 0
                old, at_old = np.where(crossed, new, old), np.where(crossed, at_new, at_old / 2)
                new, at_new = trial, at_trial
            return np.where(products[1] == 0, 0, np.exp(new))

    def realised(self, errors: np.ndarray, key: PRNGKeyArray) -> np.ndarray:
        return _realised([self.presence, self.amount], errors, key)


@dataclasses.dataclass(frozen=True)
class ZeroOrAmount(ReadingDistribution):
    """A reading: an amount with the chance `p` of presence, and otherwise, with `q`, 0."""

    presence: Readings
    amount: Readings | Transformed

    @property
    def chances(self) -> tuple[np.ndarray, np.ndarray]:
        """`p` and `q`, each with its own digits."""
        signal = self.presence.means
        return signal.moments()[0], dataclasses.replace(signal, mean=-signal.mean).moments()[0]

    def summary(self, level: float) -> Arrays:
        p, q = self.chances
        mean, variance = product_moments([(p, p * q), self.amount.moments()])
        low, high = (self._of_amount(chance) for chance in central(level))
        if isinstance(self.amount, Readings):
            lower, upper = self.amount.quantiles((low, high))
        else:
            lower, upper = self.amount.quantile(low), self.amount.quantile(high)
        lower, upper = (
            np.where(np.isnan(c), 0 * mean, x) for c, x in ((low, lower), (high, upper))
        )
        return {"prediction": mean, "sd": np.sqrt(variance), "lower": lower, "upper": upper}

    def _of_amount(self, chance: np.ndarray | float) -> np.ndarray:
        """The chance of the same quantile among the amounts; NaN where that quantile is 0."""
        p, q = self.chances
        return np.where(chance > q, (chance - q) / np.maximum(p, 1e-300), np.nan)

    def quantile(self, chance: np.ndarray | float) -> np.ndarray:
        own = self._of_amount(chance)
        known = self.chances[0] * self.amount.moments()[0]
        return np.where(
            np.isnan(own), np.where(np.isnan(known), np.nan, 0), self.amount.quantile(own)
        )

    def exceedance(self, limit: np.ndarray) -> np.ndarray:
        chance = self.chances[0] * self.amount.exceedance(limit)
        return np.where(limit < 0, 1 + 0 * chance, chance)

    def marked(self, values: np.ndarray) -> Marked:
        """With `C` the amount's ranked score, a reading `y` has `q y + p C(y) - p q C(0)`."""
        (p, q), zero = self.chances, values == 0
        own = self.amount.marked(np.where(zero, np.nan, values))
        at_zero = self.amount.marked(0 * values).crps_above
        whole = q * values + p * (own.crps_below + own.crps_above) - p * q * at_zero
        crps_above, blank = p**2 * np.where(zero, at_zero, own.crps_above), 0 * values * p
        with np.errstate(divide="ignore"):
            logs = np.where(zero, np.log(q), np.log(p) + own.log_density)
        return Marked(
            np.where(zero, blank, q + p * own.below),
            np.where(zero, q, blank),
            p * np.where(zero, 1, own.above),
            logs,
            np.where(zero, blank, whole - crps_above),
            crps_above,
        )

    def realised(self, errors: np.ndarray, key: PRNGKeyArray) -> np.ndarray:
        return _realised([self.presence, self.amount], errors, key)
