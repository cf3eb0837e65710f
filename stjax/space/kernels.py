"""Spatial correlation functions, and ways to stretch, wrap and add them."""

import abc
from collections import Counter, OrderedDict
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from stjax.numerics.arrays import as_float, is_traced, namespace
from stjax.numerics.bessel import matern
from stjax.numerics.constraints import Constraint, Interval, Positive, Real
from stjax.numerics.parameters import fill, is_off, parameter, replace
from stjax.space.decay import Pairs, stretch
from stjax.space.sites import Sites

Matrix = Float[Array, "first second"]
Distance = Float[Array, "*shape"]


class Kernel(eqx.Module):
    """A spatial correlation: `(1 − nugget) between(x, y) + nugget [same station]`.

    A subclass defines `correlation`, or `between` if distance alone does not settle it. Fields
    named `range` and `nugget` are optional, and start from the data when they are `None`.
    """

    white: ClassVar[bool] = False
    """Whether distinct stations are always independent."""

    def correlation(self, distance: Distance) -> Distance:
        """The correlation at these distances, before the nugget."""
        raise NotImplementedError(
            f"{type(self).__name__} has no correlation(distance); a kernel defines that or "
            "between(first, second), and matrix(first, second) evaluates either"
        )

    def curvature(self) -> Any:
        """The second derivative of `correlation` at 0, or 0 where there is none.

        Distance is not differentiable at 0, so second derivatives by the coordinates of two
        coincident places come from here.
        """
        return 0.0

    def between(self, first: Any, second: Any) -> Matrix:
        """Correlations between two `(site, axis)` arrays of positions, before the nugget."""
        axes = range(first.shape[-1])
        squared = jnp.asarray(sum((first[:, None, a] - second[None, :, a]) ** 2 for a in axes))
        # Formulas such as h^p and sin(h)/h have no derivative, or no value, at 0.
        at_one = (squared == 0) & self._is_one_at_zero()
        distance = jnp.sqrt(jnp.where(squared == 0, 1, squared))
        away = self.correlation(jnp.where((squared == 0) & ~at_one, 0, distance))
        return jnp.where(at_one, 1 + self.curvature() * squared / 2, away)

    def continuous(self, first: Any, second: Any) -> Matrix:
        """`matrix` less its nugget and white parts, for two arrays of positions."""
        nugget, between = self.white_share(), self.between(first, second)
        return between if is_off(nugget) else (1 - nugget) * between

    def white_share(self) -> Any:
        """The share of the variance that a station has to itself: nuggets and white parts."""
        return getattr(self, "nugget", 0.0)

    def matrix(self, first: Sites, second: Sites) -> Matrix:
        """Correlations between two sets of sites, nugget included."""
        share, continuous = self.white_share(), self.continuous(first.position, second.position)
        return continuous if is_off(share) else continuous + share * first.same_as(second)

    def diagonal(self, sites: Sites) -> Float[Array, " site"]:
        """The diagonal of `matrix(sites, sites)`: ones, for a correlation."""
        own = jax.vmap(lambda x: self.continuous(x, x)[0, 0])(jnp.asarray(sites.position)[:, None])
        return own + self.white_share()

    def start(self, sites: Sites, series: Any) -> Self:
        """A copy with starting values, from `(replicate, site)` detrended data with NaN gaps."""
        unset = [name for name in ("range", "nugget") if getattr(self, name, 0) is None]
        if not unset:
            return self
        pairs = Pairs.of(sites.position, series)
        scale, height = pairs.decay()
        starts = {
            "range": self._range_for(scale, pairs.spacing),
            "nugget": np.clip(1 - height, 0.05, 0.5),
        }
        return fill(self, **{name: starts[name] for name in unset})

    def _range_for(self, scale: float, spacing: float) -> float:
        """The range at which the correlation falls to 1/e over the distance `scale`."""
        return scale

    def _is_one_at_zero(self) -> Any:
        return ~(jnp.abs(self.correlation(jnp.zeros((1, 1))) - 1) > 1e-6)

    def __add__(self, other: "Kernel") -> "KernelSum":
        if not isinstance(other, Kernel):
            return NotImplemented
        return KernelSum([*self._terms(), *other._terms()])

    def _terms(self) -> list["Kernel"]:
        return [self]


