"""Longitudes as numbers that do not jump within a network, whichever way they were counted."""

import numpy as np

_REGIONAL = 270
"""A network wider than this many degrees has no better place for the jump than its own."""


def arc(longitudes: np.ndarray) -> tuple[float, float]:
    """The westernmost of `longitudes`, and the width of the shortest arc that holds them all."""
    order = np.argsort(longitudes % 360)
    around = longitudes[order] % 360
    gaps = np.diff(around, append=around[0] + 360)
    return float(longitudes[np.roll(order, -1)[gaps.argmax()]]), 360 - gaps.max()


def unbroken(network: np.ndarray) -> np.ndarray:
    """The longitudes of a regional network, moved by whole turns if they jump within it."""
    west, width = arc(network)
    if width > _REGIONAL or np.ptp(network) <= width + 1e-6:
        return continuous(network, network)
    return _around(network, (west + width / 2 + 180) % 360 - 180)


def continuous(longitudes: np.ndarray, network: np.ndarray) -> np.ndarray:
    """`longitudes`, moved by whole turns to be counted as those of `network` are."""
    if np.ptp(network) <= _REGIONAL:
        return _around(longitudes, (network.min() + network.max()) / 2)
    return _around(longitudes, 180 if network.max() > 180 else 0)


def _around(longitudes: np.ndarray, middle: float) -> np.ndarray:
    return longitudes - 360 * np.floor((longitudes - middle + 180) / 360)
