"""Cross-validation: by site, by spatial block, and by rolling origin."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from stjax.data.targets import Targets
from stjax.models.model import Model
from stjax.numerics.progress import progress_bar
from stjax.posterior.folds import first_scored, groups
from stjax.posterior.predictor import Predictor
from stjax.posterior.scores import Validation
from stjax.solvers.request import Moments


class Fold(NamedTuple):
    """An index of the cells that were held out, the model, and the signal's moments there."""

    cells: Any
    model: Model
    moments: Moments


def cross_validate(
    predictor: Predictor, by: str, blocks: Any, horizon: int, start: Any, refit: bool, level: float
) -> Validation:
    """See `Fit.cross_validate`."""
    if by not in ("site", "blocks", "rolling"):
        raise ValueError(f"by is {by!r}, but it must be 'site', 'blocks' or 'rolling'")
    if by != "rolling" and (horizon != 1 or start is not None):
        raise ValueError("horizon= and start= apply only with by='rolling'")
    if by == "rolling" and blocks is not None and not refit:
        raise ValueError(
            "with by='rolling', blocks= counts the refits; give refit=True, or drop it"
        )
    targets = predictor.targets()
    if by == "rolling":
        folds = _rolling(predictor, targets, horizon, start, (blocks or 5) if refit else 0)
    elif by == "blocks" or blocks is not None:
        held = groups(targets, predictor.problem.sites, blocks)
        folds = _by_groups(predictor, targets, held, refit)
    else:
        folds = _by_site(predictor, targets, refit)
    return _scored(predictor, targets, folds, level)


def _scored(
    predictor: Predictor, targets: Targets, folds: Iterator[Fold], level: float
) -> Validation:
    """Folds that share a model are scored together."""
    observed, side = np.asarray(predictor.problem.values), predictor.problem.censored
    shape = (2, *observed.shape[:2], observed.shape[2] * len(predictor.fields))
    assessed, every, tried = {}, np.zeros(shape), np.zeros(observed.shape, bool)
    for _, alike in itertools.groupby(folds, lambda fold: id(fold.model)):
        moments, held, model = np.full(shape, np.nan), np.zeros(observed.shape, bool), None
        for cells, model, found in alike:  # noqa: B007
            moments[0][cells], moments[1][cells], held[cells] = *found, True
        readings = predictor.readings(targets, Moments(moments[0], moments[1]), model)
        for name, values in readings.assessed(observed, level, side).items():
            assessed[name] = np.where(held, values, assessed.get(name, np.nan))
        every, tried = np.where(moments[1] >= 0, moments, every), tried | held
    predictor.warn_of_holes(targets, Moments(every[0], every[1]), tried & np.isfinite(observed))
    return Validation.of(observed, assessed, level, targets, side)


def _by_site(predictor: Predictor, targets: Targets, refit: bool) -> Iterator[Fold]:
    station = np.asarray(targets.station)
    read = np.unique(station[np.isfinite(predictor.problem.values).any(axis=(0, 2))])
    if len(read) < 2:
        raise ValueError("leaving a site out needs readings at two or more; use by='rolling'")
    if not refit and (found := predictor.leave_site_out(if_cheaper_than=len(read))):
        yield Fold(..., predictor.model, found)
        return
    predictor.check_folds(len(read), refit)
    yield from _by_groups(predictor, targets, [np.flatnonzero(station == s) for s in read], refit)


def _by_groups(
    predictor: Predictor, targets: Targets, held: list[np.ndarray], refit: bool
) -> Iterator[Fold]:
    predictor.check_folds(len(held), refit)
    for places in progress_bar(held, "cross-validating"):
        yield Fold(np.s_[:, places], *predictor.predict_held_out(places, targets, refit))


def _rolling(
    predictor: Predictor, targets: Targets, horizon: int, start: Any, refits: int
) -> Iterator[Fold]:
    step = targets.time.whole_steps()
    if step is None:
        raise ValueError(
            "rolling forecasts need times that are evenly spaced; for uneven ones, fit the earlier "
            "points and predict at the later"
        )
    step = np.broadcast_to(step, targets.shape)
    first = first_scored(targets.origin.clock.axis, int(step.max()) + 1, start)
    if not isinstance(horizon, int | np.integer) or not 1 <= horizon <= first:
        raise ValueError(
            f"horizon is {horizon!r}, but it must be from 1 to {first}, the steps before start"
        )
    scored = np.unique(step[step >= first])
    for steps in np.array_split(scored, min(refits or 1, len(scored))):
        refit_on = steps[0] - horizon + 1 if refits else None
        model, found = predictor.ahead(targets, int(horizon), refit_on)
        cells = np.isin(step, steps)
        yield Fold(cells, model, Moments(found.mean[cells], found.variance[cells]))
