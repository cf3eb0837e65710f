"""`StateSpaceFit`: what `st.fit` returns for a module that builds a `StateSpace`."""

from typing import Any

import numpy as np

from stjax import kalman
from stjax.estimation.report import Report
from stjax.estimation.state_space import build
from stjax.kalman import StateSpace
from stjax.numerics.arrays import in_float64
from stjax.saving import records
from stjax.workflow.results.base import Result
from stjax.workflow.results.summary import describe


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

    def _record(self) -> records.Record:
        return {"model": self.model, "report": self.report, "data": self.data}

    def _run(self, function: Any, *arguments: Any, **matrices: Any) -> Any:
        model = self.state_space()
        result = in_float64(function)(model, self.data, *arguments, solver=self.solver, **matrices)
        return type(result)(*map(np.asarray, result))

    def filter(self) -> kalman.States:
        return self._run(kalman.filter)

    def smooth(self) -> kalman.States:
        return self._run(kalman.smooth)

    def forecast(self, steps: int, **matrices: Any) -> kalman.Forecast:
        """Give the future of each time-varying matrix by name, as in `design=`."""
        return self._run(kalman.forecast, steps, **matrices)
