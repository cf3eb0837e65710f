"""The posterior of the neighbours solver: universal kriging, with a conditioning set a tile."""

import functools
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from stjax.models.model import Model
from stjax.models.pairs import check_pairs
from stjax.models.problem import Problem, observe
from stjax.numerics import compiling
from stjax.numerics.arrays import Numbers, is_traced, namespace
from stjax.numerics.gls import Regression, regress
from stjax.numerics.parameters import replace
from stjax.solvers.neighbours import nearness
from stjax.solvers.neighbours.cells import Readings, readings_of, tabulated, tracing
from stjax.solvers.neighbours.chain import Chain
from stjax.solvers.neighbours.kriging import Barring, Kriged, Source, by_tile, krige, pooled
from stjax.solvers.neighbours.sets import Sets, Stations, build_sets, is_static, split_static
from stjax.solvers.neighbours.static import StaticEffects, integrated
from stjax.solvers.neighbours.tiles import Labels, Tiler, Tiles
from stjax.solvers.neighbours.trend import Groups, with_barred_trend, with_trend
from stjax.solvers.posterior import SINGULAR, Evaluation, Posterior
from stjax.solvers.request import Listed, Moments, Request, Sum
from stjax.solvers.solver import Parts
from stjax.space.events import Events

T = TypeVar("T")


class Search:
    """Finds on the host, and only when they are needed, the sets that were not built beforehand."""

    def __init__(self, parts: Parts, problem: Problem, count: int, block: int) -> None:
        self.events, self.held = readings_of(problem)
        self.count, self.block, self.variables = count, block, problem.shape[2]
        self.stations = Stations.of(self.events, self.held, self.variables)
        self.parts = () if is_traced(parts) else parts
        self.local = split_static(self.parts, problem.sites, self.stations)[1]

    def speeds(self, parts: Parts) -> tuple[float, ...]:
        with jax.ensure_compile_time_eval():
            return nearness.speeds(parts, self.events.take(self.held))

    @functools.cached_property
    def sets_and_sample(self) -> tuple[Sets, np.ndarray]:
        speeds = self.speeds(self.local)
        return build_sets(self.events, self.held, speeds, self.count, self.block, self.variables)

    @functools.cached_property
    def tiler(self) -> Tiler:
        return Tiler(self.events, self.held, self.speeds(self.parts), 6 * self.count + 64)


class _Joint(NamedTuple):
    chain: Chain
    kriged: Kriged


class _Latest:
    """The chain of the latest targets, since a total asks for its draws in many batches.

    It is no part of a posterior's value, so all are equal.
    """

    key: tuple[object, ...] = ()
    joint: _Joint | None = None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Latest)

    def __hash__(self) -> int:
        return 0


