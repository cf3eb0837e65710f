"""Stretches of the covariance recursion, as maps that can be joined in any grouping.

If the predicted covariance at the first time of a stretch is `start + X`, that after its last is

    end + A (I + X J)⁻¹ X Aᵀ

Two such maps make a third. This holds for any `start` from which the filter can run, and `X` need
not be positive. With the state noise as `start`, the maps are Särkkä and García-Fernández's.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from stjax.kalman.forward import predict_cov
from stjax.kalman.gains import Gains, update_cov
from stjax.kalman.operators import apply, sandwich, to_array
from stjax.numerics.linalg import identity_like, product, symmetrize


class Stretch(NamedTuple):
    """The filter's run from the covariance `start` to `end`.

    Attributes:
        closed_loop: `A`, which carries an error in the first predicted state to the end.
        information: `J`, the curvature of the stretch's log-likelihood in its first mean.
    """

    start: Array
    end: Array
    closed_loop: Array
    information: Array


def close_loop(matrices: dict[str, Any], gains: Gains) -> tuple[Array, Array]:
    """`F (I - K H)`, and the whitened design `L⁻¹ H`."""
    design = to_array(matrices["design"])
    kept = identity_like(gains.cov) - product(gains.gain, design)
    return apply(matrices["transition"], kept), product(gains.whitener, design)


def one_step(matrices: dict[str, Any], cov: Array, seen: Array) -> Stretch:
    """The stretch of a single time, from the predicted covariance `cov`."""
    gains, _ = update_cov(matrices, cov, seen)
    closed_loop, white = close_loop(matrices, gains)
    return Stretch(cov, predict_cov(matrices, gains.cov), closed_loop, product(white.T, white))


def join(first: Stretch, second: Stretch) -> Stretch:
    """The stretch that runs through `first` and then `second`."""
    excess = first.end - second.start
    system = identity_like(excess) + product(excess, second.information)
    solved = jnp.linalg.solve(system, jnp.hstack([first.closed_loop, excess]))
    closed_loop, excess = jnp.split(solved, 2, axis=1)
    information = product(first.closed_loop.T, product(second.information, closed_loop))
    return Stretch(
        first.start,
        second.end + symmetrize(sandwich(second.closed_loop, excess)),
        product(second.closed_loop, closed_loop),
        first.information + symmetrize(information),
    )
