"""Each site's readings predicted from the other sites', in closed form."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array

from stjax.models.model import Model
from stjax.models.problem import Problem, observe
from stjax.numerics import compiling
from stjax.numerics.gls import regress
from stjax.numerics.memory import TooLargeError
from stjax.solvers import costs
from stjax.solvers.choice import affordable, choose, plans
from stjax.solvers.joint import Joint
from stjax.solvers.request import Moments
from stjax.solvers.solver import Solver


def leave_each_site_out(model: Model, problem: Problem, sites: int, refit: bool) -> Moments | None:
    """The readings' means and variances; or `None` if a smoother for each of `sites` is cheaper."""
    one_by_one = sites * (choose(model, problem, "smooth").flops + costs.FOLD_FLOPS)
    for plan in [] if refit else filter(affordable, plans(model, problem, "precision")):
        if plan.flops < one_by_one:
            errors, variance = _held_out_errors(plan.solver, model, problem)
            return _moments(model, problem, np.asarray(errors), np.asarray(variance))
        break
    check_folds(one_by_one, sites)
    return None


def check_folds(flops: float, count: int) -> None:
    if flops > costs.MOST_FLOPS / 10:
        raise TooLargeError(f"leaving out each of {count} sites would take hours; use by='blocks'")


def leave_each_station_out(model: Model, problem: Problem) -> Moments:
    """The same for Points, where a station is all the rows that share an identity."""
    choose(model, problem, "precision")
    precision, solved, scale = map(np.asarray, _projected_precision(model, problem))
    seen = np.flatnonzero(np.isfinite(problem.values))
    errors, variance = np.full((2, problem.values.size), np.nan)
    stations = problem.sites.identity[seen // problem.shape[2]]
    for cells in (seen[rows] for rows in pd.Series(seen).groupby(stations).indices.values()):
        block, unit = precision[np.ix_(cells, cells)], np.sqrt(scale[cells])
        # It is singular if the other stations do not determine the trend.
        if np.linalg.eigvalsh(block / np.outer(unit, unit))[0] > 1e-12:
            cov = np.linalg.inv(block)
            errors[cells], variance[cells] = cov @ solved[cells], np.diag(cov)
    return _moments(model, problem, errors.reshape(problem.shape), variance.reshape(problem.shape))


def _moments(model: Model, problem: Problem, errors: np.ndarray, variance: np.ndarray) -> Moments:
    values = model.transform.forward(problem.values)
    mean = values - errors - (0 if problem.offset is None else problem.offset)
    return mean, np.where(np.isnan(values), np.nan, np.nan_to_num(variance, nan=np.inf))


@compiling.jit
def _projected_precision(model: Model, problem: Problem) -> tuple[Array, Array, Array]:
    """The precision with the trend integrated out, its product with the data, and `diag(K⁻¹)`."""
    factor, white = Joint().factor(model.parts, observe(model, problem)[0])
    inverse = cho_solve((factor, True), jnp.eye(len(factor)))
    solved = solve_triangular(factor, white, lower=True, trans=1)
    fit = regress(white.T @ white, white.shape[1] - 1)
    trend, residual = solved[:, :-1] @ fit.root, solved @ jnp.append(-fit.coefficients[:, 0], 1)
    return inverse - trend @ trend.T, residual, jnp.diag(inverse)


@compiling.jit
def _held_out_errors(solver: Solver, model: Model, problem: Problem) -> tuple[Array, Array]:
    observations = observe(model, problem)[0]
    return solver.held_out(model.parts, observations)
