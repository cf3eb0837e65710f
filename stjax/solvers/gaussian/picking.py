"""Predictions from a grid at a list of places and times, picked from a mesh that holds them all."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from stjax.numerics.arrays import Numbers, is_traced, namespace
from stjax.numerics.parameters import replace
from stjax.solvers.request import Request, Sum
from stjax.space.events import Events
from stjax.space.sites import CELL, SiteCovariates


class Mesh(NamedTuple):
    """A request for sites at steps, and each event's `row` and `column` in it."""

    request: Request
    row: Numbers
    column: np.ndarray

    @classmethod
    def of(cls, request: Request) -> "Mesh":
        """For a request whose events are at whole steps from 0."""
        events, every = request.sites, np.arange(len(request.sites))
        assert isinstance(events, Events)
        if is_traced(events.step):
            steps, row = np.arange(events.span), events.step
        else:
            steps, row = np.unique(events.step, return_inverse=True)
        design = request.design(every)
        if is_traced(events, design):
            return cls(request._replace(sites=events.places(), steps=steps), row, every)

        keys = pd.DataFrame({"station": events.identity, "row": row})
        # Two targets at one station and time may differ in their covariates.
        keys["repeat"] = keys.groupby(["station", "row"]).cumcount()
        column = keys.groupby(["station", "repeat"]).ngroup().to_numpy()

        def at_columns(chunk: np.ndarray) -> Numbers:
            if design.shape[1] == 1:
                return design
            (distinct, back), inside = np.unique(chunk, return_inverse=True), np.isin(column, chunk)
            mesh = np.zeros((len(steps), len(distinct), design.shape[2]))
            mesh[row[inside], distinct.searchsorted(column[inside])] = design[0, inside]
            return mesh[:, back]

        sites = events.places().take(np.unique(column, return_index=True)[1])
        covariates = SiteCovariates(sites.covariates)
        for name in (name for name in covariates if name.startswith(CELL)):
            covariates[name] = np.zeros((len(sites), steps.max() + 1))
            covariates[name][column, events.step] = events.covariates[name]
        sites = replace(sites, covariates=covariates)
        return cls(request._replace(sites=sites, steps=steps, design=at_columns), row, column)

    def pick(self, cells: Numbers) -> Numbers:
        """From `(..., time, site, variable)` to `(..., 1, event, variable)`."""
        cells = namespace(cells, self.row).asarray(cells)
        return cells[..., self.row, self.column, :][..., None, :, :]

    def spread(self, total: Sum) -> Sum:
        """A sum over events, as one over the mesh."""
        members, position = np.unique(self.column[total.members], return_inverse=True)
        weights = np.zeros((len(self.request.steps), len(members), total.weights.shape[2]))
        weights[self.row[total.members], position] = total.weights[0]
        return Sum(members, weights)
