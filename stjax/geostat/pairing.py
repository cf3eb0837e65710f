"""Sums over pairs of readings, binned by direction, time lag and distance."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from stjax.space.bases import as_count, is_count
from stjax.space.sites import length

WAY_ON = "or skip the variogram and fit one state a station with st.LowRank(st.Identity(), ...)"

_SLACK = 1e-9
"""Distances on a grid fall on the edges of bins; this keeps rounding from choosing the side."""


class Bins(NamedTuple):
    """How pairs are grouped.

    Attributes:
        edges: Of the distance bins. Each bin holds its lower edge.
        lags: Time lags in steps: a 1-D array, or 0-D for a result with no such axis.
        directions: Bearings in radians clockwise from north, likewise; `None` for all together.
        tolerance: The half-width of each sector, in radians.
        own: Whether a first bin, at distance 0, pairs each station with itself.
    """

    edges: np.ndarray
    lags: np.ndarray
    directions: Any
    tolerance: float
    own: bool

    @classmethod
    def choose(
        cls,
        position: np.ndarray,
        n_times: int,
        *,
        bins: Any = None,
        max_distance: float | None = None,
        direction: Any = None,
        tolerance: float | None = None,
        lags: Any = None,
    ) -> "Bins":
        """Check the arguments of `st.variogram`, and fill in their defaults."""
        directions = None if direction is None else np.array(direction, dtype=float)
        if directions is None and tolerance is not None:
            raise ValueError("tolerance is the half-width of a sector, so it needs a direction")
        tolerance = np.pi / 8 if tolerance is None else tolerance
        if not 0 < tolerance <= np.pi / 2:
            raise ValueError(f"tolerance is {tolerance}, but it must be in radians, up to π/2")
        if directions is not None:
            if position.shape[1] < 2:
                raise ValueError("direction needs sites with two coordinates")
            if directions.ndim > 1 or not directions.size or not np.all(abs(directions) < 6.3):
                raise ValueError(
                    f"direction is {direction}, but it must be a bearing in radians, or a list of "
                    "them; np.radians converts degrees"
                )
        steps = _lags(lags, n_times)
        edges = _edges(position, bins, max_distance)
        return cls(edges, steps, directions, tolerance, bool(steps.any()))

    @property
    def shape(self) -> tuple[int, ...]:
        """`([direction,] [lag,] bin)`."""
        return (*np.shape(self.directions), *self.lags.shape, len(self.centres))

    @property
    def centres(self) -> np.ndarray:
        """The middle of each distance bin."""
        return np.concatenate([np.zeros(int(self.own)), (self.edges[1:] + self.edges[:-1]) / 2])

    def grid(self) -> tuple[np.ndarray, np.ndarray]:
        """The direction (0 if there are none) and the lag of every cell, each of `shape`."""
        directions = np.zeros(1) if self.directions is None else self.directions
        cells = np.meshgrid(directions, self.lags, self.centres, indexing="ij")
        return cells[0].reshape(self.shape), cells[1].reshape(self.shape)


def _edges(position: np.ndarray, bins: Any, max_distance: float | None) -> np.ndarray:
    if np.ndim(bins) == 0:
        if max_distance is None:
            max_distance = float(length(np.ptp(position, axis=0))) / 3
        if not 0 < max_distance < np.inf:
            raise ValueError(f"max_distance is {max_distance}, but it must be positive and finite")
        return np.linspace(0, max_distance, as_count(15 if bins is None else bins, "bins", 1) + 1)
    if max_distance is not None:
        raise ValueError("bins holds the edges already; leave out max_distance, or give a count")
    edges = np.array(bins, dtype=float)
    rising = edges.ndim == 1 and len(edges) > 1 and np.all(np.diff(edges) > 0)
    if not (rising and edges[0] >= 0 and edges[-1] < np.inf):
        raise ValueError("bins must be a count, or finite, rising edges from 0 or above")
    return edges


def _lags(lags: Any, n_times: int) -> np.ndarray:
    if lags is None:
        return np.array(0)
    steps = np.arange(min(lags, n_times) + 1) if is_count(lags) else np.array(lags)
    whole = steps.ndim == 1 and steps.size and steps.dtype.kind in "iu"
    if not (whole and steps.min() >= 0 and steps.max() < n_times):
        raise ValueError(
            f"lags is {lags}, but with {n_times} times it must be a whole number of steps from 0 "
            f"to {n_times - 1}, or a list of them"
        )
    return steps


def pair_means(
    position: np.ndarray,
    values: np.ndarray,
    bins: Bins,
    statistic: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The number of pairs, their mean distance and their mean `statistic`, each of `bins.shape`.

    `values` is `(time, site)` with NaN gaps. At lag 0 a pair counts once and has no sense of
    direction. At a later lag it leads from the earlier reading to the later one. An empty cell
    has the middle of its bin for a distance, and NaN for a mean.
    """
    series, lags, width = np.ascontiguousarray(values.T), bins.lags.ravel(), len(bins.centres)
    totals = np.zeros((3, np.size(bins.directions), len(lags), width))
    for site, place in enumerate(position):
        offset = position - place
        apart = length(offset)
        cell = np.searchsorted(bins.edges, apart * (1 + _SLACK), side="right") - 1
        in_reach = (cell >= 0) & (cell < len(bins.edges) - 1)
        cell += bins.own
        cell[site], in_reach[site] = 0, bins.own
        near = np.flatnonzero(in_reach)
        for row, lag in enumerate(lags):
            others = near if lag else near[near >= site]
            terms = statistic(series[site, : len(values) - lag], series[others, lag:])
            count = np.isfinite(terms).sum(axis=1)
            sums = np.stack([count, count * apart[others], np.nansum(terms, axis=1)])
            for sector, inside in enumerate(_sectors(offset[others], bins, signed=lag > 0)):
                for total, weights in zip(totals, sums * inside, strict=True):
                    total[sector, row] += np.bincount(cell[others], weights, minlength=width)
    pairs, distance, total = totals.reshape(3, *bins.shape)
    divisor = np.where(pairs > 0, pairs, np.nan)
    return pairs.astype(int), np.where(pairs > 0, distance / divisor, bins.centres), total / divisor


def _sectors(offset: np.ndarray, bins: Bins, signed: bool) -> np.ndarray:
    """`(direction, pair)`: whether each offset lies in each sector. A zero offset lies in all."""
    if bins.directions is None:
        return np.ones((1, len(offset)), dtype=bool)
    bearing = bins.directions.reshape(-1, 1)
    along = np.sin(bearing) * offset[:, 0] + np.cos(bearing) * offset[:, 1]
    least = length(offset[:, :2]) * (np.cos(bins.tolerance) - _SLACK)
    return (along if signed else np.abs(along)) >= least
