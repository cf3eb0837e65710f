"""Static bounds on the number of missing cells, from which solvers size their arrays."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike


class Gaps(NamedTuple):
    """Upper bounds on counts of missing cells.

    Attributes:
        total: All NaN cells.
        ragged: Those outside the `(time, variable)` rows that are missing at every site.
    """

    total: int
    ragged: int

    @classmethod
    def of_masks(cls, missing: np.ndarray) -> "Gaps":
        """Bounds that hold for each of a stack of `(time, site, variable)` masks."""
        by_row = missing.sum(axis=2)
        ragged = by_row * (by_row < missing.shape[2])
        return cls(*(round_up(int(count.sum(axis=(1, 2)).max())) for count in (by_row, ragged)))

    @classmethod
    def of_any_part(cls, values: np.ndarray, times: int, sites: int) -> "Gaps":
        """Bounds that hold for every window of so many times, at any so many sites."""
        missing = np.isnan(values)
        ragged = missing & ~missing.all(axis=1, keepdims=True)

        def most(mask: np.ndarray) -> int:
            before = np.pad(mask.sum(axis=2, dtype=np.int32).cumsum(axis=0), ((1, 0), (0, 0)))
            windows = np.sort(before[times:] - before[:-times], axis=1)
            return round_up(int(windows[:, -sites:].sum(axis=1).max()))

        return cls(most(missing), most(ragged))


def count_gaps(values: ArrayLike) -> Gaps:
    """The gaps in `(time, site[, variable])` values, rounded up to 0, 16, 32, 48, 64, 96, 128, ...

    Rounding lets data with similar gaps share compiled code.
    """
    return Gaps.of_masks(np.atleast_3d(np.isnan(np.asarray(values)))[None])


def ragged_by_time(missing: np.ndarray) -> np.ndarray:
    """How many cells of a `(time, site[, variable])` mask are `Gaps.ragged`, at each time."""
    counts = missing.sum(axis=1)
    return (counts * (counts < missing.shape[1])).sum(axis=tuple(range(1, counts.ndim)))


def round_up(count: int) -> int:
    if count <= 32:
        return -(-count // 16) * 16
    power = 1 << (count - 1).bit_length()
    return 3 * power // 4 if count <= 3 * power // 4 else power
