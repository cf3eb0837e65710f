"""`loglik` and `posterior`: the pure functions, for `jit`, `grad`, `vmap` and `shard_map`."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from stjax.data.readings import Data
from stjax.estimation.data_checks import check_repeats
from stjax.estimation.estimator import Options
from stjax.estimation.methods import criterion, posterior_solver
from stjax.frk.model import NO_LIKELIHOOD, AdaptiveFRK
from stjax.models.encoder import Encoder
from stjax.models.hurdle import Hurdle, as_hurdle, split
from stjax.models.model import Model
from stjax.models.problem import Problem
from stjax.numerics import compiling
from stjax.numerics.arrays import is_traced, warn_in_float32
from stjax.numerics.parameters import all_valid, check_parameters
from stjax.posterior.pure import FieldPosterior
from stjax.solvers.criteria import Criterion
from stjax.solvers.neighbours.solver import Neighbours


def loglik(
    model: Model | Hurdle,
    data: Data,
    *,
    method: str = "ml",
    solver: str | Neighbours = "auto",
    approximation: str | None = None,
) -> Float[Array, ""]:
    """The log-likelihood, as a pure function for `jit`, `grad`, `hessian` and `vmap`.

    It counts the observed cells, includes its constant and the transform's Jacobian, and profiles
    the trend's coefficients out. A traced parameter outside its range gives `-inf`; a concrete one
    raises. It follows JAX's precision setting.

    Args:
        approximation: For a `family`, `"laplace"` (the default) or `"ep"`, at the trend that
            maximises it. Readings that are censored or at a floor always take `"ep"`.
    """
    if (hurdle := as_hurdle(model)) is not None:
        settings = {"method": method, "solver": solver, "approximation": approximation}
        presence, amount = (loglik(*part[1:], **settings) for part in split(hurdle, data))
        return presence + amount
    encoder, model, problem = _encoded("loglik", model, data, solver)
    options = Options(method=method, solver=solver, approximation=approximation)
    chosen = criterion(model, problem, options, encoder=encoder)
    value = _loglik(chosen, model, problem)
    if not is_traced(value) and not np.isfinite(value):
        with encoder.naming(data):
            chosen.diagnose(model, problem)
    return value


def posterior(
    model: Model,
    data: Data,
    *,
    method: str = "ml",
    solver: str | Neighbours = "auto",
    approximation: str | None = None,
) -> FieldPosterior:
    """The model conditioned on the data, as a pure function like `loglik`.

    The result is a pytree with `predict`, `leave_site_out`, `sample` and `loglik`. All can be
    differentiated and mapped in the parameters, readings, covariates, places and targets.

    Args:
        method: `"ml"` or `"reml"`, for its `loglik`; or `"block"` for a `STARG`.
        solver: As in `fit`. Under a trace, neighbours need their sets: `st.Neighbours().on(data)`.
        approximation: As in `loglik`.
    """
    encoder, model, problem = _encoded("posterior", model, data, solver)
    options = Options(method=method, solver=solver, approximation=approximation)
    if method not in ("ml", "reml"):
        criterion(model, problem, options)
        if not method.startswith("block"):
            raise ValueError(f"method={method!r} only estimates; a posterior takes 'ml' or 'reml'")
    chosen = posterior_solver(model, problem, options, encoder)
    with encoder.naming(data):
        conditioned = chosen.condition(model, problem)
    return FieldPosterior(model, data, chosen, conditioned, method == "reml")


def _encoded(
    name: str, model: object, data: Data, solver: object
) -> tuple[Encoder, Model, Problem]:
    """The model bound to the data, after the checks that concrete values allow."""
    if isinstance(model, AdaptiveFRK):
        raise TypeError(NO_LIKELIHOOD.format("log-likelihood" if name == "loglik" else name))
    if as_hurdle(model) is not None:
        raise TypeError(
            "a hurdle has two independent fields, and a posterior for each; give st.posterior the "
            "model and the data of fit.presence, or of fit.amount"
        )
    if not isinstance(model, Model):
        raise TypeError(f"{name} takes a Model, not {type(model).__name__}; see st.kalman")
    if solver != "sqrt":
        warn_in_float32()
    encoder = Encoder(model, data)
    model, problem = encoder.bind(model), encoder.problem(data)
    check_parameters(model, complete=True)
    check_repeats(model, problem)
    return encoder, model, problem


@compiling.jit
def _loglik(chosen: Criterion, model: Model, problem: Problem) -> Array:
    return jnp.where(all_valid(model), chosen(model, problem).value, -jnp.inf)
