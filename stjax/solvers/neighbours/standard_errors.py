"""A check of the trend's standard errors, by the sandwich formula.

An estimate by neighbours is `vᵀ y`, and is reported with the variance `vᵀ x`, where `x = K̃ v` under
Vecchia's covariance `K̃`. Its true variance is `vᵀ K v`, which the exact estimate's cannot exceed.
The difference is a sum over the readings, and a sample of them keeps its cost linear.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from stjax.models.model import Model
from stjax.models.pairs import covariance
from stjax.models.problem import Problem, observe
from stjax.numerics import compiling
from stjax.numerics.arrays import Numbers
from stjax.numerics.gls import regress
from stjax.numerics.parameters import replace
from stjax.solvers.neighbours.cells import Readings, tabulated
from stjax.solvers.neighbours.sets import Sets, split_static
from stjax.solvers.neighbours.static import integrated, products
from stjax.solvers.solver import Parts

_PAIRS, _FEWEST = 2**24, 128
_TOLERATED = 1.2


def understatement(
    model: Model, problem: Problem, sets: Sets, to_terms: np.ndarray
) -> Float[np.ndarray, " coefficient"]:
    """Each estimate's true standard error over the reported one, less twice its sampling error."""
    readings, weights, implied = _weights(model, problem, sets, to_terms)
    weights, implied = np.asarray(weights), np.asarray(implied)
    reported = (weights * implied).sum(axis=(0, 1))
    reported = np.where(reported > 0, reported, np.inf)
    size = abs(weights).sum(axis=1)
    size = (size / np.maximum(size.sum(axis=0), 1e-300)).max(axis=1)
    if not size.any():
        return np.ones(len(reported))
    # A systematic sample, in proportion to the weights.
    count = max(_PAIRS // len(size), _FEWEST)
    chance = np.minimum(count * size / size.sum(), 1) if count < len(size) else 1.0 * (size > 0)
    rows = np.flatnonzero(np.diff(np.floor(np.append(0, chance.cumsum()) + 0.5)))
    padded = np.resize(rows, min(count + 1, len(size)))
    actual = np.asarray(_times_cov(tabulated(model.parts), readings, weights, padded))[: len(rows)]
    terms = (weights[rows] * (actual - implied[rows])).sum(axis=1) / chance[rows, None] / reported
    error = np.sqrt((1 - chance[rows]) @ (terms - terms.mean(axis=0)) ** 2)
    return np.sqrt(np.maximum(1 + terms.sum(axis=0) - 2 * error, 0))


def warning(factors: np.ndarray, terms: Sequence[str], count: int) -> str | None:
    """What to tell the user, from the `understatement` of each `(term, variable)`."""
    factors = factors.reshape(len(terms), -1).max(axis=1)
    named = [term for term, factor in zip(terms, factors, strict=True) if factor > _TOLERATED]
    if not named:
        return None
    more = f" and {len(named) - 8} more" if len(named) > 8 else ""
    return (
        f"By {count} neighbours, the standard errors of the trend's {', '.join(named[:8])}{more} "
        f"are too small, by a factor of up to {factors.max():.1f}: the readings are correlated far "
        f"beyond their neighbours. Use an exact solver, or solver=st.Neighbours({4 * count})."
    )


@compiling.heavy_jit
def _weights(
    model: Model, problem: Problem, sets: Sets, to_terms: Numbers
) -> tuple[Readings, Array, Array]:
    """The readings, `v` and `x`; those two over `(event, variable, coefficient)`."""
    readings = Readings.of(observe(model, problem)[0], problem.step)
    static, others = split_static(model.parts, problem.sites, sets.stations)
    others, size = tabulated(others), len(readings.seen)
    effects = integrated(static, others, readings, sets)[1] if static else None
    rest = (
        readings if effects is None else replace(readings, columns=effects.removed_from(readings))
    )
    solved = products(others, rest, sets, jnp.arange(size), size).cross
    assert solved is not None
    design, solved = readings.columns[..., :-1], solved.reshape(readings.columns.shape)[..., :-1]
    root = regress(jnp.einsum("eva,evb->ab", design, solved), len(to_terms)).root
    mixing = root @ (to_terms @ root).T
    return readings, solved @ mixing, design @ mixing


@compiling.heavy_jit
def _times_cov(parts: Parts, readings: Readings, weights: Numbers, rows: Numbers) -> Array:
    """These `rows` of `K v`."""
    events, flat = readings.events, weights.reshape(-1, weights.shape[2])

    def row(index: Array) -> Array:
        noise = jnp.where(readings.seen[index], readings.noise[index], 0)[:, None]
        return covariance(parts, events.take(index[None]), events) @ flat + noise * weights[index]

    return jax.lax.map(row, rows)
