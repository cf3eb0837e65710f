"""Pseudo-readings: Gaussian ones, with variances of their own, that stand for the real readings.

The Laplace approximation and expectation propagation differ only in how they choose them.
"""

import abc
from typing import ClassVar, Self

import equinox as eqx
import numpy as np
from jaxtyping import PRNGKeyArray

from stjax.data.gaps import Gaps
from stjax.models.model import Model
from stjax.models.problem import Problem, noise_variance
from stjax.models.transforms import Untransformed
from stjax.numerics.arrays import Numbers, is_traced, namespace
from stjax.numerics.parameters import replace
from stjax.solvers.posterior import Posterior
from stjax.solvers.request import Moments, Request, Sum
from stjax.solvers.solver import Solver
from stjax.solvers.structured import StructuredSolver


def working_model(model: Model) -> Model:
    """The Gaussian model of the pseudo-readings, whose variances the problem has as known ones."""
    return replace(model, family=None, transform=Untransformed(), floor=None)


def with_pseudo_readings(
    problem: Problem, trend: Numbers | None, values: Numbers, variances: Numbers
) -> Problem:
    """For the working model. With a `trend`, predictions hold it at those coefficients."""
    xp = namespace(problem, values)
    values = xp.where(xp.isnan(problem.values), np.nan, values)
    known = xp.asarray(variances) + (0 if problem.known is None else problem.known)
    return replace(problem, values=values, known=known, trend=trend, censored=None)


def with_pseudo_variances(problem: Problem) -> Problem:
    """For planning: the problem with a known variance of its own for each reading."""
    return replace(problem, known=np.broadcast_to(1.0, problem.shape))


def with_any_gaps(problem: Problem) -> Problem:
    """Claiming the most gaps possible lets every fold of a cross-validation share one program."""
    return replace(problem, gaps=Gaps(problem.values.size, problem.values.size))


class PseudoSolver(Solver):
    """A layer over any solver that takes a variance for each reading.

    Attributes:
        inner: The solver of the pseudo-readings.
        last: Once prepared, the state from which the next evaluation iterates; NaN at first.
    """

    exact: ClassVar[bool] = False

    inner: StructuredSolver
    last: Numbers | None = None

    @property
    def name(self) -> str:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.inner.name

    def _gaussian(self, model: Model, problem: Problem) -> StructuredSolver:
        return self.inner.for_task(model, with_pseudo_variances(problem), "likelihood")

    def resumed(self, memory: Numbers) -> Self:
        return replace(self, last=memory)


class PseudoPosterior(Posterior):
    """With a lead it filters, and otherwise it is the `smoothed` posterior."""

    smoothed: eqx.AbstractVar[Posterior]
    trend: eqx.AbstractVar[Numbers]

    @abc.abstractmethod
    def filtered(self, trend: Numbers | None) -> Posterior:
        """From pseudo-readings that rest on no later reading.

        The trend is estimated along the way, unless its `(term, variable)` coefficients are given.
        """

    @abc.abstractmethod
    def unbounded(self) -> Numbers | float:
        """A variance beyond which the past has put no bound on the trend."""

    def moments(self, request: Request, lead: int | None = None) -> Moments:
        if lead is None or self._all_in_the_past(request, lead):
            return self.smoothed.moments(request)
        return self._bounded(self.filtered(None).moments(request, lead))

    def at_cells(self, lead: int | None = None) -> Moments:
        if lead is None:
            return self.smoothed.at_cells()
        return self._bounded(self.filtered(None).at_cells(lead))

    def one_step_ahead(self) -> Moments:
        return self.filtered(self.trend).at_cells(1)

    def errors(self, key: PRNGKeyArray, request: Request, count: int) -> Numbers:
        return self.smoothed.errors(key, request, count)

    def cavities(self) -> Moments:
        """The marginal of each cell, with its own pseudo-reading divided out."""
        (mean, variance), pseudo = self.at_cells(), self.gaussian_form()[1]
        values = pseudo.values - (0 if pseudo.offset is None else pseudo.offset)
        total = noise_variance(working_model(self.model), pseudo)
        ratio = variance / (total - variance)
        noise = noise_variance(self.model, self.problem)
        return Moments(mean + ratio * (mean - values), ratio * total + noise)

    def leave_site_out(self) -> Moments | None:
        """The other stations keep the pseudo-readings that they have given all the data."""
        return self.smoothed.leave_site_out()

    def variance_of_sums(self, request: Request, sums: list[Sum]) -> np.ndarray | None:
        return self.smoothed.variance_of_sums(request, sums)

    def gaussian_form(self) -> tuple[Model, Problem]:
        return self.smoothed.gaussian_form()

    def _all_in_the_past(self, request: Request, lead: int) -> bool:
        own, wanted = self.problem.events, getattr(request.sites, "step", request.steps)
        last = self.problem.shape[0] - 1 if own is None else own.step
        if wanted is None or last is None or is_traced(wanted, last):
            return False
        return bool(np.min(wanted) - lead >= np.max(last) > 0)

    def _bounded(self, found: Moments) -> Moments:
        """Readings that are all at the end of their range leave a trend with no estimate."""
        unknown = found.variance > self.unbounded()
        xp = namespace(found, unknown)
        return Moments(
            xp.where(unknown, np.nan, found.mean), xp.where(unknown, np.inf, found.variance)
        )
