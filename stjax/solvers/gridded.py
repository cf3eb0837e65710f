"""Any solver of a grid, for a list whose stations recur at even steps."""

import contextlib
from collections.abc import Iterator
from typing import Any, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from stjax.models.grid import Grid, at_rows
from stjax.models.model import Model
from stjax.models.problem import Problem, ReadingError
from stjax.numerics.arrays import Numbers
from stjax.numerics.parameters import replace
from stjax.solvers.posterior import Evaluation, Posterior
from stjax.solvers.request import Moments, Request, Sum
from stjax.solvers.solver import Plan, Solver, Task


class OnGrid(Solver):
    """Lays each problem out as `grid`, and hands it to `inner`."""

    inner: Solver
    grid: Grid = eqx.field(static=True)

    @property
    def name(self) -> str:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.inner.name

    @property
    def exact(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.inner.exact

    @property
    def searches_trend(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.inner.searches_trend

    @property
    def iterative(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.inner.iterative

    def evaluate(self, model: Model, problem: Problem, reml: bool) -> Evaluation:
        return self.inner.evaluate(model, self.grid.lay_out(problem), reml)

    def with_trend(self, model: Model, problem: Problem, reml: bool) -> Evaluation:
        with _at_rows(problem):
            return self.inner.with_trend(model, self.grid.lay_out(problem), reml)

    def condition(
        self, model: Model, problem: Problem, known: Evaluation | None = None
    ) -> Posterior:
        with _at_rows(problem):
            inner = self.inner.condition(model, self.grid.lay_out(problem), known)
        return GriddedPosterior(model, problem, inner)

    def cost(self, model: Model, problem: Problem, task: Task = "likelihood") -> Plan:
        return self.inner.cost(model, self.grid.lay_out(problem), task)._replace(solver=self)

    def prepare(self, model: Model, problem: Problem) -> Self:
        return replace(self, inner=self.inner.prepare(model, self.grid.lay_out(problem)))

    def at(self, place: Array) -> Self:
        return replace(self, inner=self.inner.at(place))

    def resumed(self, memory: Any) -> Self:
        return replace(self, inner=self.inner.resumed(memory))

    def variance_error(self, model: Model, problem: Problem, trend: np.ndarray) -> float:
        return self.inner.variance_error(model, self.grid.lay_out(problem), trend)

    def diagnose(self, model: Model, problem: Problem) -> None:
        with _at_rows(problem):
            self.inner.diagnose(model, self.grid.lay_out(problem))


class GriddedPosterior(Posterior):
    """That of the grid, whose results at the data's own cells go back to their rows."""

    model: Model
    problem: Problem
    inner: Posterior

    def _as_rows(self, found: Moments) -> Moments:
        assert self.problem.events is not None
        return Moments(*(at_rows(self.problem.events, cells) for cells in found))

    def moments(self, request: Request, lead: int | None = None) -> Moments:
        return self.inner.moments(request, lead)

    def errors(self, key: PRNGKeyArray, request: Request, count: int) -> Numbers:
        return self.inner.errors(key, request, count)

    def at_cells(self, lead: int | None = None) -> Moments:
        return self._as_rows(self.inner.at_cells(lead))

    def cavities(self) -> Moments:
        return self._as_rows(self.inner.cavities())

    def leave_site_out(self) -> Moments | None:
        found = self.inner.leave_site_out()
        return found and self._as_rows(found)

    def variance_of_sums(self, request: Request, sums: list[Sum]) -> np.ndarray | None:
        return self.inner.variance_of_sums(request, sums)

    def gaussian_form(self) -> tuple[Model, Problem]:
        return self.inner.gaussian_form()


@contextlib.contextmanager
def _at_rows(problem: Problem) -> Iterator[None]:
    """Turn an error about a cell of the grid into one about its row."""
    try:
        yield
    except ReadingError as error:
        events, (time, site, variable) = problem.sites, error.cell
        row = np.argmax((events.step == time) & (events.identity == site))  # pyright: ignore[reportAttributeAccessIssue]
        raise ReadingError(error.template, (0, int(row), variable)) from None
