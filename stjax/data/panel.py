"""Panel: readings over time, site and variable, with their labels."""

import copy
import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
import pandas as pd

from stjax.data import arguments, editing, export
from stjax.data.aligning import Axis, has_names, unmasked
from stjax.data.gaps import Gaps, count_gaps
from stjax.data.labels import (
    Labels,
    as_labels,
    check_coordinates,
    find,
    listing,
    split_covariates,
    table_covariates,
)
from stjax.data.limits import max_rows
from stjax.data.times import regular_axis, show
from stjax.numerics.arrays import is_traced

if TYPE_CHECKING:
    import xarray as xr


class Panel(eqx.Module):
    """Readings at fixed sites and evenly spaced times.

    A Panel is a pytree whose leaves are `values` and `coords`, so it passes through `jax.jit`,
    `vmap` and `grad`. Its arrays are read-only: change values through `with_values`, which keeps
    `gaps` true.

    Arguments from pandas or xarray are matched by their labels, and a masked cell is missing.
    Times, sites and variables that are not given are taken from the labels of `values`.

    Args:
        values: `(time, site[, variable])`. NaN is a gap.
        coords: `(site, axis)` with 1 to 3 axes.
        lonlat: Whether `coords` are longitude and latitude in degrees.
        times: Dates, periods or numbers, in any order. Absent times become rows of gaps.
        sites: Distinct labels; by default the index of `site_table`, or 0, 1, ...
        variables: Distinct names.
        covariates: Arrays by name, each `(site,)`, `(time,)` or `(time, site)`.
        site_table: Site covariates, indexed by site.
        max_gaps: A bound on the number of NaN in traced values, which cannot be counted.
        step: The time step, such as `"1D"`, `"MS"` or a number, if it is not to be inferred.
        coord_names: The names by which the coordinates serve as covariates.
    """

    values: Any
    coords: Any
    gaps: Gaps = eqx.field(static=True)
    _labels: Labels = eqx.field(static=True)

    def __init__(
        self,
        values: Any,
        coords: Any,
        *,
        lonlat: bool = False,
        times: Any = None,
        sites: Any = None,
        variables: Any = None,
        covariates: Mapping[str, Any] | None = None,
        site_table: pd.DataFrame | None = None,
        max_gaps: int | None = None,
        step: Any = None,
        coord_names: Sequence[str] | None = None,
    ) -> None:
        given = {"time": times, "site": sites, "variable": variables}
        values, own = arguments.labelled_values(values, given)
        n_times, n_sites, n_variables = values.shape
        coords = arguments.coordinate_table(coords)
        covariates = {} if covariates is None else dict(covariates.items())
        places = arguments.site_axis(
            sites, values.shape, own.get("site"), coords, site_table, covariates
        )
        sites = as_labels(places.labels, n_sites, "site")
        if "variable" in own and has_names(own["variable"]):
            variables = own["variable"]
        if variables is None:
            variables = (
                [f"value{i + 1}" for i in range(n_variables)] if n_variables > 1 else "value"
            )
        variables = as_labels(variables, n_variables, "variable").astype(str)
        coords, names = arguments.as_coords(coords, places, lonlat, coord_names)

        per_site = {} if site_table is None else table_covariates(site_table, sites)
        per_site = {name: column for name, column in per_site.items() if name not in names}
        if not is_traced(coords):
            check_coordinates(coords, sites, lonlat)
            per_site = dict(zip(names, coords.T[:, None, :].copy(), strict=True)) | per_site

        table_rows = times.index if isinstance(times, pd.Series) else own.get("time")
        times = arguments.times_in(own.get("time")) if times is None else times
        if times is None and table_rows is None:
            table_rows = arguments.first_rows(covariates, "time", values.shape)
        times = np.arange(n_times) if times is None else times
        if np.size(times) != n_times:
            raise ValueError(f"there are {np.size(times)} times for the {n_times} rows of values")
        axis, rows = regular_axis(times, step, max_rows(n_sites * n_variables))
        axes = [Axis("time", axis.labels[rows], table_rows, axis.comparable), places]
        more, per_time = split_covariates(covariates, [*names, *per_site], axes)
        source = editing.sources(rows, len(axis.labels))
        labels = Labels(axis, sites, variables, bool(lonlat), names, per_site | more, per_time)

        self._labels = labels.at_times(source, axis)
        self.values = _checked(editing.gather(values, source, 0), self._labels)
        self.coords = _frozen(coords)
        added = (len(source) - n_times) * n_sites * n_variables
        self.gaps = _initial_gaps(self.values, max_gaps, added)

    @classmethod
    def lattice(cls, values: Any, **options: Any) -> "Panel":
        """A Panel from `(time, row, column[, variable])` values, with the options of `Panel`.

        Sites go row by row, at x = column and y = row unless `coords` says otherwise. Covariates
        may also have shape `(row, column)` or `(time, row, column)`.
        """
        values, covariates, times = arguments.lattice_arrays(values, options.get("covariates"))
        if values.ndim not in (3, 4):
            raise ValueError(
                f"values have shape {values.shape}; a lattice needs (time, row, column[, variable])"
            )
        n_times, rows, columns = values.shape[:3]
        row, column = np.divmod(np.arange(rows * columns), columns)
        maps = ((rows, columns), (n_times, rows, columns))
        options["covariates"] = {
            name: np.reshape(np.asarray(unmasked(array)), (-1, rows * columns))
            if np.shape(array) in maps
            else array
            for name, array in covariates.items()
        }
        values = values.reshape(n_times, rows * columns, *values.shape[3:])
        defaults = {"coords": np.stack([column, row], axis=1), "times": times}
        panel = cls(values, **defaults | options)
        labels = dataclasses.replace(panel._labels, lattice_shape=(rows, columns))
        return panel._with(panel.values, panel.coords, labels, panel.gaps)

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of times, sites and variables."""
        return tuple(self.values.shape)

    @property
    def times(self) -> pd.Index:
        """Evenly spaced dates or numbers."""
        return self._labels.axis.labels

    @property
    def sites(self) -> pd.Index:
        """The labels of the sites."""
        return self._labels.sites

    @property
    def variables(self) -> pd.Index:
        """The names of the variables."""
        return self._labels.variables

    @property
    def lonlat(self) -> bool:
        """Whether `coords` are longitude and latitude in degrees."""
        return self._labels.lonlat

    @property
    def coord_names(self) -> tuple[str, ...]:
        """The name of each axis of `coords`."""
        return self._labels.coord_names

    @property
    def lattice_shape(self) -> tuple[int, int] | None:
        """`(rows, columns)` if the sites are the cells of a lattice, row by row."""
        return self._labels.lattice_shape

    @property
    def step(self) -> Any:
        """The time step: a pandas offset or a number. `None` for a lone date with no step given."""
        step = self._labels.axis.step
        return None if step is None else step.public()

    @property
    def site_table(self) -> pd.DataFrame:
        """Coordinates, unless they were traced, and site covariates, indexed by site."""
        columns = {name: array[0] for name, array in self._labels.per_site.items()}
        return pd.DataFrame(columns, index=self.sites)

    @property
    def covariate_names(self) -> tuple[str, ...]:
        """The names of all covariates, coordinates included."""
        return (*self._labels.per_site, *self._labels.per_time)

    @property
    def axes(self) -> list[Axis]:
        """Times, sites and variables, as labelled arrays are matched to them."""
        time = Axis("time", self.times, convert=self._labels.axis.comparable)
        return [time, Axis("site", self.sites), Axis("variable", self.variables)]

    def covariate(self, name: str) -> np.ndarray:
        """A `(1, site)`, `(time, 1)` or `(time, site)` array: floats, or objects for text."""
        known = self._labels.per_site | self._labels.per_time
        if name not in known:
            raise ValueError(f"no covariate {name!r} in the data, which have {listing(known, 40)}")
        return known[name].copy()

    def steps_to(self, labels: Any) -> np.ndarray:
        """A 1-D array of the positions of time labels, counted from the first time.

        They may lie before the start or after the end, but not between two steps.
        """
        return self._labels.axis.steps_to(labels)

    def times_at(self, steps: Any) -> pd.Index:
        """The time labels at these positions: the inverse of `steps_to`."""
        return self._labels.axis.times_at(steps)

    def future_times(self, n: int) -> pd.Index:
        """The `n` time labels that follow the last."""
        if n < 0 or n != int(n):
            raise ValueError(f"the number of future times must be a whole number from 0, not {n}")
        return self.times_at(len(self.times) + np.arange(n))

    def with_values(self, values: Any) -> "Panel":
        """The same labels and covariates with other values.

        Labelled values are matched by their labels. Traced ones must have no more gaps than
        `self.gaps` allows.
        """
        values = arguments.as_values(values, self.axes)
        shape = (len(self.times), len(self.sites), len(self.variables))
        if values.shape != shape:
            raise ValueError(f"values have shape {values.shape}, but the panel has shape {shape}")
        return self._with(values, self.coords, self._labels, self.gaps)

    def select(self, sites: Any = None, times: Any = None, variables: Any = None) -> "Panel":
        """A part of the panel, by label.

        Sites and variables come in the order asked. A slice of times includes both ends. In a
        list of times, those skipped become gaps, so that the step stays the same.
        """
        values, coords, labels, gaps = self.values, self.coords, self._labels, self.gaps
        if sites is not None:
            index = find(self.sites, sites, "site")
            values, coords = values[:, index], coords[index]
            labels = labels.at_sites(index, self.sites[index])
        if variables is not None:
            index = find(self.variables, variables, "variable")
            values = values[:, :, index]
            labels = dataclasses.replace(labels, variables=self.variables[index])
        if times is not None:
            index, axis = editing.select_times(labels.axis, times)
            values, labels = editing.gather(values, index, 0), labels.at_times(index, axis)
            gaps = Gaps(gaps.total + int((index < 0).sum()) * values[0].size, gaps.ragged)
        return self._with(values, coords, labels, gaps)

    def append(self, other: "Panel") -> "Panel":
        """This panel followed by the later rows of `other`.

        Sites and variables are matched by name. Those that `other` lacks, and times between the
        two panels, become gaps.
        """
        values, labels = editing.append(self.values, self._labels, other.values, other._labels)
        added = values.size - self.values.size - other.values.size
        gaps = Gaps(*(a + b + added for a, b in zip(self.gaps, other.gaps, strict=True)))
        return self._with(values, self.coords, labels, gaps)

    def as_lattice(self) -> "Panel":
        """The sites as the cells of a lattice, row by row.

        Rows ascend in the second coordinate and columns in the first. A cell with no site
        becomes a site with no data.
        """
        if is_traced(self.coords):
            raise ValueError("as_lattice needs concrete coordinates; call it before tracing")
        index, coords, labels = editing.as_lattice(np.asarray(self.coords), self._labels)
        values = editing.gather(self.values, index, 1)
        gaps = Gaps(*(count + values.size - self.values.size for count in self.gaps))
        return self._with(values, coords, labels, gaps)

    def to_xarray(self) -> "xr.Dataset":
        """A Dataset with each variable over `(time, site)`, and covariates as coordinates."""
        return export.to_xarray(np.array(self.values), self._labels)

    def to_frame(self) -> pd.DataFrame:
        """A long table: `time`, `site`, the variables, then coordinates and covariates."""
        return export.to_frame(np.array(self.values), self._labels)

    def __repr__(self) -> str:
        span = f"{show(self.times[0])} to {show(self.times[-1])}"
        cells = " on a {} x {} lattice".format(*self.lattice_shape) if self.lattice_shape else ""
        parts = [
            f"{len(self.times)} times from {span}",
            f"{len(self.sites)} sites{cells} in ({', '.join(self.coord_names)})",
            f"variables {listing(self.variables)}",
        ]
        if isinstance(self.values, np.ndarray):
            parts.append(f"{np.isnan(self.values).sum()} gaps")
        if others := [name for name in self.covariate_names if name not in self.coord_names]:
            parts.append(f"covariates {listing(others)}")
        return f"Panel({'; '.join(parts)})"

    def _with(self, values: Any, coords: Any, labels: Labels, traced_gaps: Gaps) -> "Panel":
        """A panel of these parts. `traced_gaps` serves if the gaps cannot be counted."""
        panel = copy.copy(self)
        gaps = traced_gaps if is_traced(values) else count_gaps(values)
        parts = {"values": _checked(values, labels), "coords": _frozen(coords), "gaps": gaps}
        for name, part in (parts | {"_labels": labels}).items():
            object.__setattr__(panel, name, part)
        return panel


def _frozen(array: Any) -> Any:
    if not is_traced(array):
        array = np.asarray(array, dtype=np.float64)
        array.flags.writeable = False
    return array


def _checked(values: Any, labels: Labels) -> Any:
    values = _frozen(values)
    if not is_traced(values) and np.isinf(values).any():
        time, site, variable = np.argwhere(np.isinf(values))[0]
        raise ValueError(
            f"{labels.variables[variable]!r} is infinite at station {str(labels.sites[site])!r} "
            f"and time {show(labels.axis.labels[time])}; use NaN for a missing value"
        )
    return values


def _initial_gaps(values: Any, max_gaps: int | None, added: int) -> Gaps:
    """Gaps in `values`, of which `added` cells are rows that complete the time axis."""
    if max_gaps is not None and (max_gaps < 0 or max_gaps != int(max_gaps)):
        raise ValueError(f"max_gaps must be a whole number from 0, not {max_gaps}")
    if not is_traced(values):
        return count_gaps(values)
    if max_gaps is None:
        return Gaps(values.size, values.size)
    return Gaps(int(max_gaps) + added, int(max_gaps))
