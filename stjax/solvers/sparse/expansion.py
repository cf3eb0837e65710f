"""The Laplace posterior of a sparse field, which can also expand a total about its mode."""

from typing import TYPE_CHECKING

import numpy as np

from stjax.models.model import Model
from stjax.models.problem import Problem
from stjax.numerics.arrays import Numbers
from stjax.solvers.laplace.posterior import LaplacePosterior
from stjax.solvers.pseudo import with_any_gaps, with_pseudo_readings, working_model

if TYPE_CHECKING:
    from stjax.solvers.sparse.laplace import Search


class ExpandedPosterior(LaplacePosterior):
    @classmethod
    def of(
        cls,
        search: "Search",
        model: Model,
        problem: Problem,
        trend: Numbers,
        values: Numbers,
        variances: Numbers,
    ) -> "ExpandedPosterior":
        problem, solver = with_any_gaps(problem), search.solver
        trend = np.reshape(trend, (-1, problem.shape[2]))
        smoothed = solver.condition(
            working_model(model), with_pseudo_readings(problem, trend, values, variances)
        )
        return cls(
            model=model,
            problem=problem,
            solver=solver,
            gaussian=solver,
            smoothed=smoothed,
            trend=trend,
        )
