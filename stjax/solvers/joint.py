"""One Cholesky factor of the covariance of all the cells: any stationary model, if it is small."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

from stjax.kalman.forms import delayed
from stjax.models.model import Model
from stjax.models.problem import Observations, Problem
from stjax.numerics.gls import Profile, profile
from stjax.solvers.solver import Field, Parts, Plan, Posterior, Precision, Solver, Task
from stjax.space.sites import Sites


class JointField(Field):
    """The Cholesky factor over `(time, site, variable)` cells, and the whitened columns."""

    timed: ClassVar[tuple[str, ...]] = ("times",)

    factor: Array
    white: Array
    seen: Array
    lead: int | None
    horizon: int
    times: Array

    def at(self, parts: Parts, sites: Sites, targets: Sites, skip: Any) -> tuple[Array, Array]:
        steps = len(self.seen)
        cross = sum(part.cross_cov(sites, targets, steps + self.horizon) for part in parts)
        cross = jnp.where(self.seen, jnp.asarray(cross)[self.times, :, :, :steps], 0)
        shape = cross.shape[:3]
        white = solve_triangular(self.factor, cross.reshape(-1, self.seen.size).T, lower=True)
        white = white.T.reshape(*shape, -1)
        if self.lead is not None:
            # Cells are in time order, so the first rows of the factor are those of the past.
            times = jnp.repeat(jnp.arange(steps), self.seen[0].size)
            white *= (times <= self.times[:, None] - self.lead)[:, None, None]
        prior = sum(part.prior_variance(sites, targets, steps + self.horizon) for part in parts)
        prior = jnp.broadcast_to(prior, (steps + self.horizon, *shape[1:]))[self.times]
        return white @ self.white, prior - (white**2).sum(axis=3)

    def width(self, sites: Sites, steps: int) -> int:
        return 3 * self.seen.size * (len(self.seen) + self.horizon) // steps


class Joint(Solver):
    """`O((N T)³)`."""

    name: ClassVar[str] = "joint"

    @classmethod
    def plan(cls, model: Model, problem: Problem, task: Task) -> Plan | str:
        if task == "update":
            return "it keeps no state from which to go on"
        if any(part.markov and part.outline(problem.sites)[1] for part in model.parts):
            return "it takes no diffuse start; give the process initial_cov="
        cells = float(problem.shape[0] * problem.shape[1] * problem.shape[2])
        return Plan(cls(), 4 * cells**3 + 1e7, 8 * 8 * cells**2)

    def _factor(self, parts: Parts, observations: Observations) -> tuple[Array, Array]:
        sites, seen = observations.sites, observations.seen.ravel()
        cov = sum(part.cross_cov(sites, sites, len(observations.seen)) for part in parts)
        noise = jnp.broadcast_to(observations.noise, observations.seen.shape).ravel()
        cov = jnp.reshape(cov, (seen.size, seen.size)) + jnp.diag(noise)
        factor = jnp.linalg.cholesky(jnp.where(seen & seen[:, None], cov, jnp.eye(seen.size)))
        columns = observations.columns().reshape(seen.size, -1) * seen[:, None]
        return factor, solve_triangular(factor, columns, lower=True)

    def likelihood(self, parts: Parts, observations: Observations, reml: bool) -> Profile:
        factor, white = self._factor(parts, observations)
        return profile(_logdet(factor), white.T @ white, reml * observations.terms)[0]

    def posterior(
        self, parts: Parts, observations: Observations, lead: int | None, horizon: int, after: Any
    ) -> Posterior:
        factor, white = self._factor(parts, observations)
        grams = None
        if lead is not None:
            by_time = white.reshape(len(observations.seen), -1, white.shape[1])
            by_time = jnp.pad(by_time, ((0, horizon), (0, 0), (0, 0)))
            grams = delayed(jnp.cumsum(by_time.swapaxes(1, 2) @ by_time, axis=0), lead)
        times = jnp.arange(len(observations.seen) + horizon)
        field = JointField(factor, white, observations.seen, lead, horizon, times)
        return Posterior(field, _logdet(factor), white.T @ white, grams, None)

    def precision(self, parts: Parts, observations: Observations) -> Precision:
        factor, white = self._factor(parts, observations)
        shape = observations.seen.shape
        inverse = solve_triangular(factor, jnp.diag(observations.seen.ravel() * 1.0), lower=True)
        by_site = (
            inverse.reshape(-1, *shape).transpose(2, 0, 1, 3).reshape(shape[1], len(factor), -1)
        )
        solved = (inverse.T @ white).reshape(*shape, -1)
        return Precision(by_site.swapaxes(1, 2) @ by_site, solved, white.T @ white)


def _logdet(factor: Array) -> Array:
    return 2 * jnp.log(jnp.diag(factor)).sum()
