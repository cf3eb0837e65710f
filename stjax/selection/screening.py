"""Looking at the readings before any fit: copies of them, gross outliers, and an offset's scale.

Outliers are judged against Hill's estimator of the weight of the tail (Hill 1975, "A simple
general approach to inference about the tail of a distribution").
"""

import re
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

_FEWEST = 20
_CLOSE, _COPY, _EXACT = 0.95, 0.98, 0.999
"""Rank correlations with the readings."""

Likeness = Literal["copy", "noisy copy", "close", "none"]


class Sample(NamedTuple):
    """The readings of one variable, each with its station, its time step and its coordinates."""

    values: np.ndarray
    station: np.ndarray
    step: np.ndarray
    coords: np.ndarray


def likeness(covariate: np.ndarray, sample: Sample) -> Likeness:
    """Whether a covariate, of numbers or text, seems to have been computed from the readings.

    A `"copy"` is a function of them. A `"noisy copy"` follows even their departures from the means
    of the stations and times, and differs from them by white noise. `"close"` cannot be told.
    """
    values = sample.values
    if len(values) <= _FEWEST or np.ptp(values) == 0 or len(pd.unique(covariate)) < 2:
        return "none"
    groupings = [g for g in (sample.station, sample.step) if 1 < len(np.unique(g)) <= len(g) / 2]
    if any((pd.Series(covariate).groupby(g).nunique() == 1).all() for g in groupings):
        return "none"
    if covariate.dtype == object:
        means = pd.Series(values).groupby(covariate).transform("mean").to_numpy()
        return "copy" if _is_step_function(means, values) else "none"
    same_zeros = (values == 0).any() and np.array_equal(values == 0, covariate == 0)
    own, other = _ranks(values), _ranks(covariate)
    overall = _correlation(own, other)
    sign = -1 if overall < 0 else 1
    if same_zeros or _is_step_function(sign * covariate, values) or _is_curve(other, values):
        return "copy"
    if abs(overall) < _CLOSE:
        return "none"
    anomalies = [own, sign * other]
    for groups in groupings:
        anomalies = [
            x - pd.Series(x).groupby(groups).transform("mean").to_numpy() for x in anomalies
        ]
    if _correlation(*anomalies) < _CLOSE:
        return "none"
    # Where each place is read once, its altitude can follow the readings as well as a copy does.
    recurring = len(np.unique(sample.station)) <= len(values) / 2
    if abs(overall) > (_COPY if recurring else _EXACT) and _is_white(own - sign * other, sample):
        return "noisy copy"
    return "close"


def _ranks(values: np.ndarray) -> np.ndarray:
    return pd.Series(values).rank().to_numpy()


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    first, second = first - first.mean(), second - second.mean()
    return float(first @ second / max(np.linalg.norm(first) * np.linalg.norm(second), 1e-300))


def _is_step_function(covariate: np.ndarray, values: np.ndarray) -> bool:
    """Whether it rises with the readings and never falls, as an index, a class or a flag does."""
    order = np.lexsort((covariate, values))
    rises, gaps = np.diff(covariate[order]), np.diff(values[order])
    if (rises < 0).any() or not rises.any():
        return False
    # Two groups that lie far apart, such as land and sea, were not cut from the readings.
    cut = gaps[rises > 0].min() <= max(values.std() / 2, gaps[gaps > 0].min())
    return bool(cut or np.count_nonzero(rises) > 3)


def _is_curve(ranks: np.ndarray, values: np.ndarray) -> bool:
    """Whether readings that are alike have nearly the same covariate, rising or not."""
    steps = np.diff(ranks[np.argsort(values, kind="stable")])
    smooth = np.mean(steps**2) / (2 * ranks.var()) < 2e-4 + 25 / len(ranks) ** 2
    return bool(smooth and len(np.unique(values)) > _FEWEST and len(np.unique(ranks)) > _FEWEST)


def _is_white(residuals: np.ndarray, sample: Sample) -> bool:
    """Whether they are unrelated to those of the next time, and of the nearest place."""
    from scipy.spatial import KDTree

    order = np.lexsort((sample.step, sample.station))
    same = np.diff(sample.station[order]) == 0
    pairs = [(order[:-1][same], order[1:][same])]
    times, rows = np.unique(sample.step, return_inverse=True)[1], np.arange(len(residuals))
    apart = 2 * np.ptp(sample.coords, axis=0).sum() if times.max() < len(rows) / 2 else 0
    places = np.column_stack([sample.coords, apart * times])
    nearest = np.asarray(KDTree(places).query(places, 2)[1])
    pairs.append((rows, np.where(nearest[:, 0] == rows, nearest[:, 1], nearest[:, 0])))
    return all(
        _correlation(residuals[first], residuals[second]) < max(0.2, 4 / np.sqrt(len(first)))
        for first, second in pairs
        if len(first) > _FEWEST
    )


def gross_outliers(values: np.ndarray, station: np.ndarray) -> np.ndarray:
    """Which readings are cut off from the rest, by a gap that the tail of the rest cannot explain.

    They are at most a twentieth of all. A station that is always far out is only a large one.
    """
    distance = abs(values - np.median(values)) if len(values) else values
    logs = np.sort(np.log(distance[distance > 0]))[::-1]
    flagged = np.zeros(len(values), dtype=bool)
    gaps = -np.diff(logs[: max(len(values) // 20, 2) + 1])
    for count in np.flatnonzero(gaps > np.log(4))[::-1] + 1:
        tail = logs[count : count + max(len(logs) // 20, 10)]
        if len(tail) >= 10 and gaps[count - 1] > 7 * np.mean(tail[:-1] - tail[-1]):
            flagged = distance > np.exp(logs[count] + gaps[count - 1] / 2)
            break
    if not flagged.any():
        return flagged
    station = np.unique(station, return_inverse=True)[1]
    mostly = np.bincount(station, flagged) > np.bincount(station) / 2
    varying = pd.Series(values).groupby(station).nunique().to_numpy() > 2
    return flagged & ~(mostly & varying)[station]


def is_log_offset(expression: str | float, offset: np.ndarray, values: np.ndarray) -> bool:
    """Whether an offset belongs with the logarithms of the readings, rather than with them.

    Its spelling decides, unless it clearly explains more on the other scale: the readings may be
    logarithms already, and a column of logarithms may have any name.
    """
    if values.min() < 0 or np.ptp(values) == 0:
        return False
    spelt = re.search(r"(?<![a-z])(log(\d*|1p)|ln)(?![a-z])", str(expression).lower()) is not None
    logs = np.log(values + (values[values > 0].min() / 2 if values.min() == 0 else 0))
    plain, logged = (1 - np.var(x - offset) / np.var(x) for x in (values, logs))
    if spelt:
        return bool((values == values.round()).all() or plain < logged + 0.1)
    return bool(logged > max(plain, 0) + 0.1)
