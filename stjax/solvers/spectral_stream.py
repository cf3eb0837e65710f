"""First-order waves: the likelihood and its derivatives in one pass, with nothing kept for later.

The waves are independent, so a forward derivative that moves a parameter in all of them at once
gives each one's own slope. With few columns this beats the adjoint, whose tape is several times the
size of the data and falls out of the cache.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from stjax.numerics.trigonometric import Waves

MOST_COLUMNS = 3
_CHUNK_CELLS = 2**15
"""About how many cells are transformed at a time."""


class Scalars(NamedTuple):
    """For each wave: the coefficient, and the variances of shocks, first value and noise."""

    ar: Array
    shocks: Array
    initial: Array
    noise: Array


Columns = list[Float[Array, "#time site"]]


def _step(scalars: Scalars, state: Any, values: list[Array], seen: Array) -> Any:
    cov, means, logdet, products = state
    total = cov + scalars.noise
    precision = jnp.where(seen, 1 / total, 0)
    errors = [value - mean for value, mean in zip(values, means, strict=True)]
    gain = cov * precision
    pairs = [first * second for i, first in enumerate(errors) for second in errors[: i + 1]]
    return (
        scalars.ar**2 * (cov - gain * cov) + scalars.shocks,
        [scalars.ar * (mean + gain * error) for mean, error in zip(means, errors, strict=True)],
        logdet + jnp.where(seen, jnp.log(total), 0),
        [earlier + pair * precision for earlier, pair in zip(products, pairs, strict=True)],
    )


def _by_wave(scalars: Scalars, columns: Columns, seen: Array, waves: Waves | None) -> Array:
    """`(sum, wave)`: the log-determinant, then the lower triangle of the Gram matrix."""
    steps, zero, count = len(seen), jnp.zeros_like(scalars.ar), len(columns)
    size = min(max(_CHUNK_CELLS // len(zero), 1), steps)
    transform = (lambda x: x) if waves is None else waves.forward
    fixed = {i: transform(column)[0] for i, column in enumerate(columns) if len(column) == 1}

    def step(state: Any, inputs: tuple[dict[int, Array], Array]) -> tuple[Any, None]:
        return _step(
            scalars, state, [(fixed | inputs[0])[i] for i in range(count)], inputs[1]
        ), None

    def chunk(state: Any, index: Array) -> tuple[Any, None]:
        # Times past the end repeat the last one, unseen.
        times = index * size + jnp.arange(size)
        timed = {
            i: transform(jnp.take(column, times, axis=0, mode="clip"))
            for i, column in enumerate(columns)
            if i not in fixed
        }
        return lax.scan(step, state, (timed, seen[times] & (times < steps)))[0], None

    start = (scalars.initial, [zero] * count, zero, [zero] * (count * (count + 1) // 2))
    _, _, logdet, products = lax.scan(chunk, start, jnp.arange(-(-steps // size)))[0]
    return jnp.stack([logdet, *products])


def _plain(inputs: tuple[Scalars, Columns], seen: Array, waves: Waves | None) -> Array:
    return _by_wave(*inputs, seen, waves).sum(axis=1)


_sums = eqx.filter_custom_jvp(_plain)


@_sums.def_jvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    ((scalars, columns), seen, waves), (moves, of_columns) = primals, tangents[0]
    if jax.tree.leaves(of_columns):
        return eqx.filter_jvp(lambda x: _plain(x, seen, waves), primals[:1], tangents[:1])
    moving = [index for index, move in enumerate(moves) if move is not None]

    def slope(unit: Array) -> tuple[Array, Array]:
        direction = Scalars(*(jnp.full_like(x, u) for x, u in zip(scalars, unit, strict=True)))
        return jax.jvp(lambda x: _by_wave(x, columns, seen, waves), (scalars,), (direction,))

    sums, slopes = jax.vmap(slope, out_axes=(None, 0))(jnp.eye(len(scalars))[jnp.array(moving)])
    changes = [slopes[k] @ moves[index] for k, index in enumerate(moving)]
    return sums.sum(axis=1), sum(changes[1:], changes[0])


def logdet_and_gram(
    scalars: Scalars, columns: Columns, seen: Bool[Array, " time"], waves: Waves | None
) -> tuple[Array, Array]:
    """`log|K|` and `Zᵀ K⁻¹ Z`. `waves` transforms the columns, unless they are waves already."""
    sums = _sums((scalars, columns), seen, waves)
    row, column = jnp.indices((len(columns),) * 2)
    later = jnp.maximum(row, column)
    return sums[0], sums[1 + later * (later + 1) // 2 + jnp.minimum(row, column)]
