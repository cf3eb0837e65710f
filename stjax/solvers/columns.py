"""What a solver gives for a block of columns: the smoothed field, and the sums of squares."""

import abc
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
from jaxtyping import Array, Float

from stjax.numerics.parameters import replace
from stjax.solvers.solver import Parts
from stjax.space.sites import Sites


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


class Smoothed(NamedTuple):
    """The result of conditioning on columns that are ordered: the solver's own, trend, data.

    Attributes:
        logdet: Of the covariance of the data, and `gram` is `Zᵀ K⁻¹ Z`.
        grams: With a lead, the Gram matrix of the data on which each time rests. The times of a
            list are the `span` steps from its `first_step`.
        after: The state from which later rows can go on.
    """

    field: Field
    logdet: Array
    gram: Array
    grams: Array | None
    after: Any
