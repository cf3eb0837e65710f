"""Fitting a user's own module, which builds a bare `StateSpace`."""

from typing import Any

import equinox as eqx
import numpy as np

from stjax import kalman
from stjax.inference.criteria import Criterion, Evaluation
from stjax.inference.report import Report
from stjax.inference.result import Result, describe
from stjax.kalman import StateSpace
from stjax.numerics.arrays import in_float64


def build(module: Any) -> StateSpace:
    """The module's `state_space()`, or what calling it returns."""
    make = getattr(module, "state_space", module)
    built = make() if isinstance(module, eqx.Module) and callable(make) else None
    if not isinstance(built, StateSpace):
        raise TypeError(
            "the model must be a st.Model, or an equinox module whose state_space() returns a "
            f"st.StateSpace, not {type(module).__name__}"
        )
    return built


def as_series(data: Any) -> np.ndarray:
    """`(time, series)` floats from an array, a DataFrame or a Panel (site by site)."""
    values = np.array(getattr(data, "values", data), dtype=float)
    if np.isinf(values).any():
        raise ValueError("the data hold an infinite value; mark missing values with NaN")
    return values.reshape(len(values), -1)


class StateSpaceLikelihood(Criterion):
    """The likelihood of `(time, series)` data by one of the forms of the Kalman filter."""

    form: str = eqx.field(static=True)

    @property
    def solver_name(self) -> str:
        return self.form

    def __call__(self, model: Any, problem: Any) -> Evaluation:
        return Evaluation.without_trend(kalman.loglik(build(model), problem, solver=self.form))


class StateSpaceFit(Result):
    """What `st.fit` returns for a module that builds a `StateSpace`."""

    def __init__(self, model: Any, report: Report, data: np.ndarray) -> None:
        super().__init__(model, report)
        self.data = data

    @in_float64
    def state_space(self) -> StateSpace:
        return build(self.model)

    def diffuse_states(self) -> int:
        return len(self.state_space().diffuse)

    def facts(self) -> dict[str, str]:
        steps, series = self.data.shape
        data = f"{steps} times of {series} series; {self.report.observed} readings"
        return {"Model": describe(self.model), "Data": data} | super().facts()

    def _run(self, function: Any, *arguments: Any) -> Any:
        found = in_float64(function)(self.state_space(), self.data, *arguments, solver=self.solver)
        return type(found)(*map(np.asarray, found))

    def filter(self) -> kalman.States:
        return self._run(kalman.filter)

    def smooth(self) -> kalman.States:
        return self._run(kalman.smooth)

    def forecast(self, steps: int) -> kalman.Forecast:
        return self._run(kalman.forecast, steps)
