"""Processes with no dynamics to estimate: constant, independent, and the structural ones."""

from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from stjax.kalman.statespace import StateSpace
from stjax.numerics.constraints import Covariance, Groups
from stjax.numerics.parameters import constant, fill, is_off, parameter, replace
from stjax.time import moments
from stjax.time.process import MOST_LAGS, Inputs, Layout, Process, whitening
from stjax.time.shapes import Structure, as_covariance, tie, tied


def _shocks(**options: Any) -> Any:
    return parameter(lambda self: Covariance(self.ties), **options)


class Shocks(Process):
    """A process whose only parameters are covariances. `covariance` is as in `AR`."""

    covariances: ClassVar[tuple[str, ...]] = ("cov",)

    cov: Any = _shocks()
    structure: Structure = eqx.field(static=True, default=None, repr=False)
    ties: Groups | None = eqx.field(static=True, default=None, repr=False)

    def __init__(self, cov: Any = None, *, covariance: Structure = None) -> None:
        self.cov, self.structure, self.ties = cov, covariance, None

    def bind(self, layout: Layout) -> Self:
        given = {k: getattr(self, k) for k in self.covariances if not is_off(getattr(self, k))}
        full = {name: as_covariance(value, layout.size, name) for name, value in given.items()}
        return replace(
            self, **full, ties=tie(self.structure, layout.variances, layout.size, **full)
        )

    def start(self, series: np.ndarray, inputs: Inputs) -> Self:
        return fill(self, cov=self.guess(series))

    def guess(self, series: np.ndarray) -> np.ndarray:
        return tied(moments.covariance(series), self.ties, average=True)

    def matrix(self) -> Any:
        """`cov` as a matrix, whether or not the process is part of a model."""
        return as_covariance(self.cov, len(self.cov) if self.cov.ndim else 1, "cov")


class _Memoryless(Shocks):
    """It has one value, or a new one at each time."""

    @property
    def stationary(self) -> bool:
        return True

    @property
    def markov_order(self) -> int:
        return 0

    def innovations(self, steps: int) -> Array:
        root = whitening(self.matrix())
        return jnp.broadcast_to(root, (steps, 1, *root.shape))


class Static(_Memoryless):
    """A value that never changes, with covariance `cov`: a static effect of each place."""

    constant: ClassVar[bool] = True

    def state_space(self) -> StateSpace:
        identity = np.eye(len(self.matrix()))
        return StateSpace(identity, 0 * identity, identity, initial_cov=self.matrix())

    def autocovariance(self, lags: int) -> Float[Array, "lag series series"]:
        return jnp.broadcast_to(self.matrix(), (lags, *self.matrix().shape))


class Independent(_Memoryless):
    """A new value at each time, with covariance `cov`."""

    white: ClassVar[bool] = True

    def state_space(self) -> StateSpace:
        identity = np.eye(len(self.matrix()))
        return StateSpace(0 * identity, self.matrix(), identity, initial_cov=self.matrix())


class Structural(Shocks):
    """A non-stationary process. It starts exactly diffuse, or from `N(0, initial_cov)` if given.

    `initial_cov` is a known number or matrix, the same for each block of the state.
    """

    initial_cov: Any = constant(default=None)

    def __init__(
        self, cov: Any = None, *, initial_cov: Any = None, covariance: Structure = None
    ) -> None:
        super().__init__(cov, covariance=covariance)
        self.initial_cov = None if initial_cov is None else np.array(initial_cov, dtype=float)

    @property
    def stationary(self) -> bool:
        return False

    def repeated(self, transition: np.ndarray, state_cov: Any, design: np.ndarray) -> StateSpace:
        """The form in which every series has this scalar transition and design."""
        size = len(self.matrix())
        start = as_covariance(self.initial_cov, size, "initial_cov")
        return StateSpace(
            np.kron(transition, np.eye(size)),
            state_cov,
            np.kron(design, np.eye(size)),
            initial_cov=0.0 if start is None else jnp.kron(np.eye(len(transition)), start),
            diffuse=start is None,
        )


