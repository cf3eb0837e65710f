"""Which places a total adds up, and with what weights."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stjax.data.aligning import Axis, arrange, has_names
from stjax.data.arguments import in_order_of
from stjax.data.columns import time_role
from stjax.data.covariates import missing
from stjax.data.stations import number_places
from stjax.data.targets import Targets
from stjax.posterior.distributions import PredictionWarning


class Areas(NamedTuple):
    """For each of the targets' places: its weight, its group, and its time if it has its own."""

    weights: np.ndarray
    group: np.ndarray
    groups: pd.Index | None
    time: np.ndarray
    times: pd.Index | None

    @classmethod
    def of(cls, targets: Targets, at: Any, weights: Any, by: Any, read: list[str]) -> "Areas":
        """From the arguments of `Fit.total`. `read` names the covariates that the model reads."""
        count = targets.shape[1]
        time, times, group, groups = np.zeros(count, int), None, np.zeros(count, int), None
        if targets.listed and targets.times is not None:
            time, times = pd.factorize(targets.times, sort=True)
        skipped = _masked(targets, [*read, *(x for x in (weights, by) if isinstance(x, str))])
        if by is not None:
            group, labels = pd.factorize(_by_place(targets, at, by, "by"), sort=True)
            groups = pd.Index(labels, name=by if isinstance(by, str) else "group")
            if (lost := (group < 0) & ~skipped).any():
                raise ValueError(f"by gives no group to the place in row {lost.argmax()}")

        averaging = isinstance(weights, str) and weights == "mean"
        given = 1.0 if weights is None else weights
        shares = _cell_areas(targets) if averaging else _by_place(targets, at, given, "weights")
        if shares.dtype.kind not in "biuf" or not np.isfinite(shares[~skipped]).all():
            raise ValueError("weights must be a finite number for every place, or 'mean'")
        skipped |= _repeats(targets, np.column_stack([time, group, shares]), read)
        shares, group = np.where(skipped, 0.0, shares), np.where(skipped, -1, group)
        if averaging:
            shares /= np.where(
                skipped, 1, pd.Series(shares).groupby([time, group]).transform("sum")
            )
        return cls(shares, group, groups, time, None if times is None else pd.Index(times))

    def members(self) -> list[np.ndarray]:
        """The places of each total."""
        found = pd.Series(self.group).groupby([self.time, self.group]).indices
        return [rows for rows in found.values() if self.group[rows[0]] >= 0]


def _by_place(targets: Targets, at: Any, given: Any, name: str) -> np.ndarray:
    count = targets.shape[1]
    if isinstance(given, str):
        column = np.asarray(targets.covariate(given)) if targets.has(given) else np.full(1, np.nan)
        if pd.isna(column).all() or not (pd.isna(column) | (column == column[:1])).all():
            raise ValueError(f"{name} is {given!r}, but the places have no one value of it each")
        return np.broadcast_to(column[0], count)
    rows, sites = at.index if isinstance(at, pd.DataFrame) else None, targets.index.labels.sites
    if targets.masked and hasattr(given, "dims") and set(given.dims) <= set(at.dims):
        # A raster of weights lies as the raster of places does.
        cells = (
            given.reindex_like(at).broadcast_like(at.coords.to_dataset())
            if given.ndim > 1
            else given
        )
        order = [dim for dim in at.sizes if dim in cells.dims]
        given = cells.transpose(*order).to_numpy().ravel() if cells.ndim > 1 else given
    if not targets.listed:
        given = arrange(given, [Axis("site", sites, rows)], name)
    elif isinstance(given, pd.Series) and sites is not None and has_names(given.index):
        codes, distinct = pd.factorize(sites)
        given = arrange(given, [Axis("site", pd.Index(distinct))], name)[codes]
    else:
        given = arrange(in_order_of(rows, given), [], name)
    if np.shape(given) not in ((), (count,)):
        raise ValueError(f"{name} has shape {np.shape(given)}, but there are {count} places")
    return np.resize(np.asarray(given), count)


def _masked(targets: Targets, names: list[str]) -> np.ndarray:
    """The cells of a raster that have no value of some of these, and so lie outside its region."""
    skipped = np.zeros(targets.shape[1], bool)
    for name in (name for name in names if targets.masked and name in targets.index.covariates):
        absent = np.asarray(missing(targets.covariate(name))).all(axis=0) & ~skipped
        if absent.any() and not absent.all():
            text = (
                f"{absent.sum()} cells have no value of {name!r}, and are left out of the totals."
            )
            warnings.warn(text, PredictionWarning, stacklevel=5)
            skipped |= absent
    return skipped


def _cell_areas(targets: Targets) -> np.ndarray:
    """Relative sizes: alike, unless the places are the cells of a grid in degrees."""
    coords = np.asarray(targets.index.coords)
    if not targets.index.lonlat:
        return np.ones(len(coords))
    places = number_places(coords, True).max() + 1
    columns, rows = (len(np.unique(axis.round(6))) for axis in coords.T)
    # Scattered stations have about as many latitudes and longitudes as places.
    is_grid = (
        max(rows, columns) < places and rows * columns <= 10 * places and rows + columns <= places
    )
    return np.cos(np.radians(coords[:, 1])) if is_grid else np.ones(len(coords))


def _repeats(targets: Targets, keys: np.ndarray, read: list[str]) -> np.ndarray:
    """The rows that say again what an earlier row of the same total has said.

    Rows at one place are distinct if they are named so, or if they differ in their weight or in a
    covariate that the model reads, as the age groups of a district do.
    """
    index, sites = targets.index, targets.index.labels.sites
    names = sites if sites is not None and (index.listed or has_names(sites)) else None
    place = number_places(np.asarray(index.coords), index.lonlat, names)
    cell = pd.DataFrame(np.column_stack([place, keys[:, :2]]))
    if targets.at_known_sites or not cell.duplicated().any():
        return np.zeros(len(place), bool)
    for name in (name for name in index.layout.by_site if time_role(name)):
        column = pd.Series(np.asarray(index.covariates[name])[0])
        if (column.groupby([cell[k] for k in cell]).nunique().to_numpy() > 1).any():
            raise ValueError(
                f"the places repeat for each value of {name!r}, which is not taken as their time, "
                "so each total would count them several times; give each place once, with times=, "
                f"or a column 'time', or by={name!r}"
            )
    columns = [np.broadcast_to(np.asarray(targets.covariate(name)), targets.shape) for name in read]
    table = pd.DataFrame(np.vstack([*columns, keys[:, 2:].T, cell.to_numpy().T]).T)
    repeated = table.duplicated().to_numpy()
    if repeated.any():
        warnings.warn(
            f"{repeated.sum()} of the places repeat earlier ones, the first in row "
            f"{repeated.argmax()}, and count once. To count a place twice, double its weight.",
            PredictionWarning,
            stacklevel=5,
        )
    return repeated
