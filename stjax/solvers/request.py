"""What a posterior is asked for: targets as arrays, and weighted sums over them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from stjax.models.problem import Problem
from stjax.numerics.arrays import Numbers
from stjax.space.sites import Sites


class Moments(NamedTuple):
    """A mean and a variance on the model's scale. Where nothing is known they are NaN and inf."""

    mean: Float[Numbers, "time target variable"]
    variance: Float[Numbers, "time target variable"]


class Request(NamedTuple):
    """Targets: each of `sites` at each of `steps`, or a list of `Events` with the one step 0.

    Attributes:
        steps: The times, counted from the first of the fitted data. They are never traced.
        design: The trend's `(time or 1, site or 1, term)` columns, for some indices of the sites.
        inputs: The exogenous series from a given step to the last of `steps`.
        at_known_sites: Whether every target is known to be a fitted station.
    """

    sites: Sites
    steps: np.ndarray
    design: Callable[[np.ndarray], Numbers]
    inputs: Callable[[int], dict[str, Numbers]]
    at_known_sites: bool = False

    @classmethod
    def of_arrays(
        cls, steps: np.ndarray, sites: Sites, design: Numbers, inputs: dict[str, Numbers]
    ) -> "Request":
        """From the whole design, and the inputs from the first step."""

        def part(chunk: np.ndarray) -> Numbers:
            return design if design.shape[1] == 1 else design[:, chunk]

        return cls(sites, steps, part, lambda first: {k: v[first:] for k, v in inputs.items()})

    @classmethod
    def at_cells_of(cls, problem: Problem) -> "Request":
        arrays = problem.sites, problem.design, problem.inputs
        return cls.of_arrays(np.arange(problem.shape[0]), *arrays)._replace(at_known_sites=True)

    def arrays(self) -> tuple[Sites, Numbers, dict[str, Numbers]]:
        """What `of_arrays` takes after the steps."""
        return self.sites, self.design(np.arange(len(self.sites))), self.inputs(0)

    def take(self, index: np.ndarray) -> "Request":
        """At some of the sites."""
        return self._replace(
            sites=self.sites.take(index), design=lambda chunk: self.design(index[chunk])
        )


class Sum(NamedTuple):
    """Some of the targets, with `(time, target, variable)` weights.

    Each time and each variable has a total of its own.
    """

    members: np.ndarray
    weights: np.ndarray


def chunks(total: int, size: int) -> list[np.ndarray]:
    """Indices in pieces of one length, the last padded with repeats, so that one program serves."""
    size = -(-total // -(-total // max(size, 1)))
    return [np.arange(start, start + size).clip(max=total - 1) for start in range(0, total, size)]
