"""From labelled data and targets to the arrays that solvers take, with checks that need labels."""

import contextlib
import copy
import functools
from collections.abc import Iterator
from typing import Any, Self, TypeVar

import jax
import numpy as np

from stjax.data.covariates import is_text, missing
from stjax.data.gaps import Gaps, round_up
from stjax.data.index import Index
from stjax.data.readings import Data
from stjax.data.stations import first_of_each
from stjax.data.targets import STEP, Targets
from stjax.data.times import show
from stjax.data.unplaced import UNPLACED
from stjax.models import context
from stjax.models.continuous import paced
from stjax.models.grid import Grid
from stjax.models.hurdle import as_hurdle
from stjax.models.model import Model
from stjax.models.offset import Offset
from stjax.models.problem import Problem, ReadingError
from stjax.models.readings import check_bounds, check_family_of_bounds, check_readings
from stjax.models.terms import Lookup
from stjax.models.trend import Trend
from stjax.numerics.arrays import Numbers, is_traced, namespace
from stjax.numerics.parameters import replace
from stjax.space.events import Events, cells_of
from stjax.space.sites import CELL, SiteCovariates, Sites, local_frame, to_cartesian

SHOWN, HIDDEN = _MASKS = "(shown)", "(hidden)"
"""Covariates that are 1 in the data. A component that they scale can be altered at the targets."""

SitesT = TypeVar("SitesT", bound=Sites)


