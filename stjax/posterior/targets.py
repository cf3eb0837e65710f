"""Where and when to predict, with the covariates there."""

import functools
from typing import Any

import numpy as np
import pandas as pd

from stjax.data import Panel
from stjax.data.aligning import Axis, arrange, has_names, indexes
from stjax.data.columns import SITE_NAMES, TIME_NAMES, named
from stjax.data.labels import find
from stjax.data.times import show
from stjax.models.encoder import Encoder, time_covariate
from stjax.models.formula import STEP
from stjax.models.trend import Lookup
from stjax.posterior import labelling
from stjax.posterior.places import as_places, stations_at
from stjax.posterior.reach import warn_if_far
from stjax.solvers.request import Request
from stjax.space import longitudes
from stjax.space.sites import Sites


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
        self.own = np.arange(origin.shape[1])
        if at is not None:
            warn_if_far(self.places, origin)
            position, network = encoder.position(self.places.coords), encoder.anchor.position
            self.own = stations_at(self.places, position, origin, network, by_place=True)
        rows = at.index if isinstance(at, pd.DataFrame) else None
        self._axes = [
            origin.axes[0]._replace(labels=self.times),
            Axis("site", self.places.sites, rows),
        ]
        self.lookup: Lookup = functools.cache(lambda name: self._find(name, steps))
        identity = np.where(self.own >= 0, self.own, origin.shape[1] + np.arange(len(self.own)))
        self.sites: Sites = encoder.sites(self.places.coords, identity, self.lookup)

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
        if isinstance(self.given, pd.DataFrame):
            column = _indexed(self.given)[name]
        axes = self._axes
        if "time" in (own := indexes(column, axes)) and has_names(own["time"]):
            # Labelled values serve at any time, such as those between the data and the targets.
            times = self.encoder.origin.times_at(np.union1d(steps, self.steps))
            if (axes[0]._replace(labels=times).find(own["time"]) >= 0).any():
                axes = [axes[0]._replace(labels=times), axes[1]]
        held = self.steps if axes is self._axes else np.union1d(steps, self.steps)
        array = np.asarray(arrange(column, axes, f"covariate {name!r}", partial=True))
        shape = (len(held), len(self.own))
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
        rows = pd.Index(held).get_indexer(steps)
        return np.where(rows[:, None] >= 0, array[rows.clip(0, len(array) - 1)], np.nan)

    def _find(self, name: str, steps: np.ndarray) -> np.ndarray:
        if name in self.encoder.origin.coord_names:
            axis = self.encoder.origin.coord_names.index(name)
            values = np.asarray(self.places.coords)[None, :, axis]
            if axis or not self.encoder.origin.lonlat:
                return values
            return longitudes.continuous(values, self.encoder.lookup(self.encoder.origin)(name)[0])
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


def _indexed(table: pd.DataFrame) -> pd.DataFrame:
    """A table of covariates, indexed by its columns of times and sites if it has any."""
    columns = {str(column): column for column in table}
    keys = {
        kind: columns[found[0]]
        for kind, usual in (("time", TIME_NAMES), ("site", SITE_NAMES))
        if (found := named(columns, usual))
    }
    for kinds in (["time"], ["site"], ["time", "site"]):
        if set(kinds) <= set(keys):
            indexed = table.set_index([keys[kind] for kind in kinds], drop=False)
            if indexed.index.is_unique:
                return indexed.rename_axis(kinds)
    return table
