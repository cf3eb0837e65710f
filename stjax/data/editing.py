"""Cutting, joining and rearranging the values and labels of panels."""

from typing import Any

import numpy as np
import pandas as pd

from stjax.data.covariates import Coded, as_levels, blank, constant_along, missing, take
from stjax.data.index import Index
from stjax.data.labels import Labels, as_labels, find, place_name
from stjax.data.lattice import find_lattice
from stjax.data.limits import max_rows
from stjax.data.times import TimeAxis, regular_axis, show
from stjax.numerics.arrays import Numbers, is_traced, namespace


def sources(targets: np.ndarray, count: int) -> np.ndarray:
    """For each of `count` places, which of `targets` points to it, or -1."""
    index = np.full(count, -1)
    index[targets] = np.arange(len(targets))
    return index


def select_times(axis: TimeAxis, times: Any) -> tuple[np.ndarray, pd.Index]:
    """The rows that a slice or list of labels picks, with -1 for those skipped; and theirs."""
    everything = np.arange(len(axis.labels))
    span = f"the data run from {show(axis.labels[0])} to {show(axis.labels[-1])}"
    if isinstance(times, slice):
        if times.step is not None:
            raise ValueError("a slice of times takes no step; give a list of times")
        ends = [_slice_end(axis, end) for end in (times.start, times.stop)]
        rows = everything[axis.labels.slice_indexer(*ends)]
    else:
        rows = axis.steps_to(times)
        if len(outside := np.setdiff1d(rows, everything)):
            raise ValueError(f"no time {show(axis.times_at(outside)[0])}: {span}")
    if len(rows) == 0:
        raise ValueError(f"times={times!r} selects nothing: {span}")
    index = everything[rows.min() : rows.max() + 1]
    return np.where(np.isin(index, rows), index, -1), axis.labels[index]


def _slice_end(axis: TimeAxis, end: Any) -> Any:
    """ISO text stays text, so that '2005' or '2005-03' covers its whole year or month."""
    if end is None:
        return None
    if isinstance(axis.labels, pd.DatetimeIndex) and isinstance(end, str):
        if len(end) == 4 and end.isdigit():
            return end
        if len(end) in (7, 10) and end[4] == "-":
            axis.comparable(end)  # refuses what is no date
            return end
    return axis.comparable(end)[0]


def append(values: Numbers, index: Index, later: Numbers, other: Index) -> tuple[Numbers, Index]:
    """The values and index of one panel followed by another."""
    labels, more = index.labels, other.labels
    assert labels.sites is not None
    sites = find(labels.sites, more.sites, "site")
    _check_same_places(index.concrete(), other.concrete(), sites)
    unnamed = "value" in (labels.variables[0], more.variables[0])
    if unnamed and len(labels.variables) == len(more.variables) == 1:
        variables = np.array([0])
    else:
        variables = find(labels.variables, more.variables, "variable")
    old, new = index.clock.axis.labels, index.clock.axis.comparable(more.times)
    if new[0] <= old[-1]:
        raise ValueError(
            f"the new rows start at {show(new[0])}, but must come after the last time of the "
            f"data, {show(old[-1])}"
        )
    axis, rows = regular_axis(old.append(new), labels.step or more.step, max_rows(values[0].size))
    row_index = sources(rows[len(old) :] - len(old), len(axis.labels) - len(old))
    site_index = sources(sites, len(labels.sites))
    for along, kept in enumerate([row_index, site_index, sources(variables, values.shape[2])]):
        later = take(later, kept, along)

    other = other.at_places(site_index, labels.sites).at_times(row_index, axis.labels[len(old) :])
    joined = Index(
        index.coords,
        Labels(False, axis.labels, axis.step, labels.sites, labels.variables),
        *_joined_covariates(index, other),
        lonlat=index.lonlat,
        coord_names=index.coord_names,
        lattice=index.layout.lattice,
    )
    return namespace(values, later).concatenate([values, later]), joined


def _joined_covariates(first: Index, second: Index) -> tuple[dict[str, Any], dict[str, Any]]:
    """Those by site and the others, for two grids with the same sites."""
    by_site, timed = {}, {}
    for name in dict.fromkeys(
        [*first.layout.by_site, *first.layout.timed, *second.layout.by_site, *second.layout.timed]
    ):
        head, tail = _column(first, name), _column(second, name)
        of_sites = name in (second if head is None else first).layout.by_site
        if of_sites and head is not None and (tail is None or is_traced(head, tail)):
            by_site[name] = head
            continue
        cells = _stack(name, head, tail, first.shape, second.shape)
        constant = None if is_traced(cells) else constant_along(cells, 0 if of_sites else 1)
        if of_sites and constant is not None:
            by_site[name] = constant
        else:
            of_times = constant is not None and (head is None or head.shape[1] == 1)
            timed[name] = constant if of_times else cells
    return by_site, timed


def _column(index: Index, name: str) -> Any:
    if name not in index.covariates:
        return None
    column = index.covariate(name)
    return index.concrete().covariate(name) if isinstance(column, Coded) else column


def _stack(name: str, head: Any, tail: Any, above: tuple[int, int], below: tuple[int, int]) -> Any:
    head = blank((1, 1), tail) if head is None else head
    if tail is None or (not is_traced(tail) and missing(tail).all()):
        tail = blank((1, 1), head)
    if head.dtype == object and tail.dtype != object:
        tail = as_levels(tail, head)
    if tail.dtype == object and head.dtype != object:
        raise ValueError(f"covariate {name!r} is text in one panel and numbers in the other")
    xp = namespace(head, tail)
    return xp.concatenate([xp.broadcast_to(head, above), xp.broadcast_to(tail, below)])


def _check_same_places(index: Index, other: Index, sites: np.ndarray) -> None:
    if any(each.coords is None or is_traced(each.coords) for each in (index, other)):
        return
    for name in (name for name in index.coord_names if name in other.coord_names):
        known, given = (np.asarray(each.covariate(name))[0] for each in (index, other))
        shift = given - known[sites]
        shift = (shift + 180) % 360 - 180 if index.lonlat else shift
        if (moved := np.abs(shift) > 0.01 * np.ptp(known) + 1e-4).any():
            at = int(np.argmax(moved))
            raise ValueError(
                f"{place_name(other.labels.sites, at)} has {name} = {given[at]:g} in the new rows "
                f"but {known[sites[at]]:g} in the data; sites are matched by name"
            )


def as_lattice(index: Index) -> tuple[np.ndarray, Index]:
    """The site of each cell of the lattice, or -1, and the index of the cells."""
    shape, places, centres = find_lattice(np.asarray(index.coords), index.lonlat)
    sites = index.labels.sites
    assert sites is not None
    names = sites[places].tolist()
    for count, cell in enumerate(np.flatnonzero(places < 0), start=1):
        if sites.dtype.kind == "i":
            names[cell] = int(np.max(sites)) + count
        else:
            names[cell] = "empty_r{}c{}".format(*divmod(cell, shape[1]))
    cells = index.at_places(places, as_labels(names, len(names), "site"))
    return places, cells.changed(coords=centres, lattice=shape)
