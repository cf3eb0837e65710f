"""Offsets on a torus."""

from typing import Any

import numpy as np

from stjax.numerics.arrays import namespace


def as_period(period: Any) -> tuple[float, ...]:
    """The side of a torus, or one for each axis, as a tuple of positive numbers."""
    given = np.atleast_1d(np.asarray(period, dtype=float))
    if given.ndim > 1 or not given.size or not np.all(np.isfinite(given) & (given > 0)):
        raise ValueError(f"period is {period}, but it must be positive: a number, or one an axis")
    return tuple(given.tolist())


def sides(period: tuple[float, ...], axes: int) -> np.ndarray:
    """The side of the torus along each of `axes` axes."""
    if len(period) not in (1, axes):
        raise ValueError(f"period has {len(period)} values, but the sites have {axes} coordinates")
    return np.broadcast_to(period, axes)


def wrap(offset: Any, side: Any) -> Any:
    """The shortest offset that leads to the same place."""
    return offset - side * namespace(offset).round(offset / side)
