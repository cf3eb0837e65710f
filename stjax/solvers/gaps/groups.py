"""Packing the gaps into groups of consecutive times, so that each step is a few matrix products.

A group holds whole times. It takes up to `Packing.times` of those that have gaps, while they fit in
the first of `Packing.sizes`. A time with more gaps than that is a group of its own, of a larger
size. So a bad day is padded alone, and times without gaps cost nothing.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

_MOST_TIMES, _LEAST_SIZE, _MOST_SIZE = 8, 16, 256
_GROWTH = 5
"""The largest ratio of one size to the one before, and so the most that padding can waste."""


class Packing(NamedTuple):
    """The shapes that are compiled. It depends little on the data, so that programs are shared."""

    times: int
    sizes: tuple[int, ...]

    @classmethod
    def of(cls, gaps: int, shape: tuple[int, int, int], states: int, worst: int) -> "Packing":
        """For up to `gaps` in all and `worst` at one time, with `states` in each mode."""
        steps, sites, variables = shape
        each = max(gaps / steps, 1.0)
        size = np.clip(min(_MOST_TIMES * each, sites * states / 4), _LEAST_SIZE, _MOST_SIZE)
        size = 8 * round(float(size) / 8)
        times = min(math.ceil(size / each), _MOST_TIMES, steps)
        largest = min(sites * variables, gaps)
        if min(worst, largest) <= size:
            return cls(times, (size,))
        count = math.ceil(math.log(largest / size, _GROWTH))
        sizes = np.ceil(np.geomspace(size, largest, count + 1) - 1e-6).astype(int).tolist()
        return cls(times, tuple(sizes[: 1 + int(np.searchsorted(sizes, min(worst, largest)))]))

    def span(self, kind: int) -> int:
        """The most times in a group of this kind."""
        return 1 if kind else self.times

    def most_groups(self, gaps: int, times: int) -> int:
        """A group ends when it has all its times, or when it and the next would overfill it."""
        return min(times, times // self.times + 2 * gaps // self.sizes[0] + 1)

    def groups(self, counts: np.ndarray) -> int:
        """How many there are for this many gaps at each time; often under half of `most_groups`."""
        before = np.cumsum([0, *counts[counts > 0]])
        reach = np.searchsorted(before, before + self.sizes[0], "right") - 1
        rank = groups = 0
        while rank < len(before) - 1:
            rank, groups = min(max(reach[rank], rank + 1), rank + self.times), groups + 1
        return groups


class Groups(NamedTuple):
    """The gaps in order of time, variable and site. Arrays end in enough padding for any group.

    Attributes:
        visited: The times that belong to a group, and `times` lists them. A rank is a place there.
        offsets: Each rank's place in its group.
        slots: `rank * variables + variable` of each gap.
        ranks: Where each group begins, as `gaps` is its first gap; and then where the last ends.
        kinds: Each group's place in `Packing.sizes`.
        used: How many of the groups hold gaps.
        fits: Whether there was room for every gap.
    """

    visited: Bool[Array, " time"]
    times: Int[Array, " rank"]
    offsets: Int[Array, " rank"]
    slots: Int[Array, " gap"]
    sites: Int[Array, " gap"]
    ranks: Int[Array, " group"]
    gaps: Int[Array, " group"]
    kinds: Int[Array, " group"]
    used: Array
    fits: Array

    @classmethod
    def of(
        cls,
        missing: Bool[Array, "time site variable"],
        capacity: int,
        packing: Packing,
        also: tuple[Bool[Array, " time"] | bool, int] = (False, 0),
        room: int | None = None,
    ) -> "Groups":
        """`also` marks other times that must belong to groups, and bounds their number.

        There is `room` for so many groups; by default for any pattern of gaps.
        """
        steps, sites, variables = missing.shape
        counts = missing.sum(axis=(1, 2), dtype=jnp.int32)
        visited = (counts > 0) | also[0]
        most = min(steps, capacity + also[1])
        times, total = _places(visited, most + packing.times)
        cells, found = _places(missing.swapaxes(1, 2).ravel(), capacity + packing.sizes[-1])
        rows, own = jnp.divmod(cells, sites)
        rank_of = jnp.cumsum(visited, dtype=jnp.int32) - 1
        slots = rank_of[rows // variables] * variables + rows % variables

        ranks = jnp.arange(most + 1, dtype=jnp.int32)
        before = jnp.cumsum(jnp.where(ranks[:-1] < total, counts[times[:most]], 0))
        before = jnp.pad(before, (1, 0)).astype(jnp.int32)
        reach = jnp.searchsorted(before, before + packing.sizes[0], "right") - 1
        after = jnp.minimum(jnp.clip(reach, ranks + 1, ranks + packing.times), total)
        length = (room or packing.most_groups(capacity, most)) + 1
        starts = lax.scan(lambda rank, _: (after[rank], rank), ranks[0], length=length)[1]
        held = jnp.diff(before[starts])
        kinds = (held[:, None] > np.array(packing.sizes[:-1], np.int32)).sum(axis=1)
        fits = (found <= capacity) & (held.max() <= packing.sizes[-1]) & (starts[-1] == total)
        count = (starts[:-1] < total).sum(dtype=jnp.int32)
        every = jnp.arange(len(times), dtype=jnp.int32)
        begun = lax.cummax(jnp.zeros_like(every).at[starts].set(starts))
        offsets = jnp.where(every < total, every - begun, 0)
        return cls(visited, times, offsets, slots, own, starts, before[starts], kinds, count, fits)

    def cells(self, variables: int) -> tuple[Array, Array, slice, Array]:
        """The gaps' index into a `(time, variable, column, site)` array."""
        return self.times[self.slots // variables], self.slots % variables, slice(None), self.sites


def _places(flags: Bool[Array, " cell"], size: int) -> tuple[Int[Array, " found"], Array]:
    """The first `size` places of true flags, padded with the last cell; and their count."""
    so_far = jnp.cumsum(flags, dtype=jnp.int32)
    places = jnp.searchsorted(so_far, jnp.arange(1, size + 1, dtype=jnp.int32))
    return jnp.minimum(places, len(flags) - 1).astype(jnp.int32), so_far[-1]
