"""Whether a fitted model's own mean is near that of the data.

Through a link or a transform, a field of large variance can fit every reading well and still have a
mean that is many times theirs. Predictions far from the data tend to it, and totals add it up.
"""

import numpy as np

from stjax.estimation.report import Report
from stjax.models.component import Component
from stjax.models.effects import Smooth
from stjax.models.encoder import Encoder
from stjax.models.model import Model
from stjax.models.pairs import prior_variance
from stjax.models.problem import Problem, bounds, noise_variance
from stjax.numerics import compiling
from stjax.space.markov import nominal

FAR = 1.5
"""The ratio of the two means, either way, beyond which a fit warns."""

_MOST_SITES, _MOST_NODES = 500, 1500
_prior_variance = compiling.jit(prior_variance)


def is_stationary(part: Component, problem: Problem) -> bool:
    """Whether it says what its values are like without being told where they start."""
    part = part.unscaled
    if isinstance(part, Smooth):  # Its prior only stands for a penalty, and nobody believes it.
        return False
    if pair := part.separable() or part.low_rank():
        return pair[1].stationary and not part.input_names
    diffuse = problem.events is None and part.markov and part.outline(problem.sites)[1]
    return not (diffuse or part.input_names)


def mean_ratios(model: Model, trend: np.ndarray, problem: Problem) -> np.ndarray | None:
    """For each variable, the model's mean over the data's; `None` where that says nothing.

    `trend` has the `(term, variable)` coefficients of the problem's design.
    """
    if model.scale.reach[0] < 0 or not all(is_stationary(p, problem) for p in model.parts):
        return None
    data_means = np.nanmean(problem.values, axis=(0, 1))
    seen = np.isfinite(problem.values)
    centre = problem.design @ trend + (0 if problem.offset is None else problem.offset)
    variance = _variances(model, problem)
    if variance is None:
        return None
    with np.errstate(all="ignore"):
        total = variance + noise_variance(model, problem)
        means = model.scale.moments(*np.broadcast_arrays(centre, total, seen)[:2])[0]
        if model.family is not None:
            means = means * model.family.with_trials(problem.trials).factor
        return np.where(seen, means, 0).sum(axis=(0, 1)) / seen.sum(axis=(0, 1)) / data_means


def _variances(model: Model, problem: Problem) -> np.ndarray | None:
    """Of the components at the cells; among many sites, their mean over a few."""
    sites, model = problem.shape[1], nominal(model, _MOST_NODES)
    if sites <= _MOST_SITES or problem.events is not None:
        return np.asarray(_prior_variance(model, problem))
    if not all(part.marginal for part in model.parts):
        return None
    some = problem.take(np.linspace(0, sites - 1, _MOST_SITES).astype(int))
    return np.asarray(_prior_variance(model, some)).mean(axis=1, keepdims=True)


def mean_warning(model: Model, report: Report, encoder: Encoder, problem: Problem) -> str | None:
    """What to tell the user, if the model's mean is far from the data's."""
    trend = report.trend(np.asarray(encoder.trend.to_terms)).coefficients
    ratios = mean_ratios(model, np.reshape(trend, (-1, problem.shape[2])), problem)
    if ratios is None:
        return None
    # A limit stands in the data's mean for a reading that lies beyond it.
    side = np.zeros(problem.shape) if problem.censored is None else bounds(model, problem)
    high = (ratios > FAR) & ~(side > 0).any(axis=(0, 1))
    low = (ratios < 1 / FAR) & ~(side < 0).any(axis=(0, 1))
    for index in np.flatnonzero(high | low):
        mean = np.nanmean(problem.values[..., index])
        return (
            f"The model's mean of {encoder.origin.variables[index]!r} is "
            f"{ratios[index] * mean:.3g}, but the data's is {mean:.3g}. Totals, forecasts and "
            "predictions far from any reading tend to the model's. Use the median, or another "
            "scale or family, and see fit.check()."
        )
    return None
