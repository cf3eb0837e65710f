"""The gaps' best predictions, and their variances, by substituting back through the groups."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from stjax.numerics.linalg import stored
from stjax.solvers.gaps.blocks import Block, propagated
from stjax.solvers.gaps.elimination import Chain, Eliminated, Moment, Pivot, Place, State, add_at
from stjax.solvers.gaps.regression import StaticFields


class Errors(NamedTuple):
    """For each of a chain's gaps, and 0 in its padding.

    Attributes:
        values: What each column holds in the gap's cell, less its best prediction.
        variance: Of that prediction's error.
    """

    values: Float[Array, "gap column"]
    variance: Float[Array, " gap"]


def errors(chain: Chain, found: Eliminated, static: StaticFields, *, variance: bool) -> Errors:
    """Without `variance`, which costs most of the work, that is left at 0."""
    coefficients, spread = static.coefficients(), static.spread()

    def visit(carry: Any, place: Place, block: Block, state: State, _: Any) -> Any:
        effect, later, so_far = carry
        pivot = Pivot.of(block, state)
        white = pivot.white.right @ coefficients - pivot.white.square @ effect
        values = stored(pivot.whitener.T) @ white
        effect = (
            propagated(block.closed_loop.swapaxes(0, 1), effect, 0)
            + stored(block.reading.T) @ values
        )
        own = jnp.zeros(len(values), values.dtype)
        if variance:
            moment = Moment.of(block, pivot, later, spread)
            own, later = jnp.diag(moment.own) * place.live, moment.earlier
        added = Errors(
            *(add_at(a, x, place.gap) for a, x in zip(so_far, (values, own), strict=True))
        )
        return effect, later, added

    blank, gaps = chain.blank(), len(chain.groups.slots)
    none = jnp.zeros((gaps, coefficients.shape[1]), coefficients.dtype)
    start = blank.right @ coefficients, blank if variance else None, Errors(none, none[:, 0])
    return chain.backward(found.tape, visit, start)[2]
