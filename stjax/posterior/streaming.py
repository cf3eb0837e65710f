"""The filter's state after the last row, from which later rows go on."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from stjax.data import Gaps
from stjax.models.model import Model
from stjax.models.problem import Problem, observe
from stjax.numerics import compiling
from stjax.numerics.gls import profile
from stjax.numerics.parameters import replace
from stjax.posterior.moments import Carry, Conditioned, condition_on, new_sites
from stjax.solvers import costs
from stjax.solvers.choice import SOLVERS, affordable, choose, plans
from stjax.solvers.criteria import evaluate
from stjax.solvers.dense import Dense
from stjax.solvers.gaps.solver import Recursion
from stjax.solvers.posterior import Evaluation
from stjax.solvers.request import Request
from stjax.solvers.solver import Solver


class Running(NamedTuple):
    """A filter that has reached the last time, with the latest rows' field."""

    solver: Solver
    given: Conditioned

    @classmethod
    def over(cls, model: Model, problem: Problem, preferred: str, *, field: bool) -> "Running":
        """Filter the whole history, by a solver that takes gaps if one is quick enough.

        Without `field`, only the last state is needed, and the recursion may find it sooner.
        """
        if not model.markov:
            raise ValueError("update needs a Markov model; give the long-memory process truncate=m")
        gappy = _with_any_gaps(problem)
        named = preferred in SOLVERS and not isinstance(
            SOLVERS[preferred].plan(model, gappy, "update"), str
        )
        plan = plans(model, gappy, "update", preferred if named else "auto")[0]
        rival = choose(model, problem, "likelihood")
        handing = isinstance(rival.solver, Recursion) and isinstance(plan.solver, Dense)
        if handing and not (field or named) and rival.seconds(1) < plan.seconds(1):
            return cls(plan.solver, _handed_over(rival.solver, model, problem))
        if not (affordable(plan) and (named or plan.flops < costs.QUICK_FLOPS)):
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
        blank = replace(latest, design=latest.design[:1], inputs=inputs, known=known, offset=None)
        blank = blank.with_values(np.full((horizon, *latest.shape[1:]), np.nan))
        return condition_on(self.solver, model, blank, 0, 0, self.given.carry)


@compiling.jit
def _handed_over(solver: Any, model: Model, problem: Problem) -> Any:
    observations, centring = observe(model, problem)
    logdet, gram, after = solver.handover(model.parts, observations)
    steps = jnp.array(len(problem.values), int)
    carry = Carry(after, logdet, gram, centring, observations.seen.sum(), steps)
    return Conditioned(None, None, carry, None)  # pyright: ignore[reportArgumentType]


def _with_any_gaps(problem: Problem) -> Problem:
    """Rows that claim the most gaps possible, so that one compiled program takes any pattern."""
    return replace(problem, gaps=Gaps(problem.values.size, problem.values.size))


@compiling.jit
def totals(carry: Carry, design_logdet: Any, reml: bool) -> Evaluation:
    """The likelihood and the trend of all the rows so far."""
    flat = len(carry.gram) - 1 - (not reml) * carry.centring.shift.size
    result = profile(carry.logdet, carry.gram, flat)[0]
    return evaluate(result, carry.centring, carry.observed, design_logdet, reml)
