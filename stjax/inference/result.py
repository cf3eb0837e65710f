"""What every kind of fit can tell about its parameters."""

import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence
from statistics import NormalDist
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
import pandas as pd

from stjax.inference.report import Report
from stjax.inference.summary import Summary, entries
from stjax.numerics.constraints import Covariance, Positive
from stjax.numerics.parameters import parameters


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


class Result:
    """A fitted model and its `report`.

    Attributes:
        model: With the estimates as its parameters.
    """

    def __init__(self, model: Any, report: Report) -> None:
        self.model, self.report = model, report

    @property
    def params(self) -> dict[str, np.ndarray]:
        """Natural values by dotted name. `"trend"` holds `(term, variable)` coefficients."""
        return {name: np.array(value) for name, value in self.report.params.items()}

    @property
    def stderr(self) -> dict[str, np.ndarray]:
        """From the observed information; 0 where fixed, and NaN on a boundary or a ridge."""
        return {k: np.array(np.linalg.norm(v, axis=-1)) for k, v in self.report.spread.items()}

    @property
    def loglik(self) -> float:
        return self.report.loglik

    @property
    def aic(self) -> float:
        return self._information(2)

    @property
    def bic(self) -> float:
        return self._information(float(np.log(self.report.observed)))

    def _information(self, cost: float) -> float:
        if not self.report.is_likelihood:
            raise ValueError(f"method={self.method!r} has no true likelihood, so no AIC or BIC")
        return cost * self.report.size - 2 * self.loglik

    @property
    def converged(self) -> bool:
        """Whether the estimates lie within 0.003 standard errors of a maximum."""
        return self.report.converged

    @property
    def solver(self) -> str:
        return self.report.solver

    @property
    def method(self) -> str:
        return self.report.method

    def diffuse_states(self) -> int:
        """How many starting values the likelihood integrates out."""
        return 0

    def labels(self, name: str) -> Sequence[Sequence[str]] | None:
        """Names along each axis of a parameter, where there are any."""
        return None

    def facts(self) -> dict[str, str]:
        report = self.report
        state = "converged" if self.converged else "NOT CONVERGED"
        state += f" after {report.evaluations} evaluations"
        facts = {
            "Method": f"{report.method}, {report.solver} solver; "
            + (state if report.estimated else "parameters as given"),
        }
        if not report.is_likelihood:
            return facts | {"Criterion": f"{self.loglik:.2f} (not a likelihood)"}
        counts = f"AIC {self.aic:.2f}, BIC {self.bic:.2f}, {report.size} parameters"
        return facts | {"Log-likelihood": f"{self.loglik:.2f} ({counts})"}

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """Estimates, standard errors and Wald intervals; on the log scale for positive values."""
        errors, rows = self.stderr, {}
        constraints = {p.name: p.constraint for p in parameters(self.model)}
        for name, values in self.report.params.items():
            constraint = constraints.get(name)
            for label, index in entries(name, values, self.labels(name)):
                value, error = values[index], errors[name][index]
                ends = wald_interval(value, error, level, constraint, index)
                fixed = name != "trend" and name not in self.report.estimated
                rows[label] = (float(value), float(error), *ends, fixed)
        columns = ["estimate", "stderr", "lower", "upper", "fixed"]
        return pd.DataFrame.from_dict(rows, "index", columns=columns).astype({"fixed": bool})

    def summary(self) -> Summary:
        """A readable account of the fit. Print it, or show it in a notebook."""
        notes = [*(f"Warning: {problem}" for problem in self.report.problems), *self.report.notes]
        return Summary(self.facts(), self.table(), notes)

    def wald(
        self, restriction: str | Callable[[Mapping[str, Any]], Any], value: Any = 0.0
    ) -> ChiSquared:
        """Test that a named parameter, or a smooth function of `params`, equals `value`.

        For instance `fit.wald(lambda p: p["time.ar"][0, 0, 1])` tests one entry against 0.
        """
        params, spread = self.params, self.report.spread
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
        solution, _, rank, _ = np.linalg.lstsq(
            slopes[scale > 0] / scale[scale > 0, None], gap, 1e-6
        )
        return ChiSquared.of(solution @ solution, int(rank))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, the estimates and the data to one file, atomically, for `st.load`."""
        from stjax.inference.saving import save

        save(self, path)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "not converged"
        return f"<{type(self).__name__}: {self.method} {self.loglik:.2f}, {state}; see .summary()>"


def describe(module: Any) -> str:
    """A module's structure without its values, such as `Separable(Exponential, AR(1))`."""
    parts = []
    for field in dataclasses.fields(module):
        value = getattr(module, field.name)
        members = value.values() if isinstance(value, Mapping) else [value]
        if field.name in ("p", "q", "r", "resolutions", "period", "degree", "boundary"):
            shown = str(list(value) if isinstance(value, tuple) else value)
            parts += [] if value is None else [shown]
        elif field.name == "truncate" and value is not None:
            parts.append(f"truncate={value}")
        elif not field.metadata.get("constant"):
            parts += [describe(member) for member in members if isinstance(member, eqx.Module)]
    return type(module).__name__ + (f"({', '.join(parts)})" if parts else "")
