"""Data that cannot be fitted, refused in the user's terms before any search begins."""

from typing import Any

import numpy as np
import pandas as pd

from stjax.data.points import Data, Points
from stjax.models.model import Model
from stjax.models.problem import Problem
from stjax.models.starting import detrended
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
    """Raise if a variable leaves no variance to estimate."""
    for name, values in zip(data.variables, np.moveaxis(problem.values, 2, 0), strict=True):
        if np.isnan(values).all():
            raise ValueError(
                f"{name!r} has no readings; leave it out with data.select(variables=...)"
            )
        if np.nanmin(values) == np.nanmax(values):
            raise ValueError(
                f"{name!r} is constant, {np.nanmin(values):g} in every reading, so it has no "
                "variance to estimate"
            )
        if (np.isfinite(values).sum(axis=0) > 2).any() and not np.nansum(
            np.fmax.reduce(values) - np.fmin.reduce(values)
        ):
            raise ValueError(
                f"{name!r} is constant in time at every station; fit a single time instead"
            )
    model = replace(model, transform=model.transform.start())
    size = np.nanmax(abs(model.transform.forward(problem.values)), axis=(0, 1))
    for index in np.flatnonzero(
        np.nanmax(abs(detrended(model, problem)), axis=(0, 1)) < 1e-12 * size
    ):
        raise ValueError(
            f"the trend fits {data.variables[index]!r} exactly, so there is no variance to estimate"
        )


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
        for second in rows.index[rows.duplicated()][:1]:
            first = rows.index[(rows == rows.loc[second]).all(axis=1)][0]
            more = rows.duplicated().sum() - 1
            raise ValueError(
                f"rows {first} and {second} (counting from 0) are at the same place"
                + " and time" * (not static)
                + f", and {more} more rows repeat others" * bool(more)
                + ", which a model with noise=0 cannot fit; give it noise, or average the repeats"
            )


def check_distinct(model: Model, data: Data, problem: Problem) -> None:
    """Raise if two stations share a place and nothing in the model can tell them apart."""
    if isinstance(data, Points):
        return check_repeats(model, problem)
    if not is_off(model.noise) or model.known_variance or model.family:
        return
    kernels = [getattr(part, "space", None) for part in model.parts if part.start_rank]
    if any(kernel is None or not is_off(kernel.white_share()) for kernel in kernels):
        return
    places = pd.DataFrame(np.asarray(problem.sites.position))
    seen = np.isfinite(problem.values)
    for second in np.flatnonzero(places.duplicated()):
        for first in np.flatnonzero((places == places.iloc[second]).all(axis=1)[:second]):
            if (seen[:, first] & seen[:, second]).any():
                raise ValueError(
                    f"stations {str(data.sites[first])!r} and {str(data.sites[second])!r} are at "
                    "the same place, which a model with noise=0 cannot fit; give it noise or a "
                    "nugget, or merge them"
                )
