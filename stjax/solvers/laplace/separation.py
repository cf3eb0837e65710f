"""Separation: readings at an end of their range, which the trend could fit ever more closely.

A year of zero counts is the plain case. In general some direction `b` of the coefficients has
`x b ≤ 0` where the reading is 0, `x b ≥ 0` where every trial succeeds, and `x b = 0` elsewhere.
The cells in which it can be other than 0 are separated, and the likelihood has no maximum.

They are found by Newton's method on the log barrier `Σ log(1 + |x b|)` over those directions,
which is bounded exactly if there are none. All of it is traceable.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from stjax.models.families.family import Family
from stjax.models.problem import Problem

PRIOR_VARIANCE = 2.0
"""On the link's scale: that of the log of a count of one half."""
_ITERATIONS = 60


def can_separate(family: Family) -> bool:
    """Whether a reading can have a probability that tends to 1."""
    return family.support in ("counts", "nonnegative")


class SeparationPrior(NamedTuple):
    """A weak normal prior on `eta` in the separated cells. Its `weight` is 0 in all others.

    Each separating direction has the variance `PRIOR_VARIANCE`, shared among its cells by their
    leverages. It is centred where they would hold half a count between them, or half of the
    smallest positive amount. For a level of Poisson zeros, the mean and the upper limit are then
    about those under Jeffreys's prior.
    """

    weight: Array
    centre: Array

    @classmethod
    def of(cls, family: Family, problem: Problem) -> "SeparationPrior":
        values, design = (
            lax.stop_gradient(jnp.asarray(x)) for x in (problem.values, problem.design)
        )
        if not (can_separate(family) and design.shape[2]):
            return cls(jnp.zeros((), values.dtype), jnp.zeros((), values.dtype))
        most = family.with_trials(problem.trials).most
        can_fall, can_rise = values > 0, values < (jnp.inf if most is None else most)
        leverage = jax.vmap(_leverages, (None, 2, 2), 2)(design, can_fall, can_rise)
        half = jnp.where(leverage > 0, leverage, 1) / 2
        if most is not None:
            centre = jnp.where(can_fall, -1, 1) * jnp.log(half / (jnp.maximum(most, 1) + half))
        elif family.discrete:
            centre = jnp.log(half)
        else:
            least = jnp.min(values, axis=(0, 1), where=can_fall, initial=jnp.inf)
            centre = jnp.log(half * jnp.where(jnp.isfinite(least), least, 1))
        return cls(leverage / PRIOR_VARIANCE, lax.stop_gradient(centre))

    def log(self, eta: Array) -> Array:
        """Less its constant."""
        return -self.weight * (eta - self.centre) ** 2 / 2

    def score(self, eta: Array) -> Array:
        return self.weight * (self.centre - eta)


def separated_by_bounds(design: Array, side: Array, seen: Array) -> Array:
    """The cells that the trend could take ever further beyond their limits, on this `side`."""
    return jax.vmap(_leverages, (None, 2, 2), 2)(design, seen & (side >= 0), seen & (side <= 0)) > 0


def _leverages(
    design: Array, can_fall: Bool[Array, "time site"], can_rise: Bool[Array, "time site"]
) -> Float[Array, "time site"]:
    """Of each cell in the separating directions. The flags say which way a reading has room."""
    flat = tuple(axis for axis in (0, 1) if design.shape[axis] == 1)
    seen, rows = can_fall | can_rise, design.reshape(-1, design.shape[2])
    counts = seen.sum(axis=flat).ravel().astype(rows.dtype)
    falls, rises = (
        flags.any(axis=flat).ravel().astype(rows.dtype) for flags in (can_fall, can_rise)
    )
    rows = jnp.where(counts[:, None] > 0, rows, 0)
    negligible = jnp.finfo(rows.dtype).eps ** 0.8 * (rows**2).sum()

    def free_of(held: Array) -> tuple[Array, Array]:
        """Orthonormal columns that are 0 in the `held` rows, and which of them are padding."""
        fixed = rows * held[:, None]
        sizes, directions = jnp.linalg.eigh(fixed.T @ fixed)
        free = (rows - fixed) @ (directions * (sizes <= negligible))
        sizes, directions = jnp.linalg.eigh(free.T @ free)
        padding = sizes <= negligible
        return free @ (directions * jnp.where(padding, 0, lax.rsqrt(sizes))), padding

    margins, padding = free_of(falls * rises)
    separated = _separated(margins * (falls - rises)[:, None], padding)
    columns, padding = free_of(~separated)
    leverages = (_whitened(columns * jnp.sqrt(counts)[:, None], padding) ** 2).sum(axis=1)
    return seen * (leverages / jnp.maximum(counts, 1)).reshape(design.shape[:2])


def _whitened(columns: Array, padding: Array) -> Array:
    root = jnp.linalg.cholesky(columns.T @ columns + jnp.diag(padding.astype(columns.dtype)))
    return solve_triangular(root, columns.T, lower=True).T


class _Newton(NamedTuple):
    """`columns` are orthonormal, with each row divided by its `1 + margin`. `growth` is the
    relative change in that under a whole step."""

    columns: Array
    growth: Array
    steps: Array


def _separated(margins: Float[Array, "row term"], padding: Array) -> Bool[Array, " row"]:
    """The rows that some combination of the columns makes positive, with none negative.

    The growth tends to 1 in those rows and to 0 in the others. If it is below 1 in all, then
    `1 - growth` gives positive weights under which the rows sum to 0, so there are none.
    """
    tolerance = jnp.finfo(margins.dtype).eps ** (1 / 3)
    lengths = 2 ** -np.arange(6, dtype=margins.dtype)

    def at(columns: Array, steps: Array) -> _Newton:
        return _Newton(columns, columns @ columns.sum(axis=0), steps)

    def step(now: _Newton) -> _Newton:
        longest = 0.9 / jnp.maximum(-now.growth.min(), 0.9)
        factors = 1 + longest * lengths[:, None] * now.growth
        best = factors[jnp.log(factors).sum(axis=1).argmax()]
        return at(_whitened(now.columns / best[:, None], padding), now.steps + 1)

    def undecided(now: _Newton) -> Array:
        between = (abs(now.growth) > tolerance) & (now.growth < 0.5)
        return (now.growth.max() > 0.9) & between.any() & (now.steps < _ITERATIONS)

    growth = lax.while_loop(undecided, step, at(margins, jnp.zeros((), int))).growth
    return (growth > 0.5) & (growth.max() > 0.9) & (growth.min() > -100 * tolerance)
