"""Weighted sums over places, on the scale of the data."""

import dataclasses
import operator
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from stjax.data.targets import Targets
from stjax.estimation.report import Report
from stjax.estimation.wald import normal_quantile
from stjax.models.transforms import Untransformed
from stjax.posterior import survey_index
from stjax.posterior.areas import Areas
from stjax.posterior.distributions import PredictionWarning, Transformed
from stjax.posterior.parameter_error import with_parameter_error
from stjax.posterior.predictor import Predictor
from stjax.posterior.products import product_moments
from stjax.posterior.requests import on_cells, variance_of_sums
from stjax.solvers.neighbours.posterior import VecchiaPosterior
from stjax.solvers.neighbours.solver import Neighbours, why_not
from stjax.solvers.posterior import Posterior
from stjax.solvers.request import Moments, Request, Sum

if TYPE_CHECKING:
    import xarray as xr

DRAWS = 1000
_NEGLIGIBLE, _MOST_NUMBERS = 0.01, 2**25

_MOST_DRAWN = 2000
"""At more new places than this, the draws behind a total come from neighbours."""


class _Totals(NamedTuple):
    """Over `(sum, time, variable)`, from the `cells`. `method` says how the variance was found."""

    moments: Moments
    method: str
    cells: Moments


def total(
    predictor: Predictor,
    targets: Targets,
    areas: Areas,
    level: float,
    method: str,
    reports: Sequence[Report],
) -> "xr.Dataset":
    """See `Fit.total`. `reports` are the fit's and each field's, for the parameters' error."""
    import xarray as xr

    quantile, members = normal_quantile(level), areas.members()
    for field in predictor.fields:
        field.check_joint()
    (mean, variance), method, cells = _by(method, predictor, targets, areas, reports)
    predictor.warn_of_holes(targets, cells, (areas.group >= 0)[:, None])
    if (np.isfinite(mean) & ~np.isfinite(variance)).any():
        text = "the variance of some totals overflowed, so they have no sd or interval"
        warnings.warn(text, PredictionWarning, stacklevel=4)
    sd = np.sqrt(np.where(np.isnan(mean), np.nan, variance))

    # A hurdle's presence runs from 0 to 1, so its bounds are those of its amount.
    bounds = _bounds(predictor.factors(targets, cells)[-1], areas)
    lower, upper = _interval(np.asarray(mean), sd, *bounds, quantile)

    times = areas.times if targets.listed else targets.coordinates()["time"]
    times = None if targets.times is None and predictor.data.index.listed else times
    first, variables = [rows[0] for rows in members], predictor.encoder.origin.variables
    axes = {"time": times, getattr(areas.groups, "name", ""): areas.groups, "variable": variables}
    shape = [1 if labels is None else len(labels) for labels in axes.values()]
    coords = {name: labels.rename(name) for name, labels in axes.items() if labels is not None}

    def labelled(values: np.ndarray) -> tuple[list[str], np.ndarray]:
        result, time = (
            np.full(shape, np.nan),
            areas.time[first][:, None] + np.arange(values.shape[1]),
        )
        result[time, areas.group[first][:, None]] = values
        return list(coords), result.reshape([len(labels) for labels in coords.values()])

    arrays = {"prediction": mean, "sd": sd, "lower": lower, "upper": upper}
    attrs = {"level": level, "method": method}
    return xr.Dataset({name: labelled(values) for name, values in arrays.items()}, coords, attrs)


def _by(
    method: str, predictor: Predictor, targets: Targets, areas: Areas, reports: Sequence[Report]
) -> _Totals:
    if method not in ("auto", "moments", "expansion"):
        raise ValueError(f"method is {method!r}, but it must be 'auto', 'moments' or 'expansion'")
    if method == "expansion" or (method == "auto" and survey_index.is_on_a_mesh(predictor)):
        sums = areas.weights[:, None], areas.members()
        if index := survey_index.expanded(predictor, targets, *sums, reports[1:]):
            return _Totals(index.moments, survey_index.METHOD, index.cells)
        if method == "expansion":
            raise ValueError(
                "method='expansion' needs a fit by approximation='laplace' and the sparse solver, "
                "with no noise, and times within the data; use method='moments'"
            )
    found = _totals(predictor, targets, areas)
    if not reports:
        return found
    wide = with_parameter_error(
        predictor, reports[0], found.moments, lambda other: _totals(other, targets, areas).moments
    )
    return found._replace(moments=wide)


def _bounds(signal: Transformed, areas: Areas) -> tuple[np.ndarray, np.ndarray]:
    """The least and the most that each total can be."""
    scale, members = (
        np.broadcast_to(signal.factor * areas.weights[:, None], signal.mean.shape),
        areas.members(),
    )
    with np.errstate(invalid="ignore"):
        ends = np.array([np.where(scale == 0, 0, scale * end) for end in signal.transform.reach])
    return _added(ends.min(axis=0), members), _added(ends.max(axis=0), members)


