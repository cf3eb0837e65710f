"""Covariates that a user hands in for targets, matched to them by whatever labels they have."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from stjax.data.aligning import Axis, arrange, has_names, indexes, is_labelled, unmasked
from stjax.data.arguments import in_order_of
from stjax.data.columns import SITE_NAMES, TIME_NAMES, named
from stjax.data.covariates import numbers_or_text
from stjax.data.readings import Data
from stjax.numerics.arrays import Numbers


class Given:
    """Arrays by name, a DataFrame, an xarray Dataset, a Panel or Points.

    Args:
        shape: Of the targets' `(time, place)` cells, which plain arrays must broadcast to.
        listed: Whether the targets are a list of rows.
        times: The labels of the times that plain arrays run over, if the targets are a grid.
        rows: The index of the table that the targets came from.
        comparable: Makes time labels comparable with the targets'.
    """

    def __init__(
        self,
        source: Any,
        shape: tuple[int, int],
        listed: bool,
        times: Callable[[], pd.Index | None],
        rows: pd.Index | None,
        comparable: Callable[[Any], pd.Index] | None,
    ) -> None:
        if not (isinstance(source, Data) or hasattr(source, "keys")):
            raise TypeError(
                "covariates must be arrays by name, as covariates={'height': values}, a DataFrame "
                f"or a Panel, not {type(source).__name__}"
            )
        self.source, self.shape, self.listed = source, shape, listed
        self._times, self.rows, self.comparable = times, rows, comparable

    @classmethod
    def by_position(cls, arrays: Any, shape: tuple[int, int], listed: bool) -> "Given":
        """For targets that have no labels."""
        return cls(arrays, shape, listed, lambda: None, None, None)

    @property
    def labelled(self) -> bool:
        return self.comparable is not None

    @property
    def names(self) -> list[str]:
        source = self.source
        return list(source.covariate_names if isinstance(source, Data) else map(str, source.keys()))

    def __contains__(self, name: str) -> bool:
        return name in self.names or name in getattr(self.source, "coords", ())

    def at(
        self, name: str, times: pd.Index | None, sites: pd.Index | None, *, by_site: bool
    ) -> Numbers:
        """A `(time or 1, place or 1)` array. `by_site` settles a vector that could be either."""
        column = self._column(name)
        if not self.labelled:
            return _as_cells(
                name, numbers_or_text(unmasked(column)), self.shape, by_site or self.listed
            )
        if self.listed:
            return self._for_rows(name, column, times, sites)
        own_times, place = self._times(), Axis("site", sites, self.rows)
        if own_times is None or times is None:
            own_times = times = pd.RangeIndex(self.shape[0])
        # Labelled values serve at any time, such as those between the data and the targets.
        every = Axis("time", own_times.union(times), None, self.comparable)
        labels = indexes(column, [every._replace(labels=own_times), place]).get("time")
        if labels is not None and has_names(labels) and (every.find(labels) >= 0).any():
            own_times = every.labels
        assert own_times is not None
        axes = [every._replace(labels=own_times), place]
        array = numbers_or_text(arrange(column, axes, f"covariate {name!r}", partial=True))
        array = _as_cells(name, array, (len(own_times), self.shape[1]), by_site)
        if (len(array) == 1 and by_site) or own_times.equals(times):
            return array
        rows = own_times.get_indexer(times)
        return np.where(rows[:, None] >= 0, array[rows.clip(0, len(array) - 1)], np.nan)

    def _column(self, name: str) -> Any:
        source = self.source
        if isinstance(source, Data):
            return _labelled(source, name)
        if isinstance(source, pd.DataFrame):
            own = self.listed and len(source) == self.shape[1] and not _keys(source)
            return source[name] if own else _indexed(source)[name]
        return source[name]

    def _for_rows(
        self, name: str, column: Any, times: pd.Index | None, sites: pd.Index | None
    ) -> Numbers:
        """By the rows of the targets' table, or else by station and time, or else by position."""
        column = in_order_of(self.rows, column)
        rows = pd.RangeIndex(self.shape[1]) if self.rows is None else self.rows
        by_row = isinstance(column, pd.Series) and column.index.equals(rows)
        labelled = is_labelled(column) or isinstance(column, dict)
        if labelled and not by_row:
            (when, distinct), (where, names) = (
                pd.factorize(pd.RangeIndex(self.shape[1]) * 0 if labels is None else labels)
                for labels in (times, sites)
            )
            axes = [
                Axis("time", pd.Index(distinct), None, self.comparable),
                Axis("site", pd.Index(names)),
            ]
            column = pd.Series(column) if isinstance(column, dict) else column
            found = indexes(column, axes)
            if any((a.find(found[a.kind]) >= 0).any() for a in axes if a.kind in found):
                array = numbers_or_text(arrange(column, axes, f"covariate {name!r}", partial=True))
                return np.broadcast_to(array, (len(distinct), len(names)))[when, where][None]
            if any(has_names(labels) for labels in found.values()):
                raise ValueError(
                    f"the labels of the covariate {name!r} are neither the targets' rows nor their "
                    "stations or times; correct them, or give a plain array to go by position"
                )
        array = numbers_or_text(arrange(column, [], f"covariate {name!r}"))
        return _as_cells(name, array, self.shape, True)


def _as_cells(name: str, array: Numbers, shape: tuple[int, int], by_site: bool) -> Numbers:
    given = array.shape
    if array.ndim < 2:
        by_site = array.size == shape[1] and (by_site or array.size != shape[0])
        array = array.reshape((1, -1) if by_site else (-1, 1))
    if array.ndim > 2 or any(n not in (1, m) for n, m in zip(array.shape, shape, strict=True)):
        raise ValueError(
            f"the covariate {name!r} has shape {given}, but there are {shape[0]} times and "
            f"{shape[1]} sites to predict"
        )
    return array


def _labelled(data: Data, name: str) -> Any:
    """A covariate of a Panel with its labels. One of Points goes by position."""
    index, labels = data.index, data.index.labels
    array = np.asarray(index.covariate(name))
    if index.listed:
        return array[0]
    assert labels.sites is not None
    if name not in index.layout.timed:
        return pd.Series(array[0], labels.sites.rename("site"))
    if array.shape[1] == 1:
        return pd.Series(array[:, 0], labels.times)
    return pd.DataFrame(array, labels.times, labels.sites.rename("site"))


def _keys(table: pd.DataFrame) -> dict[str, Any]:
    """Its columns of times and of sites."""
    columns = {str(column): column for column in table}
    usual = {"time": TIME_NAMES, "site": SITE_NAMES}
    return {k: columns[found[0]] for k, names in usual.items() if (found := named(columns, names))}


def _indexed(table: pd.DataFrame) -> pd.DataFrame:
    """A table of covariates, indexed by its columns of times and sites if it has any."""
    keys = _keys(table)
    for kinds in (["time"], ["site"], ["time", "site"]):
        if set(kinds) <= set(keys):
            indexed = table.set_index([keys[kind] for kind in kinds], drop=False)
            if indexed.index.is_unique:
                return indexed.rename_axis(kinds)
    return table
