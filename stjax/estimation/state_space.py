"""Fitting a user's own module, which builds a bare `StateSpace`."""

from collections.abc import Callable
from typing import Any, Protocol

import equinox as eqx
import numpy as np

from stjax import kalman
from stjax.data.arguments import in_time_order
from stjax.data.panel import Panel
from stjax.estimation import data_checks
from stjax.estimation.estimator import Estimator, Options
from stjax.estimation.report import Report
from stjax.estimation.setup import search
from stjax.kalman import StateSpace
from stjax.numerics.parameters import check_parameters, with_parameters
from stjax.solvers.criteria import Criterion
from stjax.solvers.posterior import Evaluation


class _HasStateSpace(Protocol):
    def state_space(self) -> StateSpace: ...


BuildsStateSpace = _HasStateSpace | Callable[[], StateSpace]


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
    """`(time, series)` floats from an array, labelled or not, or a Panel (site by site)."""
    if isinstance(data, Panel):
        data.require_exact("a bare StateSpace")
    values = in_time_order(data.values if isinstance(data, Panel) else data)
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


def fit_state_space(
    model: Any, y: np.ndarray, options: Options, progress: bool | None
) -> tuple[Any, Report]:
    """The module at its estimates, for `(time, series)` data."""
    if options.method != "ml":
        raise ValueError(f"a bare StateSpace is fitted by method='ml', not {options.method!r}")
    if options.approximation not in (None, "auto"):
        raise ValueError(
            f"approximation is {options.approximation!r}, but a bare StateSpace has an exact "
            "likelihood; leave it out"
        )
    check_parameters(model, complete=True)
    build(model)
    form = "sequential" if options.solver in ("auto", "dense") else options.solver
    estimator = Estimator.of(model, StateSpaceLikelihood(form), np.zeros((0, 0)), options)
    observed = int(np.isfinite(y).sum())
    data_checks.check_enough(observed, len(estimator.start))
    report = Report.of(estimator, search(estimator, y, progress), observed, [], 1)
    return with_parameters(model, report.params), report
