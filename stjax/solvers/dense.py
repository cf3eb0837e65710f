"""The Kalman filter on all the sites at once: any Markov model, and any pattern of gaps."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from stjax.kalman import adjoint
from stjax.kalman.backward import score_pass
from stjax.kalman.forms import FORMS, Form, Sequential
from stjax.kalman.forward import run_filter
from stjax.kalman.operators import simplified, to_array
from stjax.kalman.precision import site_precisions
from stjax.kalman.statespace import StateSpace, System, add_models
from stjax.models.model import Model
from stjax.models.problem import Observations, Problem
from stjax.numerics.gls import Profile
from stjax.numerics.parameters import is_off, replace
from stjax.solvers import costs
from stjax.solvers.columns import Field, Smoothed
from stjax.solvers.costs import Work
from stjax.solvers.precision import Precision
from stjax.solvers.solver import Parts, Plan, Task
from stjax.solvers.structured import StructuredSolver
from stjax.space.sites import Sites


class StateField(Field):
    """Means `(time, state, column)` and covariances of the components' states, end to end."""

    means: Array
    covs: Array

    def at(self, parts: Parts, sites: Sites, targets: Sites, skip: Any) -> tuple[Array, Array]:
        steps = len(self.means)
        readouts = [part.unscaled.readout(sites, targets, steps, skip) for part in parts]
        if not _any_scaled(parts):
            means, variance = self.through(jnp.concatenate([r.loading for r in readouts], axis=2))
            return means, variance + sum(readout.variance for readout in readouts)
        shape = steps, len(targets)
        scales = [
            jnp.broadcast_to(p.scaling(targets, steps, skip), shape)[..., None] for p in parts
        ]
        pairs = list(zip(scales, readouts, strict=True))
        loading = jnp.concatenate([scale[..., None] * r.loading for scale, r in pairs], axis=3)
        variance = (jnp.einsum("tab,tmvb->tmva", self.covs, loading) * loading).sum(axis=3)
        variance += sum(scale**2 * readout.variance for scale, readout in pairs)
        return jnp.einsum("tmvs,tsj->tmvj", loading, self.means), variance

    def through(self, loading: Array) -> tuple[Array, Array]:
        """The moments of `loading @ state`, for a `(target, variable, state)` loading."""
        variance = (
            jnp.einsum("tab,mvb->tamv", self.covs, loading) * loading.transpose(2, 0, 1)
        ).sum(1)
        return jnp.einsum("mvs,tsj->tmvj", loading, self.means), variance

    def width(self, sites: Sites, steps: int) -> int:
        return sum(self.means.shape[1:]) + 4 * self.means.shape[1] // steps


def _any_scaled(parts: Parts) -> bool:
    return any(part.unscaled is not part for part in parts)


