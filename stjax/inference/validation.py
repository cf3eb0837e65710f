"""Cross-validation: by site, by spatial block, and by rolling origin."""

import warnings
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

from stjax.inference import outputs
from stjax.inference.criteria import criterion
from stjax.inference.estimator import Estimator
from stjax.inference.posterior import Request, predict_arrays
from stjax.inference.progress import progress_bar
from stjax.inference.report import FitWarning
from stjax.inference.scores import Validation
from stjax.inference.targets import Targets
from stjax.models.model import Model
from stjax.models.problem import Problem, observe
from stjax.numerics import compiling
from stjax.numerics.gls import regress
from stjax.numerics.parameters import with_parameters
from stjax.solvers.choice import TooLargeError, affordable, choose, plans
from stjax.solvers.solver import Solver

if TYPE_CHECKING:
    from stjax.inference.fit import Fit

Moments = tuple[np.ndarray, np.ndarray]


def cross_validate(
    fit: "Fit", by: str, blocks: Any, horizon: int, start: Any, refit: bool, level: float
) -> Validation:
    """See `Fit.cross_validate`."""
    targets = fit.targets(None, None, None)
    by = "blocks" if by == "site" and blocks is not None else by
    if by == "rolling":
        mean, variance = _rolling(
            fit, targets, horizon, first_scored(fit.data, start), refit and (blocks or 5)
        )
    elif by == "blocks":
        mean, variance = _by_groups(
            fit, targets, groups(fit.data, fit.encoder.anchor.position, blocks), refit
        )
    elif by == "site":
        mean, variance = _by_site(fit, targets, refit)
    else:
        raise ValueError(f"by is {by!r}, but it must be 'site', 'blocks' or 'rolling'")
    observed = fit.data.values
    scored = np.isfinite(observed) & (variance > 0)
    outputs.warn_of_holes(
        np.where(scored, mean, 0), np.where(scored, variance, 0), targets.times, fit.data.sites
    )
    return Validation.of(
        observed, mean, variance, fit.model.transform, level, fit.coordinates(targets)
    )


def first_scored(data: Any, start: Any) -> int:
    """The step at which rolling forecasts begin to be scored."""
    first = data.shape[0] // 2 if start is None else int(data.steps_to(start)[0])
    if not 0 < first < data.shape[0]:
        raise ValueError("start must be one of the data's times, after the first")
    return first


