"""Naming the levels, or the covariates, by which a trend separates the readings."""

import itertools

import jax.numpy as jnp
import numpy as np
import pandas as pd

from stjax.data.readings import Data
from stjax.models.encoder import Encoder
from stjax.models.model import Model
from stjax.models.problem import Problem, bounds, has_bounds
from stjax.numerics import compiling
from stjax.solvers.laplace.separation import (
    PRIOR_VARIANCE,
    SeparationPrior,
    can_separate,
    separated_by_bounds,
)

_MOST_NAMED = 8
_prior = compiling.jit(SeparationPrior.of)
_by_bounds = compiling.jit(separated_by_bounds)


def _covariates(problem: Problem, encoder: Encoder, data: Data) -> dict[str, np.ndarray]:
    """Those of the trend, each over `(time, site)`."""
    lookup, (steps, sites, _) = encoder.lookup(encoder.cells(data)), problem.shape
    return {
        name: np.broadcast_to(np.asarray(lookup(name))[:steps], (steps, sites))
        for name in encoder.trend.covariates
    }


def check_bounds_leave_a_trend(
    model: Model, problem: Problem, encoder: Encoder, data: Data
) -> None:
    """Raise if the readings of some level of the trend are all bounds on one side."""
    terms = problem.design.shape[2]
    if not (has_bounds(model, problem) and terms):
        return
    side, seen = bounds(model, problem), ~np.isnan(problem.values)
    design = np.broadcast_to(problem.design, (*seen.shape[:2], terms))
    exact = np.moveaxis(seen & (side == 0), 2, 0)
    if all(cells.any() and np.linalg.matrix_rank(design[cells]) == terms for cells in exact):
        return
    separated = np.asarray(_by_bounds(*map(jnp.asarray, (problem.design, side, seen))))
    for index in np.flatnonzero(separated.any(axis=(0, 1))):
        cells = seen[..., index]
        table = pd.DataFrame({k: x[cells] for k, x in _covariates(problem, encoder, data).items()})
        raise ValueError(
            f"the readings of {data.variables[index]!r} are all censored, or at the floor, "
            f"{_where(table, separated[..., index][cells], terms)}, so the trend has no finite "
            "estimate there; merge those levels with others, leave them out, or use a simpler trend"
        )


def separation_warning(model: Model, problem: Problem, encoder: Encoder, data: Data) -> str | None:
    """What to tell the user, if any cell is separated. `problem` is of `data` or its first rows."""
    if model.family is None or not can_separate(model.family) or not problem.design.shape[2]:
        return None
    separated = np.asarray(_prior(model.family, problem).weight) > 0
    if not separated.any():
        return None
    covariates = _covariates(problem, encoder, data)
    most, findings = model.family.with_trials(problem.trials).most, []
    seen = ~np.isnan(problem.values) & (most is None or np.greater(most, 0))
    for index in np.flatnonzero(separated.any(axis=(0, 1))):
        cells, values = seen[..., index], np.asarray(problem.values)[..., index]
        table = pd.DataFrame({name: column[cells] for name, column in covariates.items()})
        flags, values = separated[..., index][cells], values[cells]
        ends = {"0": (values[flags] == 0).any(), "at their maximum": (values[flags] > 0).any()}
        findings.append(
            f"The readings of {data.variables[index]!r} are all "
            f"{' or '.join(end for end, occurs in ends.items() if occurs)} "
            f"{_where(table, flags, problem.design.shape[2])}."
        )
    return (
        f"{' '.join(findings)} This is separation: the trend has no finite estimate there. A weak "
        f"normal prior, of variance {PRIOR_VARIANCE:g} on the link's scale, holds those cells near "
        "the readings, and the estimates, errors and log-likelihood include it. To do without it, "
        "merge or drop those levels or terms."
    )


def _where(covariates: pd.DataFrame, separated: np.ndarray, terms: int) -> str:
    """Levels of one factor or of two that are separated whole, and then any other cells."""
    names, unnamed = list(covariates), separated.copy()
    if not names:
        return "in every cell"
    factors = [name for name in names if len(covariates[name].unique()) <= terms]
    levels = []
    for group in [*itertools.combinations(factors, 1), *itertools.combinations(factors, 2)]:
        for level, rows in covariates.groupby(list(group)).indices.items():
            if separated[rows].all() and unnamed[rows].any():
                pairs = zip(group, level if isinstance(level, tuple) else [level], strict=True)
                levels.append(" and ".join(f"{name} is {_shown(value)}" for name, value in pairs))
                unnamed[rows] = False
    places = [f"where {level}" for level in levels[:_MOST_NAMED]]
    if len(levels) > _MOST_NAMED:
        places.append(f"at {len(levels) - _MOST_NAMED} more levels")
    if unnamed.any():
        numeric = [name for name in names if name not in factors] or names
        places.append(f"in {unnamed.sum()} cells that are set apart by {', '.join(numeric)}")
    return ", and ".join(places)


def _shown(value: object) -> str:
    return f"{value:.10g}" if isinstance(value, float) else repr(str(value))
