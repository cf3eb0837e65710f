"""What every solver offers."""

import abc
from typing import Any, ClassVar, Literal, NamedTuple, Self

import equinox as eqx
import jax
from jaxtyping import Array, Float

from stjax.models.component import Component
from stjax.models.model import Model
from stjax.models.problem import Observations, Problem
from stjax.numerics.gls import Profile
from stjax.numerics.memory import memory_limit
from stjax.numerics.parameters import replace
from stjax.solvers import costs
from stjax.solvers.precision import Precision, held_out_errors
from stjax.space.sites import Sites

Parts = tuple[Component, ...]

Task = Literal["likelihood", "smooth", "filter", "update", "precision"]
"""`filter` conditions on past data only, and `update` also goes on from an earlier state."""


class Plan(NamedTuple):
    """A solver, with rough counts of the arithmetic and the memory that a task would take."""

    solver: "Solver"
    flops: float
    bytes: float
    compiling: float = costs.COMPILING

    def seconds(self, passes: float) -> float:
        """Roughly, on two cores, with the wait for the compiler."""
        return self.compiling + passes * self.flops / costs.FLOPS_PER_SECOND

    def plus(self, work: costs.Work) -> "Plan":
        return self._replace(flops=self.flops + costs.flops(work))


def cheapest(*offers: Plan | str) -> Plan | str:
    """Among one solver's ways, those that fit in memory first; or else the last reason."""
    plans = [offer for offer in offers if not isinstance(offer, str)]
    return min(plans, key=lambda p: (p.bytes > memory_limit(), p.flops), default=offers[-1])


def window(tree: Any, first: Any, count: int) -> Any:
    """`count` rows of every array in `tree`, from the row `first`."""
    return jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, first, count), tree)


class Field(eqx.Module):
    """The posterior of the sum of the components, for every column of the data."""

    timed: ClassVar[tuple[str, ...]] = ("means", "covs")
    """The fields that have time as their first axis."""

    def during(self, first: Any, count: int) -> Self:
        """The field at `count` times from `first`."""
        return replace(self, **{k: window(getattr(self, k), first, count) for k in self.timed})

    @abc.abstractmethod
    def at(
        self, parts: Parts, sites: Sites, targets: Sites, skip: Any
    ) -> tuple[Float[Array, "time target variable column"], Float[Array, "time target variable"]]:
        """Means and variances at `targets`. The first time is the one numbered `skip`."""

    def width(self, sites: Sites, steps: int) -> int:
        """Roughly how many numbers `at` holds for each of `steps` times and each target."""
        return len(sites)


class Posterior(NamedTuple):
    """The result of conditioning on columns that are ordered: the solver's own, trend, data.

    Attributes:
        logdet: Of the covariance of the data, and `gram` is `Zᵀ K⁻¹ Z`.
        grams: With a lead, the Gram matrix of the data on which each time rests.
        after: The state from which later rows can go on.
    """

    field: Field
    logdet: Array
    gram: Array
    grams: Array | None
    after: Any


class Solver(eqx.Module):
    """An exact method for models of some structure."""

    name: ClassVar[str]
    trusts_gaps: ClassVar[bool] = False
    """Whether its likelihood may take data that declare no gaps as complete, without looking."""

    @classmethod
    @abc.abstractmethod
    def plan(cls, model: Model, problem: Problem, task: Task) -> Plan | str:
        """What the task would cost, or why this solver cannot do it. Allocates nothing."""

    def for_many_solves(self, parts: Any, observations: Observations) -> Any:
        """What `likelihood` takes in place of `parts`, where only the data and the noise change."""
        return parts

    def prepare(self, parts: Parts, observations: Observations) -> "Solver":
        """This solver, holding whatever it can compute once for all parameter values."""
        return self

    @property
    def prepares(self) -> bool:
        return False

    @abc.abstractmethod
    def likelihood(self, parts: Parts, observations: Observations, reml: bool) -> Profile:
        """With the trend profiled out, or integrated out under `reml`. It comes last among the
        regressors."""

    @abc.abstractmethod
    def posterior(
        self, parts: Parts, observations: Observations, lead: int | None, horizon: int, after: Any
    ) -> Posterior:
        """The field at each time, and `horizon` more, given the data up to `lead` steps before.

        A `lead` of `None` uses all the data. `after` is that of the rows before these, or `None`.
        """

    def precision(self, parts: Parts, observations: Observations) -> Precision:
        raise NotImplementedError(f"the {self.name} solver has no site precisions")

    def held_out(self, parts: Parts, observations: Observations) -> tuple[Array, Array]:
        """Each reading's error, and its variance, when it is predicted from the other sites."""
        return held_out_errors(self.precision(parts, observations), observations.seen)
