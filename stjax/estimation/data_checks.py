"""Data that cannot be fitted, refused in the user's terms before any search begins."""

from typing import Any

import numpy as np
import pandas as pd

from stjax.data.readings import Data
from stjax.models.model import Model
from stjax.models.problem import Problem, bounds, has_bounds
from stjax.models.starting import detrended
from stjax.models.transforms import Log, Logit
from stjax.numerics.arrays import is_traced
from stjax.numerics.parameters import is_off, replace
from stjax.space.events import Events


def check_enough(observed: int, parameters: int) -> None:
    if observed <= parameters:
        raise ValueError(
            f"the data have {observed} observations, too few for the model's {parameters} "
            "parameters; give more data, or name some parameters in fixed="
        )


def check_variation(model: Model, data: Data, problem: Problem) -> None:
    """Raise if a variable leaves no variance to estimate.

    Counts may repeat, or follow the trend exactly, since their likelihood is bounded.
    """
    discrete = model.family is not None and model.family.discrete
    sides = bounds(model, problem) if has_bounds(model, problem) and not discrete else None
    for index, name in enumerate(data.variables):
        values = np.asarray(problem.values)[..., index]
        if np.isnan(values).all():
            raise ValueError(
                f"{name!r} has no readings; leave it out with data.select(variables=...)"
            )
        if sides is not None:
            _check_more_than_two_outcomes(name, values, np.asarray(sides)[..., index])
        if np.nanmin(values) == np.nanmax(values):
            raise ValueError(
                f"{name!r} is constant, {np.nanmin(values):g} in every reading, so it has no "
                "variance to estimate"
            )
        repeated = (np.isfinite(values).sum(axis=0) > 2).any()
        changes = np.nansum(np.fmax.reduce(values) - np.fmin.reduce(values))
        if repeated and not changes and not discrete:
            raise ValueError(
                f"{name!r} is constant in time at every station; fit a single time instead"
            )
    if discrete:
        return
    model = replace(model, transform=model.transform.start())
    size = np.nanmax(abs(model.transform.forward(problem.values)), axis=(0, 1))
    exact = np.nanmax(abs(detrended(model, problem)), axis=(0, 1)) < 1e-12 * size
    if exact.any():
        raise ValueError(
            f"the trend fits {data.variables[exact.argmax()]!r} exactly, so there is no variance "
            "to estimate"
        )


def _check_more_than_two_outcomes(name: str, values: np.ndarray, side: np.ndarray) -> None:
    """Raise if bounds, with any exact readings, say no more than yes or no."""
    limits, exact = np.unique(values[side != 0]), values[(side == 0) & ~np.isnan(values)]
    remedy = "so its scale cannot be estimated; code it as 0 and 1, and use family='binomial'"
    if len(limits) == 1 and not exact.size and side.min() < 0 < side.max():
        raise ValueError(f"{name!r} is known only as below or above {limits[0]:g}, {remedy}")
    if len(limits) == 1 and exact.size > 2 and exact.min() == exact.max() != limits[0]:
        raise ValueError(f"{name!r} is always {exact[0]:g} or a bound at {limits[0]:g}, {remedy}")


def offset_warning(model: Model, problem: Problem) -> str | None:
    """What to tell the user if an offset on a log scale is at odds with the readings.

    It must both leave more variance to the components than no offset would, and share the total
    among the cells worse than evenly. Rare counts can do the first by chance, and wild ones the
    second.
    """
    link = model.transform if model.family is None else model.family.link
    if problem.offset is None or not isinstance(link, Log | Logit):
        return None
    variances = [
        np.nanvar(detrended(model, replace(problem, offset=offset)), axis=(0, 1))
        for offset in (problem.offset, None)
    ]
    for index in np.flatnonzero(variances[0] > 2 * variances[1]):
        values = np.asarray(problem.values[..., index])
        seen = ~np.isnan(values)
        values, offset = values[seen], np.broadcast_to(problem.offset[..., 0], seen.shape)[seen]
        if np.ptp(offset) < 3 or not values.any():
            continue
        log_shares = offset - np.logaddexp.reduce(offset) + np.log(len(offset))
        if -np.average(log_shares, weights=values) * (values > 0).sum() > 5:
            return (
                f"The offset {model.offset!r} runs from {offset.min():.4g} to {offset.max():.4g}, "
                f"a factor of exp({np.ptp(offset):.3g}) that the readings do not show. It is added "
                f"on the {link.name} scale, so an exposure needs its logarithm, as in "
                "offset='log(effort)'."
            )
    return None


def check_repeats(model: Model, problem: Problem) -> None:
    """Raise if two rows of Points have no noise, and nothing in the model can tell them apart."""
    events = problem.sites
    if (
        not (is_off(model.noise) and isinstance(events, Events))
        or model.family
        or is_traced(problem)
    ):
        return
    pairs = [part.separable() or part.low_rank() for part in model.parts]
    static = all(pair and pair[1].constant for pair in pairs)
    kernels = [getattr(part, "space", None) for part in model.parts]
    apart = any(kernel is not None and not is_off(kernel.white_share()) for kernel in kernels)
    size = abs(events.position).max() or 1
    places = [events.identity] if apart else np.round(events.position.T / size, 13)
    keys: Any = pd.DataFrame(np.column_stack([*places, events.time * (not static)]))
    exact = np.isfinite(problem.values[0]) & (problem.known is None or problem.known[0] == 0)
    for rows in (keys[chosen] for chosen in exact.T):
        repeats = rows.index[rows.duplicated()]
        if len(repeats):
            first = rows.index[(rows == rows.loc[repeats[0]]).all(axis=1)][0]
            where = "place" if static else "place and time"
            more = f", and {len(repeats) - 1} more rows repeat others" if len(repeats) > 1 else ""
            raise ValueError(
                f"rows {first} and {repeats[0]} (counting from 0) are at the same {where}{more}, "
                "which a model with noise=0 cannot fit; give it noise, or average the repeats"
            )


def check_distinct(model: Model, data: Data, problem: Problem) -> None:
    """Raise if two stations share a place and nothing in the model can tell them apart."""
    if data.index.listed:
        return check_repeats(model, problem)
    if not is_off(model.noise) or model.known_variance or model.family:
        return
    kernels = [getattr(part, "space", None) for part in model.parts if part.start_rank]
    if any(kernel is None or not is_off(kernel.white_share()) for kernel in kernels):
        return
    places = pd.DataFrame(np.asarray(problem.sites.position))
    seen, names = np.isfinite(problem.values), data.index.site_names()
    for second in np.flatnonzero(places.duplicated()):
        for first in np.flatnonzero((places == places.iloc[second]).all(axis=1)[:second]):
            if (seen[:, first] & seen[:, second]).any():
                raise ValueError(
                    f"stations {str(names[first])!r} and {str(names[second])!r} are at "
                    "the same place, which a model with noise=0 cannot fit; give it noise or a "
                    "nugget, or merge them"
                )
