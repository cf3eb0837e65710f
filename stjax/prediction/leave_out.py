"""Each site's readings predicted from the other sites', in closed form."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

from stjax.models.model import Model
from stjax.models.problem import Problem, observe
from stjax.numerics import compiling
from stjax.numerics.gls import regress
from stjax.numerics.memory import TooLargeError
from stjax.prediction.posterior import Moments
from stjax.solvers.choice import affordable, choose, plans
from stjax.solvers.solver import Solver

if TYPE_CHECKING:
    pass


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
