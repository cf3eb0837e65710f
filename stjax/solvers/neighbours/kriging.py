"""Simple kriging of every column of the readings, at targets in batches that share a tile.

One Cholesky factor of a tile's set serves all its targets, whichever readings are barred to each.
"""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from stjax.models.pairs import covariance, variances
from stjax.numerics import compiling
from stjax.numerics.arrays import Numbers, is_traced
from stjax.numerics.parameters import replace
from stjax.numerics.progress import progress_bar
from stjax.solvers.neighbours.cells import Readings, cell_numbers, cholesky, noisy_within, tracing
from stjax.solvers.neighbours.static import StaticEffects
from stjax.solvers.solver import Parts
from stjax.space.events import Events

Barring = Literal["nothing", "later", "station"]
"""What a target may not see: the readings whose key is above its own, or those that share it."""

_CHUNK = 2**22


class Source(NamedTuple):
    """What targets are kriged from.

    Attributes:
        parts: The components, other than those of `effects`.
        readings: Each with the mean and the noise of the mean of its `pool`.
        pool: Events that share a number have the same signal.
        key: For each event, what `Barring` goes by.
    """

    parts: Parts
    readings: Readings
    pool: Numbers
    effects: StaticEffects | None = None
    key: Numbers | None = None


@compiling.jit
def pooled(readings: Readings, pool: Numbers) -> Readings:
    """Replicates as their weighted mean, which is all that they say of the signal."""

    def total(array: Array) -> Array:
        return jax.ops.segment_sum(array, pool, len(pool))[pool]

    seen, noise = readings.seen, readings.noise
    exact = seen & (noise == 0)
    any_exact = total(exact * 1) > 0
    weight = jnp.where(any_exact, exact, seen / jnp.where(seen & ~exact, noise, 1))
    precision = total(weight)
    variance = 1 / jnp.where(precision == 0, 1, precision)
    columns = total(readings.columns * weight[..., None]) * variance[..., None]
    noise = jnp.where(any_exact, 0, variance)
    return replace(readings, seen=precision != 0, noise=noise, columns=columns)


class Kriged(NamedTuple):
    """Over `(target, variable)`: the kriged columns, and the variance of the error."""

    columns: Float[Numbers, "target variable column"]
    variance: Float[Numbers, "target variable"]


class Neighbourhood(eqx.Module):
    """A tile's set, factorised. Its `cell`s are in the order `(member, variable)`."""

    source: Source
    members: Array
    events: Events
    seen: Array
    factor: Float[Array, "cell cell"]
    white: Float[Array, "cell column"]

    @classmethod
    def of(cls, source: Source, members: Array) -> "Neighbourhood":
        pool = jnp.where(members >= 0, source.pool[members], -1)
        members = jnp.where(jnp.tril(pool[:, None] == pool, -1).any(axis=1), -1, members)
        events, seen, noise, columns = source.readings.take(members[None])
        factor = cholesky(noisy_within(source.parts, events, noise, seen))[0]
        white = solve_triangular(factor, columns[0], lower=True)
        return cls(source, members, events.take(0), seen[0], factor, white)

    @property
    def variables(self) -> int:
        return self.source.readings.seen.shape[1]

    @property
    def keys(self) -> Array:
        assert self.source.key is not None
        return jnp.repeat(self.source.key[self.members], self.variables)

    def cross(self, targets: Events, allowed: Any = True) -> Float[Array, "cell target_cell"]:
        """The whitened covariances with the targets, where they are `allowed`."""
        if not self.source.parts:
            return jnp.zeros((len(self.seen), len(targets) * self.variables))
        cross = covariance(self.source.parts, targets, self.events).T
        cross = jnp.where(self.seen[:, None] & allowed, cross, 0)
        return solve_triangular(self.factor, cross, lower=True)

    def static_terms(self, targets: Events, cross: Array) -> tuple[Array, Array, Array]:
        """What the static effects add to the kriged columns; and `a`, `b` such that they add their
        own prior covariance less `aᵀ b` to that of the errors.

        The error has the term `f = s(target) − wᵀ Z s`, for the weights `w` of the other
        components, and `c = Cov(s, f)` regresses that on all the readings.
        """
        effects = self.source.effects
        assert effects is not None
        weights = solve_triangular(self.factor, cross, lower=True, trans=1)
        cells = cell_numbers(effects.stations.number, self.members[None], self.variables)[0]
        summed = jax.ops.segment_sum(weights, cells, len(effects.prior))
        direct = covariance(effects.parts, effects.events, targets)
        c = direct - effects.prior @ summed
        left, right = [direct, summed + effects.information @ c], [summed, c]
        return c.T @ effects.solved, jnp.concatenate(left), jnp.concatenate(right)

    def error_cov(self, targets: Events) -> Float[Array, "cell cell"]:
        """Between the errors at the targets, given the trend."""
        cross, effects = self.cross(targets), self.source.effects
        cov = covariance(self.all_parts, targets, targets) - cross.T @ cross
        if effects is None:
            return cov
        _, left, right = self.static_terms(targets, cross)
        return cov - left.T @ right

    @property
    def all_parts(self) -> Parts:
        effects = self.source.effects
        return self.source.parts + (() if effects is None else effects.parts)

    def kriged(self, targets: Events, barring: Barring, keys: Array | None) -> Kriged:
        if barring == "nothing":
            cross = self.cross(targets)
        elif barring == "later":
            # The members are in order of their keys, so the first rows whiten the first alone.
            cross = self.cross(targets) * (self.keys[:, None] <= self._by_cell(keys))
        else:
            cross = self._without_station(targets, self.keys[:, None] == self._by_cell(keys))
        columns = cross.T @ self.white
        variance = variances(self.all_parts, targets).ravel() - (cross**2).sum(axis=0)
        if self.source.effects is not None:
            added, left, right = self.static_terms(targets, cross)
            columns, variance = columns + added, variance - (left * right).sum(axis=0)
        shape = len(targets), self.variables
        return Kriged(columns.reshape(*shape, -1), jnp.maximum(variance, 0).reshape(shape))

    def _by_cell(self, keys: Array | None) -> Array:
        assert keys is not None
        return jnp.repeat(keys, self.variables)

    def _without_station(self, targets: Events, own: Array) -> Array:
        """`cross`, with the directions of each target's `own` cells projected out."""
        basis, cross = (
            station_basis(self.factor[None], self.keys[None])[0],
            self.cross(targets, ~own),
        )
        return cross - basis.T @ (basis @ cross * own)


