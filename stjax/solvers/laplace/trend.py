"""The trend's coefficients, which maximise the approximation as the other parameters do.

Taking them at the mode of the joint density instead would bias them.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from stjax.numerics.arrays import Numbers, namespace
from stjax.solvers.laplace.latent import Latent
from stjax.solvers.laplace.mode import Mode
from stjax.solvers.laplace.value import Approximation, approximate, differentiated

_EVALUATIONS = 200


class TrendCoordinates(NamedTuple):
    """Coordinates `x` for the coefficients `centre + root @ x`, in about their standard errors."""

    centre: Array
    root: Array

    @classmethod
    def of(cls, latent: Latent, eta: Array | None = None) -> "TrendCoordinates":
        """From generalised least squares on the pseudo-readings around `eta`, or the first."""
        terms = latent.terms
        if not terms:
            return cls(jnp.zeros(0), jnp.zeros((0, 0)))
        arrays, rest = eqx.partition(latent, eqx.is_array)
        latent = eqx.combine(lax.stop_gradient(arrays), rest)
        eta, variances = latent.first_step() if eta is None else (eta, latent.variances(eta))
        centred = eta - latent.mean + variances * latent.score(eta)
        fit = latent.gaussian(centred, variances, trend=True).regression
        return cls(fit.coefficients[-terms:, 0], fit.root[-terms:, -terms:])

    def stretched(self, readings: Numbers) -> "TrendCoordinates":
        """So that the likelihood bends about as much as it does in the other parameters."""
        xp = namespace(readings)
        return self._replace(root=self.root * xp.clip(xp.sqrt(readings) / 5, 1, 30))

    def coefficients(self, x: Array) -> Array:
        return self.centre + self.root @ x

    def approximate(self, latent: Latent, x: Array, start: Array) -> Approximation:
        """A coordinate that a diffuse start absorbs has no effect, and is held at 0 by a
        quadratic penalty."""
        value, mode = approximate(latent.with_trend(self.coefficients(x)), start)
        return Approximation(value - ((jnp.diag(self.root) == 0) * x**2).sum() / 2, mode)


class Best(NamedTuple):
    """`x` is NaN if no maximum was found. Only it carries derivatives."""

    x: Array
    value: Array
    mode: Mode


class _Climb(NamedTuple):
    x: Array
    value: Array
    gradient: Array
    mode: Mode
    inverse: Array
    length: Array
    count: Any

    @property
    def arrived(self) -> Array:
        decrement = self.gradient @ self.inverse @ self.gradient
        return jnp.isfinite(self.value) & (decrement < jnp.finfo(self.x.dtype).eps ** 0.85)


def _value_and_gradient_in_x(
    latent: Latent, frame: TrendCoordinates, x: Array, start: Array
) -> tuple[tuple[Array, Mode], Array]:
    return jax.value_and_grad(lambda x: frame.approximate(latent, x, start), has_aux=True)(x)


@eqx.filter_custom_jvp
def best_trend(latent: Latent, frame: TrendCoordinates, start: Array) -> Best:
    """By BFGS, each mode starting from the last."""
    zero, identity = jnp.zeros_like(frame.centre), jnp.eye(len(frame.centre))

    def step(now: _Climb) -> _Climb:
        move = now.length * now.inverse @ now.gradient
        (value, mode), gradient = _value_and_gradient_in_x(
            latent, frame, now.x + move, now.mode.eta
        )
        change = now.gradient - gradient
        bend = move @ change
        turn = identity - jnp.outer(move, change) / bend
        updated = turn @ now.inverse @ turn.T + jnp.outer(move, move) / bend
        inverse = jnp.where(bend > 0, updated, now.inverse)
        taken = _Climb(now.x + move, value, gradient, mode, inverse, 1 + 0 * now.length, now.count)
        slack = jnp.finfo(value.dtype).eps ** 0.6 * (1 + abs(value))
        better = (value >= now.value - slack) | (now.count == 0)
        shorter = now._replace(length=now.length / 3)
        chosen = jax.tree.map(lambda a, b: jnp.where(better, a, b), taken, shorter)
        return chosen._replace(count=now.count + 1)

    def unfinished(now: _Climb) -> Array:
        hopeful = jnp.isfinite(now.value) & (now.count < _EVALUATIONS) & (now.length > 1e-8)
        return (now.count == 0) | (hopeful & ~now.arrived)

    none = zero.sum()
    first = _Climb(zero, none - jnp.inf, zero, Mode(start, 0 * start), identity, none + 1, 0)
    last = lax.while_loop(unfinished, step, first)
    return Best(jnp.where(last.arrived, last.x, jnp.nan), last.value, last.mode)


@best_trend.def_jvp
def _(
    primals: tuple[Latent, TrendCoordinates, Array], tangents: tuple[Any, ...]
) -> tuple[Best, Best]:
    """The gradient in `x` stays 0. Only Hessians come here."""
    (latent, frame, _), best = primals, best_trend(*primals)

    def gradient(latent: Latent, x: Array) -> Array:
        return _value_and_gradient_in_x(latent, frame, x, best.mode.eta)[1]

    hessian = jax.jacfwd(lambda x: gradient(latent, x))(best.x)
    moved = eqx.filter_jvp(lambda latent: gradient(latent, best.x), (latent,), tangents[:1])[1]
    return best, jax.tree.map(jnp.zeros_like, best)._replace(x=-jnp.linalg.solve(hessian, moved))


def _at_best(latent: Latent, frame: TrendCoordinates, start: Array) -> Any:
    best = best_trend(latent, frame, start)
    return lambda latent: frame.approximate(latent, best.x, best.mode.eta)


def _value_and_gradient(
    latent: Latent, frame: TrendCoordinates, start: Array
) -> tuple[Approximation, Any]:
    function = _at_best(latent, frame, start)
    found, gradient = eqx.filter_value_and_grad(function, has_aux=True)(latent)
    return Approximation(*found), gradient


profiled = differentiated(
    lambda latent, frame, start: _at_best(latent, frame, start)(latent), _value_and_gradient
)
"""`profiled(latent, frame, start)`: the approximation at the best trend."""
