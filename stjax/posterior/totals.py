"""Weighted sums over places, on the scale of the data."""

import dataclasses
import warnings
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from stjax.data.aligning import Axis, arrange
from stjax.estimation.wald import normal_quantile
from stjax.models.transforms import Untransformed
from stjax.posterior.distributions import PredictionWarning, Transformed
from stjax.posterior.point_targets import PointTargets, warn_of_holes
from stjax.posterior.predictor import Predictor
from stjax.posterior.targets import Targets
from stjax.solvers.request import Sum

if TYPE_CHECKING:
    import xarray as xr

DRAWS = 1000
_NEGLIGIBLE, _MOST_NUMBERS = 0.01, 2**25


class Areas(NamedTuple):
    """For each of the targets' places: its weight, its group, and its time if it has its own."""

    weights: np.ndarray
    group: np.ndarray
    groups: pd.Index | None
    time: np.ndarray
    times: pd.Index | None

    def members(self) -> list[np.ndarray]:
        return list(pd.Series(self.group).groupby([self.time, self.group]).indices.values())


def areas(targets: Targets, at: Any, weights: Any, by: Any) -> Areas:
    """From the arguments of `Fit.total`."""
    count, time, times = len(targets.sites), np.zeros(len(targets.sites), int), None
    if isinstance(targets, PointTargets) and targets.points.times is not None:
        time, times = pd.factorize(targets.points.times, sort=True)
    group, groups = np.zeros(count, int), None
    if by is not None:
        group, labels = pd.factorize(_by_place(targets, at, by, "by"), sort=True)
        groups = pd.Index(labels, name=by if isinstance(by, str) else "group")
        if (group < 0).any():
            raise ValueError(f"by gives no group to the place in row {np.argmax(group < 0)}")
    if isinstance(weights, str) and weights == "mean":
        shares = 1 / pd.Series(group).groupby([time, group]).transform("size").to_numpy()
    else:
        shares = _by_place(targets, at, 1.0 if weights is None else weights, "weights")
    if shares.dtype.kind not in "biuf" or not np.isfinite(shares).all():
        raise ValueError("weights must be a finite number for every place, or 'mean'")
    return Areas(
        shares.astype(float), group, groups, time, None if times is None else pd.Index(times)
    )


def _by_place(targets: Targets, at: Any, given: Any, name: str) -> np.ndarray:
    count = len(targets.sites)
    if isinstance(given, str):
        column = targets.lookup(given)
        if pd.isna(column).all() or not (pd.isna(column) | (column == column[:1])).all():
            raise ValueError(f"{name} is {given!r}, but the places have no one value of it each")
        return np.broadcast_to(column[0], count)
    places = (
        targets.mesh and targets.mesh[1] if isinstance(targets, PointTargets) else targets.places
    )
    if places is not None:
        rows = at.index if isinstance(at, pd.DataFrame) else None
        given = arrange(given, [Axis("site", places.sites, rows)], name)
    size = count if places is None else len(places.sites)
    if np.shape(given) not in ((), (size,)):
        raise ValueError(f"{name} has shape {np.shape(given)}, but there are {size} places")
    return np.resize(np.asarray(given), count)


def total(predictor: Predictor, targets: Targets, where: Areas, level: float) -> "xr.Dataset":
    """See `Fit.total`."""
    import xarray as xr

    quantile, members = normal_quantile(level), where.members()
    signal = predictor.signal(targets, predictor.moments(targets, None), predictor.model)
    warn_of_holes(targets, signal.mean, signal.variance)
    cells, weights = signal.summary(level), where.weights[:, None]
    mean = _added(cells["prediction"] * weights, members)
    variance, method = _variance(predictor, targets, signal, cells["sd"], weights, members)
    if (np.isfinite(mean) & ~np.isfinite(variance)).any():
        text = "the variance of some totals overflowed, so they have no sd or interval"
        warnings.warn(text, PredictionWarning, stacklevel=4)
    sd = np.sqrt(np.where(np.isnan(mean), np.nan, variance))
    lower, upper = mean - quantile * sd, mean + quantile * sd
    if signal.transform.reach[0] == 0 and (weights >= 0).all():
        with np.errstate(invalid="ignore", divide="ignore"):
            spread = np.sqrt(np.log1p(np.where(mean == 0, 0, sd / mean) ** 2))
        lower, upper = (mean * np.exp(z * spread - spread**2 / 2) for z in (-quantile, quantile))

    times = where.times if isinstance(targets, PointTargets) else targets.times
    first = [rows[0] for rows in members]
    variables = predictor.data.variables
    axes = {"time": times, getattr(where.groups, "name", ""): where.groups, "variable": variables}
    shape = [1 if labels is None else len(labels) for labels in axes.values()]
    coords = {name: labels.rename(name) for name, labels in axes.items() if labels is not None}

    def labelled(values: np.ndarray) -> Any:
        result = np.full(shape, np.nan)
        result[
            where.time[first][:, None] + np.arange(values.shape[1]), where.group[first][:, None]
        ] = values
        return list(coords), result.reshape([len(labels) for labels in coords.values()])

    found = {"prediction": mean, "sd": sd, "lower": lower, "upper": upper}
    attrs = {"level": level, "method": method}
    return xr.Dataset({name: labelled(values) for name, values in found.items()}, coords, attrs)


def _added(cells: np.ndarray, members: list[np.ndarray]) -> np.ndarray:
    """From `(..., time, target, variable)` to `(sum, ..., time, variable)`."""
    return np.stack([cells[..., rows, :].sum(axis=-2) for rows in members])


def _variance(
    predictor: Predictor,
    targets: Targets,
    signal: Transformed,
    sd: np.ndarray,
    weights: np.ndarray,
    members: list[np.ndarray],
) -> tuple[np.ndarray, str]:
    """The part that is linear in the Gaussian field, and the rest, uncorrelated with it."""
    slope = np.ones(sd.shape)
    if not isinstance(signal.transform, Untransformed):
        step = 1e-4 * np.where(signal.sd > 0, signal.sd, 1)
        up, down = (
            dataclasses.replace(signal, mean=signal.mean + h).summary(0.5)["prediction"]
            for h in (step, -step)
        )
        slope = (up - down) / (2 * step)
    sums = [Sum(rows, np.nan_to_num(slope * weights)[:, rows]) for rows in members]
    linear = predictor.variance_of_sums(targets, sums)
    rest = abs(weights) * np.sqrt(np.maximum(sd**2 - slope**2 * signal.variance, 0))
    if linear is None:
        slope, linear, rest, method = 0 * slope, 0.0, abs(weights) * sd, f"{DRAWS} draws"
    elif isinstance(signal.transform, Untransformed):
        return linear, "exact"
    elif not (_added(rest, members) ** 2 > _NEGLIGIBLE * linear).any():
        return linear + _added(rest**2, members), "exact to 0.5%"
    else:
        method = f"exact to first order, and the rest from {DRAWS} draws"
    # The draws give only the ratio of a sum's variance to that of its terms, which is steadier.
    together = alone = 0.0
    size, mean = int(np.clip(_MOST_NUMBERS // sd.size, 1, DRAWS)), signal.summary(0.5)["prediction"]
    for key in jax.random.split(jax.random.key(0), -(-DRAWS // size)):
        errors = predictor.errors_at_many(key, targets, size)
        terms = (signal.realised(errors, key) - mean - slope * errors) * weights
        together += (_added(terms, members) ** 2).sum(axis=1)
        alone += _added(terms**2, members).sum(axis=1)
    return linear + _added(rest**2, members) * together / np.maximum(alone, 1e-300), method
