"""Points, from the rows of a long table or from the cells of any other layout."""

from typing import Any

import numpy as np
import pandas as pd

from stjax.data.points import Points
from stjax.io.layout.long import Records
from stjax.io.readings import Readings
from stjax.io.stations import Stations
from stjax.io.tables import cells


def as_points(source: Records | Readings, where: str, step: Any) -> Points:
    """Rows keep their order, and repeats stay. `where` names the source in messages."""
    build = _of_rows if isinstance(source, Records) else _of_cells
    values, variables, times, place, covariates = build(source)  # pyright: ignore[reportArgumentType]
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
            variables=variables,
            sites=np.asarray(frame.index.astype(str))[place] if named else None,
            step=step,
            coord_names=names,
        )
    except ValueError as error:
        raise ValueError(f"{where}: {error}") from None


def _of_rows(rows: Records) -> tuple[Any, ...]:
    """Where a column names the variables, the rows of one place and time become one point."""
    point = np.arange(len(rows.place))
    if len(rows.levels) > 1:
        keys = pd.DataFrame({"time": pd.factorize(rows.times)[0], "place": rows.place})
        keys["repeat"] = keys.groupby(["time", "place", rows.kinds]).cumcount()
        point = keys.groupby(list(keys), sort=False).ngroup().to_numpy()
    first = np.unique(point, return_index=True)[1]
    values = np.full((len(first), len(rows.values), len(rows.levels)), np.nan)
    values[point, :, rows.kinds] = np.column_stack(list(rows.values.values()))
    columns = {name: cells.covariate(rows.table, name) for name in rows.covariates}
    covariates = {
        name: column[first]
        for name, column in columns.items()
        if (pd.isna(column) | (column == column[first][point])).all()
    }
    times = rows.times[first] if rows.timed else None
    return values.reshape(len(first), -1), rows.variables, times, rows.place[first], covariates


def _of_cells(grid: Readings) -> tuple[Any, ...]:
    time, place = np.nonzero(~np.isnan(grid.values).all(axis=2))
    covariates = {
        name: np.broadcast_to(array, grid.values.shape[:2])[time, place]
        for name, array in grid.covariates.items()
    }
    return grid.values[time, place], grid.variables, pd.Index(grid.times)[time], place, covariates
