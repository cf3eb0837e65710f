"""Longitudes as numbers that do not jump within a network, whichever way they were counted."""

from stjax.numerics.arrays import Numbers, namespace

_REGIONAL = 270
"""A network wider than this many degrees has no better place for the jump than its own."""


def arc(longitudes: Numbers) -> tuple[Numbers, Numbers]:
    """The westernmost of `longitudes`, and the width of the shortest arc that holds them all."""
    xp = namespace(longitudes)
    order = xp.argsort(longitudes % 360)
    around = longitudes[order] % 360
    gaps = xp.diff(around, append=around[0] + 360)
    return longitudes[xp.roll(order, -1)[gaps.argmax()]], 360 - gaps.max()


def unbroken(network: Numbers) -> Numbers:
    """The longitudes of a regional network, moved by whole turns if they jump within it."""
    xp, (west, width) = namespace(network), arc(network)
    jumps = (width <= _REGIONAL) & (xp.ptp(network) > width + 1e-6)
    middle = (west + width / 2 + 180) % 360 - 180
    return _around(network, xp.where(jumps, middle, _middle(network)))


def continuous(longitudes: Numbers, network: Numbers) -> Numbers:
    """`longitudes`, moved by whole turns to be counted as those of `network` are."""
    return _around(longitudes, _middle(network))


def _middle(network: Numbers) -> Numbers:
    xp, west, east = namespace(network), network.min(), network.max()
    return xp.where(east - west <= _REGIONAL, (west + east) / 2, xp.where(east > 180, 180, 0))


def _around(longitudes: Numbers, middle: Numbers) -> Numbers:
    turns = namespace(longitudes, middle).floor((longitudes - middle + 180) / 360)
    return longitudes - 360 * turns
