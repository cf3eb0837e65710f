"""Spatial basis functions: the interface, and those given by a formula or a table."""

import abc
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from stjax.numerics.arrays import as_float, namespace
from stjax.numerics.parameters import constant, replace
from stjax.space.sites import Sites

Design = Float[Array, "site function"]


class Basis(eqx.Module):
    """A few functions of space. A subclass needs only `matrix` and `size`, their number."""

    interpolates: ClassVar[bool] = True
    """Whether the functions mean anything away from the fitted stations."""

    if TYPE_CHECKING:

        @property
        def size(self) -> int: ...

    else:
        size: eqx.AbstractVar[int]

    @abc.abstractmethod
    def matrix(self, sites: Sites) -> Design:
        """Each function at each site. Traceable and differentiable."""

    @property
    def placed(self) -> bool:
        """Whether `bind` has nothing more to take from the sites."""
        return False

    def bind(self, sites: Sites) -> Self:
        """This basis anchored to a network of concrete sites. One already bound is unchanged."""
        return self

    def start(self, sites: Sites, series: Any) -> Self:
        """A bound copy with starting values, from `(replicate, site)` data with NaN gaps."""
        return self.bind(sites)

    @property
    def groups(self) -> tuple[int, ...]:
        """For each function, the group (0, 1, ...) with which it shares a variance by default."""
        return tuple(range(self.size))

    @property
    def names(self) -> tuple[str, ...]:
        """A label for each function."""
        return tuple(f"field{index + 1}" for index in range(self.size))

    @property
    def covariates(self) -> tuple[str, ...]:
        """The names of the site covariates that `matrix` reads."""
        return ()

    def _bound(self, value: Any) -> Any:
        """`value`, which `bind` sets."""
        if value is None:
            raise ValueError(f"{type(self).__name__} is not tied to sites yet; call bind(sites)")
        return value


def is_count(value: Any) -> bool:
    """Whether `value` is a single integer."""
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def as_count(value: Any, name: str, least: int) -> int:
    """`value` as an `int`, or an error that names the argument."""
    if not is_count(value) or value < least:
        raise ValueError(f"{name} is {value!r}, but it must be a whole number from {least}")
    return int(value)


class Polynomial(Basis):
    """Monomials up to `degree` in the first two axes: 1, x, y, x², xy, y², ...

    The axes are centred on the bound sites and divided by one common scale, so the functions do
    not depend on the origin or the unit of the coordinates.
    """

    degree: int = eqx.field(static=True)
    centre: Any = constant()
    scale: Any = constant()

    def __init__(self, degree: int = 1) -> None:
        self.degree = as_count(degree, "degree", 0)
        self.centre = self.scale = None

    @property
    def placed(self) -> bool:
        return self.centre is not None

    def bind(self, sites: Sites) -> Self:
        if self.centre is not None:
            return self
        position = np.asarray(sites.position, dtype=float)[:, :2]
        spread = np.sqrt(position.var(axis=0).mean()) if np.ptp(position, axis=0).any() else 1.0
        return replace(self, centre=position.mean(axis=0), scale=np.array(spread))

    def standardise(self, sites: Sites) -> Any:
        """The centred and scaled coordinates, `(site, axis)`."""
        return (sites.position[:, :2] - self._bound(self.centre)) / self.scale

    def matrix(self, sites: Sites) -> Design:
        z = self.standardise(sites)
        columns = [z[:, 0] ** i * z[:, -1] ** j for i, j in self._powers()]
        return namespace(z).stack(columns, axis=1)

    @property
    def size(self) -> int:
        return len(self._powers())

    @property
    def names(self) -> tuple[str, ...]:
        def power(axis: str, exponent: int) -> str:
            return "" if exponent == 0 else axis if exponent == 1 else f"{axis}^{exponent}"

        return tuple(f"{power('x', i)} {power('y', j)}".strip() or "1" for i, j in self._powers())

    def _powers(self) -> list[tuple[int, int]]:
        planar = len(self._bound(self.centre)) == 2
        totals = range(self.degree + 1)
        return [(total - j, j) for total in totals for j in range(total + 1 if planar else 1)]


