"""Nested dissection (George 1973): the order of a sparse Cholesky factor, found on the host.

The unknowns are halved again and again by small separators, which makes a complete binary tree.
Its depths are merged into levels, where fewer and larger nodes cost less. Each node is a dense
front: its own unknowns, and then its boundary, which is the unknowns of its ancestors that its
subtree touches. The fronts of a level are padded to one shape, so that they make one batch.
"""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from stjax.numerics.arrays import Numbers

_SMALLEST, _MOST_MERGED = 32, 3

_CACHED = 5e5
"""So many entries need no fresh memory, whose first touch costs more than their arithmetic."""

_ELEMENT, _FRONT, _LEVEL = 200, 4e5, 1.5e9
"""In operations of a matrix product: a front's entry, its calls, and a level's share of the wait
for the compiler."""


class Level(eqx.Module):
    """The fronts of one level. The last row of each is always padding.

    Attributes:
        own: The unknowns that each eliminates; their count stands for padding.
        entry: For each entry of their columns, its position among the matrix's values. The two
            positions beyond those stand for 0 and 1.
        up: For each row of the boundary, its row in the parent's front.
        down: For each child and each row of the front, its row in that child's boundary.
        filled: Which of the `entry`, flattened, hold values; then padding.
    """

    own: Int[Numbers, "front own"]
    entry: Int[Numbers, "front row own"]
    up: Int[Numbers, "front boundary"]
    filled: Int[Numbers, "front value"]
    down: Int[Numbers, "front child row"] | None


class Dissection(eqx.Module):
    """The `levels` from the root down.

    Attributes:
        place: Of each unknown, in the levels' `own` laid end to end.
        slot: Of each of the matrix's values, in the levels' `filled` laid end to end.
        upper: The subtrees below so many levels take turns, which keeps their fronts few.
    """

    levels: tuple[Level, ...]
    place: Int[Numbers, " unknown"]
    slot: Int[Numbers, " value"]
    upper: int = eqx.field(static=True)


class Shape(NamedTuple):
    """Of the padded fronts of a level."""

    fronts: int
    own: int
    boundary: int
    children: int

    @property
    def stored(self) -> float:
        """The numbers in its part of the factor."""
        return float(self.fronts) * (self.own + self.boundary) * self.own

    @property
    def entries(self) -> float:
        return float(self.fronts) * (self.own + self.boundary) ** 2

    @property
    def work(self) -> float:
        """Of a factorisation and a selected inverse, in operations of a matrix product."""
        own, boundary = float(self.own), float(self.boundary)
        products = 12 * own**3 + 6 * boundary * own**2 + 4 * boundary**2 * own
        return self.fronts * (products + _FRONT) + _ELEMENT * self.entries * (1 + self.children / 4)


