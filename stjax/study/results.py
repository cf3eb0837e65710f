"""What a study found: every replicate, and how the estimator did over them."""

import functools
import html
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stjax.estimation import approximating
from stjax.estimation.wald import wald_interval
from stjax.numerics.parameters import parameters
from stjax.study.replicates import STATUSES, Records
from stjax.study.scenarios import Label, Scenario
from stjax.workflow.results.summary import entries

COLUMNS = (
    *("truth", "mean", "sd", "bias", "rel_bias", "rmse", "stderr", "coverage"),
    *("bias_mcse", "rmse_mcse", "coverage_mcse", "failed", "no_stderr"),
)


class Entry(NamedTuple):
    """One estimated number, with a value in each array for each replicate."""

    truth: float
    estimate: np.ndarray
    stderr: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Tabled:
    """A result that prints as a heading and a table."""

    def _heading(self) -> str:
        raise NotImplementedError

    def _shown(self) -> pd.DataFrame:
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"{self._heading()}\n{self._shown().to_string(float_format='{:.4g}'.format)}"

    def _repr_html_(self) -> str:
        table = self._shown().to_html(float_format="{:.4g}".format)
        return f"<p>{html.escape(self._heading())}</p>{table}"


class Study(Tabled):
    """The replicates of one scenario. Arrays have the replicate first, failed fits included.

    Attributes:
        estimates: By the names of `fit.params`, as are `stderr` and `truth`.
        status: `"converged"`; `"no standard errors"`, which converged on a boundary or a ridge;
            or, for failures, `"not converged"`, `"no likelihood"` and `"invalid draw"`.
        level: Of the intervals whose coverage is counted.
        approximation: `"laplace"` or `"ep"`, for all the replicates; `None` for Gaussian readings.
    """

    def __init__(self, scenario: Scenario, records: Records, level: float) -> None:
        estimator, variables = scenario.job.estimator, scenario.job.problem.shape[2]
        self.estimates = estimator.by_name(records.values, variables, lambda value: value)
        self.stderr = estimator.by_name(records.stderr, variables, np.zeros_like)
        self.truth, self.level, self.n = scenario.truth, level, len(records.status)
        self.status, self.converged = np.array(STATUSES)[records.status], records.status < 2
        self.loglik, self.evaluations = records.loglik, records.evaluations
        self.method, self.solver = estimator.options.method, estimator.criterion.solver_name
        self.approximation = estimator.options.approximation
        self._labels = scenario.labels
        self._constraints = {p.name: p.constraint for p in parameters(estimator.model)}
        self._estimated = [n for n in self.estimates if n in (*estimator.free.names, "trend")]

    @functools.cached_property
    def entries(self) -> dict[str, Entry]:
        """Each distinct estimated number, by the label that `fit.table()` gives it."""
        found = {}
        for name in self._estimated:
            values, errors = self.estimates[name], self.stderr[name]
            typical = np.nansum(values, axis=0) if np.isfinite(values).any() else values[0]
            for label, index in entries(name, np.asarray(typical), self._labels.get(name)):
                value, error = values[:, *index], errors[:, *index]
                ends = wald_interval(
                    value, error, self.level, self._constraints.get(name), index, values.shape[1:]
                )
                found[label] = Entry(float(self.truth[name][index]), value, error, *ends)
        return found

    @property
    def failures(self) -> pd.Series:
        """How many replicates ended in each way other than plain convergence."""
        return pd.Series({s: int((self.status == s).sum()) for s in STATUSES[1:]}, name="count")

    @property
    def table(self) -> pd.DataFrame:
        """A row for each estimated number, over the fits that converged.

        `stderr` is the root mean square of the reported errors, to be compared with `sd`. Columns
        in `_mcse` are Monte Carlo standard errors. `failed` counts the fits left out, and
        `no_stderr` those that are also left out of `stderr` and `coverage`.
        """
        rows = {label: _performance(e, self.converged) for label, e in self.entries.items()}
        return pd.DataFrame.from_dict(rows, "index", columns=list(COLUMNS)).rename_axis("parameter")

    def to_frame(self) -> pd.DataFrame:
        """A long table, with a row for each parameter in each replicate."""
        common = {"status": self.status, "converged": self.converged, "loglik": self.loglik}
        frames = [
            pd.DataFrame({"replicate": range(self.n), "parameter": label} | e._asdict() | common)
            for label, e in self.entries.items()
        ]
        return pd.concat(frames, ignore_index=True)

    def trouble(self) -> str:
        """The failures in words, or nothing if there are none."""
        counts = [f"{count} {status}" for status, count in self.failures.iloc[1:].items() if count]
        failed = (~self.converged).sum()
        return f"{failed} of {self.n} fits failed ({', '.join(counts)})" if failed else ""

    def _heading(self) -> str:
        edge = self.failures.iloc[0]
        layer = f"{approximating.NAMES[self.approximation]}, " if self.approximation else ""
        return (
            f"{self.n} replicates by {self.method}, {layer}{self.solver} solver; "
            + (self.trouble() or "all converged")
            + (f"; {edge} on a boundary or a ridge" if edge else "")
        )

    def _shown(self) -> pd.DataFrame:
        return self.table


