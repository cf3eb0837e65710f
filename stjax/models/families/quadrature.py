"""Integrals over a Gaussian `eta`, by Gauss-Legendre rules that are laid on each integrand.

A reading of 0 cuts the Gaussian off like a cliff, and a large count is a narrow spike in it, so no
rule with fixed nodes serves. Newton's method, safeguarded by bisection, finds the integrand's peak,
and each side of it has its own rule, out to where the integrand is negligible.
"""

from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

if TYPE_CHECKING:
    from stjax.models.families.family import Family

_FURTHEST, _ITERATIONS = 1e9, 80


class _Rule(NamedTuple):
    """The nodes on each side of a single peak, and how far the log of the integrand falls before
    it is left out."""

    nodes: int
    drop: float


_FOR_DENSITIES, _FOR_MOMENTS = _Rule(16, 16.0), _Rule(26, 27.0)


class Tilted(NamedTuple):
    """A Gaussian times a reading's likelihood.

    Attributes:
        log_mass: The log of its integral.
        shift: How far its mean lies from the Gaussian's, in standard deviations of that.
        ratio: Its variance, over the Gaussian's.
    """

    log_mass: Array
    shift: Array
    ratio: Array


class _Integrand(eqx.Module):
    """`p(y | mean + sd x) exp(-x² / 2)`, as a function of `x`."""

    family: "Family"
    y: Array
    mean: Array
    sd: Array

    def eta(self, x: Array) -> Array:
        return self.mean + self.sd * x

    def log(self, x: Array) -> Array:
        logs = self.family.log_kernel(self.y, self.eta(x)) - x**2 / 2
        return jnp.where(jnp.isnan(logs), -jnp.inf, logs)

    def gradient(self, x: Array) -> Array:
        return self.sd * self.family.score(self.y, self.eta(x)) - x

    def precision(self, x: Array) -> Array:
        return 1 + self.sd**2 * self.family.information(self.y, self.eta(x))

    def likelihood_peak(self) -> tuple[Array, Array]:
        """About where the reading alone would put `x`, and with what precision."""
        eta = self.family.guess(self.y[None, None])[0, 0]
        precision = jnp.nan_to_num(self.sd**2 * self.family.information(self.y, eta))
        return (eta - self.mean) / jnp.maximum(self.sd, 1e-15), precision


class _Bracket(NamedTuple):
    x: Array
    low: Array
    high: Array
    last_step: Array
    settled: Array
    steps: Array


def _peak(integrand: _Integrand) -> Array:
    """To a tenth of its width."""
    place, precision = integrand.likelihood_peak()
    start = (place * (precision / (1 + precision))).clip(-_FURTHEST, _FURTHEST)

    def step(now: _Bracket) -> _Bracket:
        gradient, precision = integrand.gradient(now.x), integrand.precision(now.x)
        rising = jnp.where(jnp.isnan(gradient), now.x < 0, gradient > 0)
        low, high = jnp.where(rising, now.x, now.low), jnp.where(rising, now.high, now.x)
        if integrand.family.concave:
            low = jnp.where(rising, low, jnp.fmax(low, now.x + gradient))
            high = jnp.where(rising, jnp.fmin(high, now.x + gradient), high)
        newton = gradient / precision
        close = (abs(newton) * jnp.sqrt(precision) < 0.1) & jnp.isfinite(precision)
        inside = (now.x + newton >= low) & (now.x + newton <= high) & (newton != 0)
        trusted = close | (inside & (abs(newton) < now.last_step / 2))
        middle = jnp.sinh((jnp.arcsinh(low) + jnp.arcsinh(high)) / 2)
        x = jnp.where(now.settled, now.x, jnp.where(trusted, now.x + newton, middle))
        moved = abs(x - now.x)
        settled = close | ~(moved > 16 * jnp.finfo(x.dtype).eps * abs(x))
        return _Bracket(x, low, high, moved, now.settled | settled, now.steps + 1)

    far = jnp.full_like(start, _FURTHEST)
    first = _Bracket(start, -far, far, far, jnp.zeros(start.shape, bool), jnp.zeros((), int))
    return lax.while_loop(lambda s: ~s.settled.all() & (s.steps < _ITERATIONS), step, first).x


