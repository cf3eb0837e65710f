"""The mode of `Σ log p(y | eta) - uᵀ K⁻¹ u / 2`, where `u = eta - mean`, and its derivative.

Each round factorises once, as for a step of Newton's method, and then takes conjugate steps with
that factorisation. Every move of `u` comes with the move of `K⁻¹ u`, so the objective along a line
costs no solve, and steps that go downhill are halved.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from stjax.models.problem import Problem, ReadingError
from stjax.solvers.laplace.latent import Latent

_ROUNDS, _STEPS, _HALVINGS, _ITERATIONS = 80, 12, 60, 500
_SHORT = 1e-3
"""In units: a step so short is taken untested, as rounding could hide its gain."""


class Mode(NamedTuple):
    """`unsettled` is each cell's last step, over the tolerance; NaN if the search broke down."""

    eta: Array
    unsettled: Array

    @property
    def found(self) -> Any:
        return (self.unsettled <= 1).all()


class _Walk(NamedTuple):
    """`pull` is `K⁻¹ u`. The log-density is expanded `around` a point, which after the `first` step
    is `eta`. The last three describe the step before, within a round."""

    eta: Array
    pull: Array
    around: Array
    first: Array
    unsettled: Array
    steps: Array
    direction: tuple[Array, Array]
    newton: Array
    decrement: Array

    @property
    def unfinished(self) -> Array:
        return (self.unsettled > 1).any() & ~jnp.isnan(self.unsettled).any()


def _step(
    latent: Latent, solve: Callable[[Array], Array], variances: Array, unit: Array, now: _Walk
) -> _Walk:
    gradient = latent.score(now.around) - now.pull
    target = now.around - now.eta + variances * gradient
    newton_pull = solve(target)
    newton = jnp.where(latent.seen, target - variances * newton_pull, 0)
    decrement = jnp.vdot(gradient, newton)

    share = jnp.maximum(decrement - jnp.vdot(gradient, now.newton), 0) / now.decrement
    uphill = decrement + share * jnp.vdot(gradient, now.direction[0]) > 0
    share = jnp.where(uphill & jnp.isfinite(share), share, 0)
    move, pull = newton + share * now.direction[0], newton_pull + share * now.direction[1]
    slope, stiffness = jnp.vdot(gradient, move), jnp.vdot(move, pull)
    expected = stiffness + jnp.vdot(move, move / variances)
    bend = jnp.maximum(stiffness + jnp.vdot(move, latent.curvature(now.eta) * move), expected / 16)
    length = jnp.where(now.first | ~(bend > 0), 1, slope / bend)

    level, longest = latent.log_kernel(now.eta), abs(move / unit).max()

    def too_long(state: tuple[Array, Any]) -> Array:
        length, halvings = state
        gain = (latent.log_kernel(now.eta + length * move) - level).sum()
        gain -= length * jnp.vdot(move, now.pull) + length**2 * stiffness / 2
        enough = gain >= jnp.where(now.first, 0, 0.1 * length * slope)
        return ~enough & (length * longest > _SHORT) & (halvings < _HALVINGS)

    def halved(state: tuple[Array, Any]) -> tuple[Array, Any]:
        length, halvings = state
        return length / 2, halvings + 1

    length, _ = lax.while_loop(too_long, halved, (length, 0))
    eta, eps = now.eta + length * move, jnp.finfo(move.dtype).eps
    unsettled = abs(newton) / (eps**0.65 * unit + 64 * eps * abs(eta))
    return _Walk(
        eta,
        now.pull + length * pull,
        eta,
        jnp.zeros((), bool),
        jnp.where(now.first, jnp.maximum(unsettled, 2), unsettled),
        now.steps + 1,
        (move, pull),
        newton,
        jnp.where(now.first, jnp.inf, decrement),
    )


def _search(latent: Latent, start: Array) -> Mode:
    guess, first_variances = latent.first_step()
    cold, zero = jnp.isnan(start), jnp.zeros_like(latent.mean)

    def round_(state: tuple[_Walk, Any]) -> tuple[_Walk, Any]:
        walk, rounds = state
        centre = walk.around
        variances = jnp.where(cold & walk.first, first_variances, latent.step_variances(centre))
        solve, unit = latent.factorised(variances), latent.unit(1 / variances)
        most = jnp.where(cold.all() & walk.first, 1, _STEPS)

        def serves(now: _Walk) -> Array:
            near = (abs(now.around - centre) <= unit).all()
            return now.unfinished & (now.steps < most) & near

        fresh = walk._replace(
            steps=0 * walk.steps, decrement=jnp.full_like(walk.decrement, jnp.inf)
        )
        walk = lax.while_loop(serves, lambda now: _step(latent, solve, variances, unit, now), fresh)
        return walk, rounds + 1

    def unfinished(state: tuple[_Walk, Any]) -> Array:
        walk, rounds = state
        return walk.unfinished & (rounds < _ROUNDS)

    around = jnp.where(latent.seen, jnp.where(cold, guess, start), 0)
    flags = jnp.ones((), bool), zero + 2, jnp.zeros((), int)
    walk = _Walk(latent.mean, zero, around, *flags, (zero, zero), zero, zero.sum())
    walk, _ = lax.while_loop(unfinished, round_, (walk, 0))
    return Mode(walk.eta, walk.unsettled)


