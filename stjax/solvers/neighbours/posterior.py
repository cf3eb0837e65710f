"""Kriging from the readings near each block of targets."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

from stjax.models.model import Model
from stjax.models.pairs import variances, why_no_pairs
from stjax.models.problem import Problem, by_variable, observe
from stjax.numerics import compiling
from stjax.numerics.parameters import replace
from stjax.numerics.progress import progress_bar
from stjax.solvers.neighbours import nearness
from stjax.solvers.neighbours.cells import (
    Readings,
    between,
    cholesky,
    readings_of,
    tabulated,
    with_gaps,
    within,
)
from stjax.solvers.posterior import SINGULAR, Evaluation, Posterior
from stjax.solvers.request import Moments, Request, Sum, chunks
from stjax.solvers.solver import Parts
from stjax.space import neighbourhoods
from stjax.space.events import Events
from stjax.space.neighbourhoods import Barred

_BLOCK, _CHUNK = 32, 2**19


class Link(NamedTuple):
    """A block of target cells as `weights @ earlier cells + root @ independent shocks`."""

    cells: np.ndarray
    earlier: np.ndarray
    weights: np.ndarray
    root: np.ndarray


class VecchiaPosterior(Posterior):
    """Each target is predicted from at least its `count` nearest readings."""

    model: Model
    problem: Problem
    trend: Evaluation
    count: int
    parts: Parts
    held: np.ndarray
    events: Events
    speeds: tuple[float, ...]
    finder: neighbourhoods.Finder
    readings: Readings

    def __init__(self, model: Model, problem: Problem, trend: Evaluation, count: int) -> None:
        self.parts, self.trend, self.count = tabulated(model.parts), trend, count
        self.model, self.problem = model, problem
        events, self.held = readings_of(problem)
        self.events = events.take(self.held)
        self.speeds = nearness.speeds(model.parts, self.events)
        self.finder = neighbourhoods.Finder(nearness.layouts(self.events, self.speeds))
        centred = replace(problem, trend=trend.coefficients.reshape(-1, self.variables))
        self.readings = _readings(model, centred)

    @property
    def variables(self) -> int:
        return self.problem.shape[2]

    def _around(
        self, targets: Events, barred: Barred | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        alone = barred is not None and 2 * len(np.unique(barred.low)) > len(targets)
        most = 2 * self.count if alone else 6 * self.count + 64
        places, each = nearness.layouts(targets, self.speeds), min(self.count, len(self.held))
        blocks, near = neighbourhoods.around_targets(
            self.finder, places, each, min(most, len(self.held)), _BLOCK, barred
        )
        blocks = blocks[:, :1] if (blocks[:, 1] < 0).all() else blocks
        return blocks, np.where(near >= 0, self.held[near], -1)

    def _kriged(
        self, targets: Events, blocks: np.ndarray, near: np.ndarray, joint: bool
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """The numbers of some blocks, their kriged columns and their (co)variances."""
        size = _CHUNK // ((near.shape[1] + blocks.shape[1]) * self.variables) ** 2
        for rows in progress_bar(chunks(len(blocks), size), "predicting"):
            found = _krige(self.parts, self.readings, near[rows], targets.take(blocks[rows]), joint)
            means, spread = map(np.asarray, found)
            if not np.isfinite(spread).all():
                raise ValueError(SINGULAR)
            yield rows, means, spread

    def _at(
        self, targets: Events, design: np.ndarray, barred: Barred | None = None
    ) -> tuple[Moments, np.ndarray]:
        """Over `(target, variable)`, for a `(target, term)` design; and what the trend's error
        adds to each, as a last axis of independent shocks."""
        blocks, near = self._around(targets, barred)
        design = by_variable(design[None], self.variables)[0]
        # The extra row takes the padding.
        means = np.zeros((len(targets) + 1, self.variables, design.shape[2] + 1))
        variance = np.zeros(means.shape[:2])
        for rows, found, spread in self._kriged(targets, blocks, near, False):
            means[blocks[rows]] = found.reshape(len(rows), -1, *means.shape[1:])
            variance[blocks[rows]] = spread.reshape(len(rows), -1, self.variables)
        shared = (design - means[:-1, :, :-1]) @ self.trend.root
        mean = means[:-1, :, -1] + design @ self.trend.coefficients
        return Moments(mean, np.maximum(variance[:-1], 0) + (shared**2).sum(axis=2)), shared

    def _flat(self, request: Request) -> tuple[Events, np.ndarray, tuple[int, int, int]]:
        """The targets as a list, with their rows of the design; and the shape of results."""
        events, shape = request.sites, (len(request.steps), len(request.sites))
        if not isinstance(events, Events):
            span = max(self.events.span, int(request.steps.max()) + 1)
            events = Events.mesh(events, request.steps, self.problem.step, span)
        if reason := why_no_pairs(self.model, events):
            raise ValueError(f"these targets cannot be predicted: {reason}")
        design = request.design(np.arange(shape[1]))
        design = np.broadcast_to(design, (*shape, design.shape[2]))
        return events, design.reshape(len(events), design.shape[2]), (*shape, self.variables)

    def moments(self, request: Request, lead: int | None = None) -> Moments:
        """From the readings up to `lead` steps before each target, or from all."""
        (events, design, shape), barred = self._flat(request), None
        if lead is not None:
            first = steps_of(events) - lead + 1
            barred = Barred(steps_of(self.events), first, np.full(len(first), 2**62))
        mean, variance = self._at(events, design, barred)[0]
        return Moments(mean.reshape(shape), variance.reshape(shape))

    def leave_site_out(self) -> Moments:
        shape, design = self.problem.shape, self.problem.design
        design = np.broadcast_to(design, (*shape[:2], design.shape[2]))
        design = design.reshape(shape[0] * shape[1], design.shape[2])
        found = np.full((2, len(design), self.variables), np.nan)
        barred = Barred(*[self.events.identity] * 3)
        found[:, self.held] = self._at(self.events, design[self.held], barred)[0]
        return Moments(*np.where(np.isnan(self.problem.values), np.nan, found.reshape(2, *shape)))

    def _joint(self, request: Request) -> tuple[list[Link], np.ndarray, tuple[int, int, int]]:
        """The chain, what the trend's error adds to each cell, and the shape of results."""
        events, design, shape = self._flat(request)
        shared = self._at(events, design)[1].reshape(np.prod(shape), len(self.trend.root))
        return self._chain(events), shared, shape

    def errors(self, key: Any, request: Request, count: int) -> np.ndarray:
        """`(draw, time, target, variable)` joint draws of the signal, less its mean."""
        chain, shared, shape = self._joint(request)
        errors = np.array(jax.random.normal(key, (sum(shared.shape), count)))
        for link in chain:
            errors[link.cells] = (
                link.weights @ errors[link.earlier] + link.root @ errors[link.cells]
            )
        return (errors[: len(shared)] + shared @ errors[len(shared) :]).T.reshape(count, *shape)

    def variance_of_sums(self, request: Request, sums: list[Sum]) -> np.ndarray:
        """Over `(sum, time, variable)`, by the chain in reverse."""
        chain, shared, (times, places, variables) = self._joint(request)
        found = np.zeros((len(sums), times, variables))
        totals = list(np.ndindex(found.shape))
        for batch in np.array_split(totals, len(totals) * len(shared) // 2**25 + 1):
            weights = np.zeros((times, places, variables, len(batch)))
            for column, (number, time, variable) in enumerate(batch):
                index, own = sums[number]
                weights[time, index, variable, column] = own[time, :, variable]
            weights = weights.reshape(len(shared), len(batch))
            variance = ((shared.T @ weights) ** 2).sum(axis=0)
            for link in reversed(chain):
                weights[link.earlier] += link.weights.T @ weights[link.cells]
                variance += ((link.root.T @ weights[link.cells]) ** 2).sum(axis=0)
            found[*batch.T] = variance
        return found

    def _chain(self, targets: Events) -> list[Link]:
        """The errors at the targets, given the trend: each block rests on some earlier ones."""
        places, levels, near = nearness.layouts(targets, self.speeds), [], []
        for share in neighbourhoods.thinnings(places[0], _BLOCK):
            blocks, readings = self._around(targets.take(share))
            blocks = np.pad(blocks, ((0, 0), (0, _BLOCK - blocks.shape[1])), constant_values=-1)
            levels.append(np.where(blocks >= 0, share[blocks], -1))
            near.append(readings)
        earlier = neighbourhoods.earlier_neighbours(
            places, levels, min(2 * self.count, len(targets))
        )
        members, links = np.hstack([earlier, np.vstack(levels)]), {}
        cells = members[..., None] * self.variables + np.arange(self.variables)
        cells = cells.reshape(len(members), -1)
        own = np.arange(cells.shape[1]) >= earlier.shape[1] * self.variables
        for rows, _, covs in self._kriged(targets, members, np.vstack(near), True):
            for row, cov in zip(rows, covs, strict=True):
                used = cells[row] >= 0
                links[row] = _link(cells[row], cov, used & own, used & ~own)
        return list(links.values())


def steps_of(events: Events) -> np.ndarray:
    if events.step is None:
        raise ValueError(
            "predicting some steps ahead needs times that are evenly spaced; for uneven ones, "
            "fit the earlier points and predict at the later"
        )
    return events.step


def _link(cells: np.ndarray, cov: np.ndarray, own: np.ndarray, earlier: np.ndarray) -> Link:
    # A static field at two times, or a target that is listed twice, makes `cov` singular. A very
    # smooth one nearly does, and large weights would let the links' small disagreements grow.
    scale = np.sqrt(np.maximum(np.diag(cov), 1e-9 * np.diag(cov).max() + 1e-300))
    cov = cov / np.outer(scale, scale)
    cross = cov[np.ix_(own, earlier)]
    weights = cross @ np.linalg.pinv(cov[np.ix_(earlier, earlier)], 1e-4, hermitian=True)
    values, vectors = np.linalg.eigh(cov[np.ix_(own, own)] - weights @ cross.T)
    root = scale[own, None] * vectors * np.sqrt(np.maximum(values, 0))
    return Link(cells[own], cells[earlier], scale[own, None] * weights / scale[earlier], root)


@compiling.jit
def _readings(model: Model, problem: Problem) -> Readings:
    return Readings.of(observe(model, problem)[0], problem.step)


@compiling.heavy_jit
def _krige(parts: Parts, readings: Readings, near: Any, targets: Events, joint: bool) -> Any:
    events, seen, noise, columns = readings.take(near)
    cov = with_gaps(within(parts, events), noise, seen)
    factor = cholesky(cov)
    cross = between(parts, events, targets) * seen[..., None]
    white = solve_triangular(factor, jnp.concatenate([cross, columns], axis=2), lower=True)
    cross, white = jnp.split(white, [cross.shape[2]], axis=2)
    if joint:
        spread: Array = within(parts, targets) - cross.swapaxes(1, 2) @ cross
    else:
        prior = jax.vmap(functools.partial(variances, parts))(targets)
        spread = prior.reshape(len(cross), -1) - (cross**2).sum(axis=1)
    return cross.swapaxes(1, 2) @ white, spread
