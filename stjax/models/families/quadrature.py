"""The density of a reading whose `eta` is Gaussian, by adaptive Gauss-Hermite quadrature."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(24)
_STEPS = 12


def log_mixture(family: Any, y: Array, mean: Array, variance: Array) -> Array:
    """`log ∫ p(y | mean + sd x) N(x; 0, 1) dx` for a vector `y`.

    The nodes lie around each integrand's own peak, which for large counts is far narrower than the
    Gaussian.
    """
    sd = jnp.sqrt(variance)
    longest = jnp.inf if family.support == "real" else 2 / jnp.maximum(sd, 1e-30)

    def newton(_: int, x: Array) -> Array:
        eta = mean + sd * x
        step = (sd * family.score(y, eta) - x) / (1 + variance * family.information(y, eta))
        return x + jnp.clip(step, -longest, longest)

    own = jnp.where(y == 0, mean, family.guess(y[None, None])[0, 0])
    weight = jnp.where(y == 0, 0, family.information(y, own))
    start = sd * weight * (own - mean) / (1 + variance * weight)
    peak = jax.lax.fori_loop(0, _STEPS, newton, start)
    eta = mean + sd * peak
    width = (1 + variance * family.information(y, eta)) ** -0.5
    x = peak + width * _NODES[:, None].astype(peak.dtype)
    weights = (np.log(_WEIGHTS / _WEIGHTS.sum()) + _NODES**2 / 2).astype(peak.dtype)
    height = family.log_kernel(y, eta)
    terms = family.log_kernel(y, mean + sd * x) - height - (x**2 - peak**2) / 2 + weights[:, None]
    return family.log_density(y, eta) - peak**2 / 2 + jnp.log(width * jnp.exp(terms).sum(axis=0))
