"""Fixed points by Anderson acceleration, and their derivatives by the implicit function theorem.

Each step mixes the last few iterates so as to cancel as much of the residual as they can. It is
damped, and forgets its history, whenever the residual grows.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from stjax.numerics.gls import regress

_DEPTH, _MOST_STEPS, _PATIENCE = 6, 400, 4
_DAMPING, _LEAST_DAMPING = 0.8, 0.05
_NEAR = 0.05
"""A residual below which the map is linear enough to extrapolate."""


class Step(NamedTuple):
    """What a map gives at `x`.

    Attributes:
        target: The map's value.
        residual: `target - x` in units that make 1 a large change, and 0 where nothing moves.
        scale: A change in `x` times this is in about those units.
        extra: Arrays that come with it.
    """

    target: Array
    residual: Array
    scale: Array
    extra: Any = None


class FixedPoint(NamedTuple):
    """`unsettled` is the last residual, over the largest that is accepted; NaN after a failure."""

    x: Array
    extra: Any
    unsettled: Array
    steps: Array

    @property
    def found(self) -> Array:
        return (self.unsettled <= 1).all()


class Map(eqx.Module):
    """A function whose fixed point is wanted. Its arrays are what derivatives are taken by."""

    def __call__(self, x: Array) -> Step:
        raise NotImplementedError

    def guard(self, accelerated: Array, plain: Array) -> Array:
        """The accelerated iterate where it is valid, and otherwise the plain damped one."""
        return accelerated


class _Iteration(NamedTuple):
    """`here` is the last `x` at which the map was finite. `history` holds the differences between
    successive ones of `x`, of `target - x` and of the residual."""

    ahead: Array
    here: Array
    step: Step
    history: Array
    size: Array
    least: Array
    stalled: Array
    damping: Array
    steps: Array


def _size(residual: Array) -> Array:
    """The root mean square, unless a few entries are far larger than that."""
    moving = jnp.maximum(jnp.count_nonzero(residual), 1)
    return jnp.maximum(jnp.sqrt((residual**2).sum() / moving), abs(residual).max() / 100)


def _iterate(
    function: Callable[[Array], Step],
    guard: Callable[[Array, Array], Array],
    start: Array,
    tolerance: float,
    near: float,
) -> FixedPoint:
    """To `tolerance`, or to a hundred times that if rounding stalls it."""

    def advance(now: _Iteration) -> _Iteration:
        step = function(now.ahead)
        size = _size(step.residual)
        valid = jnp.isfinite(size) | (now.steps == 0)
        worse = ~(size < 1.5 * now.size) & (now.steps > 0)
        damping = jnp.where(worse, now.damping / 2, now.damping * 1.2).clip(
            _LEAST_DAMPING, _DAMPING
        )
        here, step, size = jax.tree.map(
            lambda new, old: jnp.where(valid, new, old),
            (now.ahead, step, size),
            (now.here, now.step, now.size),
        )
        move, last_move = step.target - here, now.step.target - now.here
        latest = jnp.stack([here - now.here, move - last_move, step.residual - now.step.residual])
        history = now.history.at[:, now.steps % _DEPTH].set(latest)
        history = jnp.where(worse | ~(now.size < near), 0, history)

        rows = jnp.vstack([history[2].reshape(_DEPTH, -1), step.residual.reshape(1, -1)])
        gram = rows @ rows.T
        weights = regress(gram + 1e-9 * jnp.diag(jnp.diag(gram)), _DEPTH).coefficients[:, 0]
        plain = here + damping * move
        ahead = guard(plain - jnp.tensordot(weights, history[0] + damping * history[1], 1), plain)
        stalled = jnp.where(size < 0.9 * now.least, 0, now.stalled + 1)
        least = jnp.fmin(size, now.least)
        return _Iteration(ahead, here, step, history, size, least, stalled, damping, now.steps + 1)

    def unfinished(now: _Iteration) -> Array:
        enough = jnp.where(now.stalled >= _PATIENCE, 100 * tolerance, tolerance)
        return (now.size > enough) & (now.steps < _MOST_STEPS)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, start))
    history = jnp.zeros((3, _DEPTH, *start.shape), start.dtype)
    far, zero = jnp.array(jnp.inf, start.dtype), jnp.zeros((), int)
    damping = jnp.array(_DAMPING, start.dtype)
    first = _Iteration(start, start, blank, history, far, far, zero, damping, zero)
    last = lax.while_loop(unfinished, advance, first)
    largest = jnp.maximum(abs(last.step.residual).max(), jnp.finfo(start.dtype).tiny)
    unsettled = abs(last.step.residual) / largest * last.size / (100 * tolerance)
    return FixedPoint(last.here, last.step.extra, unsettled, last.steps.astype(start.dtype))


@eqx.filter_custom_jvp
def settle(function: Map, start: Array, *, tolerance: float) -> FixedPoint:
    """The fixed point near `start`. It and its `extra` carry derivatives by the map's arrays."""
    return _iterate(lambda x: function(x), function.guard, start, tolerance, _NEAR)


@settle.def_jvp
def _(
    primals: tuple[Map, Array], tangents: tuple[Any, Any], *, tolerance: float
) -> tuple[FixedPoint, FixedPoint]:
    found = settle(*primals, tolerance=tolerance)
    moves = jax.tree.map(lambda _, tangent: tangent is not None, primals[0], tangents[0])
    moving, still = eqx.partition(primals[0], moves)
    step, linear = jax.linearize(lambda own, x: eqx.combine(own, still)(x), moving, found.x)
    scale, unmoved = lax.stop_gradient(step.scale), jax.tree.map(jnp.zeros_like, moving)

    def solve(matrix: Callable[[Array], Array], right: Array) -> Array:
        unit = jnp.maximum(_size(right), jnp.finfo(right.dtype).tiny)

        def richardson(x: Array) -> Step:
            residual = right / unit - matrix(x)
            return Step(x + residual, residual, scale)

        solved = _iterate(richardson, lambda x, _: x, right / unit, tolerance, jnp.inf)
        return jnp.where(solved.found, unit * solved.x, jnp.nan)

    direct = linear(tangents[0], jnp.zeros_like(found.x))
    change = lax.custom_linear_solve(
        lambda x: x - scale * linear(unmoved, x / scale).target, scale * direct.target, solve, solve
    )
    extra = linear(tangents[0], change / scale).extra
    return found, FixedPoint(change / scale, extra, 0 * found.unsettled, 0 * found.steps)
