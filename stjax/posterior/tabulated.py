"""The distribution of readings from a family, from a table of each cell's density."""

import dataclasses
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from stjax.estimation.wald import normal_quantile
from stjax.models.families.family import Family
from stjax.models.families.table import DistributionTable
from stjax.models.transforms import gaussian_mean
from stjax.numerics import compiling
from stjax.numerics.arrays import Numbers
from stjax.posterior.distributions import (
    Arrays,
    Marked,
    PredictionWarning,
    ReadingDistribution,
    Transformed,
)

_CELLS = 64
"""How many readings are tabulated at once."""

Chances = tuple[np.ndarray | float, np.ndarray | float]


class _Tabulated(NamedTuple):
    """What the cells' tables say. The first five are about each cell's marked value."""

    at_most: np.ndarray
    above: np.ndarray
    crps_below: np.ndarray
    crps_above: np.ndarray
    log_density: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    total: np.ndarray


@dataclasses.dataclass(frozen=True)
class Readings(ReadingDistribution):
    """Readings from a family, in which `eta` and the mean have the distribution `means`."""

    means: Transformed
    family: Family

    def _tabulated(
        self, marks: np.ndarray, chances: Chances = (0.25, 0.75), side: np.ndarray | None = None
    ) -> _Tabulated:
        """With these values marked. Cells whose mark or chances are NaN are skipped.

        With `side`, it is of the readings up to the mark (-1) or of those above it (1).
        """
        means, most = self.means, self.family.most
        given = marks, 1.0 if most is None else most, *chances, 0 if side is None else side
        cells = np.broadcast_arrays(means.mean, means.sd**2, *given)
        valid, variables = np.isfinite(cells).all(axis=0), means.mean.shape[-1]
        found = np.full((len(_Tabulated._fields), *valid.shape), np.nan)
        sizes = np.broadcast_to(means.mean + 2 * means.sd, valid.shape)
        tabulate = compiling.compiled(_tabulate, quickly=True)
        for variable in range(variables):
            own = self.family.with_trials(None).of_variable(variable, variables)
            wanted = np.nonzero(valid & (np.arange(variables) == variable))
            # A batch takes as long as its hardest cell, so like goes with like.
            order = np.argsort(sizes[wanted])
            for first in range(0, len(order), _CELLS):
                rows = order.take(np.arange(first, first + _CELLS), mode="clip")
                index = tuple(axis[rows] for axis in wanted)
                piece = np.array([array[index] for array in cells], dtype=float)
                found[:, *index] = tabulate(own, piece, side is not None)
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

    def moments(self, table: _Tabulated | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance, from `table` unless the family has a closed form."""
        if not self.family.knows_variance:
            table = table or self._tabulated(self._unmarked)
            return table.mean, table.variance
        centre, variance = self.means.moments()
        with np.errstate(invalid="ignore", over="ignore"):
            within = gaussian_mean(self.family.variance, self.means.mean, self.means.sd)
            return centre, within + variance

    def _summary(self, table: _Tabulated) -> Arrays:
        (centre, variance), ends = self.moments(table), {"lower": table.lower, "upper": table.upper}
        return {"prediction": centre, "sd": np.sqrt(variance), **ends}

    def summary(self, level: float) -> Arrays:
        return self._summary(self._tabulated(self._unmarked, central(level)))

    def summary_within(self, limit: np.ndarray, side: np.ndarray, level: float) -> Arrays:
        """With the `median`, of counts that are at most (-1) or at least (1) their limits."""
        marks = np.where(side == 0, np.nan, limit - (side > 0))
        table, middle = (self._tabulated(marks, c, side) for c in (central(level), (0.5, 0.5)))
        ends = {"lower": table.lower, "upper": table.upper, "median": middle.lower}
        return {"prediction": table.mean, "sd": np.sqrt(table.variance), **ends}

    def quantile(self, chance: np.ndarray | float) -> np.ndarray:
        return self.quantiles((chance, chance))[0]

    def quantiles(self, chances: Chances) -> tuple[np.ndarray, np.ndarray]:
        """Two for the cost of one. Where only one chance is NaN, its quantile is the other's."""
        table = self._tabulated(self._unmarked, (np.fmin(*chances), np.fmax(*chances)))
        return table.lower, table.upper

    @property
    def _unmarked(self) -> np.ndarray:
        """A mark that changes nothing."""
        return self.means.mean if self.family.support == "real" else np.full((), -1.0)

    def _marked(self, values: np.ndarray, table: _Tabulated) -> Marked:
        logs = np.where(self.family.has_mass(values), table.log_density, -np.inf)
        mass = np.minimum(np.exp(logs) / table.total, table.at_most)
        scores = table.log_density, table.crps_below, table.crps_above
        found = table.at_most - mass, mass, table.above, *scores
        return Marked(*(np.where(np.isnan(values), np.nan, each) for each in found))

    def marked(self, values: np.ndarray) -> Marked:
        return self._marked(values, self._tabulated(values))

    def assessed(self, observed: np.ndarray, level: float, side: Numbers | None = None) -> Arrays:
        marks = np.where(np.isfinite(observed), observed, self._unmarked)
        table = self._tabulated(marks, central(level))
        return self._summary(table) | self._marked(observed, table).scores(side)

    def exceedance(self, limit: np.ndarray) -> np.ndarray:
        return self._tabulated(limit.clip(-1e300, 1e300)).above.clip(0, 1)

    def realised(self, errors: np.ndarray, key: PRNGKeyArray) -> np.ndarray:
        latent_key, reading_key = jax.random.split(key)
        eta, most = self.means.latent(errors, latent_key), self.family.most
        valid = np.isfinite(eta * self.means.factor)
        family = self.family if most is None else self.family.with_trials(np.nan_to_num(most))
        return np.where(valid, _draw(family, reading_key, np.where(valid, eta, 0)), np.nan)


def central(level: float) -> tuple[float, float]:
    """The chances at the ends of a central interval."""
    normal_quantile(level)
    return (1 - level) / 2, (1 + level) / 2


def _tabulate(family: Family, cells: Numbers, truncated: bool) -> Array:
    """`_Tabulated` for each column: a mean, a variance, a mark, the trials, two chances, a side."""
    needs_moments = truncated or not family.knows_variance

    def one(cell: Array) -> Array:
        (mean, variance, mark, trials), chances = cell[:4], cell[4:6]
        own, tail = family.with_trials(trials), jnp.minimum(chances, 1 - chances).min()
        table = DistributionTable.of(own, mean, variance, mark, tail, moments=needs_moments)
        marked = *table.tails(), *table.ranked_score(), table.log_density
        table = table.truncated(cell[6]) if truncated else table
        moments = table.moments() if needs_moments else (jnp.nan, jnp.nan)
        return jnp.array([*marked, *jax.vmap(table.quantile)(chances), *moments, table.total])

    return jax.vmap(one, 1, 1)(jnp.asarray(cells))


@compiling.jit
def _draw(family: Family, key: PRNGKeyArray, eta: Numbers) -> Array:
    return family.draw(key, jnp.asarray(eta))
