"""What is predicted, on the scale of the data; and the case of a transformed Gaussian.

Scores, residuals, draws and exceedances ask a `PredictiveDistribution`, and so serve every model.
"""

import abc
import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray
from scipy.special import ndtr, ndtri

from stjax.estimation.wald import normal_quantile
from stjax.models.transforms import Floored, Transform, Untransformed
from stjax.numerics.arrays import Numbers

Arrays = dict[str, np.ndarray]


class PredictionWarning(UserWarning):
    """Some predictions do not exist, and are NaN; or cannot be relied on."""


class Marked(NamedTuple):
    """What a distribution says of one value in each cell.

    Attributes:
        below: The chance of less. With `mass` and `above`, it sums to 1.
        log_density: The log of `mass`, where there is one.
        crps_below: The part of the ranked score that is from thresholds below the value.
    """

    below: np.ndarray
    mass: np.ndarray
    above: np.ndarray
    log_density: np.ndarray
    crps_below: np.ndarray
    crps_above: np.ndarray

    def known(self, side: Numbers | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The chances of less than, within and more than the range that a reading is known in."""
        side = np.asarray(0 if side is None else side)
        within = self.mass + np.where(side < 0, self.below, 0) + np.where(side > 0, self.above, 0)
        return self.below * (side >= 0), within, self.above * (side <= 0)

    def scores(self, side: Numbers | None) -> Arrays:
        """A bound has its probability, and the ranked score of the thresholds that it settles."""
        if side is None:
            return {"crps": self.crps_below + self.crps_above, "log_score": -self.log_density}
        side, chance = np.asarray(side), self.known(side)[1].clip(1e-300)
        return {
            "crps": np.where(side < 0, 0, self.crps_below) + np.where(side > 0, 0, self.crps_above),
            "log_score": -np.where(side == 0, self.log_density, np.log(chance)),
        }

    def residuals(self, key: PRNGKeyArray, side: Numbers | None) -> np.ndarray:
        """Dunn and Smyth's (1996): where a reading has a mass, a uniform point within that."""
        below, within, above = self.known(side)
        share = np.asarray(jax.random.uniform(key, below.shape))
        below, above = below + share * within, above + (1 - share) * within
        return np.where(below < above, 1, -1) * ndtri(np.minimum(below, above).clip(1e-300))


class PredictiveDistribution(abc.ABC):
    """The distribution of each cell over `(time, site, variable)`. NaN where there is none."""

    @abc.abstractmethod
    def summary(self, level: float) -> Arrays:
        """The mean as `prediction`, the `sd`, and the central interval from `lower` to `upper`."""

    @abc.abstractmethod
    def quantile(self, chance: np.ndarray | float) -> np.ndarray:
        """The least value with this chance, which may differ by cell, of not being exceeded."""

    @abc.abstractmethod
    def exceedance(self, limit: np.ndarray) -> np.ndarray:
        """The chance of being above `limit`."""

    @abc.abstractmethod
    def realised(self, errors: np.ndarray, key: PRNGKeyArray) -> np.ndarray:
        """Draws, from `(draw, ...)` joint draws of the signal less its mean."""


class ReadingDistribution(PredictiveDistribution):
    """One against which readings can be scored. A `side` holds their flags of censoring."""

    @abc.abstractmethod
    def marked(self, values: np.ndarray) -> Marked:
        """NaN where a value is."""

    def assessed(self, observed: np.ndarray, level: float, side: Numbers | None = None) -> Arrays:
        """The summary, with the `crps` and `log_score` of these readings. Lower is better."""
        return self.summary(level) | self.marked(observed).scores(side)

    def residuals(
        self, observed: np.ndarray, key: PRNGKeyArray, side: Numbers | None = None
    ) -> np.ndarray:
        """Numbers that are standard normal if the readings follow this distribution."""
        return self.marked(observed).residuals(key, side)


@dataclasses.dataclass(frozen=True)
class Transformed(ReadingDistribution):
    """`factor * transform.inverse(x)`, for Gaussian `x`: a signal, plus independent `noise`."""

    mean: np.ndarray
    variance: np.ndarray
    transform: Transform
    noise: np.ndarray | float = 0.0
    factor: np.ndarray | float = 1.0

    @property
    def sd(self) -> np.ndarray:
        """Of `x`."""
        return np.sqrt(self.variance + self.noise)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance on the data's scale."""
        with np.errstate(invalid="ignore", over="ignore"):
            centre, variance = self.transform.moments(self.mean, self.variance + self.noise)
            return self.factor * centre, self.factor**2 * variance

    def summary(self, level: float) -> Arrays:
        (centre, variance), half = self.moments(), normal_quantile(level) * self.sd
        with np.errstate(invalid="ignore", over="ignore"):
            lower, upper = self.transform.interval(self.mean - half, self.mean + half)
            ends = {"lower": self.factor * lower, "upper": self.factor * upper}
            return {"prediction": centre, "sd": np.sqrt(variance), **ends}

    def quantile(self, chance: np.ndarray | float) -> np.ndarray:
        with np.errstate(all="ignore"):
            if not self.transform.folds:
                return self.factor * self.transform.inverse(self.mean + ndtri(chance) * self.sd)
            low, high = 0 * self.mean, abs(self.mean) + 9 * self.sd
            for _ in range(50):
                middle = (low + high) / 2
                short = self._above(middle) > 1 - chance
                low, high = np.where(short, middle, low), np.where(short, high, middle)
            return self.factor * self.transform.inverse(high)

    def _above(self, edge: np.ndarray) -> np.ndarray:
        """The chance of more than `transform.inverse(edge)`."""
        means = [self.mean, -self.mean] if self.transform.folds else [self.mean]
        tails = [np.where(self.sd == 0, m > edge, ndtr((m - edge) / self.sd)) for m in means]
        return sum(tails[1:], tails[0])

    def exceedance(self, limit: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            least, most = self.transform.reach
            share = np.where(limit == 0, 0, limit / self.factor)
            chance = self._above(self.transform.forward(share.clip(least, most)))
            chance = np.where(share < least, 1, np.where(self.factor == 0, 0, chance))
        return np.where(np.isnan(self.mean * self.factor), np.nan, chance)

    def marked(self, values: np.ndarray) -> Marked:
        scored, sd, transform = np.isfinite(values * self.mean), self.sd, self.transform
        ranked = np.full((2, *values.shape), np.nan)
        ranked[:, scored] = crps_parts(values[scored], self.mean[scored], sd[scored], transform)
        with np.errstate(all="ignore"):
            edge = transform.forward(values)
            below, logs = ndtr((edge - self.mean) / sd), -(((edge - self.mean) / sd) ** 2) / 2
            if transform.folds:
                below -= ndtr((-edge - self.mean) / sd)
                logs = np.logaddexp(logs, -(((edge + self.mean) / sd) ** 2) / 2)
            logs += np.asarray(transform.log_slope(np.where(scored, values, 1), scored))
            logs -= np.log(2 * np.pi * sd**2) / 2
            at_floor = isinstance(transform, Floored) and values <= transform.floor
            mass, logs = below * at_floor, np.where(at_floor, np.log(below.clip(1e-300)), logs)
            return Marked(below - mass, mass, self._above(edge), logs, *ranked)

    def residuals(
        self, observed: np.ndarray, key: PRNGKeyArray, side: Numbers | None = None
    ) -> np.ndarray:
        if side is not None or isinstance(self.transform, Floored):
            return super().residuals(observed, key, side)
        return (self.transform.forward(observed) - self.mean) / self.sd

    def latent(self, errors: np.ndarray, key: PRNGKeyArray) -> np.ndarray:
        """Draws of `x`."""
        if np.any(self.noise):
            errors = errors + np.sqrt(self.noise) * np.asarray(jax.random.normal(key, errors.shape))
        return self.mean + errors

    def realised(self, errors: np.ndarray, key: PRNGKeyArray) -> np.ndarray:
        return self.factor * self.transform.inverse(self.latent(errors, key))


def crps_parts(
    observed: np.ndarray, mean: np.ndarray, sd: np.ndarray, transform: Transform
) -> np.ndarray:
    """`∫ F²` below each reading and `∫ (1 - F)²` above it, which sum to its continuous ranked
    probability score. They are in closed form or, under a transform, by quadrature."""

    def density(z: np.ndarray) -> np.ndarray:
        return np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)

    if isinstance(transform, Untransformed):
        gap = np.array([observed - mean, mean - observed])
        z = gap / np.maximum(sd, np.finfo(float).tiny ** 0.25)
        rest = 2 * ndtr(z) * density(z) - ndtr(np.sqrt(2) * z) / np.sqrt(np.pi)
        return gap * ndtr(z) ** 2 + sd * rest
    # 2 E[(X - y) ([X > y] - F(X))] for the distribution on 400 weighted nodes, in sorted order.
    nodes, scores = np.linspace(-6, 6, 400), []
    for part in np.array_split(np.arange(len(mean)), len(mean) // 4096 + 1):
        values = transform.inverse(mean[part, None] + sd[part, None] * nodes)
        weights = density(nodes) / density(nodes).sum()
        if transform.folds:
            order = values.argsort(axis=1)
            values, weights = np.take_along_axis(values, order, 1), weights[order]
        ranks, gaps = weights.cumsum(axis=-1) - weights / 2, values - observed[part, None]
        sides = np.maximum(-gaps, 0) * ranks, np.maximum(gaps, 0) * (1 - ranks)
        scores.append([(2 * weights * terms).sum(axis=1) for terms in sides])
    return np.concatenate(scores, axis=1)
