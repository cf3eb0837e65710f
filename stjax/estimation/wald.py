"""Intervals and tests from the normal approximation to the estimates."""

from collections.abc import Callable, Mapping
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from stjax.estimation.report import Report
from stjax.numerics.constraints import Constraint, Covariance, Interval, Positive
from stjax.numerics.stationary import Stationary
from stjax.space.correlation import Shares
from stjax.time.level_slope import Direction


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
    constraint: Constraint | None,
    index: tuple[int, ...],
    shape: tuple[int, ...],
) -> tuple[Any, Any]:
    """For the entry `index` of a parameter, within the range that this entry has by itself.

    It is made on the log scale for a positive value, and on the logit scale for a bounded one.
    """
    half = normal_quantile(level) * np.asarray(error)
    least, most = _range(constraint, index, shape) or (-np.inf, np.inf)
    inside, ends = (value > least) & (value < most), []
    with np.errstate(all="ignore"):
        for step in (-half, half):
            if np.isfinite(most):
                odds = np.divide(value - least, most - value)
                gradient = np.divide(most - least, (value - least) * (most - value))
                end = least + (most - least) / (1 + np.exp(-step * gradient) / odds)
            else:
                end = value * np.exp(step / value) if least == 0 else value + step
            end = np.where(inside & (half != 0), end, value + step)
            ends.append(end.clip(np.minimum(least, value), np.maximum(most, value))[()])
    lower, upper = ends
    return lower, upper


def entry_interval(
    values: np.ndarray,
    root: np.ndarray,
    level: float,
    constraint: Constraint | None,
    index: tuple[int, ...],
) -> tuple[float, float]:
    """`wald_interval` for one of a parameter's `values`, whose covariance is `root @ root.T`.

    Where only the entries together are valid or not, the others follow this one along their
    regression on it, and the interval ends where that line leaves the valid set.
    """
    value, error = values[index], np.linalg.norm(root[index])
    lower, upper = wald_interval(value, error, level, constraint, index, values.shape)
    if constraint is None or _range(constraint, index, values.shape) or not error > 0:
        return lower, upper
    direction = np.nan_to_num(root) @ root[index] / error**2

    def valid(end: float) -> bool:
        return bool(constraint.contains(values + (end - value) * direction))

    def last_valid(outside: float) -> float:
        if valid(outside) or not valid(value):
            return outside
        inside = value
        for _ in range(20):
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if valid(middle) else (inside, middle)
        return inside

    return last_valid(lower), last_valid(upper)


def _range(
    constraint: Constraint | None, index: tuple[int, ...], shape: tuple[int, ...]
) -> tuple[float, float] | None:
    """Of one entry over the whole valid set, where that has a closed form."""
    if isinstance(constraint, Shares):
        return 0.0, 1.0
    if isinstance(constraint, Direction):
        return -1.0, 1.0
    if isinstance(constraint, Interval):
        return constraint.lower, constraint.upper
    variance = isinstance(constraint, Covariance) and len(set(index)) <= 1
    if variance or isinstance(constraint, Positive):
        return 0.0, np.inf
    if isinstance(constraint, Stationary) and (constraint.groups is not None or shape[1] == 1):
        # A coefficient is linear in each inverse root, so it is extreme where they are all ±radius.
        lags, lag = shape[0], index[0] + 1
        corners = (np.where(np.arange(lags) < k, 1, -1) for k in range(lags + 1))
        sign = 1 if constraint.moving_average else -1
        extremes = [sign * np.poly(constraint.radius * roots)[lag] for roots in corners]
        return min(extremes), max(extremes)
    if isinstance(constraint, Covariance | Stationary):
        return -np.inf, np.inf
    return None


def wald_test(
    report: Report, restriction: str | Callable[[Mapping[str, Any]], Any], value: Any
) -> ChiSquared:
    """The test that a named parameter, or a smooth function of them all, equals `value`."""
    params, roots = report.params, report.spread
    if isinstance(restriction, str) and restriction not in params:
        raise ValueError(f"no parameter {restriction!r}; there are {', '.join(params)}")

    def measure(step: np.ndarray) -> np.ndarray:
        moved = {name: params[name] + roots[name] @ step for name in params}
        found = moved[restriction] if isinstance(restriction, str) else restriction(moved)
        return np.ravel(np.asarray(found, dtype=float) - value)

    steps = 1e-4 * np.eye(next(iter(roots.values())).shape[-1])
    jacobian = np.array([measure(step) - measure(-step) for step in steps]).T / 2e-4
    if not np.isfinite(jacobian).all() or not jacobian.any():
        raise ValueError("the restriction rests on parameters that have no standard errors")
    scale = np.linalg.norm(jacobian, axis=1)
    gap = measure(0 * steps[0])[scale > 0] / scale[scale > 0]
    solution, _, rank, _ = np.linalg.lstsq(jacobian[scale > 0] / scale[scale > 0, None], gap, 1e-6)
    return ChiSquared.of(solution @ solution, int(rank))
