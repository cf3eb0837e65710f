"""The Matérn correlation from a table of polynomials, for millions of distances at one order.

Each octave of `x` is cut into eight pieces, which the bits of `x` name. A polynomial of degree
seven on each piece is right to about 1e-14.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from stjax.numerics.bessel import matern

_LOWEST, _HIGHEST, _BITS, _TERMS = -44, 12, 3, 8


class MaternTable(NamedTuple):
    """Coefficients of the correlation, and of its derivative in the order."""

    values: Float[Array, "piece term"]
    slopes: Float[Array, "piece term"]


def tabulate(nu: Any) -> MaternTable:
    nodes = np.cos(np.pi * (np.arange(_TERMS) + 0.5) / _TERMS)
    within = 1 + (np.arange(2**_BITS)[:, None] + (nodes + 1) / 2) / 2**_BITS
    x = (2.0 ** np.arange(_LOWEST, _HIGHEST)[:, None, None] * within).reshape(-1, _TERMS)
    solve = np.linalg.inv(np.vander(nodes)).T

    def coefficients(nu: Array) -> Array:
        found = matern(nu, x)
        return ((found - found[:, :1]) @ solve).at[:, -1].add(found[:, 0])

    nu = jnp.asarray(nu, float)
    return MaternTable(*jax.jvp(coefficients, (nu,), (jnp.ones_like(nu),)))


def _polynomial(coefficients: Array, x: Array) -> Array:
    x = jnp.clip(x, 2.0**_LOWEST, 2.0**_HIGHEST * 0.999)
    info, whole = jnp.finfo(x.dtype), jnp.dtype(f"int{8 * x.dtype.itemsize}")
    shift = info.nmant - _BITS
    piece = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(x), whole) >> shift
    left, right = (jax.lax.bitcast_convert_type(k << shift, x.dtype) for k in (piece, piece + 1))
    row = (piece - ((_LOWEST + info.maxexp - 1) << _BITS)).astype(jnp.int32) * _TERMS
    u, flat, total = 2 * (x - left) / (right - left) - 1, coefficients.ravel(), 0.0
    for term in range(_TERMS):
        total = total * u + flat.at[row + term].get(mode="clip", wrap_negative_indices=False)
    return jnp.asarray(total)


@jax.custom_jvp
def look_up(table: MaternTable, nu: Array, x: Array) -> Array:
    """`matern(nu, x)`, where `table` is `tabulate(nu)`."""
    return _polynomial(table.values, x)


@look_up.defjvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # Through the table's entries, reverse mode would scatter for every distance.
    (table, _, x), (_, d_nu, d_x) = primals, tangents
    value, slope = jax.jvp(lambda x: _polynomial(table.values, x), (x,), (jnp.ones_like(x),))
    return value, slope * d_x + _polynomial(table.slopes, x) * d_nu