def _extent(integrand: _Integrand, peak: Array, drop: float) -> Array:
    """The signed distances from the peak, to the left and right, at which the integrand ends."""
    gaussian = jnp.sqrt(2 * drop / jnp.nan_to_num(integrand.precision(peak), nan=1))
    floor, sides = integrand.log(peak) - drop, jnp.array([[-1], [1]], peak.dtype)

    def halve(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        outer, ratio = state
        negligible = integrand.log(peak + outer / ratio) < floor
        return jnp.where(negligible, outer / ratio, outer), jnp.sqrt(ratio)

    outer = sides * jnp.minimum(32 * gaussian, (2 * drop) ** 0.5 + 0.5)
    return lax.fori_loop(0, 6, halve, (outer, jnp.array(16, peak.dtype)))[0]


def _breakpoints(integrand: _Integrand, peak: Array, drop: float) -> Array:
    """Without log-concavity there may be a peak at the reading and another at the mean."""
    left, right = _extent(integrand, peak, drop)
    if integrand.family.concave:
        return jnp.stack([peak + left, peak, peak + right])
    place, precision = integrand.likelihood_peak()
    steps = [-4, 0, 4]
    if integrand.family.support == "real":
        steps += [-256, -64, -16, -1, 1, 16, 64, 256]
    widths = jnp.array(steps, peak.dtype)[:, None]
    groups = [
        peak + jnp.stack([left, left / 3, 0 * left, right / 3, right]),
        (place + widths / jnp.sqrt(1 + precision)).clip(-40, 40),
        jnp.array([-7, -3, 0, 3, 7], peak.dtype)[:, None] + 0 * peak,
    ]
    return jnp.sort(jnp.concatenate(groups), axis=0)


def _integrated(family: "Family", y: Array, mean: Array, variance: Array, rule: _Rule) -> Tilted:
    y, mean, sd = jnp.broadcast_arrays(1.0 * y, mean, jnp.sqrt(variance))
    integrand = _Integrand(family, y, mean, sd)
    arrays, rest = eqx.partition(integrand, eqx.is_array)
    held = eqx.combine(lax.stop_gradient(arrays), rest)
    peak = _peak(held)
    breaks = _breakpoints(held, peak, rule.drop)
    nodes, weights = np.polynomial.legendre.leggauss(rule.nodes // (1 if family.concave else 2))
    half = jnp.diff(breaks, axis=0) / 2
    middle, eta = breaks[:-1] + half, integrand.eta(peak)
    height = family.log_kernel(y, eta)
    logs = integrand.log(middle + half * nodes.astype(peak.dtype)[:, None, None]) - height
    top = lax.stop_gradient(logs.max(axis=(0, 1)))

    # As one product, the integrand is evaluated once; XLA would repeat it for each of three sums.
    powers = (weights * nodes ** np.arange(3)[:, None] / (2 * np.pi) ** 0.5).astype(peak.dtype)
    mass, first, second = half * jnp.tensordot(powers, jnp.exp(logs - top), 1, precision="highest")
    total = mass.sum(axis=0)
    shift = (mass * (middle - peak) + first * half).sum(axis=0) / total
    away = middle - peak - shift
    ratio = (mass * away**2 + 2 * first * half * away + second * half**2).sum(axis=0) / total
    log_mass = family.log_density(y, eta) + top + jnp.log(total)
    nothing = jnp.isneginf(height) | jnp.isneginf(top)
    return Tilted(jnp.where(nothing, -jnp.inf, log_mass), peak + shift, ratio)


def log_mixture(family: "Family", y: Array, mean: Array, variance: Array) -> Array:
    """`log ∫ p(y | mean + sd x) N(x; 0, 1) dx` for a vector `y`."""
    return _integrated(family, y, mean, variance, _FOR_DENSITIES).log_mass


def tilted(family: "Family", y: Array, mean: Array, variance: Array) -> Tilted:
    """The same to more digits, with the mean and variance of `x` under the integrand."""
    return _integrated(family, y, mean, variance, _FOR_MOMENTS)
