"""Laying a list of readings out as a grid of times by stations, which the Kalman solvers need."""

from typing import NamedTuple

import numpy as np

from stjax.data.gaps import Gaps, count_gaps
from stjax.data.limits import MAX_CELLS
from stjax.models.problem import Problem
from stjax.numerics.arrays import Numbers, is_traced, namespace
from stjax.numerics.parameters import replace
from stjax.space.events import Events
from stjax.space.sites import CELL, SiteCovariates


class Grid(NamedTuple):
    """The size of a grid that has a cell of its own for each row of a list.

    Attributes:
        real_time: Whether its steps are all equally long, as months are not.
    """

    steps: int
    stations: int
    real_time: bool
    gaps: Gaps = Gaps(0, 0)

    @classmethod
    def holding(cls, station: Numbers, step: Numbers | None, elapsed: Numbers) -> "Grid | None":
        """`None` unless the rows are at whole steps from 0, and no station is read twice in one."""
        if step is None or step.min() < 0:
            return None
        station, step = np.asarray(station, np.int64), np.asarray(step, np.int64)
        steps, stations = int(step.max()) + 1, int(station.max()) + 1
        if steps * stations > MAX_CELLS or len(np.unique(step * stations + station)) < len(step):
            return None
        length = elapsed.max() / max(steps - 1, 1)
        return cls(steps, stations, bool(np.allclose(elapsed, step * length, 1e-6, 0)))

    @classmethod
    def of(cls, problem: Problem) -> "Grid | None":
        """For a problem whose stations and times are concrete."""
        events = problem.sites
        if not isinstance(events, Events) or is_traced(events.identity, events.step, events.time):
            return None
        return cls.holding(events.identity, events.step, events.time)

    def counted(self, problem: Problem) -> "Grid":
        """With bounds on its gaps: the cells that no row has, and the rows' own."""
        if not is_traced(problem.values, problem.sites.identity):
            return self._replace(gaps=count_gaps(self.scatter(_events(problem), problem.values)))
        _, rows, variables = problem.shape
        most = (self.steps * self.stations - rows) * variables + problem.gaps.total
        return self._replace(gaps=Gaps(most, most))

    def scatter(self, events: Events, rows: Numbers, fill: float = np.nan) -> Numbers:
        """`(1, row, ...)` as `(time, station, ...)`."""
        xp, cells = namespace(events.identity, events.step, rows), (events.step, events.identity)
        grid = xp.full((self.steps, self.stations, *rows.shape[2:]), fill, rows.dtype)
        if xp is not np:
            return grid.at[cells].set(rows[0], unique_indices=True)
        grid[cells] = rows[0]
        return grid

    def lay_out(self, problem: Problem) -> Problem:
        """The problem of a list, as that of a Panel with the same readings."""
        events = _events(problem)

        def by_station(column: Numbers) -> Numbers:
            """The mean of its rows, so that a derivative is shared among them."""
            cells = self.scatter(events, column[None])
            return namespace(cells).nanmean(cells, axis=0)

        def cellwise(array: Numbers, fill: float) -> Numbers:
            return array if array.shape[1] == 1 else self.scatter(events, array, fill)

        covariates = SiteCovariates(
            (k, self.scatter(events, v[None], 0.0).T if k.startswith(CELL) else by_station(v))
            for k, v in events.covariates.items()
        )
        sites = replace(
            events.places(), position=by_station(events.position), covariates=covariates
        )
        return replace(
            problem.map_cells(cellwise),
            values=self.scatter(events, problem.values),
            sites=replace(sites, identity=np.arange(self.stations)),
            gaps=self.gaps,
        )


def _events(problem: Problem) -> Events:
    assert problem.events is not None, "only a list is laid out"
    return problem.events


def at_rows(events: Events, cells: Numbers) -> Numbers:
    """`(..., time, station, variable)` as `(..., 1, row, variable)`."""
    cells = namespace(events.identity, events.step, cells).asarray(cells)
    return cells[..., events.step, events.identity, :][..., None, :, :]
