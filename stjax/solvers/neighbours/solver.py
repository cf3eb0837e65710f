"""`Neighbours`: the settings of the approximation, and its sets for given data."""

import numbers
import re
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from stjax.data.points import Data
from stjax.models.model import Model
from stjax.models.pairs import why_no_pairs
from stjax.models.point_encoder import encode
from stjax.models.problem import Observations, Problem, observe
from stjax.models.separable import Separable
from stjax.numerics import compiling
from stjax.numerics.arrays import in_float64, is_traced
from stjax.numerics.gls import Profile
from stjax.numerics.memory import TooLargeError, memory_limit
from stjax.numerics.parameters import check_parameters, replace
from stjax.solvers import costs
from stjax.solvers.criteria import evaluate
from stjax.solvers.neighbours import nearness
from stjax.solvers.neighbours.cells import Readings, readings_of
from stjax.solvers.neighbours.likelihood import Sets, likelihood
from stjax.solvers.neighbours.posterior import VecchiaPosterior
from stjax.solvers.posterior import SINGULAR, Evaluation
from stjax.solvers.solver import Parts
from stjax.space.events import as_events
from stjax.space.kernels import White
from stjax.space.neighbourhoods import coarse_to_fine
from stjax.time.simple import Static

_CHUNK = 2**18
"""How many covariances one chunk holds, so that its matrices stay in the processor's cache."""


class Neighbours(eqx.Module):
    """The block Vecchia approximation, as a `solver=`.

    Readings are ordered from coarse to fine, and each block of close ones is conditioned on `count`
    earlier ones near it. It is exact when `count` covers all the readings.

    Args:
        count: The neighbours of each block. The cost grows about as its square.
        block: The readings in each block.
    """

    name: ClassVar[str] = "neighbours"

    count: int = eqx.field(static=True)
    block: int = eqx.field(static=True)
    sets: Sets | None = eqx.field(repr=False)
    speeds: Any = eqx.field(repr=False)
    share: Any = eqx.field(repr=False)

    def __init__(self, count: int = 32, block: int = 16) -> None:
        for name, value in {"count": count, "block": block}.items():
            if not isinstance(value, numbers.Integral) or isinstance(value, bool) or value < 1:
                raise ValueError(f"{name} is {value!r}, but it must be a whole number from 1")
        self.count, self.block = int(count), int(block)
        self.sets = self.speeds = self.share = None

    @property
    def text(self) -> str:
        """The form in which files and the command give it."""
        return f"neighbours(count={self.count}, block={self.block})"

    @in_float64
    def on(self, data: Data, model: Model | None = None) -> Self:
        """With its sets built for these data, so that `st.loglik` is a pure function.

        A `model` with values for its parameters says how to weigh time against distance. Without
        one, the next time is as near as the next place. The sets also serve other values at the
        same places and times, so long as no gap is filled.
        """
        encoder = encode(model or Model(Separable(White(), Static())), data)
        if model is not None:
            check_parameters(model := encoder.bind(model), complete=True)
        return self.built(() if model is None else model.parts, encoder.problem(data))

    def built(self, parts: Parts, problem: Problem) -> Self:
        """With sets that suit these components. Sets that already do are kept."""
        events, held = readings_of(problem)
        speeds = nearness.speeds(() if is_traced(parts) else parts, events.take(held))
        if self.sets is not None and np.array_equal(speeds, self.speeds):
            return self
        count, cells = min(self.count, len(held)), problem.shape[2] * (self.count + self.block)
        if 8 * 40 * min(cells, problem.values.size) ** 2 > memory_limit():
            raise TooLargeError(f"count={self.count} neighbours need too much memory; use fewer")
        order = coarse_to_fine(nearness.layouts(events.take(held), speeds), count, self.block)
        members = np.hstack([order.neighbours, order.blocks])
        members = np.where(members >= 0, held[members], -1).astype(np.int32)
        each = _CHUNK // (members.shape[1] * problem.shape[2]) ** 2
        sets, share = _in_chunks(members, order.level, self.block, max(each, 1))
        return replace(self, sets=sets, speeds=np.array(speeds), share=share)

    def flops(self, parts: Parts, problem: Problem) -> float:
        """Of a value and gradient, once the sets are built."""
        assert self.sets is not None
        cells = self.sets.members.shape[2] * problem.shape[2]
        each = costs.Work(factors=3 * cells**3, elements=(15 + 15 * len(parts)) * cells**2)
        return costs.flops(each, times=int(np.count_nonzero(self.sets.weights)))

    def sampled(self) -> Self:
        """With weights by which a sample of the sets stands for all, for a rough fit."""
        return replace(self, sets=replace(self.sets, weights=self.share))

    def check(self, model: Model, problem: Problem) -> None:
        """Raise unless the model has a covariance between pairs, and the sets suit the data."""
        if reason := why_not(model, problem):
            raise ValueError(f"the neighbours solver cannot take this model: {reason}")
        if self.sets is not None and not is_traced(self.sets, problem.values):
            blocks = self.sets.members[..., -self.block :]
            seen = np.flatnonzero(~np.isnan(problem.values).all(axis=2))
            if blocks.max() >= np.prod(problem.shape[:2]) or not np.isin(seen, blocks).all():
                raise ValueError(
                    "these neighbours were built on other data; use st.Neighbours(...).on(data)"
                )

    def likelihood(
        self, parts: Parts, observations: Observations, reml: bool, step: float
    ) -> Profile:
        assert self.sets is not None
        readings = Readings.of(observations, step)
        found = likelihood((parts, readings), self.sets, reml * observations.terms)
        blocks = self.sets.members[..., -self.block :]
        covered = (readings.seen[blocks] & (blocks >= 0)[..., None]).sum() == readings.seen.sum()
        return found._replace(value=jnp.where(covered, found.value, jnp.nan))

    def evaluate(self, model: Model, problem: Problem, reml: bool) -> Evaluation:
        """The log-likelihood and the trend, once the sets are built."""
        observations, centring = observe(model, problem)
        result = self.likelihood(model.parts, observations, reml, problem.step)
        return evaluate(result, centring, observations.seen.sum(), problem.design_logdet, reml)

    def condition(
        self, model: Model, problem: Problem, known: Evaluation | None = None
    ) -> VecchiaPosterior:
        """`known` is the trend that a fit has already found; its `value` is not used."""
        self.check(model, problem)
        if known is None:
            built = self.built(model.parts, problem) if self.sets is None else self
            known = jax.tree.map(np.asarray, _evaluate(built, model, problem))
            if not np.isfinite(known.value):
                raise ValueError(SINGULAR)
        return VecchiaPosterior(model, problem, known, self.count)


