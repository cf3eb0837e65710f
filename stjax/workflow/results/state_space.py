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

    def _run(self, function: Any, *arguments: Any) -> Any:
        found = in_float64(function)(self.state_space(), self.data, *arguments, solver=self.solver)
        return type(found)(*map(np.asarray, found))

    def filter(self) -> kalman.States:
        return self._run(kalman.filter)

    def smooth(self) -> kalman.States:
        return self._run(kalman.smooth)

    def forecast(self, steps: int) -> kalman.Forecast:
        return self._run(kalman.forecast, steps)
