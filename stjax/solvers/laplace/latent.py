"""A Gaussian field under readings from a family, and what a solver can say about it.

With `K` the covariance of `eta` and `D` the variances of pseudo-readings `z`, a solver's likelihood
has the gradient `-(K + D)⁻¹ z` in `z`. That is linear, so linearising it keeps the solver's
factorisation, and further solves cost only their passes over the data.
"""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from stjax.models.families.family import SUPPORTS, Family
from stjax.models.model import Model
from stjax.models.problem import Observations, Problem, observe
from stjax.numerics.gls import Profile
from stjax.numerics.parameters import replace
from stjax.solvers.laplace.separation import SeparationPrior, can_separate
from stjax.solvers.pseudo import working_model
from stjax.solvers.solver import Parts
from stjax.solvers.structured import StructuredSolver


class Latent(eqx.Module):
    """Arrays are over `(time, site, variable)`, and what the methods return is harmless in gaps.

    Attributes:
        mean: Of `eta`, before any reading.
        values: The readings, with some valid value in the gaps.
        observations: The sites, the gaps, the trend's design and any noise within `eta`.
        prior: On the cells that the trend separates. It counts as a part of their log-density.
    """

    solver: StructuredSolver
    parts: Parts
    family: Family
    mean: Array
    values: Array
    observations: Observations
    prior: SeparationPrior

    @classmethod
    def of(
        cls, solver: Any, model: Model, problem: Problem, prior: SeparationPrior | None = None
    ) -> "Latent":
        """With a trend of 0. With no `solver`, it serves only cell by cell."""
        family: Any = model.family
        gaps = jnp.isnan(problem.values)
        zeros, no_terms = jnp.where(gaps, jnp.nan, 0), problem.design[..., :0]
        blank = replace(problem, values=zeros, design=no_terms, censored=None)
        observations = observe(working_model(model), blank)[0]
        mean = -observations.data[..., 0]
        values = jnp.where(gaps, SUPPORTS[family.support].example, problem.values)
        observations = replace(observations, data=None, design=jnp.asarray(problem.regressors))
        parts = solver and solver.for_many_solves(model.parts, observations)
        prior = SeparationPrior.of(family, problem) if prior is None else prior
        return cls(
            solver, parts, family.with_trials(problem.trials), mean, values, observations, prior
        )

    @property
    def seen(self) -> Array:
        return self.observations.seen

    @property
    def terms(self) -> int:
        """The number of the trend's coefficients."""
        return self.observations.terms - self.observations.penalised

    def with_trend(self, coefficients: Array) -> Self:
        """Plus the trend with these flattened `(term, variable)` coefficients."""
        design = self.observations.design[..., self.observations.penalised :]
        trend = design @ coefficients.reshape(design.shape[2], self.mean.shape[2])
        return replace(self, mean=self.mean + jnp.where(self.seen, trend, 0))

    def log_density(self, eta: Array) -> Array:
        return jnp.where(self.seen, self.family.log_density(self.values, eta), 0) + self.prior.log(
            eta
        )

    def log_kernel(self, eta: Array) -> Array:
        return jnp.where(self.seen, self.family.log_kernel(self.values, eta), 0) + self.prior.log(
            eta
        )

    def score(self, eta: Array) -> Array:
        return jnp.where(self.seen, self.family.score(self.values, eta), 0) + self.prior.score(eta)

    def curvature(self, eta: Array) -> Array:
        return jnp.where(self.seen, self.family.curvature(self.values, eta), 0) + self.prior.weight

    def unit(self, weights: Array) -> Array:
        """A large change of `eta` in each variable: 1, unless it has the units of the readings."""
        if self.family.support != "real":
            return jnp.ones((), weights.dtype)
        total = jnp.where(self.seen, weights, 0).sum(axis=(0, 1))
        ratio = jnp.where(total > 0, self.seen.sum(axis=(0, 1)) / total, 1)
        return jax.lax.stop_gradient(jnp.sqrt(ratio))

    def inverted(self, weights: Array) -> Array:
        """Variances from precisions. Beyond 1e9 squared units, rounding would swamp the field."""
        least = jnp.finfo(weights.dtype).eps ** 0.6 / self.unit(weights) ** 2
        return 1 / jnp.where(self.seen, jnp.maximum(weights, least), 1)

    def variances(self, eta: Array) -> Array:
        """Of the pseudo-readings that stand for the readings around `eta`.

        The likelihood takes `score² / precision` out and puts it back, which must leave digits.
        """
        least = jnp.finfo(eta.dtype).eps ** 0.5 * jax.lax.stop_gradient(self.score(eta)) ** 2
        information = self.family.information(self.values, eta) + self.prior.weight
        return self.inverted(jnp.maximum(information, least))

    def skew(self, eta: Array, spread: Array | None = None) -> Array:
        """What to add to the pseudo-readings at the mode, so that smoothing them gives the mean.

        To first order the mean exceeds the mode by `Σ (ℓ''' diag Σ) / 2`, where `Σ` is the
        posterior covariance. `spread` is its diagonal; by default that given all the readings.
        """
        if self.family.constant_information:
            return jnp.zeros_like(eta)
        variances, derivatives = jax.jvp(self.variances, (eta,), (jnp.ones_like(eta),))
        if spread is None:
            inverse = -2 * jax.grad(lambda d: self.gaussian(0 * eta, d).value)(variances)
            spread = variances * jnp.clip(1 - variances * inverse, 0, 1)
        return jnp.where(self.seen, spread * derivatives / variances / 2, 0)

    def step_variances(self, eta: Array) -> Array:
        """The same, for a step towards the mode."""
        return self.inverted(self.family.step_weight(self.values, eta) + self.prior.weight)

    def first_step(self) -> tuple[Array, Array]:
        """Where to expand the log-density before anything is known, and the variances there."""
        eta, weights = self.family.first_step(jnp.where(self.seen, self.values, jnp.nan), self.mean)
        if can_separate(self.family):
            eta = jnp.where(self.prior.weight > 0, self.prior.centre, eta)
            weights = jnp.where(
                self.prior.weight > 0, self.family.step_weight(self.values, eta), weights
            )
        return jnp.where(self.seen, eta, 0), self.inverted(weights + self.prior.weight)

    def gaussian(self, centred: Array, variances: Array, *, trend: bool = False) -> Profile:
        """The likelihood of pseudo-readings less `mean`; with `trend`, regressed on the design."""
        known = self.observations
        observations = replace(
            known,
            data=jnp.where(self.seen, centred, 0)[..., None],
            design=known.design if trend else known.design[..., : known.penalised],
            noise=known.noise + variances,
        )
        return self.solver.likelihood(self.parts, observations, False)

    def solve(self, centred: Array, variances: Array) -> Array:
        """`(K + D)⁻¹ centred`, with any diffuse start projected out."""
        return -jax.grad(lambda z: self.gaussian(z, variances).value)(centred)

    def factorised(self, variances: Array) -> Callable[[Array], Array]:
        """`solve` with these variances, for many right-hand sides in turn."""
        return jax.linearize(lambda z: self.solve(z, variances), jnp.zeros_like(self.mean))[1]
