"""Cross-validation: by site, by spatial block, and by rolling origin."""

from typing import Any

import numpy as np

from stjax.estimation.progress import progress_bar
from stjax.prediction import labelling
from stjax.prediction.posterior import Moments
from stjax.prediction.predictor import Predictor
from stjax.prediction.targets import Targets
from stjax.validation.folds import first_scored, groups
from stjax.validation.scores import Validation


def cross_validate(
    predictor: Predictor, by: str, blocks: Any, horizon: int, start: Any, refit: bool, level: float
) -> Validation:
    """See `Fit.cross_validate`."""
    targets, data = predictor.targets(), predictor.data
    by = "blocks" if by == "site" and blocks is not None else by
    if by == "rolling":
        first = first_scored(data, start)
        mean, variance = _rolling(predictor, targets, horizon, first, refit and (blocks or 5))
    elif by == "blocks":
        held = groups(data, predictor.encoder.anchor.position, blocks)
        mean, variance = _by_groups(predictor, targets, held, refit)
    elif by == "site":
        mean, variance = _by_site(predictor, targets, refit)
    else:
        raise ValueError(f"by is {by!r}, but it must be 'site', 'blocks' or 'rolling'")
    scored = np.isfinite(data.values) & (variance > 0)
    labelling.warn_of_holes(
        np.where(scored, mean, 0), np.where(scored, variance, 0), targets.times, data.sites
    )
    transform = predictor.model.transform
    return Validation.of(data.values, mean, variance, transform, level, targets.coordinates())


def _by_site(predictor: Predictor, targets: Targets, refit: bool) -> Moments:
    sites = np.flatnonzero(np.isfinite(predictor.data.values).any(axis=(0, 2)))
    if len(sites) < 2:
        raise ValueError("leaving a site out needs readings at two or more; use by='rolling'")
    found = predictor.leave_each_site_out(len(sites), refit)
    return found or _by_groups(predictor, targets, list(sites[:, None]), refit)


def _by_groups(
    predictor: Predictor, targets: Targets, held: list[np.ndarray], refit: bool
) -> Moments:
    predictor.check_folds(len(held), refit)
    mean, variance = np.full((2, *predictor.data.shape), np.nan)
    for index in progress_bar(held, "cross-validating"):
        model, (mean[:, index], signal) = predictor.without(index, targets, refit)
        noise = np.broadcast_to(predictor.noise_at(targets, model), mean.shape)
        variance[:, index] = signal + noise[:, index]
    return mean, variance


def _rolling(
    predictor: Predictor, targets: Targets, horizon: int, first: int, refits: int
) -> Moments:
    if not isinstance(horizon, int | np.integer) or not 1 <= horizon <= first:
        raise ValueError(
            f"horizon is {horizon!r}, but it must be from 1 to {first}, the steps before start"
        )
    mean, variance = np.full((2, *predictor.data.shape), np.nan)
    scored = np.arange(first, len(mean))
    for steps in np.array_split(scored, min(refits or 1, len(scored))):
        refit_on = steps[0] - horizon + 1 if refits else None
        model, (ahead, signal) = predictor.ahead(targets, int(horizon), refit_on)
        mean[steps] = ahead[steps]
        variance[steps] = (signal + predictor.noise_at(targets, model))[steps]
    return mean, variance
