"""Transform a lattice into waves, each of which is an independent series. No `n x n` matrix.

Gaps are regressors with a flat prior, as in the eigen solver.
"""

from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from stjax.models.model import Model
from stjax.models.problem import Observations, Problem
from stjax.models.starg import modes as mode_series
from stjax.numerics.gls import Profile, profile
from stjax.numerics.parameters import is_off, parameters, replace
from stjax.numerics.trigonometric import Waves
from stjax.solvers import modes
from stjax.solvers import spectral_stream as stream
from stjax.solvers.banks import KalmanBank
from stjax.solvers.eigen import rotated_columns, with_holes
from stjax.solvers.holes import Holes, table_cost
from stjax.solvers.solver import Field, Parts, Plan, Posterior, Solver, Task
from stjax.space.sites import Sites


class CellField(Field):
    """Means `(time, site, column)` and variances `(time, site)`, at the fitted sites only."""

    means: Array
    covs: Array

    def at(self, parts: Parts, sites: Sites, targets: Sites, skip: Any) -> tuple[Array, Array]:
        return self.means[:, targets.identity, None], self.covs[:, targets.identity, None]

    def width(self, sites: Sites, steps: int) -> int:
        return self.means.shape[2]


def why_not_plain_noise(model: Model) -> str | None:
    if model.noise_by == "site" or model.known_variance:
        return "it needs the same noise at every site"
    return None


class Spectral(Solver):
    """`O(n T log n)`, with a Kalman filter of the temporal order's size for each wave.

    Attributes:
        settled: Whether the transformed data are the same for all parameter values.
        columns: Those data as waves, once prepared.
    """

    name: ClassVar[str] = "spectral"
    trusts_gaps: ClassVar[bool] = True

    waves: Waves
    settled: bool = eqx.field(static=True)
    columns: tuple[Array, Holes | None] | None = None

    @classmethod
    def plan(cls, model: Model, problem: Problem, task: Task) -> Plan | str:
        waves = model.parts[0].waves() if len(model.parts) == 1 else None
        if waves is None:
            return "it needs one lattice component, whose weights a transform diagonalises"
        if reason := why_not_plain_noise(model):
            return reason
        if task == "precision":
            return "it has no site precisions"
        gaps, (steps, sites, _) = problem.gaps.ragged, problem.shape
        if gaps and task == "update":
            return "it cannot go on from rows with gaps"
        states = model.parts[0].outline(problem.sites)[0] // sites
        cells, columns = (
            float(steps * sites),
            gaps * (task != "likelihood") + problem.design.shape[2] + 1,
        )
        flops = cells * (80 * states**3 + columns * (100 * states**2 + 4 * columns))
        numbers = cells * (6 * states**2 + columns * (4 + 3 * states))
        if task != "likelihood":
            flops += 20 * gaps**3
        elif gaps:
            more = table_cost(gaps, steps, sites)
            flops, numbers = 4 * flops + states * more[0], 3 * numbers + states * more[1]
        if task == "filter":
            flops, numbers = flops + 20 * steps * columns**3, numbers + 6 * steps * columns**2
        return Plan(cls(waves, not parameters(model.transform)), flops, 8 * numbers)

    @property
    def prepares(self) -> bool:
        return self.settled

    def prepare(self, parts: Parts, observations: Observations) -> Self:
        return replace(self, columns=self._columns(observations))

    def _columns(self, observations: Observations) -> tuple[Array, Holes | None]:
        seen, waves = observations.seen, self.waves
        holes = ~seen & seen.any(axis=1, keepdims=True)
        capacity = observations.gaps.ragged
        return rotated_columns(observations, holes, capacity, waves.forward, waves.rows)

    def likelihood(self, parts: Parts, observations: Observations, reml: bool) -> Profile:
        flat = reml * observations.terms
        few = observations.terms < stream.MOST_COLUMNS and not observations.gaps.ragged
        if few and len(parts[0].wave_series()[0]) == 1:
            return profile(*self._streamed(parts, observations), flat)[0]
        columns, holes = self._columns(observations) if self.columns is None else self.columns
        return modes.likelihood(wave_bank(parts, observations), columns, flat, holes)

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

    def posterior(
        self, parts: Parts, observations: Observations, lead: int | None, horizon: int, after: Any
    ) -> Posterior:
        bank = wave_bank(parts, observations)
        signals = bank.signals(with_holes(*self._columns(observations)), lead, horizon, after)
        means = self.waves.inverse(signals.means[:, 0, 0]).swapaxes(1, 2)
        field = CellField(means, self.waves.variances(signals.covs[:, 0, 0, 0]))
        return Posterior(field, *signals[2:])


def wave_bank(parts: Parts, observations: Observations) -> KalmanBank:
    transition, state_cov, initial_cov = mode_series.matrices(*parts[0].wave_series())
    design = jnp.asarray(np.eye(1, len(transition)))
    matrices = {"transition": transition, "state_cov": state_cov, "design": design}
    if not is_off(observations.noise):
        matrices["obs_var"] = observations.noise[0, 0]
    return KalmanBank(matrices, initial_cov, observations.seen.any(axis=1), design[None], None)
