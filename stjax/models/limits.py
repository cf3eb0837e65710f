"""The limits of detection that censored data imply, with which simulated data are censored too."""

from typing import NamedTuple

import numpy as np

from stjax.data.readings import Data
from stjax.numerics.arrays import Numbers, is_traced, namespace


class Limits(NamedTuple):
    """For each `(time, site, variable)` cell, the values at and beyond which it is only a bound.

    Attributes:
        lower: Minus infinity where a cell has none, as `upper` is infinity.
    """

    lower: Numbers
    upper: Numbers

    @classmethod
    def of(cls, values: Numbers, flags: Numbers) -> "Limits":
        """A censored cell keeps its limit. The data do not tell that of an exact reading, so on
        each side it gets its variable's commonest limit that it lies strictly within, or none."""
        if is_traced(values, flags):
            raise TypeError(
                "the censored flags of like are traced, but its limits are found from concrete "
                "data; close over like instead of passing it through jit or vmap, or drop the "
                "flags with like.with_censored(None)"
            )
        values = np.asarray(values, float)
        flags = np.reshape(flags, values.shape)
        return cls(_lower_limits(values, flags < 0), -_lower_limits(-values, flags > 0))

    @classmethod
    def of_data(cls, data: Data) -> "Limits | None":
        """`None` if no reading is censored."""
        if data.censored is None or not data.is_censored:
            return None
        return cls.of(data.cells, data.censored)

    def clip(self, values: Numbers) -> Numbers:
        """The values as they would be reported. Those that are not finite stay as they are."""
        xp = namespace(values, self)
        return xp.where(xp.isfinite(values), xp.clip(values, self.lower, self.upper), values)

    def flags(self, values: Numbers) -> Numbers:
        """-1 at or below the lower limit, 1 at or above the upper, and otherwise 0, as floats."""
        xp = namespace(values, self)
        sides = xp.where(values <= self.lower, -1, xp.where(values >= self.upper, 1, 0))
        return xp.where(xp.isfinite(values), sides, 0).astype(values.dtype)


def _lower_limits(values: np.ndarray, censored: np.ndarray) -> np.ndarray:
    found = np.empty(values.shape)
    for variable in range(values.shape[-1]):
        series, below = values[..., variable], censored[..., variable]
        limits, counts = np.unique(series[below], return_counts=True)
        # Of the lowest k limits, the commonest is the last to have set a record for its count.
        records = counts > np.maximum.accumulate(np.r_[0, counts])[:-1]
        commonest = np.maximum.accumulate(np.r_[-np.inf, np.where(records, limits, -np.inf)])
        implied = np.where(np.isnan(series), -np.inf, commonest[np.searchsorted(limits, series)])
        found[..., variable] = np.where(below, series, implied)
    return found
