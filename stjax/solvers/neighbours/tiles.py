"""The conditioning sets of predictions: one for each tile of a k-d partition of space and time.

The readings alone decide the tiles, so no target's prediction depends on the other targets. A box
is halved while many readings lie around it, which also grades the empty tiles beside a track or a
cluster. Its set is mostly the readings nearest to the box. The rest line the shores of a hole
in the data, or come from ever coarser nets, of one reading a voxel, which reach past whatever is
dense nearby.
"""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from stjax.numerics.arrays import Numbers, is_traced, namespace
from stjax.solvers.neighbours import nearness
from stjax.space.events import Events
from stjax.space.neighbourhoods import Barred, Finder, first_distinct, nearest
from stjax.space.sites import Sites

if TYPE_CHECKING:
    from scipy.spatial import KDTree

_REACH, _REACH_ON_A_MAP, _HOLLOW = 1.2, 1.5, 3.0
"""A box is halved if its set's nearest readings lie within so many half-diagonals of a face; and
within up to so many more, where they all lie at about one distance."""

_FAR = 8
"""The quotas of a set's further readings are counted in shares of one in so many."""

_OCTAVES, _BATCH = 30, 1024


class Labels(eqx.Module):
    """For each event, the number of its `station`, and one that only its `replicate`s share."""

    station: Numbers
    replicate: Numbers

    def suit(self, events: Sites) -> Numbers:
        """Whether replicates agree in the covariates that the components read."""
        xp = namespace(self, events)
        order = xp.argsort(self.replicate)
        repeated = xp.diff(self.replicate[order]) == 0
        differ = [xp.diff(xp.asarray(x)[order]) != 0 for x in events.covariates.values()]
        return ~xp.any(repeated & xp.stack(differ)) if differ else xp.asarray(True)


class Tiles(eqx.Module):
    """A binary tree of boxes in the first of the layouts of `speeds`, and the sets of its leaves.

    Attributes:
        child: The first of a node's two, which holds what lies below `cut` on `axis`; 0 in a leaf.
        row: A leaf's row of `around` and `before`.
        around: `(tile, member)` indices of events; -1 pads.
        before: The same, among the events that are no later than the tile's end.
    """

    speeds: Numbers
    labels: Labels
    axis: Numbers
    cut: Numbers
    child: Numbers
    row: Numbers
    around: Numbers | None
    before: Numbers | None

    def locate(self, points: Numbers) -> Numbers:
        """The tile of each point. The outer tiles stretch without end."""

        def descend(tiles: Tiles, points: Numbers, node: Numbers) -> Numbers:
            above = points[np.arange(len(node)), tiles.axis[node]] >= tiles.cut[node]
            return node + (tiles.child[node] > 0) * (tiles.child[node] + above - node)

        if is_traced(self, points):
            tiles, points = jax.lax.stop_gradient(jax.tree.map(jnp.asarray, (self, points)))
            step, start = functools.partial(descend, tiles, points), tiles.child[:1] * 0
            start = jnp.broadcast_to(start, len(points))
            return tiles.row[jax.lax.while_loop(lambda at: tiles.child[at].any(), step, start)]
        tiles, node = jax.tree.map(np.asarray, self), np.zeros(len(points), int)
        while tiles.child[node].any():
            node = descend(tiles, np.asarray(points), node)
        return tiles.row[node]


class _Boxes(NamedTuple):
    centre: np.ndarray
    half: np.ndarray


class _Net(NamedTuple):
    """Some of a tiler's points, in a tree."""

    rows: np.ndarray
    tree: "KDTree"

    def nearest(self, points: np.ndarray, count: int, barred: Barred | None) -> np.ndarray:
        barred = barred and barred._replace(key=barred.key[self.rows])
        found = nearest(self.tree, points, count, barred)
        return np.where(found >= 0, self.rows[found], -1)


def _numbered(keys: Sequence[np.ndarray]) -> np.ndarray:
    """The rank of each row of these columns among the distinct rows."""
    order = np.lexsort(keys)
    fresh = np.any([np.diff(key[order]) != 0 for key in keys], axis=0)
    numbers = np.empty(len(order), np.int32)
    numbers[order] = np.append(0, fresh.cumsum())
    return numbers


def _padded(array: np.ndarray) -> np.ndarray:
    """To a power of two of rows, so that other data seldom need a program of their own."""
    extra = (1 << (len(array) - 1).bit_length()) - len(array)
    return np.pad(array, [(0, extra)] + [(0, 0)] * (array.ndim - 1), "edge")


