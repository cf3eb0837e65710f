"""What a posterior is asked for: targets as arrays, and weighted sums over them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from stjax.models.problem import Problem, by_variable
from stjax.numerics.arrays import Numbers, namespace
from stjax.space.events import Events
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
        arrays = problem.sites, problem.regressors, problem.inputs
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


class Listed(NamedTuple):
    """A request as a list of events, with their `(event, variable, coefficient)` regressors.

    Attributes:
        shape: Of its results.
    """

    events: Events
    design: Numbers
    shape: tuple[int, int, int]

    @classmethod
    def of(cls, request: Request, problem: Problem) -> "Listed":
        events = jax.tree.map(namespace(request.sites).asarray, request.sites)
        times, places, variables = shape = len(request.steps), len(events), problem.shape[2]
        if not isinstance(events, Events):
            span = max(problem.shape[0], int(request.steps.max()) + 1)
            events = Events.mesh(events, request.steps, problem.step, span)
        design = request.design(np.arange(places))
        xp = namespace(design)
        columns = by_variable(xp.asarray(design), variables)
        columns = xp.broadcast_to(columns, (*shape, columns.shape[3]))
        return cls(events, columns.reshape(times * places, variables, columns.shape[3]), shape)

    def weights(self, sums: list[Sum]) -> Any:
        """A SciPy array from the cells to each `(sum, time, variable)`."""
        from scipy.sparse import csr_array

        (times, _, variables), rows, cells = self.shape, [], []
        for number, (members, weights) in enumerate(sums):
            time, place, variable = np.indices(weights.shape).reshape(3, -1)
            rows.append((number * times + time) * variables + variable)
            cells.append(np.ravel_multi_index((time, members[place], variable), self.shape))
        values = np.concatenate([total.weights.ravel() for total in sums])
        shape = len(sums) * times * variables, int(np.prod(self.shape))
        return csr_array((values, (np.concatenate(rows), np.concatenate(cells))), shape)


def chunks(total: int, size: int) -> list[np.ndarray]:
    """Indices in pieces of one length, the last padded with repeats, so that one program serves."""
    size = -(-total // -(-total // max(size, 1)))
    return [np.arange(start, start + size).clip(max=total - 1) for start in range(0, total, size)]
