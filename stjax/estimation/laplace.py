"""The criterion of a model with a family: the Laplace approximation to its likelihood."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from stjax.models.encoder import Encoder
from stjax.models.model import Model
from stjax.models.problem import Problem
from stjax.numerics import compiling
from stjax.numerics.parameters import replace
from stjax.solvers.choice import SOLVERS, choose
from stjax.solvers.criteria import Criterion
from stjax.solvers.laplace.latent import Latent, working_model
from stjax.solvers.laplace.mode import Mode, find_mode
from stjax.solvers.laplace.trend import Frame, profiled
from stjax.solvers.laplace.value import approximate
from stjax.solvers.posterior import Evaluation
from stjax.solvers.solver import Solver


class Laplace(Criterion):
    """The trend is at `place` if the search moves it, and is otherwise maximised over here.

    Attributes:
        frame: Once prepared, the coordinates of `place`.
        last: Once prepared, the mode from which to look for the next; NaN if there is none yet.
    """

    searches_trend: ClassVar[bool] = True

    solver: Solver
    frame: Frame | None = None
    place: Any = None
    last: Any = None

    @classmethod
    def of(cls, model: Model, problem: Problem, method: str, solver: Any) -> "Laplace":
        name = type(model.family).__name__
        if method != "ml":
            raise ValueError(f"method is {method!r}, but a {name} model is fitted by 'ml' only")
        if not isinstance(solver, str):
            raise ValueError(
                f"the neighbours solver cannot take the {name} family, as the Laplace "
                "approximation needs an exact solver; use solver='auto', with fewer readings or "
                "LowRank(Bisquare(...), ...) if they are too many"
            )
        working = working_model(model)
        if solver in SOLVERS and solver != "dense":
            reason = SOLVERS[solver].plan(working, problem, "likelihood")
            if isinstance(reason, str):
                raise ValueError(
                    f"the {solver} solver cannot take this {name} model, in which each reading has "
                    f"a variance of its own: {reason}; use solver='auto'"
                )
        return cls(choose(working, problem, "likelihood", solver).solver)

    @property
    def solver_name(self) -> str:
        return self.solver.name

    def prepare(self, model: Model, problem: Problem) -> Self:
        frame = _frame(self.solver, model, problem)
        return replace(self, frame=frame, last=np.full(problem.shape, np.nan))

    def at(self, place: Array) -> Self:
        return replace(self, place=place)

    def resumed(self, memory: Any) -> Self:
        return replace(self, last=memory)

    def __call__(self, model: Model, problem: Problem) -> Evaluation:
        latent = Latent.of(self.solver, model, problem)
        start = jnp.nan + latent.mean if self.last is None else self.last
        if self.frame is not None:
            value, mode = self.frame.approximate(latent, self.place, start)
            return Evaluation(value, self.frame.coefficients(self.place), self.frame.root, mode.eta)
        if not latent.observations.terms:
            return Evaluation.without_trend(approximate(latent, start).value)
        return Evaluation.without_trend(profiled(latent, Frame.of(latent), start).value)

    def check(self, model: Model, problem: Problem, encoder: Encoder) -> None:
        frame = _frame(self.solver, model, problem)
        check_mode(mode_at(self.solver, model, problem, frame.centre), encoder, encoder.origin)


@compiling.jit
def _frame(solver: Solver, model: Model, problem: Problem) -> Frame:
    """Stretched, so that the likelihood bends about as much as it does in other parameters."""
    latent = Latent.of(solver, model, problem)
    frame = Frame.of(latent)
    return frame._replace(root=frame.root * jnp.clip(jnp.sqrt(latent.seen.sum()) / 5, 1, 30))


@compiling.jit
def mode_at(solver: Solver, model: Model, problem: Problem, coefficients: Any) -> Mode:
    latent = Latent.of(solver, model, problem).with_trend(coefficients)
    return find_mode(latent, jnp.nan + latent.mean)


def check_mode(mode: Mode, encoder: Encoder, data: Any) -> None:
    """Raise, naming the reading at which the search was furthest from its end, unless it ended."""
    eta, unsettled = np.asarray(mode.eta), np.asarray(mode.unsettled)
    if (unsettled <= 1).all():
        return
    values = np.reshape(data.values, eta.shape)
    broken = np.isnan(unsettled).any()
    size = np.where(np.isnan(values), -1, abs(values) if broken else unsettled)
    cell = np.unravel_index(size.argmax(), size.shape)
    where = f"{encoder.cell_name(data, *map(int, cell))}, whose reading is {values[cell]:g}"
    if broken:
        raise ValueError(
            f"the mode of the field was not found: the search overflowed, most likely for {where}; "
            "check the offset and the parameters, and that the log-density is finite"
        )
    raise ValueError(
        f"the mode of the field was not found: it was still moving, at {eta[cell]:.3g} on the "
        f"link's scale, for {where}. A diffuse start has no mode where every reading is at the end "
        "of its range: give the process initial_cov=, or use a stationary one"
    )