def _interval(
    mean: np.ndarray, sd: np.ndarray, least: np.ndarray, most: np.ndarray, quantile: float
) -> tuple[np.ndarray, np.ndarray]:
    """That of a normal, a log-normal or a beta distribution with these moments and bounds."""
    from scipy.special import betaincinv, ndtr

    ends = []
    with np.errstate(all="ignore"):
        share = (mean - least) / (most - least)
        size = np.maximum(share * (1 - share) * ((most - least) / sd) ** 2 - 1, 1e-3)
        for z in (-quantile, quantile):
            between = least + (most - least) * betaincinv(share * size, (1 - share) * size, ndtr(z))
            above, below = (
                least + _lognormal(mean - least, sd, z),
                most - _lognormal(most - mean, sd, -z),
            )
            cases = [sd == 0, np.isfinite(most - least), np.isfinite(least), np.isfinite(most)]
            ends.append(np.select(cases, [mean, between, above, below], mean + z * sd))
    return ends[0], ends[1]


def _lognormal(mean: np.ndarray, sd: np.ndarray, z: float) -> np.ndarray:
    log_sd = np.sqrt(np.log1p((sd / mean) ** 2))
    return mean * np.exp(z * log_sd - log_sd**2 / 2)


def _added(cells: np.ndarray, members: list[np.ndarray]) -> np.ndarray:
    """From `(..., time, target, variable)` to `(sum, ..., time, variable)`."""
    return np.stack([cells[..., rows, :].sum(axis=-2) for rows in members])


def _slope(signal: Transformed) -> np.ndarray:
    """Of the signal's mean in the Gaussian field's."""
    if isinstance(signal.transform, Untransformed):
        return np.ones(signal.mean.shape)
    step = 1e-4 * np.where(signal.sd > 0, signal.sd, 1)
    up, down = (dataclasses.replace(signal, mean=signal.mean + h).moments() for h in (step, -step))
    return (up[0] - down[0]) / (2 * step)


def _totals(predictor: Predictor, targets: Targets, areas: Areas) -> _Totals:
    """The variance is that of the part that is linear in the Gaussian fields, plus the rest's."""
    cells, fields = predictor.moments(targets, None), predictor.fields
    factors, weights = predictor.factors(targets, cells), areas.weights[:, None]
    each, members = [factor.moments() for factor in factors], areas.members()
    mean, variance = product_moments(each)
    total = _added(mean * weights, members)

    requests = [field.request(targets) for field in fields]
    slopes, linear_parts, unexplained = [], [], variance
    for index, (field, factor) in enumerate(zip(fields, factors, strict=True)):
        others = [own[0] for own in each[:index] + each[index + 1 :]]
        slopes.append(slope := _slope(factor) * np.prod(others, axis=0))
        sums = [Sum(rows, np.nan_to_num(slope * weights)[:, rows]) for rows in members]
        linear_parts.append(variance_of_sums(field.posterior, requests[index], targets, sums))
        unexplained = unexplained - slope**2 * factor.variance
    linear = None if any(part is None for part in linear_parts) else np.sum(linear_parts, axis=0)
    rest = abs(weights) * np.sqrt(np.maximum(unexplained, 0))
    approximate = any(isinstance(field.solver.core, Neighbours) for field in fields)
    how = "by neighbours" if approximate else "exact"
    if linear is not None and isinstance(factors[0].transform, Untransformed):
        return _Totals(Moments(total, linear), how, cells)
    if linear is not None and not (_added(rest, members) ** 2 > _NEGLIGIBLE * linear).any():
        return _Totals(Moments(total, linear + _added(rest**2, members)), f"{how} to 0.5%", cells)

    posteriors = [field.posterior for field in fields]
    drawing = list(map(_for_many_draws, posteriors, requests))
    approximate |= any(map(operator.is_not, drawing, posteriors))
    method = f"{DRAWS} draws" + (" by neighbours" if approximate else "")
    if linear is None:
        slopes, linear = [0 * slope for slope in slopes], 0.0
        rest = abs(weights) * np.sqrt(variance)
    else:
        method = f"{how} to first order, and the rest from {method}"
    # The draws give only the ratio of a sum's variance to that of its terms, which is steadier.
    together, alone, size = 0.0, 0.0, int(np.clip(_MOST_NUMBERS // mean.size, 1, DRAWS))
    for key in jax.random.split(jax.random.key(0), -(-DRAWS // size)):
        values, first_order = 1.0, mean
        for index, factor in enumerate(factors):
            own = jax.random.fold_in(key, index) if index else key
            errors = np.asarray(
                on_cells(targets, drawing[index].errors(own, requests[index], size))
            )
            values = values * factor.realised(errors, own)
            first_order = first_order + slopes[index] * errors
        terms = (values - first_order) * weights
        together += (_added(terms, members) ** 2).sum(axis=1)
        alone += _added(terms**2, members).sum(axis=1)
    variance = linear + _added(rest**2, members) * together / np.maximum(alone, 1e-300)
    return _Totals(Moments(total, variance), method, cells)


def _for_many_draws(posterior: Posterior, request: Request) -> Posterior:
    """By neighbours, where exact draws would need a matrix over many targets."""
    model, problem = posterior.gaussian_form()
    new = ~np.isin(request.sites.identity, problem.sites.identity) | (problem.events is not None)
    by_matrix = any(part.draws_by_matrix(problem.sites) for part in model.parts)
    exact = not isinstance(posterior, VecchiaPosterior)
    if exact and new.sum() > _MOST_DRAWN and by_matrix and not why_not(model, problem):
        return Neighbours().condition(model, problem)
    return posterior
