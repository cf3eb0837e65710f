"""One Cholesky factor of the covariance of all the cells: any stationary model, if it is small."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array

from stjax.kalman.forms import delayed
from stjax.models.model import Model
from stjax.models.pairs import as_seen_from, why_no_pairs
from stjax.models.problem import Observations, Problem
from stjax.numerics.derivatives import with_gradient
from stjax.numerics.gls import Flat, Profile, profile, regress
from stjax.numerics.linalg import eliminate
from stjax.solvers import costs
from stjax.solvers.columns import Field, Smoothed
from stjax.solvers.precision import Precision
from stjax.solvers.solver import Parts, Plan, Task
from stjax.solvers.structured import StructuredSolver
from stjax.space.events import Events
from stjax.space.sites import Sites


class JointField(Field):
    """The Cholesky factor over `(time, site, variable)` cells, and the whitened columns.

    Attributes:
        order: That of the rows of a list, if they were sorted by time.
    """

    timed: ClassVar[tuple[str, ...]] = ("times",)

    factor: Array
    white: Array
    seen: Array
    lead: int | None
    horizon: int
    times: Array
    order: Array | None

    def at(self, parts: Parts, sites: Sites, targets: Sites, skip: Any) -> tuple[Array, Array]:
        sites = sites if self.order is None else sites.take(self.order)
        steps, parts = len(self.seen), as_seen_from(sites, parts)
        cross = sum(part.cross_cov(sites, targets, steps + self.horizon) for part in parts)
        cross = jnp.where(self.seen, jnp.asarray(cross)[self.times, :, :, :steps], 0)
        shape = cross.shape[:3]
        white = solve_triangular(self.factor, cross.reshape(-1, self.seen.size).T, lower=True)
        white = white.T.reshape(*shape, -1)
        if self.lead is not None and isinstance(sites, Events):
            assert isinstance(targets, Events)
            past = jnp.repeat(sites.step, self.seen.shape[2]) <= targets.step[:, None] - self.lead
            white *= past[:, None]
        elif self.lead is not None:
            # Cells are in time order, so the first rows of the factor are those of the past.
            times = jnp.repeat(jnp.arange(steps), self.seen[0].size)
            white *= (times <= self.times[:, None] - self.lead)[:, None, None]
        prior = sum(part.prior_variance(sites, targets, steps + self.horizon) for part in parts)
        prior = jnp.broadcast_to(prior, (steps + self.horizon, *shape[1:]))[self.times]
        return white @ self.white, prior - (white**2).sum(axis=3)

    def width(self, sites: Sites, steps: int) -> int:
        return 3 * self.seen.size * (len(self.seen) + self.horizon) // steps


class Joint(StructuredSolver):
    """`O((N T)³)`."""

    name: ClassVar[str] = "joint"
    takes_lists: ClassVar[bool] = True

    @classmethod
    def plan(cls, model: Model, problem: Problem, task: Task) -> Plan | str:
        if task == "update":
            return "it keeps no state from which to go on"
        if problem.events is not None and (reason := why_no_pairs(model, problem.events)):
            return reason
        parts = as_seen_from(problem.sites, model.parts)
        if any(part.markov and part.outline(problem.sites)[1] for part in parts):
            return "it takes no diffuse start; give the process initial_cov="
        cells = float(problem.shape[0] * problem.shape[1] * problem.shape[2])
        return Plan(cls(), costs.flops(costs.Work(factors=cells**3, kernels=250)), 8 * 8 * cells**2)

    def for_many_solves(self, parts: Any, observations: Observations) -> Any:
        """The components' covariance, whose kernels can cost more than its factor."""
        if not isinstance(parts, tuple):
            return parts
        sites, size = observations.sites, observations.seen.size
        parts = as_seen_from(sites, parts)
        cov = sum(part.cross_cov(sites, sites, len(observations.seen)) for part in parts)
        return jnp.reshape(cov, (size, size))

    def _system(self, parts: Parts, observations: Observations) -> tuple[Array, Array]:
        """The covariance and the columns. A gap is a cell of its own, of variance 1 and value 0."""
        seen, cov = observations.seen.ravel(), self.for_many_solves(parts, observations)
        noise = jnp.broadcast_to(observations.noise, observations.seen.shape).ravel()
        cov = cov + jnp.diag(noise)
        columns = observations.columns().reshape(seen.size, -1) * seen[:, None]
        return jnp.where(seen & seen[:, None], cov, jnp.eye(seen.size)), columns

    def factor(self, parts: Parts, observations: Observations) -> tuple[Array, Array]:
        """The Cholesky factor, and the columns whitened by it."""
        return _whitened(*self._system(parts, observations))

    def likelihood(self, parts: Parts, observations: Observations, reml: bool) -> Profile:
        return _likelihood(self._system(parts, observations), observations.integrated(reml))

    def smooth(
        self, parts: Parts, observations: Observations, lead: int | None, horizon: int, after: Any
    ) -> Smoothed:
        events, order, grams = observations.sites, None, None
        if lead is not None and isinstance(events, Events):
            order = jnp.argsort(events.step)
            observations = observations.take(order)
        factor, white = self.factor(parts, observations)
        if lead is not None and isinstance(events, Events):
            by_row = white.reshape(len(events), -1, white.shape[1])
            by_time = jax.ops.segment_sum(
                by_row.swapaxes(1, 2) @ by_row, events.step[order], events.span
            )
            grams = delayed(jnp.cumsum(by_time, axis=0), lead)
        elif lead is not None:
            by_time = white.reshape(len(observations.seen), -1, white.shape[1])
            by_time = jnp.pad(by_time, ((0, horizon), (0, 0), (0, 0)))
            grams = delayed(jnp.cumsum(by_time.swapaxes(1, 2) @ by_time, axis=0), lead)
        times = jnp.arange(len(observations.seen) + horizon)
        field = JointField(factor, white, observations.seen, lead, horizon, times, order)
        return Smoothed(field, _logdet(factor), white.T @ white, grams, None)

    def held_out(self, parts: Parts, observations: Observations) -> tuple[Array, Array]:
        """In a list, a station is all the rows that share an identity."""
        if not isinstance(observations.sites, Events):
            return super().held_out(parts, observations)
        factor, white = self.factor(parts, observations)
        identity, seen = jnp.eye(len(factor)), observations.seen.ravel()
        solved = solve_triangular(factor, white, lower=True, trans=1)
        fit = regress(observations.with_prior(white.T @ white), white.shape[1] - 1)
        trend, residual = solved[:, :-1] @ fit.root, solved @ jnp.append(-fit.coefficients[:, 0], 1)
        precision = cho_solve((factor, True), identity) - trend @ trend.T

        station = jnp.repeat(observations.sites.identity, observations.seen.shape[2])
        regressors = observations.columns().reshape(len(seen), -1) * seen[:, None]
        regressors = regressors[:, observations.penalised : -1]
        kept = seen & _others_determine(jax.lax.stop_gradient(regressors), station)
        blocks = jnp.where(
            kept & kept[:, None] & (station == station[:, None]), precision, identity
        )
        inverse = solve_triangular(jnp.linalg.cholesky(blocks), identity, lower=True)
        found = inverse.T @ (inverse @ (residual * kept)), (inverse**2).sum(axis=0)
        errors, variance = (
            jnp.where(kept, x, jnp.nan).reshape(observations.seen.shape) for x in found
        )
        return errors, variance

    def precision(self, parts: Parts, observations: Observations) -> Precision:
        factor, white = self.factor(parts, observations)
        shape = observations.seen.shape
        inverse = solve_triangular(factor, jnp.diag(observations.seen.ravel() * 1.0), lower=True)
        by_site = (
            inverse.reshape(-1, *shape).transpose(2, 0, 1, 3).reshape(shape[1], len(factor), -1)
        )
        solved = (inverse.T @ white).reshape(*shape, -1)
        return Precision(by_site.swapaxes(1, 2) @ by_site, solved, white.T @ white)


