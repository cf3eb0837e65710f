"""The forms of the filter. They compute the same things, in ways that suit different hardware."""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from stjax.kalman import adjoint
from stjax.kalman.backward import states_given
from stjax.kalman.forward import Mask, Pass, run_filter
from stjax.kalman.parallel import parallel_likelihood, parallel_states, run_parallel
from stjax.kalman.square_root import run_square_root, square_root_states
from stjax.kalman.statespace import System
from stjax.numerics.gls import Flat, Profile, profile


class Moments(NamedTuple):
    """The states given some of the data, for every column.

    Attributes:
        means: `(time, state, column)`.
        covs: `(time, state, state)`.
        logdet: Of all the data, as is `gram`.
        grams: With a lead, the Gram matrix of the data on which each time's moments rest.
        after: The mean and covariance predicted for the time after the last.
    """

    means: Array
    covs: Array
    logdet: Array
    gram: Array
    grams: Array | None
    after: tuple[Array, Array]


def delayed(grams: Array, lead: int) -> Array:
    """Cumulative Gram matrices as they stood `lead` steps earlier."""
    return jnp.pad(grams, ((lead, 0), (0, 0), (0, 0)))[: len(grams)]


def _moments(run: Pass, states: tuple[Array, Array], lead: int | None) -> Moments:
    grams = None if lead is None else delayed(run.grams(), lead)
    return Moments(*states, run.logdet, run.gram(), grams, (run.next_mean, run.next_cov))


class Form(eqx.Module):
    """A way to run the filter and the smoother on `(time, series, column)` data."""

    loses_digits: ClassVar[bool] = True
    """Whether a huge initial variance costs accuracy."""

    @abc.abstractmethod
    def likelihood(self, system: System, columns: Array, seen: Mask, flat: Flat) -> Profile:
        """The likelihood of the last column; the first `flat` others are integrated out."""

    @abc.abstractmethod
    def moments(self, system: System, columns: Array, seen: Mask, lead: int | None) -> Moments:
        """The states given the data up to `lead` steps before each, or all of it for `None`."""


class Sequential(Form):
    """The covariance filter, step by step, with the hand-written adjoint.

    `steady` looks for a steady state, which is wasted effort when gaps are everywhere.
    """

    steady: bool = eqx.field(static=True, default=True)

    def likelihood(self, system: System, columns: Array, seen: Mask, flat: Flat) -> Profile:
        return adjoint.likelihood(system, columns, seen, flat, steady=self.steady)

    def moments(self, system: System, columns: Array, seen: Mask, lead: int | None) -> Moments:
        run = run_filter(system, columns, seen, steady=self.steady)
        return _moments(run, states_given(system, run, lead), lead)


class Parallel(Form):
    """The covariance filter and its adjoint by associative scans: `O(log T)` deep, for GPUs."""

    def likelihood(self, system: System, columns: Array, seen: Mask, flat: Flat) -> Profile:
        return parallel_likelihood((system, columns), seen, flat)

    def moments(self, system: System, columns: Array, seen: Mask, lead: int | None) -> Moments:
        run = run_parallel(system, columns, seen)
        return _moments(run, parallel_states(system, run, lead), lead)


class SquareRoot(Form):
    """The filter on square roots of covariances, which stay positive in float32."""

    loses_digits: ClassVar[bool] = False

    def likelihood(self, system: System, columns: Array, seen: Mask, flat: Flat) -> Profile:
        run, _ = run_square_root(system, columns, seen)
        return profile(run.logdet, run.gram(), flat)[0]

    def moments(self, system: System, columns: Array, seen: Mask, lead: int | None) -> Moments:
        run, roots = run_square_root(system, columns, seen)
        return _moments(run, square_root_states(system, run, roots, lead), lead)


FORMS: dict[str, Form] = {"sequential": Sequential(), "parallel": Parallel(), "sqrt": SquareRoot()}
