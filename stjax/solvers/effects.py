"""Random effects beside any solver, as regressors whose coefficients are standard normal.

A solver already carries the trend's columns and integrates some of them out. The effects are more
such columns, with the identity added to their block of the Gram matrix (Henderson 1975).
"""

from collections import OrderedDict
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from stjax.models.model import Model
from stjax.models.problem import Problem, side_by_side
from stjax.numerics import compiling
from stjax.numerics.arrays import Numbers, is_traced, namespace
from stjax.numerics.parameters import replace
from stjax.solvers import unseen
from stjax.solvers.posterior import Evaluation, Posterior
from stjax.solvers.request import Listed, Moments, Request, Sum
from stjax.solvers.solver import Parts, Plan, Solver, Task
from stjax.space.events import Events, cells_of
from stjax.space.sites import CELL, SiteCovariates, Sites


def are_regressors(model: Model, problem: Problem) -> bool:
    """Whether the model has effects that can be carried so. Several variables share each column,
    and could not each scale it by a variance of their own."""
    return model.has_effects and problem.shape[2] == 1 and not all(p.is_effect for p in model.parts)


def without_effects(model: Model) -> Model:
    fields = OrderedDict((k, part) for k, part in model.components.items() if not part.is_effect)
    return replace(model, components=fields, tied=None)


def for_fields(model: Model, sites: Sites) -> Any:
    """The sites with only the covariates that the other components read."""
    read = {CELL + name for name in without_effects(model).cell_covariates}
    kept = {k: v for k, v in sites.covariates.items() if k in read or not k.startswith(CELL)}
    return replace(sites, covariates=SiteCovariates(kept))


def for_planning(model: Model, problem: Problem) -> tuple[Model, Problem]:
    """The other components, and a problem whose design has the size that they will be given."""
    count = 0
    for form in (part.gmrf() for part in _effects(model)):
        count += (form.nodes or 0) * form.time.outline().series if form else 0
    shape = (*problem.shape[:2], count + problem.design.shape[2])
    sites, design = for_fields(model, problem.sites), np.broadcast_to(0.0, shape)
    return without_effects(model), replace(problem, sites=sites, design=design)


def _effects(model: Model) -> Parts:
    return tuple(part for part in model.parts if part.is_effect)


@compiling.jit
def _regressors(effects: Parts, sites: Sites, steps: Numbers) -> Float[Array, "#time site column"]:
    if isinstance(sites, Events):
        return jnp.hstack([part.regressors(sites) for part in effects])[None]
    timed = any(column.shape[1:] > (1,) for column in sites.covariates.values())
    steps = steps if timed else steps[:1]
    step, site = jnp.repeat(steps, len(sites)), np.tile(np.arange(len(sites)), len(steps))
    events = Events.of(cells_of(sites, site, step), step, step, 1)
    return _regressors(effects, events, steps).reshape(len(steps), len(sites), -1)


def _lowered(model: Model, problem: Problem) -> tuple[Model, Problem]:
    effects = _regressors(_effects(model), problem.sites, np.arange(problem.shape[0]))
    effects = effects if is_traced(effects) else np.asarray(effects)
    sites = for_fields(model, problem.sites)
    return without_effects(model), replace(problem, sites=sites, effects=effects)


