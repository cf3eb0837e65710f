"""From labelled panels to the arrays that solvers take, with the checks that need the labels."""

import functools
from typing import Any

import jax
import numpy as np
import pandas as pd

from stjax.data.clock import Clock
from stjax.data.labels import listing
from stjax.data.panel import Panel
from stjax.data.times import show
from stjax.models.continuous import paced
from stjax.models.formula import STEP
from stjax.models.model import Model
from stjax.models.offset import Offset
from stjax.models.problem import Problem
from stjax.models.readings import check_readings
from stjax.models.trend import Lookup, Trend
from stjax.numerics.arrays import is_traced
from stjax.numerics.parameters import replace
from stjax.space.sites import Sites, local_frame, to_cartesian

CALENDAR = ("year", "month", "dayofyear", "dayofweek", "hour")


def time_covariate(name: str, steps: np.ndarray, times: pd.Index) -> np.ndarray | None:
    """A `(time, 1)` covariate that the time labels give by themselves, if `name` is one."""
    if name == STEP:
        return steps[:, None].astype(float)
    if name in CALENDAR and isinstance(times, pd.DatetimeIndex):
        return np.asarray(getattr(times, name), dtype=float)[:, None]
    return None


class Encoder:
    """Turns panels into `Problem`s, in the map frame and trend basis of the fitted data.

    Attributes:
        origin: The fitted data, or its first rows if others were added later.
        anchor: Its sites, concrete even when the panel is traced.
    """

    def __init__(self, model: Model, data: Panel) -> None:
        if not isinstance(data, Panel):
            raise TypeError(
                f"data must be a Panel, from st.read(...) or st.Panel(values, coords), "
                f"not {type(data).__name__}"
            )
        self.model, self.origin, self.clock = model, data, Clock.of_panel(data._labels.axis)
        concrete = data.coord_names[0] in data.covariate_names
        coords = data.coords
        if concrete and is_traced(coords):
            coords = np.column_stack([data.covariate(name)[0] for name in data.coord_names])
        self.frame = None
        if data.lonlat:
            self.frame = local_frame(coords) if model.frame is None else model.frame
        lookup = self.lookup(data)
        self.anchor = replace(self.sites(coords, None, lookup), lattice=data.lattice_shape)
        seen = None if is_traced(data.values) else ~np.isnan(data.values)
        self.trend = Trend(model.trend, lookup, seen)

    def bind(self, model: Model) -> Model:
        """`model` sized for the data, and holding the frame in which its bases were placed."""
        if isinstance(self.origin, Panel):
            model = model.with_parts([part.aligned(self.origin.sites) for part in model.parts])
        model = paced(model, self.clock.length).bind(self.anchor, len(self.origin.variables))
        return replace(model, frame=self.frame)

    def lookup(self, data: Panel) -> Lookup:
        """The covariates of `data`, and those that its labels give."""

        @functools.cache
        def find(name: str) -> np.ndarray:
            if name != STEP and name in data.covariate_names:
                return data.covariate(name)
            if name == "site":
                return np.asarray(data.sites.astype(str), dtype=object)[None]
            first = 0 if data is self.origin else self.origin.steps_to(data.times[:1])[0]
            found = time_covariate(name, first + np.arange(data.shape[0]), data.times)
            if found is None:
                raise ValueError(
                    f"the model needs the covariate {name!r}, but the data have only "
                    f"{listing([*data.covariate_names, 'site', STEP], 40)}"
                )
            return found

        return find

    def position(self, coords: Any) -> Any:
        return coords if self.frame is None else to_cartesian(coords, self.frame)

    def sites(self, coords: Any, identity: np.ndarray | None, lookup: Lookup) -> Sites:
        """Sites at these coordinates. `identity` defaults to that of the fitted stations."""
        covariates = {}
        for name in self.model.site_covariates:
            values = lookup(name)
            if len(values) > 1 or values.dtype == object or np.isnan(values).any():
                raise ValueError(f"the covariate {name!r} must be one number for every site")
            covariates[name] = np.broadcast_to(values[0], len(coords))
        identity = np.arange(len(coords)) if identity is None else identity
        return Sites(self.position(coords), identity, covariates, self.origin.lonlat)

    def inputs(self, lookup: Lookup, times: pd.Index) -> dict[str, np.ndarray]:
        """The exogenous series. The last value of each acts only on later times."""
        inputs = {}
        for name in self.model.input_names:
            values = lookup(name)
            if values.shape[1] > 1 or values.dtype == object:
                raise ValueError(f"the input {name!r} must be one number for each time")
            inputs[name] = np.broadcast_to(values[:, 0], len(times))
            for index in np.flatnonzero(np.isnan(inputs[name]))[:1]:
                raise ValueError(
                    f"the input {name!r} is missing at time {show(times[index])}; fill it in, or "
                    f"give future values as covariates={{{name!r}: values}}"
                )
        return inputs

    def known(self, lookup: Lookup) -> np.ndarray | None:
        """Known noise variances, `(time or 1, site or 1, variable or 1)`."""
        names = self.model.known_variance
        if len(names) not in (0, 1, len(self.origin.variables)):
            raise ValueError("known_variance must name one covariate, or one for each variable")
        if not names:
            return None
        return np.stack(np.broadcast_arrays(*(lookup(n).astype(float) for n in names)), axis=2)

    @functools.cached_property
    def offset(self) -> Offset | None:
        given = self.model.offset
        return None if given is None else Offset(given, self.lookup(self.origin))

    def trials(self, lookup: Lookup) -> np.ndarray | None:
        """The numbers of trials `(time or 1, site or 1, 1)`, if a covariate holds them."""
        for name in self.model.family.covariates if self.model.family else ():
            if lookup(name).dtype == object:
                raise ValueError(f"the trials must be numbers, but the covariate {name!r} is text")
            return lookup(name)[..., None].astype(float)
        return None

    def beside(self, data: Any, values: Any, lookup: Lookup) -> dict[str, Any]:
        """A `Problem`'s `offset` and `trials`. Raises if a reading does not suit the family."""
        offset, trials = self.offset and self.offset(lookup), self.trials(lookup)
        if not is_traced(values):
            check_readings(
                self.model, np.asarray(values), offset, trials, lambda *c: self.cell_name(data, *c)
            )
        return jax.tree.map(np.nan_to_num, {"offset": offset, "trials": trials})

    def problem(self, data: Panel) -> Problem:
        """The fitted data, or other rows at its sites."""
        lookup = self.lookup(data)
        design, known = self.trend.design(lookup), self.known(lookup)
        if not is_traced(data.values):
            self.check(data, data.values, lookup, design, known)
        sites = replace(self.sites(data.coords, None, lookup), lattice=data.lattice_shape)
        return Problem(
            data.values,
            sites,
            np.nan_to_num(design),
            self.trend.logdet,
            self.inputs(lookup, data.times),
            None if known is None else np.nan_to_num(known, nan=1.0),
            data.with_values(data.values).gaps,
            **self.beside(data, data.values, lookup),
            step=float(self.clock.length),
        )

    def cell_name(self, data: Panel, time: int, site: int, variable: int | None = None) -> str:
        """A cell in the user's terms."""
        what = ""
        if variable is not None and len(data.variables) > 1:
            what = f"{data.variables[variable]!r} at "
        return f"{what}station {str(data.sites[site])!r} at time {show(data.times[time])}"

    def check(self, data: Panel, values: Any, lookup: Lookup, design: Any, known: Any) -> None:
        """Raise if a reading cannot be transformed, or lacks a covariate."""
        values, transform, cell_name = np.asarray(values), self.model.transform, self.cell_name
        seen = ~np.isnan(values)
        if not transform.takes_negative:
            bad = values < 0 if transform.takes_zero else values <= 0
            for cell in np.argwhere(bad)[:1]:
                remedy = "use transform='sqrt', " * bool(np.nanmin(values) == 0)
                raise ValueError(
                    f"the {transform.name} transform cannot take {values[tuple(cell)]:g}, the "
                    f"value of {cell_name(data, *cell)} ({bad.sum()} such cells); {remedy}add a "
                    "constant to the data, or mark these cells as missing"
                )
        if np.isnan(design).any():
            for time, site, _ in np.argwhere(seen & np.isnan(design).any(axis=2, keepdims=True))[
                :1
            ]:
                cells = {
                    n: np.broadcast_to(lookup(n), seen.shape[:2]) for n in self.trend.covariates
                }
                absent = [name for name, array in cells.items() if pd.isna(array[time, site])]
                what = (
                    f"the covariate {absent[0]!r} is missing"
                    if absent
                    else "the trend is not finite"
                )
                raise ValueError(
                    f"{what} for {cell_name(data, time, site)}, which has a reading; fill it in, "
                    "or mark the reading as missing"
                )
        if known is not None:
            for cell in np.argwhere(seen & ~(known >= 0))[:1]:
                raise ValueError(
                    f"the known variance is missing or negative for {cell_name(data, *cell)}"
                )
