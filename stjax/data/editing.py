"""Cutting, joining and rearranging the values and labels of panels."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from stjax.data.covariates import as_levels, blank, constant_along, take
from stjax.data.labels import Labels, as_labels, find
from stjax.data.lattice import find_lattice
from stjax.data.limits import max_rows
from stjax.data.times import TimeAxis, regular_axis, show
from stjax.numerics.arrays import namespace


def sources(targets: np.ndarray, count: int) -> np.ndarray:
    """For each of `count` places, which of `targets` points to it, or -1."""
    index = np.full(count, -1)
    index[targets] = np.arange(len(targets))
    return index


def gather(values: Any, index: np.ndarray, axis: int) -> Any:
    """`(time, site, variable)` values at `index` along `axis`, where -1 gives NaN."""
    if np.array_equal(index, np.arange(values.shape[axis])):
        return values
    xp = namespace(values)
    present = np.expand_dims(index >= 0, [other for other in range(3) if other != axis])
    return xp.where(present, xp.take(values, np.maximum(index, 0), axis=axis), np.nan)


def select_times(axis: TimeAxis, times: Any) -> tuple[np.ndarray, TimeAxis]:
    """The rows that a slice or list of labels picks, with -1 for those skipped, and their axis."""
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
    return np.where(np.isin(index, rows), index, -1), TimeAxis(axis.labels[index], axis.step)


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


def append(values: Any, labels: Labels, later: Any, other: Labels) -> tuple[Any, Labels]:
    """The values and labels of one panel followed by another."""
    sites = find(labels.sites, other.sites, "site")
    _check_same_places(labels, other, sites)
    unnamed = "value" in (labels.variables[0], other.variables[0])
    if unnamed and len(labels.variables) == len(other.variables) == 1:
        variables = np.array([0])
    else:
        variables = find(labels.variables, other.variables, "variable")
    old, new = labels.axis.labels, labels.axis.comparable(other.axis.labels)
    if new[0] <= old[-1]:
        raise ValueError(
            f"the new rows start at {show(new[0])}, but must come after the last time of the "
            f"data, {show(old[-1])}"
        )
    step = labels.axis.step or other.axis.step
    axis, rows = regular_axis(old.append(new), step, max_rows(values[0].size))
    row_index = sources(rows[len(old) :] - len(old), len(axis.labels) - len(old))
    site_index = sources(sites, len(labels.sites))
    for along, index in enumerate([row_index, site_index, sources(variables, values.shape[2])]):
        later = gather(later, index, along)

    per_site, per_time = {}, {}
    first, second = labels.per_site | labels.per_time, other.per_site | other.per_time
    for name in [*first, *(name for name in second if name not in first)]:
        if name in labels.per_site and (name in labels.coord_names or name not in second):
            per_site[name] = first[name]
            continue
        head, tail = blank((len(old), 1), (second | first)[name]), None
        if name in second:
            tail = np.broadcast_to(second[name], (len(new), second[name].shape[1]))
            tail = take(tail, row_index, 0)
            if name in other.per_site or tail.shape[1] > 1:
                tail = take(tail, site_index, 1)
        head = first.get(name, head)
        tail = blank((1, 1), head) if tail is None else tail
        cells = _stack(name, head, tail, len(old), len(row_index), len(labels.sites))
        by_site = name in (labels.per_site if name in first else other.per_site)
        constant = constant_along(cells, 0 if by_site else 1)
        if by_site and constant is not None:
            per_site[name] = constant
        else:
            per_time[name] = constant if constant is not None and head.shape[1] == 1 else cells
    joined = dataclasses.replace(labels, axis=axis, per_site=per_site, per_time=per_time)
    return namespace(values, later).concatenate([values, later]), joined


def _stack(name: str, head: Any, tail: Any, n_head: int, n_tail: int, n_sites: int) -> np.ndarray:
    if pd.isna(tail).all():
        tail = blank((1, 1), head)
    if head.dtype == object and tail.dtype != object:
        tail = as_levels(tail, head)
    if head.dtype != tail.dtype:
        raise ValueError(f"covariate {name!r} is text in one panel and numbers in the other")
    return np.concatenate(
        [np.broadcast_to(head, (n_head, n_sites)), np.broadcast_to(tail, (n_tail, n_sites))]
    )


def _check_same_places(labels: Labels, other: Labels, sites: np.ndarray) -> None:
    for name in labels.coord_names:
        if name in labels.per_site and name in other.per_site:
            known, given = labels.per_site[name][0], other.per_site[name][0]
            shift = given - known[sites]
            shift = (shift + 180) % 360 - 180 if labels.lonlat else shift
            if (moved := np.abs(shift) > 0.01 * np.ptp(known) + 1e-4).any():
                at = int(np.argmax(moved))
                raise ValueError(
                    f"station {str(other.sites[at])!r} has {name} = {given[at]:g} in the new rows "
                    f"but {known[sites[at]]:g} in the data; sites are matched by name"
                )


def as_lattice(coords: np.ndarray, labels: Labels) -> tuple[np.ndarray, np.ndarray, Labels]:
    """The site of each cell of the lattice, or -1, and the cells' coordinates and labels."""
    shape, index, centres = find_lattice(coords, labels.lonlat)
    names = labels.sites[index].tolist()
    for count, cell in enumerate(np.flatnonzero(index < 0), start=1):
        if labels.sites.dtype.kind == "i":
            names[cell] = int(np.max(labels.sites)) + count
        else:
            names[cell] = "empty_r{}c{}".format(*divmod(cell, shape[1]))
    labels = labels.at_sites(index, as_labels(names, len(names), "site"))
    placed = dict(zip(labels.coord_names, centres.T[:, None, :].copy(), strict=True))
    labels = dataclasses.replace(labels, per_site=labels.per_site | placed, lattice_shape=shape)
    return index, centres, labels
