"""The joint law of the errors at many targets, as sequential Gaussian simulation gives it.

The targets are shuffled, which orders them from coarse to fine. Each one's error is regressed on
those of the nearest earlier targets, given the readings of its own tile.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from stjax.models.pairs import variances
from stjax.numerics import compiling
from stjax.numerics.arrays import Numbers, is_traced, namespace
from stjax.numerics.linalg import eliminate, safe_power
from stjax.solvers.neighbours.cells import tracing
from stjax.solvers.neighbours.kriging import Neighbourhood, Source, by_tile
from stjax.space.events import Events
from stjax.space.neighbourhoods import Barred, Finder, nearest

_REDUNDANT = 1e-4
"""An earlier target is passed over if nearer ones leave it only this share of its variance. With a
very smooth field, large weights would let the links' small disagreements grow."""


class Chain(NamedTuple):
    """`errors[cell] = weights[cell] @ errors[earlier[cell]] + sd[cell] * shock`, for each in turn.

    Attributes:
        order: The cell of the request that comes at each place in the chain.
    """

    order: np.ndarray
    earlier: Numbers
    weights: Numbers
    sd: Numbers

    @classmethod
    def of(
        cls,
        source: Source,
        table: Numbers,
        tile: Numbers,
        targets: Events,
        layouts: Sequence[Numbers],
        count: int,
    ) -> "Chain":
        """`count` earlier targets serve in the first layout, and half as many in each other."""
        size, variables = len(targets), source.readings.seen.shape[1]
        order, xp = np.random.default_rng(0).permutation(size), namespace(layouts)
        counts = [min(count, size)]
        if size > count:
            counts += [-(-count // 2)] * (len(layouts) - 1)
        lists = [_earlier(points[order], n) for points, n in zip(layouts, counts, strict=False)]
        members = xp.hstack([*lists, np.arange(size)[:, None]])
        linked = jax.tree.map(lambda x: xp.asarray(x)[order][members], targets)
        arguments = linked, members >= 0
        weights, sd = by_tile(_links, source, table, tile[order], arguments, widest=8)
        cells = (members.clip(0)[..., None] * variables + np.arange(variables)).reshape(size, -1)
        return cls(
            (order[:, None] * variables + np.arange(variables)).ravel(),
            xp.repeat(cells, variables, axis=0),
            weights.reshape(size * variables, -1),
            sd.ravel(),
        )

    def errors(self, shocks: Float[Numbers, "cell draw"]) -> Float[Numbers, "cell draw"]:
        found = _forward(self.earlier, self.weights, self.sd, shocks)
        return (found if tracing(found) else np.asarray(found))[np.argsort(self.order)]

    def variance(self, sums: Float[np.ndarray, "cell sum"]) -> np.ndarray:
        """Of weighted sums of the errors, by the chain in reverse."""
        return np.asarray(_backward(self.earlier, self.weights, self.sd, sums[self.order]))


@compiling.heavy_jit
def _forward(earlier: Numbers, weights: Numbers, sd: Numbers, shocks: Numbers) -> Array:
    def link(cell: Array, errors: Array) -> Array:
        return errors.at[cell].add(weights[cell] @ errors[earlier[cell]])

    return jax.lax.fori_loop(0, len(sd), link, sd[:, None] * shocks)


@compiling.heavy_jit
def _backward(earlier: Numbers, weights: Numbers, sd: Numbers, sums: Numbers) -> Array:
    def link(state: tuple[Array, Array], cell: Array) -> tuple[tuple[Array, Array], None]:
        # The next row is carried along, so that XLA can update the array in place.
        sums, row = state
        sums = sums.at[earlier[cell]].add(weights[cell][:, None] * row)
        return (sums, sums[cell - 1]), None

    start = jnp.asarray(sums), jnp.asarray(sums[-1])
    (solved, _), _ = jax.lax.scan(link, start, jnp.arange(len(sd)), reverse=True)
    return jnp.dot(sd**2, solved**2)


def _earlier(points: Numbers, count: int) -> Numbers:
    """`(point, count)` indices of the nearest earlier points, the nearest first; -1 pads."""
    xp, size = namespace(points), len(points)
    # A tiny shift of each point breaks the ties of a lattice, in one way for both searches.
    points = points - points[0]
    extent = abs(points).max()
    shift = np.random.default_rng(0).random(points.shape)
    points = points + 1e-7 * xp.where(extent > 0, extent, 1) * shift
    if is_traced(points):
        points, rank = jax.lax.stop_gradient(points), jnp.arange(size)

        def search(row: Array) -> Array:
            apart = jnp.where(rank < row, ((points - points[row]) ** 2).sum(axis=1), jnp.inf)
            index = jax.lax.top_k(-apart, count)[1]
            return jnp.where(index < row, index, -1)

        return jax.lax.map(search, rank, batch_size=2**20 // size + 1)
    points, found, start = np.asarray(points), [], 0
    while start < size:
        rows = np.arange(start, start := min(2 * start + 4 * count, size))
        barred = Barred(np.arange(start), rows, np.full(len(rows), size))
        found.append(nearest(Finder([points[:start]]).trees[0], points[rows], count, barred))
    return np.vstack(found)


def _links(near: Neighbourhood, arguments: tuple[Events, Array]) -> tuple[Array, Array]:
    """The weights and the sd of each variable of the last of each row of targets."""
    variables = near.variables

    def link(targets: Events, used: Array) -> tuple[Array, Array]:
        used = jnp.repeat(used, variables)
        cov = jnp.where(used[:, None] & used, near.error_cov(targets), 0)
        earlier = np.arange(len(cov)) < len(cov) - variables
        rounding = jnp.finfo(cov.dtype).eps ** 0.75 * variances(near.all_parts, targets).ravel()
        rows, pivots = eliminate(cov, rounding + _REDUNDANT * earlier * abs(jnp.diag(cov)))
        return (jnp.eye(len(cov)) - rows)[-variables:], safe_power(pivots[-variables:], 0.5)

    return jax.vmap(link)(*arguments)
