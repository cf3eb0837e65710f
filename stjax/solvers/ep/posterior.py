"""The posterior under expectation propagation: a Gaussian one, from the pseudo-readings."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from stjax.models.model import Model
from stjax.models.pairs import prior_variance
from stjax.models.problem import Problem, ReadingError, noise_variance
from stjax.numerics import compiling
from stjax.numerics.anderson import Map, Step, settle
from stjax.numerics.arrays import Numbers, is_traced
from stjax.numerics.parameters import replace
from stjax.solvers.ep.sweeps import Sweep, tolerance
from stjax.solvers.ep.terms import Cavity, guarded
from stjax.solvers.posterior import Posterior
from stjax.solvers.pseudo import PseudoPosterior, with_pseudo_readings, working_model
from stjax.solvers.structured import StructuredSolver

_WIDEST = 400.0
"""In prior variances: the widest that a cavity may be, where the past does not bound the trend."""


class PropagatedPosterior(PseudoPosterior):
    """`solver` is that of the pseudo-readings' likelihood, and `gaussian` of their posteriors."""

    model: Model
    problem: Problem
    solver: StructuredSolver
    gaussian: StructuredSolver
    smoothed: Posterior
    trend: Numbers

    def filtered(self, trend: Numbers | None) -> Posterior:
        model, problem = self.model, self.problem
        *pseudo, unsettled = _filtered(self.solver, self.gaussian, model, problem, trend)
        check_settled(unsettled, problem)
        return self.gaussian.condition(
            working_model(model), with_pseudo_readings(problem, trend, *pseudo)
        )

    def unbounded(self) -> Numbers | float:
        if self.model.family is not None and self.model.family.support == "real":
            return np.inf
        return _WIDEST / 20 * _typical_variance(self.model, self.problem)


def check_settled(unsettled: Numbers, problem: Problem) -> None:
    """Raise, about the reading that was furthest from settling, unless all have settled."""
    if is_traced(unsettled, problem.values) or (np.asarray(unsettled) <= 1).all():
        return
    unsettled, values = np.asarray(unsettled).max(axis=0), np.asarray(problem.values)
    broken = np.isnan(unsettled).any()
    size = np.where(np.isnan(values), -1, abs(values) if broken else unsettled)
    time, site, variable = map(int, np.unravel_index(size.argmax(), size.shape))
    where = f"{{where}}, whose reading is {values[time, site, variable]:g}"
    if broken:
        raise ReadingError(
            f"expectation propagation broke down, most likely for {where}; check that the "
            "log-density is finite there, and that the covariance is not singular: give the model "
            "noise or a nugget",
            (time, site, variable),
        )
    raise ReadingError(
        f"the sweeps of expectation propagation did not settle, least of all for {where}. That "
        "happens where a diffuse start meets only zeros or bounds, or a field is far too large or "
        "smooth for the readings: give initial_cov=, noise, or other parameters",
        (time, site, variable),
    )


@compiling.jit
def _typical_variance(model: Model, problem: Problem) -> Array:
    """Of a latent value before any reading, for each variable; at least 1 on a link's scale."""
    total = prior_variance(model, problem) + noise_variance(model, problem)
    return jax.lax.stop_gradient(total.mean(axis=(0, 1)) + (model.family is not None))


class _FilteringSweep(Map):
    """Each cavity is from the readings up to its own time, so no later one has any effect.

    A cavity that is wider than `widest` is drawn towards the reading's own first guess.
    """

    sweep: Sweep
    gaussian: StructuredSolver
    model: Model
    problem: Problem
    trend: Numbers | None
    widest: Array

    def pseudo(self, natural: Array) -> tuple[Array, Array]:
        values, variances = self.sweep.readings(natural)
        return values + self.sweep.origin, jnp.where(self.sweep.observations.seen, variances, 1)

    def __call__(self, x: Array) -> Step:
        problem, terms, origin = self.problem, self.sweep.terms, self.sweep.origin
        (values, variances), noise = self.pseudo(x), noise_variance(self.model, problem)
        pseudo = with_pseudo_readings(problem, self.trend, values, variances)
        mean, variance = self.gaussian.condition(working_model(self.model), pseudo).at_cells(0)
        mean = mean + (0 if problem.offset is None else problem.offset)

        known = terms.active & jnp.isfinite(variance)
        own = jnp.where(known, 1 / jnp.where(known, noise + variances, 1), 0)
        least = jnp.finfo(x.dtype).eps * self.widest
        joint = jnp.where(known, 1 / jnp.maximum(jnp.where(known, variance, 1), least), 0)
        pull = joint * jnp.where(known, mean - origin, 0) - own * (values - origin)
        added = jnp.maximum(1 / self.widest - (joint - own), 0)
        width = 1 / (joint - own + added)
        centre = width * (pull + added * self.anchor())
        return terms.matched(x, Cavity(jnp.where(terms.active, centre, 0), width + noise))

    def anchor(self) -> Array:
        """What each reading says by itself."""
        family, seen = self.model.family, self.sweep.observations.seen
        if family is None:
            return self.sweep.observations.data[..., 0]
        values = jnp.where(seen, self.problem.values, 0.5)
        if family.support != "real":
            values = family.with_trials(self.problem.trials).guess(values[None, None])[0, 0]
        return jnp.where(seen, values - self.sweep.origin, 0)

    def guard(self, accelerated: Array, plain: Array) -> Array:
        return guarded(accelerated, plain)


@compiling.jit
def _filtered(
    solver: StructuredSolver,
    gaussian: StructuredSolver,
    model: Model,
    problem: Problem,
    trend: Numbers | None,
) -> tuple[Array, Array, Array]:
    """Pseudo-readings on the model's scale, their variances, and `unsettled`."""
    sweep = replace(Sweep.of(solver, model, problem)[0], parts=None)
    widest = _WIDEST * (_typical_variance(model, problem) + sweep.terms.unit())
    filtering = _FilteringSweep(sweep, gaussian, model, problem, trend, widest)
    start = sweep.terms.start(None)
    settled = settle(filtering, start, tolerance=tolerance(sweep.terms, start.dtype))
    values, variances = filtering.pseudo(settled.x)
    return values, jnp.where(settled.found, variances, jnp.nan), settled.unsettled
