"""Points as a `Problem` of one row, whose sites are the readings' places and times."""

import functools
from typing import Any

import numpy as np
import pandas as pd

from stjax.data.gaps import Gaps, count_gaps
from stjax.data.labels import listing
from stjax.data.panel import Panel
from stjax.data.points import Data, Points
from stjax.models.encoder import Encoder, time_covariate
from stjax.models.formula import STEP
from stjax.models.model import Model
from stjax.models.pairs import why_no_pairs
from stjax.models.problem import Problem
from stjax.models.trend import Lookup, Trend
from stjax.numerics.arrays import is_traced
from stjax.space.events import Events
from stjax.space.sites import local_frame


def encode(model: Model, data: Data) -> Any:
    """The encoder for this kind of data."""
    if not isinstance(data, Panel | Points):
        raise TypeError(
            "data must be a Panel or Points, from st.read(...), st.Panel(values, coords) or "
            f"st.Points(values, coords, times), not {type(data).__name__}"
        )
    return PointEncoder(model, data) if isinstance(data, Points) else Encoder(model, data)


def number_places(coords: np.ndarray, lonlat: bool, names: np.ndarray | None = None) -> np.ndarray:
    """A number for each distinct place, or named station at a place, in order of appearance."""
    columns: list[Any] = list(coords.T + 0.0)
    if lonlat:
        # Longitudes a turn apart agree only to rounding, and at a pole they mean nothing.
        lon, lat = (np.round(degrees * 1e9) for degrees in columns)
        columns = [np.where(abs(lat) == 90e9, 0, lon % 360e9) + 0.0, lat + 0.0]
    codes = np.zeros(len(coords), np.int64)
    for column in columns + ([] if names is None else [names]):
        own, distinct = pd.factorize(column)
        codes = pd.factorize(codes * len(distinct) + own)[0]
    return codes


def concrete_coords(data: Data) -> Any:
    """The coordinates, as they were before tracing if they are known."""
    if not is_traced(data.coords) or data.coord_names[0] not in data.covariate_names:
        return data.coords
    return np.column_stack([data.covariate(name).ravel() for name in data.coord_names])


def point_lookup(encoder: Encoder, data: Points) -> Lookup:
    """The `(1, point)` covariates of `data`, and those that its labels give."""

    @functools.cache
    def find(name: str) -> np.ndarray:
        if name != STEP and name in data.covariate_names:
            return data.covariate(name)[None]
        if name == "site" and data.sites is not None:
            return data.sites[None]
        if data.times is not None:
            clock = encoder.clock
            elapsed = clock.measure(data.times)[0] / (clock.length if clock.by_steps else 1)
            if (
                found := time_covariate(name, elapsed, clock.axis.comparable(data.times))
            ) is not None:
                return found.T
        raise ValueError(
            f"the model needs the covariate {name!r}, but the points have only "
            f"{listing(data.covariate_names, 40)}; give it in their covariates="
        )

    return find


def events_of(encoder: Encoder, data: Points, identity: np.ndarray, lookup: Lookup) -> Events:
    """The places and times of `data`. With no times, they are at the first of the fitted data."""
    time, step = np.zeros(len(data)), np.zeros(len(data), int)
    if data.times is not None:
        time, step = encoder.clock.measure(data.times)
    sites = encoder.sites(data.coords, identity, lookup)
    return Events.of(sites, time, step, encoder.clock.span(step))


class PointEncoder(Encoder):
    """`anchor` holds each distinct station once."""

    origin: Any

    def __init__(self, model: Model, data: Points) -> None:
        if model.noise_by == "site":
            raise ValueError(
                "noise_by='site' needs a Panel; for Points, give variances by known_variance="
            )
        self.model, self.origin, self.clock = model, data, data.clock
        self.frame, coords = None, concrete_coords(data)
        if data.lonlat:
            self.frame = local_frame(coords) if model.frame is None else model.frame
        lookup, identity = self.lookup(data), self.identities(data)
        first = np.unique(identity, return_index=True)[1]
        self.anchor = self.sites(coords, identity, lookup).take(first)
        seen = None if is_traced(data.values) else ~np.isnan(data.values)[None]
        self.trend = Trend(model.trend, lookup, seen)

    def identities(self, data: Points) -> np.ndarray:
        """Coordinates that were traced from the start cannot be compared, and count as distinct."""
        coords = concrete_coords(data)
        if is_traced(coords):
            return np.arange(len(data)) if data.sites is None else pd.factorize(data.sites)[0]
        return number_places(coords, data.lonlat, data.sites)

    def lookup(self, data: Any) -> Lookup:
        return point_lookup(self, data)

    def problem(self, data: Any) -> Problem:
        """The fitted points, perhaps followed by more."""
        lookup, values = self.lookup(data), data.values[None]
        design, known = self.trend.design(lookup), self.known(lookup)
        events = events_of(self, data, self.identities(data), lookup)
        if reason := why_no_pairs(self.bind(self.model), events):
            raise ValueError(f"this model cannot take Points: {reason}")
        gaps = Gaps(values.size, values.size) if is_traced(values) else count_gaps(values)
        if not is_traced(values):
            self.check(data, values, lookup, design, known)
        return Problem(
            values,
            events,
            np.nan_to_num(design),
            self.trend.logdet,
            {},
            None if known is None else np.nan_to_num(known, nan=1.0),
            gaps,
            **self.beside(data, values, lookup),
        )

    def cell_name(self, data: Any, time: int, site: int, variable: int | None = None) -> str:
        several = variable is not None and len(data.variables) > 1
        return (f"{data.variables[variable]!r} in " if several else "") + f"row {site}"
