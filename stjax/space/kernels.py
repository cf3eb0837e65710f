"""The built-in spatial kernels, and ways to stretch and wrap a kernel."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from stjax.numerics.bessel import matern
from stjax.numerics.constraints import Interval, Positive, Real
from stjax.numerics.matern_table import look_up, tabulate
from stjax.numerics.parameters import fill, parameter, parameters, replace
from stjax.space.correlation import Distance, Kernel, KernelSum, Matrix, check_kernel
from stjax.space.decay import Pairs, stretch
from stjax.space.sites import Sites
from stjax.space.torus import as_period, sides, wrap

__all__ = [
    "Anisotropic",
    "Exponential",
    "Gaussian",
    "Kernel",
    "KernelSum",
    "Matern",
    "Matern32",
    "Matern52",
    "Spherical",
    "Toroidal",
    "Wendland",
    "White",
]

_TABULATED = 40_000
"""From this many distances a table of the Matérn function, right to 1e-14, is the quicker way."""


def _nugget() -> Any:
    return parameter(Interval(0, 1, closed=True), default=0.0, off_at_zero=True)


class _Isotropic(Kernel):
    """A built-in function of distance, known to be 1 at 0."""

    def between(self, first: Any, second: Any) -> Matrix:
        # Not in the constructor, which may be building a batch of kernels for `vmap`.
        for name, value, _ in parameters(self):
            if np.size(value) > 1:
                raise ValueError(
                    f"the {name} of {type(self).__name__} has shape {np.shape(value)}, but it must "
                    "be one number; Anisotropic gives each direction its own range"
                )
        return super().between(first, second)

    def diagonal(self, sites: Sites) -> Float[Array, " site"]:
        return jnp.ones(len(sites))

    def _is_one_at_zero(self) -> Any:
        return True


class Exponential(_Isotropic):
    """Correlation `exp(−x)` with `x = distance / range`: continuous, rough fields."""

    range: Any = parameter(Positive())
    nugget: Any = _nugget()

    def correlation(self, distance: Distance) -> Distance:
        return jnp.exp(-distance / self.range)


class Matern32(_Isotropic):
    """Correlation `(1 + x) exp(−x)` with `x = distance / range`: Matérn with ν = 3/2."""

    range: Any = parameter(Positive())
    nugget: Any = _nugget()

    def correlation(self, distance: Distance) -> Distance:
        x = distance / self.range
        return (1 + x) * jnp.exp(-x)

    def curvature(self) -> Any:
        return -1 / self.range**2

    def _range_for(self, scale: float, spacing: float) -> float:
        return _matern_range(1.5, scale, spacing)


class Matern52(_Isotropic):
    """Correlation `(1 + x + x²/3) exp(−x)` with `x = distance / range`: Matérn with ν = 5/2."""

    range: Any = parameter(Positive())
    nugget: Any = _nugget()

    def correlation(self, distance: Distance) -> Distance:
        x = distance / self.range
        return (1 + x + x**2 / 3) * jnp.exp(-x)

    def curvature(self) -> Any:
        return -1 / (3 * self.range**2)

    def _range_for(self, scale: float, spacing: float) -> float:
        return _matern_range(2.5, scale, spacing)


class Matern(_Isotropic):
    """Correlation `2^(1−ν)/Γ(ν) x^ν K_ν(x)` with `x = distance / range`. Larger ν is smoother."""

    range: Any = parameter(Positive())
    nu: Any = parameter(Positive())
    nugget: Any = _nugget()

    def correlation(self, distance: Distance) -> Distance:
        x = distance / self.range
        if np.size(x) < _TABULATED or np.ndim(self.nu):
            return matern(self.nu, x)
        return jnp.where(x == 0, 1, look_up(tabulate(self.nu), jnp.asarray(self.nu, float), x))

    def curvature(self) -> Any:
        excess = jnp.where(self.nu > 1, self.nu - 1, 1)
        return jnp.where(self.nu > 1, -1 / (2 * excess * self.range**2), 0)

    def start(self, sites: Sites, series: Any) -> Self:
        return Kernel.start(fill(self, nu=0.75), sites, series)  # pyright: ignore[reportReturnType]

    def _range_for(self, scale: float, spacing: float) -> float:
        return _matern_range(float(self.nu), scale, spacing)


def _matern_range(nu: float, scale: float, spacing: float) -> float:
    # A smooth kernel that spans many sites has a singular matrix, from which no fit can start.
    return min(scale, spacing * (2 + 40 / nu**2)) * np.sqrt(nu + 0.5) / (2 * nu)


class Gaussian(_Isotropic):
    """Correlation `exp(−x²)` with `x = distance / range`. So smooth that it needs some noise."""

    range: Any = parameter(Positive())
    nugget: Any = _nugget()

    def correlation(self, distance: Distance) -> Distance:
        return jnp.exp(-((distance / self.range) ** 2))

    def curvature(self) -> Any:
        return -2 / self.range**2

    def _range_for(self, scale: float, spacing: float) -> float:
        return min(scale, 2 * spacing)


class Spherical(_Isotropic):
    """Correlation `1 − 3x/2 + x³/2` with `x = distance / range`, and 0 beyond the range."""

    dimensions: ClassVar[float] = 3

    range: Any = parameter(Positive())
    nugget: Any = _nugget()

    def correlation(self, distance: Distance) -> Distance:
        x = jnp.minimum(distance / self.range, 1)
        return (1 - x) ** 2 * (1 + x / 2)

    def _range_for(self, scale: float, spacing: float) -> float:
        return scale / 0.45


class Wendland(_Isotropic):
    """Correlation `(1 − x)⁴ (1 + 4x)` with `x = distance / range`, and 0 beyond the range."""

    dimensions: ClassVar[float] = 3

    range: Any = parameter(Positive())
    nugget: Any = _nugget()

    def correlation(self, distance: Distance) -> Distance:
        x = jnp.minimum(distance / self.range, 1)
        return (1 - x) ** 4 * (1 + 4 * x)

    def curvature(self) -> Any:
        return -20 / self.range**2

    def _range_for(self, scale: float, spacing: float) -> float:
        return scale / 0.38


class White(_Isotropic):
    """Independent stations, even two at one place."""

    white: ClassVar[bool] = True

    def between(self, first: Any, second: Any) -> Matrix:
        return jnp.zeros((len(first), len(second)))

    def white_share(self) -> Any:
        return 1.0


class _Wrapper(Kernel):
    """Another kernel in a different geometry. Its parameters keep their own names."""

    kernel: Kernel = eqx.field(metadata={"inline": True})

    def __check_init__(self) -> None:
        check_kernel(self.kernel, type(self).__name__)

    @abc.abstractmethod
    def _apply(self, function: Callable[[Any, Any], Matrix], first: Any, second: Any) -> Matrix:
        """Evaluate a function of two arrays of positions in this geometry."""

    def between(self, first: Any, second: Any) -> Matrix:
        return self._apply(self.kernel.between, first, second)

    def continuous(self, first: Any, second: Any) -> Matrix:
        return self._apply(self.kernel.continuous, first, second)

    def white_share(self) -> Any:
        return self.kernel.white_share()


class Anisotropic(_Wrapper):
    """`kernel` at the distance `|S R h|`, with `S = diag(ratio, 1/ratio)` and `R` a rotation.

    `R` turns anticlockwise by `angle`, in radians. With `ratio > 1` the correlation reaches
    furthest along the compass bearing `angle`, clockwise from north, and `ratio²` times as far as
    across it. A third axis is left alone.
    """

    angle: Any = parameter(Real())
    ratio: Any = parameter(Positive())

    def _apply(self, function: Callable[[Any, Any], Matrix], first: Any, second: Any) -> Matrix:
        return function(*(stretch(x, self.angle, self.ratio) for x in (first, second)))

    def markov_field(self) -> Any:
        field: Any = self.kernel.markov_field()
        return field and field.stretched(self.angle, self.ratio)

    def matrix(self, first: Sites, second: Sites) -> Matrix:
        return (self.markov_field() or super()).matrix(first, second)

    def diagonal(self, sites: Sites) -> Float[Array, " site"]:
        if field := self.markov_field():
            return field.diagonal(sites)
        position = stretch(sites.position, self.angle, self.ratio)
        return self.kernel.diagonal(replace(sites, position=position))

    def start(self, sites: Sites, series: Any) -> Self:
        angle, ratio = Pairs.of(sites.position, series).anisotropy(self.angle, self.ratio)
        stretched = replace(sites, position=stretch(np.asarray(sites.position), angle, ratio))
        started = replace(self, kernel=self.kernel.start(stretched, series))
        return fill(started, angle=angle, ratio=ratio)


class Toroidal(_Wrapper):
    """A stationary `kernel` at the shortest distance on a torus with sides `period`.

    This is a valid correlation if the kernel vanishes beyond half a period. Otherwise the matrix
    may be indefinite, more readily the longer the range and the smoother the kernel.
    """

    period: tuple[float, ...] = eqx.field(static=True, converter=as_period)

    def _apply(self, function: Callable[[Any, Any], Matrix], first: Any, second: Any) -> Matrix:
        axes = first.shape[-1]
        offset = wrap(first[:, None, :] - second[None, :, :], sides(self.period, axes))
        return function(offset.reshape(-1, axes), np.zeros((1, axes))).reshape(offset.shape[:2])

    def start(self, sites: Sites, series: Any) -> Self:
        if sites.lonlat:
            raise ValueError("Toroidal needs planar coordinates, not longitude and latitude")
        return replace(self, kernel=self.kernel.start(sites, series))
