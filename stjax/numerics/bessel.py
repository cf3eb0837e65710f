"""The modified Bessel function K, differentiable any number of times in order and argument.

Everything rests on `K_ν(x) = ½ ∫ exp(νt − x cosh t) dt` over the real line. With
`u = t + log(x/2)` and `z = x²/4` it reads

    2 (x/2)^ν K_ν(x) = ∫ exp(νu − e^u − z e^(−u)) du,

whose integrand decays so fast that the trapezoid rule converges geometrically. Its derivatives are
integrals of the same family, so reverse mode stores a few arrays and not one for each node.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Float

from stjax.numerics.sharding import per_shard

_DROP = 38.0
"""The integrand is cut off where its logarithm lies this far below the peak."""

_NODES_PER_PASS = 8
_MOST_PASSES = 512


@per_shard
def log_bessel_k(nu: ArrayLike, x: ArrayLike) -> Float[Array, "*shape"]:
    """`log K_ν(x)` for any real order and `x ≥ 0`, finite where K itself would overflow."""
    nu, x = _floats(nu, x)
    half = jnp.where(x == 0, 1, x) / 2
    shift = jax.lax.stop_gradient(_peak(nu, half**2)[2])
    value = jnp.log(_integral(0, nu, half**2, shift) / 2) + shift - nu * jnp.log(half)
    return jnp.where(x == 0, jnp.inf, value)


def bessel_k(nu: ArrayLike, x: ArrayLike) -> Float[Array, "*shape"]:
    """`K_ν(x)`, as `scipy.special.kv`."""
    return jnp.exp(log_bessel_k(nu, x))


@per_shard
def matern(nu: ArrayLike, x: ArrayLike) -> Float[Array, "*shape"]:
    """`2^(1−ν)/Γ(ν) x^ν K_ν(x)` for `ν > 0`, which falls from 1 at `x = 0`."""
    nu, x = _floats(nu, x)
    z = (x / 2) ** 2
    return jnp.where(z == 0, 1, _integral(0, nu, jnp.where(z == 0, 1, z), gammaln(nu)))


def _floats(nu: ArrayLike, x: ArrayLike) -> tuple[Array, Array]:
    dtype = jnp.result_type(nu, x, float)
    return jnp.asarray(nu, dtype), jnp.asarray(x, dtype)


def _peak(nu: Array, z: Array) -> tuple[Array, Array, Array]:
    """`e^u`, `z e^(−u)` and the logarithm of the integrand, at its maximum."""
    larger = (jnp.abs(nu) + jnp.sqrt(nu**2 + 4 * z)) / 2
    p = jnp.where(nu >= 0, larger, z / larger)
    q = jnp.where(nu >= 0, z / larger, larger)
    return p, q, nu * jnp.log(p) - p - q


def _reach(p: Array, q: Array) -> Array:
    """A tight upper bound on the `s > 0` at which `p (e^s − 1 − s) + q (e^−s − 1 + s) = _DROP`."""
    a, b = _DROP / p, _DROP / q
    s = jnp.minimum(jnp.log1p(a + jnp.sqrt(2 * a)), b + jnp.sqrt(2 * b))
    # The left side is convex, so a Newton step from above stays above.
    up, down = jnp.expm1(s), jnp.expm1(-s)
    better = s - (p * (up - s) + q * (down + s) - _DROP) / (p * up - q * down)
    return jnp.where(better > 0, better, s)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _integral(power: int, nu: Array, z: Array, shift: Array) -> Array:
    """`∫ u^power exp(νu − e^u − z e^(−u) − shift) du`."""
    return _trapezoid(power, nu, z, shift)


@functools.partial(_integral.defjvp, symbolic_zeros=True)
def _integral_jvp(power: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (nu, z, shift), (d_nu, d_z, d_shift) = primals, tangents
    value = _integral(power, nu, z, shift)
    change = jnp.zeros_like(value)
    if not isinstance(d_nu, SymbolicZero):
        change += _integral(power + 1, nu, z, shift) * d_nu
    if not isinstance(d_z, SymbolicZero):
        change -= _integral(power, nu - 1, z, shift) * d_z
    if not isinstance(d_shift, SymbolicZero):
        change -= value * d_shift
    return value, change


@functools.partial(jax.jit, static_argnums=0)
def _trapezoid(power: int, nu: Array, z: Array, shift: Array) -> Array:
    p, q, height = _peak(nu, z)
    left = _reach(q, p)
    width = left + _reach(p, q)
    # The error is about exp(−π²/step) for a broad peak and exp(−2π²/(step² (p + q))) for a narrow
    # one. All elements take as many nodes as the hardest needs, each over its own window.
    needed = jnp.nan_to_num(width * jnp.sqrt(15 + 1.9 * (p + q)), nan=0, posinf=0)
    passes = jnp.ceil(jnp.max(needed, initial=1) / _NODES_PER_PASS).clip(1, _MOST_PASSES)
    step = width / (passes * _NODES_PER_PASS)
    centre = jnp.log(p)

    def add_nodes(index: Array, total: Array) -> Array:
        for node in range(_NODES_PER_PASS):
            s = (index.astype(step.dtype) * _NODES_PER_PASS + node + 0.5) * step - left
            grown = jnp.exp(s)
            fall = p * (grown - 1) + q * (1 / grown - 1) - nu * s
            total += (centre + s) ** power * jnp.exp(-jnp.maximum(fall, 0))
        return total

    total = jax.lax.fori_loop(jnp.int32(0), passes.astype(jnp.int32), add_nodes, jnp.zeros_like(p))
    return total * step * jnp.exp(height - shift)
