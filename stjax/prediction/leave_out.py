"""Each site's readings predicted from the other sites', in closed form."""

import numpy as np
from jaxtyping import Array

from stjax.models.model import Model
from stjax.models.problem import Problem, observe
from stjax.numerics import compiling
from stjax.numerics.memory import TooLargeError
from stjax.prediction.posterior import Moments
from stjax.solvers.choice import affordable, choose, plans
from stjax.solvers.solver import Solver


def leave_each_site_out(model: Model, problem: Problem, sites: int, refit: bool) -> Moments | None:
    """The readings' means and variances; or `None` if a smoother for each of `sites` is cheaper."""
    one_by_one = sites * (choose(model, problem, "smooth").flops + 1e9)
    for plan in [] if refit else filter(affordable, plans(model, problem, "precision")):
        if plan.flops < one_by_one:
            return _from_precision(plan.solver, model, problem)
        break
    if one_by_one > 1e14:
        raise TooLargeError(f"leaving out each of {sites} sites would take hours; use by='blocks'")
    return None


def _from_precision(solver: Solver, model: Model, problem: Problem) -> Moments:
    errors, variance = (np.asarray(x) for x in _held_out_errors(solver, model, problem))
    values = model.transform.forward(problem.values)
    return values - errors, np.where(np.isnan(values), np.nan, np.nan_to_num(variance, nan=np.inf))


@compiling.jit
def _held_out_errors(solver: Solver, model: Model, problem: Problem) -> tuple[Array, Array]:
    observations = observe(model, problem)[0]
    return solver.held_out(model.parts, observations)