class Tree(NamedTuple):
    """The separators of a symmetric pattern, whose lower triangle is at `rows` and `columns`.

    It tells the cost of a factor, and is far smaller than the `Dissection` that computes one.

    Attributes:
        depth: The level of the front that eliminates each unknown; `front` is its number there.
        boundaries: For each level, the sorted `front * size + unknown` of its boundaries.
    """

    rows: np.ndarray
    columns: np.ndarray
    depth: np.ndarray
    front: np.ndarray
    boundaries: list[np.ndarray]
    shapes: list[Shape]

    @classmethod
    def of(
        cls, rows: np.ndarray, columns: np.ndarray, where: Float[np.ndarray, "unknown axis"]
    ) -> "Tree":
        """Each cut is across whichever axis of `where` gives the smallest separator."""
        depth, front, boundaries = _halved(rows, columns, where)
        size, deepest = len(where), len(boundaries) - 1
        counts = [np.bincount(front[depth == d], minlength=2**d) for d in range(deepest + 1)]
        heights = [int(np.bincount(keys // size, minlength=1).max()) + 1 for keys in boundaries]

        def merged(first: int, end: int) -> Shape:
            own = sum(counts[d].reshape(2**first, -1).sum(axis=1) for d in range(first, end))
            children = 2 ** (end - first) if end <= deepest else 0
            return Shape(2**first, max(int(np.max(own)), 1), heights[first], children)

        # The cheapest way to merge consecutive depths into levels, from the leaves up.
        best: dict[int, list[Shape]] = {deepest + 1: []}
        for first in range(deepest, -1, -1):
            ends = {*range(first + 1, min(first + _MOST_MERGED, deepest) + 1), deepest + 1}
            ways = ([merged(first, end), *best[end]] for end in sorted(ends))
            best[first] = min(ways, key=lambda way: sum(shape.work + _LEVEL for shape in way))
        firsts = np.array([shape.fronts.bit_length() - 1 for shape in best[0]])
        level = firsts.searchsorted(depth, "right") - 1
        kept = [boundaries[first] for first in firsts]
        return cls(rows, columns, level, front >> (depth - firsts[level]), kept, best[0])

    @property
    def work(self) -> float:
        return sum(shape.work for shape in self.shapes)

    @property
    def stored(self) -> float:
        return sum(shape.stored for shape in self.shapes)

    @property
    def bytes(self) -> float:
        """Two factors, their indices, and the fronts of two levels at once."""
        return 28 * self.stored + 32 * self._held(self.upper)

    def _held(self, upper: int) -> float:
        """The most entries of fronts at once, if the subtrees below so many levels take turns."""
        turns = self.shapes[upper].fronts if upper < len(self.shapes) else 1
        below = (shape.entries / turns for shape in self.shapes[upper + 1 :])
        return max([*(shape.entries for shape in self.shapes[: upper + 1]), *below])

    @property
    def upper(self) -> int:
        if self._held(len(self.shapes)) < _CACHED:
            return len(self.shapes)
        return min(
            range(len(self.shapes), 0, -1), key=lambda upper: max(self._held(upper), _CACHED)
        )

    def dissection(self) -> Dissection:
        size, count = len(self.depth), len(self.rows)
        first = self.depth[self.rows] > self.depth[self.columns]
        # A value belongs to the front that eliminates either of its unknowns first.
        row, column = np.where(first, [self.columns, self.rows], [self.rows, self.columns])
        place, slot = np.zeros(size, np.int32), np.zeros(count, np.int32)
        rank, by_depth = np.zeros(size, np.int64), self.depth[column]
        tables, places, slots = [], 0, 0

        def row_in(level: int, front: np.ndarray, unknown: np.ndarray) -> np.ndarray:
            found, outside = rank[unknown], self.depth[unknown] < level
            keys, front = self.boundaries[level], front[outside]
            starts = keys.searchsorted(np.arange(self.shapes[level].fronts) * size)
            within = keys.searchsorted(front * size + unknown[outside]) - starts[front]
            found[outside] = self.shapes[level].own + within
            return found

        for level, (fronts, own, boundary, _) in enumerate(self.shapes):
            members = np.flatnonzero(self.depth == level)
            members = members[np.argsort(self.front[members], kind="stable")]
            rank[members] = _rank_within(self.front[members])
            unknowns = np.full((fronts, own), size, np.int32)
            unknowns[self.front[members], rank[members]] = members
            place[members] = places + self.front[members] * own + rank[members]

            entry = np.full((fronts, own + boundary, own), count, np.int32)
            entry[:, np.arange(own), np.arange(own)] = count + 1
            mine = np.flatnonzero(by_depth == level)
            front = self.front[column[mine]]
            at = front, row_in(level, front, row[mine]), rank[column[mine]]
            entry[at], order = mine, np.argsort(front, kind="stable")
            front, nth = front[order], _rank_within(front[order])
            filled = np.zeros((fronts, nth.max(initial=0) + 1), np.int32)
            filled[front, nth] = (at[1] * own + at[2])[order]
            slot[mine[order]] = slots + front * filled.shape[1] + nth

            up = np.zeros((fronts, boundary), np.int32)
            if level:
                parent = self.shapes[level - 1]
                height, children = parent.own + parent.boundary, parent.children
                front, unknown = divmod(self.boundaries[level], size)
                within, above = _rank_within(front), row_in(level - 1, front // children, unknown)
                down = np.full((parent.fronts, children, height), boundary - 1, np.int32)
                up[:] = height - 1
                up[front, within], down[front // children, front % children, above] = above, within
                tables[-1][-1] = down
            tables.append([unknowns, entry, up, filled, None])
            places, slots = places + unknowns.size, slots + filled.size
        return Dissection(tuple(Level(*arrays) for arrays in tables), place, slot, self.upper)


def _halved(
    rows: np.ndarray, columns: np.ndarray, where: np.ndarray
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """The binary tree: each unknown's depth and front, and the boundaries as a `Tree` has them."""
    size, apart = len(where), rows != columns
    edges = np.stack([rows[apart], columns[apart]]).astype(np.int32)
    ranks = [np.unique(axis, return_inverse=True)[1] for axis in where.T if np.ptp(axis)]
    depth, part = np.full(size, -1), np.zeros(size, np.int64)
    boundaries = [np.zeros(0, np.int64)]
    while True:
        level, active = len(boundaries) - 1, depth < 0
        own, height = (
            np.bincount(x, minlength=1).max() for x in (part[active], boundaries[-1] // size)
        )
        # Below a third of its boundary, a front costs more to hand up than to factor.
        if own <= max(_SMALLEST, height / 3) or 2**level > size:
            break
        side, separator = _bisect(edges, part, active, ranks, 2**level)
        left = active & ~separator
        depth[separator], part = level, np.where(left, 2 * part + side, part)
        # An edge is kept, from its active end, for as long as it has one.
        edges = edges[:, left[edges[0]] | left[edges[1]]]
        edges = np.where(left[edges[0]], edges, edges[::-1])
        inner, outer = edges[:, ~left[edges[1]]]
        boundaries.append(_distinct(part[inner] * size + outer))
    depth[active] = level
    return depth, part, boundaries


def _distinct(keys: np.ndarray) -> np.ndarray:
    keys = np.sort(keys)
    return keys[np.diff(keys, prepend=-1) > 0]


def _rank_within(groups: np.ndarray) -> np.ndarray:
    """For sorted group numbers, each member's position within its group."""
    return np.arange(len(groups)) - groups.searchsorted(groups)


def _bisect(
    edges: np.ndarray, part: np.ndarray, active: np.ndarray, ranks: list[np.ndarray], parts: int
) -> tuple[np.ndarray, np.ndarray]:
    """For each active unknown: its side of its part's best cut, and whether it is in the cut."""
    size, members = len(part), np.flatnonzero(active)
    inner = edges[:, active[edges[0]] & active[edges[1]]]
    counts = np.bincount(part[members], minlength=parts)
    best, starts = np.full(parts, np.inf), np.cumsum(counts) - counts
    side, separator = np.zeros((2, size), bool)

    def try_cut(rank: np.ndarray) -> None:
        keys = np.sort(part[members] * size + rank[members])
        median = keys[(starts + counts // 2).clip(max=len(keys) - 1)]
        # Unknowns that tie stay together, on whichever side leaves the halves more even.
        below = [keys.searchsorted(median, end) - starts for end in ("left", "right")]
        later = abs(2 * below[1] - counts) < abs(2 * below[0] - counts)
        share = np.where(later, below[1], below[0]) / np.maximum(counts, 1)
        own = active & (part * size + rank >= (median + later)[part.clip(max=parts - 1)])
        if not (even := abs(share - 0.5) < 0.2).any():
            return
        cover = _vertex_cover(inner[:, own[inner[0]] != own[inner[1]]], own)
        cost = (np.bincount(part[cover], minlength=parts) + 1) * (2 * share.clip(1 - share)) ** 2
        better = even & (cost < best)
        best[better], chosen = cost[better], members[better[part[members]]]
        side[chosen], separator[chosen] = own[chosen], cover[chosen]

    for rank in ranks:
        try_cut(rank)
    if np.isinf(best[counts > 3]).any():
        try_cut(np.arange(size))
    return side, separator


def _vertex_cover(cut: np.ndarray, side: np.ndarray) -> np.ndarray:
    """The fewest unknowns that touch every edge between the two sides, by Kőnig's theorem."""
    from scipy.sparse import csgraph, csr_array

    size, (left, right) = len(side), np.where(side[cut[0]], cut[::-1], cut)
    graph = csr_array((np.ones(len(left), bool), (left, right)), (size, size))
    partner = csgraph.maximum_bipartite_matching(graph, "column")
    matched, free = np.flatnonzero(partner >= 0), np.flatnonzero((partner < 0) & ~side)
    # Alternating paths start from one more vertex, which leads to every free one on the left.
    tails = np.concatenate([left, partner[matched], np.full(len(free), size)]).astype(np.int32)
    heads = np.concatenate([right, matched, free]).astype(np.int32)
    paths = csr_array((np.ones(len(tails)), (tails, heads)), (size + 1, size + 1))
    reached = np.zeros(size + 1, bool)
    reached[csgraph.breadth_first_order(paths, size, return_predecessors=False)] = True
    return np.where(side, reached[:size], (partner >= 0) & ~reached[:size])
