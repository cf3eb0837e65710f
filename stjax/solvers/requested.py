"""From the argument `solver=` to the `Solver` that runs, with any wrappers that the data need."""

import warnings
from collections.abc import Callable

from stjax.models.continuous import in_continuous_time
from stjax.models.encoder import Encoder
from stjax.models.grid import Grid
from stjax.models.model import Model
from stjax.models.problem import Problem, has_bounds, is_gaussian
from stjax.numerics.arrays import is_traced
from stjax.numerics.memory import TooLargeError
from stjax.numerics.parameters import replace
from stjax.solvers import choice, costs, effects
from stjax.solvers.ep.solver import ExpectationPropagation
from stjax.solvers.gridded import OnGrid
from stjax.solvers.laplace.solver import Laplace
from stjax.solvers.neighbours.solver import Neighbours, as_neighbours, why_not
from stjax.solvers.pseudo import with_pseudo_variances
from stjax.solvers.solver import Plan, Solver
from stjax.solvers.sparse import laplace
from stjax.solvers.sparse.held_out import count_stations
from stjax.solvers.sparse.laplace import SparseLaplace
from stjax.solvers.sparse.layout import TracedPlacesError
from stjax.solvers.sparse.solver import Sparse, why_not_sparse
from stjax.solvers.structured import StructuredSolver, affordable
from stjax.space.markov import markov_kernels

_LAYERS = {"laplace": Laplace, "ep": ExpectationPropagation}

_FEW_TIMES = 50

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


def approximation_for(model: Model, problem: Problem, asked: str | None) -> str | None:
    """`"laplace"` or `"ep"`; `None` for Gaussian readings, of which both are exact."""
    if asked not in (None, "laplace", "ep"):
        remedy = "; 'auto' needs a fit, which checks the data" if asked == "auto" else ""
        allowed = "'laplace' or 'ep'" if asked == "auto" else "'auto', 'laplace' or 'ep'"
        raise ValueError(f"approximation is {asked!r}, but it must be {allowed}{remedy}")
    if is_gaussian(model, problem):
        return None
    if not has_bounds(model, problem):
        return asked or "laplace"
    if asked == "laplace":
        raise ValueError(
            "the Laplace approximation cannot take readings that are censored or at a floor; use "
            "approximation='ep'"
        )
    return "ep"


def _readings(model: Model) -> str:
    if model.family is not None:
        return f"the {type(model.family).__name__} family"
    return "censored readings" if model.floor is None else "a floor"


def solver_for(
    model: Model,
    problem: Problem,
    solver: str | Neighbours = "auto",
    passes: float | None = None,
    *,
    posterior: bool = False,
    encoder: Encoder | None = None,
    approximation: str | None = None,
) -> Solver:
    """For a bound model, whose likelihood is to be evaluated about `passes` times.

    Args:
        posterior: Whether it is to condition, so that each task may go to a solver of its own.
        encoder: Finds the concrete stations and times that traced ones stand for.
    """
    wanted, layer = parse(solver), approximation_for(model, problem, approximation)
    if sparse := _sparse(model, problem, wanted, encoder, posterior):
        by_unknowns = layer == "laplace" and laplace.suits(model, problem)
        return (SparseLaplace if by_unknowns else _LAYERS[layer])(sparse) if layer else sparse
    if effects.are_regressors(model, problem):
        settings = {"posterior": posterior, "encoder": encoder, "approximation": approximation}
        inner = solver_for(*effects.for_planning(model, problem), solver, passes, **settings)
        return effects.WithEffects(inner)
    if isinstance(wanted, Neighbours):
        return _neighbours(wanted, model, problem, build=not posterior)
    if posterior and layer is None and problem.events is None:
        return choice.Cheapest(wanted)
    try:
        exact, layout = _exact(model, problem, wanted, passes, encoder and encoder.grid)
    except TooLargeError as error:
        fallback = wanted == "auto" and layer is None and not is_traced(problem.sites)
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
    found = exact if layer is None else _LAYERS[layer](exact)
    return found if layout is None else OnGrid(found, layout)


def _sparse(
    model: Model,
    problem: Problem,
    wanted: str | Neighbours,
    encoder: Encoder | None,
    posterior: bool,
) -> Sparse | None:
    """The sparse solver, if it is asked for, or if it is the one for this model."""
    own = problem if is_gaussian(model, problem) else with_pseudo_variances(problem)
    if wanted != "sparse":
        suited = wanted == "auto" and (markov_kernels(model) or model.has_effects)
        if not suited or why_not_sparse(model, own) or _filter_is_quicker(model, own):
            return None
    places = None
    try:
        plan = choice.plans(model, own, "likelihood", "sparse")[0]
    except TracedPlacesError:
        if (places := encoder and encoder.concrete_sites()) is None:
            raise
        plan = choice.plans(model, replace(own, sites=places), "likelihood", "sparse")[0]
    if not affordable(plan):
        choice.refuse(model, problem, "likelihood", [plan])
    stations = None
    if posterior and encoder and problem.events is not None and is_traced(problem.sites.identity):
        stations = encoder.concrete_stations()
    return replace(
        plan.solver, places=places, stations=None if stations is None else count_stations(stations)
    )  # pyright: ignore[reportReturnType]


def _filter_is_quicker(model: Model, problem: Problem) -> bool:
    """Over a long series at few sites it is, and it also gives residuals and leads in one pass."""
    if problem.events is not None or problem.shape[0] <= _FEW_TIMES:
        return False
    if effects.are_regressors(model, problem):
        model, problem = effects.for_planning(model, problem)
    plans = [p for p in choice.offers(model, problem, "likelihood") if not isinstance(p, str)]
    nodes = sum(field.structure().size for field in markov_kernels(model))
    # A dissection of space and time costs about the cube of the nodes at each time, too.
    most = costs.flops(costs.Work(products=30.0 * nodes**3, kernels=100), times=problem.shape[0])
    return any(affordable(plan) and plan.flops < most for plan in plans)


def _neighbours(solver: Neighbours, model: Model, problem: Problem, *, build: bool) -> Neighbours:
    if not is_gaussian(model, problem):
        raise ValueError(
            f"the neighbours solver cannot take {_readings(model)}, as pseudo-readings need an "
            "exact solver; use solver='auto', with "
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
    gaussian = is_gaussian(model, problem)

    def offers(problem: Problem) -> list[Plan | str]:
        own = problem if gaussian else with_pseudo_variances(problem)
        return choice.offers(model, own, "likelihood", name)

    as_given, on_grid = offers(problem), []
    if grid := _grid(model, problem, as_given, find_grid):
        on_grid = offers(grid.lay_out(problem))
        on_grid = [o for o in on_grid if isinstance(o, str) or o.solver.name != "joint"]
    found = on_grid + as_given if name != "auto" else as_given + on_grid
    if not gaussian and name != "auto" and all(isinstance(o, str) for o in found):
        raise ValueError(
            f"the {name} solver cannot take {_readings(model)}, under which "
            f"each reading has a variance of its own: {found[0]}; use solver='auto'"
        )
    possible = choice.ranked(found, "likelihood", name, passes)
    best = next(filter(affordable, possible), None)
    if best is None:
        choice.refuse(model, problem, "likelihood", possible)
    cells = problem.values.size
    slow = problem.events is not None and best.solver.name == "joint" and name == "auto"
    if slow and cells > costs.MOST_SCATTERED and gaussian:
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
