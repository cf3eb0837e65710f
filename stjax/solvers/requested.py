"""From the argument `solver=` to the `Solver` that runs, with any wrappers that the data need."""

import warnings
from collections.abc import Callable

from stjax.models.continuous import in_continuous_time
from stjax.models.grid import Grid
from stjax.models.model import Model
from stjax.models.problem import Problem
from stjax.numerics.arrays import is_traced
from stjax.numerics.memory import TooLargeError
from stjax.solvers import choice, costs
from stjax.solvers.gridded import OnGrid
from stjax.solvers.laplace.solver import Laplace, with_pseudo_variances
from stjax.solvers.neighbours.solver import Neighbours, as_neighbours, why_not
from stjax.solvers.solver import Plan, Solver
from stjax.solvers.structured import StructuredSolver, affordable

_FEW_ROWS = 1000
"""Under a trace, lists up to this size stay lists, so that all minibatches share a program."""


class ApproximationWarning(UserWarning):
    """`solver="auto"` found no exact solver that could take the data."""


def parse(solver: str | Neighbours) -> str | Neighbours:
    """`"auto"`, the name of an exact solver, or the settings of the neighbours."""
    if (neighbours := as_neighbours(solver)) is not None:
        return neighbours
    if solver != "auto" and solver not in choice.NAMES:
        raise ValueError(
            f"solver is {solver!r}, but it must be 'auto' or one of {', '.join(choice.NAMES)}, "
            "neighbours"
        )
    return solver


def solver_for(
    model: Model,
    problem: Problem,
    solver: str | Neighbours = "auto",
    passes: float | None = None,
    *,
    posterior: bool = False,
    grid: Callable[[], Grid | None] | None = None,
) -> Solver:
    """For a bound model, whose likelihood is to be evaluated about `passes` times.

    Args:
        posterior: Whether it is to condition, so that each task may go to a solver of its own.
        grid: Finds the grid of a list whose stations and times are traced.
    """
    wanted = parse(solver)
    if isinstance(wanted, Neighbours):
        return _neighbours(wanted, model, problem, build=not posterior)
    if posterior and model.family is None and problem.events is None:
        return choice.Cheapest(wanted)
    try:
        exact, layout = _exact(model, problem, wanted, passes, grid)
    except TooLargeError as error:
        fallback = wanted == "auto" and model.family is None and not is_traced(problem.sites)
        if not fallback or why_not(model, problem):
            raise
        warnings.warn(
            f"No exact solver is feasible, as {error.cause}. The likelihood is approximated from "
            f"{Neighbours().count} neighbours; give solver='neighbours' to choose that yourself.",
            ApproximationWarning,
            stacklevel=6,
        )
        return _neighbours(Neighbours(), model, problem, build=not posterior)
    exact = choice.Cheapest(wanted, exact) if posterior else exact
    found = exact if model.family is None else Laplace(exact)
    return found if layout is None else OnGrid(found, layout)


def _neighbours(solver: Neighbours, model: Model, problem: Problem, *, build: bool) -> Neighbours:
    if model.family is not None:
        raise ValueError(
            f"the neighbours solver cannot take the {type(model.family).__name__} family, as the "
            "Laplace approximation needs an exact solver; use solver='auto', with "
            f"{choice.LOW_RANK} if the readings are too many for it"
        )
    solver.check(model, problem)
    return solver.for_search(model, problem) if build else solver


def _exact(
    model: Model,
    problem: Problem,
    name: str,
    passes: float | None,
    find_grid: Callable[[], Grid | None] | None,
) -> tuple[StructuredSolver, Grid | None]:
    """The cheapest on either layout, and the grid if a list is to be laid out as one."""

    def offers(problem: Problem) -> list[Plan | str]:
        own = problem if model.family is None else with_pseudo_variances(problem)
        return choice.offers(model, own, "likelihood", name)

    as_given, on_grid = offers(problem), []
    if grid := _grid(model, problem, as_given, find_grid):
        on_grid = offers(grid.lay_out(problem))
        on_grid = [o for o in on_grid if isinstance(o, str) or o.solver.name != "joint"]
    found = on_grid + as_given if name != "auto" else as_given + on_grid
    if model.family is not None and name != "auto" and all(isinstance(o, str) for o in found):
        raise ValueError(
            f"the {name} solver cannot take this {type(model.family).__name__} model, in which "
            f"each reading has a variance of its own: {found[0]}; use solver='auto'"
        )
    possible = choice.ranked(found, "likelihood", name, passes)
    best = next(filter(affordable, possible), None)
    if best is None:
        choice.refuse(model, problem, "likelihood", possible)
    cells = problem.values.size
    slow = problem.events is not None and best.solver.name == "joint" and name == "auto"
    if slow and cells > costs.MOST_SCATTERED and model.family is None:
        raise TooLargeError(
            f"{cells:,} scattered readings would take hours", "use solver=st.Neighbours().on(data)"
        )
    return best.solver, grid if any(best is plan for plan in on_grid) else None  # pyright: ignore[reportReturnType]


def _grid(
    model: Model,
    problem: Problem,
    as_given: list[Plan | str],
    find: Callable[[], Grid | None] | None,
) -> Grid | None:
    """The grid of a list, if it has one that is worth pricing."""
    events = problem.events
    if events is None or events.step is None:
        return None
    needed = all(isinstance(offer, str) for offer in as_given)
    traced = is_traced(events.identity, events.step, events.time)
    if traced and (find is None or (len(events) <= _FEW_ROWS and not needed)):
        return None
    grid = find() if traced and find else Grid.of(problem)
    if grid is None or (in_continuous_time(model) and not grid.real_time):
        return None
    return grid.counted(problem) if needed or 2 * grid.stations <= len(events) else None