class Encoder:
    """Turns data and targets into arrays, in the map frame and trend basis of the fitted data.

    Attributes:
        origin: The fitted data, or its first rows if others were added later.
        own: Its cells.
    """

    def __init__(self, model: Model, data: Data) -> None:
        if not isinstance(data, Data):
            raise TypeError(
                "data must be a Panel or Points, from st.read(...), st.Panel(values, coords) or "
                f"st.Points(values, coords, times), not {type(data).__name__}"
            )
        if as_hurdle(model) is not None:
            raise TypeError(
                "this takes a st.Model, and not a hurdle; give it each part in turn, with its data"
            )
        self.origin, self.own = data, Targets(data.index, data.index)
        self.frame = None
        if data.lonlat:
            self.frame = local_frame(data.coords) if model.frame is None else model.frame
        if data.coord_names == UNPLACED:
            context.check_needs_no_places(model)
        self.model = context.taught(model, self.surroundings(self.own))
        seen = ~namespace(data.values).isnan(data.cells)
        self.trend = Trend(self.model.fixed_trend, self.lookup(self.own), seen, self.distinct)

    def surroundings(self, targets: Targets) -> context.Surroundings:
        return context.Surroundings(targets, self.frame, self.distinct)

    def of(self, model: Model) -> Self:
        """For a model with the same trend, whose components read other things."""
        other = copy.copy(self)
        other.model = model
        vars(other).pop("anchor", None)
        return other

    def cells(self, data: Data) -> Targets:
        """Those of the fitted data, or of other rows that go on from them."""
        return (
            self.own if data.index is self.origin.index else Targets(data.index, self.origin.index)
        )

    def lookup(self, targets: Targets) -> Lookup:
        """The covariates of the targets, as this model reads them."""
        if not self.model.step_is_elapsed:
            return targets.covariate
        return lambda name: targets.time.elapsed if name == STEP else targets.covariate(name)

    @property
    def covariates(self) -> list[str]:
        """The names of all that the model reads."""
        model = self.model
        names = [*self.trend.covariates, *(self.offset.covariates if self.offset else ())]
        names += [name for name in (*model.cell_covariates, *model.factors) if name not in _MASKS]
        names += [*model.site_covariates, *model.input_names, *model.known_variance]
        return list(dict.fromkeys([*names, *(model.family.covariates if model.family else ())]))

    @property
    def required(self) -> list[str]:
        """Those without which the signal cannot be predicted."""
        shown = (part for part in self.model.parts if HIDDEN not in part.cell_covariates)
        read = (name for part in shown for name in part.cell_covariates if name not in _MASKS)
        return [*self.trend.covariates, *read]

    def distinct(self, name: str) -> np.ndarray:
        """The values of a covariate that is traced, from the data that the trace stands for."""

        def values(index: Index) -> tuple[float, ...]:
            leaf = index.coords if name in index.coord_names else index.covariates.get(name, 0)
            if leaf is None or index.time.reading is None or is_traced(leaf):
                raise ValueError(
                    f"the levels of C({name}) cannot be found, as {name!r} was traced from the "
                    f"start; list them, as C({name}, levels=[...])"
                )
            column = np.asarray(Targets(index, index).covariate(name))
            return tuple(np.unique(column[~np.isnan(column)]))

        return np.array(values(self.origin.index.original(f"values of {name!r}", values)))

    @functools.cached_property
    def anchor(self) -> Sites:
        """Each fitted station once. Their number is read from concrete data, even under a trace."""
        sites, index = self.sites(self.own), self.origin.index
        if not index.listed:
            return sites
        original = index.original("places", _places)
        if original.coords is None or is_traced(original.coords):
            return sites
        return sites.take(first_of_each(np.asarray(original.station)))

    def bind(self, model: Model) -> Model:
        """`model` sized for the data, and holding the frame in which its bases were placed."""
        index, variables = self.origin.index, self.origin.shape[-1]
        model = context.taught(model, self.surroundings(self.own))
        model = replace(paced(model, index.step_length()), frame=self.frame)
        if not index.listed:
            model = model.with_parts([part.aligned(index) for part in model.parts])
        if not is_traced(index):
            return model.bind(self.anchor, variables)
        if not model.counts_stations:
            return model.bind(self.sites(self.own), variables)
        # A basis is placed among concrete stations, where the trace stands for some.
        original = index.original("places", _places)
        if original.coords is None or is_traced(original.coords):
            return self._bind_traced(model)
        frame = local_frame(original.coords) if is_traced(self.frame) else self.frame
        position = original.coords if frame is None else to_cartesian(original.coords, frame)
        rows = first_of_each(np.asarray(original.station))
        return model.bind(replace(self.anchor, position=position[rows]), variables)

    def _bind_traced(self, model: Model) -> Model:
        try:
            return model.bind(self.anchor, self.origin.shape[-1])
        except jax.errors.TracerArrayConversionError:
            raise TypeError(
                "a basis cannot be placed among coordinates that were traced from the start; use "
                "the model of a fit, whose bases are placed, or build the data outside the trace"
            ) from None

    def position(self, coords: Numbers) -> Numbers:
        return coords if self.frame is None else to_cartesian(coords, self.frame)

    def sites(self, targets: Targets) -> Sites:
        """The places of the targets. Covariates that change have a column for each of its times."""
        covariates, index = {}, targets.index
        for name in self.model.site_covariates:
            values = targets.covariate(name)
            absent = not is_traced(values) and missing(values).any()
            if is_text(values) or len(values) > 1 or absent:
                raise ValueError(f"the covariate {name!r} must be one number for every site")
            covariates[name] = namespace(values).broadcast_to(values[0], index.shape[1])
        for name, values in self._by_cell(targets).items():
            values = namespace(values).broadcast_to(values, (len(values), index.shape[1]))
            covariates[name] = values.T if name.startswith(CELL) and not index.listed else values[0]
        lattice = index.layout.lattice if targets.at_known_sites else None
        place = self.position(index.coords), targets.station, covariates
        return Sites(*place, index.lonlat, lattice)

    def _by_cell(self, targets: Targets) -> dict[str, Numbers]:
        """The `(time or 1, place or 1)` numbers that the components read."""
        found: dict[str, Numbers] = {}
        for name in self.model.cell_covariates:
            own = (
                np.ones((1, 1)) if name in _MASKS else _numeric(targets, name, f"values of {name}")
            )
            found[CELL + name] = own
        for part in context.readers(self.model):
            found |= part.numbers(self.surroundings(targets))
        return found

    def events(self, targets: Targets) -> Events:
        """A place and a time for each cell of the targets, in order."""
        (times, places), sites = targets.shape, self.sites(targets)
        if times > 1 or (not targets.listed and self.model.cell_covariates + self.model.factors):
            row, place = divmod(np.arange(times * places), places)
            sites = cells_of(sites, place, row)

        def flat(array: Numbers) -> Numbers:
            return namespace(array).broadcast_to(array, targets.shape).ravel()

        step = targets.time.whole_steps()
        step = None if step is None else flat(step)
        return Events.of(sites, flat(targets.time.elapsed), step, self._span(targets, step))

    def _span(self, targets: Targets, step: Numbers | None) -> int:
        """More than the largest difference of steps among the targets and the known data."""
        if step is None:
            return 1
        known = targets.known

        def of_itself(index: Index) -> tuple[int]:
            steps = index.time.step
            return (1 if steps is None else round_up(int(steps.max()) + 1),)

        if is_traced(known.time):
            ends = [0, known.at_most("steps", of_itself)[0] - 1]
        else:
            ends = [0, *_ends(Targets(known, targets.origin).time.whole_steps())]
        if not is_traced(step):
            ends += _ends(step)
        elif targets.steps is not None:
            ends += _ends(targets.steps)
        return int(np.ptp(ends)) + 1

    def inputs(self, targets: Targets) -> dict[str, Numbers]:
        """The exogenous series at the times of a grid. The last value of each acts only later."""
        inputs = {}
        for name in self.model.input_names:
            if self.origin.index.listed:
                raise ValueError(
                    f"Points have no series to give the input {name!r}; put it in the trend, or "
                    "use a Panel"
                )
            values: Any = targets.covariate(name)
            if is_text(values) or values.shape[1] > 1:
                raise ValueError(f"the input {name!r} must be one number for each time")
            inputs[name] = namespace(values).broadcast_to(values[:, 0], targets.shape[0])
            if not is_traced(values) and (absent := np.isnan(inputs[name])).any():
                assert targets.times is not None
                when = show(targets.times[absent.argmax()])
                raise ValueError(
                    f"the input {name!r} is missing at time {when}; "
                    f"fill it in, or give future values as covariates={{{name!r}: values}}"
                )
        return inputs

    def known(self, targets: Targets) -> Numbers | None:
        """Known noise variances, `(time or 1, site or 1, variable or 1)`."""
        names = self.model.known_variance
        if len(names) not in (0, 1, self.origin.shape[-1]):
            raise ValueError("known_variance must name one covariate, or one for each variable")
        if not names:
            return None
        columns = [_numeric(targets, name, "known variances") for name in names]
        xp = namespace(columns)
        return xp.stack(xp.broadcast_arrays(*columns), axis=2)

    @functools.cached_property
    def offset(self) -> Offset | None:
        given = self.model.offset
        return None if given is None else Offset(given, self.lookup(self.own))

    def trials(self, targets: Targets) -> Numbers | None:
        """The numbers of trials `(time or 1, site or 1, 1)`, if a covariate holds them."""
        names = self.model.family.covariates if self.model.family else ()
        return _numeric(targets, names[0], "trials")[..., None] if names else None

    def problem(self, data: Data) -> Problem:
        """The fitted data, or other rows at its sites."""
        cells, values = self.cells(data), data.cells
        lookup = self.lookup(cells)
        design, known = self.trend.design(lookup), self.known(cells)
        offset, trials = self.offset and self.offset(lookup), self.trials(cells)
        censored = data.censored.reshape(values.shape) if data.is_censored else None  # pyright: ignore[reportOptionalMemberAccess]
        check_family_of_bounds(self.model, censored)
        if not is_traced(values, design, known, offset, trials, censored):
            self._check(data, design, known)
            name = functools.partial(self.cell_name, data)
            check_readings(self.model, np.asarray(values), offset, trials, name)
            check_bounds(self.model, np.asarray(values), censored, name)
        listed, size = data.index.listed, int(np.prod(values.shape))
        problem = Problem(
            values,
            _with_cells_filled(values, self.events(cells) if listed else self.sites(cells)),
            design,
            self.trend.logdet,
            self.inputs(cells),
            known,
            # No solver of a list reads its gaps, so all lists of one size share a program.
            Gaps(size, size) if listed else data.most_gaps(),
            offset,
            trials,
            step=1.0 if listed and cells.time.step is None else self.origin.index.step_length(),
            censored=censored,
        )
        return problem.map_cells(functools.partial(_filled_in_gaps, values))

    def grid(self) -> Grid | None:
        """The grid that holds the fitted rows of a list, found from concrete data under a trace."""

        def of_index(index: Index) -> Grid | None:
            time = index.time
            if time.step is None or is_traced(index.coords) or index.coords is None:
                return None
            return Grid.holding(index.station, np.ravel(time.step), np.ravel(time.elapsed))

        index = self.origin.index
        return of_index(index.original("stations and steps", of_index)) if index.listed else None

    def concrete_sites(self) -> Sites | None:
        """Those of the problem that a trace stands for; `None` if it stands for none."""
        index = self.origin.index.concrete()
        if (
            index.coords is None
            or is_traced(index)
            or any(x is None for x in index.covariates.values())
        ):
            return None
        other = copy.copy(self)
        other.own = Targets(index, index)
        other.frame = local_frame(index.coords) if is_traced(self.frame) else self.frame
        other.origin = self.origin.with_index(index)
        return other.events(other.own) if index.listed else other.sites(other.own)

    def concrete_stations(self) -> np.ndarray | None:
        """The station of each row of a list, in the data that a trace stands for."""

        def stations(index: Index) -> bytes | None:
            known = index.coords is not None and not is_traced(index.coords)
            return np.asarray(index.station).tobytes() if known else None

        original = self.origin.index.original("stations", stations)
        return None if stations(original) is None else np.asarray(original.station)

    def cell_name(self, data: Data, time: int, site: int, variable: int | None = None) -> str:
        """A cell in the user's terms."""
        what = ""
        if variable is not None and len(data.variables) > 1:
            what = f"{data.variables[variable]!r} at "
        return what + data.index.cell_name(time, site)

    @contextlib.contextmanager
    def naming(self, data: Data) -> Iterator[None]:
        """Put into the user's terms any error about one of these readings."""
        try:
            yield
        except ReadingError as error:
            raise ValueError(error.about(self.cell_name(data, *error.cell))) from None

    def _check(self, data: Data, design: Numbers, known: Numbers | None) -> None:
        """Raise if a reading cannot be transformed, or lacks a covariate."""
        values, transform = np.asarray(data.cells), self.model.transform
        seen = ~np.isnan(values)
        bad = values < 0 if transform.takes_zero or self.model.floor == 0 else values <= 0
        if not transform.takes_negative and bad.any():
            cell = np.argwhere(bad)[0]
            remedy = (
                "use transform='sqrt', or 'boxcox' with floor=0; " if np.nanmin(values) == 0 else ""
            )
            raise ValueError(
                f"the {transform.name} transform cannot take {values[tuple(cell)]:g}, the value of "
                f"{self.cell_name(data, *cell)} ({bad.sum()} such cells); {remedy}add a constant "
                "to the data, or mark these cells as missing"
            )
        unknown = np.isnan(design).any(axis=2, keepdims=True)
        if unknown.any() and (unknown := seen & unknown).any():
            time, site, _ = np.argwhere(unknown)[0]
            lookup, what = self.lookup(self.cells(data)), "the trend is not finite"
            for name in reversed(self.trend.covariates):
                if np.broadcast_to(missing(lookup(name)), seen.shape[:2])[time, site]:
                    what = f"the covariate {name!r} is missing"
            raise ValueError(
                f"{what} for {self.cell_name(data, time, site)}, which has a reading; fill it in, "
                "or mark the reading as missing"
            )
        for name in (*self.model.cell_covariates, *self.model.factors):
            column = np.zeros((1, 1)) if name in _MASKS else self.cells(data).covariate(name)
            if not is_traced(column) and (unknown := seen.any(axis=2) & missing(column)).any():
                raise ValueError(
                    f"the covariate {name!r} is missing for "
                    f"{self.cell_name(data, *np.argwhere(unknown)[0])}, which has a reading; "
                    "fill it in, or mark the reading as missing"
                )
        if known is not None and (bad := seen & ~(known >= 0)).any():
            where = self.cell_name(data, *np.argwhere(bad)[0])
            raise ValueError(f"the known variance is missing or negative for {where}")