def groups(data: Any, position: np.ndarray, blocks: Any) -> list[np.ndarray]:
    """The sites of each block. A count gives equal blocks, by cuts across the widest axis."""
    blocks = 5 if blocks is None else blocks
    if isinstance(blocks, int | np.integer):
        if not 2 <= blocks <= len(position):
            raise ValueError(f"blocks is {blocks}, but it must be from 2 to the number of sites")

        def cut(index: np.ndarray, count: int) -> list[np.ndarray]:
            if count == 1:
                return [np.sort(index)]
            order = index[
                position[index, position[index].var(axis=0).argmax()].argsort(kind="stable")
            ]
            middle = len(index) * (count // 2) // count
            return cut(order[:middle], count // 2) + cut(order[middle:], count - count // 2)

        return cut(np.arange(len(position)), int(blocks))
    labels = data.covariate(blocks)[0] if isinstance(blocks, str) else blocks
    labels = labels.reindex(data.sites) if isinstance(labels, pd.Series) else np.asarray(labels)
    codes, names = pd.factorize(labels)
    if len(codes) != len(position) or (codes < 0).any() or len(names) < 2:
        raise ValueError("blocks must give a label to every site, with at least two different ones")
    return [np.flatnonzero(codes == code) for code in range(len(names))]


def _by_site(fit: "Fit", targets: Targets, refit: bool) -> Moments:
    model, problem = fit.model, fit.problem
    sites = np.flatnonzero(np.isfinite(problem.values).any(axis=(0, 2)))
    if len(sites) < 2:
        raise ValueError("leaving a site out needs readings at two or more; use by='rolling'")
    one_by_one = len(sites) * (choose(model, problem, "smooth").flops + 1e9)
    for plan in [] if refit else filter(affordable, plans(model, problem, "precision")):
        if plan.flops < one_by_one:
            return _from_precision(plan.solver, model, problem)
        break
    if one_by_one > 1e14:
        raise TooLargeError(
            f"leaving out each of {len(sites)} sites would take hours; use by='blocks'"
        )
    return _by_groups(fit, targets, list(sites[:, None]), refit)


def _from_precision(solver: Solver, model: Model, problem: Problem) -> Moments:
    errors, variance = (np.asarray(x) for x in _held_out_errors(solver, model, problem))
    values = model.transform.forward(problem.values)
    return values - errors, np.where(np.isnan(values), np.nan, np.nan_to_num(variance, nan=np.inf))


@compiling.jit
def _held_out_errors(solver: Solver, model: Model, problem: Problem) -> tuple[Array, Array]:
    """With `P` the precision, trend integrated out: site `i`'s errors are `P_ii⁻¹ (P y)_i`."""
    observations = observe(model, problem)[0]
    blocks, solved, gram = solver.precision(model.parts, observations)
    fit = regress(gram, len(gram) - 1)
    steps, sites, variables = problem.shape

    def one_site(inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        block, solved, seen = inputs
        absorbed = solved[:, :-1] @ fit.root
        identity = jnp.eye(len(seen))
        factor = jnp.linalg.cholesky(
            jnp.where(seen & seen[:, None], block - absorbed @ absorbed.T, identity)
        )
        inverse = solve_triangular(factor, identity, lower=True)
        # A pivot lost to rounding means that only this site's own data determine some regressor.
        lost = (seen & (jnp.diag(factor) ** 2 < 1e-11 * jnp.diag(block))).any()
        inverse = jnp.where(lost, jnp.nan, inverse)
        residual = (solved[:, -1] - solved[:, :-1] @ fit.coefficients[:, 0]) * seen
        return inverse.T @ (inverse @ residual), (inverse**2).sum(axis=0)

    solved = solved.swapaxes(0, 1).reshape(sites, steps * variables, -1)
    found = lax.map(one_site, (blocks, solved, observations.seen.swapaxes(0, 1).reshape(sites, -1)))
    errors, variance = (x.reshape(sites, steps, variables).swapaxes(0, 1) for x in found)
    return errors, variance


def _by_groups(fit: "Fit", targets: Targets, held: list[np.ndarray], refit: bool) -> Moments:
    problem = fit.problem
    mean, variance = np.full((2, *problem.shape), np.nan)
    # Dropping sites keeps the fast solvers usable, where masking them would make gaps.
    drop = fit.model.noise_by == "variable" and all(
        part.marginal and part.reads_out and not part.why_no_new_sites() for part in fit.model.parts
    )
    for index in progress_bar(held, "cross-validating"):
        if drop:
            rest = problem.take(np.setdiff1d(np.arange(problem.shape[1]), index))
        else:
            values = np.array(problem.values)
            values[:, index] = np.nan
            rest = problem.with_values(values)
        model = _refitted(fit, rest) if refit else fit.model
        request = Request(
            targets.sites.take(index),
            targets.steps,
            lambda i, index=index: targets.design(index[i]),
            targets.inputs,
        )
        mean[:, index], signal = predict_arrays(model, rest, request, None)
        variance[:, index] = (
            signal + np.broadcast_to(fit.noise_at(targets, model), problem.shape)[:, index]
        )
    return mean, variance


def _rolling(fit: "Fit", targets: Targets, horizon: int, first: int, refits: int) -> Moments:
    if not isinstance(horizon, int | np.integer) or not 1 <= horizon <= first:
        raise ValueError(
            f"horizon is {horizon!r}, but it must be from 1 to {first}, the steps before start"
        )
    problem = fit.problem
    mean, variance = np.full((2, *problem.shape), np.nan)
    request = Request(targets.sites, targets.steps, targets.design, targets.inputs)
    scored = np.arange(first, problem.shape[0])
    for steps in np.array_split(scored, min(refits or 1, len(scored))):
        model = _refitted(fit, problem.until(steps[0] - horizon + 1)) if refits else fit.model
        ahead, signal = predict_arrays(model, problem, request, int(horizon))
        mean[steps], variance[steps] = ahead[steps], (signal + fit.noise_at(targets, model))[steps]
    return mean, variance


def _refitted(fit: "Fit", problem: Problem) -> Model:
    chosen = criterion(fit.model, problem, fit.options.method, fit.options.solver)
    to_terms = np.eye(problem.design.shape[2] * problem.shape[2])
    estimator = Estimator.of(fit.model, chosen, to_terms, fit.options)
    found = estimator.run(problem)
    if not found.converged:
        warnings.warn(
            "A refit without the held-out data did not converge.", FitWarning, stacklevel=2
        )
    return with_parameters(
        fit.model, estimator.by_name(found.values, problem.shape[2], lambda x: x)
    )
