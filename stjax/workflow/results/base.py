"""What every kind of fit can tell about its parameters."""

import abc
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from stjax.estimation.report import Report
from stjax.estimation.wald import ChiSquared, entry_interval, wald_test
from stjax.numerics.parameters import parameters, ties_in
from stjax.saving import records
from stjax.workflow.results.summary import Summary, entries


class Result(abc.ABC):
    """A fitted model and its `report`.

    Attributes:
        model: With the estimates as its parameters.
    """

    def __init__(self, model: Any, report: Report) -> None:
        self.model, self.report = model, report

    @property
    def params(self) -> dict[str, np.ndarray]:
        """Natural values by dotted name. `"trend"` holds `(term, variable)` coefficients."""
        return self._with_ties(
            {name: np.array(value) for name, value in self.report.params.items()}
        )

    def _with_ties(self, values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return values | {
            name: values[leader].copy() for name, leader in ties_in(self.model).items()
        }

    @property
    def stderr(self) -> dict[str, np.ndarray]:
        """From the observed information; 0 where fixed, and NaN on a boundary or a ridge."""
        spread = self.report.spread.items()
        return self._with_ties({k: np.array(np.linalg.norm(v, axis=-1)) for k, v in spread})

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

    @property
    def approximation(self) -> str | None:
        """`"laplace"`, `"ep"` or the settings of the neighbours, if the likelihood is by one."""
        return None

    def diffuse_states(self) -> int:
        """How many starting values the likelihood integrates out."""
        return 0

    def labels(self, name: str) -> Sequence[Sequence[str]] | None:
        """Names along each axis of a parameter, where there are any."""
        return None

    def facts(self) -> dict[str, str]:
        report = self.report
        facts = {"Method": f"{report.method}, {report.solver} solver; {report.outcome()}"}
        if not report.is_likelihood:
            return facts | {"Criterion": f"{self.loglik:.2f} (not a likelihood)"}
        counts = f"AIC {self.aic:.2f}, BIC {self.bic:.2f}, {report.size} parameters"
        return facts | {"Log-likelihood": f"{self.loglik:.2f} ({counts})"}

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """Estimates, standard errors and Wald intervals, which keep within each valid range."""
        errors, rows = self.stderr, {}
        constraints = {p.name: p.constraint for p in parameters(self.model)}
        for name, values in self.report.params.items():
            constraint = constraints.get(name)
            for label, index in entries(name, values, self.labels(name)):
                value, error = values[index], errors[name][index]
                ends = entry_interval(values, self.report.spread[name], level, constraint, index)
                fixed = name in constraints and name not in self.report.estimated
                rows[label] = (float(value), float(error), *ends, fixed)
        columns = ["estimate", "stderr", "lower", "upper", "fixed"]
        return pd.DataFrame.from_dict(rows, "index", columns=columns).astype({"fixed": bool})

    def summary(self) -> Summary:
        """A readable account of the fit. Print it, or show it in a notebook."""
        return Summary(self.facts(), self.table(), self.notes())

    def notes(self) -> list[str]:
        """The warnings and remarks under the summary's table."""
        return [*(f"Warning: {problem}" for problem in self.report.problems), *self.report.notes]

    def wald(
        self, restriction: str | Callable[[Mapping[str, Any]], Any], value: Any = 0.0
    ) -> ChiSquared:
        """Test that a named parameter, or a smooth function of `params`, equals `value`.

        For instance `fit.wald(lambda p: p["time.ar"][0, 0, 1])` tests one entry against 0.
        """
        return wald_test(self.report, restriction, value)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, the estimates and the data to one file, atomically, for `st.load`."""
        records.write(path, type(self).__name__, self._record())

    @abc.abstractmethod
    def _record(self) -> records.Record: ...

    def __repr__(self) -> str:
        state = "converged" if self.converged else "not converged"
        return f"<{type(self).__name__}: {self.method} {self.loglik:.2f}, {state}; see .summary()>"