@compiling.jit
def _evaluate(solver: Neighbours, model: Model, problem: Problem) -> Evaluation:
    return solver.evaluate(model, problem, False)


def why_not(model: Model, problem: Problem) -> str | None:
    sites = problem.sites
    return why_no_pairs(model, as_events(sites, 1, problem.step))


def as_neighbours(solver: Any) -> Neighbours | None:
    """What `solver=` asks for, if that is this approximation."""
    if isinstance(solver, Neighbours):
        return solver
    if not isinstance(solver, str):
        raise TypeError(f"solver must be a name or st.Neighbours(...), not {solver!r:.40}")
    if not solver.startswith("neighbours"):
        return None
    setting = r"\s*(?:count|block)\s*=\s*\d+\s*"
    if not re.fullmatch(rf"neighbours(\((?:{setting}(?:,{setting})?)?\))?", solver):
        raise ValueError(f"solver is {solver!r}; write it as 'neighbours(count=60, block=16)'")
    return Neighbours(**{k: int(v) for k, v in re.findall(r"(\w+)\s*=\s*(\d+)", solver)})


_SAMPLE = 160
"""How many sets of each level a rough fit uses."""


def _in_chunks(members: np.ndarray, level: np.ndarray, size: int, each: int) -> tuple[Sets, Any]:
    """The sets in chunks of about `each`, and the weights of a sample, whose sets come first."""
    counts = np.bincount(level)
    sampled = np.arange(len(level)) - (counts.cumsum() - counts)[level] < _SAMPLE
    share = sampled * np.maximum(counts / _SAMPLE, 1)[level]
    order = np.argsort(~sampled, kind="stable")
    count = -(-len(members) // each)
    shape = (count, -(-len(members) // count))

    def arranged(array: np.ndarray, blank: int) -> np.ndarray:
        padding = np.full((np.prod(shape) - len(array), *array.shape[1:]), blank, array.dtype)
        return np.concatenate([array[order], padding]).reshape(*shape, *array.shape[1:])

    return Sets(arranged(members, -1), arranged(np.ones(len(level)), 0), size), arranged(share, 0)
