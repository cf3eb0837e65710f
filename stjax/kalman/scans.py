"""A `lax.scan` that sums some outputs, stacks others, and can stop at a steady state."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

Step = Callable[[Array, Any], tuple[Array, Any, Any]]
"""`step(carry, inputs) -> (carry, terms to sum, outputs to stack)`."""


def accumulate(
    step: Step,
    carry: Array,
    inputs: Any,
    *,
    reverse: bool = False,
    repeats: Bool[Array, " time"] | None = None,
) -> tuple[Array, Any, Any, Bool[Array, " time"] | None]:
    """Scan `step`, and return the last carry, the sums, the stacks, and which steps were skipped.

    With `repeats`, the carry is a covariance matrix, and `repeats[t]` says that step `t` has the
    same inputs as the one scanned before it. Once the carry has stopped moving, such steps reuse
    the last results. Derivatives have not always settled when values have, so differentiate only
    the scan without `repeats`.
    """
    # Under jit the step is traced once, for both its shapes and the loop.
    step = jax.jit(step)
    first = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), inputs)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(step, carry, first)[1:])

    def plain(state: Any, x: Any) -> tuple[Any, Any]:
        carry, terms, outputs = step(state[0], x)
        return (carry, jax.tree.map(jnp.add, state[1], terms)), outputs

    if repeats is None:
        (carry, sums), stacks = lax.scan(plain, (carry, blank[0]), inputs, reverse=reverse)
        return carry, sums, stacks, None

    def settling(state: Any, x: Any) -> tuple[Any, Any]:
        last, settled, sums = state

        def compute() -> tuple[Any, Array]:
            new = step(last[0], x[0])
            return new, _unmoved(new[0], last[0])

        skip = settled & x[1]
        new, settled = lax.cond(skip, lambda: (last, settled), compute)
        return (new, settled, jax.tree.map(jnp.add, sums, new[1])), (new[2], skip)

    start = ((carry, *blank), jnp.array(False), blank[0])
    (last, _, sums), (stacks, skips) = lax.scan(settling, start, (inputs, repeats), reverse=reverse)
    return last[0], sums, stacks, skips


def _unmoved(new: Array, old: Array) -> Array:
    """Whether no entry moved by over 1e-13 of the standard deviations that it couples."""
    tolerance = max(1e-13, 2 * float(jnp.finfo(new.dtype).eps))
    scale = jnp.sqrt(abs(jnp.diag(new)))
    return (abs(new - old) <= tolerance * scale * scale[:, None]).all()
