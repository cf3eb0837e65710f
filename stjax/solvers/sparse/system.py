"""The numbers on a `Layout`: the prior precision `Q`, the loadings `A`, and `H = Q + Aᵀ W A`.

A row is a cell of the data, in the order `(time, site, variable)`.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from stjax.models.gmrf import STATIONS
from stjax.numerics import compiling
from stjax.numerics.arrays import Numbers
from stjax.numerics.multifrontal import add_at, take
from stjax.solvers.solver import Parts
from stjax.solvers.sparse.layout import Layout
from stjax.space.events import Events


class Rows(NamedTuple):
    """`A`: the unknowns on which each row rests, and their weights."""

    index: Int[Array, "row term"]  # pyright: ignore[reportIncompatibleMethodOverride]
    weight: Float[Array, "row term"]

    @classmethod
    def of(cls, layout: Layout, parts: Parts, events: Events, *, read: bool) -> "Rows":
        """A new node has no weight. A new time gives NaN, as does a new station that is `read`."""
        when = events.step if layout.by_steps else events.time
        time = jnp.searchsorted(layout.times, when).clip(max=len(layout.times) - 1)
        known = take(layout.times, time) == when
        indices, weights = [], []
        for part, block in zip(parts, layout.blocks, strict=True):
            (node, weight, slope), form = part.loading(events), part.gmrf()
            assert form is not None
            new = np.nan if read and form.domain == STATIONS else 0
            weight = weight * jnp.where(node < block.nodes, 1, new)
            first = jnp.clip(node, 0, block.nodes - 1)
            if not form.time.constant:
                first += time[:, None] * block.nodes
                weight = weight * jnp.where(known, 1, jnp.nan)[:, None]
            series = np.arange(block.series).reshape(-1, 1, slope.shape[1])
            index = block.offset + first[:, None, :, None] * block.series + series
            weight = jnp.broadcast_to(weight[:, None, :, None] * slope[:, None, None], index.shape)
            indices.append(index.reshape(index.shape[0] * index.shape[1], -1))
            weights.append(weight.reshape(indices[-1].shape))
        return cls(jnp.hstack(indices).astype(np.int32), jnp.hstack(weights))

    def read(self, unknowns: Float[Array, "unknown column"]) -> Float[Array, "row column"]:
        """`A unknowns`."""
        return (self.weight[..., None] * take(unknowns, self.index)).sum(axis=1)

    def spread(self, size: int, rows: Float[Array, "row column"]) -> Float[Array, "unknown column"]:
        """`Aᵀ rows`."""
        return add_at(size, self.index, self.weight[..., None] * rows[:, None])

    def products(self) -> Float[Array, "row pair"]:
        """Of the weights, for each pair of terms once."""
        first, second = np.tril_indices(self.index.shape[1])
        return self.weight[:, first] * self.weight[:, second]

    def slots(self, layout: Layout) -> Int[Array, "row pair"]:
        """The place of each of those pairs among the values, by bisection within its row."""
        (row, column), columns = self._pairs(), jnp.asarray(layout.columns)

        def halved(ends: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = ends
            middle = low + (high - low) // 2
            before = take(columns, middle) < column
            return jnp.where(before, middle + 1, low), jnp.where(before, high, middle)

        ends = take(layout.starts, row), take(layout.starts, row + 1) - 1
        return lax.while_loop(lambda ends: (ends[0] < ends[1]).any(), halved, ends)[0]

    def held(self, layout: Layout, slots: Array) -> Bool[Array, " row"]:
        """Whether the pattern has every pair that matters to a row."""
        return ((take(layout.columns, slots) == self._pairs()[1]) | (self.products() == 0)).all(1)

    def variances(self, slots: Array, inverse: Array) -> Float[Array, " row"]:
        """The diagonal of `A H⁻¹ Aᵀ`, from the selected inverse."""
        twice = 2 - np.equal(*np.tril_indices(self.index.shape[1]))
        return (self.products() * twice * take(inverse, slots)).sum(axis=1)

    def _pairs(self) -> tuple[Array, Array]:
        first, second = (self.index[:, each] for each in np.tril_indices(self.index.shape[1]))
        return jnp.maximum(first, second), jnp.minimum(first, second)


class System(NamedTuple):
    """The values of `Q`, and the data's rows with the places of their pairs among those."""

    prior: Float[Array, " value"]
    rows: Rows
    slots: Int[Array, "row pair"]

    def values(self, precision: Float[Array, " row"]) -> Float[Array, " value"]:
        """Those of `H`."""
        terms = precision[:, None] * self.rows.products()
        return self.prior + add_at(len(self.prior), self.slots, terms)

    def pull(self, layout: Layout, x: Float[Array, "unknown column"]) -> Array:
        """`Q x`."""
        rows, columns = layout.rows, layout.columns
        values = (self.prior * multiplicity(layout) / 2)[:, None]
        lower = add_at(layout.size, rows, values * take(x, columns))
        return lower + add_at(layout.size, columns, values * take(x, rows))

    def inner(self, layout: Layout, x: Array, y: Array) -> Float[Array, ""]:
        """The trace of `xᵀ Q y`, in a form whose gradient in `Q` needs only gathers."""
        rows, columns = layout.rows, layout.columns
        both = take(x, rows) * take(y, columns) + take(y, rows) * take(x, columns)
        return (self.prior * multiplicity(layout) * both.sum(axis=1)).sum() / 2


