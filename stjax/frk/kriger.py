"""The recursion on a network of sites: from readings to a path, and from a path to predictions."""

from typing import Any

import jax
import numpy as np

from stjax.frk.model import AdaptiveFRK, BinnedEncoder
from stjax.frk.recursion import Path, Rates, State, recurse
from stjax.frk.statistics import BinMoments, Products, bin_moments, products
from stjax.models.problem import Problem
from stjax.solvers.request import Moments, Request, chunks
from stjax.space.binning import BinnedBasis
from stjax.space.sites import Sites

_CHUNK = 2**21
"""How many numbers the basis may take up for all the times at one chunk of targets."""


class Kriger:
    """The basis at the fitted sites, changed so that its bin means are orthonormal."""

    def __init__(self, encoder: BinnedEncoder) -> None:
        self.basis = encoder.bound.basis
        functions = np.asarray(self.basis.matrix(encoder.anchor))
        self.binned = BinnedBasis.of(functions, encoder.bins)
        self.functions = functions @ self.binned.change
        self.initial = State.initial(self.functions.shape[1], len(encoder.trend.names))

    def at(self, sites: Sites) -> np.ndarray:
        return np.asarray(self.basis.matrix(sites)) @ self.binned.change

    def reduce(self, problem: Problem) -> tuple[Products, BinMoments]:
        """The sums of a problem at some or all of the fitted sites."""
        index = problem.sites.identity
        binned = self.binned._replace(bins=self.binned.bins[index])
        return products(self.functions[index], problem), bin_moments(binned, problem)

    def run(self, model: AdaptiveFRK, sums: Any, state: State | None = None) -> tuple[State, Path]:
        """The recursion over the times that `reduce` summed, from `state` or from the start."""
        found = recurse(Rates.of(model), self.binned.means, state or self.initial, *sums)
        after, path = jax.tree.map(np.asarray, found)
        if not all(np.isfinite(array).all() for array in path):
            raise ValueError("the recursion overflowed; give it a larger ridge or noise")
        return after, path

    def moments(
        self,
        model: AdaptiveFRK,
        path: Path,
        rows: np.ndarray,
        ahead: np.ndarray,
        request: Request,
    ) -> Moments:
        """The signal's `(time, target, 1)` mean and variance at the requested sites.

        Each time is served by one of the path's `rows`, as its forecast where `ahead`.
        """
        path = Path(*(array[rows.clip(0)] for array in path))
        coefficients = np.where(ahead[:, None], path.forecast, path.estimate)
        cov = model.calibration * path.cov + (path.idle + ahead)[:, None, None] * path.revisions
        mean, variance = np.empty((2, len(rows), len(request.sites), 1))
        for chunk in chunks(len(request.sites), max(_CHUNK // coefficients.size, 16)):
            parts = self.at(request.sites.take(chunk))[None], request.design(chunk)
            cells = len(parts[1]), len(chunk)
            columns = np.concatenate([np.broadcast_to(x, (*cells, x.shape[2])) for x in parts], 2)
            mean[:, chunk] = columns @ coefficients[..., None]
            variance[:, chunk, 0] = np.einsum("...a,...a->...", columns @ cov, columns)
        blind = (rows < 0) | ~path.started
        mean[blind], variance[blind] = np.nan, np.inf
        return Moments(mean, np.maximum(variance, 0))
