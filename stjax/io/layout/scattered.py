"""Points, from the rows of a long table or from the cells of any other layout."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stjax.data.points import Points
from stjax.io.layout.long import Records
from stjax.io.layout.repeats import Slots
from stjax.io.readings import Readings
from stjax.io.stations import Stations
from stjax.io.tables import cells
from stjax.io.tables.bounds import Bounded
from stjax.io.tables.table import first_rows


class _Samples(NamedTuple):
    """`(point, variable)` readings, and for each point its time, station and covariates."""

    readings: Bounded
    times: pd.Index | None
    place: np.ndarray
    covariates: dict[str, np.ndarray]


def as_points(source: Records | Readings, where: str, step: Any) -> Points:
    """Rows keep their order, and repeats stay unless `duplicates=` joins them.

    `where` names the source in messages.
    """
    samples = _of_rows(source) if isinstance(source, Records) else _of_cells(source)
    (values, sides), times, place, covariates = samples
    if np.isnan(values).all():
        raise ValueError(f"{where} has no readings: every value is missing")
    stations: Stations = source.stations
    (names, lonlat), frame = stations.coordinates, stations.frame
    own = {name: frame[name].to_numpy()[place] for name in frame if name not in names}
    named = not isinstance(source, Records) or source.named
    try:
        return Points(
            values,
            frame[list(names)].to_numpy(dtype=float)[place],
            times,
            lonlat,
            own | covariates,
            variables=source.variables,
            sites=np.asarray(frame.index.astype(str))[place] if named else None,
            step=step,
            coord_names=names,
            censored=sides if sides.any() else None,
        )
    except ValueError as error:
        raise ValueError(f"{where}: {error}") from None


def _of_rows(rows: Records) -> _Samples:
    """Where a column names the variables, the rows of one place and time become one point."""
    table, levels = rows.table, len(rows.levels)
    point, joined = np.arange(len(rows.place)), table.options.duplicates != "error"
    if levels > 1 or joined:
        keys = pd.DataFrame({"time": pd.factorize(rows.times)[0], "place": rows.place})
        if not joined:
            keys["repeat"] = keys.groupby(["time", "place", rows.kinds]).cumcount()
        point = keys.groupby(list(keys), sort=False).ngroup().to_numpy()
    first = first_rows(point)
    by_point = Slots(table, point, len(first))
    slots = Slots(table, point * levels + rows.kinds, len(first) * levels)
    slots.settle(rows.covariates, rows.describe)
    readings = rows.filled(slots)
    columns = {name: cells.covariate(table, name) for name in rows.covariates}
    covariates = {
        name: by_point.fill(column)[:, 0]
        for name, column in columns.items()
        if levels == 1 or by_point.agree(column)
    }
    return _Samples(
        readings, rows.times[first] if rows.timed else None, rows.place[first], covariates
    )


def _of_cells(grid: Readings) -> _Samples:
    time, place = np.nonzero(~np.isnan(grid.values).all(axis=2))
    covariates = {
        name: np.broadcast_to(array, grid.values.shape[:2])[time, place]
        for name, array in grid.covariates.items()
    }
    readings = Bounded(grid.values[time, place], grid.sides[time, place])
    return _Samples(readings, pd.Index(grid.times)[time], place, covariates)
