"""Compact blocks of places, and the readings near each block. NumPy and k-d trees, on the host.

A *layout* is an `(event, axis)` array in which Euclidean distance measures nearness. Where
components disagree on the space-time anisotropy ratio, there are several; the first one shapes the
blocks. In every array of indices, -1 pads a row.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

_THINNING = 4
_MOST_ENTRIES = 2**22


class Barred(NamedTuple):
    """Readings that may not serve: for each query, those with `low <= key <= high`."""

    key: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def of(self, queries: np.ndarray) -> "Barred":
        return Barred(self.key, self.low[queries], self.high[queries])

    def allows(self, found: np.ndarray) -> np.ndarray:
        key = self.key[found]
        return (key < self.low[:, None]) | (key > self.high[:, None])

    def available(self) -> np.ndarray:
        keys = np.sort(self.key)
        return len(keys) - keys.searchsorted(self.high, "right") + keys.searchsorted(self.low)


def compact_blocks(places: np.ndarray, size: int) -> np.ndarray:
    """`(block, size)` indices, by cuts across the widest axis."""
    order, starts = np.arange(len(places)), np.zeros(1, int)
    while (lengths := np.diff(starts, append=len(order))).max() > size:
        rows, part = places[order], np.repeat(np.arange(len(starts)), lengths)
        low = np.minimum.reduceat(rows, starts)
        width = np.maximum.reduceat(rows, starts) - low
        axis = width.argmax(axis=1)[part]
        along = (rows[np.arange(len(rows)), axis] - low[part, axis]) / (width[part, axis] + 1e-300)
        order = order[np.argsort(part + along / 2, kind="stable")]
        halves = starts + (lengths + size - 1) // size // 2 * size
        starts = np.union1d(starts, halves)
    slots = np.arange(size)
    return np.where(slots < lengths[:, None], order.take(starts[:, None] + slots, mode="clip"), -1)


def leading(found: np.ndarray, kept: np.ndarray, count: int) -> np.ndarray:
    """The first `count` kept entries of each row."""
    slot = kept.cumsum(axis=1) - 1
    row, column = np.nonzero(kept & (slot < count))
    result = np.full((len(found), count), -1, np.int32)
    result[row, slot[row, column]] = found[row, column]
    return result


def is_first(found: np.ndarray) -> np.ndarray:
    """Whether each entry is the first of its value in its row, and no padding."""
    # A plain sort of each value with its column is several times faster than a stable argsort.
    bits = found.shape[1].bit_length()
    keys = np.sort((found.astype(np.int64) << bits) + np.arange(found.shape[1]), axis=1)
    order, fresh = keys & (2**bits - 1), np.diff(keys >> bits, prepend=-1) > 0
    kept = np.empty_like(fresh)
    np.put_along_axis(kept, order, fresh, 1)
    return kept


def first_distinct(found: np.ndarray, count: int) -> np.ndarray:
    """The first `count` distinct entries of each row."""
    return leading(found, is_first(found), count)


def nearest(tree: Any, places: np.ndarray, count: int, barred: Barred | None = None) -> np.ndarray:
    """`(place, count)` readings that may serve, the nearest first."""
    found, todo = np.full((len(places), count), -1, np.int32), np.arange(len(places))
    wanted = np.minimum(count, tree.n if barred is None else barred.available())
    asked = count if barred is None else 2 * count + 6
    while len(todo := todo[((found >= 0).sum(axis=1) < wanted)[todo]]):
        asked = min(asked, tree.n)
        for rows in np.array_split(todo, len(todo) * asked // _MOST_ENTRIES + 1):
            near = tree.query(places[rows], asked, workers=-1)[1].reshape(len(rows), asked)
            kept = near >= 0 if barred is None else barred.of(rows).allows(near)
            found[rows] = leading(near, kept, count)
        asked *= 3
    return found


class Finder:
    """Finds readings near places, in each of several layouts."""

    def __init__(self, layouts: Sequence[np.ndarray]) -> None:
        from scipy.spatial import KDTree

        self.trees = [KDTree(x, 32, compact_nodes=False, balanced_tree=False) for x in layouts]

    def own(self, places: Sequence[np.ndarray], count: int, barred: Barred | None) -> np.ndarray:
        """`count` for each place in the first layout and half as many in the others, by rank."""
        counts = [count] + [-(-count // 2)] * (len(self.trees) - 1)
        lists = [
            nearest(tree, x, n, barred)
            for tree, x, n in zip(self.trees, places, counts, strict=True)
        ]
        ranks = np.concatenate([np.arange(n) for n in counts])
        return np.hstack(lists)[:, np.argsort(ranks, kind="stable")]

    def shared(
        self,
        places: np.ndarray,
        blocks: np.ndarray,
        own: np.ndarray,
        count: int,
        barred: Barred | None,
    ) -> np.ndarray:
        """`count` for each block: its members' own, and then those nearest to its centre."""
        inside = (blocks >= 0)[..., None]
        centres = (places[blocks] * inside).sum(axis=1) / inside.sum(axis=1)
        around = nearest(self.trees[0], centres, count, barred and barred.of(blocks[:, 0]))
        found = np.hstack([_pooled(own, blocks), around])
        return first_distinct(found, count)


