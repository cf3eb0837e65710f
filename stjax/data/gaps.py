"""Static bounds on the number of missing cells, from which solvers size their arrays."""

from typing import Any, NamedTuple

import numpy as np


class Gaps(NamedTuple):
    """Upper bounds on counts of missing cells.

    Attributes:
        total: All NaN cells.
        ragged: Those outside the `(time, variable)` rows that are missing at every site.
    """

    total: int
    ragged: int


def count_gaps(values: Any) -> Gaps:
    """The gaps in `(time, site[, variable])` values, rounded up to 0, 16, 32, 48, 64, 96, 128, ...

    Rounding lets data with similar gaps share compiled code.
    """
    missing = np.isnan(np.asarray(values))
    return Gaps(round_up(int(missing.sum())), round_up(int(ragged_by_time(missing).sum())))


def ragged_by_time(missing: np.ndarray) -> np.ndarray:
    """How many cells of a `(time, site[, variable])` mask are `Gaps.ragged`, at each time."""
    counts = missing.sum(axis=1)
    return (counts * (counts < missing.shape[1])).sum(axis=tuple(range(1, counts.ndim)))


def round_up(count: int) -> int:
    if count <= 32:
        return -(-count // 16) * 16
    power = 1 << (count - 1).bit_length()
    return 3 * power // 4 if count <= 3 * power // 4 else power
