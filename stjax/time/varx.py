"""Autoregressions driven by lagged exogenous series."""

from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from stjax.kalman.statespace import StateSpace
from stjax.numerics.arrays import namespace
from stjax.numerics.constraints import Real
from stjax.numerics.parameters import constant, parameter, replace
from stjax.numerics.stationary import companion, spectral_radius
from stjax.time import moments
from stjax.time.linear import Autoregression, check_order
from stjax.time.process import Inputs, Layout
from stjax.time.shapes import Structure, tied


class VARX(Autoregression):
    """`x[t] = Σ ar[j] x[t-1-j] + Σ effects[j] inputs[t-1-j] + e[t]`.

    Inputs before the first time count as 0, so centre an input that lies far from 0.

    Args:
        r: The number of lags of the inputs.
        inputs: Names of time covariates of the data.
        effects: `(lag, series, input)`.

    The others are those of `VARMA`.
    """

    r: int = eqx.field(static=True, default=1)
    inputs: tuple[str, ...] = eqx.field(static=True, default=())
    effects: Any = parameter(lambda self: Real((self.scale() * np.ones(1))[:, None] / self.spread))
    spread: Any = constant(default=1.0, repr=False)

    def __init__(
        self,
        p: int = 1,
        r: int = 1,
        inputs: str | Sequence[str] = (),
        ar: Any = None,
        effects: Any = None,
        cov: Any = None,
        *,
        coefficients: Structure = None,
        covariance: Structure = None,
    ) -> None:
        self.p, self.r = check_order("p", p), check_order("r", r)
        self.inputs = (inputs,) if isinstance(inputs, str) else tuple(inputs)
        if not (self.r and self.inputs):
            raise ValueError("VARX needs r >= 1 and inputs=[...]; without inputs use VARMA(p, 0)")
        self.ar, self.effects, self.cov, self.spread = ar, effects, cov, 1.0
        self.structure, self.ties = (coefficients, covariance), (None, None)

    @property
    def stationary(self) -> bool:
        return True

    @property
    def input_names(self) -> tuple[str, ...]:
        return self.inputs

    def bind(self, layout: Layout) -> Self:
        bound = super().bind(replace(layout, dynamics=None, variances=None))
        shape, effects = (self.r, layout.size, len(self.inputs)), self.effects
        if effects is None:
            return bound
        if effects.size == 1:
            return replace(bound, effects=effects.ravel() * np.ones(shape))
        if np.squeeze(np.empty(shape)).shape != namespace(effects).squeeze(effects).shape:
            raise ValueError(
                f"effects has shape {effects.shape}, but (lag, series, input) is {shape}"
            )
        return replace(bound, effects=effects.reshape(shape))

    def start(self, series: np.ndarray, inputs: Inputs) -> Self:
        """Least squares of the series on its own past and that of the inputs."""
        drivers = np.column_stack([inputs[name] for name in self.inputs])
        spread = np.sqrt((drivers**2).mean(axis=0))
        if not spread.all():
            raise ValueError(f"the input {self.inputs[spread.argmin()]!r} is 0 at all times")
        started = replace(super().start(series, inputs), spread=spread)
        average = np.nan_to_num(series).sum(axis=1) / np.isfinite(series).sum(axis=1).clip(1)
        (steps, size), unit = average.shape, np.sqrt(np.diag(moments.covariance(series)))

        def lagged(values: np.ndarray, lags: int) -> list[np.ndarray]:
            return [np.pad(values, ((j, 0), (0, 0)))[:steps] for j in range(1, lags + 1)]

        regressors = np.hstack(lagged(average / unit, self.p) + lagged(drivers / spread, self.r))
        weights = np.linalg.lstsq(regressors, average, rcond=1e-6)[0]
        ar = weights[: self.p * size].reshape(self.p, size, size).swapaxes(1, 2) / unit
        effects = weights[self.p * size :].reshape(self.r, -1, size).swapaxes(1, 2) / spread
        fitted = {"effects": effects}
        ar = tied(ar, self.ties[0], average=True)
        if steps > 5 * len(weights) and (not self.p or spectral_radius(ar) < 0.98):
            errors = (average - regressors @ weights)[:, None]
            fitted |= {
                "ar": ar,
                "cov": tied(moments.covariance(errors), self.ties[1], average=True),
            }
        return replace(started, **{k: v for k, v in fitted.items() if getattr(self, k) is None})

    def state_space(self) -> StateSpace:
        return self.recursion()

    def response(
        self, inputs: Inputs, memory: Any = None
    ) -> tuple[Float[Array, "time series"], Any]:
        size, blocks = len(self.cov), max(self.p, self.r)
        transition = companion(self.ar, blocks)
        effects = jnp.pad(self.effects, ((0, blocks - self.r), (0, 0), (0, 0)))
        drivers = jnp.column_stack([inputs[name] for name in self.inputs])
        pushes = drivers @ effects.reshape(blocks * size, -1).T
        state = jnp.zeros(blocks * size) if memory is None else memory
        memory, means = lax.scan(lambda x, push: (transition @ x + push, x[:size]), state, pushes)
        return means, memory