class WithEffects(Solver):
    """Takes the effects out of each model, and hands them to `inner` as a problem's `effects`."""

    inner: Solver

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

    @property
    def core(self) -> Solver:
        return self.inner.core

    def evaluate(self, model: Model, problem: Problem, reml: bool) -> Evaluation:
        return self.inner.evaluate(*_lowered(model, problem), reml)

    def with_trend(self, model: Model, problem: Problem, reml: bool) -> Evaluation:
        return self.inner.with_trend(*_lowered(model, problem), reml)

    def condition(
        self, model: Model, problem: Problem, known: Evaluation | None = None
    ) -> Posterior:
        return EffectsPosterior(
            model, problem, self.inner.condition(*_lowered(model, problem), known)
        )

    def cost(self, model: Model, problem: Problem, task: Task = "likelihood") -> Plan:
        return self.inner.cost(*for_planning(model, problem), task)._replace(solver=self)

    def prepare(self, model: Model, problem: Problem) -> Self:
        return replace(self, inner=self.inner.prepare(*_lowered(model, problem)))

    def at(self, place: Array) -> Self:
        return replace(self, inner=self.inner.at(place))

    def resumed(self, memory: Any) -> Self:
        return replace(self, inner=self.inner.resumed(memory))

    def rough(self) -> Self | None:
        inner = self.inner.rough()
        return inner and replace(self, inner=inner)

    def refined(self, model: Model, problem: Problem) -> Self:
        return replace(self, inner=self.inner.refined(*_lowered(model, problem)))

    def diagnose(self, model: Model, problem: Problem) -> None:
        self.inner.diagnose(*_lowered(model, problem))

    def variance_error(self, model: Model, problem: Problem, trend: np.ndarray) -> float:
        return self.inner.variance_error(*_lowered(model, problem), trend)

    def trend_warning(
        self, model: Model, problem: Problem, to_terms: np.ndarray, terms: Sequence[str]
    ) -> str | None:
        plain = replace(problem, sites=for_fields(model, problem.sites))
        return self.inner.trend_warning(without_effects(model), plain, to_terms, terms)


class EffectsPosterior(Posterior):
    """That of the other components, whose requests gain the effects' columns."""

    model: Model
    problem: Problem
    inner: Posterior

    def _lowered(self, request: Request) -> Request:
        def design(chunk: np.ndarray) -> Numbers:
            effects = _regressors(_effects(self.model), request.sites.take(chunk), request.steps)
            return side_by_side(effects, request.design(chunk))

        return request._replace(sites=for_fields(self.model, request.sites), design=design)

    @property
    def _nodes(self) -> unseen.Nodes:
        forms = ((part, part.gmrf()) for part in _effects(self.model))
        return unseen.independent((part, form.nodes or 0) for part, form in forms if form)

    def _listed(self, request: Request) -> Listed:
        return Listed.of(request._replace(design=lambda _: np.zeros((1, 1, 0))), self.problem)

    def moments(self, request: Request, lead: int | None = None) -> Moments:
        return self._with_new_groups(self.inner.moments(self._lowered(request), lead), request)

    def _with_new_groups(self, found: Moments, request: Request) -> Moments:
        if not self._nodes:
            return found
        listed = self._listed(request)
        more = _unseen_variance(self._nodes, listed.events).reshape(listed.shape)
        return Moments(found.mean, namespace(more, found).add(found.variance, more))

    def errors(self, key: PRNGKeyArray, request: Request, count: int) -> Numbers:
        errors = self.inner.errors(key, self._lowered(request), count)
        if not self._nodes:
            return errors
        return errors + unseen.errors(
            jax.random.fold_in(key, 1), self._nodes, self._listed(request), count
        )

    def variance_of_sums(self, request: Request, sums: list[Sum]) -> np.ndarray | None:
        found = self.inner.variance_of_sums(self._lowered(request), sums)
        if found is None or not self._nodes:
            return found
        listed = self._listed(request)
        more = unseen.variance_of_sums(self._nodes, listed, listed.weights(sums))
        return found + more.reshape(found.shape)

    def at_cells(self, lead: int | None = None) -> Moments:
        return self._with_new_groups(self.inner.at_cells(lead), Request.at_cells_of(self.problem))

    def one_step_ahead(self) -> Moments:
        return self.inner.one_step_ahead()

    def cavities(self) -> Moments:
        return self.inner.cavities()

    def leave_site_out(self) -> Moments | None:
        return self.inner.leave_site_out()


_unseen_variance = compiling.jit(unseen.variance)
