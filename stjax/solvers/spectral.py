"""Transform a lattice into waves, each of which is an independent series. No `n x n` matrix.

Gaps are regressors with a flat prior, as in the eigen solver.
"""

from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from stjax.models.model import Model
from stjax.models.noise import Noise
from stjax.models.problem import Observations, Problem
from stjax.numerics.eigenbasis import Modes
from stjax.numerics.gls import Profile, profile
from stjax.numerics.parameters import parameters, replace
from stjax.solvers import costs, modes
from stjax.solvers import spectral_stream as stream
from stjax.solvers.columns import Field, Smoothed
from stjax.solvers.diagonalisation import ByTransform, static_apart, wave_filters
from stjax.solvers.eigen import rotated_columns, with_holes
from stjax.solvers.gaps.solver import Recursion, ragged
from stjax.solvers.gaps.table import Holes, gap_cost
from stjax.solvers.modewise import modewise_work
from stjax.solvers.solver import Parts, Plan, Task
from stjax.solvers.structured import StructuredSolver, cheapest
from stjax.space.sites import Sites


class CellField(Field):
    """Means `(time, site, column)` and variances `(time, site)`, at the fitted sites only."""

    means: Array
    covs: Array

    def at(self, parts: Parts, sites: Sites, targets: Sites, skip: Any) -> tuple[Array, Array]:
        return self.means[:, targets.identity, None], self.covs[:, targets.identity, None]

    def width(self, sites: Sites, steps: int) -> int:
        return self.means.shape[2]


def why_not_plain_noise(model: Model, problem: Problem) -> str | None:
    if not Noise.of(model, problem.known).is_one_parameter:
        return "it needs the same noise at every site"
    return None


def _waves(parts: Parts, model: Model, problem: Problem) -> tuple[Modes, int] | str:
    """The transform and each wave's number of states, or why there is none."""
    waves = parts[0].waves() if len(parts) == 1 else None
    if waves is None:
        return "it needs one lattice component, whose weights are symmetric or a plain stencil"
    states = parts[0].outline(problem.sites)[0] // problem.shape[1]
    return why_not_plain_noise(model, problem) or (waves, states)


class Spectral(StructuredSolver):
    """`O(n T log n)`, with a Kalman filter of the temporal order's size for each wave.

    Attributes:
        settled: Whether the transformed data are the same for all parameter values.
        columns: Those data as waves, once prepared.
    """

    name: ClassVar[str] = "spectral"
    trusts_gaps: ClassVar[bool] = True

    waves: Modes
    settled: bool = eqx.field(static=True)
    columns: tuple[Array, Holes | None] | None = None

    @classmethod
    def plan(cls, model: Model, problem: Problem, task: Task) -> Plan | str:
        return cheapest(cls.direct(model, problem, task), cls.recursive(model, problem, task))

    @classmethod
    def recursive(cls, model: Model, problem: Problem, task: Task) -> Plan | str:
        """With the gaps and any static fields eliminated along time; it holds `n x n` matrices."""
        dynamic, static = static_apart(model.parts)
        found = _waves(dynamic, model, problem)
        if isinstance(found, str):
            return found
        return Recursion.priced(
            cls.name, ByTransform(found[0]), problem, found[1], bool(static), task
        )

    @classmethod
    def direct(cls, model: Model, problem: Problem, task: Task) -> Plan | str:
        """With a table of the gaps, or a column for each."""
        found = _waves(model.parts, model, problem)
        if isinstance(found, str):
            return found
        if task == "precision":
            return "it has no site precisions"
        (waves, states), gaps, (steps, sites, _) = found, problem.gaps.ragged, problem.shape
        if gaps and task == "update":
            return "it cannot go on from rows with gaps"
        columns = gaps * (task != "likelihood") + problem.design.shape[2] + 1
        passes = 3 if gaps and task == "likelihood" else 1
        more, held = gap_cost(gaps, problem.shape, columns, task)
        flops = costs.flops(modewise_work(problem.shape, states, columns), times=passes)
        numbers = passes * float(steps * sites) * (6 * states**2 + columns * (4 + 3 * states))
        solver = cls(waves, not parameters(model.transform))
        flops, wait = flops + costs.flops(more, times=states), costs.COMPILING * (1 + bool(gaps))
        return Plan(solver, flops, 8 * (numbers + states * held), wait)

    @property
    def prepares(self) -> bool:
        return self.settled

    def prepared(self, parts: Parts, observations: Observations) -> Self:
        return replace(self, columns=self._columns(observations))

    def _columns(self, observations: Observations) -> tuple[Array, Holes | None]:
        waves, holes, capacity = self.waves, ragged(observations), observations.gaps.ragged
        return rotated_columns(observations, holes, capacity, waves.forward, waves.rows)

    def likelihood(self, parts: Parts, observations: Observations, reml: bool) -> Profile:
        flat = observations.integrated(reml)
        few = observations.terms < stream.MOST_COLUMNS and not observations.gaps.ragged
        if few and len(parts[0].wave_series()[0]) == 1:
            return profile(*self._streamed(parts, observations), flat)[0]
        columns, holes = self._columns(observations) if self.columns is None else self.columns
        return modes.likelihood(wave_filters(parts, observations), columns, flat, holes)

    def _streamed(self, parts: Parts, observations: Observations) -> tuple[Array, Array]:
        seen, design = observations.seen[:, :, 0], observations.design
        if self.columns is not None:
            columns, waves = list(self.columns[0][:, 0].swapaxes(0, 1)), None
        else:
            design = jnp.broadcast_to(design, (len(design), seen.shape[1], design.shape[2]))
            columns, waves = (
                [*jnp.moveaxis(design, 2, 0), observations.data[:, :, 0, 0]],
                self.waves,
            )
        logdet, gram = stream.logdet_and_gram(
            parts[0].wave_series(), jnp.sum(observations.noise), columns, seen[:, 0], waves
        )
        if not observations.gaps.total:
            return logdet, gram
        # Traced data may have gaps of a kind that their panel did not declare.
        return jnp.where((seen == seen[:, :1]).all(), logdet, jnp.nan), gram

    def smooth(
        self, parts: Parts, observations: Observations, lead: int | None, horizon: int, after: Any
    ) -> Smoothed:
        filters = wave_filters(parts, observations)
        signals = filters.signals(with_holes(*self._columns(observations)), lead, horizon, after)
        means = self.waves.inverse(signals.means[:, 0, 0]).swapaxes(1, 2)
        field = CellField(means, self.waves.variances(signals.covs[:, 0, 0, 0]))
        return Smoothed(field, *signals[2:])
