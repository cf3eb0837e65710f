"""`Sparse`: the solver of models whose components all have a sparse precision."""

from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from stjax.models.model import Model
from stjax.models.noise import Noise
from stjax.models.pairs import why_no_pairs
from stjax.models.problem import Observations, Problem, has_bounds
from stjax.numerics.arrays import Numbers, is_traced
from stjax.numerics.gls import Profile
from stjax.numerics.memory import memory_limit
from stjax.numerics.parameters import is_off, replace
from stjax.solvers import costs
from stjax.solvers.columns import Smoothed
from stjax.solvers.posterior import Evaluation, Posterior
from stjax.solvers.solver import Parts, Plan, Task
from stjax.solvers.sparse.layout import Layout, Recipe, pattern_of
from stjax.solvers.sparse.likelihood import Weighted, likelihood
from stjax.solvers.sparse.posterior import SparsePosterior
from stjax.solvers.sparse.system import System, assemble, prior_logdet, slots_of
from stjax.solvers.structured import StructuredSolver
from stjax.space.events import Events, as_events
from stjax.space.sites import Sites

_BYTES_A_VALUE = 150
"""While the pattern is built, and for its arrays afterwards."""


class _Prior(NamedTuple):
    system: System
    logdet: Array


class Sparse(StructuredSolver):
    """`O(n^1.5)` for `n` unknowns on a surface, and `O(n²)` in space and time.

    It conditions through a posterior of its own, and so has no `smooth`.

    Attributes:
        layout: `None` in the plan of a problem that is too large.
        work: Of a likelihood and its gradient, with the `bytes` that it takes.
        places: The concrete ones that the layout was made for, if the problem's are traced.
        stations: How many a list has, and the most rows of one, if that is known.
    """

    name: ClassVar[str] = "sparse"
    takes_lists: ClassVar[bool] = True

    layout: Any
    work: Numbers
    bytes: Numbers
    places: Sites | None = None
    stations: tuple[int, int] | None = eqx.field(static=True, default=None)
    slots: Numbers | None = None

    @classmethod
    def plan(cls, model: Model, problem: Problem, task: Task) -> Plan | str:
        return why_not_sparse(model, problem) or cls.planned(model, problem).cost(
            model, problem, task
        )

    @classmethod
    def planned(cls, model: Model, problem: Problem, targets: Events | None = None) -> Self:
        """With unknowns at the times of any `targets` too."""
        events = as_events(problem.sites, problem.shape[0], problem.step)
        if problem.events is None:  # Only the places of a grid can be traced.
            step, site = divmod(np.arange(len(events)), problem.shape[1])
            events = replace(events, step=step, identity=site)
        recipe = Recipe.of(model.parts, events, targets)
        if (needed := _BYTES_A_VALUE * recipe.values) > memory_limit():
            return cls(None, np.array(needed), np.array(needed))
        pattern, columns = pattern_of(recipe), 1 + problem.design.shape[2] * problem.shape[2]
        terms = sum(e.cells.shape[1] * e.series // problem.shape[2] for e in recipe.outlines)
        numbers = problem.values.size * terms * (terms / 2 + columns) + len(pattern.rows) * columns
        work = pattern.tree.work + costs.flops(costs.Work(elements=6 * numbers))
        needed += pattern.tree.bytes + 24 * numbers
        fits = needed <= memory_limit() and work <= costs.MOST_FLOPS
        return cls(pattern.layout if fits else None, np.array(work), np.array(needed))

    def cost(self, model: Model, problem: Problem, task: Task = "likelihood") -> Plan:
        if task == "update":
            raise ValueError("the sparse solver keeps no state from which to go on")
        passes = problem.values.size / 100 if task == "precision" else 1
        passes = len(self.layout.times) if task == "filter" and self.layout else passes
        return Plan(self, float(self.work) * passes, float(self.bytes), 2 * costs.COMPILING)

    def prepare(self, model: Model, problem: Problem) -> Self:
        if is_traced(self, model, problem, jax.device_put(0)):
            return self
        layout: Layout = jax.device_put(self.layout)
        events = as_events(problem.sites, problem.shape[0], problem.step)
        return replace(self, layout=layout, slots=slots_of(layout, model.parts, events))

    def for_many_solves(self, parts: Any, observations: Observations) -> _Prior:
        if isinstance(parts, _Prior):
            return parts
        events = as_events(observations.sites, len(observations.seen), 1.0)
        system = assemble(self.layout, parts, events, self.slots)
        return _Prior(system, prior_logdet(self.layout, parts))

    def likelihood(self, parts: Parts, observations: Observations, reml: bool) -> Profile:
        (system, logdet), data = (
            self.for_many_solves(parts, observations),
            Weighted.of(observations),
        )
        found = likelihood((system, data), self.layout, observations.integrated(reml))
        logdet += jnp.log(jnp.where(observations.seen.ravel(), data.precision, 1)).sum()
        return found._replace(value=found.value + logdet / 2)

    def smooth(
        self, parts: Parts, observations: Observations, lead: int | None, horizon: int, after: Any
    ) -> Smoothed:
        raise NotImplementedError("the sparse solver predicts through `condition`")

    def condition(
        self, model: Model, problem: Problem, known: Evaluation | None = None
    ) -> Posterior:
        return SparsePosterior.of(self, model, problem)


def why_not_sparse(model: Model, problem: Problem) -> str | None:
    for name, part in model.components.items():
        if part.gmrf() is None:
            return (
                f"{name or type(part).__name__} has no sparse precision, which needs SPDE, CAR, "
                "Leroux, BYM2, White or a basis in space, and Static, Independent, AR or "
                "RandomWalk with a proper start in time"
            )
    if problem.events is not None and (reason := why_no_pairs(model, problem.events)):
        return reason
    # Beside bounds, the pseudo-variances that a plan is given are not those of the exact readings.
    bounded = model.family is None and has_bounds(model, problem)
    silent = is_off(model.noise) and not model.known_variance
    if Noise.of(model, problem.known).is_off or (bounded and silent):
        return "it needs noise"
    return None
