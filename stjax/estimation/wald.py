"""Intervals and tests from the normal approximation to the estimates."""

import math
from collections.abc import Callable, Mapping
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from stjax.estimation.report import Report
from stjax.numerics.constraints import Covariance, Interval, Positive
from stjax.numerics.stationary import Stationary


class ChiSquared(NamedTuple):
    """A chi-squared test."""

    statistic: float
    df: int
    pvalue: float

    @classmethod
    def of(cls, statistic: float, df: int) -> "ChiSquared":
        from scipy.special import chdtrc

        return cls(float(statistic), int(df), float(chdtrc(df, statistic)))


def normal_quantile(level: float) -> float:
    """The half-width, in standard deviations, of a central interval."""
    if not 0 < level < 1:
        raise ValueError(f"level is {level}, but it must lie between 0 and 1, such as 0.95")
    return NormalDist().inv_cdf((1 + level) / 2)


def wald_interval(
    value: Any,
    error: Any,
    level: float,
    constraint: Any,
    index: tuple[int, ...],
    shape: tuple[int, ...],
) -> tuple[Any, Any]:
    """For the entry `index` of a parameter, within its range.

    It is made on the log scale for a positive value, and on the logit scale for a bounded one.
    """
    half, (least, most) = (
        normal_quantile(level) * np.asarray(error),
        _ends(constraint, index, shape),
    )
    inside, ends = (value > least) & (value < most), []
    with np.errstate(all="ignore"):
        for step in (-half, half):
            if np.isfinite(most):
                odds = np.divide(value - least, most - value)
                slope = np.divide(most - least, (value - least) * (most - value))
                end = least + (most - least) / (1 + np.exp(-step * slope) / odds)
            else:
                end = value * np.exp(step / value) if least == 0 else value + step
            ends.append(np.where(inside & (half != 0), end, value + step)[()])
    return ends[0], ends[1]


def _ends(constraint: Any, index: tuple[int, ...], shape: tuple[int, ...]) -> tuple[float, float]:
    if isinstance(constraint, Interval):
        return constraint.lower, constraint.upper
    variance = isinstance(constraint, Covariance) and len(set(index)) <= 1
    if variance or isinstance(constraint, Positive):
        return 0.0, np.inf
    if isinstance(constraint, Stationary) and (constraint.groups is not None or shape[1] == 1):
        # The coefficient is a sum of this many products of inverse roots.
        most = math.comb(shape[0], index[0] + 1) * constraint.radius ** (index[0] + 1)
        return -most, most
    return -np.inf, np.inf


def wald_test(
    report: Report, restriction: str | Callable[[Mapping[str, Any]], Any], value: Any
) -> ChiSquared:
    """The test that a named parameter, or a smooth function of them all, equals `value`."""
    params, spread = report.params, report.spread
    if isinstance(restriction, str) and restriction not in params:
        raise ValueError(f"no parameter {restriction!r}; there are {', '.join(params)}")

    def measure(step: np.ndarray) -> np.ndarray:
        moved = {name: params[name] + spread[name] @ step for name in params}
        found = moved[restriction] if isinstance(restriction, str) else restriction(moved)
        return np.ravel(np.asarray(found, dtype=float) - value)

    steps = 1e-4 * np.eye(next(iter(spread.values())).shape[-1])
    slopes = np.array([measure(step) - measure(-step) for step in steps]).T / 2e-4
    if not np.isfinite(slopes).all() or not slopes.any():
        raise ValueError("the restriction rests on parameters that have no standard errors")
    scale = np.linalg.norm(slopes, axis=1)
    gap = measure(0 * steps[0])[scale > 0] / scale[scale > 0]
    solution, _, rank, _ = np.linalg.lstsq(slopes[scale > 0] / scale[scale > 0, None], gap, 1e-6)
    return ChiSquared.of(solution @ solution, int(rank))