@eqx.filter_custom_jvp
def find_mode(latent: Latent, start: Array) -> Mode:
    """From near `start`, or from the readings where that is NaN."""
    return _search(latent, start)


@find_mode.def_jvp
def _(primals: tuple[Latent, Array], tangents: tuple[Any, Any]) -> tuple[Mode, Mode]:
    """By the implicit function theorem: the mode is a fixed point of Newton's step."""
    latent, mode = primals[0], find_mode(*primals)
    variances = latent.variances(mode.eta)

    def stepped(latent: Latent) -> Array:
        pseudo = mode.eta + variances * latent.score(mode.eta)
        return pseudo - variances * latent.solve(pseudo - latent.mean, variances)

    moved = jnp.where(latent.seen, eqx.filter_jvp(stepped, (latent,), tangents[:1])[1], 0)
    if not latent.family.concave:
        moved = corrected(latent, mode.eta, latent.factorised(variances), moved)
    return mode, Mode(moved, jnp.zeros_like(moved))


def excess(latent: Latent, eta: Array) -> Array:
    """How far the pseudo-readings' precisions `W` exceed the true curvatures `H`."""
    return jnp.where(latent.seen, 1 / latent.variances(eta), 0) - latent.curvature(eta)


def corrected(latent: Latent, eta: Array, solve: Callable[[Array], Array], moved: Array) -> Array:
    """`(K⁻¹ + H)⁻¹ b`, from `moved = (K⁻¹ + W)⁻¹ b`. No solver takes an `H` that is negative."""
    variances, over = latent.variances(eta), excess(latent, eta)

    def smooth(pull: Array) -> Array:
        return jnp.where(latent.seen, variances * (pull - solve(variances * pull)), 0)

    def exact(pull: Array) -> Array:
        return _conjugate_gradients(smooth, over, pull)

    return lax.custom_linear_solve(
        lambda x: x - smooth(over * x),
        moved,
        lambda _, x: x + exact(over * x),
        lambda _, x: x + over * exact(x),
    )


class _Conjugate(NamedTuple):
    """`image` is `M direction`, and `size` the residual's squared norm under `M⁻¹`."""

    x: Array
    residual: Array
    direction: Array
    image: Array
    size: Array
    first_size: Array
    steps: Array


def _conjugate_gradients(smooth: Callable[[Array], Array], over: Array, pull: Array) -> Array:
    """`(M - diag(over))⁻¹ pull`, where only `smooth`, which is `M⁻¹`, can be applied."""

    def step(now: _Conjugate) -> _Conjugate:
        smoothed = smooth(now.residual)
        size = jnp.vdot(now.residual, smoothed)
        direction = smoothed + size / now.size * now.direction
        image = now.residual + size / now.size * now.image
        applied = image - over * direction
        length = jnp.where(size > 0, size / jnp.vdot(direction, applied), 0)
        x, residual = now.x + length * direction, now.residual - length * applied
        first_size = jnp.where(now.steps, now.first_size, size)
        return _Conjugate(x, residual, direction, image, size, first_size, now.steps + 1)

    def unfinished(now: _Conjugate) -> Array:
        large = now.size > jnp.finfo(pull.dtype).eps ** 1.3 * now.first_size
        return large & (now.steps < _ITERATIONS)

    zero, none = jnp.zeros_like(pull), jnp.zeros((), pull.dtype)
    start = _Conjugate(zero, pull, zero, zero, none + jnp.inf, none, jnp.zeros((), int))
    last = lax.while_loop(unfinished, step, start)
    return jnp.where(last.steps < _ITERATIONS, last.x, jnp.nan)


def check_mode(mode: Mode, problem: Problem) -> None:
    """Raise, about the reading at which the search was furthest from its end, unless it ended."""
    eta, unsettled, values = map(np.asarray, (mode.eta, mode.unsettled, problem.values))
    if (unsettled <= 1).all():
        return
    broken = np.isnan(unsettled).any()
    size = np.where(np.isnan(values), -1, abs(values) if broken else unsettled)
    time, site, variable = map(int, np.unravel_index(size.argmax(), size.shape))
    cell = time, site, variable
    where = f"{{where}}, whose reading is {values[cell]:g}"
    if broken:
        raise ReadingError(
            f"the mode of the field was not found: the search overflowed, most likely for {where}; "
            "check the offset and the parameters, and that the log-density is finite",
            cell,
        )
    raise ReadingError(
        f"the mode of the field was not found: it was still moving, at {eta[cell]:.3g} on the "
        f"link's scale, for {where}. A diffuse start has no mode where every reading is at the end "
        "of its range: give the process initial_cov=, or use a stationary one",
        cell,
    )
