"""Readings with more zeros than one family explains: zero inflation, and the mark of a hurdle."""

from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from stjax.models.families.family import Family, by_variable
from stjax.models.families.quadrature import Tilted
from stjax.numerics.constraints import Interval
from stjax.numerics.parameters import fill, parameter, replace


class ZeroInflated(Family):
    """Counts that are 0 with the chance `inflation`, and otherwise from `counts` (Lambert 1992).

    `exp(eta)` is the mean of `counts`, so a reading's is `1 - inflation` times that.
    """

    support: ClassVar[str] = "counts"

    counts: Family = eqx.field(metadata={"inline": True})
    inflation: Any = parameter(Interval(0, 1))

    def __check_init__(self) -> None:
        counts = self.counts
        if not (isinstance(counts, Family) and counts.discrete and counts.most is None):
            raise TypeError(
                "ZeroInflated takes a family of counts with no maximum, such as st.Poisson(), not "
                f"{counts!r:.40}; for amounts with zeros, use st.Hurdle"
            )
        if isinstance(counts, ZeroInflated):
            raise TypeError("these counts are ZeroInflated already")

    @property
    def stable(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.counts.stable

    @property
    def factor(self) -> Any:
        return 1 - self.inflation

    def _mixed(self, y: Array, logs: Array) -> Array:
        """From the log-probability of `y` under `counts`."""
        logs = logs + jnp.log1p(-self.inflation)
        return jnp.where(y == 0, jnp.logaddexp(logs, jnp.log(self.inflation)), logs)

    def _counted(self, y: Array, logs: Array) -> Array:
        """From the same: the chance that `y` came from `counts`."""
        odds = logs + jnp.log1p(-self.inflation) - jnp.log(self.inflation)
        return jnp.where(y == 0, jax.nn.sigmoid(odds), 1)

    def log_density(self, y: Array, eta: Array) -> Array:
        return self._mixed(y, self.counts.log_density(y, eta))

    def step_weight(self, y: Array, eta: Array) -> Array:
        """The expected precision of a reading, given that it may be a structural zero."""
        return self._counted(y, self.counts.log_density(y, eta)) * self.counts.step_weight(y, eta)

    def log_predictive(self, y: Array, mean: Array, variance: Array) -> Array:
        return self._mixed(y, self.counts.log_predictive(y, mean, variance))

    def tilted(self, y: Array, mean: Array, variance: Array) -> Tilted:
        """A mixture: a structural zero leaves `eta` as it was."""
        logs, shift, ratio = self.counts.tilted(y, mean, variance)
        share = self._counted(y, logs)
        ratio = share * ratio + (1 - share) * (1 + share * shift**2)
        return Tilted(self._mixed(y, logs), share * shift, ratio)

    def mean(self, eta: Any) -> Any:
        return self.factor * self.counts.mean(eta)

    def typical(self, eta: Array) -> Array:
        return self.counts.typical(eta)

    @property
    def knows_variance(self) -> bool:
        return self.counts.knows_variance

    def variance(self, eta: np.ndarray) -> np.ndarray:
        squares = self.inflation * self.counts.mean(eta) ** 2
        return self.factor * (self.counts.variance(eta) + squares)

    def start(self, values: np.ndarray, noise: np.ndarray) -> Self:
        zeros = (values == 0).sum(axis=(0, 1)) / np.isfinite(values).sum(axis=(0, 1))
        started = replace(self, counts=self.counts.start(values, noise))
        return fill(started, inflation=by_variable((zeros / 2).clip(0.02, 0.45)))

    def draw(self, key: PRNGKeyArray, eta: Array) -> Array:
        zero_key, count_key = jax.random.split(key)
        kept = jax.random.uniform(zero_key, eta.shape, eta.dtype) >= self.inflation
        return kept * self.counts.draw(count_key, eta)


class Delta(Family):
    """What `family="delta_gamma"` and its like name. It marks a `Model` that stands for a `Hurdle`,
    whose two parts each have a copy of the components."""

    support: ClassVar[str] = "nonnegative"

    amount: Family = eqx.field(metadata={"inline": True})

    def log_density(self, y: Array, eta: Array) -> Array:
        raise TypeError("a delta model has two fields, and so no density given one of them")
