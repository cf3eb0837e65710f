"""Factorials without their leading terms, which would cancel in the density of a large count."""

import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array


def log_factorial_excess(x: Array) -> Array:
    """`log x! - x log x + x`, for `x > 0`; by Stirling's series where those terms are large."""
    large = x > 30
    n, x = jnp.where(large, x, 30), jnp.where(large, 1, x)
    square = (1 / n) ** 2
    series = jnp.log(2 * jnp.pi * n) / 2 + (1 / 12 - square * (1 / 360 - square / 1260)) / n
    return jnp.where(large, series, gammaln(x + 1) - x * jnp.log(x) + x)


def log_choose(a: Array, b: Array) -> Array:
    """`log (a + b)! / (a! b!)`, for `a` and `b` from 0."""
    trivial = (a == 0) | (b == 0)
    a, b = jnp.where(a == 0, 1.0, a), jnp.where(b == 0, 1.0, b)
    excess = log_factorial_excess(a + b) - log_factorial_excess(a) - log_factorial_excess(b)
    return jnp.where(trivial, 0, a * jnp.log1p(b / a) + b * jnp.log1p(a / b) + excess)