class Tiler:
    """Makes `Tiles` with sets of `size`, from the events that are `held`. It runs on the host."""

    def __init__(
        self, events: Events, held: np.ndarray, speeds: tuple[float, ...], size: int
    ) -> None:
        replicate = _numbered([events.identity, events.time, *events.covariates.values()])
        self.labels = Labels(_numbered([events.identity]), replicate)
        held = held[np.unique(replicate[held], return_index=True)[1]]
        # Shuffled, so that the first point of a voxel is any; the rows' own order has no part.
        held = held[np.lexsort([*events.position[held].T, events.time[held]])]
        self.held = np.random.default_rng(0).permutation(held)
        self.speeds, self.share = speeds, size // _FAR
        self.on_a_map = speeds == (0.0,) and (events.lonlat or events.position.shape[1] < 3)
        self.layouts = nearness.layouts(events.take(self.held), speeds)
        self.all = [_Net(np.arange(len(held)), tree) for tree in Finder(self.layouts).trees]
        self.near, along_lines = size - self.share, self._along_lines(size)
        # The nearest readings of a track screen off little, so more come from the nets.
        self.size = min(size + along_lines * size // 2, len(held))
        self.per_net = 3 * self.share // 2 if along_lines else self.share // 2
        low, width = self.layouts[0].min(axis=0), np.ptp(self.layouts[0], axis=0)
        # The odd margins keep the cuts off a lattice's round numbers.
        self.root = _Boxes(low + width * (0.5 + np.pi / 1e3), width * (0.5 + np.e / 3e2))

    def tiles(self, points: np.ndarray | None = None, past: bool = False) -> Tiles:
        """All of them; or only those of some `points`, with only `before` if `past` or `around`."""
        centres, half, nodes, leaves = self.root.centre[None], self.root.half, [], []
        wanted, box, count = (
            np.ones(1, bool),
            np.zeros(0 if points is None else len(points), int),
            1,
        )
        todo = np.zeros((0, len(half))) if points is None else points
        while len(centres):
            axis, split = int(half.argmax()), wanted.copy()
            split[wanted] = self._crowded(centres[wanted], half)
            rank, leaf = split.cumsum() - 1, wanted & ~split
            child = np.where(split, count + 2 * rank, 0)
            nodes.append((np.full(len(split), axis), centres[:, axis], child, leaf))
            leaves.append(_Boxes(centres[leaf], np.tile(half, (leaf.sum(), 1))))
            todo, box = todo[split[box]], box[split[box]]
            box = 2 * rank[box] + (todo[:, axis] >= centres[box, axis])
            shift = half * (np.arange(len(half)) == axis) / 2
            centres = (centres[split, None] + np.stack([-shift, shift])).reshape(-1, len(half))
            half, count = half - shift, count + len(centres)
            wanted = (np.bincount(box, minlength=len(centres)) > 0) | (points is None)
        axis, cut, child, leaf = map(np.concatenate, zip(*nodes, strict=True))
        boxes = _Boxes(*map(np.concatenate, zip(*leaves, strict=True)))
        axis, cut, child, row = map(_padded, (axis, cut, child, leaf.cumsum() - 1))
        both = points is None and self.speeds != (0.0,)
        around = self._sets(boxes, False) if both or not past else None
        before = self._sets(boxes, True) if both or past else around
        return Tiles(np.array(self.speeds), self.labels, axis, cut, child, row, around, before)

    def _radii(self, points: np.ndarray, count: int) -> np.ndarray:
        """The distances within which there are a sixteenth of `count` readings, and `count`."""
        return self.all[0].tree.query(points, [count // 16 + 1, count], workers=-1)[0].T

    def _along_lines(self, count: int) -> bool:
        """Whether the neighbours of a quarter of the readings stretch in about one dimension."""
        points = self.layouts[0]
        if len(points) <= count or np.count_nonzero(np.ptp(points, axis=0)) < 2:
            return False
        inner, outer = self._radii(points[:200], count)
        return bool(np.mean(outer > 8 * inner) > 0.25)

    def _crowded(self, centres: np.ndarray, half: np.ndarray) -> np.ndarray:
        if len(self.held) <= self.size or half.max() <= self.root.half.max() / 2**_OCTAVES:
            return np.zeros(len(centres), bool)
        inner, outer = self._radii(centres, self.near)
        hollow = np.maximum((inner / np.maximum(outer, 1e-300)) ** 2 - 0.3, 0) / 0.7
        reach = _REACH_ON_A_MAP if self.on_a_map else _REACH
        return outer < (reach + _HOLLOW * hollow) * np.hypot(*np.sort(half)[-2:])

    @functools.cached_property
    def _nets(self) -> list[_Net]:
        """From coarse to fine, each within the next. The first one's voxels are half the root."""
        points, nets = self.layouts[0], []
        scaled = (points - points.min(axis=0)) / (2 * self.root.half.max())
        # Boxes are seldom much narrower than the tightest cluster of a few dozen readings.
        crowded = np.min(self.all[0].tree.query(points[:2000], [self.near // 4 + 1])[0])
        finest = np.log2(2 * self.root.half.max() / max(crowded, 1e-300)) + 2
        index = np.arange(len(points))
        for octave in range(int(np.clip(finest, 1, _OCTAVES)), 0, -1):
            voxel = _numbered(list(np.floor(scaled[index] * 2.0**octave).T))
            index = np.sort(index[np.unique(voxel, return_index=True)[1]])
            same = nets and len(index) == len(nets[-1].rows)
            nets.append(nets[-1] if same else _Net(index, Finder([points[index]]).trees[0]))
        return nets[::-1]

    def _sets(self, boxes: _Boxes, past: bool) -> np.ndarray:
        if len(self.held) <= self.size:
            return self.held[None].astype(np.int32)
        batches = np.array_split(np.arange(len(boxes.half)), len(boxes.half) // _BATCH + 1)
        found = np.vstack([self._members(_Boxes(*(x[b] for x in boxes)), past) for b in batches])
        return _padded(np.where(found >= 0, self.held[found], -1).astype(np.int32))

    def _members(self, boxes: _Boxes, past: bool) -> np.ndarray:
        (centre, half), points, barred = boxes, self.layouts[0], None
        if past:
            end = np.nextafter(centre[:, -1] + half[:, -1], np.inf)
            barred = Barred(points[:, -1], end, np.full(len(end), np.inf))
        near = self.all[0].nearest(centre, 2 * self.near, barred)
        outside = np.maximum(abs(points[near] - centre[:, None]) - half[:, None], 0)
        clear = np.linalg.norm(points[near[:, 0]] - centre, axis=1)
        order = np.where(near >= 0, (outside**2).sum(axis=2), np.inf).argsort(1, kind="stable")
        near = np.take_along_axis(near, order, 1)
        further = [(self._across_hole(centre, clear, barred), 3 * self.share)]
        if len(self.layouts) > 1:
            others = self._from_other_layouts(near[:, : 2 * self.share], barred)
            further.append((others, 2 * self.share))
        further.append((self._from_nets(boxes, barred), self.size - self.near))
        # The nearest take up whatever a source leaves of its quota.
        chosen, room = near[:, :0], self.size - sum(quota for _, quota in further)
        for candidates, quota in further:
            chosen = first_distinct(np.hstack([chosen, near]), room)
            chosen = first_distinct(np.hstack([chosen, candidates]), room := room + quota)
        return first_distinct(np.hstack([chosen, near]), self.size)

    def _across_hole(
        self, centre: np.ndarray, clear: np.ndarray, barred: Barred | None
    ) -> np.ndarray:
        """The nearest to points all round the ball of radius `clear`, which holds no reading.

        They line every shore of a hole in the data, where the nearest to its centre lie on one.
        """
        spread = self.root.half > 0
        pool = np.random.default_rng(0).normal(size=(256, len(spread))) * (spread | ~spread.any())
        pool /= np.linalg.norm(pool, axis=1, keepdims=True)
        ways = pool[:1]
        while len(ways) < self.share // 2:
            ways = np.vstack([ways, pool[(pool @ ways.T).max(axis=1).argmin()]])
        offsets = np.vstack([radius * ways for radius in (1, 2, 4)])
        probes = (centre[:, None] + clear[:, None, None] * offsets).reshape(-1, len(spread))
        barred = barred and barred.of(np.repeat(np.arange(len(centre)), len(offsets)))
        found = self.all[0].nearest(probes, 2, barred).reshape(len(centre), len(offsets), -1)
        return found.swapaxes(1, 2).reshape(len(centre), -1)

    def _from_nets(self, boxes: _Boxes, barred: Barred | None) -> np.ndarray:
        """The nearest of each net in turn, from the one whose voxels are half as wide as a box."""
        count, lists = self.per_net, []
        finest = np.log2(self.root.half.max() / boxes.half.max(axis=1)) + 1.5
        for octave, net in enumerate(self._nets, 1):
            rows, found = np.flatnonzero(octave <= finest), np.full((len(finest), count), -1)
            found[rows] = net.nearest(boxes.centre[rows], count, barred and barred.of(rows))
            lists.append(found)
        return np.hstack(lists[::-1])

    def _from_other_layouts(self, inner: np.ndarray, barred: Barred | None) -> np.ndarray:
        """The nearest to each of a tile's `inner` readings, by rank."""
        barred = barred and barred.of(np.repeat(np.arange(len(inner)), inner.shape[1]))
        lists = [
            net.nearest(points[inner.ravel()], self.share // 3 + 1, barred).reshape(
                *inner.shape, -1
            )
            for net, points in zip(self.all[1:], self.layouts[1:], strict=True)
        ]
        found = np.where(inner[..., None, None] >= 0, np.stack(lists, axis=3), -1)
        return found.swapaxes(1, 2).reshape(len(inner), -1)
