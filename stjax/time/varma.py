"""Autoregressions and ARMA processes of any number of series."""

from typing import Any, Literal, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from stjax.kalman.statespace import StateSpace
from stjax.numerics.parameters import replace
from stjax.time.linear import Autoregression, MovingAverage, check_order
from stjax.time.process import Layout, whitening
from stjax.time.shapes import Structure


class AR(Autoregression):
    """The stationary autoregression `x[t] = ar[0] x[t-1] + ... + ar[p-1] x[t-p] + e[t]`.

    Args:
        p: The number of lags.
        ar: `(lag, series, series)`; a number, or one for each lag, multiplies the identity.
        cov: The covariance of the innovation `e`.
        coefficients: `"full"`, `"diagonal"` or `"common"`. The default is full in `Separable`;
            in `LowRank` all the fields of a variable share one autoregression.
        covariance: The same choice for `cov`. The default is full in `Separable`; in `LowRank`
            it is a variance for each field, or for each resolution.
        start: `"zero"` takes the values before the first time as 0, as CARBayesST does.
    """

    from_zero: Literal[True] | None = eqx.field(
        static=True, default=None, repr=False, metadata={"optional": True}
    )

    def __init__(
        self,
        p: int = 1,
        ar: Any = None,
        cov: Any = None,
        *,
        coefficients: Structure = None,
        covariance: Structure = None,
        start: Literal["stationary", "zero"] = "stationary",
    ) -> None:
        if start not in ("stationary", "zero"):
            raise ValueError(f"start is {start!r}, but it must be 'stationary' or 'zero'")
        self.from_zero = True if start == "zero" else None
        self.p, self.ar, self.cov = check_order("p", p), ar, cov
        self.structure, self.ties = (coefficients, covariance), (None, None)

    @property
    def stationary(self) -> bool:
        return not self.from_zero

    def state_space(self) -> StateSpace:
        form = self.recursion()
        return replace(form, initial_cov=form.state_cov) if self.from_zero else form

    @property
    def markov_order(self) -> int:
        return self.p

    def innovations(self, steps: int) -> Array:
        own, p = self.sized(), self.p
        root = whitening(own.cov)
        usual = jnp.concatenate([root[None], -root @ own.ar])
        found = jnp.broadcast_to(usual, (max(steps, p), *usual.shape))
        if not p:
            return found
        # The first values have fewer lags to rest on, and come from the stationary law.
        size = p * len(root)
        first = whitening(own.joint_cov(p).reshape(size, size)).reshape(p, len(root), p, -1)
        time, lag = np.tril_indices(p)
        return found.at[:p].set(0).at[time, lag].set(first[time, :, time - lag])[:steps]


class VARMA(MovingAverage):
    """`x[t] = Σ ar[j] x[t-1-j] + e[t] + Σ ma[j] e[t-1-j]`, fitted stationary and invertible.

    The arguments are those of `AR`, but matrices are full by default in every component.
    `truncate=m` replaces the process by the first `m` lags of its MA(∞) form.
    """

    def __init__(
        self,
        p: int = 1,
        q: int = 0,
        ar: Any = None,
        ma: Any = None,
        cov: Any = None,
        *,
        coefficients: Structure = None,
        covariance: Structure = None,
        truncate: int | None = None,
    ) -> None:
        self.p, self.q = check_order("p", p), check_order("q", q)
        self.ar, self.ma, self.cov, self.truncate = ar, ma, cov, truncate
        self.structure, self.ties = (coefficients, covariance), (None, None)

    def bind(self, layout: Layout) -> Self:
        return super().bind(replace(layout, dynamics=None, variances=None))

    def state_space(self) -> StateSpace:
        return self.recursion() if self.truncate is None else self.truncated_form(self.truncate)
