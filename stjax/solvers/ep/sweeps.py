"""Parallel expectation propagation (Rasmussen and Williams 2006, section 3.6), around any solver.

With pseudo-readings `z` of variances `d`, and `g` their Gaussian likelihood, one gradient of `g`
gives `α = (K + D)⁻¹ z` and `p = diag (K + D)⁻¹`. A cavity has the mean `z - α / p` and the variance
`1 / p - d`. At the fixed point, with `Z` the mass of a cavity times its reading's term:

    log p(y) ≈ log g(z) + Σ [log Z - log N(z; cavity mean, 1 / p)]

That is stationary in the pseudo-readings and the cavities, so the gradient holds them fixed. For
the same reason the best trend is that of least squares on the pseudo-readings, within each sweep.
A term that is not log-concave can ask for a negative variance, which no solver takes. It then
matches the mean alone, and the gradient goes through the fixed point.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from stjax.models.model import Model
from stjax.models.problem import Centring, Observations, Problem, bounds, observe
from stjax.numerics.anderson import FixedPoint, Map, Step, settle
from stjax.numerics.derivatives import with_gradient
from stjax.numerics.gls import Profile, Regression
from stjax.numerics.parameters import replace
from stjax.solvers.ep.terms import Bounds, Cavity, FamilyTerms, Terms, guarded
from stjax.solvers.laplace.latent import Latent
from stjax.solvers.structured import StructuredSolver


def cavities(
    likelihood: Callable[[Array, Array], Profile], values: Array, variances: Array, active: Array
) -> Cavity:
    """From `likelihood(values, variances)`, that of the pseudo-readings."""
    by_values, by_variances = jax.grad(lambda *x: likelihood(*x).value, (0, 1))(values, variances)
    # A reading that alone determines a diffuse state has a flat cavity, and `p` is 0.
    least = jnp.finfo(values.dtype).eps ** 0.6 / jnp.where(active, variances, 1)
    total = 1 / jnp.where(active, jnp.maximum(by_values**2 - 2 * by_variances, least), 1)
    mean, variance = values + by_values * total, total - variances
    return Cavity(jnp.where(active, mean, 0), jnp.where(active, variance, 1))


def tolerance(terms: Terms, dtype: Any) -> float:
    """Where the value is not stationary in the pseudo-readings, it needs more of their digits."""
    return float(jnp.finfo(dtype).eps) ** (0.44 if terms.concave else 0.56)


class Sweep(Map):
    """One update of all the pseudo-readings at once.

    Attributes:
        observations: Their `data` are the exact readings, less `origin`.
    """

    solver: StructuredSolver
    parts: Any
    observations: Observations
    terms: Terms
    origin: Array

    @classmethod
    def of(
        cls, solver: StructuredSolver, model: Model, problem: Problem
    ) -> tuple["Sweep", Centring]:
        """Also what was taken out of the data."""
        if model.family is not None:
            latent = Latent.of(solver, model, problem)
            blank = replace(latent.observations, data=0 * latent.mean[..., None])
            terms = FamilyTerms(replace(latent, parts=None), problem.censored)
            no_shift = jnp.zeros((problem.design.shape[2], problem.shape[2]))
            centring = Centring(no_shift, (), no_shift.sum())
            return cls(solver, latent.parts, blank, terms, latent.mean), centring
        observations, centring = observe(model, problem)
        centred, seen = observations.data[..., 0], observations.seen
        terms = Bounds.of(jnp.asarray(bounds(model, problem)), centred, seen)
        origin = model.transform.forward(jnp.where(seen, problem.values, 1)) - centred
        parts = solver.for_many_solves(model.parts, observations)
        return cls(solver, parts, observations, terms, origin), centring

    def readings(self, natural: Array) -> tuple[Array, Array]:
        """The pseudo-readings beside any exact ones, and their variances."""
        active, exact = self.terms.active, self.observations.data[..., 0]
        return jnp.where(active, natural[1] / natural[0], exact), active / natural[0]

    def gaussian(self, values: Array, variances: Array) -> Profile:
        known = self.observations
        # A gap's variance has no effect, so long as it is positive.
        noise = known.noise + jnp.where(known.seen, variances, 1)
        observations = replace(known, data=values[..., None], noise=noise)
        return self.solver.likelihood(self.parts, observations, False)

    def __call__(self, x: Array) -> Step:
        return self.terms.matched(x, cavities(self.gaussian, *self.readings(x), self.terms.active))

    def guard(self, accelerated: Array, plain: Array) -> Array:
        return guarded(accelerated, plain)

    def settled(self, last: Array | None) -> FixedPoint:
        """From the natural parameters of an earlier call, if there are any."""
        start = self.terms.start(last)
        return settle(self, start, tolerance=tolerance(self.terms, start.dtype))


class Outcome(NamedTuple):
    """What comes with the approximate likelihood."""

    regression: Regression
    settled: FixedPoint


def _moving_part(sweep: Sweep, settled: FixedPoint) -> tuple[Array, Regression]:
    """`log g + Σ log Z`, which holds all that depends on the parameters directly."""
    found, terms = sweep.gaussian(*sweep.readings(settled.x)), sweep.terms
    least = jnp.finfo(settled.x.dtype).eps * terms.unit()
    cavity = settled.extra._replace(variance=jnp.maximum(settled.extra.variance, least))
    log_masses = jnp.where(terms.active, terms.tilted(cavity).log_mass, 0)
    return found.value + log_masses.sum(), found.regression


def _completed(value: Array, regression: Regression, sweep: Sweep, settled: FixedPoint) -> Profile:
    (values, variances), cavity = sweep.readings(settled.x), settled.extra
    total = cavity.variance + variances
    removed = jnp.log(2 * jnp.pi * total) + (values - cavity.mean) ** 2 / total
    value += jnp.where(sweep.terms.active, removed, 0).sum() / 2
    return Profile(jnp.where(settled.found, value, jnp.nan), Outcome(regression, settled))  # pyright: ignore[reportArgumentType]


def _value(sweep: Sweep, last: Array | None) -> Profile:
    settled = sweep.settled(last)
    return _completed(*_moving_part(sweep, settled), sweep, settled)


def _value_and_gradient(sweep: Sweep, last: Array | None) -> tuple[Profile, Any]:
    settled = sweep.settled(last)
    found, gradient = eqx.filter_value_and_grad(_moving_part, has_aux=True)(sweep, settled)
    return _completed(*found, sweep, settled), gradient


_stationary = with_gradient(_value, _value_and_gradient)


def approximate(sweep: Sweep, last: Array | None) -> tuple[Array, Outcome]:
    """The log-likelihood, less the constant of a Gaussian one; NaN if the sweeps did not settle."""
    found: Any = (_stationary if sweep.terms.concave else _value)(sweep, last)
    return found.value, found.regression
