"""The exact posterior variance of weighted sums of the signal, by tiles of the prior covariance.

With `k` the prior variance of a sum and `c` its covariance with the readings, the variance is that
of universal kriging, `k − cᵀ K⁻¹ c` and the trend's share. The solver takes `c` as data.
"""

import functools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from stjax.models.component import Component
from stjax.models.model import Model
from stjax.models.pairs import covariance, why_no_pairs
from stjax.models.problem import Problem, observe
from stjax.numerics import compiling
from stjax.numerics.gls import regress
from stjax.numerics.parameters import replace
from stjax.solvers.neighbours.cells import tabulated
from stjax.solvers.request import Request, Sum, chunks
from stjax.space.events import Events
from stjax.space.sites import Sites

if TYPE_CHECKING:
    from stjax.solvers.structured import StructuredSolver

_TILE, _COLUMNS, _MOST_NUMBERS, _MOST_WORK = 1024, 64, 2**26, 2**31


def can_take(model: Model, problem: Problem, request: Request, sums: list[Sum]) -> bool:
    """Whether these totals can be had exactly, at a cost like that of other predictions."""
    if len(sums) * sums[0].weights[:, 0].size * problem.values.size > _MOST_WORK:
        return False
    if isinstance(request.sites, Events):
        return not why_no_pairs(model, request.sites)
    if any(part.markov and part.outline(problem.sites)[1] for part in model.parts):
        return False
    steps = max(problem.shape[0], int(request.steps.max()) + 1)
    sizes = [1 if p.separable() else (low := p.low_rank()) and low[0].size for p in model.parts]
    return all(size and (size * steps * problem.shape[2]) ** 2 <= _MOST_NUMBERS for size in sizes)


def variances(
    solver: "StructuredSolver", model: Model, problem: Problem, request: Request, sums: list[Sum]
) -> np.ndarray:
    """Over `(sum, time, variable)`."""
    parts, variables, found = tabulated(model.parts), problem.shape[2], []
    size = int(np.clip(_MOST_NUMBERS // (8 * problem.values.size), 1, _COLUMNS))
    for total in sums:
        targets, count = request.sites.take(total.members), len(total.weights) * variables
        if isinstance(targets, Events):
            priors = [_of_events(parts, problem.sites, targets, total.weights)]
        else:
            priors = [_of_part(p, problem, targets, request.steps, total.weights) for p in parts]
        trend = np.einsum(
            "tma,tmv,vw->tvaw", _design(request, total), total.weights, np.eye(variables)
        )
        trend = trend.reshape(count, trend.shape[2] * variables)
        variance = np.array(sum(prior for prior, _ in priors))
        for chunk in chunks(count, size):
            columns = sum(cross(chunk) for _, cross in priors)
            change = np.asarray(_change(solver, model, problem, columns, trend[chunk]))
            distinct, first = np.unique(chunk, return_index=True)
            variance[distinct] += change[first]
        found.append(variance.reshape(-1, variables))
    return np.maximum(found, 0)


def _design(request: Request, total: Sum) -> np.ndarray:
    design = request.design(total.members)
    return np.broadcast_to(design, (*total.weights.shape[:2], design.shape[2]))


Prior = tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]
"""Each total's variance; and for some totals, their `(time, site, variable, total)` covariances."""


def _tiles(targets: Sites, weights: np.ndarray) -> Iterator[tuple[Sites, np.ndarray]]:
    """Pieces of one shape, with `(cell, total)` weights that are 0 on the padding."""
    for chunk in chunks(len(targets), _TILE):
        fresh = np.diff(chunk, prepend=-1) > 0
        yield (
            targets.take(chunk),
            (weights[chunk] * fresh[:, None, None]).reshape(-1, weights.shape[2]),
        )


def _pooled(
    matrix: Callable[[Any, Any], Any], sites: Sites, targets: Sites, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`diag(Wᵀ matrix(targets, targets) W)` and `matrix(sites, targets) W`."""
    tiles, own, cross = list(_tiles(targets, weights)), np.zeros(weights.shape[2]), 0.0
    for number, (here, left) in enumerate(tiles):
        cross += np.asarray(matrix(sites, here)) @ left
        for other, (there, right) in enumerate(tiles[: number + 1]):
            own += (1 + (other < number)) * (left * (np.asarray(matrix(here, there)) @ right)).sum(
                0
            )
    return own, np.asarray(cross)


_covariance = compiling.heavy_jit(covariance)


@compiling.heavy_jit
def _correlation(part: Any, first: Sites, second: Sites) -> Array:
    return part.separable()[0].matrix(first, second)


@compiling.jit
def _over_time(part: Any, steps: int) -> Array:
    return (part.separable() or part.low_rank())[1].joint_cov(steps)


def _of_events(parts: Any, sites: Sites, targets: Events, weights: np.ndarray) -> Prior:
    each = weights[0][:, :, None] * np.eye(weights.shape[2])
    own, cross = _pooled(functools.partial(_covariance, parts), sites, targets, each)
    return own, lambda totals: cross[:, totals].reshape(1, len(sites), weights.shape[2], -1)


def _of_part(
    part: Component, problem: Problem, targets: Sites, steps: np.ndarray, weights: np.ndarray
) -> Prior:
    length, _, variables = problem.shape
    time = np.asarray(_over_time(part, max(length, int(steps.max()) + 1)))
    when, which = np.repeat(steps, variables), np.tile(np.arange(variables), len(steps))
    flat = weights.swapaxes(0, 1).reshape(len(targets), 1, -1)
    if (low := part.low_rank()) is None or part.separable():
        own, cross = _pooled(functools.partial(_correlation, part), problem.sites, targets, flat)
        return (
            own * time[when, which, when, which],
            lambda k: np.einsum("sk,ktv->tsvk", cross[:, k], time[when[k], which[k], :length]),
        )
    basis = low[0]
    time = time.reshape(len(time), variables, basis.size, len(time), variables, basis.size)
    loads = sum(np.asarray(basis.matrix(some)).T @ w for some, w in _tiles(targets, flat))
    rows = np.einsum("fk,kftvg->ktvg", loads, time[when, which])
    at_sites = np.asarray(basis.matrix(problem.sites))
    return (
        np.einsum("kg,gk->k", rows[np.arange(len(when)), when, which], loads),
        lambda k: (rows[k, :length] @ at_sites.T).transpose(1, 3, 2, 0),
    )


@compiling.jit
def _change(
    solver: "StructuredSolver", model: Model, problem: Problem, columns: Any, trend: Any
) -> Array:
    """What the data, and the error of the regression on them, add to the prior variances."""
    observations = observe(model, problem)[0]
    observations = replace(observations, data=jnp.where(observations.seen[..., None], columns, 0))
    gram = observations.with_prior(solver.smooth(model.parts, observations, None, 0, None).gram)
    count = len(gram) - columns.shape[3]
    left = jnp.pad(trend, ((0, 0), (count - trend.shape[1], 0))) - gram[count:, :count]
    added = ((left @ regress(gram, count).root) ** 2).sum(axis=1)
    return added - jnp.diag(gram)[count:]
