"""Targets that are a list of places and times, or any targets of a fit to Points."""

import functools
from typing import Any

import numpy as np
import pandas as pd

from stjax.data.panel import Panel
from stjax.data.points import Data, Points
from stjax.data.times import show
from stjax.models.encoder import Encoder
from stjax.models.formula import STEP
from stjax.models.pairs import why_no_pairs
from stjax.models.point_encoder import events_of, number_places, point_lookup
from stjax.posterior import labelling
from stjax.posterior.places import as_places
from stjax.posterior.targets import Targets


def arranged(targets: Targets, result: Any) -> Any:
    """A result over the targets' `(time, site, variable)`, in the shape that users get."""
    return targets.arrange(result) if isinstance(targets, PointTargets) else result


def warn_of_holes(targets: Targets, mean: np.ndarray, variance: np.ndarray) -> None:
    if not isinstance(targets, PointTargets):
        labelling.warn_of_holes(mean, variance, targets.times, targets.places.sites)
    else:
        labelling.warn_of_nan(mean, variance, targets.describe)


def check_pairs(model: Any, events: Any) -> None:
    if reason := why_no_pairs(model, events):
        raise ValueError(f"these targets cannot be predicted: {reason}")


def steps_of(events: Any) -> np.ndarray:
    if events.step is None:
        raise ValueError(
            "predicting some steps ahead needs times that are evenly spaced; for uneven ones, "
            "fit the earlier points and predict at the later"
        )
    return events.step


def stations(data: Points) -> Panel:
    """The distinct stations of Points, as a Panel with no readings."""
    identity = number_places(np.asarray(data.coords), data.lonlat, data.sites)
    first = np.unique(identity, return_index=True)[1]
    named = data.sites is not None and pd.Index(data.sites[first]).is_unique
    return Panel(
        np.full((1, len(first)), np.nan),
        data.coords[first],
        lonlat=data.lonlat,
        sites=np.asarray(data.sites)[first] if named else None,
        coord_names=data.coord_names,
    )