def multiplicity(layout: Layout) -> Array:
    return 2.0 - jnp.equal(layout.rows, layout.columns)


@compiling.quick_jit
def slots_of(layout: Layout, parts: Parts, events: Events) -> Array:
    """They change with no parameter, so a search finds them once."""
    return Rows.of(layout, parts, events, read=True).slots(layout)


@compiling.quick_jit
def assemble(layout: Layout, parts: Parts, events: Events, slots: Numbers | None) -> System:
    """The rows are NaN if the layout was made for other data, and does not suit these."""
    rows = Rows.of(layout, parts, events, read=True)
    slots = rows.slots(layout) if slots is None else jnp.asarray(slots)
    if not layout.complete:
        rows = rows._replace(
            weight=jnp.where(rows.held(layout, slots)[:, None], rows.weight, np.nan)
        )
    bands, spatial = [], []
    for part, block in zip(parts, layout.blocks, strict=True):
        form = part.gmrf()
        assert form is not None
        bands.append(_band(form.time.innovations(block.times)).ravel())
        own = block.precision
        spatial.append(
            own.values(form.kernel.coefficients()) if own and form.kernel else np.ones(1)
        )
    time, space = (jnp.concatenate([*each, np.zeros(1)]) for each in (bands, spatial))
    return System(take(time, layout.in_time) * take(space, layout.in_space), rows, slots)


def _band(innovations: Float[Array, "time lag a b"]) -> Float[Array, "lag time a b"]:
    """`P[t, t − lag]`, where `P = Bᵀ B` is the precision of the process."""
    steps, lags = innovations.shape[:2]
    padded = jnp.pad(innovations, ((0, lags), (0, 0), (0, 0), (0, 0)))
    later = [padded[j : j + steps] for j in range(lags)]
    return jnp.stack(
        [
            sum(later[j][:, j].mT @ later[j][:, j + lag] for j in range(lags - lag))
            for lag in range(lags)
        ]
    )


def prior_logdet(layout: Layout, parts: Parts) -> Float[Array, ""]:
    """`log|Q|`, from the factors of each Kronecker product."""
    total = jnp.zeros(())
    for part, block in zip(parts, layout.blocks, strict=True):
        form = part.gmrf()
        assert form is not None
        pivots = form.time.innovations(block.times)[:, 0].diagonal(0, 1, 2)
        total += 2 * block.nodes * jnp.log(pivots).sum()
        if form.kernel is not None and block.determinant is not None:
            total += block.times * block.series * form.kernel.logdet(block.determinant)
    return total