def _performance(entry: Entry, converged: np.ndarray) -> list[Any]:
    truth = entry.truth
    values, stderr, lower, upper = (pd.Series(column[converged]) for column in entry[1:])
    count, squares, has = np.float64(len(values)), (values - truth) ** 2, stderr.notna()
    mean, sd, rmse = np.float64(values.mean()), values.std(), np.sqrt(squares.mean())
    inside = ((lower <= truth) & (truth <= upper))[has]
    coverage = inside.astype(float).mean() if np.isfinite(truth) else np.nan
    with np.errstate(all="ignore"):
        relative = (mean - truth) / truth if truth else np.nan
        spreads = [sd, np.divide(squares.std(), 2 * rmse), np.sqrt(coverage * (1 - coverage))]
        errors = np.array(spreads) / np.sqrt([count, count, has.sum()])
    measures = truth, mean, sd, mean - truth, relative, rmse, np.sqrt((stderr**2).mean()), coverage
    return [*measures, *errors, int((~converged).sum()), int((~has).sum())]


class StudyGrid(Tabled, dict[Any, Study]):
    """A `Study` for each scenario, by its label: one value, or a tuple with one for each axis.

    Attributes:
        axes: What varies: `scenario`, `process` (the truth), `design` (`like`), `model`, `method`,
            `fixed`, `solver` or `approximation`.
    """

    def __init__(self, axes: list[str], studies: dict[Label, Study]) -> None:
        super().__init__({k[0] if len(axes) == 1 else k: study for k, study in studies.items()})
        self.axes = axes

    def __missing__(self, label: Any) -> Study:
        raise KeyError(f"no scenario {label!r}; there are {', '.join(map(repr, self))}")

    def _stacked(self, frames: list[pd.DataFrame]) -> pd.DataFrame:
        """With a column for each axis. Labels may themselves be tuples, which `concat` splits."""
        labels = [label if len(self.axes) > 1 else (label,) for label in self]
        labelled = [
            pd.DataFrame([label] * len(frame), columns=self.axes).join(frame)
            for label, frame in zip(labels, frames, strict=True)
        ]
        return pd.concat(labelled, ignore_index=True)

    @property
    def table(self) -> pd.DataFrame:
        """The scenarios' tables, indexed by the axes and then by the parameter."""
        whole = self._stacked([study.table.reset_index() for study in self.values()])
        return whole.set_index([*self.axes, "parameter"])

    @property
    def failures(self) -> pd.DataFrame:
        """A row of `Study.failures` for each scenario."""
        rows = [study.failures.to_frame(0).T for study in self.values()]
        return self._stacked(rows).set_index(self.axes)

    def to_frame(self) -> pd.DataFrame:
        """The scenarios' long tables, with a column for each axis."""
        return self._stacked([study.to_frame() for study in self.values()])

    def _heading(self) -> str:
        troubles = [f"{k!r}: {study.trouble()}" for k, study in self.items() if study.trouble()]
        size = next(iter(self.values())).n
        return (
            f"{len(self)} scenarios of {size} replicates; {'; '.join(troubles) or 'all converged'}"
        )

    def _shown(self) -> pd.DataFrame:
        return self.table