class PointTargets(Targets):
    """One row of events, as the `Problem` of Points is. `arrange` gives results their real shape.

    A covariate is looked for in `covariates`, then in `at`, then in the fitted data: there, it
    must have one value for the target's station, or one for its time.

    Attributes:
        points: The targets.
        mesh: The times and places, if the targets are each of the places at each of the times.
    """

    places: Any

    def __init__(
        self, encoder: Encoder, data: Data, at: Any, times: Any, covariates: Any = None
    ) -> None:
        self.encoder, self.fitted, self.steps = encoder, data, np.zeros(1, int)
        self.given, self.mesh = {} if covariates is None else covariates, None
        if isinstance(at, pd.DataFrame) and times is None and "time" in at:
            at = self._rows(at)
        if isinstance(data, Points) and at is None and times is None:
            at = data
        self.points = at if isinstance(at, Points) and times is None else self._spread(at, times)
        self._check()
        self.own = self._match()
        self.lookup = functools.cache(self._column)
        new = number_places(np.asarray(self.points.coords), data.lonlat, self.points.sites)
        identity = np.where(self.own >= 0, self.own, len(data.coords) + new)
        events = events_of(encoder, self.points, identity, self.lookup)
        fitted = encoder.clock.measure(self._times)[1]
        self.sites = events.spanning(encoder.clock.span(events.step, fitted))

    def _rows(self, table: pd.DataFrame) -> Points:
        places = as_places(table.drop(columns="time"), self._network)
        rows = Points.from_panel(places, gaps=True)
        options = {"coord_names": rows.coord_names}
        return Points(None, rows.coords, table["time"], rows.lonlat, places.site_table, **options)

    @functools.cached_property
    def _network(self) -> Panel:
        return stations(self.fitted) if isinstance(self.fitted, Points) else self.fitted

    def _spread(self, at: Any, times: Any) -> Points:
        """Each of the places at each of the times."""
        data, axis = self.fitted, self.encoder.clock.axis
        if isinstance(at, Points):
            places = Panel(
                np.full((1, len(at)), np.nan),
                at.coords,
                lonlat=at.lonlat,
                site_table=pd.DataFrame(at.labels.columns),
                coord_names=at.coord_names,
            )
        else:
            places = self._network if at is None else as_places(at, self._network)
        if times is None and isinstance(at, Panel) and data.times is not None:
            times = at.times
        if times is None or isinstance(times, slice):
            if times is None and axis.step is None and len(pd.Index(self._times).unique()) > 1:
                raise ValueError("the data's times are uneven, so say when to predict, by times=")
            times = self._times if times is None else data.select(times=times).times
            times = pd.Index(times).unique().sort_values()
        elif data.times is None:
            raise ValueError("the data have no times, so the targets can have none")
        times = axis.comparable(times)
        if not len(times) or times.has_duplicates:
            raise ValueError("times must name at least one time, and none twice")
        self.mesh = times, places
        time, site = np.divmod(np.arange(len(times) * len(places.sites)), len(places.sites))
        columns = {name: places.covariate(name) for name in places.covariate_names}
        rows = places.times.get_indexer(times)[time]
        for name, array in columns.items():
            cells = np.broadcast_to(array, places.shape[:2])[rows, site]
            columns[name] = (
                cells if name in places.site_table else np.where(rows < 0, np.nan, cells)
            )
        return Points(
            None,
            places.coords[site],
            None if data.times is None else times[time],
            places.lonlat,
            columns,
            sites=None if data.sites is None else np.asarray(places.sites)[site],
            coord_names=places.coord_names,
        )

    @property
    def _times(self) -> Any:
        return [0] if self.fitted.times is None else self.fitted.times

    def _check(self) -> None:
        points, data = self.points, self.fitted
        if points.lonlat != data.lonlat or points.coords.shape[1] != data.coords.shape[1]:
            raise ValueError(
                f"the targets are in ({', '.join(points.coord_names)}), but the data in "
                f"({', '.join(data.coord_names)}); make the Points with lonlat={data.lonlat}"
            )
        if points.times is None and len(pd.Index(self._times).unique()) > 1:
            raise ValueError("the data have times, so the targets need them too; give times=")
        if points.times is not None and data.times is None:
            raise ValueError("the data have no times, so the targets can have none")

    @functools.cached_property
    def _identity(self) -> np.ndarray:
        """The station of each row of the fitted coordinates."""
        data = self.fitted
        if isinstance(data, Panel):
            return np.arange(len(data.sites))
        return number_places(np.asarray(data.coords), data.lonlat, data.sites)

    def _match(self) -> np.ndarray:
        """By place; among stations at one place, by name."""
        data, points = self.fitted, self.points
        coords, own = np.concatenate([data.coords, points.coords]), np.full(len(points), -1)
        names = [None]
        if data.sites is not None and points.sites is not None:
            names.append(np.concatenate([np.asarray(data.sites).astype(str), points.sites]))  # pyright: ignore[reportArgumentType]
        for name in names:
            fitted, wanted = np.split(number_places(coords, data.lonlat, name), [len(data.coords)])
            first = np.unique(fitted, return_index=True)[1]
            found = self._identity[first][wanted.clip(max=len(first) - 1)]
            own = np.where(wanted < len(first), found, own)
        return own

    def _column(self, name: str) -> np.ndarray:
        points, names = self.points, self.fitted.coord_names
        sources = [self._handed(name)] if name != STEP and name in self.given else []
        if name in names:
            sources.append(points.coords[:, names.index(name)])
        elif name != STEP and name in points.covariate_names:
            sources.append(points.covariate(name))
        if name != STEP and name in self.fitted.covariate_names:
            if not sources or pd.isna(sources[-1]).any():
                sources += self._from_data(name)
        elif not sources and name == "site":
            known = pd.Series(np.asarray(self.fitted.sites).astype(str)).groupby(self._identity)
            sources.append(known.first().reindex(self.own).to_numpy(dtype=object))
        elif not sources:
            return point_lookup(self.encoder, points)(name)
        return functools.reduce(lambda a, b: np.where(pd.isna(a), b, a), sources)[None]

    def _handed(self, name: str) -> np.ndarray:
        array = np.asarray(self.given[name])
        array = array.astype(float if array.dtype.kind in "biuf" else object)
        shape = (len(self.mesh[0]), len(self.mesh[1].sites)) if self.mesh else (1, len(self.points))
        if array.ndim == 1 and len(array) != shape[1]:
            array = array[:, None]
        try:
            return np.broadcast_to(array, shape).ravel()
        except ValueError:
            raise ValueError(
                f"the covariate {name!r} has shape {np.shape(self.given[name])}, but the targets "
                f"have shape {shape if self.mesh else shape[1:]}"
            ) from None

    def _from_data(self, name: str) -> list[np.ndarray]:
        data, column = self.fitted, self.fitted.covariate(name)
        if isinstance(data, Panel):
            rows = np.zeros(len(self.own), int)
            if self.points.times is not None:
                rows = data.times.get_indexer(self.encoder.clock.axis.comparable(self.points.times))
            placed = (self.own >= 0) | (column.shape[1] == 1 and name not in data.site_table)
            timed = (rows >= 0) | (name in data.site_table)
            cells = np.broadcast_to(column, data.shape[:2])[rows, self.own]
            return [np.where(placed & timed, cells, np.nan)]
        keys: list[Any] = [(self._identity, self.own)]
        if data.times is not None and self.points.times is not None:
            keys.append((data.times, self.encoder.clock.axis.comparable(self.points.times)))
        found = [np.full(len(self.own), np.nan)]
        for fitted, wanted in keys:
            groups = pd.Series(column).groupby(np.asarray(fitted))
            # Where no station or time repeats, nothing shows that the covariate goes by it.
            telling = groups.ngroups < len(data) or len(keys) == 1
            if telling and np.max(groups.nunique()) <= 1:
                found.append(
                    groups.first().reindex(np.asarray(wanted)).to_numpy(dtype=column.dtype)
                )
        return found

    def require(self, names: list[str]) -> None:
        for name in [] if self.points is self.fitted else names:
            for row in np.flatnonzero(pd.isna(self.lookup(name)))[:1]:
                raise ValueError(
                    f"the covariate {name!r} is needed at {self.describe(0, row)}; give it with "
                    f"the targets, or as covariates={{{name!r}: values}}"
                )

    def describe(self, time: int, site: int) -> str:
        if self.mesh is None:
            return f"row {site}"
        time, site = divmod(site, len(self.mesh[1].sites))
        return f"site {str(self.mesh[1].sites[site])!r} and time {show(self.mesh[0][time])}"

    def inputs(self, first: int) -> dict[str, np.ndarray]:
        return {}

    def coordinates(self) -> dict[str, Any]:
        return {"variable": self.fitted.variables.rename("variable")}

    def arrange(self, result: Any) -> Any:
        """From `(..., 1, event, variable)` to `(..., point, variable)`, or to the mesh."""
        import xarray as xr

        if isinstance(result, xr.Dataset):
            return xr.Dataset({k: self.arrange(v) for k, v in result.items()}, attrs=result.attrs)
        lead, variables, points = result.dims[:-3], self.fitted.variables, self.points
        if self.mesh is not None:
            shape = (*result.shape[:-3], len(self.mesh[0]), -1, len(variables))
            coords, dims = labelling.coordinates(*self.mesh, variables), labelling.DIMS
        else:
            shape, dims = (*result.shape[:-3], -1, len(variables)), ("point", "variable")
            along = dict(zip(self.fitted.coord_names, np.array(points.coords).T, strict=True))
            along |= {"time": points.times, "site": points.sites}
            coords = {k: ("point", v) for k, v in along.items() if v is not None}
            coords |= {"point": np.arange(len(points))} | self.coordinates()
        return xr.DataArray(result.to_numpy().reshape(shape), coords, (*lead, *dims), result.name)
