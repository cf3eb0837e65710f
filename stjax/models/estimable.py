"""What a fit needs of a component, apart from its covariance: starting values and labels."""

from typing import Self

import equinox as eqx
import numpy as np

from stjax.space.sites import Sites
from stjax.time.process import Inputs


class Estimable(eqx.Module):
    """The part of a `Component` that runs eagerly, in NumPy. No solver reads it."""

    @property
    def start_rank(self) -> int:
        """Components of lower rank take their share of the data first, for starting values."""
        return 2

    def labels(self, name: str) -> list[list[str]] | None:
        """For a summary: names along each axis of one of its parameters, where there are any."""
        return None

    def anchored(self, sites: Sites, residuals: np.ndarray) -> Self:
        """Before `bind` in a fit: settle from the data whatever decides the component's size."""
        return self

    def start(
        self, sites: Sites, residuals: np.ndarray, inputs: Inputs, share: float
    ) -> tuple[Self, np.ndarray]:
        """Fill unset parameters so as to explain `share` of the variance of the residuals.

        They are `(time, site, variable)` with gaps. Also returns what is left for the others.
        """
        return self, residuals

    def start_noise(self, residuals: np.ndarray) -> np.ndarray | None:
        """Each variable's noise variance, if it can tell that when it is the only component."""
        return None


def standardised(residuals: np.ndarray) -> np.ndarray:
    """`(replicate, site)` rows from `(time, site, variable)` data, each variable at unit scale."""
    scale = np.sqrt(np.nansum(residuals**2, axis=(0, 1)) / np.isfinite(residuals).sum(axis=(0, 1)))
    return (
        (residuals / np.where(scale > 0, scale, 1)).swapaxes(1, 2).reshape(-1, residuals.shape[1])
    )
