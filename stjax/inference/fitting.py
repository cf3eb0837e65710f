"""`fit` and `condition`."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from stjax.data.panel import Panel
from stjax.inference import checks, custom
from stjax.inference.criteria import criterion
from stjax.inference.estimator import Estimates, Estimator, Options
from stjax.inference.fit import Fit
from stjax.inference.frk.fit import adapt
from stjax.inference.frk.model import AdaptiveFRK
from stjax.inference.progress import progress_bar
from stjax.inference.rebuilding import fit_and_rebuild
from stjax.inference.report import Report
from stjax.models import starting
from stjax.models.component import Component
from stjax.models.encoder import Encoder
from stjax.models.model import Model
from stjax.models.problem import Problem
from stjax.numerics.arrays import in_float64, is_traced
from stjax.numerics.optimize import Point
from stjax.numerics.parameters import check_parameters, parameters, with_parameters
from stjax.numerics.unconstrained import match_fixed, neutral


class Setup(NamedTuple):
    """A fit that is ready to run: `estimator.run(problem)`, eagerly or under `jit`."""

    encoder: Encoder
    problem: Problem
    estimator: Estimator

    @classmethod
    def of(cls, model: Model, data: Panel, options: Options, *, start: bool = True) -> "Setup":
        """With `start`, parameters that are `None` take values from the data."""
        encoder = Encoder(model, data)
        problem, variables = encoder.problem(data), data.shape[2]
        observed, terms = int(np.isfinite(data.values).sum()), len(encoder.trend.names) * variables
        checks.check_distinct(model, data, problem)
        if start:
            checks.check_enough(observed, terms + len(parameters(model)) - len(options.fixed))
            checks.check_variation(model, data, problem)
        model = starting.start(model, encoder, problem) if start else encoder.bind(model)
        check_parameters(model, complete=True)
        if not start:
            options = options._replace(fixed=frozenset(p.name for p in parameters(model)))
        chosen = criterion(model, problem, options.method, options.solver)
        estimator = Estimator.of(
            model, chosen, np.kron(encoder.trend.to_terms, np.eye(variables)), options
        )
        if start:
            checks.check_enough(observed, terms + len(estimator.start))
        return cls(encoder, problem, estimator)

    def finish(self, found: Estimates) -> Fit:
        values, estimator = self.problem.values, self.estimator
        observed = int(np.isfinite(values).sum())
        report = Report.of(estimator, found, observed, self.encoder.trend.names, values.shape[2])
        if estimator.model.transform.name == "sqrt" and (zeros := (values == 0).sum()):
            note = (
                f"{zeros} readings are 0, where the square root's slope is infinite; the Jacobian "
                "takes it at half the smallest positive reading. No estimate depends on this."
            )
            report = dataclasses.replace(report, notes=(*report.notes, note))
        return Fit(
            with_parameters(estimator.model, report.params), report, self.encoder, estimator.options
        )


def run(estimator: Estimator, problem: Any, progress: bool | None) -> Estimates:
    """Fit eagerly, with a progress bar."""
    with progress_bar(None, "fitting", progress, unit=" evaluations") as bar:
        best = np.inf

        def tick(point: Point) -> None:
            nonlocal best
            best = np.fmin(best, point.loss)
            bar.set_postfix_str(f"best {-best:.3f}", refresh=False)
            bar.update()

        found = estimator.run(problem, tick)
    if not np.isfinite(found.loglik):
        raise ValueError("the covariance of the data is singular; give the model noise or a nugget")
    return found


def _check_eager(name: str, model: Any, data: Any) -> None:
    if is_traced(model, data):
        raise TypeError(f"st.{name} cannot be traced; use st.loglik, or st.fit_many for a batch")
    if isinstance(model, Component):
        raise TypeError(f"{type(model).__name__} is a component; wrap it as st.Model(component)")


@in_float64
def fit(
    model: Any,
    data: Any,
    *,
    fixed: str | Iterable[str] = (),
    method: str = "ml",
    solver: str = "auto",
    optimizer: Any = None,
    max_steps: int = 1000,
    penalty: Callable[[Any], Any] | None = None,
    priors: Mapping[str, Any] | None = None,
    rebuild: bool = False,
    progress: bool | None = None,
) -> Any:
    """Estimate a model's parameters, and return a `Fit`.

    Args:
        model: A `Model`. Parameters that are `None` start from the data; numbers are starting
            values. It may also be an equinox module whose `state_space()` builds a `StateSpace`,
            for `(time, series)` data, or an `AdaptiveFRK`, which is tuned on held-out sites.
        fixed: Names, or prefixes of names, of parameters to hold at their given values.
        method: `"ml"` or `"reml"`; for a `STARG` also `"toroidal"`, `"amle"`, `"moments"`,
            `"yule-walker"`, and `"block"` or `"block(rows=4, guard=2, terms=15)"`.
        solver: `"auto"` takes the cheapest exact solver; any other name forces that one.
        optimizer: Any optax optimiser, in place of L-BFGS. It sees the loss for each observation.
        max_steps: The most evaluations that the search may use.
        penalty: A function of the model, subtracted from the log-likelihood.
        priors: For parameters by name, a log-density or an object with `log_prob`, of the natural
            value. The fit is then the posterior mode.
        rebuild: Take the `PrincipalFields` from the fitted covariance and fit again, until they
            settle: Algorithm II of the kriged Kalman filter.
        progress: Whether to show a progress bar; by default only on long fits.

    Warns:
        FitWarning: If the fit did not converge, sits on a boundary or has a singular Hessian.
    """
    _check_eager("fit", model, data)
    if max_steps < 1:
        raise ValueError(f"max_steps is {max_steps}, but it must be 1 or more")
    options = Options(
        match_fixed(model, fixed), method, solver, optimizer, max_steps, penalty, priors
    )

    def once(model: Model, also_fixed: frozenset[str] = frozenset()) -> Fit:
        setup = Setup.of(model, data, options._replace(fixed=options.fixed | also_fixed))
        return setup.finish(run(setup.estimator, setup.problem, progress))

    if isinstance(model, Model):
        result = fit_and_rebuild(model, once) if rebuild else once(model)
    elif rebuild:
        raise ValueError(f"rebuild=True needs a st.Model, not {type(model).__name__}")
    elif isinstance(model, AdaptiveFRK):
        result = adapt(model, data, options, lambda e, p: run(e, p, progress))
    else:
        result = _fit_state_space(neutral(model), custom.as_series(data), options, progress)
    result.report.warn()
    return result


def _fit_state_space(
    model: Any, y: np.ndarray, options: Options, progress: bool | None
) -> custom.StateSpaceFit:
    if options.method != "ml":
        raise ValueError(f"a bare StateSpace is fitted by method='ml', not {options.method!r}")
    check_parameters(model, complete=True)
    custom.build(model)
    form = "sequential" if options.solver in ("auto", "dense") else options.solver
    estimator = Estimator.of(model, custom.StateSpaceLikelihood(form), np.zeros((0, 0)), options)
    observed = int(np.isfinite(y).sum())
    checks.check_enough(observed, len(estimator.start))
    report = Report.of(estimator, run(estimator, y, progress), observed, [], 1)
    return custom.StateSpaceFit(with_parameters(model, report.params), report, y)


@in_float64
def condition(
    model: Model | AdaptiveFRK, data: Panel, *, method: str = "ml", solver: str = "auto"
) -> Fit:
    """The same `Fit` as from `fit`, at the parameters given. Only the trend is estimated."""
    _check_eager("condition", model, data)
    if isinstance(model, AdaptiveFRK):
        return adapt(model, data, Options(method=method, solver=solver))
    setup = Setup.of(model, data, Options(method=method, solver=solver), start=False)
    return setup.finish(run(setup.estimator, setup.problem, False))
