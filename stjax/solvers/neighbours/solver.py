"""`Neighbours`: the settings of the approximation, and its sets for given data."""

import numbers
import re
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from stjax.data.readings import Data
from stjax.models.encoder import Encoder
from stjax.models.model import Model
from stjax.models.pairs import why_no_pairs
from stjax.models.problem import Observations, Problem, observe
from stjax.models.separable import Separable
from stjax.numerics.arrays import in_float64, is_traced, namespace
from stjax.numerics.gls import Profile
from stjax.numerics.memory import TooLargeError, memory_limit
from stjax.numerics.parameters import check_parameters, replace
from stjax.solvers import costs, effects
from stjax.solvers.criteria import evaluate
from stjax.solvers.neighbours.cells import Readings, tracing
from stjax.solvers.neighbours.likelihood import Operands, likelihood
from stjax.solvers.neighbours.posterior import Search, VecchiaPosterior
from stjax.solvers.neighbours.sets import Sets, split_static
from stjax.solvers.neighbours.standard_errors import understatement, warning
from stjax.solvers.neighbours.tiles import Tiles
from stjax.solvers.posterior import Evaluation
from stjax.solvers.solver import Parts, Plan, Solver, Task
from stjax.space.events import Events, as_events
from stjax.space.kernels import White
from stjax.space.markov import markov_kernels
from stjax.time.simple import Static


