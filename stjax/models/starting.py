"""Starting values from the data, in NumPy so that nothing compiles."""

from collections import Counter
from typing import Any

import numpy as np

from stjax.models.encoder import Encoder
from stjax.models.grid import Grid
from stjax.models.model import Model
from stjax.models.problem import Problem
from stjax.numerics.parameters import fill, parameters, replace, with_parameters
from stjax.numerics.unconstrained import neutral
from stjax.time import moments


def detrended(model: Model, problem: Problem) -> np.ndarray:
    """The data on the model's scale, less the offset and a least-squares trend; NaN in the gaps."""
    scale = (
        model.family.with_trials(problem.trials).guess if model.family else model.transform.forward
    )
    values = scale(np.asarray(problem.values)) - (0 if problem.offset is None else problem.offset)
    design = np.broadcast_to(problem.design, (*values.shape[:2], problem.design.shape[2]))
    if not design.shape[2]:
        return values
    for series in np.moveaxis(values, 2, 0):
        seen = ~np.isnan(series)
        rows = design[seen]
        series[seen] -= rows @ np.linalg.lstsq(rows.T @ rows, rows.T @ series[seen])[0]
    return values


def start(model: Model, encoder: Encoder, problem: Problem) -> Model:
    """`model` bound to the data, with a value for every parameter that was `None`."""
    model = replace(model, transform=model.transform.start())
    grid = Grid.of(problem)
    if grid is not None and grid.steps > 1 and 2 * grid.stations <= problem.shape[1]:
        # Series of stations tell how a field moves in time, which a list does not.
        problem = grid.lay_out(problem)
    residuals, sites = detrended(model, problem), problem.sites
    model = encoder.bind(model.with_parts([p.anchored(sites, residuals) for p in model.parts]))
    parts = list(model.parts)
    order = sorted(range(len(parts)), key=lambda index: parts[index].start_rank)
    peers, done = Counter(part.start_rank for part in parts), Counter[int]()
    for index in order:
        # Peers that started alike would sit on a saddle, so later ones start weaker and shorter.
        before, rank = parts[index], parts[index].start_rank
        share = 0.85 * 0.5 ** done[rank] / (2 - 0.5 ** (peers[rank] - 1))
        part, rest = before.start(sites, residuals, problem.inputs, share)
        unset = {p.name for p in parameters(before) if p.value is None and p.name.endswith("range")}
        ranges = {p.name: p.value for p in parameters(part) if p.name in unset and p.value}
        parts[index] = with_parameters(part, {k: v / 4 ** done[rank] for k, v in ranges.items()})
        done[rank] += 1
        if rank != 0 or done[rank] == peers[rank]:
            residuals = rest
    model = model.with_parts(parts)
    if model.noise is None:
        model = encoder.bind(fill(model, noise=_noise(model, residuals)))
    if model.family is not None:
        left = _noise(model, residuals)
        model = replace(model, family=model.family.start(np.asarray(problem.values), left))
    return neutral(model)


def _noise(model: Model, residuals: np.ndarray) -> Any:
    variance = np.diag(moments.covariance(residuals))
    own = model.parts[0].start_noise(residuals) if len(model.parts) == 1 else None
    if own is not None:
        variance = own
    elif any(part.start_rank == 2 for part in model.parts):
        variance = 0.15 * np.minimum(
            variance, np.diag(moments.covariance(moments.changes(residuals)))
        )
    return variance
