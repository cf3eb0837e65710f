"""From the arguments of `predict` to `Targets`: places, times and covariates, read as data are."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from stjax.data.columns import TIME_NAMES, named
from stjax.data.covariates import missing
from stjax.data.given import Given
from stjax.data.index import Index
from stjax.data.labels import listing
from stjax.data.limits import MAX_CELLS
from stjax.data.panel import Panel
from stjax.data.readings import Data
from stjax.data.targets import Targets
from stjax.data.times import show
from stjax.numerics.memory import TooLargeError, memory_limit
from stjax.posterior.distributions import PredictionWarning
from stjax.posterior.history import History
from stjax.posterior.places import as_table, check_same_axes, index_of, is_raster
from stjax.posterior.reach import warn_if_far

_BYTES_A_CELL = 100
"""Of the moments, the four results and the arrays between them."""


def targets_of(
    history: History, origin: Data, at: Any, times: Any, covariates: Any, *, recent: bool
) -> Targets:
    """See `Fit.predict`. With `recent`, times after the data need only the latest rows."""
    if origin.index.layout.times is None and times is not None:
        raise ValueError("the data have no times, so the targets can have none")
    stations, rows = history.latest.index, None
    if at is None:
        index = stations
    elif isinstance(at, Data):
        index = at.index
        check_same_axes(index, stations)
    else:
        table = as_table(at, stations)
        index, rows = _of_table(table, stations, times)
    if at is not None:
        warn_if_far(index, stations)

    if index.listed and (times is None or rows is not None):
        _check_list(index, history)
        known, labels = history.whole.index, None
    else:
        labels = _times(history, origin, at, times)
        index = index.as_stations() if at is None else index.as_places()
        after = recent and labels is not None and labels.min() >= history.first_of_latest
        known = (history.latest if after else history.whole).index
        index = known if at is None and not known.listed else index
    shape = (1 if labels is None else len(labels)), index.shape[1]
    check_size(*shape, origin.shape[-1])
    given = None
    if covariates is not None:
        rows = at.index if rows is None and isinstance(at, pd.DataFrame) else rows
        comparable = origin.index.clock.axis.comparable
        given = Given(covariates, shape, index.listed, lambda: labels, rows, comparable)
    return Targets(index, origin.index, known, times=labels, given=given, masked=is_raster(at))


def check_size(times: int, places: int, variables: int) -> None:
    """Refuse results that could not be held."""
    cells = times * places * variables
    if cells > MAX_CELLS or _BYTES_A_CELL * cells > memory_limit():
        raise TooLargeError(
            f"{times:,} times at {places:,} places are {cells:,} predictions, which would need "
            f"about {_BYTES_A_CELL * cells / 1e9:,.1f} GB of memory",
            "ask for fewer at once",
        )


def _of_table(table: pd.DataFrame, data: Index, times: Any) -> tuple[Index, pd.Index | None]:
    """Its places; or, if it has times of its own, its rows as a list, and their index."""
    column, own = _time_column(table, data)
    if column is None or own is None:
        return index_of(table, data), None
    if times is not None:
        if own.nunique() == 1:
            return index_of(table, data), None
        wanted = _among(own, times, data)
        table, own = table.loc[wanted], own[wanted]
    return index_of(table, data, times=own), table.index


def _among(own: pd.Index, times: Any, data: Index) -> np.ndarray:
    comparable = data.clock.axis.comparable
    if isinstance(times, slice):
        wanted = (
            np.ones(len(own), bool) if times.start is None else own >= comparable(times.start)[0]
        )
        wanted &= True if times.stop is None else own <= comparable(times.stop)[0]
        absent = [] if wanted.any() else [times]
    else:
        wanted, absent = own.isin(comparable(times)), comparable(times).difference(own)
    if len(absent):
        raise ValueError(
            f"the targets have times of their own, and {show(absent[0])} is not among them; drop "
            "their column of times, or times="
        )
    return np.asarray(wanted)


def _time_column(table: pd.DataFrame, data: Index) -> tuple[str | None, pd.Index | None]:
    """The column that says when each row is, and its times."""
    if data.layout.times is None:
        if "time" in table.columns and len(set(table["time"])) > 1:
            raise ValueError("the data have no times, so the targets can have none")
        return None, None
    clock, columns = data.clock, [column for column in table.columns if isinstance(column, str)]
    yearly = data.layout.times == "numbers" and data.time.reading.min() >= 1000
    yearly = yearly or (clock.axis.step is not None and clock.length > 360)
    usual = named(columns, (*TIME_NAMES, "year") if yearly else TIME_NAMES)
    for column in sorted(usual, key=lambda name: name != "time"):
        # A column that the data have for each station, such as the date that it opened, is no time.
        if column in data.covariates and not data.listed and column in data.layout.by_site:
            continue
        try:
            return column, clock.axis.comparable(pd.Index(table[column]))
        except (ValueError, TypeError) as error:
            if column == "time" and data.listed:
                raise
            warnings.warn(
                f"The targets' column {column!r} is not used as their times: {error}",
                PredictionWarning,
                stacklevel=7,
            )
    return None, None


def _check_list(index: Index, history: History) -> None:
    data = history.latest.index
    if index.layout.times and not data.layout.times:
        raise ValueError("the data have no times, so the targets can have none")
    if not index.layout.times and (history.steps > 1 or np.ptp(data.time.elapsed)):
        raise ValueError("the data have times, so the targets need them too; give times=")


def _times(history: History, origin: Data, at: Any, times: Any) -> pd.Index | None:
    """The labels of the times at which every place is wanted."""
    clock = origin.index.clock
    if origin.index.layout.times is None:
        return None
    if times is None and isinstance(at, Panel):
        times = at.times
    if times is None or isinstance(times, slice):
        whole = history.whole if times is None else history.whole.select(times=times)
        labels = pd.Index(whole.times).unique().sort_values()
        if times is None and clock.axis.step is None and len(labels) > 1:
            raise ValueError("the data's times are uneven, so say when to predict, by times=")
        return labels
    labels = clock.axis.comparable(times)
    if clock.by_steps and len(labels):
        steps = clock.axis.steps_to(labels)
        labels = clock.axis.times_at(steps)
        if steps.min() < 0:
            raise ValueError(
                f"time {show(labels.min())} is before the data, which start at "
                f"{show(clock.axis.labels[0])}"
            )
    if not len(labels) or labels.has_duplicates:
        twice = f": {listing(labels[labels.duplicated()].map(show))}" if len(labels) else ""
        raise ValueError(f"times must name at least one time, and none twice{twice}")
    return labels


def warn_of_holes(
    targets: Targets, read: list[str], mean: np.ndarray, variance: np.ndarray
) -> None:
    """Say where predictions are NaN, and why. `read` names the covariates of the model."""
    holes = np.isnan(mean)
    if not holes.any():
        return
    undetermined = "the data that may be used do not determine the trend or a diffuse start"
    reasons = {undetermined: np.isinf(variance)}
    for name in (name for name in read if targets.has(name)):
        reasons[f"the covariate {name!r} is missing"] = np.asarray(
            missing(targets.covariate(name))
        )[..., None]
    reasons["the trend or the offset is not finite there"] = holes
    for reason, cells in reasons.items():
        cells = holes & cells
        if cells.any():
            where = targets.cell_name(*np.argwhere(cells)[0, :2])
            text = f"{cells.sum()} predictions are NaN, the first at {where}: {reason}"
            warnings.warn(text, PredictionWarning, stacklevel=6)
        holes = holes & ~cells
