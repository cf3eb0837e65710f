"""First-order waves: the likelihood and its derivatives in one pass, with nothing kept for later.

The waves are independent, so a forward derivative that moves a parameter in all of them at once
gives each one's own slope. With few columns this beats the adjoint, whose tape is several times the
size of the data and falls out of the cache.
"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from stjax.numerics.eigenbasis import Modes

MOST_COLUMNS = 3
_TIMES, _WAVES = 32, 1024
"""The most that are filtered at a time, so that the work stays in the cache."""

Scalars = Float[Array, "2 wave"]
"""Each wave's coefficient, and its noise variance in units of its shocks' variance."""
Columns = list[Float[Array, "#time site"]]


def _step(scalars: Scalars, state: Any, values: list[Array], seen: Array) -> Any:
    (ar, noise), (cov, means, logdet, products) = scalars, state
    precision = jnp.where(seen, 1 / (cov + noise), 0)
    errors = [value - mean for value, mean in zip(values, means, strict=True)]
    gain = cov * precision
    pairs = [first * second for i, first in enumerate(errors) for second in errors[: i + 1]]
    return (
        ar**2 * (cov - gain * cov) + 1,
        [ar * (mean + gain * error) for mean, error in zip(means, errors, strict=True)],
        logdet + jnp.where(seen, jnp.log(cov + noise), 0),
        [earlier + pair * precision for earlier, pair in zip(products, pairs, strict=True)],
    )


def _even(total: int, most: int) -> tuple[int, int]:
    """The number and the size of equal pieces that cover `total`."""
    count = -(-total // most)
    return count, -(-total // count)


def _plain(inputs: tuple[Scalars, Columns], seen: Array, stationary: bool, waves: Any) -> Array:
    """`(sum, wave)`: the log-determinant, then the lower triangle of the Gram matrix."""
    (scalars, columns), steps, modes = inputs, len(seen), inputs[0].shape[1]
    (chunks, length), (tiles, width) = _even(steps, _TIMES), _even(modes, _WAVES)

    def tiled(array: Array) -> Array:
        padded = jnp.pad(array, ((0, 0), (0, tiles * width - modes)))
        return padded.reshape(-1, tiles, width).swapaxes(0, 1)

    def as_waves(array: Array) -> Array:
        return tiled(array if waves is None else waves.forward(array))

    def tile(present: Array, given: Any) -> Any:
        state, scalars, fixed, timed = given

        def step(state: Any, now: Any) -> tuple[Any, None]:
            values = [(fixed | now[0])[i] for i in range(len(columns))]
            return _step(scalars, state, values, now[1]), None

        return lax.scan(step, state, (timed, present))[0]

    def chunk(state: Any, first: Array) -> tuple[Any, None]:
        # Times past the end repeat the last one, unseen.
        times = first + jnp.arange(length)
        present = seen[jnp.minimum(times, steps - 1)] & (times < steps)
        timed = {
            i: as_waves(jnp.take(column, times, axis=0, mode="clip"))
            for i, column in enumerate(columns)
            if i not in fixed
        }
        return lax.map(functools.partial(tile, present), (state, scalars, fixed, timed)), None

    fixed = {i: as_waves(column)[:, 0] for i, column in enumerate(columns) if len(column) == 1}
    scalars, count = tiled(scalars), len(columns)
    zero, initial = jnp.zeros_like(scalars[:, 0]), 1 / (1 - stationary * scalars[:, 0] ** 2)
    state = (initial, [zero] * count, zero, [zero] * (count * (count + 1) // 2))
    _, _, logdet, products = lax.scan(chunk, state, length * jnp.arange(chunks))[0]
    return jnp.stack([logdet, *products]).reshape(-1, tiles * width)[:, :modes]


_by_wave = eqx.filter_custom_jvp(_plain)


@_by_wave.def_jvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    ((scalars, columns), *fixed), (moves, of_columns) = primals, tangents[0]
    if jax.tree.leaves(of_columns):
        return eqx.filter_jvp(lambda x: _plain(x, *fixed), primals[:1], tangents[:1])

    def slope(unit: Array) -> tuple[Array, Array]:
        direction = jnp.broadcast_to(unit[:, None], scalars.shape)
        return jax.jvp(lambda x: _plain((x, columns), *fixed), (scalars,), (direction,))

    sums, slopes = jax.vmap(slope, out_axes=(None, 0))(jnp.eye(2, dtype=scalars.dtype))
    return sums, (slopes * moves[:, None]).sum(axis=0)


def logdet_and_gram(
    series: tuple[Array, Array, bool],
    noise: Array,
    columns: Columns,
    seen: Bool[Array, " time"],
    waves: Modes | None,
) -> tuple[Array, Array]:
    """`log|K|` and `Zᵀ K⁻¹ Z` for a component's `wave_series`, plus noise.

    `waves` transforms the columns, unless they are waves already.
    """
    ar, shocks, stationary = series
    sums = _by_wave((jnp.stack([ar[0], noise / shocks]), columns), seen, stationary, waves)
    row, column = np.indices((len(columns),) * 2)
    later = np.maximum(row, column)
    gram = (sums[1:] / shocks).sum(axis=1)[later * (later + 1) // 2 + np.minimum(row, column)]
    return (sums[0] + seen.sum() * jnp.log(shocks)).sum(), gram
