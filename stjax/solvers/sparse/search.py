"""The Laplace approximation over the unknowns themselves, for eager work under the sparse solver.

It gives what `Laplace` does, at about one factorisation and one selected inverse a gradient. The
mode is found by conjugate gradients, preconditioned by the factor of the evaluation before. The
host runs that loop, so the factor, the solve and the inverse are each compiled only once.

With `x` at the mode, `S = H⁻¹` and `t = S ∂(−½ log|H|)/∂x`, the gradient is that of

    Σ log p(y | η) − ½ xᵀ Q x + ½ log|Q| − ½ tr(S H) + tᵀ (Aᵀ ℓ′ − Q x)

with `x`, `S` and `t` held (Kristensen et al. 2016).
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from stjax.models.model import Model
from stjax.models.problem import Problem
from stjax.numerics import compiling, multifrontal
from stjax.numerics.arrays import Numbers
from stjax.numerics.multifrontal import Factor
from stjax.numerics.parameters import replace
from stjax.solvers.ep.adequacy import error_in_variances
from stjax.solvers.ep.terms import Cavity
from stjax.solvers.laplace.latent import Latent
from stjax.solvers.laplace.mode import Mode
from stjax.solvers.laplace.separation import SeparationPrior
from stjax.solvers.laplace.trend import TrendCoordinates
from stjax.solvers.posterior import Evaluation
from stjax.solvers.pseudo import with_pseudo_readings, working_model
from stjax.solvers.solver import Gradient
from stjax.solvers.sparse.layout import Layout
from stjax.solvers.sparse.posterior import SparsePosterior
from stjax.solvers.sparse.solver import Sparse
from stjax.solvers.sparse.system import System, assemble, multiplicity, prior_logdet
from stjax.space.events import as_events

_ROUNDS, _STEPS, _HALVINGS = 60, 30, 60
_LOOSE, _TIGHT = 1e-8, 1e-11
"""The last move of any `η`: at most the first, and down to the second for a tiny first move."""


class _Walk(NamedTuple):
    """`pull` is `Q x`. The last three describe the step before, under the same factor."""

    x: Array
    pull: Array
    eta: Array
    gradient: Array
    direction: Array
    newton: Array
    decrement: Array


class AtMode(NamedTuple):
    """`factor` is that of `H` there, unless only the mode itself was wanted."""

    latent: Latent
    system: System
    x: Array
    factor: Factor
    mode: Mode


class Search:
    """Finds the mode for one problem under any parameters, each time from the last one found."""

    def __init__(self, solver: Sparse, model: Model, problem: Problem) -> None:
        self.solver, self.problem = solver.prepare(model, problem), jax.device_put(problem)
        self.layout, self.latest = self.solver.layout, None
        self.events = jax.device_put(as_events(problem.sites, problem.shape[0], problem.step))
        self.prior, *first = _first_step(model, self.problem)
        self.frame, self.x, self.factor = self._regressed(model, *first)

    def _regressed(
        self, model: Model, values: Numbers, variances: Numbers
    ) -> tuple[TrendCoordinates, Numbers, Factor]:
        """By generalised least squares on some pseudo-readings."""
        pseudo = with_pseudo_readings(self.problem, None, values, variances)
        found = SparsePosterior.of(self.solver, working_model(model), pseudo)
        gram, solved = np.asarray(found.solution.gram), np.asarray(found.solution.solved)
        root = np.zeros((len(gram) - 1,) * 2)
        if np.isfinite(gram).all() and len(root):
            root = np.asarray(found.regression().root)
        rest = root @ (root.T @ gram[:-1, -1])
        frame = TrendCoordinates(np.asarray(found.shift) + rest, root)  # pyright: ignore[reportArgumentType]
        return frame, solved @ np.append(-rest, 1)[:, None], found.solution.factor

    def root_at(self, model: Model, found: AtMode) -> Numbers:
        """Of the covariance of the trend's coefficients, around a mode."""
        return self._regressed(model, *_pseudo_readings(found.latent, found.mode.eta))[0].root

    def mode(self, model: Model, trend: Numbers, *, factored: bool = True) -> AtMode:
        layout, order = self.layout, self.layout.order
        latent = _latent(model, self.problem, self.prior, np.asarray(trend))
        system = assemble(layout, model.parts, self.events, self.solver.slots)
        x, factor, tolerance, settled = self.x, self.factor, None, False
        for _ in range(_ROUNDS):
            walk, sizes = _begun(layout, system, latent, x), []
            # A factor is renewed once it no longer shrinks the steps quickly.
            while len(sizes) < _STEPS and (len(sizes) < 5 or sizes[-1] < sizes[-5] / 8):
                newton = multifrontal.solve(order, factor, walk.gradient)
                walk, moves, size = _step(layout, system, latent, walk, newton)
                sizes.append(size := float(size))
                tolerance = tolerance or np.clip(1e-6 * size, _TIGHT, _LOOSE)
                # A step that no longer shrinks, and is this short, is rounding error.
                floor = len(sizes) > 2 and sizes[-3] <= size < 10 * _LOOSE
                if (settled := size < tolerance or floor) or not np.isfinite(size):
                    break
            x = walk.x
            if np.isfinite(sizes[-1]) and (factored or not settled):
                factor = multifrontal.factor(order, _hessian(system, latent, walk.eta))
            if settled or not np.isfinite(sizes[-1] + factor.logdet):
                break
        settled &= bool(np.isfinite(factor.logdet))
        unsettled = np.zeros(walk.eta.shape) if settled else 2 + np.asarray(moves)  # pyright: ignore[reportPossiblyUnboundVariable]
        if settled:
            self.x, self.factor = x, factor
        return AtMode(latent, system, x, factor, Mode(walk.eta, unsettled))  # pyright: ignore[reportPossiblyUnboundVariable, reportArgumentType]

    def variances(self, found: AtMode) -> tuple[Array, Array, Array]:
        """The selected inverse; the variance of each `η`; and `∂(−½ log|H|)/∂x`."""
        inverse = multifrontal.selected_inverse(self.layout.order, found.factor)
        return inverse, *_skew(self.layout, found.system, found.latent, found.mode.eta, inverse)

    def pseudo_readings(self, found: AtMode) -> tuple[Array, Array]:
        """With their variances. They are moved for the posterior's skew."""
        return _pseudo_readings(found.latent, found.mode.eta, self.variances(found)[1])

    def variance_error(self, model: Model, trend: Numbers) -> float:
        """As from a `Solver`. The variances of the last gradient serve, if its mode is as near."""
        found = self.mode(model, trend, factored=False)
        eta, spread = self.latest or (np.inf, None)
        if spread is None or not np.max(abs(np.asarray(found.mode.eta) - eta)) < 1e-3:
            spread = self.variances(self.mode(model, trend))[1]
        return float(_error(found.latent, found.mode.eta, spread)) if found.mode.found else np.nan

    def gradient(self, model: Model, frame: TrendCoordinates, place: Numbers) -> Gradient:
        trend = np.asarray(frame.centre) + np.asarray(frame.root) @ np.asarray(place)
        found = self.mode(model, trend)
        inverse, spread, skew = self.variances(found)
        self.latest = np.asarray(found.mode.eta), spread
        held = found.x, inverse, multifrontal.solve(self.layout.order, found.factor, skew)
        data = self.layout, self.problem, self.events, self.solver.slots, self.prior
        value, (by_model, by_trend) = _gradient((model, trend), *data, *held)
        value = float(value) - float(found.factor.logdet) / 2
        value = value if found.mode.found and np.isfinite(value) else -np.inf
        evaluation = Evaluation(np.array(value), trend, frame.root)
        return Gradient(evaluation, by_model, np.asarray(by_trend) @ np.asarray(frame.root))


