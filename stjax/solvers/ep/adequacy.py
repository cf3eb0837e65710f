"""Whether the Laplace approximation is good enough for the data at hand.

Its pseudo-readings give each reading a cavity, within which the exact answer is one integral. The
two disagree in the score for a common factor on the cavities' variances. Over the information for
that factor, the disagreement is about the relative error in the fitted variance of the field.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from stjax.models.model import Model
from stjax.models.problem import Problem
from stjax.numerics import compiling
from stjax.numerics.arrays import Numbers
from stjax.solvers.ep.sweeps import cavities
from stjax.solvers.ep.terms import Cavity, FamilyTerms
from stjax.solvers.laplace.latent import Latent
from stjax.solvers.laplace.mode import find_mode
from stjax.solvers.structured import StructuredSolver

ADEQUATE = 0.1
"""The largest relative error in a variance with which the Laplace approximation is taken."""

MOSTLY = 0.5
"""With more of the readings than this at an end of their range, it is not even tried."""


def share_at_the_ends(model: Model, problem: Problem) -> float:
    """Of the readings, those that are 0 or at their maximum, and so are little more than bounds."""
    family, values = model.family, np.asarray(problem.values)
    if family is None or family.support not in ("counts", "nonnegative"):
        return 0.0
    most = family.with_trials(problem.trials).most
    ends = (values == 0) | (most is not None and values == most)
    return float(ends.sum() / max(np.isfinite(values).sum(), 1))


@compiling.jit
def variance_error(
    solver: StructuredSolver, model: Model, problem: Problem, trend: Numbers
) -> Array:
    """At these flattened coefficients of the trend; NaN if there is no mode."""
    latent = Latent.of(solver, model, problem).with_trend(jnp.asarray(trend))
    mode = find_mode(latent, jnp.nan + latent.mean)
    variances = latent.variances(mode.eta)
    values = mode.eta - latent.mean + variances * latent.score(mode.eta)
    cavity = cavities(latent.gaussian, values, variances, latent.seen)
    return jnp.where(mode.found, error_in_variances(latent, mode.eta, cavity), jnp.nan)


def error_in_variances(latent: Latent, eta: Array, cavity: Cavity) -> Array:
    """From the mode, and the cavities of its pseudo-readings."""
    terms, score = FamilyTerms(latent, None), latent.score(eta)
    variances, growth = jax.jvp(latent.variances, (eta,), (jnp.ones_like(eta),))
    prior = jnp.maximum(cavity.variance, 1e-6 * terms.unit())
    _, shift, ratio = terms.tilted(cavity._replace(variance=prior))

    # The same mean square, from the mode, the curvature there and the first-order skew.
    learnt = prior / (prior + variances)
    skew = learnt**2 * growth / 2
    approximate = prior * score**2 + (1 - learnt) + 2 * score * skew
    error = jnp.where(latent.seen, shift**2 + ratio - approximate, 0).sum()
    return abs(error) / jnp.where(latent.seen, learnt, 0).sum()
