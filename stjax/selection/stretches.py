"""Parts of the data that are small enough to try every candidate on."""

from typing import NamedTuple

import numpy as np

from stjax.data.points import Points
from stjax.data.readings import Data


class Size(NamedTuple):
    """A stretch has this many readings, if that takes from `fewest` to `most` times."""

    readings: int
    fewest: int
    most: float = np.inf


LONG = Size(40_000, 400)
"""For trials of Gaussian readings."""
SHORT = Size(10_000, 120)
"""For trials in which each evaluation takes several passes, for pseudo-readings."""
WINDOW = Size(10_000, 10, 200)
"""For leaving out each station, which costs the square of the times."""


def times_of(data: Data, size: Size) -> slice:
    """The rows of a grid that hold the most readings. Short stretches count no zero or bound."""
    if data.index.listed or data.times is None:
        return slice(None)
    seen = np.isfinite(data.values)
    counts = seen.sum(axis=(1, 2))
    length = int(np.clip(size.readings / max(counts.mean(), 1), size.fewest, size.most))
    if 1.5 * length >= len(counts):
        return slice(None)
    if size != LONG:
        exact = True if data.censored is None else data.censored == 0
        counts = (seen & (data.values != 0) & exact).sum(axis=(1, 2))
    first = int(np.convolve(counts, np.ones(length), "valid").argmax())
    return slice(first, first + length)


def during(data: Data, rows: slice) -> Data:
    if rows == slice(None) or data.times is None:
        return data
    return data.select(times=slice(*data.times[rows][[0, -1]]))


def window(data: Data) -> Data:
    """The data on which held-out scores are taken; of a long list, the middle in time."""
    if not isinstance(data, Points):
        return during(data, times_of(data, WINDOW))
    if (spare := len(data) - WINDOW.readings) <= 0:
        return data
    order = np.random.default_rng(0).permutation(len(data))
    if data.times is not None:
        order = order[np.argsort(np.asarray(data.times)[order], kind="stable")]
    return data.select(np.sort(order[spare // 2 :][: WINDOW.readings]))
