"""What a temporal process must say about itself."""

import functools
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from stjax.kalman import prior
from stjax.kalman.operators import to_array
from stjax.kalman.simulation import simulate_columns
from stjax.kalman.statespace import StateSpace
from stjax.numerics.constraints import Groups
from stjax.numerics.linalg import inverse_cholesky
from stjax.time import toeplitz

Inputs = Mapping[str, Any]
"""Exogenous series by name, each `(time,)`."""

MOST_LAGS = 5000
"""A longer state would take gigabytes before any solver could refuse it."""


class Lags(NamedTuple):
    """Differences of time, of either sign and any shape.

    Attributes:
        elapsed: In days for dates, and otherwise in the times' own unit.
        steps: In whole steps, each less than `span`; `None` if the times are uneven.
        since: The steps from which they are counted, which matter if a process is not stationary.
    """

    elapsed: Any
    steps: Any
    span: int
    since: Any = None


class Layout(eqx.Module):
    """The series that a component asks a process to describe.

    Attributes:
        size: How many there are.
        dynamics: Which share coefficients unless the process says otherwise; `None` is a full VAR.
        variances: Which share a variance likewise; `None` is a full covariance.
    """

    size: int = eqx.field(static=True)
    dynamics: Groups | None = eqx.field(static=True, default=None)
    variances: Groups | None = eqx.field(static=True, default=None)


class Process(eqx.Module):
    """A zero-mean Gaussian process in discrete time, of one or more series.

    A subclass defines `state_space` or, if it is stationary but not Markov, `autocovariance`.
    """

    white: ClassVar[bool] = False
    """Whether different times are independent."""

    constant: ClassVar[bool] = False
    """Whether it takes the same value at all times."""

    def state_space(self) -> StateSpace:
        """The time-invariant state-space form, with one row of the design for each series."""
        raise NotImplementedError(f"{type(self).__name__} has no state-space form")

    def autocovariance(self, lags: int) -> Float[Array, "lag series series"]:
        """`Cov(x[t + u], x[t])` for `u` from 0 to `lags - 1`."""
        if not self.stationary:
            raise ValueError(f"{type(self).__name__} is not stationary: it has no autocovariance")
        return prior.autocovariance(self.state_space(), lags)

    def at_lags(self, lags: Lags) -> Float[Array, "*shape series series"]:
        """`Cov(x[t + u], x[t])` for each lag `u`. A diffuse start is left out."""
        if self.constant or self.white:
            related = (lags.elapsed == 0) | self.constant
            return related[..., None, None] * self.autocovariance(1)[0]
        if not self.stationary:
            return self.joint_cov(lags.span).swapaxes(1, 2)[lags.since + lags.steps, lags.since]
        table = self.autocovariance(lags.span)
        both_ways = jnp.concatenate([table[:0:-1].swapaxes(1, 2), table])
        return both_ways.at[lags.steps + lags.span - 1].get(mode="promise_in_bounds")

    @property
    def markov_order(self) -> int | None:
        """The lags on which each value rests, if the process has `innovations`."""
        return None

    def innovations(self, steps: int) -> Float[Array, "time lag series series"]:
        """`B` such that each `Σ B[t, j] x[t - j]` is standard normal, and independent of the past.

        Each `B[t, 0]` is lower triangular. These give the process a banded precision.
        """
        raise NotImplementedError(f"{type(self).__name__} has no banded precision")

    @property
    def any_lag(self) -> bool:
        """Whether `at_lags` takes lags that are not whole steps."""
        return self.constant or self.white

    @property
    def markov(self) -> bool:
        return type(self).state_space is not Process.state_space

    @property
    def stationary(self) -> bool:
        """A state-space form counts as stationary if it leaves its start to the default."""
        if not self.markov:
            return True
        form = self.outline()
        return form.initial_cov is None and not form.diffuse

    @property
    def input_names(self) -> tuple[str, ...]:
        """The exogenous series that drive its mean."""
        return ()

    def outline(self) -> StateSpace:
        """The state-space form with shapes in place of arrays."""
        leaves, structure = jax.tree.flatten(self)
        shapes = [
            jax.ShapeDtypeStruct(x.shape, jax.dtypes.canonicalize_dtype(x.dtype))
            if eqx.is_array(x)
            else x
            for x in leaves
        ]
        return _outline(structure, *shapes)

    def bind(self, layout: Layout) -> Self:
        """The process with its parameters broadcast to `layout.size` series."""
        return self

    def start(self, series: np.ndarray, inputs: Inputs) -> Self:
        """Fill unset parameters from `(time, replicate, series)` data with gaps, in NumPy."""
        return self

    def response(
        self, inputs: Inputs, memory: Any = None
    ) -> tuple[Float[Array, "time series"], Any]:
        """The response to the inputs, and the `memory` from which later times go on."""
        raise NotImplementedError(f"{type(self).__name__} takes no inputs")

    def marginal_variance(self, steps: int, skip: Any = 0) -> Float[Array, "#time series"]:
        """The variance of each series at `steps` times, from the one numbered `skip`."""
        if self.stationary:
            return jnp.diag(self.autocovariance(1)[0])[None]
        form = self.state_space()
        design, covs = to_array(form.design), prior.state_covariances(form, steps, skip)
        return jnp.einsum("va,tab,vb->tv", design, covs, design)

    def joint_cov(self, steps: int) -> Float[Array, "time series time series"]:
        """The covariance of the first `steps` times."""
        if self.stationary:
            return toeplitz.expand(self.autocovariance(steps))
        form = self.state_space()
        return prior.cross_covariance(form, steps, to_array(form.design))

    def simulate(self, key: PRNGKeyArray, steps: int, count: int) -> Float[Array, "time series n"]:
        """`count` exact, independent draws."""
        if self.markov:
            return simulate_columns(key, self.state_space(), steps, count).observations
        autocov = self.autocovariance(steps)
        return toeplitz.colour(autocov, jax.random.normal(key, (*autocov.shape[:2], count)))


@functools.lru_cache(maxsize=256, typed=True)
def _outline(structure: Any, *shapes: Any) -> StateSpace:
    """Every solver asks for it whenever it plans, and tracing takes milliseconds."""
    process = jax.tree.unflatten(structure, shapes)
    return eqx.filter_eval_shape(type(process).state_space, process)


def whitening(cov: Any) -> Array:
    """The inverse of a covariance's Cholesky factor."""
    return inverse_cholesky(jnp.asarray(cov))[0]
