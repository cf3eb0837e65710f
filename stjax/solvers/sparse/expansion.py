"""The Laplace posterior of a sparse field, which can also be expanded about its mode."""

from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import numpy as np

from stjax.models.model import Model
from stjax.models.problem import Problem
from stjax.numerics.arrays import Numbers
from stjax.solvers.laplace.mode import check_mode
from stjax.solvers.laplace.posterior import LaplacePosterior
from stjax.solvers.pseudo import with_any_gaps, with_pseudo_readings, working_model
from stjax.solvers.request import Listed, Request
from stjax.solvers.sparse.posterior import SparsePosterior

if TYPE_CHECKING:
    from stjax.solvers.sparse.search import Search


class Expansion(NamedTuple):
    """Of the signal over `(time, target, variable)`, given the trend and the other parameters.

    Attributes:
        shift: Its mean less its mode, to first order in the posterior's skew.
    """

    mode: np.ndarray
    shift: np.ndarray
    variance: np.ndarray


class ExpandedPosterior(LaplacePosterior):
    """`search` finds its mode again under other parameters."""

    smoothed: SparsePosterior  # pyright: ignore[reportIncompatibleVariableOverride]
    search: "Search" = eqx.field(static=True)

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
        """From the pseudo-readings at the mode, once they are moved for the skew."""
        problem, solver = with_any_gaps(problem), search.solver
        trend = np.reshape(trend, (-1, problem.shape[2]))
        pseudo = with_pseudo_readings(problem, trend, values, variances)
        return cls(
            model=model,
            problem=problem,
            solver=solver,
            gaussian=solver,
            smoothed=SparsePosterior.of(solver, working_model(model), pseudo),
            trend=trend,
            search=search,
        )

    def listed(self, request: Request) -> Listed | None:
        """`None` if some target is at a time that has no unknowns."""
        listed = Listed.of(request, self.problem)
        return listed if self.smoothed.reaches(listed.events) else None

    def expansion(self, targets: Listed) -> Expansion:
        mode, found = self.mode(targets, self.model, self.trend), self.smoothed.given_trend(targets)
        return Expansion(mode, np.asarray(found.mean) - mode, np.asarray(found.variance))

    def mode(self, targets: Listed, model: Model, trend: Numbers) -> np.ndarray:
        """Of the signal, under these parameters and coefficients of the trend."""
        found = self.search.mode(model, np.ravel(trend), factored=False)
        check_mode(found.mode, self.problem)
        field = self.smoothed.read(targets, model.parts, found.x)
        return (field + np.asarray(targets.design) @ np.ravel(trend)).reshape(targets.shape)
