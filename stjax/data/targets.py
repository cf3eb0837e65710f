"""`Targets`: the cells of an `Index` as the fitted data see them.

The data's own cells, rows that come later and places to predict at all take this one form. It
numbers their stations as the data's are, measures their times on the data's clock, finds each
covariate, and labels results.
"""

import copy
import functools
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from stjax.data.clock import CALENDAR, Times, calendar
from stjax.data.covariates import Coded, Column, is_text, missing
from stjax.data.given import Given
from stjax.data.index import Index
from stjax.data.labels import listing
from stjax.data.stations import number_places, number_traced_places
from stjax.data.times import show
from stjax.data.unplaced import UNPLACED
from stjax.numerics.arrays import Numbers, is_traced, namespace
from stjax.space import longitudes

if TYPE_CHECKING:
    import xarray as xr

STEP = "step"
"""The covariate that counts time steps from the first time of the fitted data."""

GRID_DIMS, LIST_DIMS = ("time", "site", "variable"), ("point", "variable")


class Targets:
    """Places and times, with their covariates.

    A covariate is looked for in what was `given`, then in `index`, then in the `known` data, where
    it must have one value for the target's station or one for its time.

    Attributes:
        index: The places. A list has its own times; those of a grid serve only its covariates.
        origin: The index of the fitted data, whose clock measures the times.
        known: That of the data whose stations and covariates the targets may share.
        own: For each place, the row of `known` that is its station, or -1.
        masked: Whether the places are a raster, in which a missing value marks a cell to skip.
    """

    def __init__(
        self,
        index: Index,
        origin: Index,
        known: Index | None = None,
        *,
        times: pd.Index | None = None,
        steps: np.ndarray | None = None,
        given: Given | None = None,
        masked: bool = False,
    ) -> None:
        """A grid is at `times`, or at `steps` from the origin's first time, or at its own."""
        self.index, self.origin, self.known = index, origin, index if known is None else known
        self.given, self.masked = given, masked
        self._times, self._steps, self._found = times, steps, dict[str, Column]()

    @property
    def listed(self) -> bool:
        return self.index.listed

    @property
    def at_known_sites(self) -> bool:
        """Whether the places are exactly those of the known data."""
        return self.index is self.known

    @property
    def _at_own_times(self) -> bool:
        return self._times is None and self._steps is None

    @property
    def shape(self) -> tuple[int, int]:
        """Of the `(time, place)` cells."""
        if self._at_own_times:
            return self.index.shape
        return len(self._steps if self._times is None else self._times), self.index.shape[1]  # pyright: ignore[reportArgumentType]

    @functools.cached_property
    def times(self) -> pd.Index | None:
        """The label of each time of a grid, or of each row of a list."""
        if self.origin.layout.times is None:
            return None
        if self._steps is not None:
            return self.origin.clock.axis.times_at(self._steps)
        own = self.index.labels.times if self._times is None else self._times
        return None if own is None else self.origin.clock.axis.comparable(own)

    @functools.cached_property
    def time(self) -> Times:
        """On the origin's clock, in arrays that broadcast against the cells."""
        index, origin, shape = self.index, self.origin, (1, -1) if self.listed else (-1, 1)
        if self._at_own_times and index is origin:
            return index.time
        within = self._steps is not None and (self._steps < origin.shape[0]).all()
        if within and not origin.listed:
            return Times(*(array[self._steps] for array in origin.time))  # pyright: ignore[reportOptionalSubscript]
        zero = np.zeros((1, 1))
        if self._at_own_times and index.layout.times is None:
            return Times(zero, zero, zero, origin.time.reading[:1, :1])
        if self.times is not None and origin.labels.times is not None:
            return origin.clock.measure(self.times).reshape(*shape)
        if origin.layout.times is None:
            return Times(zero, zero, zero, zero)
        # Traced times have no labels, and lie on no steps.
        if "dates" in (origin.layout.times, index.layout.times):
            raise TypeError("traced times are numbers, so all the other times must be numbers too")
        reading = index.time.reading if self.times is None else np.asarray(self.times, float)
        elapsed = reading - origin.time.reading.min()
        unit = 1.0 if origin.labels.times is None else origin.clock.unit
        return Times(elapsed, elapsed / unit, None, reading).reshape(*shape)

    @property
    def steps(self) -> np.ndarray | None:
        """The times of a grid as whole steps, or `None` if they are not."""
        if self.listed:
            return None
        if self._steps is not None:
            return self._steps
        if self._at_own_times and self.index is self.origin:
            return np.arange(self.shape[0])
        whole = self.time.whole_steps()
        return None if whole is None else np.asarray(whole)[:, 0]

    @functools.cached_property
    def own(self) -> Numbers:
        index, known = self.index, self.known
        if self.at_known_sites:
            return np.arange(index.shape[1])
        rows = known.network.by_place(index.coords)
        if (
            is_traced(rows, index, known)
            or index.labels.sites is None
            or known.labels.sites is None
        ):
            return rows
        named = known.network.by_name(index.coords, index.labels.sites, known.labels.sites)
        return np.where(named >= 0, named, rows)

    @functools.cached_property
    def station(self) -> Numbers:
        """For each place, the number of its station. A new one's is beyond all the known ones."""
        index, known = self.index, self.known
        if self.at_known_sites:
            return index.station
        new: Numbers = np.arange(index.shape[1])
        if self.listed and is_traced(index):
            new = number_traced_places(index.coords)
        elif self.listed:
            new = number_places(np.asarray(index.coords), index.lonlat, index.labels.sites)
        xp = namespace(self.own, known.station, new)
        return xp.where(self.own >= 0, xp.asarray(known.station)[self.own], known.shape[1] + new)

    def at_steps(self, steps: np.ndarray) -> Self:
        """The same places at other times. What was given by position stays with its own times."""
        other = copy.copy(self)
        for name in ("times", "time"):
            vars(other).pop(name, None)
        other._times, other._steps, other._found = None, steps, {}
        return other

    def holding(self, columns: dict[str, Column]) -> Self:
        """With these values in place of any that the covariates so named would have."""
        other = copy.copy(self)
        other._found = self._found | columns
        return other

    def has(self, name: str) -> bool:
        """Whether anything offers a covariate of this name."""
        offered = name in (*self.index.covariate_names, *self.known.covariate_names)
        return (
            offered or name in self._built_in() or (self.given is not None and name in self.given)
        )

    def covariate(self, name: str) -> Column:
        """A `(time or 1, place or 1)` array, with missing entries where nothing gives it."""
        if name not in self._found:
            self._found[name] = self._find(name)
        return self._found[name]

    def _built_in(self) -> list[str]:
        kind = self.origin.layout.times
        names = [STEP] if kind else []
        names += ["site"] if not self.known.listed or self.known.has_site_names else []
        if kind == "dates":
            return [*names, *CALENDAR]
        reading = self.origin.time.reading
        years = kind and (is_traced(reading) or (reading.min() >= 1000 and reading.max() < 3000))
        return [*names, "year"] if years else names

    def _find(self, name: str) -> Column:
        origin = self.origin
        if name in origin.coord_names:
            axis = origin.coord_names.index(name)
            values = self.index.coords[None, :, axis]
            if axis or not origin.lonlat or self.index is origin:
                return values
            return longitudes.continuous(values, origin.coords[:, 0])
        if not self.has(name):
            offered = [*self.known.covariate_names, *self._built_in()]
            raise ValueError(
                f"the model needs the covariate {name!r}, but the data have only "
                f"{listing(offered, 40)}"
            )
        found = None
        for source in () if name == STEP else (self._as_given, self._of_index, self._of_known):
            found = _filled(found, source(name))
            if found is not None and not is_traced(found) and not missing(found).any():
                break
        if found is not None:
            return found
        if name == "site":
            return self._station_names()
        if name == STEP:
            return self.time.position
        if origin.layout.times == "dates":
            return calendar(name, self.time.reading)
        return namespace(self.time.reading).floor(self.time.reading + 1e-9)

    def _station_names(self) -> Column:
        names = Coded.of(np.asarray(self.known.site_names().astype(str), dtype=object))
        return names._replace(codes=_picked(names.codes[None], None, self.own)).decoded()

    def _as_given(self, name: str) -> Column | None:
        if self.given is None or name not in self.given:
            return None
        labels = (self.times, self.index.labels.sites) if self.given.labelled else (None, None)
        return self.given.at(name, *labels, by_site=name in self.known.layout.by_site)

    def _of_index(self, name: str) -> Column | None:
        index = self.index
        if name not in index.covariates:
            return None
        if self._at_own_times or name in index.layout.by_site:
            return index.covariate(name)
        return index.decoded(name, _picked(index.covariates[name], self._rows_in(index), None))

    def _of_known(self, name: str) -> Column | None:
        known = self.known
        if name not in known.covariates or self.at_known_sites:
            return None
        array = known.covariates[name]
        if known.listed:
            return known.decoded(name, self._by_station_or_time(array[0]))
        timed = name in known.layout.timed
        columns = None if timed and array.shape[1] == 1 else self.own
        return known.decoded(name, _picked(array, self._rows_in(known) if timed else None, columns))

    def _rows_in(self, grid: Index) -> Numbers:
        """For each of the times, the row of a grid that has it, or -1."""
        rows = self.time.whole_steps() if grid is self.origin else None
        if rows is None and self.times is None:
            return np.full((1, 1), -1)
        if rows is None:
            rows, on_axis = grid.clock.axis.locate(self.times)
            rows = np.where(on_axis, rows, -1).reshape(self.time.elapsed.shape)
        return namespace(rows).where(rows < grid.shape[0], rows, -1)

    def _by_station_or_time(self, column: Numbers) -> np.ndarray:
        """A column of the known list, at the targets whose station or time gives it one value."""
        known, found = self.known, np.full((1, 1), np.nan)
        if is_traced(column, known.station, self.station):
            return found
        keys = [(known.station, np.asarray(self.station)[None])]
        if self.times is not None and known.labels.times is not None:
            wanted = np.asarray(self.time.elapsed)
            keys.append((self.origin.clock.measure(known.labels.times).elapsed, wanted))
        for own, wanted in keys:
            groups = pd.Series(np.asarray(column)).groupby(np.asarray(own))
            # Where no station or time repeats, nothing shows that the covariate goes by it.
            telling = groups.ngroups < len(column) or len(keys) == 1
            if telling and np.max(groups.nunique()) <= 1:
                values = groups.first().reindex(wanted.ravel()).to_numpy().reshape(wanted.shape)
                found = np.where(np.isnan(found), values, found)
        return found

    def require(self, names: Iterable[str]) -> None:
        """Raise if a covariate is missing at a cell that is not one of the known data's."""
        for name in names:
            absent = missing(self.covariate(name))
            if is_traced(absent) or not absent.any():
                continue
            if self.masked and name in self.index.covariates and not absent.all():
                continue
            cells = np.argwhere(absent & ~self._among_known())
            if len(cells):
                held = name in self.index.covariates and not self.at_known_sites
                held = held or (self.given is not None and name in self.given)
                remedy = (
                    f"give it as a column of the targets, or as covariates={{{name!r}: values}}"
                )
                raise ValueError(
                    f"the covariate {name!r} is needed at {self.cell_name(*cells[0])}"
                    + (", where its value is missing; fill it in" if held else f"; {remedy}")
                )

    def _among_known(self) -> np.ndarray:
        if self.known.listed or is_traced(self.own, self.time):
            return np.full(self.shape, self.at_known_sites and self._at_own_times)
        return np.asarray((self._rows_in(self.known) >= 0) & (self.own >= 0))

    def cell_name(self, time: int, place: int) -> str:
        """A target in the user's terms."""
        sites = self.index.labels.sites
        if self.listed or sites is None:
            return f"row {place}"
        when = "" if self.times is None else f" and time {show(self.times[time])}"
        return f"site {str(sites[place])!r}{when}"

    def coordinates(self) -> dict[str, Any]:
        """The labels of results."""
        places = zip(self.origin.coord_names, np.array(self.index.coords).T, strict=True)
        places = [] if self.origin.coord_names == UNPLACED else places
        labels = {"time": self.times, "site": self.index.labels.sites}
        variables = {"variable": self.origin.labels.variables.rename("variable")}
        if self.listed:
            along = {k: ("point", v) for k, v in (dict(places) | labels).items() if v is not None}
            return along | {"point": np.arange(self.shape[1])} | variables
        labels = {k: pd.Index([0] if v is None else v).rename(k) for k, v in labels.items()}
        return labels | variables | {name: ("site", values) for name, values in places}

    def label(self, cells: np.ndarray, name: str | None = None, *before: str) -> "xr.DataArray":
        """An array that ends in the cells and the variables, with its first axes named `before`."""
        import xarray as xr

        dims = (*before, *(LIST_DIMS if self.listed else GRID_DIMS))
        values = cells[..., 0, :, :] if self.listed else cells
        return xr.DataArray(np.array(values), self.coordinates(), dims, name)

    def dataset(self, arrays: dict[str, np.ndarray], **attrs: Any) -> "xr.Dataset":
        """Several arrays over the cells and the variables."""
        import xarray as xr

        dims, first = (LIST_DIMS, 0) if self.listed else (GRID_DIMS, slice(None))
        columns = {name: (dims, cells[first]) for name, cells in arrays.items()}
        return xr.Dataset(columns, self.coordinates(), attrs)


def _picked(array: Numbers, rows: Numbers | None, columns: Numbers | None) -> Numbers:
    """`array[rows, columns]` for indices that broadcast, with NaN for -1. `None` takes them all."""
    xp = namespace(array, rows, columns)
    rows = np.arange(array.shape[0])[:, None] if rows is None else rows
    columns = np.arange(array.shape[1]) if columns is None else columns
    found = xp.asarray(array)[xp.clip(rows, 0, len(array) - 1), columns]
    return xp.where((rows >= 0) & (columns >= 0), found, np.nan)


def _filled(first: Column | None, second: Column | None) -> Column | None:
    """`first`, with `second` wherever it is missing."""
    if first is None or second is None:
        return second if first is None else first
    if not is_traced(first, second):
        return np.where(missing(first), np.asarray(second), np.asarray(first))
    if is_text(first) or is_text(second):
        return first
    return namespace(first, second).where(missing(first), second, first)