def _places(index: Index) -> bytes | None:
    if index.coords is None or is_traced(index.coords):
        return None
    return np.asarray(index.coords).tobytes() + np.asarray(index.station).tobytes()


def _ends(steps: Numbers | None) -> list[int]:
    return [] if steps is None else [int(steps.min()), int(steps.max())]


def _numeric(targets: Targets, name: str, what: str) -> Numbers:
    column = targets.covariate(name)
    if is_text(column):
        raise ValueError(f"the {what} must be numbers, but the covariate {name!r} is text")
    return column  # pyright: ignore[reportReturnType]


def _with_cells_filled(values: Numbers, sites: SitesT) -> SitesT:
    """With 0 for a covariate that is missing where there is no reading."""
    filled = dict(sites.covariates)
    for name, column in sites.covariates.items():
        if name.startswith(CELL):
            cells = column.reshape(len(column), -1).T[..., None]
            filled[name] = _filled_in_gaps(values, cells, 0.0)[..., 0].T.reshape(column.shape)
    return replace(sites, covariates=SiteCovariates(filled))


def _filled_in_gaps(values: Numbers, array: Numbers, fill: float) -> Numbers:
    """A NaN beside a reading stays, so that under a trace it spoils the result and is noticed."""
    if not is_traced(array) and not np.isnan(array).any():
        return array
    xp = namespace(values, array)
    shared = tuple(axis for axis in (0, 1) if array.shape[axis] == 1)
    shared += (2,) if array.shape[2] != values.shape[2] or not fill else ()
    needed = (~xp.isnan(values)).any(axis=shared, keepdims=True)
    return xp.where(xp.isnan(array) & ~needed, fill, array)
