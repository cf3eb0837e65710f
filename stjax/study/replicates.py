"""Drawing and fitting the replicates of one scenario."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from stjax.estimation.estimator import Estimates, Estimator
from stjax.estimation.staging import has_stages
from stjax.models.limits import Limits
from stjax.models.problem import Problem
from stjax.models.simulation import Simulator, draw_values
from stjax.numerics.arrays import Numbers, namespace
from stjax.numerics.optimize import Curvature
from stjax.numerics.parameters import replace
from stjax.study.devices import Batching, map_batch
from stjax.study.lagged import LaggedProducts
from stjax.study.staged import on_host

_PILOTS = range(2**32 - 1, 2**32 - 21, -1)
"""Indices that no replicate reaches."""

STATUSES = ("converged", "no standard errors", "not converged", "no likelihood", "invalid draw")
"""The first two are converged fits; in the second, some estimate is on a boundary or a ridge."""


class Records(NamedTuple):
    """Fitted replicates, one to a row.

    Attributes:
        values: Laid out like `Estimates.values`, as is `stderr`.
        status: Positions in `STATUSES`.
    """

    replicate: np.ndarray
    values: np.ndarray
    stderr: np.ndarray
    loglik: np.ndarray
    evaluations: np.ndarray
    status: np.ndarray

    @classmethod
    def join(cls, parts: Sequence["Records"], n: int) -> "Records":
        """The replicates below `n`, in order and once each."""
        whole = cls(*map(np.concatenate, zip(*parts, strict=True)))
        numbers, rows = np.unique(whole.replicate, return_index=True)
        return cls(*(column[rows[numbers < n]] for column in whole))


class Source(NamedTuple):
    """What data sets are drawn from: the raw bits of a key, and the truth."""

    bits: np.ndarray
    generator: str
    simulator: Simulator

    def draw(self, indices: Any, batching: Batching) -> np.ndarray:
        """`(replicate, time, site, variable)` values."""
        return map_batch(_draw, self, np.asarray(indices, dtype=np.uint32), batching, light=True)

    def pilot(self, batching: Batching) -> np.ndarray:
        """The values of one valid data set that is no replicate, and that sets the searches up."""
        for index in _PILOTS:
            if self.is_valid(values := self.draw([index], batching))[0]:
                return values[0]
        raise ValueError(
            "draws from the truth are not finite: it is not stationary, not valid at these sites, "
            "or reaches beyond what its transform can undo"
        )

    def is_valid(self, values: np.ndarray) -> np.ndarray:
        """Whether each draw has numbers in all the cells that are to be observed."""
        return (np.isfinite(values) == np.isfinite(self.simulator.problem.values)).all(
            axis=(1, 2, 3)
        )


def _draw(source: Source, index: Array) -> Array:
    key = jax.random.wrap_key_data(jax.numpy.asarray(source.bits), impl=source.generator)
    key = jax.random.fold_in(key, index)
    return draw_values(key, source.simulator)


class _Search(NamedTuple):
    """What the fits of all replicates share."""

    estimator: Estimator
    problem: Problem
    guess: Curvature
    limits: Limits | None

    def problem_of(self, values: Numbers) -> Problem:
        flags = None if self.limits is None else self.limits.flags(values)
        return replace(self.problem, values=values, censored=flags)


def _fit(shared: _Search, values: Array) -> dict[str, Any]:
    return _with_errors(shared.estimator.run(shared.problem_of(values), guess=shared.guess))


def _with_errors(found: Estimates) -> dict[str, Any]:
    return found._asdict() | {"spread": namespace(found).linalg.norm(found.spread, axis=1)}


@dataclasses.dataclass
class Job:
    """Called with indices, it returns the `Records` of those replicates. It can be pickled.

    Attributes:
        problem: Of the fitted model, holding the pilot data.
        unset: For each coordinate of the search, whether the user gave no starting value.
    """

    source: Source
    estimator: Estimator
    problem: Problem
    unset: np.ndarray
    batching: Batching

    @functools.cached_property
    def _search(self) -> _Search:
        """A regular pilot fit lends its Hessian and missing starts."""
        estimator, size = self.estimator, len(self.unset)
        reported = len(estimator.to_terms) + sum(int(np.prod(s)) for s in estimator.free.shapes)
        guess = Curvature(np.ones(size), np.eye(size), np.zeros((reported, size)))
        shared = _Search(estimator, self.problem, guess, self.source.simulator.limits)
        if not size:
            return shared
        pilot = self._fit(shared, np.asarray(self.problem.values)[None])
        pilot = jax.tree.map(lambda x: x[0], pilot)
        if not pilot["converged"] or pilot["curvature"].values.min() < 1:
            return shared
        start = np.where(self.unset, pilot["place"], estimator.start)
        return shared._replace(estimator=replace(estimator, start=start), guess=pilot["curvature"])

    def _fit(self, shared: _Search, values: np.ndarray) -> dict[str, Any]:
        if has_stages(self.estimator):
            found = [_with_errors(on_host(shared.estimator, shared.problem_of(v))) for v in values]
            return jax.tree.map(lambda *fits: np.stack(fits), *found)
        light = isinstance(getattr(self.estimator.criterion, "solver", None), LaggedProducts)
        return map_batch(_fit, shared, values, self.batching, light=light)

    def __call__(self, indices: np.ndarray) -> Records:
        values = self.source.draw(indices, self.batching)
        found = self._fit(self._search, values)
        faults = [
            ~self.source.is_valid(values),
            ~np.isfinite(found["loglik"]),
            ~found["converged"],
            found["flat"].any(axis=1) | found["at_edge"].any(axis=1),
        ]
        lost = (faults[0] | faults[1])[:, None]
        return Records(
            indices,
            np.where(lost, np.nan, found["values"]),
            np.where(lost, np.nan, found["spread"]),
            np.where(lost[:, 0], np.nan, found["loglik"]),
            found["evaluations"],
            np.select(faults, [4, 3, 2, 1], 0),
        )