def _nugget() -> Any:
    return parameter(Interval(0, 1, closed=True), default=0.0, off_at_zero=True)


class _Isotropic(Kernel):
    """A built-in function of distance, known to be 1 at 0."""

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
        return matern(self.nu, distance / self.range)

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
        return min(scale, 2.5 * spacing)


class Spherical(_Isotropic):
    """Correlation `1 − 3x/2 + x³/2` with `x = distance / range`, and 0 beyond the range."""

    range: Any = parameter(Positive())
    nugget: Any = _nugget()

    def correlation(self, distance: Distance) -> Distance:
        x = jnp.minimum(distance / self.range, 1)
        return (1 - x) ** 2 * (1 + x / 2)

    def _range_for(self, scale: float, spacing: float) -> float:
        return scale / 0.45


class Wendland(_Isotropic):
    """Correlation `(1 − x)⁴ (1 + 4x)` with `x = distance / range`, and 0 beyond the range."""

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
        _check_kernel(self.kernel, type(self).__name__)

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

    def start(self, sites: Sites, series: Any) -> Self:
        angle, ratio = Pairs.of(sites.position, series).anisotropy(self.angle, self.ratio)
        stretched = replace(sites, position=stretch(np.asarray(sites.position), angle, ratio))
        started = replace(self, kernel=self.kernel.start(stretched, series))
        return fill(started, angle=angle, ratio=ratio)


def as_period(period: Any) -> tuple[float, ...]:
    """The side of a torus, or one for each axis, as a tuple of positive numbers."""
    sides = np.atleast_1d(np.asarray(period, dtype=float))
    if sides.ndim > 1 or not sides.size or not np.all(np.isfinite(sides) & (sides > 0)):
        raise ValueError(f"period is {period}, but it must be positive: a number, or one an axis")
    return tuple(sides.tolist())


def wrap(offset: Any, period: tuple[float, ...]) -> Any:
    """The shortest offsets, `(..., axis)`, that lead to the same places on a torus."""
    if len(period) not in (1, offset.shape[-1]):
        raise ValueError(
            f"period has {len(period)} values, but the sites have {offset.shape[-1]} coordinates"
        )
    sides = np.array(period)
    return offset - sides * namespace(offset).round(offset / sides)


class Toroidal(_Wrapper):
    """A stationary `kernel` at the shortest distance on a torus with sides `period`.

    This is a valid correlation if the kernel vanishes beyond half a period. Otherwise the matrix
    may be indefinite, more readily the longer the range and the smoother the kernel.
    """

    period: tuple[float, ...] = eqx.field(static=True, converter=as_period)

    def _apply(self, function: Callable[[Any, Any], Matrix], first: Any, second: Any) -> Matrix:
        offset = wrap(first[:, None, :] - second[None, :, :], self.period)
        axes = offset.shape[-1]
        return function(offset.reshape(-1, axes), np.zeros((1, axes))).reshape(offset.shape[:2])

    def start(self, sites: Sites, series: Any) -> Self:
        if sites.lonlat:
            raise ValueError("Toroidal needs planar coordinates, not longitude and latitude")
        return replace(self, kernel=self.kernel.start(sites, series))


class Shares(Constraint):
    """Non-negative weights, of which only the proportions matter."""

    def constrain(self, free: Float[Array, " free"], shape: tuple[int, ...]) -> Array:
        return jax.nn.softmax(jnp.append(free, 0)).reshape(shape)

    def unconstrain(self, value: Any) -> Float[Array, " free"]:
        logs = namespace(value).log(value)
        return logs[:-1] - logs[-1]

    def contains(self, value: Any) -> Bool[Array, ""]:
        return Positive(or_zero=True).contains(value) & (value.sum() > 0)

    def requirement(self) -> str:
        return "zero or positive, and not all zero"


