"""What is predicted, on the scale of the data: a transformed Gaussian, or readings from a family.

Labelling, scores, residuals, draws and exceedances ask a `Law`, and so serve every kind of model.
"""

import abc
import dataclasses
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from scipy.special import ndtr, ndtri

from stjax.estimation.wald import normal_quantile
from stjax.models.families.family import Family
from stjax.models.families.table import Table
from stjax.models.transforms import Transform, Untransformed
from stjax.numerics import compiling

Arrays = dict[str, np.ndarray]
_CELLS = 256
"""How many readings are tabulated at once."""


class PredictionWarning(UserWarning):
    """Some predictions do not exist, and are NaN; or cannot be relied on."""


class Law(abc.ABC):
    """The law of each cell over `(time, site, variable)`. Results are NaN where it has none."""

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
        """Numbers that are standard normal if the readings follow this law."""

    @abc.abstractmethod
    def realised(self, errors: np.ndarray, key: PRNGKeyArray) -> np.ndarray:
        """Draws, from `(draw, ...)` joint draws of the signal less its mean."""


@dataclasses.dataclass(frozen=True)
class Transformed(Law):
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
            centre, spread = self.transform.moments(self.mean, self.variance + self.noise)
            found = {"prediction": centre, "sd": np.sqrt(spread), "lower": lower, "upper": upper}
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


@dataclasses.dataclass(frozen=True)
class Readings(Law):
    """Readings from a family, whose mean has the law `means`."""

    means: Transformed
    family: Family

    def _tabulated(self, marks: Any, level: float = 0.5) -> Arrays:
        """All that the cells' tables say, with these values marked. NaN marks are skipped."""
        means = self.means
        cells = np.broadcast_arrays(means.mean, means.sd**2, marks, means.factor)
        valid, variables = np.isfinite(cells).all(axis=0), means.mean.shape[-1]
        found = np.full((len(_COLUMNS), *valid.shape), np.nan)
        chances = np.array([1 - level, 1 + level]) / 2
        for variable in range(variables):
            own = self.family.of_variable(variable, variables)
            wanted = np.nonzero(valid & (np.arange(variables) == variable))
            for first in range(0, len(wanted[0]), _CELLS):
                rows = np.arange(first, first + _CELLS).clip(max=len(wanted[0]) - 1)
                index = tuple(axis[rows] for axis in wanted)
                piece = np.array([array[index] for array in cells], dtype=float)
                found[:, *index] = compiling.compiled(_tabulate, quickly=False)(own, piece, chances)
        named: Arrays = dict(zip(_COLUMNS, found, strict=True))
        if (wrong := valid & ~(abs(named["total"] - 1) < 0.02)).any():
            warnings.warn(
                f"the {type(self.family).__name__} density sums to {named['total'][wrong][0]:.3g} "
                f"and not 1 in {wrong.sum()} cells, whose intervals and scores are rough: the law "
                "is too wide or spiky to tabulate, or its constant or support is wrong",
                PredictionWarning,
                stacklevel=5,
            )
        return named

    def _summary(self, table: Arrays) -> Arrays:
        means, (nodes, weights) = self.means, np.polynomial.hermite_e.hermegauss(40)
        centre, variance = table["mean"], table["variance"]
        if type(self.family).variance is not Family.variance:
            signal, sd = means.summary(0.5), means.sd
            with np.errstate(invalid="ignore", over="ignore"):
                within = (self.family.variance(means.mean + node * sd) for node in nodes)
                variance = sum(w * v for w, v in zip(weights / weights.sum(), within, strict=True))
            centre, variance = signal["prediction"], variance + signal["sd"] ** 2
        ends = {name: table[name] for name in ("lower", "upper")}
        return {"prediction": centre, "sd": np.sqrt(variance), **ends}

    def summary(self, level: float) -> Arrays:
        normal_quantile(level)
        return self._summary(self._tabulated(self._middle, level))

    @property
    def _middle(self) -> np.ndarray:
        """A mark that changes nothing."""
        return np.floor(self.means.mean) if self.family.support == "real" else np.zeros(())

    def assessed(self, observed: np.ndarray, level: float) -> Arrays:
        normal_quantile(level)
        seen = np.isfinite(observed)
        table = self._tabulated(np.where(seen, observed, self._middle), level)
        scores = {"crps": table["ranked"], "log_score": -table["log_density"]}
        return self._summary(table) | {k: np.where(seen, v, np.nan) for k, v in scores.items()}

    def exceedance(self, limit: np.ndarray) -> np.ndarray:
        return self._tabulated(limit.clip(-1e300, 1e300))["above"].clip(0, 1)

    def residuals(self, observed: np.ndarray, key: PRNGKeyArray) -> np.ndarray:
        """Dunn and Smyth's: where a value has a mass, a uniform point within that."""
        table, share = (
            self._tabulated(observed),
            np.asarray(jax.random.uniform(key, observed.shape)),
        )
        support = self.family.support
        massive = (support == "counts") | ((support == "nonnegative") & (observed == 0))
        mass = np.exp(np.where(massive, table["log_density"], -np.inf)) / table["total"]
        below, above = table["below"] + share * mass, table["above"] + (1 - share) * mass
        return np.where(below < above, 1, -1) * ndtri(np.minimum(below, above).clip(1e-300))

    def realised(self, errors: np.ndarray, key: PRNGKeyArray) -> np.ndarray:
        latent_key, reading_key = jax.random.split(key)
        eta = self.means.latent(errors, latent_key)
        valid = np.isfinite(eta * self.means.factor)
        family = self.family.with_trials(np.nan_to_num(self.means.factor))
        return np.where(valid, _draw(family, reading_key, np.where(valid, eta, 0)), np.nan)


_COLUMNS = (
    "lower",
    "upper",
    "below",
    "above",
    "ranked",
    "log_density",
    "mean",
    "variance",
    "total",
)


def _tabulate(family: Family, cells: Any, chances: Any) -> Array:
    """`_COLUMNS` for each column of `cells`: a mean, a variance, a mark and a number of trials."""

    def one(cell: Array) -> Array:
        (mean, variance, mark), own = cell[:3], family.with_trials(cell[3])
        table = Table.of(own, mean, variance, mark)
        ends, tails = jax.vmap(table.quantile)(chances), table.tails(mark)
        rest = table.ranked_score(), table.at_mark, *table.moments(), table.total
        return jnp.stack([*ends, *tails, *rest])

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
