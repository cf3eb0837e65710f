"""Tuning the recursion by the gradient of its error at held-out sites."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from stjax.data.labels import find
from stjax.data.panel import Panel
from stjax.estimation.estimator import Estimates, Estimator, Options
from stjax.estimation.report import Report
from stjax.estimation.setup import Fitted
from stjax.frk.kriger import Kriger
from stjax.frk.model import NO_LIKELIHOOD, AdaptiveFRK, BinnedEncoder
from stjax.frk.recursion import Path, Rates, State, recurse
from stjax.frk.statistics import BinMoments, Products, products
from stjax.models.problem import Problem
from stjax.numerics import compiling
from stjax.numerics.parameters import check_parameters, fill, parameters, replace, with_parameters
from stjax.solvers.criteria import Criterion
from stjax.solvers.posterior import Evaluation

METHOD = "adaptive least squares"

Search = Callable[[Estimator, Any], Estimates]


class Split(NamedTuple):
    """The sums of the kept sites, and those of the `held` ones with unscored times at 0."""

    binned: Any
    initial: State
    sums: Products
    bins: BinMoments
    held: Products

    @property
    def values(self) -> Any:
        """The criterion is already a mean, so an optimiser need not divide it by a count."""
        return np.zeros(1)

    def path(self, model: AdaptiveFRK) -> Path:
        return recurse(Rates.of(model), self.binned, self.initial, self.sums, self.bins)[1]

    def mean_square(self, path: Path, lead: int) -> Array:
        """Of the held-out errors, each over its relative noise variance."""
        found = jnp.roll(path.forecast, 1, axis=0) if lead else path.estimate
        shift = jnp.pad(self.held.shift, ((0, 0), (self.binned.shape[1], 0)))
        weights = jnp.pad(shift - found, ((0, 0), (0, 1)), constant_values=1)
        return jnp.einsum("ta,tab,tb->", weights, self.held.gram, weights) / self.held.count.sum()


class HeldOutError(Criterion):
    """Minus the log of the mean squared error, so that convergence does not depend on units."""

    is_likelihood: ClassVar[bool] = False

    @property
    def solver_name(self) -> str:
        return "recursion"

    def __call__(self, model: AdaptiveFRK, problem: Split) -> Evaluation:
        error = problem.mean_square(problem.path(model), model.lead)
        return Evaluation.without_trend(-jnp.log(error))


def held_out(model: AdaptiveFRK, encoder: BinnedEncoder, problem: Problem) -> np.ndarray:
    """Which of the problem's sites score the tuning. The draw is the same each time."""
    usable, wanted = np.asarray(np.isfinite(problem.values).any(axis=(0, 2))), model.holdout
    if isinstance(wanted, tuple):
        named = find(encoder.origin.index.site_names().astype(str), list(wanted), "site")
        held = np.isin(problem.sites.identity, named)
    else:
        count = wanted if isinstance(wanted, int) else max(round(wanted * usable.sum()), 1)
        held = np.zeros(len(usable), dtype=bool)
        held[np.random.default_rng(0).permutation(np.flatnonzero(usable))[:count]] = True
    if not (usable & ~held).any():
        raise ValueError(f"holdout takes all {usable.sum()} sites that have readings; lower it")
    return held


def split(model: AdaptiveFRK, kriger: Kriger, problem: Problem, held: np.ndarray) -> Split:
    sums, bins = kriger.reduce(problem.take(np.flatnonzero(~held)))
    steps = problem.shape[0]
    burn_in = steps // 10 if model.burn_in is None else model.burn_in
    first = max(burn_in, int(np.argmax(sums.count > 0)) + model.lead)
    scored = problem.take(np.flatnonzero(held))
    values = np.where(np.arange(steps)[:, None, None] >= first, scored.values, np.nan)
    if np.isnan(values).all():
        raise ValueError(
            f"the held-out sites have no readings after the first {first} of the {steps} times, so "
            "there is nothing to tune on; lower burn_in or change holdout"
        )
    functions = kriger.functions[scored.sites.identity]
    scores = products(functions, scored.with_values(values))
    return Split(kriger.binned.means, kriger.initial, sums, bins, scores)


@compiling.jit
def _scores(model: AdaptiveFRK, data: Split) -> tuple[Array, Array]:
    """The mean squared error at the tuned lead; and at lead 0, over the claimed variance."""
    path, held = data.path(model), data.held
    claimed = model.noise + (path.cov * held.gram[:, :-1, :-1]).sum() / held.count.sum()
    return data.mean_square(path, model.lead), data.mean_square(path, 0) / claimed


