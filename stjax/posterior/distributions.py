"""What is predicted, on the scale of the data: a transformed Gaussian, or readings from a family.

Scores, residuals, draws and exceedances ask a `PredictiveDistribution`, and so serve every model.
"""

import abc
import dataclasses
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from scipy.special import ndtr, ndtri

from stjax.estimation.wald import normal_quantile
from stjax.models.families.family import Family
from stjax.models.families.table import DistributionTable
from stjax.models.transforms import Transform, Untransformed, gaussian_mean
from stjax.numerics import compiling

Arrays = dict[str, np.ndarray]
_CELLS = 64
"""How many readings are tabulated at once."""


class PredictionWarning(UserWarning):
    """Some predictions do not exist, and are NaN; or cannot be relied on."""


class PredictiveDistribution(abc.ABC):
    """The distribution of each cell over `(time, site, variable)`. NaN where there is none."""

    @abc.abstractmethod
    def summary(self, level: float) -> Arrays:
        """The mean as `prediction`, the `sd`, and the central interval from `lower` to `upper`."""

    @abc.abstractmethod
    def assessed(self, observed: np.ndarray, level: float) -> Arrays:
        """The summary, with the `crps` and `log_score` of these readings. Lower is better."""

    @abc.abstractmethod
    def exceedance(self, limit: np.ndarray) -> np.ndarray:
        """The chance of being above `limit`."""

    @abc.abstractmethod
    def residuals(self, observed: np.ndarray, key: PRNGKeyArray) -> np.ndarray:
        """Numbers that are standard normal if the readings follow this distribution."""

    @abc.abstractmethod
    def realised(self, errors: np.ndarray, key: PRNGKeyArray) -> np.ndarray:
        """Draws, from `(draw, ...)` joint draws of the signal less its mean."""


@dataclasses.dataclass(frozen=True)
class Transformed(PredictiveDistribution):
    """`factor * transform.inverse(x)`, for Gaussian `x`: a signal, plus independent `noise`."""

    mean: np.ndarray
    variance: np.ndarray
    transform: Transform
    noise: Any = 0.0
    factor: Any = 1.0

    @property
    def sd(self) -> np.ndarray:
        """Of `x`."""
        return np.sqrt(self.variance + self.noise)

    def summary(self, level: float) -> Arrays:
        with np.errstate(invalid="ignore", over="ignore"):
            half = normal_quantile(level) * self.sd
            lower, upper = self.transform.interval(self.mean - half, self.mean + half)
            centre, variance = self.transform.moments(self.mean, self.variance + self.noise)
            found = {"prediction": centre, "sd": np.sqrt(variance)}
            found |= {"lower": lower, "upper": upper}
            return {name: self.factor * values for name, values in found.items()}

    def assessed(self, observed: np.ndarray, level: float) -> Arrays:
        scored, sd = np.isfinite(observed) & np.isfinite(self.mean), self.sd
        ranked = np.full(observed.shape, np.nan)
        ranked[scored] = crps(observed[scored], self.mean[scored], sd[scored], self.transform)
        with np.errstate(all="ignore"):
            values = np.where(scored, observed, 1)
            logs = -(((self.transform.forward(values) - self.mean) / sd) ** 2) / 2
            if self.transform.folds:
                mirrored = -(((self.transform.forward(values) + self.mean) / sd) ** 2) / 2
                logs = np.logaddexp(logs, mirrored)
            logs += np.asarray(self.transform.log_slope(values, scored))
            logs = np.where(scored, np.log(2 * np.pi * sd**2) / 2 - logs, np.nan)
        return self.summary(level) | {"crps": ranked, "log_score": logs}

    def exceedance(self, limit: np.ndarray) -> np.ndarray:
        def above(edge: np.ndarray, mean: np.ndarray) -> np.ndarray:
            return np.where(self.sd == 0, mean > edge, ndtr((mean - edge) / self.sd))

        with np.errstate(all="ignore"):
            least, most = self.transform.reach
            share = np.where(limit == 0, 0, limit / self.factor)
            edge = self.transform.forward(share.clip(least, most))
            chance = above(edge, self.mean) + (self.transform.folds and above(edge, -self.mean))
            chance = np.where(share < least, 1, np.where(self.factor == 0, 0, chance))
        return np.where(np.isnan(self.mean * self.factor), np.nan, chance)

    def residuals(self, observed: np.ndarray, key: PRNGKeyArray) -> np.ndarray:
        return (self.transform.forward(observed) - self.mean) / self.sd

    def latent(self, errors: np.ndarray, key: PRNGKeyArray) -> np.ndarray:
        """Draws of `x`."""
        if np.any(self.noise):
            errors = errors + np.sqrt(self.noise) * np.asarray(jax.random.normal(key, errors.shape))
        return self.mean + errors

    def realised(self, errors: np.ndarray, key: PRNGKeyArray) -> np.ndarray:
        return self.factor * self.transform.inverse(self.latent(errors, key))


