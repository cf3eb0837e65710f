"""One reading's distribution as a table, from its log-density alone: quantiles, tails and scores.

This is globally adaptive quadrature. The line is cut into panels, the density is a polynomial on
each, and the panels with the largest errors are bisected. An error counts relative to the tail that
it lies in, so small probabilities keep their digits. Counts are summed over whole numbers, and
other readings are integrated on the scale of the link.
"""

from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from stjax.models.families.panels import NODES, Panels

if TYPE_CHECKING:
    from stjax.models.families.family import Family

_EDGES = np.array([-np.inf, -16, -6, -3, -1.5, 0, 1.5, 3, 5, 9, np.inf])
"""Of the first panels, in standard deviations."""
_CAPACITY, _SPLITS = 80, 2
_TOLERANCE = 3e-4
"""Of `Panels.error` over the mass of the tail. True errors are a tenth of that or less."""
_LARGEST_FLOOR = 0.01
"""Tails down to this are always accurate in relative terms."""


class _Axis(eqx.Module):
    """The coordinate of the panels: a count itself, the link of an amount or a proportion, or
    for a real reading the inverse sinh of its distance from `centre`, which tames heavy tails.

    `centre` and `sd` describe the readings roughly, on the scale of the link.
    """

    family: "Family"
    centre: Array
    sd: Array

    @classmethod
    def of(cls, family: "Family", mean: Array, variance: Array | float) -> "_Axis":
        centre = family.typical(mean)
        typical = family.mean(centre)
        own = 1 / family.information(jnp.round(typical) if family.discrete else typical, centre)
        own = jnp.nan_to_num(own, nan=1, posinf=1) if family.support == "real" else jnp.fmin(own, 2)
        return cls(family, centre, jnp.sqrt(variance + own))

    def value(self, place: Array) -> Array:
        if self.family.support == "real":
            return self.centre + self.sd * jnp.sinh(place)
        return place if self.family.discrete else self.family.mean(place)

    def ends(self) -> tuple[Array | float, Array | float]:
        """Within which values are distinct, and their squares finite."""
        limits = jnp.finfo(self.centre.dtype)
        finite, distinct = float(np.log(limits.max)), -0.9 * float(np.log(limits.eps))
        if self.family.discrete:
            most = self.family.most
            return 0.0, float(np.exp(0.2 * finite)) if most is None else most + 1.0
        if self.family.support == "real":
            return -0.1 * finite, 0.1 * finite
        return -0.9 * finite, distinct if self.family.support == "proportions" else 0.3 * finite

    def edge_above(self, value: Array) -> Array:
        """The edge that has this value and all smaller ones on its left."""
        if self.family.discrete:
            place = jnp.floor(value) + 1
        elif self.family.support == "real":
            place = jnp.arcsinh((value - self.centre) / self.sd)
        else:
            place = self.family.link.forward(value.clip(*self.family.link.reach))
        return place.clip(*self.ends())

    def first_edges(self) -> Array:
        steps = _EDGES.astype(self.centre.dtype)
        if self.family.support == "real":
            return jnp.arcsinh(steps).clip(*self.ends())
        edges = self.centre + self.sd * steps
        if self.family.discrete:
            edges = jnp.round(self.family.mean(edges) / NODES) * NODES
            edges = edges.at[-1].set(jnp.inf)
        return edges.clip(*self.ends())

    def middle(self, panels: Panels) -> Array:
        """Where to bisect: nearer to the centre than half way, in a panel that is far out."""
        real = self.family.support == "real"
        centre, sd = (0, 1) if real else (self.centre, self.sd)
        ends, beyond = jnp.stack([panels.left, panels.right]), self.ends()[1]
        bounded = self.family.most is not None
        if panels.discrete:
            ends = jnp.log(ends + 0.5) - (jnp.log(beyond - ends + 0.5) if bounded else 0)
        middle = centre + sd * jnp.sinh(jnp.arcsinh((ends - centre) / sd).mean(axis=0))
        if not panels.discrete:
            return middle
        middle = (beyond + 1) * jax.nn.sigmoid(middle) if bounded else jnp.exp(middle)
        margin = jnp.minimum(jnp.floor(panels.width / 2), NODES)
        return jnp.round(middle - 0.5).clip(panels.left + margin, panels.right - margin)

    def at_nodes(self, panels: Panels) -> tuple[Array, Array]:
        """The values, and their derivatives in the coordinate."""
        nodes = panels.nodes()
        return jax.jvp(self.value, (nodes,), (jnp.ones_like(nodes),))


def _log_density(family: "Family", y: Array, mean: Array, variance: Array | None) -> Array:
    """Counts too large for the family's arithmetic are scaled down, along with their mean."""
    shift = jnp.zeros_like(y)
    if family.discrete and family.most is None:
        largest = float(np.round(jnp.finfo(y.dtype).eps ** (-1.1 if family.stable else -0.65)))
        shift, y = jnp.log(jnp.maximum(y / largest, 1)), y.clip(0, largest)
    if variance is None:
        return family.log_density(y, mean - shift) - shift
    return family.log_predictive(y, mean - shift, variance) - shift