def _started(model: AdaptiveFRK, data: Split, problem: Problem) -> AdaptiveFRK:
    """Unset values from a coarse search, since the error is flat in them far from its minimum."""
    size = np.nanmean(problem.values**2)
    variance = data.sums.gram[:, -1, -1].sum() / data.sums.count.sum()
    if not variance > 1e-24 * size:
        raise ValueError("the trend fits the readings exactly at every time, so nothing is left")
    choices = {"rho_trend": [1e-3, 0.03], "rho_cov": [0.3], "noise": [variance / 8, 4 * variance]}
    unset = {name: values for name, values in choices.items() if getattr(model, name) is None}
    best = fill(model, ridge=1e-3 / size, rho_trend=1.0, rho_cov=1e-3, noise=variance / 2)

    def error(candidate: AdaptiveFRK) -> float:
        return float(np.nan_to_num(_scores(candidate, data)[0], nan=np.inf))

    least = error(best)
    for name, values in unset.items():
        for value in values:
            candidate = replace(best, **{name: np.array(value)})
            if (found := error(candidate)) < least:
                best, least = candidate, found
    return best


def tune(
    model: AdaptiveFRK,
    encoder: BinnedEncoder,
    kriger: Kriger,
    problem: Problem,
    options: Options,
    search: Search = Estimator.run,
) -> tuple[AdaptiveFRK, Report]:
    """The tuned and calibrated model. The report's `loglik` is minus the log mean squared error."""
    held = held_out(model, encoder, problem)
    data = split(model, kriger, problem, held)
    estimator = Estimator.of(_started(model, data, problem), HeldOutError(), np.eye(0), options)
    found = search(estimator, data)
    report = Report.of(estimator, found, int(np.isfinite(problem.values).sum()), [], 1)
    model = with_parameters(estimator.model, report.params)
    error, calibration = _scores(model, data)
    notes = (
        f"RMSE {error**0.5:.5g} at lead {model.lead} over {data.held.count.sum()} readings at "
        f"{held.sum()} held-out sites. Variances are multiplied by {calibration:.3g} to match the "
        "errors there. Tuning values have no standard errors.",
    )
    # A rate or a ridge that runs off to 0 is an answer here, and no cause for a warning.
    remedy = "raise max_steps" if found.evaluations >= options.max_steps else "try other starts"
    problems = () if report.converged else (f"The tuning did not converge; {remedy}.",)
    spread = {
        name: np.full(1, np.nan if name in report.estimated else 0.0) for name in report.params
    }
    report = dataclasses.replace(
        report, spread=spread, method=METHOD, problems=problems, notes=notes
    )
    return replace(model, calibration=np.asarray(calibration)), report


def as_given(model: AdaptiveFRK, observed: int) -> Report:
    """The report of a model that was not tuned."""
    params = {p.name: np.asarray(p.value) for p in parameters(model)}
    spread = {name: np.zeros(1) for name in params}
    solver = HeldOutError().solver_name
    return Report(params, spread, (), 0, observed, np.nan, False, True, 0, METHOD, solver)


def adapt(
    model: AdaptiveFRK, data: Panel, options: Options, search: Search | None = None
) -> Fitted:
    """The recursion's settings for the data, tuned if there is a `search`."""
    defaults = Options()
    for name in ("method", "solver", "priors"):
        if getattr(options, name) != getattr(defaults, name):
            raise ValueError(NO_LIKELIHOOD.format(f"{name} to choose"))
    if options.approximation not in (None, "auto"):
        raise ValueError(NO_LIKELIHOOD.format("approximation to choose"))
    check_parameters(model, complete=search is None)
    encoder = BinnedEncoder(model, data)
    problem = encoder.problem(data)
    observed = int(np.isfinite(problem.values).sum())
    if not observed:
        raise ValueError(f"the data hold no reading of {data.variables[0]!r}")
    if search is None:
        model, report = encoder.bound, as_given(encoder.bound, observed)
        options = options._replace(fixed=frozenset(report.params))
    else:
        if model.noise is not None:
            options = options._replace(fixed=options.fixed | {"noise"})
        model, report = tune(encoder.bound, encoder, Kriger(encoder), problem, options, search)
    return Fitted(model, report, encoder, options)
