"""Long memory: fractionally integrated VARMA processes."""

from typing import Any, ClassVar, Literal, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from stjax.kalman.statespace import StateSpace
from stjax.numerics.arrays import namespace
from stjax.numerics.constraints import Interval
from stjax.numerics.linalg import outer, product, transpose
from stjax.numerics.parameters import fill, parameter, replace
from stjax.time import moments
from stjax.time.linear import MovingAverage, check_order
from stjax.time.process import Inputs, Layout
from stjax.time.shapes import Structure

_AR_MEMORY = 2**14
"""Lags over which the autoregressive part is summed; `radius` to this power is below 1e-14."""


class VARFIMA(MovingAverage):
    """A VARMA process with a fractional difference `D(B) = diag((1 - B)^d)`.

    Args:
        d: The memory of each series, between -0.5 and 0.5.
        order: `"fivar"` is `Φ(B) D(B) x = Θ(B) e`, in which each series has its own memory.
            `"varfi"` is `D(B) Φ(B) x = Θ(B) e`. They agree if `Φ` is diagonal or all `d` are equal.
        truncate: `None` is exact. `m` keeps the first `m` lags of the MA(∞) form, which makes the
            process Markov.

    The others are those of `VARMA`. Inverse autoregressive roots must be below 0.998.
    """

    radius: ClassVar[float] = 0.998

    d: Any = parameter(Interval(-0.5, 0.5))
    order: Literal["fivar", "varfi"] = eqx.field(static=True, default="fivar")

    def __init__(
        self,
        p: int = 0,
        q: int = 0,
        d: Any = None,
        ar: Any = None,
        ma: Any = None,
        cov: Any = None,
        *,
        order: Literal["fivar", "varfi"] = "fivar",
        coefficients: Structure = None,
        covariance: Structure = None,
        truncate: int | None = None,
    ) -> None:
        if order not in ("fivar", "varfi"):
            raise ValueError(f"order is {order!r}, but it must be 'fivar' or 'varfi'")
        self.p, self.q, self.order = check_order("p", p), check_order("q", q), order
        self.d, self.ar, self.ma, self.cov, self.truncate = d, ar, ma, cov, truncate
        self.structure, self.ties = (coefficients, covariance), (None, None)

    @property
    def markov(self) -> bool:
        return self.truncate is not None

    def implied_size(self) -> int:
        return max(super().implied_size(), np.size(self.d))

    def bind(self, layout: Layout) -> Self:
        if self.d is None:
            return super().bind(layout)
        if self.d.size not in (1, layout.size):
            raise ValueError(f"d has {self.d.size} values, but there are {layout.size} series")
        d = namespace(self.d).broadcast_to(self.d.ravel(), layout.size)
        return replace(super().bind(layout), d=d * 1)

    def start(self, series: np.ndarray, inputs: Inputs) -> Self:
        # The lag-one correlation of fractional noise is d / (1 - d). An AR part takes half of it.
        correlation = np.maximum(moments.persistence(series) / (1 + (self.p > 0)), -0.2)
        started = fill(super().start(series, inputs), d=0.9 * correlation / (1 + correlation))
        if self.p and self.ar is None:
            return replace(started, ar=started.ar / 2)
        if not self.p and self.cov is None:
            shrink = np.sqrt(1 - correlation.mean() ** 2)
            return replace(started, cov=started.cov * shrink)
        return started

    def state_space(self) -> StateSpace:
        if self.truncate is None:
            raise ValueError("VARFIMA has no finite state-space form; give it truncate=m for one")
        return self.truncated_form(self.truncate)

    def ma_weights(self, count: int) -> Float[Array, "lag series series"]:
        own = self.sized()
        lags = np.arange(count)
        fractional = _running_products(own.d, lags[1:, None] - 1 + own.d, lags[1:, None])
        kernel = jnp.where((lags[:, None] >= lags)[..., None], fractional[lags[:, None] - lags], 0)
        weights = own.padded_moving_average(count)
        if own.order == "fivar":
            return jnp.einsum("jka,kab->jab", kernel, own.through_ar(weights))
        return own.through_ar(jnp.einsum("jka,kab->jab", kernel, weights))

    def autocovariance(self, lags: int) -> Float[Array, "lag series series"]:
        own = self.sized()
        if own.truncate is not None:
            return super().autocovariance(lags)
        if not own.p and not own.q:
            return _fractional_noise(own.d, lags) * own.cov
        # Convolve the two-sided fractional and ARMA sequences by a transform long enough that
        # nothing wraps round onto the lags that are wanted.
        half = -(-(lags + own.q + (_AR_MEMORY if own.p else 0)) // 64) * 64
        one_sided = _fractional_noise(own.d, half + 1).transpose(1, 2, 0)
        fractional = jnp.fft.rfft(
            jnp.concatenate([one_sided[..., :-1], transpose(one_sided)[..., :0:-1]], axis=2)
        )

        def response(filters: Array) -> Array:
            return jnp.fft.rfft(filters.transpose(1, 2, 0), 2 * half)

        def through(response: Array, spectrum: Array) -> Array:
            return outer(product(response, spectrum), response.conj())

        spectrum = through(response(jnp.asarray(own.moving_average())), jnp.asarray(own.cov))
        if own.p:
            impulse = jnp.zeros((_AR_MEMORY, *own.cov.shape)).at[0].set(np.eye(len(own.cov)))
            inverse = response(own.through_ar(impulse))
            if own.order == "varfi":
                spectrum = through(inverse, fractional * spectrum)
            else:
                spectrum = fractional * through(inverse, spectrum)
        else:
            spectrum = fractional * spectrum
        return jnp.fft.irfft(spectrum, 2 * half)[..., :lags].transpose(2, 0, 1)


def _running_products(like: Array, numerators: Any, denominators: Any) -> Array:
    """1, then the running products of ratios, of which only the first may be 0 or negative."""
    ratios = numerators / denominators
    rest = jnp.exp(jnp.cumsum(jnp.log(ratios[1:]), axis=0))
    return jnp.concatenate([jnp.ones_like(like)[None], ratios[:1], ratios[:1] * rest])


def _fractional_noise(d: Array, lags: int) -> Float[Array, "lag series series"]:
    """`Cov(x_l[t + u], x_m[t])` for unit innovation covariances, by the ratio recursion in `u`."""
    row, column, u = d[:, None], d[None, :], np.arange(1, lags)[:, None, None]
    first = jnp.exp(gammaln(1 - row - column) - gammaln(1 - row) - gammaln(1 - column))
    return first * _running_products(first, u - 1 + row, u - column)
