"""The criterion that each `method` names."""

import numpy as np

from stjax.estimation.estimator import Estimator, Options
from stjax.estimation.weak_prior import weak_prior_for
from stjax.models.encoder import Encoder
from stjax.models.model import Model
from stjax.models.problem import Problem, has_bounds
from stjax.numerics.parameters import replace
from stjax.solvers.criteria import Criterion, Likelihood
from stjax.solvers.neighbours.solver import Neighbours
from stjax.solvers.requested import solver_for
from stjax.solvers.solver import Solver
from stjax.starg.block_filter import block_solver
from stjax.starg.methods import lattice_criterion


def criterion(
    model: Model,
    problem: Problem,
    options: Options,
    passes: float | None = None,
    encoder: Encoder | None = None,
) -> Criterion:
    """The criterion that the options name, for a bound model. The rest is as in `solver_for`."""
    method = options.method
    check_method(model, problem, method)
    if method not in ("ml", "reml"):
        if model.has_effects or model.cell_covariates:
            raise ValueError(f"method={method!r} takes no random effects or scaling; use 'ml'")
        return lattice_criterion(model, problem, method, options.solver)
    solver = solver_for(
        model, problem, options.solver, passes, encoder=encoder, approximation=options.approximation
    )
    return Likelihood(solver, method == "reml")


def estimator_for(
    model: Model,
    problem: Problem,
    to_terms: np.ndarray,
    options: Options,
    passes: float | None = None,
) -> Estimator:
    """The search that the options name, from the model's values."""
    chosen = criterion(model, problem, options, passes)
    if isinstance(chosen, Likelihood) and isinstance(solver := chosen.solver.core, Neighbours):
        options = options._replace(solver=solver.text)
    estimator = Estimator.of(model, chosen, to_terms, options)
    return replace(estimator, weak_prior=weak_prior_for(model, problem, options))


def check_method(model: Model, problem: Problem, method: str) -> None:
    if model.family is not None and method != "ml":
        name = type(model.family).__name__
        raise ValueError(f"method is {method!r}, but a {name} model is fitted by 'ml' only")
    if has_bounds(model, problem) and method != "ml":
        raise ValueError(
            f"method is {method!r}, but readings that are censored or at a floor are fitted by "
            "'ml' only"
        )


def posterior_solver(
    model: Model, problem: Problem, options: Options, encoder: Encoder | None = None
) -> Solver:
    """The block filter is the one method of a lattice that predicts as well as estimates."""
    check_method(model, problem, options.method)
    settings = {"posterior": True, "encoder": encoder, "approximation": options.approximation}
    return block_solver(options.method) or solver_for(model, problem, options.solver, 1, **settings)
