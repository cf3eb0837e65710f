"""Panel: readings over time, site and variable, with their labels."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stjax.data import arguments, editing, export
from stjax.data.aligning import Axis, has_names, is_labelled, unmasked
from stjax.data.covariates import take
from stjax.data.gaps import Gaps
from stjax.data.index import Index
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
from stjax.data.readings import Data, keeping_flags
from stjax.data.times import regular_axis, show
from stjax.data.unplaced import UNPLACED, stand_ins
from stjax.numerics.arrays import Numbers, is_traced

if TYPE_CHECKING:
    import xarray as xr


class Panel(Data):
    """Readings at fixed sites and evenly spaced times.

    A Panel is a pytree of its readings, places, times and covariates, so it passes through
    `jax.jit`, `vmap` and `grad`. Its arrays are read-only: change values through `with_values`.

    Arguments from pandas or xarray are matched by their labels, and a masked cell is missing.
    Times, sites and variables that are not given are taken from the labels of `values`.

    Args:
        values: `(time, site[, variable])`. NaN is a gap.
        coords: `(site, axis)` with 1 to 3 axes; or `None`, for districts that only have names.
        lonlat: Whether `coords` are longitude and latitude in degrees; by default, only if they
            are a table whose columns are so named.
        times: Dates, periods or numbers, in any order. Absent times become rows of gaps.
        sites: Distinct labels; by default the index of `site_table`, or 0, 1, ...
        variables: Distinct names.
        covariates: Arrays by name, each `(site,)`, `(time,)` or `(time, site)`.
        site_table: Site covariates, indexed by site.
        max_gaps: A bound on the number of NaN in traced values, which cannot be counted.
        step: The time step, such as `"1D"`, `"MS"` or a number, if it is not to be inferred.
        coord_names: The names by which the coordinates serve as covariates.
        censored: Like `values`: -1 where the reading is at most its value, as under a limit of
            detection; 1 where it is at least that; and otherwise 0.
    """

    def __init__(
        self,
        values: Any,
        coords: Any = None,
        *,
        lonlat: bool = arguments.UNSAID,
        times: Any = None,
        sites: Any = None,
        variables: Any = None,
        covariates: Mapping[str, Any] | None = None,
        site_table: pd.DataFrame | None = None,
        max_gaps: int | None = None,
        step: Any = None,
        coord_names: Sequence[str] | None = None,
        censored: Any = None,
    ) -> None:
        if is_traced(times):
            raise TypeError(
                "the times of a Panel are labels, one step apart, and cannot be traced; build it "
                "outside the traced function, or use st.Points, whose times can be"
            )
        given = {"time": times, "site": sites, "variable": variables}
        if censored is not None:
            censored = arguments.as_flags(censored)
            if is_labelled(values) and not is_labelled(censored):
                censored = values.isnull() * 0 + censored
        values, own = arguments.labelled_values(values, given)
        n_times, n_sites, n_variables = values.shape
        coords = arguments.coordinate_table(coords)
        lonlat = arguments.in_degrees(coords, lonlat)
        covariates = {} if covariates is None else dict(covariates.items())
        places = arguments.site_axis(
            sites, values.shape, own.get("site"), coords, site_table, covariates
        )
        sites = as_labels(places.labels, n_sites, "site")
        if "variable" in own and has_names(own["variable"]):
            variables = own["variable"]
        variables = arguments.variable_names(variables, n_variables)
        if coords is None:
            coords, coord_names = stand_ins(sites), UNPLACED
        coords, names = arguments.as_coords(coords, places, lonlat, coord_names)

        per_site = {} if site_table is None else table_covariates(site_table, sites)
        per_site = {name: column for name, column in per_site.items() if name not in names}
        if not is_traced(coords):
            check_coordinates(coords, sites, lonlat)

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
        index = Index(
            coords,
            Labels(False, axis.labels[rows], axis.step, sites, variables),
            per_site | more,
            per_time,
            lonlat=lonlat,
            coord_names=names,
        )
        added = (len(source) - n_times) * n_sites * n_variables
        gaps = _declared_gaps(max_gaps, added, len(source) * n_sites * n_variables)
        self._set(take(values, source, 0), index.at_times(source, axis.labels), gaps)
        if censored is not None:
            flags = arguments.labelled_values(censored, given | own)[0]
            self._censor(take(flags, source, 0) if len(flags) == n_times else flags)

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
        if options.get("censored") is not None:
            flags = arguments.lattice_arrays(arguments.as_flags(options["censored"]), None)[0]
            options["censored"] = flags.reshape(len(flags), -1, *flags.shape[3:])
        values = values.reshape(n_times, rows * columns, *values.shape[3:])
        defaults = {"coords": np.stack([column, row], axis=1), "times": times}
        panel = cls(values, **defaults | options)
        return panel.with_index(panel.index.changed(lattice=(rows, columns)))

    @property
    def times(self) -> pd.Index:
        """Evenly spaced dates or numbers."""
        return self.index.clock.axis.labels

    @property
    def sites(self) -> pd.Index:
        """The labels of the sites."""
        sites = self.index.labels.sites
        assert sites is not None
        return sites

    @property
    def lattice_shape(self) -> tuple[int, int] | None:
        """`(rows, columns)` if the sites are the cells of a lattice, row by row."""
        return self.index.layout.lattice

    @property
    def step(self) -> Any:
        """The time step: a pandas offset or a number. `None` for a lone date with no step given."""
        step = self.index.clock.axis.step
        return None if step is None else step.public()

    @property
    def site_table(self) -> pd.DataFrame:
        """Coordinates and site covariates, indexed by site. Any that are traced are left out."""
        return export.site_table(self.index)

    @property
    def axes(self) -> list[Axis]:
        """Times, sites and variables, as labelled arrays are matched to them."""
        time = Axis("time", self.times, convert=self.index.clock.axis.comparable)
        return [time, Axis("site", self.sites), Axis("variable", self.variables)]

    def covariate(self, name: str) -> Numbers:
        """A `(1, site)`, `(time, 1)` or `(time, site)` array: floats, or objects for text."""
        return self._covariate(name)

    def steps_to(self, labels: Any) -> np.ndarray:
        """A 1-D array of the positions of time labels, counted from the first time.

        They may lie before the start or after the end, but not between two steps.
        """
        return self.index.clock.axis.steps_to(labels)

    def times_at(self, steps: Any) -> pd.Index:
        """The time labels at these positions: the inverse of `steps_to`."""
        return self.index.clock.axis.times_at(steps)

    def future_times(self, n: int) -> pd.Index:
        """The `n` time labels that follow the last."""
        if n < 0 or n != int(n):
            raise ValueError(f"the number of future times must be a whole number from 0, not {n}")
        return self.times_at(len(self.times) + np.arange(n))

    def with_values(self, values: Any) -> "Panel":
        """The same labels, covariates and censoring with other values.

        Labelled values are matched by their labels. Traced ones must have no more gaps than
        `self.gaps` allows.
        """
        values = arguments.as_values(values, self.axes if is_labelled(values) else [])
        shape = self.shape[-3:]
        if values.shape != shape:
            raise ValueError(f"values have shape {values.shape}, but the panel has shape {shape}")
        return self._with_values(values)

    def with_censored(self, censored: Any) -> "Panel":
        """With these flags, as in the constructor; with `None`, every reading is exact."""
        other = self._flagged(None)
        if censored is not None:
            flags = arguments.as_flags(censored)
            other._censor(arguments.as_values(flags, self.axes if is_labelled(flags) else []))
        return other

    @keeping_flags
    def select(self, sites: Any = None, times: Any = None, variables: Any = None) -> "Panel":  # pyright: ignore[reportIncompatibleMethodOverride]
        """A part of the panel, by label.

        Sites and variables come in the order asked. A slice of times includes both ends. In a
        list of times, those skipped become gaps, so that the step stays the same.
        """
        values, index, gaps = self.values, self.index, self.most_gaps()
        if sites is not None:
            places = find(self.sites, sites, "site")
            values, index = values[:, places], index.edited(lambda i: i.at_places(places))
        if variables is not None:
            kept = find(self.variables, variables, "variable")
            names = self.variables[kept]
            values, index = values[:, :, kept], index.edited(lambda i: i.changed(variables=names))
        if times is not None:
            rows, labels = editing.select_times(self.index.clock.axis, times)
            values, index = take(values, rows, 0), index.edited(lambda i: i.at_times(rows, labels))
            gaps = Gaps(gaps.total + int((rows < 0).sum()) * values[0].size, gaps.ragged)
        if is_traced(values) or variables is not None or not gaps.total:
            return self._with(values, index, gaps)
        # Every part of this shape then shares one program, wherever its gaps fall.
        room = Gaps.of_any_part(np.asarray(self.values), *values.shape[:2])
        return self._with(values, index, gaps, room)

    @keeping_flags
    def append(self, other: "Panel") -> "Panel":
        """This panel followed by the later rows of `other`.

        Sites and variables are matched by name. Those that `other` lacks, and times between the
        two panels, become gaps.
        """
        values, index = editing.append(self.values, self.index, other.values, other.index)
        added = values.size - self.values.size - other.values.size
        both = zip(self.most_gaps(), other.most_gaps(), strict=True)
        return self._with(values, index, Gaps(*(a + b + added for a, b in both)))

    @keeping_flags
    def as_lattice(self) -> "Panel":
        """The sites as the cells of a lattice, row by row.

        Rows ascend in the second coordinate and columns in the first. A cell with no site
        becomes a site with no data.
        """
        if is_traced(self.coords):
            raise ValueError("as_lattice needs concrete coordinates; call it before tracing")
        places, index = editing.as_lattice(self.index)
        values = take(self.values, places, 1)
        added = values.size - self.values.size
        return self._with(values, index, Gaps(*(count + added for count in self.most_gaps())))

    def to_xarray(self) -> "xr.Dataset":
        """A Dataset with each variable over `(time, site)`, and covariates as coordinates.

        If any reading is censored, each variable's flags are `<variable>_censored`.
        """
        return export.to_xarray(np.array(self.values), self.index, self.censored)

    def to_frame(self) -> pd.DataFrame:
        """A long table: `time`, `site`, the variables, then coordinates and covariates.

        If any reading is censored, each variable's flags are `<variable>_censored`.
        """
        return export.to_frame(np.array(self.values), self.index, self.censored)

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
        return f"Panel({'; '.join(parts + self._other_facts())})"


def _declared_gaps(max_gaps: int | None, added: int, cells: int) -> Gaps:
    """For traced values, of which `added` cells are rows that complete the time axis."""
    if max_gaps is None:
        return Gaps(cells, cells)
    if max_gaps < 0 or max_gaps != int(max_gaps):
        raise ValueError(f"max_gaps must be a whole number from 0, not {max_gaps}")
    return Gaps(int(max_gaps) + added, int(max_gaps))
