"""Leaving each site out, from the blocks of the precision within the sites."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from stjax.numerics.gls import regress


class Precision(NamedTuple):
    """`K⁻¹` over the `(time, variable)` cells within each site, `K⁻¹ Z`, and `Zᵀ K⁻¹ Z`."""

    blocks: Array
    solved: Float[Array, "time site variable column"]
    gram: Array


def held_out_errors(precision: Precision, seen: Array) -> tuple[Array, Array]:
    """With `P` the precision, trend integrated out: site `i`'s errors are `P_ii⁻¹ (P y)_i`."""
    blocks, solved, gram = precision
    fit = regress(gram, len(gram) - 1)
    steps, sites, variables = seen.shape

    def one_site(inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        block, solved, seen = inputs
        absorbed = solved[:, :-1] @ fit.root
        identity = jnp.eye(len(seen))
        factor = jnp.linalg.cholesky(
            jnp.where(seen & seen[:, None], block - absorbed @ absorbed.T, identity)
        )
        inverse = solve_triangular(factor, identity, lower=True)
        # A pivot lost to rounding means that only this site's own data determine some regressor.
        lost = (seen & (jnp.diag(factor) ** 2 < 1e-11 * jnp.diag(block))).any()
        inverse = jnp.where(lost, jnp.nan, inverse)
        residual = (solved[:, -1] - solved[:, :-1] @ fit.coefficients[:, 0]) * seen
        return inverse.T @ (inverse @ residual), (inverse**2).sum(axis=0)

    solved = solved.swapaxes(0, 1).reshape(sites, steps * variables, -1)
    found = lax.map(one_site, (blocks, solved, seen.swapaxes(0, 1).reshape(sites, -1)))
    errors, variance = (x.reshape(sites, steps, variables).swapaxes(0, 1) for x in found)
    return errors, variance