class VecchiaPosterior(Posterior):
    """Each target is kriged from its tile's set, around the trend and the static effects of all.

    Attributes:
        readings: Less the least-squares trend, whose coefficients are `shift`.
        trend: The regression of those on the design.
        sets: The likelihood's. They and the `tiles` come from `search` if they are `None`.
    """

    model: Model
    problem: Problem
    readings: Readings
    shift: Numbers
    trend: Regression
    effects: StaticEffects | None
    sets: Sets | None
    tiles: Tiles | None
    count: int = eqx.field(static=True)
    search: Search | None = eqx.field(static=True)
    latest: _Latest = eqx.field(static=True, default_factory=_Latest)

    @classmethod
    def of(
        cls,
        model: Model,
        problem: Problem,
        known: Evaluation | None,
        count: int,
        sets: Sets | None,
        tiles: Tiles | None,
        search: Search | None,
    ) -> "VecchiaPosterior":
        known = known if problem.effects is None else None  # It lacks their coefficients.
        if sets is None and search is not None:
            static = split_static(model.parts, problem.sites, search.stations)[0]
            sets = search.sets_and_sample[0] if known is None or static else None
        traced = tracing(model, problem, sets, known)
        readings, shift = _readings(model, problem, sets, tiles and tiles.labels)
        static, others = split_static(model.parts, problem.sites, sets and sets.stations)
        trend = effects = None
        if sets is not None and (known is None or static):
            trend, effects = _regression(
                static, others, readings, sets.singly() if traced else sets
            )
        if known is not None:
            xp, size = namespace(known, shift), len(known.root)
            rest = (xp.asarray(known.coefficients) - xp.asarray(shift))[:, None]
            trend = Regression(rest, xp.asarray(known.root), xp.zeros((size, size)), xp.ones(size))
        assert trend is not None
        if not traced:
            trend, shift = jax.tree.map(np.asarray, (trend, shift))
            _check_finite(trend.coefficients)
        return cls(model, problem, readings, shift, trend, effects, sets, tiles, count, search)

    def moments(self, request: Request, lead: int | None = None) -> Moments:
        targets, design, shape = self._flat(request)
        if lead is None:
            moments = with_trend(self._kriged(targets), design, self.trend)
            return self._finished(moments, design, shape)
        steps, cutoffs = _steps_of(self.readings.events), _steps_of(targets) - lead
        # The set is that of the last time that the target may see.
        then = replace(targets, time=targets.time - lead * self.problem.step)
        kriged = self._kriged(targets, "later", steps, cutoffs, then)
        if is_traced(cutoffs):
            size = min(len(cutoffs), targets.span)
            distinct = jnp.unique(cutoffs, size=size, fill_value=cutoffs.max())
        else:
            distinct = np.unique(cutoffs)
        find = namespace(distinct, steps).searchsorted
        groups = Groups(find(distinct, steps), find(distinct, cutoffs), len(distinct))
        return self._finished(self._barred(kriged, design, "later", groups), design, shape)

    def leave_site_out(self) -> Moments:
        shape, station = self.problem.shape, self._labels.station
        design = Listed.of(Request.at_cells_of(self.problem), self.problem).design
        gaps = ~self.readings.seen
        rows = np.arange(len(station))
        if not tracing(self):
            rows = np.flatnonzero(~np.asarray(gaps).all(axis=1))
        targets = _concrete(self.readings.events).take(rows)
        kriged = self._kriged(targets, "station", station, station[rows])
        size = shape[1] if is_traced(station) else int(np.max(np.asarray(station))) + 1
        found = self._barred(kriged, design[rows], "station", Groups(station, station[rows], size))
        found = self._finished(found, design[rows], (len(rows), shape[2]))
        xp, place = namespace(found, gaps), rows.searchsorted(np.arange(len(station)))
        place = place.clip(max=len(rows) - 1)
        return Moments(*(xp.where(gaps, xp.nan, x[place]).reshape(shape) for x in found))

    def errors(
        self, key: PRNGKeyArray, request: Request, count: int
    ) -> Float[Numbers, "draw time target variable"]:
        chain, shared, shape = self._joint(request)
        shocks = jax.random.normal(key, (sum(shared.shape), count))
        shocks = shocks if is_traced(shocks) else np.asarray(shocks)
        own, common = shocks[: len(shared)], shocks[len(shared) :]
        return (chain.errors(own) + shared @ common).T.reshape(count, *shape)

    def variance_of_sums(self, request: Request, sums: list[Sum]) -> np.ndarray:
        chain, shared, (times, places, variables) = self._joint(request)
        found = np.zeros((len(sums), times, variables))
        totals = list(np.ndindex(found.shape))
        for batch in np.array_split(totals, len(totals) * len(shared) // 2**24 + 1):
            weights = np.zeros((times, places, variables, len(batch)))
            for column, (number, time, variable) in enumerate(batch):
                index, own = sums[number]
                weights[time, index, variable, column] = own[time, :, variable]
            weights = weights.reshape(len(shared), len(batch))
            found[*batch.T] = chain.variance(weights) + ((shared.T @ weights) ** 2).sum(axis=0)
        return found

    def _flat(self, request: Request) -> Listed:
        listed = Listed.of(request, self.problem)
        check_pairs(self.model, listed.events)
        return listed

    def _finished(self, moments: Moments, design: Numbers, shape: tuple[int, ...]) -> Moments:
        """With the least-squares trend put back."""
        mean, variance = _concrete(moments)
        return Moments((mean + design @ self.shift).reshape(shape), variance.reshape(shape))

    @property
    def _search(self) -> Search:
        assert self.search is not None
        return self.search

    @property
    def _labels(self) -> Labels:
        return _concrete(self._search.tiler.labels if self.tiles is None else self.tiles.labels)

    def _layouts(self, events: Events) -> list[Numbers]:
        speeds = self._search.tiler.speeds if self.tiles is None else self.tiles.speeds
        return nearness.layouts(events, _concrete(speeds))

    def _sets_at(self, events: Events, past: bool = False) -> tuple[Numbers, Numbers]:
        """A table of sets, and each event's row of it."""
        points, tiles = self._layouts(events)[0], self.tiles
        if tiles is None:
            tiles = self._search.tiler.tiles(
                None if is_traced(points) else np.asarray(points), past
            )
        table = tiles.before if past else tiles.around
        assert table is not None
        return table, tiles.locate(points)

    def _source(self, barring: Barring = "nothing", key: Numbers | None = None) -> Source:
        """The static effects rest on all the readings, so where some are barred they are kriged."""
        sites, labels = self.problem.sites, self._labels
        effects = self.effects if barring == "nothing" else None
        parts = split_static(self.model.parts, sites, effects and effects.stations)[1]
        timeless = barring != "later" and all(is_static(part, sites) for part in parts)
        pool = labels.station if timeless else labels.replicate
        return Source(tabulated(parts), pooled(self.readings, pool), pool, effects, key)

    def _kriged(
        self,
        targets: Events,
        barring: Barring = "nothing",
        of_events: Numbers | None = None,
        of_targets: Numbers | None = None,
        around: Events | None = None,
    ) -> Kriged:
        """With the keys that `barring` goes by, and the sets that lie `around` other events."""
        table, tile = self._sets_at(targets if around is None else around, barring == "later")
        source = self._source(barring, of_events)
        kriged = by_tile(krige, source, table, tile, (targets, of_targets), barring)
        _check_finite(kriged.variance)
        return kriged

    def _barred(self, kriged: Kriged, design: Numbers, barring: Barring, groups: Groups) -> Moments:
        if not design.shape[2]:
            return Moments(kriged.columns[..., 0], kriged.variance)
        sets = self._search.sets_and_sample[0] if self.sets is None else self.sets
        parts = tabulated(self.model.parts)
        return with_barred_trend(parts, self.readings, sets, barring, groups, kriged, design)

    def _joint(self, request: Request) -> tuple[Chain, Numbers, tuple[int, int, int]]:
        """The chain, what the trend's error adds to each cell, and the shape of results."""
        targets, design, shape = self._flat(request)
        key = self.model, self.readings, request.sites, request.steps
        joint = self.latest.joint if [*map(id, key)] == [*map(id, self.latest.key)] else None
        if joint is None:
            kriged, layouts = self._kriged(targets), self._layouts(targets)
            chain = Chain.of(self._source(), *self._sets_at(targets), targets, layouts, self.count)
            joint = _Joint(chain, kriged)
            if not tracing(joint):
                self.latest.key, self.latest.joint = key, joint
        shared = (design - joint.kriged.columns[..., :-1]) @ self.trend.root
        return joint.chain, shared.reshape(np.prod(shape), len(self.trend.root)), shape


def _concrete(tree: T) -> T:
    """With NumPy leaves; or with JAX's, if any is traced."""
    return jax.tree.map(namespace(tree).asarray, tree)


def _check_finite(array: Numbers) -> None:
    if not is_traced(array) and not np.isfinite(array).all():
        raise ValueError(SINGULAR)


def _steps_of(events: Events) -> Numbers:
    if events.step is None:
        raise ValueError(
            "predicting some steps ahead needs times that are evenly spaced; for uneven ones, "
            "fit the earlier points and predict at the later"
        )
    return _concrete(events.step)


@compiling.jit
def _readings(
    model: Model, problem: Problem, sets: Sets | None, labels: Labels | None
) -> tuple[Readings, Array]:
    """They are NaN if sets that were built beforehand do not suit them."""
    observations, centring = observe(model, problem)
    readings = Readings.of(observations, problem.step)
    suits = jnp.asarray(True if sets is None else sets.cover(readings.seen))
    if labels is not None:
        suits &= labels.suit(readings.events)
    columns = jnp.where(suits, readings.columns, jnp.nan)
    return replace(readings, columns=columns), jnp.pad(
        centring.shift.ravel(), (observations.penalised, 0)
    )


@compiling.heavy_jit
def _regression(
    static: Parts, others: Parts, readings: Readings, sets: Sets
) -> tuple[Regression, StaticEffects | None]:
    """Unlike a likelihood's, it carries derivatives."""
    found, effects = integrated(static, tabulated(others), readings, sets)
    return regress(readings.integrated.with_prior(found.gram), len(found.gram) - 1), effects
