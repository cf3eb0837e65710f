"""Points: readings at any places and times, with their labels."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from stjax.data import arguments, export
from stjax.data.aligning import Axis, unmasked
from stjax.data.clock import Clock
from stjax.data.covariates import numbers_or_text
from stjax.data.gaps import Gaps
from stjax.data.index import Index
from stjax.data.labels import Labels, check_coordinates, find, listing
from stjax.data.panel import Panel
from stjax.data.readings import Data, keeping_flags
from stjax.data.times import as_times, show
from stjax.data.unplaced import UNPLACED, stand_ins
from stjax.numerics.arrays import Numbers, as_float, is_traced, namespace


class Points(Data):
    """Readings at any places and times: a satellite's track, a ship, an uneven survey.

    Like a Panel, it is a read-only pytree of its readings, places, times and covariates. Arguments
    from pandas that have the same rows are matched by their index, and a masked cell is missing.

    Args:
        values: `(point[, variable])`. NaN is a gap, and `None` makes targets to predict at.
        coords: `(point, axis)` with 1 to 3 axes; or `None`, where `sites` name districts.
        times: A date or a number for each point, in any order; `None` for one moment.
        lonlat: Whether `coords` are longitude and latitude in degrees; by default, only if they
            are a table whose columns are so named.
        covariates: A DataFrame, or arrays by name, with an entry for each point.
        variables: Distinct names; by default the columns of `values`, if it has any.
        sites: The station of each point. By default, points at one place are one station.
        step: The time step, for processes that move in steps, if it is not to be inferred.
        coord_names: The names by which the coordinates serve as covariates.
        censored: Like `values`: -1 where the reading is at most its value, as under a limit of
            detection; 1 where it is at least that; and otherwise 0.
    """

    def __init__(
        self,
        values: Any,
        coords: Any = None,
        times: Any = None,
        lonlat: bool = arguments.UNSAID,
        covariates: Any = None,
        *,
        variables: Any = None,
        sites: Any = None,
        step: Any = None,
        coord_names: Sequence[str] | None = None,
        censored: Any = None,
    ) -> None:
        tables = (x for x in (values, coords) if isinstance(x, pd.Series | pd.DataFrame))
        rows = next((table.index for table in tables), None)
        coords, times, sites = (arguments.in_order_of(rows, x) for x in (coords, times, sites))
        if coords is None:
            coords, coord_names = stand_ins(sites), UNPLACED
        coords = arguments.coordinate_table(coords)
        lonlat = arguments.in_degrees(coords, lonlat)
        coords, names = _coordinates(coords, lonlat, coord_names)
        count = len(coords)

        variables = _names_of(values) if variables is None else variables
        values = _as_rows(np.full(count, np.nan) if values is None else values)
        if len(values) != count:
            raise ValueError(f"there are {len(values)} rows of values, but {count} of coords")
        variables = arguments.variable_names(variables, values.shape[1])

        traced_times = as_float(times) * np.ones(count) if is_traced(times) else None
        times = None if is_traced(times) else _times(times, count)
        index = Index(
            coords,
            Labels(True, times, step, _stations(sites, count), variables),
            _covariates(covariates, rows, dict(zip(names, coords.T, strict=True))),
            {},
            lonlat=lonlat,
            coord_names=names,
            traced_times=traced_times,
        )
        self._set(values, index, Gaps(values.size, values.size))
        if step is not None:
            _ = self.clock
        if censored is not None:
            self._censor(self._rows(arguments.in_order_of(rows, arguments.as_flags(censored))))

    @classmethod
    @keeping_flags
    def from_panel(cls, data: Panel, *, gaps: bool = False) -> "Points":
        """The cells of a Panel that hold a reading, or with `gaps` all, in order of time."""
        kept = np.ones(data.shape[:2], bool) if gaps else ~np.isnan(data.values).all(axis=2)
        time, site = np.nonzero(kept)
        if not len(time):
            raise ValueError("the panel has no readings; give gaps=True to list its empty cells")
        points = object.__new__(cls)
        index = data.index.edited(lambda index: index.as_list(time, site))
        points._set(data.values[time, site], index, data.most_gaps())
        return points

    def __len__(self) -> int:
        return len(self.coords)

    @property
    def sites(self) -> np.ndarray | None:
        """The station of each point, if stations were named."""
        sites = self.index.labels.sites
        return None if sites is None else sites.to_numpy(dtype=object)

    @property
    def clock(self) -> Clock:
        return self.index.clock

    def covariate(self, name: str) -> Numbers:
        """A `(point,)` array: floats, or objects for text."""
        return self._covariate(name)[..., 0, :]

    def _rows(self, values: Any) -> Numbers:
        if isinstance(values, pd.DataFrame) and set(values.columns) == set(self.variables):
            values = values[list(self.variables)]
        return _as_rows(values)

    def with_values(self, values: Any) -> "Points":
        """The same places, times, covariates and censoring with other values."""
        values = self._rows(values)
        if values.shape != self.shape[-2:]:
            raise ValueError(f"values have shape {values.shape}, but the points have {self.shape}")
        return self._with_values(values)

    def with_censored(self, censored: Any) -> "Points":
        """With these flags, as in the constructor; with `None`, every reading is exact."""
        other = self._flagged(None)
        if censored is not None:
            other._censor(self._rows(arguments.as_flags(censored)))
        return other

    @keeping_flags
    def select(self, points: Any = None, *, times: Any = None, variables: Any = None) -> "Points":
        """Some of the points, by position, mask or slice. A slice of `times` includes both ends."""
        rows, values, index = np.arange(len(self)), self.values, self.index
        if points is not None:
            rows = np.atleast_1d(rows[points if isinstance(points, slice) else np.asarray(points)])
        if times is not None:
            rows = rows[self._during(times)[rows]]
        if not len(rows):
            raise ValueError("no point was selected")
        if variables is not None:
            kept = find(self.variables, variables, "variable")
            names = self.variables[kept]
            values, index = values[:, kept], index.edited(lambda i: i.changed(variables=names))
        values = values[rows]
        index = index.edited(lambda i: i.at_places(rows))
        return self._with(values, index, Gaps(values.size, values.size))

    def _during(self, times: Any) -> np.ndarray:
        if self.times is None:
            raise ValueError("these points have no times to select by")
        comparable, inside = self.clock.axis.comparable, np.ones(len(self), bool)
        if not isinstance(times, slice):
            return self.times.isin(comparable(times))
        if times.start is not None:
            inside &= self.times >= comparable(times.start)[0]
        return inside if times.stop is None else inside & (self.times <= comparable(times.stop)[0])

    @keeping_flags
    def append(self, other: "Points") -> "Points":
        """These points followed by `other`. A covariate that one of them lacks is missing there."""
        traits = {
            "variables": lambda p: list(p.variables),
            "coordinates": lambda p: p.coord_names,
            "times": lambda p: "none" if p.times is None else "given",
            "stations": lambda p: "not named" if p.sites is None else "named",
        }
        for what, trait in traits.items():
            if trait(self) != trait(other):
                raise ValueError(
                    f"the {what} of the new points are {trait(other)}, but those of the data are "
                    f"{trait(self)}"
                )
        later: Any = other.times if other.times is None else self.clock.axis.comparable(other.times)
        join = namespace(self, other).concatenate
        tables = [export.site_table(each.index) for each in (self, other)]
        return Points(
            join([self.values, other.values]),
            join([self.coords, other.coords]),
            None if self.times is None else self.times.append(later),
            self.lonlat,
            pd.concat(tables, ignore_index=True).drop(columns=[*self.coord_names], errors="ignore"),
            variables=self.variables,
            sites=None if self.sites is None else np.append(self.sites, np.asarray(other.sites)),
            step=self.index.labels.step,
            coord_names=self.coord_names,
        )

    def to_frame(self) -> pd.DataFrame:
        """A row for each point: `time`, `site`, the variables, then coordinates and covariates.

        If any reading is censored, each variable's flags are `<variable>_censored`.
        """
        return export.to_frame(np.array(self.cells), self.index, self.censored)

    def __repr__(self) -> str:
        parts = [f"{len(self)} in ({', '.join(self.coord_names)})"]
        if self.times is not None:
            parts.append(f"times from {show(self.times.min())} to {show(self.times.max())}")
        parts.append(f"variables {listing(self.variables)}")
        return f"Points({'; '.join(parts + self._other_facts())})"


def _names_of(values: Any) -> list[str] | None:
    names = [values.name] if isinstance(values, pd.Series) else getattr(values, "columns", [None])
    return list(map(str, names)) if all(isinstance(name, str) for name in names) else None


def _as_rows(values: Any) -> Numbers:
    """A `(point, variable)` copy."""
    if isinstance(values, pd.DataFrame | pd.Series):
        values = (
            values.to_numpy(dtype=object, na_value=np.nan)
            if values.isna().to_numpy().any()
            else values
        )
    values = arguments.as_floats(values, "values")
    if values.ndim not in (1, 2) or not values.size:
        raise ValueError(f"values have shape {values.shape}; they need a row for each point")
    return values.reshape(len(values), -1)


def _coordinates(coords: Any, lonlat: bool, names: Any) -> tuple[Numbers, tuple[str, ...]]:
    if isinstance(coords, pd.DataFrame):
        coords = coords.reset_index(drop=True)
    else:
        coords = arguments.as_floats(coords, "coords")
    if not np.ndim(coords) or not len(coords):
        raise ValueError(f"coords have shape {np.shape(coords)}; they need a row for each point")
    rows = pd.RangeIndex(len(coords))
    coords, names = arguments.as_coords(coords, Axis("point", rows, rows), lonlat, names)
    if not is_traced(coords):
        check_coordinates(np.asarray(coords), None, lonlat)
    return coords, names


def _times(times: Any, count: int) -> pd.Index | None:
    if times is None:
        return None
    index = as_times(unmasked(times))
    if np.ndim(times) and len(index) != count:
        raise ValueError(f"there are {len(index)} times for the {count} points")
    return index if np.ndim(times) else index.repeat(count)


def _stations(sites: Any, count: int) -> pd.Index | None:
    if sites is None:
        return None
    sites = np.asarray(unmasked(sites), dtype=object)
    if sites.shape != (count,):
        raise ValueError(f"there are {sites.size} station names for the {count} points")
    if (unnamed := pd.isna(sites)).any():
        raise ValueError(
            f"row {unnamed.argmax()} has no station name; name every row's station, or none"
        )
    return pd.Index(sites.astype(str), dtype=object)


def _covariates(
    given: Any, rows: pd.Index | None, coords: Mapping[str, Numbers]
) -> dict[str, Numbers]:
    """Each `(1, point)`. One that repeats a coordinate is left out."""
    if given is not None and not isinstance(given, pd.DataFrame | Mapping):
        raise TypeError(f"covariates must be a DataFrame or a dict, not {type(given).__name__}")
    columns, count = {}, len(next(iter(coords.values())))
    for name, column in () if given is None else given.items():
        if np.shape(column) != (count,):
            raise ValueError(
                f"covariate {name!r} has shape {np.shape(column)}, but there are {count} points"
            )
        array = numbers_or_text(unmasked(arguments.in_order_of(rows, column)))
        axis = coords.get(str(name))
        if axis is None:
            columns[str(name)] = array[None]
        elif not is_traced(axis, array) and not np.array_equal(axis, array):
            raise ValueError(f"covariate {name!r} differs from the coordinate so named; rename it")
    return columns