class _Refinement(NamedTuple):
    """Panels in no order. The first `filled` are in use, and the rest are empty or still to come.

    `special` holds the log-densities of 0 and of the marked value.
    """

    panels: Panels
    density: Array
    masses: Array
    errors: Array
    squares: Array
    special: Array
    filled: Array
    priority: Array


def _priority(now: _Refinement, edge: Array, floor: Array, moments: bool) -> Array:
    """Each panel's error, over the smallest quantity that it is a part of."""
    left, masses = now.panels.left, now.masses
    below = jnp.where(left[:, None] <= left, masses[:, None], 0).sum(axis=0)
    above = jnp.where(left[:, None] >= left, masses[:, None], 0).sum(axis=0)
    on_left, on_right = (jnp.where(side, masses, 0).sum() for side in (left < edge, left >= edge))
    beyond_mark = jnp.where(left < edge, on_left, on_right)
    tail = jnp.minimum(jnp.minimum(below, above).clip(floor), beyond_mark)
    priority = now.errors / tail.clip(jnp.finfo(tail.dtype).tiny ** 0.9)
    if moments:
        share = now.squares / now.squares.sum()
        priority = jnp.fmax(priority, jnp.fmin(now.errors / masses, 1) * share)
    return priority


def _refined(
    axis: _Axis, mean: Array, variance: Array | None, mark: Array, floor: Array, moments: bool
) -> _Refinement:
    """One loop fills the first panels and then bisects, so that the density compiles once."""
    family, edge = axis.family, axis.edge_above(mark)
    possible = mark.clip(family.link.reach[0])
    edges = jnp.sort(jnp.append(axis.first_edges(), edge))
    empty = jnp.diff(edges) <= 0
    order, initial = jnp.argsort(empty), (~empty).sum()
    left, right = (
        jnp.full(_CAPACITY, edges[-1]).at[: len(order)].set(ends[order])
        for ends in (edges[:-1], edges[1:])
    )

    def step(now: _Refinement) -> _Refinement:
        starting = now.filled < initial
        fresh, worst = now.filled + jnp.arange(2 * _SPLITS), lax.top_k(now.priority, _SPLITS)[1]
        slots = jnp.where(starting, fresh, jnp.concatenate([worst, fresh[:_SPLITS]]))
        parents, waiting = now.panels.take(worst), now.panels.take(fresh)
        middle = axis.middle(parents).clip(parents.left, parents.right)
        new = Panels(
            jnp.where(starting, waiting.left, jnp.concatenate([parents.left, middle])),
            jnp.where(starting, waiting.right, jnp.concatenate([middle, parents.right])),
            family.discrete,
        )
        values, stretch = axis.at_nodes(new)
        y = jnp.append(values.ravel(), jnp.stack([0, possible]))
        logs = _log_density(family, y, mean, variance)
        # Far out, where there is no mass, a density may overflow on the way to 0.
        density = jnp.exp(logs[:-2].reshape(values.shape) + jnp.log(stretch))
        density = jnp.where(jnp.isfinite(density) & (new.width > 0)[:, None], density, 0)
        polynomial = new.polynomial(density)
        squares = (density * (values - family.mean(axis.centre)) ** 2).mean(axis=1) * new.width
        found = new, density, new.integral(polynomial).clip(0), new.error(polynomial), squares
        kept = now.panels, now.density, now.masses, now.errors, now.squares
        stored = jax.tree.map(lambda old, part: old.at[slots].set(part), kept, found)
        filled = now.filled + jnp.where(starting, 2 * _SPLITS, _SPLITS)
        after = _Refinement._make([*stored, logs[-2:], filled, now.priority])
        return after._replace(priority=_priority(after, edge, floor, moments))

    def unfinished(now: _Refinement) -> Array:
        rough = (now.priority.max() > _TOLERANCE) & (now.filled + _SPLITS <= _CAPACITY)
        return (now.filled < initial) | rough

    panels, zero = Panels(left, right, family.discrete), jnp.zeros_like(left)
    first = _Refinement(panels, 0 * panels.offsets(), zero, zero, zero, zero[:2], 0 * initial, zero)
    return lax.while_loop(unfinished, step, first)


