"""Each time's readings, reduced to sums that no parameter enters.

This is the only work that grows with the number of sites. Below, `X` is the trend's columns
followed by the readings, `S` the basis, `V` the relative noise variances, and gaps are left out.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from stjax.models.problem import Problem
from stjax.space.binning import BinnedBasis, bin_sums

_BLOCK = 2**21
"""How many numbers the basis may take up for one block of times and sites."""


class Products(NamedTuple):
    """For each time, the Gram matrix of `[S, X]` in the weights `V⁻¹`.

    Attributes:
        shift: Least-squares coefficients of the trend, taken out of the readings beforehand so
            that a large mean does not cancel in the sums.
        count: Of the readings.
    """

    gram: Any
    shift: Any
    count: Any


class BinMoments(NamedTuple):
    """For each time, the bins' moments. `Q` is the orthonormal binned basis.

    Attributes:
        means: `Qᵀ X̄`, for the bin means `X̄`.
        within: `(bin, column, column)` covariances of `X` about its bin means.
        noise: The bin means of `V`; 0 for an empty bin.
        overlap: `Qᵀ Q` over the bins that are not empty.
    """

    means: Any
    within: Any
    noise: Any
    overlap: Any


class _Block(NamedTuple):
    columns: np.ndarray
    seen: np.ndarray
    weights: np.ndarray
    shift: np.ndarray


def _blocks(problem: Problem, width: int) -> Iterator[_Block]:
    """A few times at once, with `(time, site, column)` columns that are 0 in the gaps."""
    steps, sites, _ = problem.shape
    design = np.broadcast_to(problem.design, (steps, sites, problem.design.shape[2]))
    scale = np.broadcast_to(1.0 if problem.known is None else problem.known, problem.shape)
    size = max(_BLOCK // (sites * width), 1)
    for first in range(0, steps, size):
        times = slice(first, first + size)
        seen = ~np.isnan(problem.values[times])
        values, terms = np.where(seen, problem.values[times], 0), design[times] * seen
        across = terms.swapaxes(1, 2)
        shift = np.linalg.pinv(across @ terms, 1e-8, hermitian=True) @ (across @ values)
        columns = np.concatenate([terms, values - terms @ shift], axis=2)
        yield _Block(columns, seen, seen / np.where(seen, scale[times], 1), shift[..., 0])


def _joined(pieces: list[Any]) -> Any:
    return type(pieces[0])(*map(np.concatenate, zip(*pieces, strict=True)))


def products(functions: np.ndarray, problem: Problem) -> Products:
    """For `(site, function)` values of the basis at the problem's sites."""
    width, pieces = functions.shape[1] + problem.design.shape[2] + 1, []
    for columns, seen, weights, shift in _blocks(problem, width):
        gram, size = np.zeros((len(columns), width, width)), max(_BLOCK // (8 * width), 1)
        for first in range(0, len(functions), size):
            part = slice(first, first + size)
            basis = np.broadcast_to(functions[part], (len(columns), *functions[part].shape))
            rows = np.concatenate([basis, columns[:, part]], axis=2)
            rows *= np.sqrt(weights[:, part])
            gram += rows.swapaxes(1, 2) @ rows
        pieces.append(Products(gram, shift, seen.sum(axis=(1, 2))))
    return _joined(pieces)


def bin_moments(binned: BinnedBasis, problem: Problem) -> BinMoments:
    """`binned.bins` must be those of the problem's sites. The readings are shifted as above."""
    orthonormal, pieces = binned.means, []

    def sums(array: np.ndarray) -> np.ndarray:
        return bin_sums(binned.bins, len(orthonormal), array.swapaxes(0, 1)).swapaxes(0, 1)

    width = max((problem.design.shape[2] + 1) ** 2, orthonormal.shape[1])
    for columns, seen, weights, _ in _blocks(problem, width):
        counts = sums(seen.astype(float))
        share = 1 / np.maximum(counts, 1)
        means = sums(columns) * share
        centred = (columns - means[:, binned.bins]) * seen
        within = sums(centred[..., None] * centred[..., None, :]) * share[..., None]
        noise = sums(seen / np.where(seen, weights, 1)) * share
        overlap = orthonormal.T @ (orthonormal * (counts > 0))
        pieces.append(BinMoments(orthonormal.T @ means, within, noise[..., 0], overlap))
    return _joined(pieces)
