"""Whether a fitted covariance is so nearly singular that its predictions cannot be trusted."""

from typing import Any

import numpy as np
from jaxtyping import Array

from stjax.models.model import Model
from stjax.models.pairs import why_no_pairs
from stjax.models.problem import Problem, bounds, has_bounds, noise_variance, observe
from stjax.numerics import compiling
from stjax.numerics.linalg import NEAR_SINGULAR, lost_digits
from stjax.solvers.joint import Joint
from stjax.space.markov import markov_kernels
from stjax.time.process import Process

_MOST_SITES = 1500
"""Only so many are examined. A part of a matrix is never worse conditioned than the whole."""


def near_singular(model: Model, problem: Problem) -> str | None:
    """What to tell the user, if it is."""
    if model.family is not None or model.has_effects or markov_kernels(model):
        return None
    if has_bounds(model, problem):  # A bound has a variance of its own, which acts as noise.
        problem = problem.with_values(np.where(bounds(model, problem) == 0, problem.values, np.nan))
    values = np.asarray(model.transform.forward(problem.values))
    series = [x[~np.isnan(x)] for x in np.moveaxis(values, 2, 0)]
    variances = [x.var() for x in series if x.size]
    noise = float(np.min(noise_variance(model, problem)))
    if not variances or noise > 1e-7 * max(variances):
        return None
    problem = problem.take(np.flatnonzero(np.isfinite(values).any(axis=(0, 2)))[:_MOST_SITES])
    if problem.events is not None:
        if why_no_pairs(model, problem.events):
            return None
        factor = np.asarray(Joint().factor(model.parts, observe(model, problem)[0])[0])
        seen = np.isfinite(problem.values).ravel()
        sizes = np.linalg.svd(np.nan_to_num(factor[np.ix_(seen, seen)]), compute_uv=False) ** 2
    else:
        pairs: list[Any] = [part.separable() for part in model.parts]
        if not all(pairs):
            return None
        changing = [pair for pair in pairs if not pair[1].constant and len(values) > 1] or pairs
        matrix = noise * np.eye(problem.shape[1])
        for space, time in changing:
            variance = float(_least_variance(time))
            matrix += variance * np.asarray(space.matrix(problem.sites, problem.sites))
        sizes = abs(np.linalg.eigvalsh(matrix))
    condition = sizes.max() / max(sizes.min(), 1e-300)
    return lost_digits(condition) if condition > NEAR_SINGULAR else None


@compiling.jit
def _least_variance(time: Process) -> Array:
    """Compiled, so that the fits of a batch share one program."""
    return time.marginal_variance(2)[-1].min()
