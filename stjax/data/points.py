"""Points: readings at any places and times, with their labels."""

import copy
import dataclasses
import functools
import hashlib
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd

from stjax.data.clock import Clock
from stjax.data.covariates import as_covariate
from stjax.data.labels import as_labels, find, listing
from stjax.data.panel import Panel
from stjax.data.times import as_times, show
from stjax.numerics.arrays import as_float, is_traced


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class PointLabels:
    """Everything about Points that JAX does not trace. Equal content shares compiled code.

    Attributes:
        columns: The covariates, each `(point,)`; the coordinates come first, unless traced.
    """

    times: pd.Index | None
    step: Any
    sites: np.ndarray | None
    variables: pd.Index
    lonlat: bool
    coord_names: tuple[str, ...]
    columns: dict[str, np.ndarray]

    @functools.cached_property
    def digest(self) -> bytes:
        times: Any = None if self.times is None else self.times.values
        head = getattr(self.times, "dtype", None), self.step, self.variables.tolist(), self.lonlat
        state = hashlib.sha256(repr((head, self.coord_names, list(self.columns))).encode())
        for array in (times, self.sites, *self.columns.values()):
            array = np.asarray(array)
            state.update(
                repr(array.tolist()).encode() if array.dtype == object else array.tobytes()
            )
        return state.digest()

    @functools.cached_property
    def clock(self) -> Clock:
        return Clock.of(pd.Index([0]) if self.times is None else self.times, self.step)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PointLabels) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)


