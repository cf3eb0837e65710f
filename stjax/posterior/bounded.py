"""The distribution of a censored reading, given its own bound and all the other data.

It is the tilted distribution of expectation propagation: the cavity, cut at the limit.
"""

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from stjax.models.transforms import tail_rule
from stjax.posterior.distributions import Arrays, Transformed
from stjax.posterior.tabulated import Readings, central


def summary_within(
    cavity: Transformed | Readings, limit: np.ndarray, side: np.ndarray, level: float
) -> Arrays:
    """With the `median`. `side` is -1 for at most the limit, 1 for at least, and 0 to skip."""
    if isinstance(cavity, Readings):
        return cavity.summary_within(limit, side, level)
    with np.errstate(all="ignore"):
        step = np.where(side == 0, np.nan, side * cavity.sd)
        start = (cavity.transform.forward(limit) - cavity.mean) / step

        def value(z: np.ndarray) -> np.ndarray:
            """A power of a negative root would fold back across the limit."""
            latent = cavity.mean + step * z
            found = cavity.transform.inverse(latent.clip(0) if cavity.transform.folds else latent)
            return np.where(side < 0, np.minimum(found, limit), np.maximum(found, limit))

        def quantile(chance: float) -> np.ndarray:
            further = np.where(side < 0, chance, 1 - chance)
            return value(-ndtri_exp(np.log(further) + log_ndtr(-start)))

        median, first, second = quantile(0.5), np.zeros(()), np.zeros(())
        for z, weight in tail_rule(start):
            shift = value(z) - median
            first, second = first + weight * shift, second + weight * shift**2
        lower, upper = map(quantile, central(level))
        ends = {"lower": lower, "upper": upper, "median": median}
        return {"prediction": median + first, "sd": np.sqrt((second - first**2).clip(0)), **ends}