class Cosine(Basis):
    """Products `cos(ω x) cos(υ y)`, in the order of the Kronecker product: υ varies fastest.

    Lists of frequencies, in radians for each unit of distance, act on the raw positions. A count
    `n` stands for 0, 1, ..., n − 1 half periods across the bounding box of the bound sites;
    `Cosine(n)` uses it on both axes.
    """

    frequencies: tuple[Any, ...] = constant()
    origin: Any = constant()

    def __init__(self, frequencies_x: Any = 3, frequencies_y: Any = None) -> None:
        if frequencies_y is None:
            frequencies_y = frequencies_x if is_count(frequencies_x) else [0.0]
        self.frequencies = (
            _as_frequencies(frequencies_x, "frequencies_x"),
            _as_frequencies(frequencies_y, "frequencies_y"),
        )
        self.origin = None if any(map(is_count, self.frequencies)) else np.zeros(2)

    @property
    def placed(self) -> bool:
        return self.origin is not None

    def bind(self, sites: Sites) -> Self:
        if sites.position.shape[1] == 1 and np.size(self.frequencies[1]) > 1:
            raise ValueError("Cosine has frequencies_y, but the sites have only one coordinate")
        if self.origin is not None:
            return self
        plane = np.pad(np.asarray(sites.position, dtype=float), ((0, 0), (0, 1)))[:, :2]
        frequencies, origin = list(self.frequencies), np.zeros(2)
        for axis, width in enumerate(np.ptp(plane, axis=0)):
            if is_count(count := frequencies[axis]):
                flat = width <= 1e-9 * np.ptp(plane, axis=0).max()
                frequencies[axis] = np.zeros(1) if flat else np.pi * np.arange(count) / width
                origin[axis] = plane[:, axis].min()
        return replace(self, frequencies=tuple(frequencies), origin=origin)

    def matrix(self, sites: Sites) -> Design:
        origin, xp = self._bound(self.origin), namespace(self, sites)
        x = sites.position[:, :1]
        y = sites.position[:, 1:2] if sites.position.shape[1] > 1 else xp.zeros_like(x)
        along_x = xp.cos((x - origin[0]) * self.frequencies[0])
        along_y = xp.cos((y - origin[1]) * self.frequencies[1])
        return (along_x[:, :, None] * along_y[:, None, :]).reshape(len(sites), self.size)

    @property
    def size(self) -> int:
        return len(self.names)

    @property
    def names(self) -> tuple[str, ...]:
        self._bound(self.origin)
        return tuple(f"cos{i}_{j}" for i, j in np.ndindex(*map(len, self.frequencies)))


def _as_frequencies(value: Any, name: str) -> Any:
    if is_count(value):
        return as_count(value, name, 1)
    frequencies = as_float(value)
    if frequencies is None or frequencies.ndim > 1 or not frequencies.size:
        raise ValueError(f"{name} is {value!r}, but it must be a count or a list of frequencies")
    return frequencies.reshape(-1)


class Columns(Basis):
    """Site covariates as they stand, such as `Columns(["altitude_m"])`. It adds no constant."""

    columns: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, columns: str | Sequence[str]) -> None:
        self.columns = (columns,) if isinstance(columns, str) else tuple(columns)
        named = all(isinstance(name, str) for name in self.columns)
        if not self.columns or not named or len(set(self.columns)) < len(self.columns):
            raise ValueError(f"Columns needs distinct names of site covariates, not {columns!r}")

    def matrix(self, sites: Sites) -> Design:
        for name in self.columns:
            if name not in sites.covariates:
                raise ValueError(f"Columns needs {name!r} at every site; add it to the site table")
        return namespace(sites).stack([sites.covariates[name] for name in self.columns], axis=1)

    @property
    def size(self) -> int:
        return len(self.columns)

    @property
    def names(self) -> tuple[str, ...]:
        return self.columns

    @property
    def covariates(self) -> tuple[str, ...]:
        return self.columns


class Identity(Basis):
    """One function for each bound station: 1 there and 0 at every other place.

    It needs no geometry, so it serves networks too small for a variogram, but it cannot map.
    """

    interpolates: ClassVar[bool] = False
    stations: Any = constant(default=None)

    @property
    def placed(self) -> bool:
        return self.stations is not None

    def bind(self, sites: Sites) -> Self:
        if self.stations is not None:
            return self
        return replace(self, stations=np.array(sites.identity))

    def matrix(self, sites: Sites) -> Design:
        return (sites.identity[:, None] == self._bound(self.stations)).astype(float)

    @property
    def size(self) -> int:
        return len(self._bound(self.stations))

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"station{index}" for index in range(self.size))