class Points(eqx.Module):
    """Readings at any places and times: a satellite's track, a ship, an uneven survey.

    Like a Panel, it is a pytree whose leaves are `values` and `coords`, and they are read-only.

    Args:
        values: `(point[, variable])`. NaN is a gap, and `None` makes targets to predict at.
        coords: `(point, axis)` with 1 to 3 axes.
        times: A date or a number for each point, in any order; `None` for one moment.
        lonlat: Whether `coords` are longitude and latitude in degrees.
        covariates: A DataFrame, or arrays by name, with an entry for each point, in order.
        variables: Distinct names; by default the columns of `values`, if it has any.
        sites: The station of each point. By default, points at one place are one station.
        step: The time step, for processes that move in steps, if it is not to be inferred.
        coord_names: The names by which the coordinates serve as covariates.
    """

    values: Any
    coords: Any
    labels: PointLabels = eqx.field(static=True)

    def __init__(
        self,
        values: Any,
        coords: Any,
        times: Any = None,
        lonlat: bool = False,
        covariates: Any = None,
        *,
        variables: Any = None,
        sites: Any = None,
        step: Any = None,
        coord_names: Sequence[str] | None = None,
    ) -> None:
        if variables is None:
            variables = _names_of(values)
        coords = _numbers(coords, "coords")
        count = len(coords)
        values = _numbers(np.full(count, np.nan) if values is None else values, "values")
        if len(values) != count:
            raise ValueError(f"there are {len(values)} rows of values, but {count} of coords")
        width = values.shape[1]
        if variables is None:
            variables = [f"value{i + 1}" for i in range(width)] if width > 1 else "value"
        names = _coord_names(coords, lonlat, coord_names)
        columns = {} if is_traced(coords) else dict(zip(names, coords.T.copy(), strict=True))
        self.labels = PointLabels(
            _times(times, count),
            step,
            _stations(sites, count),
            as_labels(variables, width, "variable").astype(str),
            bool(lonlat),
            names,
            _with_covariates(columns, covariates, count),
        )
        self.values, self.coords = _finite(values), coords
        if step is not None:
            _ = self.labels.clock

    @classmethod
    def from_panel(cls, data: Panel, *, gaps: bool = False) -> "Points":
        """The cells of a Panel that hold a reading, or with `gaps` all, in order of time."""
        values = np.asarray(data.values)
        time, site = np.nonzero(~np.isnan(values).all(axis=2) | gaps)
        covariates = {
            name: np.broadcast_to(data.covariate(name), values.shape[:2])[time, site]
            for name in data.covariate_names
        }
        return cls(
            values[time, site],
            np.asarray(data.coords)[site],
            data.times[time],
            data.lonlat,
            covariates,
            variables=data.variables,
            sites=np.asarray(data.sites.astype(str))[site],
            step=data.step,
            coord_names=data.coord_names,
        )

    def __len__(self) -> int:
        return len(self.coords)

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of points and variables."""
        return tuple(self.values.shape)

    @property
    def times(self) -> pd.Index | None:
        """The time of each point."""
        return self.labels.times

    @property
    def sites(self) -> np.ndarray | None:
        """The station of each point, if stations were named."""
        return self.labels.sites

    @property
    def variables(self) -> pd.Index:
        return self.labels.variables

    @property
    def lonlat(self) -> bool:
        return self.labels.lonlat

    @property
    def coord_names(self) -> tuple[str, ...]:
        return self.labels.coord_names

    @property
    def clock(self) -> Clock:
        return self.labels.clock

    @property
    def covariate_names(self) -> tuple[str, ...]:
        """The names of all covariates, coordinates included."""
        return tuple(self.labels.columns)

    def covariate(self, name: str) -> np.ndarray:
        """A `(point,)` array: floats, or objects for text."""
        if name not in self.labels.columns:
            raise ValueError(
                f"no covariate {name!r} in the data, which have {listing(self.labels.columns, 40)}"
            )
        return self.labels.columns[name].copy()

    def with_values(self, values: Any) -> "Points":
        """The same places, times and covariates with other values."""
        values = _numbers(values, "values")
        if values.shape != (len(self), len(self.variables)):
            raise ValueError(f"values have shape {values.shape}, but the points have {self.shape}")
        return self._with(values=_finite(values))

    def select(self, points: Any = None, *, times: Any = None, variables: Any = None) -> "Points":
        """Some of the points, by position, mask or slice. A slice of `times` includes both ends."""
        index, labels, values = np.arange(len(self)), self.labels, self.values
        if points is not None:
            index = np.atleast_1d(
                index[points if isinstance(points, slice) else np.asarray(points)]
            )
        if times is not None:
            index = index[self._during(times)[index]]
        if not len(index):
            raise ValueError("no point was selected")
        if variables is not None:
            kept = find(self.variables, variables, "variable")
            values = values[:, kept]
            labels = dataclasses.replace(labels, variables=self.variables[kept])
        labels = dataclasses.replace(
            labels,
            times=None if labels.times is None else labels.times[index],
            sites=None if labels.sites is None else labels.sites[index],
            columns={name: column[index] for name, column in labels.columns.items()},
        )
        values, coords = _numbers(values[index], "values"), _numbers(self.coords[index], "coords")
        return self._with(values=values, coords=coords, labels=labels)

    def _during(self, times: Any) -> np.ndarray:
        if self.times is None:
            raise ValueError("these points have no times to select by")
        comparable, inside = self.clock.axis.comparable, np.ones(len(self), bool)
        if not isinstance(times, slice):
            return self.times.isin(comparable(times))
        if times.start is not None:
            inside &= self.times >= comparable(times.start)[0]
        return inside if times.stop is None else inside & (self.times <= comparable(times.stop)[0])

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
        return Points(
            np.concatenate([self.values, other.values]),
            np.concatenate([self.coords, other.coords]),
            None if self.times is None else self.times.append(later),
            self.lonlat,
            pd.concat([pd.DataFrame(p.labels.columns) for p in (self, other)]),
            variables=self.variables,
            sites=None if self.sites is None else np.append(self.sites, np.asarray(other.sites)),
            step=self.labels.step,
            coord_names=self.coord_names,
        )

    def to_frame(self) -> pd.DataFrame:
        """A row for each point: `time`, `site`, the variables, then coordinates and covariates."""
        known = {k: v for k, v in {"time": self.times, "site": self.sites}.items() if v is not None}
        known |= dict(zip(self.variables, np.array(self.values).T, strict=True))
        return pd.DataFrame(
            known | {k: v for k, v in self.labels.columns.items() if k not in known}
        )

    def __repr__(self) -> str:
        parts = [f"{len(self)} in ({', '.join(self.coord_names)})"]
        if self.times is not None:
            parts.append(f"times from {show(self.times.min())} to {show(self.times.max())}")
        parts.append(f"variables {listing(self.variables)}")
        if others := [name for name in self.covariate_names if name not in self.coord_names]:
            parts.append(f"covariates {listing(others)}")
        return f"Points({'; '.join(parts)})"

    def _with(self, **parts: Any) -> "Points":
        points = copy.copy(self)
        for name, part in parts.items():
            object.__setattr__(points, name, part)
        return points


Data = Panel | Points


def _names_of(values: Any) -> Any:
    names = [values.name] if isinstance(values, pd.Series) else getattr(values, "columns", [None])
    return list(names) if all(isinstance(name, str) for name in names) else None


def _numbers(array: Any, name: str) -> Any:
    """A read-only `(point, column)` copy."""
    try:
        if isinstance(array, np.ma.MaskedArray):
            array = np.ma.filled(array.astype(np.float64), np.nan)
        if isinstance(array, pd.DataFrame | pd.Series):
            array = array.to_numpy(dtype=np.float64, na_value=np.nan)
        array = as_float(np.nan if array is None else array)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of numbers: {error}") from None
    if array.ndim not in (1, 2) or not array.size:
        raise ValueError(f"{name} have shape {array.shape}; they need a row for each point")
    array = array.reshape(len(array), -1)
    if not is_traced(array):
        array.flags.writeable = False
    return array


def _finite(values: Any) -> Any:
    for row, _ in [] if is_traced(values) else np.argwhere(np.isinf(values))[:1]:
        raise ValueError(f"the value in row {row} is infinite; use NaN for a missing value")
    return values


def _coord_names(coords: Any, lonlat: bool, names: Any) -> tuple[str, ...]:
    """Also refuses coordinates that are missing or cannot be degrees."""
    axes = coords.shape[1]
    if axes not in ((2,) if lonlat else (1, 2, 3)):
        need = "longitude and latitude" if lonlat else "1 to 3 axes"
        raise ValueError(f"coords have shape {coords.shape}, but each row needs {need}")
    checks = []
    if not is_traced(coords):
        checks = [(~np.isfinite(coords).all(axis=1), "give it coordinates, or leave it out")]
        if lonlat:
            checks += [
                ((abs(coords) > 360).any(axis=1), "for planar coordinates use lonlat=False"),
                (abs(coords[:, 1]) > 90, "a latitude is within ±90, and longitude comes first"),
            ]
    for bad, remedy in checks:
        for row in np.flatnonzero(bad)[:1]:
            raise ValueError(f"row {row} is at {tuple(coords[row].tolist())}; {remedy}")
    if names is None:
        return ("lon", "lat") if lonlat else ("x", "y", "z")[:axes]
    if len(set(names)) != axes or len(names) != axes:
        raise ValueError(f"coord_names {listing(names)} must name each axis of coords once")
    return tuple(map(str, names))


def _times(times: Any, count: int) -> pd.Index | None:
    if times is None:
        return None
    index = as_times(times)
    if np.ndim(times) and len(index) != count:
        raise ValueError(f"there are {len(index)} times for the {count} points")
    return index if np.ndim(times) else index.repeat(count)


def _stations(sites: Any, count: int) -> np.ndarray | None:
    if sites is None:
        return None
    sites = np.asarray(sites, dtype=object)
    if sites.shape != (count,):
        raise ValueError(f"there are {sites.size} station names for the {count} points")
    for row in np.flatnonzero(pd.isna(sites))[:1]:
        raise ValueError(f"row {row} has no station name; name every row's station, or none")
    return sites.astype(str).astype(object)


def _with_covariates(columns: dict[str, Any], given: Any, count: int) -> dict[str, np.ndarray]:
    if given is not None and not isinstance(given, pd.DataFrame | Mapping):
        raise TypeError(f"covariates must be a DataFrame or a dict, not {type(given).__name__}")
    for name, column in () if given is None else given.items():
        if np.shape(column) != (count,):
            raise ValueError(
                f"covariate {name!r} has shape {np.shape(column)}, but there are {count} points"
            )
        array = as_covariate(str(name), column, 1, count)[0]
        if name in columns and not np.array_equal(columns[str(name)], array):
            raise ValueError(f"covariate {name!r} differs from the coordinate so named; rename it")
        columns[str(name)] = array
    return columns
