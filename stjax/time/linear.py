"""What all autoregressive and moving-average processes share."""

from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from stjax.kalman.statespace import StateSpace
from stjax.numerics.arrays import namespace
from stjax.numerics.constraints import Covariance, Groups
from stjax.numerics.parameters import fill, parameter, replace
from stjax.numerics.stationary import Stationary, companion, spectral_radius
from stjax.time import moments
from stjax.time.process import MOST_LAGS, Inputs, Layout, Process
from stjax.time.shapes import Structure, as_covariance, as_lags, size_of, tie, tied


def check_order(name: str, order: Any) -> int:
    if not isinstance(order, int | np.integer) or order < 0:
        raise ValueError(f"{name} is {order!r}, but it must be a whole number of lags, 0 or more")
    if order > MOST_LAGS:
        raise ValueError(f"{name} is {order}, but a state can hold at most {MOST_LAGS} lags")
    return int(order)


class Autoregression(Process):
    """`x[t] = Σ ar[j] x[t-j] + e[t]` with `Cov(e) = cov`, which subclasses extend.

    `coefficients` and `covariance` are `"full"`, `"diagonal"` or `"common"` (one value for all
    series). `None` leaves the choice to the component.
    """

    radius: ClassVar[float] = 1.0

    p: int = eqx.field(static=True, default=1)
    ar: Any = parameter(lambda self: Stationary(self.ties[0], self.scale(), self.radius))
    cov: Any = parameter(lambda self: Covariance(self.ties[1]))
    structure: tuple[Structure, Structure] = eqx.field(
        static=True, default=(None, None), repr=False
    )
    ties: tuple[Groups | None, Groups | None] = eqx.field(
        static=True, default=(None, None), repr=False
    )

    def scale(self) -> Any:
        """The innovations' standard deviations, or 1 where they are unknown or zero."""
        if self.cov is None or self.cov.ndim != 2:
            return 1.0
        xp = namespace(self.cov)
        return xp.sqrt(xp.where(xp.diag(self.cov) > 0, xp.diag(self.cov), 1))

    def lag_matrices(self) -> dict[str, int]:
        """The fields that hold a matrix for each lag, with the number of lags."""
        return {"ar": self.p}

    def bind(self, layout: Layout) -> Self:
        size = layout.size
        lagged = {k: as_lags(getattr(self, k), n, size, k) for k, n in self.lag_matrices().items()}
        cov = as_covariance(self.cov, size, "cov")
        dynamics = tie(self.structure[0], layout.dynamics, size, **lagged)
        ties = dynamics, tie(self.structure[1], layout.variances, size, cov=cov)
        return replace(self, **lagged, cov=cov, ties=ties)

    def implied_size(self) -> int:
        variances = None if self.cov is None else self.cov.reshape(1, *self.cov.shape)
        return size_of(variances, *(getattr(self, name) for name in self.lag_matrices()))

    def sized(self) -> Self:
        """The process with full-sized parameters, whether or not it is part of a model."""
        return self.bind(Layout(self.implied_size()))

    def start(self, series: np.ndarray, inputs: Inputs) -> Self:
        cov = moments.covariance(series)
        first = np.diag(moments.persistence(series)) * (self.p > 0)
        if self.p and self.ties[0] is None and series[..., 0].size > 10 * len(cov):
            full = moments.lagged_cov(series, 1) @ np.linalg.inv(cov)
            first = full if spectral_radius(full[None]) < 0.97 else first
        shrink = np.sqrt(1 - moments.persistence(series) ** 2 * (self.p > 0))
        ar = np.zeros((self.p, *cov.shape))
        ar[:1] = tied(first, self.ties[0], average=True)
        return fill(
            self, ar=ar, cov=tied(cov * shrink * shrink[:, None], self.ties[1], average=True)
        )

    def moving_average(self) -> Any:
        """`Θ_0 = I, Θ_1, ...` of a sized process."""
        return np.eye(len(self.cov))[None]

    def recursion(self) -> StateSpace:
        """The ARMA part in Harvey's form: the first block of the state is the series itself."""
        own = self.sized()
        size, weights = len(own.cov), own.moving_average()
        blocks = max(own.p, len(weights))
        loading = jnp.pad(weights, ((0, blocks - len(weights)), (0, 0), (0, 0))).reshape(-1, size)
        design = np.eye(size, blocks * size)
        return StateSpace(companion(own.ar, blocks), loading @ own.cov @ loading.T, design)

    def ma_weights(self, count: int) -> Float[Array, "lag series series"]:
        """The first `count` weights `Ψ_j` of `x[t] = Σ Ψ_j e[t-j]`."""
        own = self.sized()
        return own.through_ar(own.padded_moving_average(count))

    def padded_moving_average(self, count: int) -> Array:
        return jnp.pad(self.moving_average(), ((0, count), (0, 0), (0, 0)))[:count]

    def through_ar(self, inputs: Array) -> Array:
        """`Φ(B)⁻¹` applied to `(lag, series, column)` inputs that start from rest."""
        if not self.p:
            return inputs
        transition, size = companion(self.ar, self.p), inputs.shape[1]

        def step(state: Array, value: Array) -> tuple[Array, Array]:
            state = (transition @ state).at[:size].add(value)
            return state, state[:size]

        return lax.scan(step, jnp.zeros((len(transition), inputs.shape[2])), inputs)[1]


class MovingAverage(Autoregression):
    """An autoregression driven by `e[t] + Σ ma[j] e[t-j]`, or its cut to an MA(`truncate`)."""

    q: int = eqx.field(static=True, default=0)
    ma: Any = parameter(lambda self: Stationary(self.ties[0], self.scale(), moving_average=True))
    truncate: int | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        if self.truncate is not None:
            check_order("truncate", self.truncate)

    def lag_matrices(self) -> dict[str, int]:
        return {"ar": self.p, "ma": self.q}

    def start(self, series: np.ndarray, inputs: Inputs) -> Self:
        size = series.shape[2]
        return fill(super().start(series, inputs), ma=np.zeros((self.q, size, size)))

    def moving_average(self) -> Any:
        return namespace(self.ma).concatenate([np.eye(len(self.cov))[None], self.ma])

    @property
    def stationary(self) -> bool:
        return True

    def truncated_form(self, lags: int) -> StateSpace:
        """The MA(`lags`) whose state is the latest innovations."""
        own = self.sized()
        size = len(own.cov)
        return StateSpace(
            np.eye((lags + 1) * size, k=-size),
            block_diag(own.cov, np.zeros((lags * size,) * 2)),
            jnp.hstack(list(own.ma_weights(lags + 1))),
            initial_cov=jnp.kron(np.eye(lags + 1), own.cov),
        )
