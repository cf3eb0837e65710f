"""Which unknowns a model has, and which pairs of them are coupled. All of it is found on the host.

With `Q` the prior precision, `A` the loadings and `W` the readings' precisions, the pattern is that
of `H = Q + Aᵀ W A`. Where it can, it holds the pairs that any reading could couple, and not only
those that the data do. It then serves other data, and `H⁻¹` on it gives any target's variance.
"""

import functools
import itertools
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Int

from stjax.models.component import Component
from stjax.models.gmrf import Gmrf
from stjax.numerics.arrays import Numbers, is_traced
from stjax.numerics.dissection import Dissection, Tree
from stjax.space.events import Events
from stjax.space.markov import Structure
from stjax.space.pencil import Determinant, Pencil

_FEW_NODES = 32
"""So few nodes are coupled to every other unknown, whatever the data."""


class Block(eqx.Module):
    """One component's unknowns, in the order `(time, node, series)` from `offset`."""

    offset: int = eqx.field(static=True)
    times: int = eqx.field(static=True)
    nodes: int = eqx.field(static=True)
    series: int = eqx.field(static=True)
    precision: Pencil | None
    determinant: Determinant | None


class Layout(eqx.Module):
    """The lower triangle of `H`, row by row, and how the prior fills it.

    Attributes:
        times: Those that have unknowns: steps if `by_steps`, and otherwise elapsed times.
        complete: Whether the pattern holds the pairs of any reading.
        starts: Where each row starts among the values.
        in_time: Each value of `Q` is this entry of the blocks' temporal bands, end to end, times
            the entry `in_space` of their spatial precisions. The entry beyond those is 0.
    """

    blocks: tuple[Block, ...]
    times: Numbers
    by_steps: bool = eqx.field(static=True)
    complete: bool = eqx.field(static=True)
    rows: Int[Numbers, " value"]
    columns: Int[Numbers, " value"]
    starts: Int[Numbers, " row"]
    in_time: Int[Numbers, " value"]
    in_space: Int[Numbers, " value"]
    order: Dissection

    @property
    def size(self) -> int:
        return len(self.starts) - 1


class Outline(NamedTuple):
    """All of a component that the pattern rests on."""

    domain: Hashable
    structure: Structure | None
    nodes: int
    series: int
    order: int
    static: bool

    @property
    def cells(self) -> np.ndarray:
        if self.structure is not None:
            return self.structure.cells
        return np.arange(self.nodes).reshape((1, -1) if self.domain is None else (-1, 1))

    def settled_with(self, other: "Outline") -> bool:
        """Whether the pairs that a reading can couple are known without the data."""
        few = any(each.domain is None or each.nodes <= _FEW_NODES for each in (self, other))
        return few or self.domain == other.domain


class _Held(NamedTuple):
    """An array as a key."""

    content: bytes
    dtype: str

    @classmethod
    def of(cls, array: Numbers) -> "_Held":
        return cls(np.asarray(array).tobytes(), np.asarray(array).dtype.str)

    @property
    def array(self) -> np.ndarray:
        return np.frombuffer(self.content, self.dtype)


class TracedPlacesError(TypeError):
    """The pattern rests on places or times that are traced."""


class Recipe(NamedTuple):
    """What decides a pattern.

    Attributes:
        data: Where the pattern rests on them, each reading's time, and its cell in each component.
    """

    outlines: tuple[Outline, ...]
    times: _Held
    by_steps: bool
    data: tuple[_Held, ...]

    @classmethod
    def of(
        cls, parts: Sequence[Component], events: Events, targets: Events | None = None
    ) -> "Recipe":
        """For readings at `events`, and with unknowns at the times of any `targets` too."""
        forms = [form for part in parts if (form := part.gmrf())]
        outlines = tuple(_outline(form, events) for form in forms)
        both = [events] if targets is None else [events, targets]
        by_steps = all(each.step is not None for each in both)
        times, data = _times(forms, both, by_steps), ()
        if not all(a.settled_with(b) for a, b in itertools.combinations(outlines, 2)):
            when = _concrete(events.step if by_steps else events.time)
            cells = (_concrete(_cell(part, events)) for part in parts)
            data = tuple(map(_Held.of, (times.searchsorted(when).clip(max=len(times) - 1), *cells)))
        return cls(outlines, _Held.of(times), by_steps, data)

    def steps(self, outline: Outline) -> int:
        return 1 if outline.static else len(self.times.array)

    @property
    def values(self) -> float:
        """Roughly how many the pattern has, without building it."""
        total = 0.0
        for a in self.outlines:
            own = a.nodes if a.structure is None else len(a.structure.precision.rows)
            dense = sum(b.nodes * b.series for b in self.outlines if b.domain is None)
            total += (
                self.steps(a) * a.series * (own * a.series * (2 * a.order + 1) + a.nodes * dense)
            )
        return total


