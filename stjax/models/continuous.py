"""Covariances in continuous time: a kernel of the lag, and two that mix space with time."""

import abc
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from stjax.kalman.statespace import StateSpace
from stjax.models.component import Component, check_part
from stjax.models.estimable import standardised
from stjax.numerics.constraints import Covariance, Interval, Positive
from stjax.numerics.parameters import constant, fill, is_off, parameter, parameters, replace
from stjax.space.correlation import check_kernel
from stjax.space.events import Events
from stjax.space.kernels import Exponential, Kernel
from stjax.space.sites import Sites
from stjax.time import moments
from stjax.time.process import Inputs, Lags
from stjax.time.shapes import Structure, as_covariance
from stjax.time.simple import Shocks


def _static_field(series: np.ndarray, step: float) -> float:
    """Roughly the time over which correlation falls to 1/e. One row, as of Points, tells none."""
    lag_one = moments.persistence(series).mean() if len(series) > 1 else 0.6
    return -step / np.log(max(lag_one, 0.3))


def _at_offsets(kernel: Kernel, offsets: Float[Array, "*shape axis"]) -> Float[Array, "*shape"]:
    axes = offsets.shape[-1]
    flat = kernel.continuous(offsets.reshape(-1, axes), np.zeros((1, axes)))
    return flat.reshape(offsets.shape[:-1])


class Continuous(Shocks):
    """A process in continuous time: `Cov(x[t + u], x[t]) = kernel(|u|) cov`.

    The lag `u`, and so the kernel's `range`, is in days for dates and otherwise in the times' own
    unit. `cov` is the variance, or the covariance between variables; `covariance` is as in `AR`.
    """

    kernel: Kernel = eqx.field(default=None, metadata={"inline": True})
    step: Any = constant(default=None, repr=False)

    def __init__(self, kernel: Kernel, cov: Any = None, *, covariance: Structure = None) -> None:
        check_part(kernel, Kernel, "Continuous", "kernel", "st.Exponential()")
        super().__init__(cov, covariance=covariance)
        self.kernel, self.step = kernel, np.array(1.0)

    @property
    def stationary(self) -> bool:
        return True

    @property
    def any_lag(self) -> bool:
        return True

    @property
    def markov(self) -> bool:
        """On even steps an exponential kernel is an AR(1), which the fastest solvers take."""
        return type(self.kernel) is Exponential and is_off(self.kernel.nugget)

    def state_space(self) -> StateSpace:
        if not self.markov:
            return super().state_space()
        rate, cov = self.step / self.kernel.range, self.matrix()  # pyright: ignore[reportAttributeAccessIssue]
        identity, shocks = np.eye(len(cov)), -jnp.expm1(-2 * rate) * cov
        return StateSpace(jnp.exp(-rate) * identity, shocks, identity, initial_cov=cov)

    def start(self, series: np.ndarray, inputs: Inputs) -> Self:
        # With nothing to go by, a kernel starts at half the distance between two places.
        ends = Sites.at([[0.0], [2 * _static_field(series, float(self.step))]])
        kernel = self.kernel.start(ends, np.full((1, 2), np.nan))
        return replace(super().start(series, inputs), kernel=kernel)

    def _at(self, elapsed: Any) -> Array:
        correlation = _at_offsets(self.kernel, elapsed[..., None])
        if not is_off(share := self.kernel.white_share()):
            correlation += share * (elapsed == 0)
        return correlation[..., None, None] * self.matrix()

    def autocovariance(self, lags: int) -> Float[Array, "lag series series"]:
        return self._at(jnp.arange(lags) * self.step)

    def at_lags(self, lags: Lags) -> Array:
        return self._at(lags.elapsed)


class SpaceTime(Component):
    """A stationary correlation of place and time together, times `cov`."""

    space: eqx.AbstractVar[Kernel]
    time_range: eqx.AbstractVar[Any]
    cov: eqx.AbstractVar[Any]
    step: eqx.AbstractVar[Any]

    @abc.abstractmethod
    def correlation(self, first: Events, second: Events) -> Float[Array, "first second"]: ...

    def covariance(self, first: Events, second: Events) -> Array:
        return self.correlation(first, second)[:, None, :, None] * jnp.atleast_2d(self.cov)[:, None]

    def autocovariance(self, first: Sites, second: Sites, lags: int) -> Array:
        later = Events.mesh(first, np.arange(lags), self.step, lags)
        found = self.covariance(later, Events.mesh(second, np.arange(1), self.step, lags))
        return found.reshape(lags, len(first), *found.shape[1:])

    @property
    def counts_stations(self) -> bool:
        return False

    def bind(self, sites: Sites, variables: int) -> Self:
        return replace(self, cov=as_covariance(self.cov, variables, "cov"))

    def start(
        self, sites: Sites, residuals: np.ndarray, inputs: Inputs, share: float
    ) -> tuple[Self, np.ndarray]:
        started = fill(
            replace(self, space=self.space.start(sites, standardised(residuals))),
            time_range=_static_field(residuals, float(self.step)),
            cov=share * moments.covariance(residuals),
        )
        return started, residuals

    def check_valid_in(self, dimensions: float) -> None:
        """Raise unless every kernel in `space` is a correlation in so many dimensions."""

        def check(kernel: Any) -> None:
            if isinstance(kernel, Kernel) and kernel.dimensions < dimensions:
                raise ValueError(
                    f"{type(self).__name__} with {type(kernel).__name__} is not a valid covariance "
                    "for these data; use Exponential, a Matern or Gaussian"
                )

        jax.tree.leaves(self.space, is_leaf=lambda node: bool(check(node)))


