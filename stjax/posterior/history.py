"""The rows that a fit has seen."""

import datetime
import functools
from typing import Any

import numpy as np
import pandas as pd

from stjax.data import Panel
from stjax.data.aligning import Axis, has_names, indexes, is_labelled, is_unlabelled
from stjax.data.arguments import as_floats, as_values, times_in
from stjax.data.labels import find
from stjax.data.times import show
from stjax.io.reader import read


class History:
    """Panels that follow one another. Adding one costs nothing; they are joined only on demand."""

    def __init__(self, latest: Panel, earlier: "History | None" = None) -> None:
        self.latest = latest
        self.chain: Any = (latest, earlier and earlier.chain)
        self.offset: int = earlier.steps if earlier else 0
        self.steps: int = self.offset + latest.shape[0]

    @functools.cached_property
    def whole(self) -> Panel:
        pieces, link = [], self.chain
        while link:
            piece, link = link
            pieces.append(piece)
        pieces.reverse()
        while len(pieces) > 1:
            pairs = (pieces[i : i + 2] for i in range(0, len(pieces), 2))
            pieces = [functools.reduce(Panel.append, pair) for pair in pairs]
        return pieces[0]

    def describe(self, origin: Panel, observed: int) -> str:
        """For a summary. `origin` is the first of the panels."""
        gaps = self.steps * origin.shape[1] * origin.shape[2] - observed
        return (
            f"{', '.join(origin.variables)}; {self.steps} times from {show(origin.times[0])} at "
            f"{origin.shape[1]} sites; {observed} readings, {gaps} gaps"
            + "; distances in km"
            * origin.lonlat
        )

    def following(self, rows: Any) -> Panel:
        """`rows` at the fitted sites and variables, starting one step after the last time."""
        latest = self.latest
        if isinstance(rows, pd.DataFrame | str) or hasattr(rows, "__fspath__"):
            options = {"coords": latest.coord_names, "lonlat": latest.lonlat, "step": latest.step}
            rows = read(rows, sites=latest.site_table.rename_axis("site").reset_index(), **options)
        elif not isinstance(rows, Panel):
            rows = _as_panel(rows, latest)
        joined = latest.select(times=slice(latest.times[-1], None)).append(rows)
        return joined.select(times=slice(joined.times[1], None))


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