def _concrete(array: Any) -> np.ndarray:
    if is_traced(array):
        raise TracedPlacesError(
            "the sparse solver needs concrete places and times for this model; build the data "
            "outside the traced function"
        )
    return np.asarray(array)


def _outline(form: Gmrf, events: Events) -> Outline:
    structure = form.kernel and form.kernel.structure()
    nodes = structure.size if structure else form.nodes or int(_concrete(events.identity).max()) + 1
    order, series = form.time.markov_order or 0, form.time.outline().series
    return Outline(form.domain, structure, nodes, series, order, form.time.constant)


def _cell(part: Component, events: Events) -> Numbers:
    form = part.gmrf()
    assert form is not None
    if form.kernel is not None:
        return form.kernel.cell(events)
    if form.domain is None:
        return np.zeros(len(events), int)
    return part.unscaled.loading(events).node[:, 0]


def _times(forms: list[Gmrf], events: list[Events], by_steps: bool) -> np.ndarray:
    """Every step, for a process with memory; otherwise only the times that have a reading."""
    if all(form.time.constant for form in forms):
        return np.zeros(1, int)
    if not by_steps:
        return np.unique(np.concatenate([_concrete(each.time) for each in events]))
    steps = [np.arange(e.span) if is_traced(e.step) else np.asarray(e.step) for e in events]
    steps = np.unique(np.concatenate(steps)).astype(int)
    memory = any(form.time.markov_order for form in forms)
    return np.arange(min(steps[0], 0), steps[-1] + 1) if memory else steps


