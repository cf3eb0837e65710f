"""A `lax.scan` that sums some outputs, stacks others, and can stop at a steady state."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from stjax.numerics.linalg import diagonal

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
    the last results. Derivatives have not always settled when values have, nor do the lanes of a
    batch settle together, so use `repeats` only through `derivatives.shortcut`.
    """
    # Under jit the step is traced once, for both its shapes and the loop.
    step = jax.jit(step)
    first = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), inputs)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(step, carry, first)[1:])

    def plain(state: Any, x: Any) -> tuple[Any, Any]:
        carry, terms, outputs = step(state[0], x)
        return (carry, jax.tree.map(jnp.add, state[1], terms)), outputs

    if repeats is not None:
        return _jumping(step, carry, inputs, blank, repeats, reverse)
    (carry, sums), stacks = lax.scan(plain, (carry, blank[0]), inputs, reverse=reverse)
    return carry, sums, stacks, None


def _jumping(
    step: Step, carry: Array, inputs: Any, blank: Any, repeats: Array, reverse: bool
) -> Any:
    """Loop over the steps that need computing, and copy their outputs to those in between."""
    steps = len(repeats)
    places = jnp.arange(steps)
    changes = jnp.where(repeats[::-1] if reverse else repeats, steps, places)
    next_change = lax.cummin(jnp.append(changes[1:], steps), reverse=True)

    def time(place: Array) -> Array:
        return steps - 1 - place if reverse else place

    def visit(state: Any) -> Any:
        place, carry, sums, stacks, skipped = state
        new, terms, outputs = step(carry, jax.tree.map(lambda x: x[time(place)], inputs))
        end = jnp.where(_unmoved(new, carry), next_change[place], place + 1)

        def store(place: Array, stacks: Any) -> Any:
            return jax.tree.map(
                lambda stack, x: lax.dynamic_update_index_in_dim(stack, x, time(place), 0),
                stacks,
                outputs,
            )

        sums = jax.tree.map(lambda total, x: total + x * (end - place).astype(x.dtype), sums, terms)
        skipped = lax.dynamic_update_index_in_dim(skipped, False, time(place), 0)
        return end, new, sums, lax.fori_loop(place, end, store, stacks), skipped

    stacks = jax.tree.map(lambda x: jnp.zeros((steps, *x.shape), x.dtype), blank[1])
    start = (jnp.zeros((), places.dtype), carry, blank[0], stacks, jnp.ones(steps, bool))
    return lax.while_loop(lambda state: state[0] < steps, visit, start)[1:]


def _unmoved(new: Array, old: Array) -> Array:
    """Whether no entry moved by over 1e-13 of the standard deviations that it couples."""
    tolerance = max(1e-13, 2 * float(jnp.finfo(new.dtype).eps))
    scale = jnp.sqrt(abs(diagonal(new)))
    return (abs(new - old) <= tolerance * scale * scale[:, None]).all()