def _pooled(own: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """Each block's members' lists as one, the nearest of every member first."""
    lists = np.where(blocks[..., None] >= 0, own[blocks], -1)
    return lists.swapaxes(1, 2).reshape(len(blocks), -1)


class Ordering(NamedTuple):
    """Blocks from coarse to fine, each with neighbours among the members of earlier blocks.

    Attributes:
        level: Of each block; 0 is the coarsest.
    """

    blocks: np.ndarray
    neighbours: np.ndarray
    level: np.ndarray


def thinnings(places: np.ndarray, smallest: int) -> list[np.ndarray]:
    """Disjoint random shares of the places, each three times the size of all before it.

    They do not depend on the order in which the places are listed.
    """
    order = np.lexsort(places.T)[np.random.default_rng(0).permutation(len(places))]
    ends = [smallest]
    while ends[-1] * 2 < len(places):
        ends.append(ends[-1] * _THINNING)
    return np.split(order, ends[:-1])


def earlier_neighbours(
    layouts: Sequence[np.ndarray], levels: Sequence[np.ndarray], count: int
) -> np.ndarray:
    """`(block, count)` neighbours, for the `(block, member)` indices of each level in turn."""
    found, seen, rank = [], np.zeros(0, int), np.zeros(0, int)
    for blocks in levels:
        number, slot = np.nonzero(blocks >= 0)
        members, ranks = blocks[number, slot], number + sum(map(len, found))
        local = np.full_like(blocks, -1)
        local[number, slot] = np.arange(len(members))
        seen, rank = np.append(seen, members), np.append(rank, ranks)
        finder, places = Finder([x[seen] for x in layouts]), [x[members] for x in layouts]
        barred = Barred(rank, ranks, np.full(len(ranks), rank[-1]))
        own = finder.own(places, max(count // blocks.shape[1], 1), barred)
        near = finder.shared(places[0], local, own, count, barred)
        found.append(np.where(near >= 0, seen[near], -1))
    return np.vstack(found)


def coarse_to_fine(layouts: Sequence[np.ndarray], count: int, size: int) -> Ordering:
    """The sets of a block Vecchia approximation."""
    levels = []
    for share in thinnings(layouts[0], 2 * size):
        blocks = compact_blocks(layouts[0][share], size)
        blocks = np.random.default_rng(0).permutation(blocks)
        levels.append(np.where(blocks >= 0, share[blocks], -1))
    level = np.repeat(np.arange(len(levels)), [len(blocks) for blocks in levels])
    return Ordering(np.vstack(levels), earlier_neighbours(layouts, levels, count), level)
