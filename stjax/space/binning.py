"""Grouping sites into bins, and the basis functions as the bins see them."""

from typing import Any, NamedTuple

import numpy as np

from stjax.space.sites import EARTH_RADIUS_KM, Sites

_UNRESOLVED = 1e-6
"""Combinations of functions whose bin means are this much smaller than the largest are dropped."""


def bin_sites(sites: Sites, count: int) -> np.ndarray:
    """For each site, the number (0, 1, ...) of its cell among those that hold a site.

    The cells are squares, `count` along the longest side of the bounding box. For longitude and
    latitude they lie on Lambert's equal-area map about the middle of the network.
    """
    position = np.asarray(sites.position, dtype=float)
    if sites.lonlat:
        unit = position / EARTH_RADIUS_KM
        bearing = np.arctan2(unit[:, 1], unit[:, 0])
        radius = np.sqrt(2 * np.maximum(1 - unit[:, 2:], 0))
        position = radius * np.column_stack([np.cos(bearing), np.sin(bearing)])
    offsets = position - position.min(axis=0)
    # The slack keeps a regular grid's sites, which lie on the cells' edges, from straddling them.
    cells = (offsets * count / (offsets.max() or 1) + 1e-7).astype(int).clip(max=count - 1)
    return np.unique(np.ravel_multi_index(cells.T, cells.max(axis=0) + 1), return_inverse=True)[1]


def default_count(sites: Sites, functions: int) -> int:
    """Cells a side that give about three sites a bin, but from 2 to 16 bins for each function."""
    wanted = min(np.clip(len(sites) / 3, 2 * functions, 16 * functions), len(sites))
    count = 1
    while bin_sites(sites, count).max() + 1 < wanted and count < 100_000:
        count += 1 + count // 8
    return count


def bin_sums(bins: np.ndarray, total: int, array: np.ndarray) -> np.ndarray:
    """The `(bin, ...)` sums of a `(site, ...)` array, for `total` bins."""
    from scipy.sparse import csc_array

    starts = np.arange(len(bins) + 1)
    members = csc_array((np.ones(len(bins)), bins, starts), shape=(total, len(bins)))
    return (members @ array.reshape(len(bins), -1)).reshape(total, *array.shape[1:])


class BinnedBasis(NamedTuple):
    """A change of basis after which the functions' bin means are orthonormal.

    With `Q R` the factorisation of the bin means, these are `Q` and `R⁻¹`. They come from a
    singular value decomposition, so functions that the bins cannot tell apart do no harm.

    Attributes:
        bins: For each site, the number of its bin.
        means: `(bin, direction)`, with orthonormal columns.
        change: `(function, direction)`.
    """

    bins: Any
    means: Any
    change: Any

    @classmethod
    def of(
        cls, functions: np.ndarray, bins: np.ndarray, weights: np.ndarray | None = None
    ) -> "BinnedBasis":
        """From `(site, function)` values. Each bin's means are multiplied by its `weights`."""
        counts = np.bincount(bins)
        if len(counts) <= functions.shape[1]:
            raise ValueError(
                f"the {len(bins)} sites fall in {len(counts)} bins, but there must be more bins "
                f"than the {functions.shape[1]} basis functions; give more bins or a smaller basis"
            )
        scale = 1 / counts if weights is None else weights / counts
        means = bin_sums(bins, len(counts), functions) * scale[:, None]
        sizes = np.abs(functions).max(axis=0)
        sizes = np.where(sizes > 0, sizes, 1)
        left, values, right = np.linalg.svd(means / sizes, full_matrices=False)
        kept = values > _UNRESOLVED * values[0]
        if not kept.any():
            raise ValueError("every basis function averages to 0 in every bin; give more bins")
        return cls(bins, left[:, kept], right[kept].T / values[kept] / sizes[:, None])