@compiling.quick_jit
def _first_step(model: Model, problem: Problem) -> tuple[SeparationPrior, Array, Array]:
    latent = Latent.of(None, model, problem)
    eta, variances = latent.first_step()
    return latent.prior, eta + variances * latent.score(eta), variances


@compiling.quick_jit
def _latent(model: Model, problem: Problem, prior: SeparationPrior, trend: Any) -> Latent:
    return Latent.of(None, model, problem, prior).with_trend(trend)


@compiling.quick_jit
def _pseudo_readings(
    latent: Latent, eta: Array, spread: Array | None = None
) -> tuple[Array, Array]:
    """With the variances of `η` as `spread`, they are moved for the posterior's skew."""
    variances = latent.variances(eta)
    skew = 0 if spread is None else latent.skew(eta, spread)
    return eta + variances * latent.score(eta) + skew, variances


def _eta(system: System, latent: Latent, x: Array) -> Array:
    return latent.mean + jnp.where(latent.seen, system.rows.read(x).reshape(latent.mean.shape), 0)


def _precision(latent: Latent, eta: Array) -> Array:
    return jnp.where(latent.seen, 1 / latent.variances(eta), 0).ravel()


def _ascent(layout: Layout, system: System, latent: Latent, eta: Array, pull: Array) -> Array:
    return system.rows.spread(layout.size, latent.score(eta).reshape(-1, 1)) - pull


