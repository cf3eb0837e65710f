"""The law of one reading as a table, from its log-density alone: quantiles, tails and scores.

The line is cut into panels that widen away from the middle of the law, and the density is a
parabola on each. Counts have whole-numbered edges and sums in place of integrals, so that panels of
one or two values are exact. Other readings are tabulated on the scale of the link.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

_EVEN = np.linspace(-1, 1, 65)
_EDGES = np.sinh(3 * _EVEN + 9 * _EVEN**7)
"""In standard deviations: 0.09 apart in the middle, and out to 80,000 for heavy tails."""


class Panels(NamedTuple):
    """Intervals from `left`, each with a node `half` of the way along. `step` is 1 for counts."""

    left: Array
    half: Array
    width: Array
    step: Any

    def nodes(self) -> Array:
        return jnp.stack([self.left, self.left + self.half, self.left + self.width])

    def integral(self, values: Array, length: Array) -> Array:
        """Of the parabola through `values` at the nodes, over `length` from the left edge."""

        def slope(rise: Array, run: Array) -> Array:
            return jnp.where(run > 0, rise / jnp.where(run > 0, run, 1), 0)

        first = slope(values[1] - values[0], self.half)
        bend = slope(slope(values[2] - values[1], self.width - self.half) - first, self.width)
        linear = length * (length - self.step) / 2
        square = linear * (2 * length - self.step) / 3
        return values[0] * length + first * linear + bend * (square - self.half * linear)


class Table(NamedTuple):
    """One reading's law.

    Attributes:
        density: At each panel's three nodes, as are the `values` and their `stretch`: the
            derivative of a value in the panels' coordinate.
        atom: The probability of exactly 0, for readings that are otherwise continuous.
        total: The mass that was found, by which the others have been divided.
        mark: The coordinate of one value of interest, which is an edge.
        at_mark: The log-density of that value.
    """

    family: Any
    panels: Panels
    density: Array
    values: Array
    stretch: Array
    masses: Array
    atom: Array
    total: Array
    mark: Array
    at_mark: Array

    @classmethod
    def of(cls, family: Any, mean: Array, variance: Array | None, mark: Array) -> "Table":
        """Where `eta` is `N(mean, variance)`, or with no variance is `mean`."""
        counts = family.support == "counts"
        edges, place = _edges(family, mean, 0 if variance is None else variance, mark)
        width = jnp.diff(edges)
        panels = Panels(
            edges[:-1], jnp.floor(width / 2) if counts else width / 2, width, counts * 1
        )
        values = jnp.concatenate([edges, edges[:-1] + panels.half])
        stretch = jnp.ones_like(values)
        if not counts:
            values, stretch = jax.jvp(family.mean, (values,), (stretch,))
        y = jnp.concatenate([values, jnp.stack([0, mark])])
        if variance is None:
            logs = family.log_density(y, mean)
        else:
            logs = family.log_predictive(y, mean, variance)
        # Far out, where there is no mass, a density may overflow on the way to 0.
        found = jnp.nan_to_num(jnp.exp(logs), posinf=0)

        def at_nodes(flat: Array) -> Array:
            return jnp.stack([flat[: len(width)], flat[len(edges) :], flat[1 : len(edges)]])

        density, atom = (
            at_nodes(found[:-2] * stretch),
            found[-2] * (family.support == "nonnegative"),
        )
        masses = jnp.maximum(panels.integral(density, width), 0)
        total = atom + masses.sum()
        shape = density / total, at_nodes(values), at_nodes(stretch), masses / total
        return cls(family, panels, *shape, atom / total, total, place, logs[-1])

    def _before(self) -> Array:
        """The mass before each panel."""
        return self.atom + jnp.append(0, jnp.cumsum(self.masses)[:-1])

    def quantile(self, chance: Array) -> Array:
        """The least value with at least this chance of not being exceeded."""
        before, counts = self._before(), self.family.support == "counts"
        index = jnp.where((before < chance) & (self.masses > 0), np.arange(len(before)), 0).max()
        panel = Panels._make([*(x[index] for x in self.panels[:3]), self.panels.step])

        def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = jnp.ceil(sum(ends) / 2) if counts else (ends[0] + ends[1]) / 2
            short = before[index] + panel.integral(self.density[:, index], middle) < chance
            return jnp.where(short, middle, ends[0]), jnp.where(short, ends[1], middle)

        end = panel.left + jax.lax.fori_loop(0, 50, halve, (0 * panel.width, panel.width))[1]
        return jnp.where(chance <= self.atom, 0, end - 1 if counts else self.family.mean(end))

    def tails(self, value: Array) -> tuple[Array, Array]:
        """The chances of being below and above the marked `value`, each accurate when small."""
        left = self.panels.left
        below = jnp.where(left < self.mark, self.masses, 0).sum() + self.atom * (value > 0)
        above = jnp.where(left >= self.mark + self.panels.step, self.masses, 0).sum()
        return below, above + self.atom * (value < 0)

    def ranked_score(self) -> Array:
        """`∫ (F(y) - [y ≥ mark])² dy`: the continuous, or for counts the plain, ranked score."""
        panels = self.panels
        within = jnp.stack(
            [0 * self.masses, panels.integral(self.density, panels.half), self.masses]
        )
        within += panels.step * self.density
        after = jnp.cumsum(self.masses[::-1])[::-1]
        gaps = jnp.where(panels.left < self.mark, self._before() + within, after - within)
        return panels.integral(gaps**2 * self.stretch, panels.width).sum()

    def moments(self) -> tuple[Array, Array]:
        def expected(values: Array, at_zero: Any) -> Array:
            inside = self.panels.integral(self.density * values, self.panels.width)
            return inside.sum() + self.atom * at_zero

        mean = expected(self.values, 0)
        return mean, expected((self.values - mean) ** 2, mean**2)


def _edges(family: Any, mean: Array, variance: Any, mark: Array) -> tuple[Array, Array]:
    """The panels' edges in order, and the coordinate of `mark`, which is among them."""
    centre = family.typical(mean)
    spread = jnp.sqrt(variance + 1 / family.information(family.mean(centre), centre))
    spread = spread if family.support == "real" else jnp.fmin(spread, 1.5)
    # On the scale of the link, values stay distinct and their squares finite only so far.
    limits = jnp.finfo(centre.dtype)
    distinct, finite = -0.9 * float(np.log(limits.eps)), 0.3 * float(np.log(limits.max))
    reach = {"counts": distinct, "proportions": distinct, "real": np.inf}.get(
        family.support, finite
    )
    edges = jnp.clip(centre + spread * _EDGES.astype(centre.dtype), -reach, reach)
    if family.support != "counts":
        inside = jnp.clip(mark, 0, 1 if family.support == "proportions" else None)
        mark = mark if family.support == "real" else family.link.forward(inside).clip(-reach, reach)
        return jnp.sort(jnp.append(edges, mark)), mark
    edges, mark = jnp.round(family.mean(edges)), jnp.floor(mark)
    edges = jnp.concatenate([edges, jnp.stack([0, 1, edges[-1] + 1, mark, mark + 1])])
    return jnp.sort(edges.clip(0, None if family.most is None else family.most + 1)), mark
