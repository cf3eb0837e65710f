"""The stationary covariance of a stable linear recursion."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from stjax.numerics.linalg import symmetrize
from stjax.numerics.sharding import per_shard


@per_shard
def stationary_cov(transition: Float[Array, "n n"], cov: Float[Array, "n n"]) -> Array:
    """The solution `P` of `P = F P Fᵀ + Q`; NaN or infinite unless `F` is stable."""
    if len(transition) == 1:
        return jnp.where(abs(transition) < 1, cov / ((1 - transition) * (1 + transition)), jnp.nan)
    solution = lax.custom_linear_solve(
        lambda p: p - transition @ p @ transition.T,
        cov,
        solve=lambda _, q: _sum_by_doubling(transition, q),
        transpose_solve=lambda _, q: _sum_by_doubling(transition.T, q),
    )
    return symmetrize(solution)


def _sum_by_doubling(transition: Array, cov: Array) -> Array:
    """`Σ_k F^k Q F^kᵀ`. Each pass doubles the number of terms, so 64 reach any root below 1."""
    negligible = jnp.finfo(cov.dtype).eps ** 2

    def remains(power: Array) -> Array:
        return ~(abs(power).max(initial=0) < negligible)

    def double(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        power, total, passes = state
        return power @ power, total + power @ total @ power.T, passes + 1

    power, total, _ = lax.while_loop(
        lambda state: remains(state[0]) & (state[2] < 64), double, (transition, cov, 0)
    )
    return jnp.where(remains(power), jnp.nan, total)
