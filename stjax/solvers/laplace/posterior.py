"""The posterior of a model with a family: a Gaussian one, from pseudo-readings at the mode.

These are moved for the posterior's skew. A count of 0 cuts off the upper tail, and a Gaussian that
is centred at the mode would overstate every mean near it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from stjax.models.model import Model
from stjax.models.problem import Problem, noise_variance
from stjax.numerics import compiling
from stjax.numerics.arrays import Numbers, is_traced, namespace
from stjax.numerics.derivatives import fixed_point
from stjax.solvers.laplace.latent import Latent
from stjax.solvers.laplace.mode import Mode
from stjax.solvers.posterior import Posterior
from stjax.solvers.pseudo import PseudoPosterior, with_pseudo_readings, working_model
from stjax.solvers.request import Moments
from stjax.solvers.structured import StructuredSolver

_PASSES, _SETTLED = 60, 1e-7

_UNBOUNDED = 1e3
"""A variance on a log or logit scale beyond which the past has put no bound on the trend."""


class _Expansion(NamedTuple):
    """Pseudo-readings and their variances, and the unit of a large change in `eta`."""

    values: Numbers
    variances: Numbers
    unit: Numbers


class LaplacePosterior(PseudoPosterior):
    """`solver` is that of the pseudo-readings' likelihood, and `gaussian` of their posteriors."""

    model: Model
    problem: Problem
    solver: StructuredSolver
    gaussian: StructuredSolver
    smoothed: Posterior
    trend: Numbers

    @classmethod
    def at_mode(
        cls,
        solver: StructuredSolver,
        gaussian: StructuredSolver,
        model: Model,
        problem: Problem,
        trend: Numbers,
        mode: Mode,
    ) -> "LaplacePosterior":
        """`trend` has the `(term, variable)` coefficients at which the mode was found."""
        values, variances = _at_mode(solver, model, problem, mode.eta, None)
        if is_traced(values):
            variances = jnp.where(mode.found, variances, jnp.nan)
        pseudo = with_pseudo_readings(problem, trend, values, variances)
        smoothed = gaussian.condition(working_model(model), pseudo)
        return cls(
            model=model,
            problem=problem,
            solver=solver,
            gaussian=gaussian,
            smoothed=smoothed,
            trend=trend,
        )

    def unbounded(self) -> float:
        real = self.model.family is None or self.model.family.support == "real"
        return np.inf if real else _UNBOUNDED

    def filtered(self, trend: Numbers | None) -> Posterior:
        """Each pseudo-reading is at its own time's mode.

        All the times take a Newton step in each pass of the filter, and a time's step depends on
        the earlier times alone.
        """
        solver, model, problem = self.solver, self.model, self.problem
        family, gaps = model.family, namespace(problem.values).isnan(problem.values)
        noise, offset = (
            noise_variance(model, problem),
            0 if problem.offset is None else problem.offset,
        )
        assert family is not None

        def conditioned(values: Numbers, variances: Numbers) -> Posterior:
            pseudo = with_pseudo_readings(problem, trend, values, variances)
            return self.gaussian.condition(working_model(model), pseudo)

        def newton(expansion: _Expansion) -> Moments:
            """Of `eta`, which holds any noise as well as the signal."""
            values, variances, _ = expansion
            signal, spread = conditioned(values, variances).at_cells(0)
            xp, kept = namespace(signal), variances / (noise + variances)
            signal, spread = xp.where(gaps, 0, signal), xp.where(gaps, 0, spread)
            eta = values + (signal + offset - values) * kept
            return Moments(xp.where(gaps, 0, eta), kept * (kept * spread + noise))

        def step(eta: Numbers) -> tuple[Numbers, Numbers]:
            expansion = _expanded(solver, model, problem, eta)
            move, unit = newton(expansion).mean - eta, expansion.unit
            if not family.constant_information:
                move = namespace(move).clip(move, -1.5 * unit, unit)
            return eta + move, abs(move / unit).max()

        start, first = _first_step(solver, model, problem)
        # Where there can be several modes, the family's own first step leads to the right one.
        start = start if family.concave else newton(first).mean
        eta = fixed_point(step, start, _SETTLED, _PASSES)
        expansion = _expanded(solver, model, problem, eta)
        if family.constant_information:
            return conditioned(expansion.values, expansion.variances)
        return conditioned(*_at_mode(solver, model, problem, eta, newton(expansion).variance))


@compiling.jit
def _at_mode(
    solver: StructuredSolver, model: Model, problem: Problem, eta: Numbers, spread: Numbers | None
) -> tuple[Array, Array]:
    """Pseudo-readings and their variances. `spread` is as in `Latent.skew`."""
    latent, eta = Latent.of(solver, model, problem), jnp.asarray(eta)
    variances = latent.variances(eta)
    return eta + variances * latent.score(eta) + latent.skew(eta, spread), variances  # pyright: ignore[reportArgumentType]


@compiling.jit
def _first_step(
    solver: StructuredSolver, model: Model, problem: Problem
) -> tuple[Array, _Expansion]:
    latent = Latent.of(solver, model, problem)
    eta, variances = latent.first_step()
    expansion = _Expansion(
        eta + variances * latent.score(eta), variances, latent.unit(1 / variances)
    )
    return jax.lax.stop_gradient((eta, expansion))


def _expanded(solver: StructuredSolver, model: Model, problem: Problem, eta: Numbers) -> _Expansion:
    found = _expansion(solver, model, problem, eta)
    return found if is_traced(found) else jax.tree.map(np.asarray, found)


@compiling.jit
def _expansion(solver: StructuredSolver, model: Model, problem: Problem, eta: Any) -> _Expansion:
    """For a step from `eta` towards the mode."""
    latent = Latent.of(solver, model, problem)
    variances = latent.step_variances(eta)
    return _Expansion(eta + variances * latent.score(eta), variances, latent.unit(1 / variances))