class KernelSum(Kernel):
    """A weighted mean of kernels, as `first + second` makes. `shares` sum to 1.

    A list of kernels is named after their classes, which gives parameters such as
    `exponential.range`, or `exponential1.range` and `exponential2.range`. A dict sets the names.
    """

    # JAX sorts the keys of a plain dict, which would part the kernels from their shares.
    kernels: OrderedDict[str, Kernel] = eqx.field(metadata={"inline": True})
    shares: Any = parameter(Shares())

    def __init__(
        self, kernels: Sequence[Kernel] | Mapping[str, Kernel], shares: Any = None
    ) -> None:
        self.kernels = OrderedDict(kernels if isinstance(kernels, Mapping) else _named(kernels))
        if len(self.kernels) < 2:
            raise ValueError(f"KernelSum needs at least two kernels, but got {len(self.kernels)}")
        for kernel in self.kernels.values():
            _check_kernel(kernel, "KernelSum")
        shares = as_float(shares)
        if shares is not None and shares.shape != (len(self.kernels),):
            raise ValueError(f"shares must hold one number for each of {len(self.kernels)} kernels")
        valid = shares is not None and not is_traced(shares) and Shares().contains(shares)
        self.shares = shares / shares.sum() if valid else shares

    def _mean(self, function: Callable[[Kernel], Any]) -> Any:
        shares = self.shares / self.shares.sum()
        return sum(shares[i] * function(kernel) for i, kernel in enumerate(self.kernels.values()))

    def between(self, first: Any, second: Any) -> Matrix:
        rest = 1 - self.white_share()
        return self.continuous(first, second) / jnp.where(rest > 0, rest, 1)

    def continuous(self, first: Any, second: Any) -> Matrix:
        return self._mean(lambda kernel: kernel.continuous(first, second))

    def white_share(self) -> Any:
        if all(is_off(kernel.white_share()) for kernel in self.kernels.values()):
            return 0.0
        return self._mean(lambda kernel: kernel.white_share())

    def diagonal(self, sites: Sites) -> Float[Array, " site"]:
        return self._mean(lambda kernel: kernel.diagonal(sites))

    def start(self, sites: Sites, series: Any) -> Self:
        # Like kernels with equal ranges sit on a saddle, so earlier terms start shorter.
        white = np.array([kernel.white for kernel in self.kernels.values()])
        factors = 4.0 ** (np.cumsum(~white) - (np.sum(~white) + 1) / 2)
        position = np.asarray(sites.position)
        kernels = OrderedDict(
            (name, kernel.start(replace(sites, position=position * factor), series))
            for (name, kernel), factor in zip(self.kernels.items(), factors, strict=True)
        )
        weights = np.where(white, 0.25, 1)
        return fill(replace(self, kernels=kernels), shares=weights / weights.sum())

    def _terms(self) -> list[Kernel]:
        terms = list(self.kernels.values())
        plain = self.shares is None and list(self.kernels) == list(_named(terms))
        return terms if plain else [self]


def _named(kernels: Sequence[Kernel]) -> dict[str, Kernel]:
    kinds = [type(kernel).__name__.lower() for kernel in kernels]
    totals, named = Counter(kinds), {}
    for index, (kind, kernel) in enumerate(zip(kinds, kernels, strict=True)):
        number = f"{'_' if kind[-1].isdigit() else ''}{kinds[: index + 1].count(kind)}"
        named[kind + number if totals[kind] > 1 else kind] = kernel
    return named


def _check_kernel(kernel: Any, owner: str) -> None:
    if not isinstance(kernel, Kernel):
        raise TypeError(f"{owner} needs a kernel such as st.Exponential(), but got {kernel!r}")
