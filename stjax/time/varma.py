"""Autoregressions and ARMA processes of any number of series."""

from typing import Any, Self

from stjax.kalman.statespace import StateSpace
from stjax.numerics.parameters import replace
from stjax.time.linear import Autoregression, MovingAverage, check_order
from stjax.time.process import Layout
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
    """

    def __init__(
        self,
        p: int = 1,
        ar: Any = None,
        cov: Any = None,
        *,
        coefficients: Structure = None,
        covariance: Structure = None,
    ) -> None:
        self.p, self.ar, self.cov = check_order("p", p), ar, cov
        self.structure, self.ties = (coefficients, covariance), (None, None)

    @property
    def stationary(self) -> bool:
        return True

    def state_space(self) -> StateSpace:
        return self.recursion()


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
