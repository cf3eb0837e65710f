"""Intervals and tests from the normal approximation to the estimates."""

from collections.abc import Callable, Mapping
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from stjax.estimation.report import Report
from stjax.numerics.constraints import Covariance, Positive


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
    value: Any, error: Any, level: float, constraint: Any, index: tuple[int, ...]
) -> tuple[Any, Any]:
    """For the entry `index` of a parameter; on the log scale if it must be positive."""
    half = normal_quantile(level) * np.asarray(error)
    variance = isinstance(constraint, Covariance) and len(set(index)) <= 1
    logged = (value > 0) & (variance or isinstance(constraint, Positive))
    with np.errstate(all="ignore"):
        lower, upper = (
            np.where(logged, value * np.exp(h / value), value + h) for h in (-half, half)
        )
    return lower[()], upper[()]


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