class Pattern:
    """The entries and their separators, from which the cost is known; and then the `layout`."""

    def __init__(self, recipe: Recipe) -> None:
        self.recipe = recipe
        sizes = [recipe.steps(each) * each.nodes * each.series for each in recipe.outlines]
        self.offsets, self.size = np.cumsum([0, *sizes]), sum(sizes)
        priors, bands, spatial = [], 0, 0
        for index, outline in enumerate(recipe.outlines):
            keys, in_time, in_space = self._prior(index)
            priors.append([keys, bands + in_time, spatial + in_space])
            bands += (outline.order + 1) * recipe.steps(outline) * outline.series**2
            spatial += len(outline.structure.precision.rows) if outline.structure else 1
        own, in_time, in_space = map(np.concatenate, zip(*priors, strict=True))
        pairs = itertools.combinations_with_replacement(range(len(sizes)), 2)
        keys = np.sort(np.concatenate([own, *(self._coupled(a, b) for b, a in pairs)]))
        keys = keys[np.diff(keys, prepend=-1) > 0]
        self.rows, self.columns = (each.astype(np.int32) for each in divmod(keys, self.size))
        self.in_time, self.in_space = (np.full(len(keys), n, np.int32) for n in (bands, spatial))
        slots = keys.searchsorted(own)
        self.in_time[slots], self.in_space[slots] = in_time, in_space
        self.tree = Tree.of(self.rows, self.columns, self._where())

    def _prior(self, index: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The keys `row * size + column` of a block's precision, and the factors of each."""
        outline = self.recipe.outlines[index]
        nodes, series, steps = outline.nodes, outline.series, self.recipe.steps(outline)
        if outline.structure is None:
            here, there, in_space = np.arange(nodes), np.arange(nodes), np.zeros(nodes, int)
        else:
            rows, columns = map(np.asarray, outline.structure.precision[:2])
            apart = np.flatnonzero(rows != columns)
            here, there = np.append(rows, columns[apart]), np.append(columns, rows[apart])
            in_space = np.append(np.arange(len(rows)), apart)
        lag, time, a, b = np.indices((outline.order + 1, steps, series, series)).reshape(4, -1, 1)
        row = self.offsets[index] + (time * nodes + here) * series + a
        column = self.offsets[index] + ((time - lag) * nodes + there) * series + b
        in_time, at = np.nonzero((time >= lag) & (row >= column))
        return row[in_time, at] * self.size + column[in_time, at], in_time, in_space[at]

    def _incidence(self, outline: Outline) -> Any:
        """From each `(time, cell)` to the unknowns on which a reading there rests."""
        from scipy import sparse

        cells, steps = outline.cells, self.recipe.steps(outline)
        ends = np.repeat(np.arange(len(cells)), cells.shape[1]), cells.ravel()
        nodes = sparse.csr_array((np.ones(cells.size), ends), (len(cells), outline.nodes))
        spatial = sparse.kron(nodes, np.ones((1, outline.series)), "csr")
        return sparse.kron(sparse.eye_array(steps), spatial, "csr")

    def _coupled(self, later: int, earlier: int) -> np.ndarray:
        """The keys of the pairs that readings couple between two blocks."""
        from scipy import sparse

        recipe = self.recipe
        a, b = recipe.outlines[later], recipe.outlines[earlier]
        steps, cells = (recipe.steps(a), recipe.steps(b)), (len(a.cells), len(b.cells))
        if a.settled_with(b):
            when = np.ones(steps) if a.static or b.static else sparse.eye_array(steps[0])
            where = sparse.eye_array(cells[0]) if a.domain == b.domain else np.ones(cells)
            met = sparse.kron(sparse.csr_array(when), sparse.csr_array(where), "csr")
        else:
            time = recipe.data[0].array
            ends = tuple(
                time * (not own.static) * count + recipe.data[1 + index].array.clip(0, count - 1)
                for index, own, count in ((later, a, cells[0]), (earlier, b, cells[1]))
            )
            shape = steps[0] * cells[0], steps[1] * cells[1]
            met = sparse.csr_array((np.ones(len(time)), ends), shape)
        found = (self._incidence(a).T @ met @ self._incidence(b)).tocoo()
        row = found.row.astype(np.int64) + self.offsets[later]
        column = found.col + self.offsets[earlier]
        return (row * self.size + column)[row >= column]

    def _where(self) -> np.ndarray:
        """In the first mesh or graph, and in time. Other unknowns lie among their neighbours."""
        from scipy.sparse import csr_array

        outlines, steps = self.recipe.outlines, len(self.recipe.times.array)
        first = next((each for each in outlines if each.structure), None)
        axes = first.structure.where.shape[1] if first and first.structure else 0
        blocks, placed = [], []
        for each in outlines:
            known = first is not None and each.domain == first.domain
            space = (
                each.structure.where if known and each.structure else np.zeros((each.nodes, axes))
            )
            time = np.array([(steps - 1) / 2]) if each.static else np.arange(steps)
            block = np.column_stack([np.tile(space, (len(time), 1)), np.repeat(time, each.nodes)])
            blocks.append(np.repeat(block, each.series, axis=0))
            placed.append(np.full(len(blocks[-1]), known))
        where, placed = np.vstack(blocks), np.concatenate(placed)
        if axes and not placed.all():
            lower = csr_array(
                (np.ones(len(self.rows)), (self.rows, self.columns)), (self.size,) * 2
            )
            near = (lower + lower.T)[~placed][:, placed]
            where[~placed, :-1] = near @ where[placed, :-1] / near.sum(axis=1).clip(1)[:, None]
        return where

    @functools.cached_property
    def layout(self) -> Layout:
        recipe, blocks = self.recipe, []
        for offset, each in zip(self.offsets, recipe.outlines, strict=False):
            own = each.structure
            sizes = int(offset), recipe.steps(each), each.nodes, each.series
            blocks.append(Block(*sizes, own and own.precision, own and own.determinant))
        starts = self.rows.searchsorted(np.arange(self.size + 1)).astype(np.int32)
        pattern = self.rows, self.columns, starts, self.in_time, self.in_space
        times = recipe.times.array, recipe.by_steps, not recipe.data
        return Layout(tuple(blocks), *times, *pattern, self.tree.dissection())


pattern_of = functools.lru_cache(maxsize=3)(Pattern)
"""A fit, its posterior and its folds all ask for the same one."""
