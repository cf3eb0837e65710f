"""`fit` and `condition`."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypedDict, Unpack, overload

from stjax.data.panel import Panel
from stjax.data.readings import Data
from stjax.estimation.estimator import Options
from stjax.estimation.rebuilding import fit_and_rebuild
from stjax.estimation.setup import Fitted, Setup, search
from stjax.estimation.state_space import BuildsStateSpace, as_series, fit_state_space
from stjax.frk.model import AdaptiveFRK
from stjax.frk.tuning import adapt
from stjax.models.component import Component
from stjax.models.hurdle import Hurdle, as_hurdle, split
from stjax.models.model import Model
from stjax.numerics.arrays import in_float64, is_traced
from stjax.numerics.unconstrained import match_fixed, neutral
from stjax.solvers.neighbours.solver import Neighbours
from stjax.workflow.results.adaptive import AdaptiveFit
from stjax.workflow.results.base import Result
from stjax.workflow.results.fit import Fit
from stjax.workflow.results.hurdle import HurdleFit
from stjax.workflow.results.state_space import StateSpaceFit


def _check_eager(name: str, model: Any, data: Any) -> None:
    if is_traced(model, data):
        raise TypeError(f"st.{name} cannot be traced; use st.loglik, or st.fit_many for a batch")
    if isinstance(model, Component):
        raise TypeError(f"{type(model).__name__} is a component; wrap it as st.Model(component)")


def options_of_part(options: Options, name: str) -> Options:
    """Those of a hurdle, for its `"presence"` or its `"amount"`."""
    if options.penalty is not None:
        raise ValueError(
            "a hurdle's two models are fitted apart, so it takes no penalty=; give priors=, by "
            "names such as 'amount.space.range'"
        )
    for key in options.priors or {}:
        if not key.startswith(("presence.", "amount.")):
            raise ValueError(
                f"priors names {key!r}, but a hurdle's parameters start with 'presence.' or "
                "'amount.'"
            )
    prefix, priors = f"{name}.", options.priors
    fixed = frozenset(key.removeprefix(prefix) for key in options.fixed if key.startswith(prefix))
    if priors:  # A part for which there are none keeps any weak prior.
        priors = {k.removeprefix(prefix): v for k, v in priors.items() if k.startswith(prefix)}
        priors = priors or None
    return options._replace(fixed=fixed, priors=priors)


def _by_parts(
    hurdle: Hurdle, data: Data, options: Options, fit_part: Callable[[Model, Data, Options], Fit]
) -> HurdleFit:
    fits = []
    for name, model, readings in split(hurdle, data):
        own = options_of_part(options, name)
        try:
            fits.append(fit_part(model, readings, own))
        except ValueError as error:
            error.args = (f"in the hurdle's {name} model, {error}",)
            raise
    return HurdleFit.of(fits[0], fits[1], data)


class _Arguments(TypedDict, total=False):
    fixed: str | Iterable[str]
    method: str
    solver: str | Neighbours
    optimizer: Any
    max_steps: int
    penalty: Callable[[Any], Any] | None
    priors: Mapping[str, Any] | None
    rebuild: bool
    approximation: str
    progress: bool | None


@overload
def fit(model: AdaptiveFRK, data: Panel, **arguments: Unpack[_Arguments]) -> AdaptiveFit: ...
@overload
def fit(model: Hurdle, data: Data, **arguments: Unpack[_Arguments]) -> HurdleFit: ...
@overload
def fit(model: Model, data: Data, **arguments: Unpack[_Arguments]) -> Fit: ...
@overload
def fit(model: BuildsStateSpace, data: Any, **arguments: Unpack[_Arguments]) -> StateSpaceFit: ...
@in_float64
def fit(
    model: Any,
    data: Any,
    *,
    fixed: str | Iterable[str] = (),
    method: str = "ml",
    solver: str | Neighbours = "auto",
    optimizer: Any = None,
    max_steps: int = 1000,
    penalty: Callable[[Any], Any] | None = None,
    priors: Mapping[str, Any] | None = None,
    rebuild: bool = False,
    progress: bool | None = None,
    approximation: str = "auto",
) -> Result:
    """Estimate a model's parameters, and return a `Fit`.

    Args:
        model: A `Model` or a `Hurdle`. Parameters that are `None` start from the data; numbers are
            starting values. It may also be an equinox module whose `state_space()` builds a
            `StateSpace`, for `(time, series)` data, or an `AdaptiveFRK`, tuned on held-out sites.
        fixed: Names, or prefixes of names, of parameters to hold at their given values.
        method: `"ml"` or `"reml"`; for a `STARG` also `"toroidal"`, `"amle"`, `"moments"`,
            `"yule-walker"`, and `"block"` or `"block(rows=4, guard=2, terms=15)"`.
        solver: `"auto"` takes the cheapest exact solver; any other name forces that one.
            `"neighbours"` or a `Neighbours` is an approximation for large data, which `"auto"`
            takes, with a warning, only where no exact solver is feasible.
        optimizer: Any optax optimiser, in place of L-BFGS. It sees the loss for each observation.
        max_steps: The most evaluations that the search may use.
        penalty: A function of the model, subtracted from the log-likelihood.
        priors: For parameters by name, a log-density or an object with `log_prob`, of the natural
            value. The fit is then the posterior mode. `{}` switches off the weak prior that rare
            counts and presences otherwise get.
        rebuild: Take the `PrincipalFields` from the fitted covariance and fit again, until they
            settle: Algorithm II of the kriged Kalman filter.
        progress: Whether to show a progress bar; by default only on long fits.
        approximation: For a family, `"laplace"` or `"ep"` (expectation propagation). `"auto"` takes
            the first only where a check on these data shows it to be adequate.

    Warns:
        FitWarning: If the fit did not converge, sits on a boundary or has a singular Hessian.
        SlowFitWarning: At its start, if it will take over a minute.
    """
    _check_eager("fit", model, data)
    if max_steps < 1:
        raise ValueError(f"max_steps is {max_steps}, but it must be 1 or more")
    hurdle = as_hurdle(model)
    options = Options(
        match_fixed(hurdle or model, fixed),
        method,
        solver,
        optimizer,
        max_steps,
        penalty,
        priors,
        approximation,
    )

    def one(model: Model, data: Data, options: Options) -> Fit:
        def once(model: Model, also_fixed: frozenset[str] = frozenset()) -> Fitted:
            own = options._replace(fixed=options.fixed | also_fixed)
            return Setup.of(model, data, own, once=True).run(progress)

        return Fit(*(fit_and_rebuild(model, once) if rebuild else once(model)))

    if hurdle is not None:
        result = _by_parts(hurdle, data, options, one)
    elif isinstance(model, Model):
        result = one(model, data, options)
    elif rebuild:
        raise ValueError(f"rebuild=True needs a st.Model, not {type(model).__name__}")
    elif isinstance(model, AdaptiveFRK):
        result = AdaptiveFit(*adapt(model, data, options, lambda e, p: search(e, p, progress)))
    else:
        series = as_series(data)
        result = StateSpaceFit(*fit_state_space(neutral(model), series, options, progress), series)
    result.report.warn()
    return result


@overload
def condition(
    model: AdaptiveFRK, data: Panel, *, method: str = ..., solver: str | Neighbours = ...
) -> AdaptiveFit: ...
@overload
def condition(
    model: Model | Hurdle,
    data: Data,
    *,
    method: str = ...,
    solver: str | Neighbours = ...,
    approximation: str = ...,
) -> Fit: ...
@in_float64
def condition(
    model: Model | Hurdle | AdaptiveFRK,
    data: Any,
    *,
    method: str = "ml",
    solver: str | Neighbours = "auto",
    approximation: str = "auto",
) -> Fit:
    """The same `Fit` as from `fit`, at the parameters given. Only the trend is estimated."""
    _check_eager("condition", model, data)
    options = Options(method=method, solver=solver, approximation=approximation)
    if isinstance(model, AdaptiveFRK):
        return AdaptiveFit(*adapt(model, data, options))

    def one(model: Any, data: Data, options: Options) -> Fit:
        return Fit(*Setup.of(model, data, options, start=False, once=True).run(False))

    hurdle = as_hurdle(model)
    result = one(model, data, options) if hurdle is None else _by_parts(hurdle, data, options, one)
    result.report.warn()
    return result