class DistributionTable(NamedTuple):
    """One reading's distribution.

    Attributes:
        density: In the panels' coordinate, at their nodes.
        atom: The probability of exactly 0, for readings that are otherwise continuous.
        total: The mass that was found, by which the others have been divided.
        mark: One value of interest, and `log_density` its log-density.
    """

    axis: _Axis
    panels: Panels
    density: Array
    masses: Array
    atom: Array
    total: Array
    mark: Array
    log_density: Array

    @classmethod
    def of(
        cls,
        family: "Family",
        mean: Array,
        variance: Array | None,
        mark: Array,
        tail: Array,
        *,
        moments: bool,
    ) -> "DistributionTable":
        """Where `eta` is `N(mean, variance)`, or with no variance is `mean`.

        The probabilities on each side of `mark` are accurate however small, and so are tails down
        to `tail`. With `moments`, so are the far tails on which those rest.
        """
        axis = _Axis.of(family, mean, 0.0 if variance is None else variance)
        found = _refined(axis, mean, variance, mark, jnp.minimum(tail, _LARGEST_FLOOR), moments)
        at_zero, at_mark = found.special
        atom = jnp.exp(at_zero) if family.support == "nonnegative" else jnp.zeros_like(at_zero)
        order, total = jnp.argsort(found.panels.left), atom + found.masses.sum()
        density, masses = found.density[order] / total, found.masses[order] / total
        panels = found.panels.take(order)
        return cls(axis, panels, density, masses, atom / total, total, mark, at_mark)

    def _before(self) -> Array:
        """The mass before each panel."""
        return self.atom + jnp.append(0, jnp.cumsum(self.masses)[:-1])

    def _expected(self, values: Array) -> Array:
        """Each panel's part in the mean of a function that has these values at the nodes."""
        return self.panels.integral(self.panels.polynomial(self.density * values))

    def quantile(self, chance: Array) -> Array:
        """The least value with at least this chance of not being exceeded."""
        before, discrete = self._before(), self.panels.discrete
        index = jnp.where((before < chance) & (self.masses > 0), np.arange(len(before)), 0).max()
        panel = self.panels.take(index)
        polynomial = panel.polynomial(self.density[index])

        def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = ends
            middle = jnp.ceil((low + high) / 2) if discrete else (low + high) / 2
            short = before[index] + panel.cumulative(polynomial, middle[None])[0] < chance
            return jnp.where(short, middle, low), jnp.where(short, high, middle)

        end = panel.left + lax.fori_loop(0, 50, halve, (0 * panel.width, panel.width))[1]
        return jnp.where(chance <= self.atom, 0, end - 1 if discrete else self.axis.value(end))

    def tails(self) -> tuple[Array, Array]:
        """The chances of at most the marked value and of more, each accurate when small."""
        left = self.panels.left < self.axis.edge_above(self.mark)
        at_most, above = (jnp.where(side, self.masses, 0).sum() for side in (left, ~left))
        zero_is_above = jnp.where(self.mark < 0, self.atom, 0)
        return at_most + (self.atom - zero_is_above), above + zero_is_above

    def truncated(self, side: Array) -> "DistributionTable":
        """Of the counts up to the mark if `side` is -1, and otherwise of those above it."""
        kept = (self.panels.left < self.axis.edge_above(self.mark)) == (side < 0)
        weights = kept / jnp.where(kept, self.masses, 0).sum()
        return self._replace(density=self.density * weights[:, None], masses=self.masses * weights)

    def ranked_score(self) -> tuple[Array, Array]:
        """`∫ (F(y) - [y ≥ mark])² dy`, below the mark and above it: the two parts of the
        continuous, or for counts the plain, ranked score.

        It is taken as `2 E[(Y - mark) ([Y > mark] - F(Y))]`, with `F` half way up any jump. The
        density is then a factor, so rounding in `F` is not multiplied by the length of a far tail.
        """
        panels, masses = self.panels, self.masses[:, None]
        within = panels.cumulative(panels.polynomial(self.density), panels.offsets())
        if panels.discrete:
            within += self.density / 2
        within = within.clip(0, masses)
        after = jnp.cumsum(masses[::-1], axis=0)[::-1]
        left = panels.left[:, None] < self.axis.edge_above(self.mark)
        tail = jnp.where(left, self._before()[:, None] + within, after - within)
        distance = abs(self.axis.at_nodes(panels)[0] - self.mark)
        at_zero = abs(self.mark) * jnp.where(self.mark < 0, 1 - self.atom / 2, self.atom / 2)
        terms = 2 * jnp.append(self._expected(distance * tail), self.atom * at_zero)
        below = jnp.append(left, self.mark >= 0)
        return jnp.where(below, terms, 0).sum(), jnp.where(below, 0, terms).sum()

    def moments(self) -> tuple[Array, Array]:
        """The mean and the variance, which is infinite if it still grows at the table's ends."""
        family, values = self.axis.family, self.axis.at_nodes(self.panels)[0]
        mean = self._expected(values).sum()
        squares = (values - mean) ** 2
        variance = self._expected(squares).sum() + self.atom * mean**2
        if family.most is not None or family.support == "proportions":
            return mean, variance
        outermost = self.panels.right >= self.axis.ends()[1]
        last = jnp.where(outermost, (self.density * squares)[:, -1], 0).max()
        last *= values.max() if family.discrete else 1
        endless = last > 1e-3 * variance
        if family.support == "real":  # Rounding in two such tails would swamp their difference.
            mean = jnp.where(endless, self.axis.centre, mean)
        return mean, jnp.where(endless, jnp.inf, variance)