def _joined(parts: Parts, sites: Sites, steps: int, *, readable: bool) -> StateSpace:
    """The form of the sum. A component that is scaled gives it a design for each time."""
    forms = [
        part.unscaled.readable_space(sites)
        if readable or part.unscaled is not part
        else part.state_space(sites)
        for part in parts
    ]
    if not _any_scaled(parts):
        return add_models(forms)
    scales = jnp.broadcast_arrays(*(part.scaling(sites, steps) for part in parts))
    designs = [
        jnp.tile(scale, form.series // len(sites))[..., None] * to_array(form.design)
        for scale, form in zip(scales, forms, strict=True)
    ]
    design = jnp.concatenate(designs, axis=2)
    return replace(add_models(forms), design=design[0] if len(design) == 1 else design)


def as_series(array: Array) -> Array:
    """Merge the site and variable axes, with the site running fastest."""
    return array.swapaxes(1, 2).reshape(len(array), -1, *array.shape[3:])


def filter_inputs(form: StateSpace, columns: Array, after: Any = None) -> tuple[System, Array]:
    """The system and `(time, series, column)` data, with a column for each diffuse state first."""
    system = form.system(len(columns), columns.shape[2])
    if after is not None:
        system = system._replace(mean=after[0], cov=after[1])
    return system, jnp.pad(columns, ((0, 0), (0, 0), (len(form.diffuse), 0)))


class Dense(StructuredSolver):
    """`O(N³)` a step."""

    name: ClassVar[str] = "dense"

    form: Form

    @classmethod
    def filter_form(cls, problem: Problem) -> Form:
        return Sequential(steady=problem.gaps.ragged <= max(16, problem.shape[0] / 8))

    @classmethod
    def plan(cls, model: Model, problem: Problem, task: Task) -> Plan | str:
        if not model.markov:
            return "long memory has no finite state; give the process truncate=m for one"
        steps, sites, variables = problem.shape
        sizes = [part.outline(problem.sites) for part in model.parts]
        p, n = sites * variables, sum(states for states, _ in sizes)
        if task != "likelihood":
            n += p * sum(states == 0 for states, _ in sizes)
        columns = 1 + problem.design.shape[2] * variables + sum(diffuse for _, diffuse in sizes)
        products = 2 * p**3 + 6 * n * p * (n + p) + 12 * columns * (n + p) ** 2
        step = Work(products, 1.5 * p**3, elements=14 * (n + p) ** 2, kernels=25 * (p > 3))
        flops = costs.flops(step, times=steps)
        tape = steps * (n * n + n * p + p * p)
        if task == "likelihood":
            tape = min(tape, max(tape / adjoint.segments_for(steps, n, p), adjoint.TAPE_BYTES / 8))
        else:
            tape += 2 * steps * n * n
        numbers = tape + 30 * (n + p) ** 2 + 4 * steps * (n + p) * columns
        if task == "precision":
            slots = steps * variables
            flops += costs.flops(
                Work(4 * steps**1.5 * n * n * p + steps * slots * p * (2 * n + slots))
            )
            numbers += 5 * steps**2 * variables * p
        return Plan(cls(cls.filter_form(problem)), flops, 8 * numbers)

    def _inputs(
        self, form: StateSpace, observations: Observations, after: Any = None
    ) -> tuple[System, Array, Array]:
        steps, sites, variables = observations.seen.shape
        if form.series != sites * variables:
            raise ValueError(
                f"the components describe {form.series // sites} variable(s), but the data "
                f"have {variables}"
            )
        form = replace(form, design=simplified(form.design))
        system, columns = filter_inputs(form, as_series(observations.columns()), after)
        noise = observations.noise
        if not is_off(noise):
            noise = as_series(jnp.broadcast_to(noise, (len(noise), sites, variables)))
            if len(noise) == steps > 1:
                system.varying["obs_var"] = noise
            else:
                system.constant["obs_var"] = noise[0]
        return system, columns, as_series(observations.seen)

    def likelihood(self, parts: Parts, observations: Observations, reml: bool) -> Profile:
        form = _joined(parts, observations.sites, len(observations.seen), readable=False)
        flat = len(form.diffuse) + observations.integrated(reml)
        return self.form.likelihood(*self._inputs(form, observations), flat)

    def smooth(
        self, parts: Parts, observations: Observations, lead: int | None, horizon: int, after: Any
    ) -> Smoothed:
        form = _joined(parts, observations.sites, len(observations.seen) + horizon, readable=True)
        moments = self.form.moments(
            *self._inputs(form, observations.extended(horizon), after), lead
        )
        return Smoothed(StateField(moments.means, moments.covs), *moments[2:])

    def precision(self, parts: Parts, observations: Observations) -> Precision:
        form = _joined(parts, observations.sites, len(observations.seen), readable=False)
        system, columns, seen = self._inputs(form, observations)
        run = run_filter(system, columns, seen, steady=False)
        solved = score_pass(system, run, 0 * run.next_mean, lambda _, __, s: (None, s.observation))[
            2
        ]
        steps, sites, variables = observations.seen.shape
        solved = solved.reshape(steps, variables, sites, -1).swapaxes(1, 2)
        return Precision(site_precisions(system, run, sites), solved, run.gram())


class Parallel(Dense):
    """The same filter by `associative_scan`: `O(log T)` deep, for GPUs."""

    name: ClassVar[str] = "parallel"

    @classmethod
    def filter_form(cls, problem: Problem) -> Form:
        return FORMS[cls.name]

    @classmethod
    def plan(cls, model: Model, problem: Problem, task: Task) -> Plan | str:
        plan = super().plan(model, problem, "smooth" if task == "likelihood" else task)
        return plan if isinstance(plan, str) else plan._replace(bytes=10 * plan.bytes)


class SquareRoot(Parallel):
    """The same filter on square roots of covariances, which stay positive in float32."""

    name: ClassVar[str] = "sqrt"
