"""`loglik`: the criterion of a fit, as a pure function."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from stjax.data.points import Data
from stjax.estimation.data_checks import check_repeats
from stjax.estimation.methods import criterion
from stjax.frk.model import NO_LIKELIHOOD, AdaptiveFRK
from stjax.models.model import Model
from stjax.models.point_encoder import encode
from stjax.models.problem import Problem
from stjax.numerics import compiling
from stjax.numerics.arrays import is_traced, warn_in_float32
from stjax.numerics.parameters import all_valid, check_parameters
from stjax.solvers.criteria import Criterion
from stjax.solvers.neighbours.solver import Neighbours


def loglik(
    model: Model, data: Data, *, method: str = "ml", solver: str | Neighbours = "auto"
) -> Float[Array, ""]:
    """The log-likelihood, as a pure function for `jit`, `grad`, `hessian` and `vmap`.

    It counts the observed cells, includes its constant and the transform's Jacobian, and profiles
    the trend's coefficients out. A traced parameter outside its range gives `-inf`; a concrete one
    raises. It follows JAX's precision setting. With a `family` it is the Laplace approximation, at
    the trend that maximises it.
    """
    if isinstance(model, AdaptiveFRK):
        raise TypeError(NO_LIKELIHOOD.format("log-likelihood"))
    if not isinstance(model, Model):
        raise TypeError(f"loglik takes a Model, not {type(model).__name__}; see st.kalman.loglik")
    if solver != "sqrt":
        warn_in_float32()
    encoder = encode(model, data)
    model, problem = encoder.bind(model), encoder.problem(data)
    check_parameters(model, complete=True)
    check_repeats(model, problem)
    chosen = criterion(model, problem, method, solver)
    value = _loglik(chosen, model, problem)
    if model.family is not None and not is_traced(value) and not np.isfinite(value):
        chosen.check(model, problem, encoder)
    return value


@compiling.jit
def _loglik(chosen: Criterion, model: Model, problem: Problem) -> Array:
    return jnp.where(all_valid(model), chosen(model, problem).value, -jnp.inf)
