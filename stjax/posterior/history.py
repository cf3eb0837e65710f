"""The rows that a fit has seen."""

import datetime
import functools
import warnings
from typing import Any, cast

import numpy as np
import pandas as pd

from stjax.data import Panel
from stjax.data.aligning import Axis, has_names, indexes, is_labelled, is_unlabelled
from stjax.data.arguments import as_floats, as_values, times_in
from stjax.data.labels import find
from stjax.data.points import Points
from stjax.data.readings import Data
from stjax.data.stations import number_places
from stjax.data.times import show
from stjax.estimation.report import FitWarning
from stjax.io.reader import read


class History:
    """The data of a fit, and rows that followed. Panels are joined only on demand.

    Attributes:
        steps: How many rows of cells they have in all.
    """

    def __init__(self, latest: Data, earlier: "History | None" = None) -> None:
        self.latest = latest
        self.chain: Any = (latest, earlier and earlier.chain)
        self.offset: int = earlier.steps if earlier else 0
        self.steps: int = self.offset + latest.index.shape[0]

    @functools.cached_property
    def whole(self) -> Data:
        pieces, link = [], self.chain
        while link:
            piece, link = link
            pieces.append(piece)
        pieces.reverse()
        while len(pieces) > 1:
            pairs = (pieces[i : i + 2] for i in range(0, len(pieces), 2))
            pieces = [functools.reduce(Panel.append, pair) for pair in pairs]
        return pieces[0]

    @property
    def first_of_latest(self) -> Any:
        return self.latest.index.clock.axis.labels[0]

    def future_times(self, steps: int) -> pd.Index:
        """The labels of the times that follow the last, a step apart."""
        times = self.latest.times
        if times is None:
            raise ValueError("the data have no times, so there is nothing to forecast")
        clock = self.latest.index.clock
        if clock.by_steps:
            return clock.axis.times_at(len(times) + np.arange(steps))
        return clock.after(times.max(), steps)

    def describe(self, origin: Data, observed: int) -> str:
        """For a summary. `origin` is the first of the data."""
        index, times, facts = self.latest.index, self.latest.times, [", ".join(origin.variables)]
        if not index.listed:
            start, (_, sites, variables) = show(origin.index.clock.axis.labels[0]), origin.shape
            facts.append(f"{self.steps} times from {start} at {sites} sites")
            facts.append(f"{observed} readings, {self.steps * sites * variables - observed} gaps")
        else:
            places = number_places(np.asarray(index.coords), index.lonlat).max() + 1
            facts.append(f"{observed} scattered readings at {places} places")
        if index.listed and times is not None:
            step = origin.index.clock.axis.step
            spacing = "uneven times" if step is None else "times"
            facts.append(f"{spacing} from {show(times.min())} to {show(times.max())}")
            facts[-1] += "" if step is None else f", in steps of {step}"
        facts += ["distances in km"] if origin.lonlat else []
        facts += ["lags in days"] if index.listed and index.layout.times == "dates" else []
        return "; ".join(facts)

    def followed_by(self, rows: Any) -> "History":
        """With more rows: any new points, or later times at the sites of a Panel."""
        latest = self.latest
        if isinstance(latest, Points):
            return History(_with_points(latest, rows))
        assert isinstance(latest, Panel)
        if isinstance(rows, pd.DataFrame | str) or hasattr(rows, "__fspath__"):
            options = {"coords": latest.coord_names, "lonlat": latest.lonlat, "step": latest.step}
            rows = read(rows, sites=latest.site_table.rename_axis("site").reset_index(), **options)
        elif not isinstance(rows, Data):
            rows = _as_panel(rows, latest)
        if rows.index.listed:
            raise TypeError("a fit to a Panel is updated with later times at its sites, not Points")
        joined = latest.select(times=slice(latest.times[-1], None)).append(cast(Panel, rows))
        return History(joined.select(times=slice(joined.times[1], None)), self)


def _with_points(data: Points, rows: Any) -> Points:
    """Refuses a reading that the data hold already, which would count twice."""
    if not isinstance(rows, Points):
        raise TypeError(f"a fit to Points is updated with Points, not {type(rows).__name__}")
    whole = data.append(rows)
    keys = np.column_stack([whole.index.station, whole.index.time.elapsed[0], whole.values])
    covariates = [array[0] for array in whole.index.covariates.values()]
    row = pd.DataFrame(np.column_stack([keys, *covariates]))
    row = row.groupby(list(row), dropna=False).ngroup().to_numpy()
    held = np.isin(row[len(data) :], row[: len(data)]) & ~np.isnan(rows.values).all(axis=1)
    if held.any():
        text = (
            f"row {held.argmax()} of the new points repeats a reading that the fit has, with the "
            f"same place, time, value and covariates ({held.sum()} such rows)"
        )
        # Without times, or among counts, a few repeats can be chance.
        if held.all():
            raise ValueError(f"{text}; give only the readings that are new")
        warnings.warn(f"{text.capitalize()}; they now count twice.", FitWarning, stacklevel=5)
    return whole


def _as_panel(rows: Any, latest: Panel) -> Panel:
    """An array, a Series or xarray data, at the times that it names or else at the next ones."""
    shape, times, covariates = latest.shape[1:], None, {}
    rows = pd.Series(rows) if isinstance(rows, dict) else rows
    if is_labelled(rows):
        rows, times, covariates = _by_labels(rows, latest)
    values = as_floats(rows, "the new rows")
    if shape not in (values.shape[-2:], (*values.shape[-1:], 1)):
        raise ValueError(
            f"the new rows have shape {values.shape}, but need (time, {shape[0]}, {shape[1]})"
        )
    values = values.reshape(-1, *shape)
    return Panel(
        values,
        latest.coords,
        lonlat=latest.lonlat,
        times=latest.future_times(len(values)) if times is None else times,
        sites=latest.sites,
        variables=latest.variables,
        covariates=covariates,
        step=latest.step,
        coord_names=latest.coord_names,
    )


def _by_labels(rows: Any, latest: Panel) -> tuple[np.ndarray, pd.Index | None, dict[str, Any]]:
    """The values at the fitted sites and variables, their times if stated, and covariates."""
    covariates = {}
    if isinstance(rows, pd.Series):
        if isinstance(rows.name, datetime.date | pd.Period):
            rows = rows.to_frame().T
    else:
        if "time" in rows.coords and not rows["time"].ndim:
            rows = rows.expand_dims("time")
        timed = set(latest.covariate_names) - set(latest.site_table)
        held = [name for name in (*rows.coords, *getattr(rows, "data_vars", ())) if name in timed]
        covariates, rows = {name: rows[name] for name in held}, rows.drop_vars(held)
    axes = [Axis("time"), *latest.axes[1:]]
    own = indexes(rows, axes)
    if "site" in own and has_names(own["site"]) and not is_unlabelled(latest.sites):
        find(latest.sites, own["site"], "site")
    return as_values(rows, axes, partial=True), times_in(own.get("time")), covariates
