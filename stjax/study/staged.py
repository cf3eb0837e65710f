"""Fits whose search goes back to the host between its stages, and so joins no compiled batch."""

import numpy as np

from stjax.estimation.estimator import Estimates, Estimator
from stjax.estimation.staging import search
from stjax.models.problem import Problem
from stjax.numerics.arrays import in_float64
from stjax.numerics.optimize import Curvature


@in_float64
def on_host(estimator: Estimator, problem: Problem) -> Estimates:
    """The search of `st.fit`. Where that would raise, the results are NaN, as in a batch."""
    size = len(estimator.start)
    count = len(estimator.to_terms) + sum(int(np.prod(shape)) for shape in estimator.free.shapes)
    try:
        found = search(estimator, problem)
    except ValueError:
        values, spread = (
            np.full(count, np.nan),
            np.full((count, size + len(estimator.to_terms)), np.nan),
        )
        found = Estimates(
            values, spread, np.zeros(count, bool), np.zeros(size, bool), np.nan, False, np.nan, 0
        )
    if found.curvature is not None:
        return found
    flat = Curvature(np.zeros(size), np.eye(size), np.zeros((count, size)))
    return found._replace(place=estimator.start, curvature=flat)