@compiling.quick_jit
def _begun(layout: Layout, system: System, latent: Latent, x: Any) -> _Walk:
    pull, eta = system.pull(layout, x), _eta(system, latent, x)
    gradient = _ascent(layout, system, latent, eta, pull)
    return _Walk(x, pull, eta, gradient, 0 * x, 0 * x, jnp.array(np.inf, x.dtype))


@compiling.quick_jit
def _step(
    layout: Layout, system: System, latent: Latent, now: _Walk, newton: Array
) -> tuple[_Walk, Array, Array]:
    """Polak and Ribière's, halved until it goes uphill. Also `η`'s whole move, and its size."""
    decrement = jnp.vdot(now.gradient, newton)
    share = jnp.maximum(decrement - jnp.vdot(now.gradient, now.newton), 0) / now.decrement
    uphill = decrement + share * jnp.vdot(now.gradient, now.direction) > 0
    direction = newton + jnp.where(uphill & jnp.isfinite(share), share, 0) * now.direction
    move, pull = (
        _eta(system, replace(latent, mean=0 * latent.mean), direction),
        system.pull(layout, direction),
    )
    slope, stiffness = jnp.vdot(now.gradient, direction), jnp.vdot(direction, pull)
    bend = stiffness + jnp.vdot(move, latent.curvature(now.eta) * move)
    whole = jnp.where(slope == 0, 0, slope / bend)
    level, longest = latent.log_kernel(now.eta), abs(move).max()

    def too_long(state: tuple[Array, Any]) -> Array:
        length, halvings = state
        gain = (latent.log_kernel(now.eta + length * move) - level).sum()
        gain -= length * jnp.vdot(direction, now.pull) + length**2 * stiffness / 2
        return ~(gain >= 0.1 * length * slope) & (length * longest > 1e-3) & (halvings < _HALVINGS)

    length = lax.while_loop(too_long, lambda state: (state[0] / 2, state[1] + 1), (whole, 0))[0]
    eta, pull = now.eta + length * move, now.pull + length * pull
    gradient = _ascent(layout, system, latent, eta, pull)
    walk = _Walk(now.x + length * direction, pull, eta, gradient, direction, newton, decrement)
    return walk, abs(whole * move), abs(whole) * longest


@compiling.quick_jit
def _hessian(system: System, latent: Latent, eta: Array) -> Array:
    return system.values(_precision(latent, eta))


@compiling.quick_jit
def _skew(
    layout: Layout, system: System, latent: Latent, eta: Array, inverse: Array
) -> tuple[Array, Array]:
    spread = system.rows.variances(system.slots, inverse)
    growth = jax.jvp(lambda eta: _precision(latent, eta), (eta,), (jnp.ones_like(eta),))[1]
    return spread.reshape(eta.shape), system.rows.spread(
        layout.size, -(growth * spread)[:, None] / 2
    )


@compiling.quick_jit
def _gradient(
    inputs: tuple[Model, Any],
    layout: Layout,
    problem: Problem,
    events: Any,
    slots: Any,
    prior: SeparationPrior,
    x: Array,
    inverse: Array,
    shift: Array,
) -> tuple[Array, Any]:
    """The value, less `−½ log|H|`; and the whole gradient in the model and the trend."""

    def tangent(inputs: tuple[Model, Array]) -> tuple[Array, Array]:
        model, trend = inputs
        latent = _latent(model, problem, prior, trend)
        system = assemble(layout, model.parts, events, slots)
        eta = _eta(system, latent, x)
        value = latent.log_density(eta).sum()
        value += (prior_logdet(layout, model.parts) - system.inner(layout, x, x)) / 2
        trace = system.prior @ (inverse * multiplicity(layout))
        trace += _precision(latent, eta) @ system.rows.variances(slots, inverse)
        moved = jnp.vdot(system.rows.read(shift), latent.score(eta)) - system.inner(
            layout, shift, x
        )
        return value - trace / 2 + moved, value

    gradient, value = eqx.filter_grad(tangent, has_aux=True)(inputs)
    return value, gradient


@compiling.quick_jit
def _error(latent: Latent, eta: Array, spread: Array) -> Array:
    """Each cavity is the marginal, with the reading's own pseudo-reading divided out."""
    kept = jnp.maximum(1 - spread / latent.variances(eta), jnp.finfo(eta.dtype).eps ** 0.6)
    variance = jnp.where(latent.seen, spread / kept, 1)
    return error_in_variances(
        latent, eta, Cavity(eta - latent.mean - variance * latent.score(eta), variance)
    )