class Metric(SpaceTime):
    """One kernel of `sqrt((h / range)² + (u / time_range)²)`, for distance `h` and time lag `u`.

    Args:
        space: The kernel, which holds `range`. A nugget acts at one station and one time.
        time_range: In days for dates, and otherwise in the times' own unit.
        cov: The variance; a covariance matrix for several variables.
    """

    space: Kernel
    time_range: Any = parameter(Positive())
    cov: Any = parameter(Covariance())
    step: Any = constant(default_factory=lambda: np.array(1.0), kw_only=True, repr=False)

    def __check_init__(self) -> None:
        check_part(self.space, Kernel, "Metric", "space", "st.Matern()")
        check_kernel(self.space, "Metric")
        if "range" not in [p.name for p in parameters(self.space)]:
            raise ValueError(
                f"Metric needs a kernel with one range, which {type(self.space).__name__} is not; "
                "for a sum, give the model a Metric for each term"
            )

    def bind(self, sites: Sites, variables: int) -> Self:
        self.check_valid_in(sites.position.shape[1] + 1)
        return super().bind(sites, variables)

    def correlation(self, first: Events, second: Events) -> Array:
        speed = next(p.value for p in parameters(self.space) if p.name == "range") / self.time_range
        ends = (jnp.column_stack([e.position, speed * e.time]) for e in (first, second))
        found = self.space.continuous(*ends)
        if is_off(share := self.space.white_share()):
            return found
        return found + share * first.same_as(second) * (first.lags(second).elapsed == 0)


class Gneiting(SpaceTime):
    """Gneiting's (2002) family, in which the field is smoother in space over longer time lags.

    With `ψ = 1 + (|u| / time_range)^(2 alpha)`, the correlation at offset `h` and time lag `u` is
    `ψ^(-d/2) space(h / ψ^(interaction/2))`. `d` is 2 on a plane, and 3 on the sphere or in space.

    Args:
        space: `Exponential` by default, a Matérn or `Gaussian`; it may be `Anisotropic`.
        time_range: In days for dates, and otherwise in the times' own unit.
        alpha: The smoothness in time, above 0 and up to 1.
        interaction: From 0, which is separable, to 1.
        cov: The variance; a covariance matrix for several variables.
    """

    space: Kernel = eqx.field(default_factory=Exponential)
    time_range: Any = parameter(Positive())
    alpha: Any = parameter(Interval(0, 1, closed=True))
    interaction: Any = parameter(Interval(0, 1, closed=True))
    cov: Any = parameter(Covariance())
    step: Any = constant(default_factory=lambda: np.array(1.0), kw_only=True, repr=False)

    def __check_init__(self) -> None:
        check_part(self.space, Kernel, "Gneiting", "space", "st.Matern()")
        check_kernel(self.space, "Gneiting")
        self.check_valid_in(np.inf)

    def start(
        self, sites: Sites, residuals: np.ndarray, inputs: Inputs, share: float
    ) -> tuple[Self, np.ndarray]:
        started, rest = super().start(sites, residuals, inputs, share)
        return fill(started, alpha=0.6, interaction=0.5), rest

    def correlation(self, first: Events, second: Events) -> Array:
        lag, axes = abs(first.lags(second).elapsed), first.position.shape[1]
        power = jnp.exp(2 * self.alpha * jnp.log(jnp.where(lag > 0, lag, 1) / self.time_range))
        log_psi = jnp.log1p(jnp.where(lag > 0, power, 0))
        shrink = jnp.exp(-self.interaction / 2 * log_psi)[..., None]
        found = _at_offsets(self.space, (first.position[:, None] - second.position) * shrink)
        if not is_off(share := self.space.white_share()):
            found += share * first.same_as(second)
        return found * jnp.exp(-max(axes, 2) / 2 * log_psi)


def _in_continuous_time(node: Any) -> bool:
    return isinstance(node, Continuous | SpaceTime)


def in_continuous_time(model: Any) -> bool:
    """Whether any part goes by the time that has passed, and not only by whole steps."""
    return any(map(_in_continuous_time, jax.tree.leaves(model, is_leaf=_in_continuous_time)))


def paced(model: Any, step: float) -> Any:
    """`model`, in which every part in continuous time knows how long the data's step is."""

    def tell(node: Any) -> Any:
        return replace(node, step=np.array(step)) if _in_continuous_time(node) else node

    return jax.tree.map(tell, model, is_leaf=_in_continuous_time)