class RandomWalk(Structural):
    """`x[t] = x[t-1] + e[t]`, with `Cov(e) = cov`.

    On a mesh or a graph it does not start diffuse: with no `initial_cov`, `x[0] = e[0]`.
    """

    def start(self, series: np.ndarray, inputs: Inputs) -> Self:
        return fill(self, cov=self.guess(moments.changes(series)) / 2)

    def state_space(self) -> StateSpace:
        return self.repeated(np.eye(1), self.matrix(), np.eye(1))

    @property
    def markov_order(self) -> int | None:
        return None if self.outline().diffuse else 1

    def innovations(self, steps: int) -> Array:
        first, later = whitening(self.state_space().start_cov()), whitening(self.matrix())
        at_start = (np.arange(steps) == 0)[:, None, None, None]
        return jnp.where(at_start, jnp.stack([first, 0 * first]), jnp.stack([later, -later]))


class WalkFromZero(RandomWalk):
    """The random walk whose first value is its first step."""

    def state_space(self) -> StateSpace:
        identity = np.eye(len(self.matrix()))
        return StateSpace(identity, self.matrix(), identity, initial_cov=self.matrix())


class LocalTrend(Structural):
    """Holt-Winters: a level that moves by a slope and by `cov`; the slope moves by `slope_cov`.

    A `slope_cov` of 0 keeps the slope constant.
    """

    covariances: ClassVar[tuple[str, ...]] = ("cov", "slope_cov")

    slope_cov: Any = _shocks(off_at_zero=True)

    def __init__(
        self,
        cov: Any = None,
        slope_cov: Any = None,
        *,
        initial_cov: Any = None,
        covariance: Structure = None,
    ) -> None:
        super().__init__(cov, initial_cov=initial_cov, covariance=covariance)
        self.slope_cov = slope_cov

    def start(self, series: np.ndarray, inputs: Inputs) -> Self:
        guess = self.guess(moments.changes(series))
        return fill(self, cov=guess / 2, slope_cov=guess / 100)

    def state_space(self) -> StateSpace:
        level = self.matrix()
        slope = as_covariance(jnp.asarray(self.slope_cov), len(level), "slope_cov")
        return self.repeated(np.array([[1.0, 1], [0, 1]]), block_diag(level, slope), np.eye(1, 2))


class Seasonal(Structural):
    """A pattern that repeats every `period` steps and drifts by `cov`.

    By default the effects of `period` successive times sum to a shock. With `harmonics` it is a
    sum of that many rotating waves, and `period` need not be whole.
    """

    period: float = eqx.field(static=True, default=12)
    harmonics: int | None = eqx.field(static=True, default=None)

    def __init__(
        self,
        period: float,
        cov: Any = None,
        *,
        harmonics: int | None = None,
        initial_cov: Any = None,
        covariance: Structure = None,
    ) -> None:
        if period < 2 or (harmonics is None and period != int(period)):
            raise ValueError(
                f"period is {period}, but it must be 2 or more, and whole unless harmonics is given"
            )
        if harmonics is not None and not 1 <= harmonics <= period / 2:
            raise ValueError(f"harmonics is {harmonics}, but it must be from 1 to period / 2")
        if (2 * harmonics if harmonics else period) > MOST_LAGS:
            raise ValueError(f"period {period} needs over {MOST_LAGS} states; give a few harmonics")
        super().__init__(cov, initial_cov=initial_cov, covariance=covariance)
        self.period, self.harmonics = period, harmonics

    def start(self, series: np.ndarray, inputs: Inputs) -> Self:
        return fill(self, cov=self.guess(moments.changes(series, round(self.period))) / 100)

    def state_space(self) -> StateSpace:
        if self.harmonics is None:
            states = int(self.period) - 1
            transition = np.vstack([-np.ones(states), np.eye(states - 1, states)])
            design = np.eye(1, states)
            return self.repeated(transition, jnp.kron(design.T @ design, self.matrix()), design)
        # The wave at the Nyquist frequency has no second coordinate.
        states = 2 * self.harmonics - (2 * self.harmonics == self.period)
        transition = np.zeros((2 * self.harmonics,) * 2)
        for k in range(self.harmonics):
            cos, sin = (f(2 * np.pi * (k + 1) / self.period) for f in (np.cos, np.sin))
            transition[2 * k : 2 * k + 2, 2 * k : 2 * k + 2] = [[cos, sin], [-sin, cos]]
        design = (np.arange(states)[None] % 2 == 0).astype(float)
        shocks = jnp.kron(np.eye(states), self.matrix())
        return self.repeated(transition[:states, :states], shocks, design)
