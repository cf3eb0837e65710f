"""Predictions from a Panel at a list of places and times."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from stjax.models.model import Model
from stjax.models.problem import Problem
from stjax.posterior.point_targets import check_pairs
from stjax.solvers.request import Request
from stjax.space.events import Events


def at_events(
    function: Callable[[Problem, Request], Any], model: Model, problem: Problem, request: Request
) -> np.ndarray:
    """`function`, whose result ends in `(time, target, variable)`, for targets that may be events.

    Events on a Panel's steps are picked from a mesh, so that its own solver serves. Others need
    its cells as events too.
    """
    events = request.sites
    if not isinstance(events, Events) or isinstance(problem.sites, Events):
        return function(problem, request)
    if model.input_names:
        raise ValueError("a model with inputs is predicted at sites and times=, not at Points")
    if events.step is None or events.step.min() < 0:
        check_pairs(model, events)
        return function(problem.as_events(), request)
    steps, row = np.unique(events.step, return_inverse=True)
    keys = pd.DataFrame({"station": events.identity, "row": row})
    # Two targets at one station and time may differ in their covariates.
    keys["repeat"] = keys.groupby(["station", "row"]).cumcount()
    column = keys.groupby(["station", "repeat"]).ngroup().to_numpy()
    rows = request.design(np.arange(len(events)))[0]
    rows = np.broadcast_to(rows, (len(events), rows.shape[1]))

    def design(chunk: np.ndarray) -> np.ndarray:
        distinct, back = np.unique(chunk, return_inverse=True)
        mesh, inside = np.zeros((len(steps), len(distinct), rows.shape[1])), np.isin(column, chunk)
        mesh[row[inside], distinct.searchsorted(column[inside])] = rows[inside]
        return mesh[:, back]

    sites = events.places().take(np.unique(column, return_index=True)[1])
    found = np.asarray(function(problem, Request(sites, steps, design, request.inputs)))
    return found[..., row, column, :][..., None, :, :]
