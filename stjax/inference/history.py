"""The rows that a fit has seen, and the filter's state after the last of them."""

import functools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stjax.data import Gaps, Panel, read
from stjax.inference.criteria import Evaluation, evaluate
from stjax.inference.posterior import Carry, Conditioned, Request, condition_on, new_sites
from stjax.models.model import Model
from stjax.models.problem import Problem
from stjax.numerics import compiling
from stjax.numerics.gls import profile
from stjax.numerics.parameters import replace
from stjax.solvers.choice import SOLVERS, affordable, choose, plans
from stjax.solvers.solver import Solver

_QUICK_FLOPS = 1e12


class History:
    """Panels that follow one another. Adding one costs nothing; they are joined only on demand."""

    def __init__(self, latest: Panel, earlier: "History | None" = None) -> None:
        self.latest = latest
        self.chain: Any = (latest, earlier and earlier.chain)
        self.offset: int = earlier.steps if earlier else 0
        self.steps: int = self.offset + latest.shape[0]

    @functools.cached_property
    def whole(self) -> Panel:
        pieces, link = [], self.chain
        while link:
            piece, link = link
            pieces.append(piece)
        pieces.reverse()
        while len(pieces) > 1:
            pairs = (pieces[i : i + 2] for i in range(0, len(pieces), 2))
            pieces = [functools.reduce(Panel.append, pair) for pair in pairs]
        return pieces[0]

    def following(self, rows: Any) -> Panel:
        """`rows` at the fitted sites and variables, starting one step after the last time."""
        latest = self.latest
        if isinstance(rows, pd.DataFrame | str) or hasattr(rows, "__fspath__"):
            options = {"coords": latest.coord_names, "lonlat": latest.lonlat, "step": latest.step}
            rows = read(rows, sites=latest.site_table.rename_axis("site").reset_index(), **options)
        elif not isinstance(rows, Panel):
            values, shape = np.asarray(rows, dtype=float), latest.shape[1:]
            if shape not in (values.shape[-2:], (*values.shape[-1:], 1)):
                raise ValueError(
                    f"the new rows have shape {values.shape}, but need "
                    f"(time, {shape[0]}, {shape[1]})"
                )
            values = values.reshape(-1, *shape)
            labels = {"sites": latest.sites, "variables": latest.variables, "step": latest.step}
            times = latest.future_times(len(values))
            rows = Panel(
                values,
                latest.coords,
                lonlat=latest.lonlat,
                times=times,
                coord_names=latest.coord_names,
                **labels,
            )
        joined = latest.select(times=slice(latest.times[-1], None)).append(rows)
        return joined.select(times=slice(joined.times[1], None))


class Running(NamedTuple):
    """A filter that has reached the last time, with the latest rows' field."""

    solver: Solver
    given: Conditioned

    @classmethod
    def over(cls, model: Model, problem: Problem, preferred: str) -> "Running":
        """Filter the whole history, by a solver that takes gaps if one is quick enough."""
        if not model.markov:
            raise ValueError("update needs a Markov model; give the long-memory process truncate=m")
        gappy = _with_any_gaps(problem)
        named = preferred in SOLVERS and not isinstance(
            SOLVERS[preferred].plan(model, gappy, "update"), str
        )
        plan = plans(model, gappy, "update", preferred if named else "auto")[0]
        if not (affordable(plan) and (named or plan.flops < _QUICK_FLOPS)):
            plan = choose(model, problem, "update")
        return cls(plan.solver, condition_on(plan.solver, model, problem, 0, 0, None))

    def advance(self, model: Model, rows: Problem) -> "Running | None":
        """The filter after these rows too, or `None` if its solver cannot take their gaps."""
        for candidate in (_with_any_gaps(rows), rows):
            if not isinstance(self.solver.plan(model, candidate, "update"), str):
                return self._replace(
                    given=condition_on(self.solver, model, candidate, 0, 0, self.given.carry)
                )
        return None

    def serve(
        self, model: Model, latest: Problem, request: Request, lead: int | None
    ) -> Conditioned | None:
        """The field for a request about the latest rows or the future, if the state can give it."""
        if new_sites(model, latest, request.sites).any() and not all(
            p.reads_out for p in model.parts
        ):
            return None
        end, first, last = int(self.given.carry.steps), request.steps.min(), request.steps.max()
        if lead == 0 and end - latest.shape[0] <= first and last < end:
            return self.given
        if first < end or first - (lead or 0) < end - 1:
            return None
        horizon = int(last) + 1 - end
        inputs = {name: np.zeros(horizon) for name in latest.inputs}
        known = None if latest.known is None else latest.known[:1]
        blank = replace(latest, design=latest.design[:1], inputs=inputs, known=known)
        blank = blank.with_values(np.full((horizon, *latest.shape[1:]), np.nan))
        return condition_on(self.solver, model, blank, 0, 0, self.given.carry)


def _with_any_gaps(problem: Problem) -> Problem:
    """Rows that claim the most gaps possible, so that one compiled program takes any pattern."""
    return replace(problem, gaps=Gaps(problem.values.size, problem.values.size))


@compiling.jit
def totals(carry: Carry, design_logdet: Any, reml: bool) -> Evaluation:
    """The likelihood and the trend of all the rows so far."""
    flat = len(carry.gram) - 1 - (not reml) * carry.centring.shift.size
    result = profile(carry.logdet, carry.gram, flat)[0]
    return evaluate(result, carry.centring, carry.observed, design_logdet, reml)