class _Tabulated(NamedTuple):
    """What the cells' tables say. The first four are about each cell's marked value."""

    at_most: np.ndarray
    above: np.ndarray
    crps: np.ndarray
    log_density: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    total: np.ndarray


@dataclasses.dataclass(frozen=True)
class Readings(PredictiveDistribution):
    """Readings from a family, whose mean has the distribution `means`."""

    means: Transformed
    family: Family

    def _tabulated(self, marks: np.ndarray, level: float = 0.5) -> _Tabulated:
        """With these values marked. Cells whose mark is NaN are skipped."""
        means = self.means
        cells = np.broadcast_arrays(means.mean, means.sd**2, marks, means.factor)
        valid, variables = np.isfinite(cells).all(axis=0), means.mean.shape[-1]
        found = np.full((len(_Tabulated._fields), *valid.shape), np.nan)
        chances = np.array([1 - level, 1 + level]) / 2
        sizes = np.broadcast_to(means.mean + 2 * means.sd, valid.shape)
        for variable in range(variables):
            own = self.family.of_variable(variable, variables).with_trials(None)
            wanted = np.nonzero(valid & (np.arange(variables) == variable))
            # A batch takes as long as its hardest cell, so like goes with like.
            order = np.argsort(sizes[wanted])
            for first in range(0, len(order), _CELLS):
                rows = order.take(np.arange(first, first + _CELLS), mode="clip")
                index = tuple(axis[rows] for axis in wanted)
                piece = np.array([array[index] for array in cells], dtype=float)
                found[:, *index] = compiling.compiled(_tabulate, quickly=True)(own, piece, chances)
        table = _Tabulated(*found)
        if (wrong := valid & ~(abs(table.total - 1) < 0.01)).any():
            warnings.warn(
                f"the {type(self.family).__name__} density sums to {table.total[wrong][0]:.3g} "
                f"and not 1 in {wrong.sum()} cells, whose intervals and scores are rough: it is "
                "too wide or spiky to tabulate, or its constant or support is wrong",
                PredictionWarning,
                stacklevel=5,
            )
        return table

    def _summary(self, table: _Tabulated) -> Arrays:
        centre, variance = table.mean, table.variance
        if _knows_variance(self.family):
            signal = self.means.summary(0.5)
            with np.errstate(invalid="ignore", over="ignore"):
                within = gaussian_mean(self.family.variance, self.means.mean, self.means.sd)
                centre, variance = signal["prediction"], within + signal["sd"] ** 2
        ends = {"lower": table.lower, "upper": table.upper}
        return {"prediction": centre, "sd": np.sqrt(variance), **ends}

    def summary(self, level: float) -> Arrays:
        normal_quantile(level)
        return self._summary(self._tabulated(self._unmarked, level))

    @property
    def _unmarked(self) -> np.ndarray:
        """A mark that changes nothing."""
        return self.means.mean if self.family.support == "real" else np.full((), -1.0)

    def assessed(self, observed: np.ndarray, level: float) -> Arrays:
        normal_quantile(level)
        seen = np.isfinite(observed)
        table = self._tabulated(np.where(seen, observed, self._unmarked), level)
        scores = {"crps": table.crps, "log_score": -table.log_density}
        return self._summary(table) | {k: np.where(seen, v, np.nan) for k, v in scores.items()}

    def exceedance(self, limit: np.ndarray) -> np.ndarray:
        return self._tabulated(limit.clip(-1e300, 1e300)).above.clip(0, 1)

    def residuals(self, observed: np.ndarray, key: PRNGKeyArray) -> np.ndarray:
        """Dunn and Smyth's: where a value has a mass, a uniform point within that."""
        table = self._tabulated(observed)
        share = np.asarray(jax.random.uniform(key, observed.shape))
        logs = np.where(self.family.has_mass(observed), table.log_density, -np.inf)
        part = (1 - share) * np.minimum(np.exp(logs) / table.total, table.at_most)
        below, above = table.at_most - part, table.above + part
        return np.where(below < above, 1, -1) * ndtri(np.minimum(below, above).clip(1e-300))

    def realised(self, errors: np.ndarray, key: PRNGKeyArray) -> np.ndarray:
        latent_key, reading_key = jax.random.split(key)
        eta = self.means.latent(errors, latent_key)
        valid = np.isfinite(eta * self.means.factor)
        family = self.family.with_trials(np.nan_to_num(self.means.factor))
        return np.where(valid, _draw(family, reading_key, np.where(valid, eta, 0)), np.nan)


