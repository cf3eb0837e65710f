"""Cross-validation: by site, by spatial block, and by rolling origin."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from stjax.data.points import Points
from stjax.numerics.progress import progress_bar
from stjax.posterior.folds import first_scored, groups
from stjax.posterior.point_targets import arranged, steps_of, warn_of_holes
from stjax.posterior.predictor import Predictor
from stjax.posterior.scores import Validation
from stjax.posterior.targets import Targets
from stjax.solvers.request import Moments

Fold = tuple[Any, Any, Moments]
"""An index of the cells that were held out, the model, and the signal's moments at those cells."""


def cross_validate(
    predictor: Predictor, by: str, blocks: Any, horizon: int, start: Any, refit: bool, level: float
) -> Validation:
    """See `Fit.cross_validate`."""
    targets, data = predictor.targets(), predictor.data
    by = "blocks" if by == "site" and blocks is not None else by
    if by == "rolling":
        own = steps_of(targets.sites) if isinstance(data, Points) else targets.steps
        first = first_scored(predictor.encoder.clock.axis, int(own.max()) + 1, start)
        folds = _rolling(predictor, targets, horizon, first, refit and (blocks or 5))
    elif by == "blocks":
        held = groups(data, predictor.problem.sites, blocks)
        folds = _by_groups(predictor, targets, held, refit)
    elif by == "site":
        folds = _by_site(predictor, targets, refit)
    else:
        raise ValueError(f"by is {by!r}, but it must be 'site', 'blocks' or 'rolling'")
    return _scored(predictor, targets, folds, level)


def _scored(
    predictor: Predictor, targets: Targets, folds: Iterator[Fold], level: float
) -> Validation:
    """Folds that share a model are scored together."""
    observed, assessed = np.asarray(predictor.problem.values), {}
    holes: Any = np.zeros((2, *observed.shape))
    for _, alike in itertools.groupby(folds, lambda fold: id(fold[1])):
        moments, held, model = np.full_like(holes, np.nan), np.zeros(observed.shape, bool), None
        for cells, model, found in alike:  # noqa: B007
            moments[0][cells], moments[1][cells], held[cells] = *found, True
        law = predictor.law(targets, (moments[0], moments[1]), True, model)
        for name, values in law.assessed(observed, level).items():
            assessed[name] = np.where(held, values, assessed.get(name, np.nan))
        holes = np.where(np.isfinite(observed) & (moments[1] >= 0), moments, holes)
    warn_of_holes(targets, np.asarray(holes[0]), np.asarray(holes[1]))
    found = Validation.of(observed, assessed, level, targets.coordinates())
    return dataclasses.replace(found, predictions=arranged(targets, found.predictions))


def _by_site(predictor: Predictor, targets: Targets, refit: bool) -> Iterator[Fold]:
    station = predictor.problem.sites.identity
    sites = np.unique(station[np.isfinite(predictor.problem.values).any(axis=(0, 2))])
    if len(sites) < 2:
        raise ValueError("leaving a site out needs readings at two or more; use by='rolling'")
    if found := predictor.leave_each_site_out(len(sites), refit):
        # The shortcut gives the variance of a reading.
        yield ..., predictor.model, (found[0], found[1] - predictor.noise_at(targets))
    else:
        predictor.check_folds(len(sites), refit)
        held = [np.flatnonzero(station == site) for site in sites]
        yield from _by_groups(predictor, targets, held, refit)


def _by_groups(
    predictor: Predictor, targets: Targets, held: list[np.ndarray], refit: bool
) -> Iterator[Fold]:
    predictor.check_folds(len(held), refit)
    for index in progress_bar(held, "cross-validating"):
        yield np.s_[:, index], *predictor.without(index, targets, refit)


def _rolling(
    predictor: Predictor, targets: Targets, horizon: int, first: int, refits: int
) -> Iterator[Fold]:
    if not isinstance(horizon, int | np.integer) or not 1 <= horizon <= first:
        raise ValueError(
            f"horizon is {horizon!r}, but it must be from 1 to {first}, the steps before start"
        )
    scattered = isinstance(predictor.data, Points)
    own = steps_of(targets.sites) if scattered else targets.steps
    scored = np.unique(own[own >= first])
    for steps in np.array_split(scored, min(refits or 1, len(scored))):
        refit_on = steps[0] - horizon + 1 if refits else None
        model, (ahead, signal) = predictor.ahead(targets, int(horizon), refit_on)
        cells = np.s_[:, np.isin(own, steps)] if scattered else steps
        yield cells, model, (ahead[cells], signal[cells])