class Neighbours(Solver):
    """The block Vecchia approximation, as a `solver=`.

    Readings are ordered from coarse to fine, and each block of close ones is conditioned on `count`
    earlier ones near it. It is exact when `count` covers all the readings.

    Args:
        count: The neighbours of each block. The cost grows about as its square.
        block: The readings in each block.
    """

    name: ClassVar[str] = "neighbours"
    exact: ClassVar[bool] = False

    count: int = eqx.field(static=True)
    block: int = eqx.field(static=True)
    sets: Sets | None = eqx.field(repr=False)
    speeds: Any = eqx.field(repr=False)
    share: Any = eqx.field(repr=False)
    tiles: Tiles | None = eqx.field(repr=False)
    provisional: bool | None = eqx.field(static=True, repr=False, metadata={"optional": True})
    """Whether a search built the sets, and so may build them again."""

    def __init__(self, count: int = 32, block: int = 16) -> None:
        for name, value in {"count": count, "block": block}.items():
            if not isinstance(value, numbers.Integral) or isinstance(value, bool) or value < 1:
                raise ValueError(f"{name} is {value!r}, but it must be a whole number from 1")
        self.count, self.block = int(count), int(block)
        self.sets = self.speeds = self.share = self.tiles = self.provisional = None

    @property
    def text(self) -> str:
        """The form in which files and the command give it."""
        return f"neighbours(count={self.count}, block={self.block})"

    @in_float64
    def on(self, data: Data, model: Model | None = None) -> Self:
        """With its sets built for these data, so that its likelihood and posterior are pure.

        A `model` with values for its parameters says how to weigh time against distance. Without
        one, the next time is as near as the next place. The sets also serve other values at the
        same places and times, so long as no gap is filled.
        """
        encoder = Encoder(model or Model(Separable(White(), Static())), data)
        if model is not None:
            check_parameters(model := encoder.bind(model), complete=True)
        problem = encoder.problem(data)
        if model is not None and effects.are_regressors(model, problem):
            model, problem = effects.for_planning(model, problem)
        parts = () if model is None else model.parts
        tiles = Search(parts, problem, self.count, self.block).tiler.tiles()
        return replace(replace(self, sets=None).built(parts, problem), tiles=tiles)

    def built(self, parts: Parts, problem: Problem) -> Self:
        """With sets that suit these components. Sets that already do are kept."""
        search = Search(parts, problem, self.count, self.block)
        speeds = search.speeds(search.local)
        if self.sets is not None and np.array_equal(speeds, self.speeds):
            return self
        cells = problem.shape[2] * (self.count + self.block)
        if 8 * 40 * min(cells, problem.values.size) ** 2 > memory_limit():
            raise TooLargeError(f"count={self.count} neighbours need too much memory; use fewer")
        sets, share = search.sets_and_sample
        return replace(self, sets=sets, speeds=np.array(speeds), share=share)

    def cost(self, model: Model, problem: Problem, task: Task = "likelihood") -> Plan:
        sets, cells = self._sizes(problem)
        return Plan(self, self.flops(model.parts, problem), 8.0 * sets * cells * self.block)

    def _sizes(self, problem: Problem) -> tuple[int, int]:
        """The number of sets, and of cells in each."""
        if self.sets is None:
            size = min(self.count + self.block, problem.values.size)
            sets = -(-int(np.isfinite(problem.values).any(axis=2).sum()) // self.block)
        else:
            size, sets = self.sets.members.shape[2], int(np.count_nonzero(self.sets.weights))
        return sets, size * problem.shape[2]

    def flops(self, parts: Parts, problem: Problem) -> float:
        """Of a value and gradient."""
        (sets, cells), variables = self._sizes(problem), problem.shape[2]
        each = costs.Work(factors=3 * cells**3, elements=(15 + 15 * len(parts)) * cells**2)
        flops, stations = costs.flops(each, times=sets), self.sets and self.sets.stations
        if stations is not None and split_static(parts, problem.sites, stations)[0]:
            effects = len(stations.first) * variables
            flops = 2 * flops + costs.flops(costs.Work(factors=9 * effects**3))
        return flops

    def for_search(self, model: Model, problem: Problem) -> Self:
        """With sets for this model, unless the user has built some."""
        if self.sets is not None:
            return self
        return replace(self.built(model.parts, problem), provisional=True)

    def refined(self, model: Model, problem: Problem) -> Self:
        return self.built(model.parts, problem) if self.provisional else self

    def rough(self) -> Self:
        return self.sampled()

    def sampled(self) -> Self:
        """With weights by which a sample of the sets stands for all, for a rough fit."""
        return replace(self, sets=replace(self.sets, weights=self.share))

    def check(self, model: Model, problem: Problem) -> None:
        """Raise unless the model has a covariance between pairs, and the sets suit the data."""
        if reason := why_not(model, problem):
            raise ValueError(
                f"the neighbours solver cannot take this model: {reason}; or use solver='auto' for "
                "an exact one that can"
            )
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
        static, others = split_static(parts, observations.sites, self.sets.stations)
        found = likelihood(
            Operands(static, others, readings), self.sets, observations.integrated(reml)
        )
        return found._replace(value=jnp.where(self.sets.cover(readings.seen), found.value, jnp.nan))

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
        tiles, sites = self.tiles, problem.sites
        search = None if tiles else Search(model.parts, problem, self.count, self.block)
        checkable = isinstance(sites, Events) and not tracing(tiles, sites)
        if tiles and checkable and not tiles.labels.suit(sites):
            raise ValueError(
                "readings at one place and time differ in the covariates that this model reads; "
                "use st.Neighbours(...).on(data, model)"
            )
        return VecchiaPosterior.of(model, problem, known, self.count, self.sets, self.tiles, search)

    def trend_warning(
        self, model: Model, problem: Problem, to_terms: np.ndarray, terms: Sequence[str]
    ) -> str | None:
        if not terms or np.isfinite(problem.values).any(axis=2).sum() <= self.count + self.block:
            return None
        sets = self.built(model.parts, problem).sets if self.sets is None else self.sets
        assert sets is not None
        return warning(understatement(model, problem, sets, to_terms), terms, self.count)


def why_not(model: Model, problem: Problem) -> str | None:
    if fields := markov_kernels(model):
        return f"{type(fields[0]).__name__} has a sparse precision, and needs no approximation"
    sites = jax.tree.map(namespace(problem.sites).asarray, problem.sites)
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