def _knows_variance(family: Family) -> bool:
    return type(family).variance is not Family.variance


def _tabulate(family: Family, cells: Any, chances: Any) -> Array:
    """`_Tabulated` for each column of `cells`: a mean, a variance, a mark and the trials."""
    needs_moments = not _knows_variance(family)

    def one(cell: Array) -> Array:
        mean, variance, mark, trials = cell
        own = family.with_trials(trials)
        table = DistributionTable.of(
            own, mean, variance, mark, chances.min(), moments=needs_moments
        )
        marked = *table.tails(), table.ranked_score(), table.log_density
        moments = table.moments() if needs_moments else (jnp.nan, jnp.nan)
        return jnp.array([*marked, *jax.vmap(table.quantile)(chances), *moments, table.total])

    return jax.vmap(one, 1, 1)(cells)


@compiling.jit
def _draw(family: Family, key: PRNGKeyArray, eta: Any) -> Array:
    return family.draw(key, eta)


def crps(
    observed: np.ndarray, mean: np.ndarray, sd: np.ndarray, transform: Transform
) -> np.ndarray:
    """The continuous ranked probability score: in closed form, or by quadrature if transformed."""

    def density(z: np.ndarray) -> np.ndarray:
        return np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)

    if isinstance(transform, Untransformed):
        z = (observed - mean) / np.maximum(sd, np.finfo(float).tiny ** 0.25)
        return (observed - mean) * (2 * ndtr(z) - 1) + sd * (2 * density(z) - 1 / np.sqrt(np.pi))
    # E|X - y| - E|X - X'| / 2 for the distribution on 400 weighted nodes, in sorted order.
    nodes = np.linspace(-6, 6, 400)
    scores = []
    for part in np.array_split(np.arange(len(mean)), len(mean) // 4096 + 1):
        values = transform.inverse(mean[part, None] + sd[part, None] * nodes)
        order = values.argsort(axis=1)
        values, weights = (
            np.take_along_axis(values, order, 1),
            density(nodes)[order] / density(nodes).sum(),
        )
        ranks = weights.cumsum(axis=1) - weights / 2
        gaps = values - observed[part, None]
        scores.append((2 * weights * gaps * ((gaps > 0) - ranks)).sum(axis=1))
    return np.concatenate(scores)
