"""Which places are one station: among the rows of data, and between targets and data."""

import functools

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax

from stjax.numerics.arrays import Numbers, is_traced, namespace
from stjax.space.sites import length, to_cartesian


def number_places(coords: np.ndarray, lonlat: bool, names: pd.Index | None = None) -> np.ndarray:
    """A number for each distinct place, or named station at a place, in order of appearance."""
    columns: list[np.ndarray | pd.Index] = list(coords.T + 0.0)
    if lonlat:
        # Longitudes a turn apart agree only to rounding, and at a pole they mean nothing.
        lon, lat = (np.round(degrees * 1e9) for degrees in coords.T)
        columns = [np.where(abs(lat) == 90e9, 0, lon % 360e9) + 0.0, lat + 0.0]
    codes = np.zeros(len(coords), np.int64)
    for column in columns + ([] if names is None else [names]):
        own, distinct = pd.factorize(column)
        codes = pd.factorize(codes * len(distinct) + own)[0]
    return codes


def first_of_each(codes: np.ndarray) -> np.ndarray:
    """Where each code first occurs, for codes in order of appearance."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))


def number_traced_places(coords: Numbers) -> Numbers:
    """The same in JAX, where only coordinates that are exactly equal are one place."""
    first = jnp.argmax((coords[:, None] == coords).all(axis=2), axis=1)
    return jnp.cumsum(first == jnp.arange(len(first)))[first] - 1


class Network:
    """The places of fitted data, among which targets are looked for.

    A target is the station with its name and its place or else, unless names must agree, the first
    at its place. Places agree if they differ only by rounding.
    """

    def __init__(self, coords: Numbers, lonlat: bool) -> None:
        # Under `grad` alone, with no `jit`, what has no gradient is concrete.
        self.coords = lax.stop_gradient(coords) if is_traced(coords) else coords
        self.lonlat = lonlat
        self.position = self._position(coords)
        xp = namespace(coords)
        extent = length(self.position - self.position[0]).max()
        self.slack = 1e-9 * extent + 1e-14 * xp.abs(self.position).max()

    def _position(self, coords: Numbers) -> Numbers:
        coords = lax.stop_gradient(coords) if is_traced(coords) else np.asarray(coords)
        return to_cartesian(coords, np.eye(3)) if self.lonlat else coords

    @functools.cached_property
    def _distinct(self) -> np.ndarray:
        return first_of_each(number_places(np.asarray(self.coords), self.lonlat))

    @functools.cached_property
    def _tree(self):  # noqa: ANN202 (SciPy is imported only here)
        from scipy.spatial import KDTree

        return KDTree(self.position[self._distinct], balanced_tree=False)

    def by_place(self, coords: Numbers) -> Numbers:
        """For each target, the first row at its place, or -1."""
        position = self._position(coords)
        if is_traced(position, self.position):
            near = length(position[:, None] - self.position) <= self.slack
            return jnp.where(near.any(axis=1), jnp.argmax(near, axis=1), -1)
        nearest = self._tree.query(position, distance_upper_bound=self.slack + 1e-150)[1]
        return np.append(self._distinct, -1)[nearest]

    def by_name(self, coords: Numbers, names: pd.Index, known: pd.Index) -> np.ndarray:
        """For each target, the first row with its name, or -1 if that is not at its place."""
        first = np.flatnonzero(~known.duplicated())
        rows = np.append(first, -1)[known[first].astype(str).get_indexer(names.astype(str))]
        return np.where(length(self._position(coords) - self.position[rows]) > self.slack, -1, rows)
