"""The filter's state after the last row, from which later rows go on."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from stjax.data.gaps import Gaps
from stjax.models.model import Model
from stjax.models.problem import Problem, observe
from stjax.numerics import compiling
from stjax.numerics.gls import profile
from stjax.numerics.parameters import replace
from stjax.solvers import costs
from stjax.solvers.choice import choose, offers, plans
from stjax.solvers.criteria import evaluate
from stjax.solvers.dense import Dense
from stjax.solvers.gaps.solver import Recursion
from stjax.solvers.gaussian.moments import Carry, Conditioned, condition_on, moments_at
from stjax.solvers.gaussian.posterior import check_horizon
from stjax.solvers.posterior import Evaluation
from stjax.solvers.request import Moments, Request
from stjax.solvers.solver import Solver
from stjax.solvers.structured import StructuredSolver, affordable
from stjax.space.events import Events


def can_stream(solver: Solver, model: Model, problem: Problem) -> bool:
    """Whether a filter's state holds all that later rows need. If not, an update starts afresh."""
    exact = isinstance(solver, StructuredSolver) and solver.exact
    plain = model.markov and not model.cell_covariates and solver.name != "sparse"
    return exact and plain and problem.events is None


class FilterState(NamedTuple):
    """A filter that has reached the last time, with the latest rows' field."""

    solver: Any
    given: Conditioned

    @classmethod
    def over(cls, model: Model, problem: Problem, preferred: str, *, field: bool) -> "FilterState":
        """Filter the whole history, by a solver that takes gaps if one is quick enough.

        Without `field`, only the last state is needed, and the recursion may find it sooner.
        """
        gappy = _with_any_gaps(problem)
        named = preferred != "auto" and not isinstance(
            offers(model, gappy, "update", preferred)[0], str
        )
        plan = plans(model, gappy, "update", preferred if named else "auto")[0]
        rival = choose(model, problem, "likelihood")
        handing = isinstance(rival.solver, Recursion) and isinstance(plan.solver, Dense)
        if handing and not (field or named) and rival.seconds(1) < plan.seconds(1):
            return cls(plan.solver, _handed_over(rival.solver, model, problem))
        if not (affordable(plan) and (named or plan.flops < costs.QUICK_FLOPS)):
            plan = choose(model, problem, "update")
        chosen: Any = plan.solver
        return cls(chosen, condition_on(chosen, model, problem, 0, 0, None))

    def advance(self, model: Model, rows: Problem) -> "FilterState | None":
        """The filter after these rows too, or `None` if its solver cannot take their gaps."""
        for candidate in (_with_any_gaps(rows), rows):
            if not isinstance(self.solver.plan(model, candidate, "update"), str):
                return self._replace(
                    given=condition_on(self.solver, model, candidate, 0, 0, self.given.carry)
                )
        return None

    @property
    def observed(self) -> int:
        return int(self.given.carry.observed)

    def evaluation(self, rows: Problem, reml: bool) -> Evaluation:
        """The likelihood and the trend of all the rows so far, of which these are the latest."""
        return jax.tree.map(np.asarray, _totals(self.given.carry, rows.design_logdet, reml))

    def moments(
        self, model: Model, latest: Problem, request: Request, lead: int | None
    ) -> Moments | None:
        """For a request about the latest rows or the future, if the state can give them."""
        reach = all(part.reads_out and not part.why_no_new_sites() for part in model.parts)
        own = np.isin(request.sites.identity, latest.sites.identity).all()
        if isinstance(request.sites, Events) or not (own or reach):
            return None
        given = self._field(model, latest, request, lead)
        return given and moments_at(given, model, latest.sites, request)

    def _field(
        self, model: Model, latest: Problem, request: Request, lead: int | None
    ) -> Conditioned | None:
        end, first, last = int(self.given.carry.steps), request.steps.min(), request.steps.max()
        if lead == 0 and end - latest.shape[0] <= first and last < end:
            return self.given
        if first < end or first - (lead or 0) < end - 1:
            return None
        horizon = int(last) + 1 - end
        check_horizon(horizon, latest)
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
def _totals(carry: Carry, design_logdet: Any, reml: bool) -> Evaluation:
    flat = len(carry.gram) - 1 - (not reml) * carry.centring.shift.size
    result = profile(carry.logdet, carry.gram, flat)[0]
    return evaluate(result, carry.centring, carry.observed, design_logdet, reml)