def _others_determine(regressors: Array, station: Array) -> Array:
    """For each cell, whether the other stations' rows of the design have the rank of them all."""
    if not regressors.shape[1]:
        return jnp.ones(len(station), bool)
    whole = regressors.T @ regressors
    needed = eliminate(whole)[1] > 0

    def without(own: Array) -> Array:
        rest = regressors * (station != own)[:, None]
        return ((eliminate(rest.T @ rest)[1] > 1e-11 * jnp.diag(whole)) | ~needed).all()

    return jax.lax.map(without, station, batch_size=min(len(station), 64))


def _whitened(cov: Array, columns: Array) -> tuple[Array, Array]:
    factor = jnp.linalg.cholesky(cov)
    return factor, solve_triangular(factor, columns, lower=True)


def _value(system: tuple[Array, Array], flat: Flat) -> Profile:
    factor, white = _whitened(*system)
    return profile(_logdet(factor), white.T @ white, flat)[0]


def _value_and_gradient(system: tuple[Array, Array], flat: Flat) -> tuple[Profile, Any]:
    """With `S = K⁻¹ Z M`, the gradient is `(S Sᵀ − K⁻¹) / 2` in `K`, and `−S Mᵀ` in `Z`."""
    factor, white = _whitened(*system)
    result, mixing = profile(_logdet(factor), white.T @ white, flat)
    inverse = cho_solve((factor, True), jnp.eye(len(factor), dtype=factor.dtype))
    solved = solve_triangular(factor, white @ mixing, lower=True, trans=1)
    return result, ((solved @ solved.T - inverse) / 2, -solved @ mixing.T)


_likelihood = with_gradient(_value, _value_and_gradient)


def _logdet(factor: Array) -> Array:
    return 2 * jnp.log(jnp.diag(factor)).sum()