def station_basis(factor: Array, station: Array) -> Float[Array, "set cell cell"]:
    """A station's rows are an orthonormal basis of what its cells add to the whitened others."""
    identity = jnp.broadcast_to(jnp.eye(factor.shape[1]), factor.shape)
    rows = solve_triangular(factor, identity, lower=True).swapaxes(1, 2)
    # The precision, cut down to a block for each station. Its factor has the same blocks.
    blocks = rows @ rows.swapaxes(1, 2) * (station[..., None] == station[:, None])
    return solve_triangular(cholesky(blocks), rows, lower=True)


class Batches(NamedTuple):
    """Targets in rows that share a tile.

    Attributes:
        targets: `(batch, slot)` indices; -1 pads.
        slot: Of each target, in the flattened rows.
    """

    targets: Numbers
    tile: Numbers
    slot: Numbers

    @classmethod
    def of(cls, tile: Numbers, tiles: int, widest: int) -> "Batches":
        count, traced = len(tile), is_traced(tile)
        xp: Any = jnp if traced else np
        crowd = count / (min(tiles, count) if traced else len(np.unique(tile)))
        width = min(8 if crowd <= 4 else 32 if crowd <= 24 else 96, widest, count)
        order = xp.argsort(tile, stable=True)
        ranked = tile[order]
        place = (xp.arange(count) - xp.searchsorted(ranked, ranked)) % width
        slot = ((xp.cumsum(place == 0) - 1) * width + place)[xp.argsort(order)]
        if traced:
            rows = min(count, tiles + count // width)
            targets = jnp.full(rows * width, -1).at[slot].set(jnp.arange(count))
        else:
            targets = np.full((slot.max() // width + 1) * width, -1)
            targets[slot] = np.arange(count)
        targets = targets.reshape(-1, width)
        return cls(targets, tile[targets[:, 0]], slot)


def by_tile(
    function: Callable[..., Any],
    source: Source,
    table: Numbers,
    tile: Numbers,
    arguments: Any,
    *settings: Any,
    widest: int = 96,
) -> Any:
    """`function(neighbourhood, arguments, *settings)` for the targets in each tile.

    The leaves of `arguments` and of the result have a row for each target.
    """
    batches = Batches.of(tile, len(table), widest)
    if tracing(source, table, tile, arguments):
        table, arguments = jax.tree.map(jnp.asarray, (table, arguments))
        own = jax.tree.map(lambda x: x[batches.targets], arguments)
        used = batches.targets[:, 0] >= 0
        found = _run(function, source, table[batches.tile], own, used, settings)
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[batches.slot], found)
    table, arguments = jax.tree.map(np.asarray, (table, arguments))
    size = max(_CHUNK // (table.shape[1] * source.readings.seen.shape[1]) ** 2, 1)
    source = jax.tree.map(lambda x: jnp.asarray(x) if eqx.is_array(x) else x, source)
    # Every chunk has the same shape, whatever the request, so that one program serves.
    size, count, results = min(size, 64), len(batches.tile), []
    for first in progress_bar(range(0, count, size), "predicting"):
        rows = np.arange(first, first + size).clip(max=count - 1)
        own = jax.tree.map(lambda x, rows=rows: x[batches.targets[rows]], arguments)
        used = np.arange(size) < count - first
        found = _run(function, source, table[batches.tile[rows]], own, used, settings)
        filled = (batches.targets[rows] >= 0) & used[:, None]
        results.append(jax.tree.map(lambda x, filled=filled: np.asarray(x)[filled], found))
    rank = np.argsort(np.argsort(batches.slot))
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[rank], *results)


@compiling.heavy_jit
def _run(
    function: Callable[..., Any],
    source: Source,
    members: Array,
    arguments: Any,
    used: Numbers,
    settings: tuple[Any, ...],
) -> Any:
    def work(members: Array, arguments: Any) -> Any:
        if source.key is not None:
            members = members[jnp.argsort(source.key[members])]
        return function(Neighbourhood.of(source, members), arguments, *settings)

    def nothing(*batch: Any) -> Any:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(work, *batch))

    # One at a time: reverse mode runs LAPACK calls side by side, and batches of them can deadlock.
    one = jax.checkpoint(lambda batch: jax.lax.cond(batch[0], work, nothing, *batch[1:]))  # pyright: ignore[reportPrivateImportUsage]
    return jax.lax.map(one, (used, members, arguments))


def krige(near: Neighbourhood, arguments: tuple[Events, Array | None], barring: Barring) -> Kriged:
    targets, keys = arguments
    return near.kriged(targets, barring, keys)
