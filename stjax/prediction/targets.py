"""Where and when to predict, with the covariates there."""

import functools
from typing import Any

import numpy as np
import pandas as pd

from stjax.data import Panel
from stjax.data.labels import find
from stjax.data.times import show
from stjax.models.encoder import Encoder, time_covariate
from stjax.models.formula import STEP
from stjax.models.trend import Lookup
from stjax.prediction import labelling
from stjax.prediction.places import as_places
from stjax.prediction.posterior import Request
from stjax.space.sites import Sites, distances


class Targets:
    """Places and times, with their covariates.

    A covariate is looked for in `covariates`, then in `at`, then in the fitted data.

    Attributes:
        steps: The times, counted from the first of the fitted data.
        own: For each place, the index of the fitted station that stands there, or -1.
    """

    def __init__(
        self, encoder: Encoder, data: Panel, at: Any, steps: np.ndarray, covariates: Any = None
    ) -> None:
        """`data` holds the fitted rows that may supply covariates."""
        origin = encoder.origin
        self.encoder, self.data, self.steps = encoder, data, steps
        self.times = origin.times_at(steps)
        self.places = origin if at is None else as_places(at, origin)
        self.timed = at if isinstance(at, Panel) else None
        self.given = {} if covariates is None else covariates
        self.own = np.arange(origin.shape[1]) if at is None else self._match()
        self.lookup: Lookup = functools.cache(lambda name: self._find(name, steps))
        identity = np.where(self.own >= 0, self.own, origin.shape[1] + np.arange(len(self.own)))
        self.sites: Sites = encoder.sites(self.places.coords, identity, self.lookup)

    def _match(self) -> np.ndarray:
        """By place; among stations at one place, by name."""
        origin, anchor = self.encoder.origin, self.encoder.anchor
        position = self.encoder.position(self.places.coords)
        first = {row.tobytes(): i for i, row in reversed(list(enumerate(anchor.position + 0.0)))}
        own = np.array([first.get(row.tobytes(), -1) for row in position + 0.0])
        named = origin.sites.astype(str).get_indexer(self.places.sites.astype(str))
        slack = 1e-9 * distances(anchor.position[:1], anchor.position).max()
        near = np.linalg.norm(position - anchor.position[named], axis=1) <= slack
        return np.where((named >= 0) & near, named, own)

    def _rows_of(self, panel: Panel, array: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """A panel's `(time, .)` covariate at these steps, NaN beyond its ends."""
        rows = steps - self.encoder.origin.steps_to(panel.times[:1])[0]
        inside = (rows >= 0) & (rows < panel.shape[0])
        return np.where(inside[:, None], array[rows.clip(0, len(array) - 1)], np.nan)

    def _sources(self, name: str, steps: np.ndarray) -> list[np.ndarray]:
        sources = []
        if name in getattr(self.given, "covariate_names", self.given):
            sources.append(self._given(name, steps))
        if name in self.places.site_table:
            sources.append(self.places.covariate(name))
        elif self.timed is not None and name in self.timed.covariate_names:
            sources.append(self._rows_of(self.timed, self.timed.covariate(name), steps))
        if name in self.data.covariate_names:
            array = self.data.covariate(name)
            if array.shape[1] > 1 or name in self.data.site_table:
                array = np.where(self.own >= 0, array[:, self.own], np.nan)
            sources.append(
                array if name in self.data.site_table else self._rows_of(self.data, array, steps)
            )
        return sources

    def _given(self, name: str, steps: np.ndarray) -> np.ndarray:
        if isinstance(self.given, Panel):
            array = self.given.covariate(name)
            if array.shape[1] > 1:
                array = array[:, find(self.given.sites, self.places.sites, "site")]
            return (
                array if name in self.given.site_table else self._rows_of(self.given, array, steps)
            )
        column = self.given[name]
        if isinstance(getattr(column, "index", None), pd.DatetimeIndex):
            column = column.reindex(self.times)
        array, shape = np.asarray(column), (len(self.steps), len(self.own))
        array = array.astype(float if array.dtype.kind in "biuf" else object)
        if array.ndim < 2:
            by_site = array.size == shape[1] and (
                name in self.data.site_table or array.size != shape[0]
            )
            array = array.reshape((1, -1) if by_site else (-1, 1))
        if array.ndim > 2 or any(n not in (1, m) for n, m in zip(array.shape, shape, strict=True)):
            raise ValueError(
                f"the covariate {name!r} has shape {np.shape(column)}, but there are {shape[0]} "
                f"times and {shape[1]} sites to predict"
            )
        if len(array) == 1 and name in self.data.site_table:
            return array
        rows = pd.Index(self.steps).get_indexer(steps)
        return np.where(rows[:, None] >= 0, array[rows.clip(0, len(array) - 1)], np.nan)

    def _find(self, name: str, steps: np.ndarray) -> np.ndarray:
        sources = [] if name == STEP else self._sources(name, steps)
        if not sources and name == "site":
            names = np.asarray(self.encoder.origin.sites.astype(str), dtype=object)
            return np.where(self.own >= 0, names[self.own], np.nan)[None]
        if not sources:
            built_in = time_covariate(name, steps, self.encoder.origin.times_at(steps))
            return np.full((1, 1), np.nan) if built_in is None else built_in
        return functools.reduce(lambda a, b: np.where(pd.isna(a), b, a), sources)

    def require(self, names: list[str]) -> None:
        """Raise if a covariate is wanted somewhere that the fitted data do not cover."""
        last = self.encoder.origin.steps_to(self.data.times[-1:])[0]
        outside = (self.steps > last)[:, None] | (self.own < 0)
        for name in names:
            absent = pd.isna(self.lookup(name))
            if absent.any():
                for time, site in np.argwhere(absent & outside)[:1]:
                    raise ValueError(
                        f"the covariate {name!r} is needed at site "
                        f"{str(self.places.sites[site])!r} and time {show(self.times[time])}; give "
                        f"it as a column of the targets, or as covariates={{{name!r}: values}}"
                    )

    def design(self, chunk: np.ndarray) -> np.ndarray:
        """The trend's columns at these places."""

        def part(name: str) -> np.ndarray:
            array = self.lookup(name)
            return array if array.shape[1] == 1 else array[:, chunk]

        return self.encoder.trend.design(part)

    def inputs(self, first: int) -> dict[str, np.ndarray]:
        """The exogenous series from step `first` to the last target, whose own value is unused."""
        steps = np.arange(first, self.steps.max())
        known = self.encoder.inputs(
            lambda name: self._find(name, steps), self.encoder.origin.times_at(steps)
        )
        return {name: np.append(values, 0) for name, values in known.items()}

    def request(self, index: np.ndarray | None = None) -> Request:
        """As arrays: all the places, or those that `index` picks."""
        if index is None:
            return Request(self.sites, self.steps, self.design, self.inputs)
        sites = self.sites.take(index)
        return Request(sites, self.steps, lambda part: self.design(index[part]), self.inputs)

    def coordinates(self) -> dict[str, Any]:
        """The labels of results over `(time, site, variable)`."""
        return labelling.coordinates(self.times, self.places, self.encoder.origin.variables)
