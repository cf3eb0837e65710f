"""Cressie and Johannesson's multi-resolution basis, placed over the sites automatically."""

from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import numpy as np

from stjax.numerics.arrays import namespace
from stjax.numerics.parameters import constant, replace
from stjax.space.bases import Basis, Design, as_count
from stjax.space.sites import EARTH_RADIUS_KM, Sites
from stjax.space.torus import as_period, sides, wrap

_MOST_CENTRES = 20_000


class Bisquare(Basis):
    """Bumps `(1 − (d/r)²)²` for `d < r`, with `r` 1.5 times the spacing of their centres.

    Args:
        resolutions: For each resolution, the number of centres along the longest side of the
            region; `n` is short for 1, 2, 4, ..., 2ⁿ⁻¹. So 3 gives 1 + 4 + 16 functions on a
            square. Centres with no site in reach are dropped.
        period: The sides of a torus on which to place the centres and measure distances.

    Attributes:
        centres: `(function, axis)` positions, once bound.
        radii: `(function,)` values of `r`.
    """

    resolutions: tuple[int, ...] = eqx.field(static=True)
    period: tuple[float, ...] | None = eqx.field(static=True)
    kept: tuple[int, ...] | None = eqx.field(static=True)
    centres: Any = constant()
    radii: Any = constant()

    def __init__(self, resolutions: int | Sequence[int] = 3, period: Any = None) -> None:
        if isinstance(resolutions, Sequence | np.ndarray):
            self.resolutions = tuple(as_count(n, "a resolution", 1) for n in resolutions)
        else:
            self.resolutions = tuple(2**k for k in range(as_count(resolutions, "resolutions", 1)))
        if not self.resolutions or len(set(self.resolutions)) < len(self.resolutions):
            raise ValueError(f"resolutions is {resolutions!r}, but it must hold distinct counts")
        self.period = None if period is None else as_period(period)
        self.kept = self.centres = self.radii = None

    @property
    def placed(self) -> bool:
        return self.kept is not None

    def bind(self, sites: Sites) -> Self:
        if self.kept is not None:
            return self
        if sites.lonlat and self.period is not None:
            raise ValueError("period needs planar coordinates; longitudes wrap around without it")
        position = np.asarray(sites.position, dtype=float)
        finest = max(self.resolutions)
        if finest ** (2 if sites.lonlat else position.shape[1]) > _MOST_CENTRES:
            raise ValueError(
                f"the finest resolution has {finest} centres a side, too many for a low-rank "
                "model; give fewer resolutions, or a list of counts a side such as [2, 4, 9]"
            )
        centres, radii = [], []
        for count in self.resolutions:
            grid, spacing = self._place(position, count, sites.lonlat)
            nearest = np.array([self._squared(position, centre[None]).min() for centre in grid])
            centres.append(grid[nearest < (1.5 * spacing) ** 2 * (1 - 1e-6)])
            radii.append(np.full(len(centres[-1]), 1.5 * spacing))
        kept = tuple(map(len, radii))
        return replace(self, kept=kept, centres=np.vstack(centres), radii=np.hstack(radii))

    def matrix(self, sites: Sites) -> Design:
        inside = 1 - self._squared(sites.position, self._bound(self.centres)) / self.radii**2
        return namespace(inside).maximum(inside, 0) ** 2

    @property
    def size(self) -> int:
        return sum(self._bound(self.kept))

    @property
    def groups(self) -> tuple[int, ...]:
        return tuple(k for k, count in enumerate(self._bound(self.kept)) for _ in range(count))

    @property
    def names(self) -> tuple[str, ...]:
        levels = enumerate(self._bound(self.kept), start=1)
        return tuple(f"bisquare{k}_{i + 1}" for k, count in levels for i in range(count))

    def _squared(self, position: Any, centres: Any) -> Any:
        """Squared distances, an axis at a time so that no `(site, centre, axis)` array is made."""
        total: Any = 0
        for axis in range(position.shape[1]):
            offset = position[:, axis, None] - centres[:, axis]
            if self.period is not None:
                offset = wrap(offset, sides(self.period, position.shape[1])[axis])
            total += offset**2
        return total

    def _place(self, position: np.ndarray, count: int, lonlat: bool) -> tuple[np.ndarray, float]:
        """The centres of one resolution, and their spacing."""
        if self.period is not None:
            return _on_torus(position.min(axis=0), sides(self.period, position.shape[1]), count)
        if not lonlat:
            return _in_box(position, count)
        if position[:, 2].min() > 0:
            return _on_hemisphere(position, count)
        return _on_sphere(count**2)


def _grid(middle: np.ndarray, counts: np.ndarray, steps: np.ndarray) -> np.ndarray:
    index = np.indices(counts.astype(int).tolist()).reshape(len(counts), -1).T
    return middle + (index - (counts - 1) / 2) * steps


def _in_box(position: np.ndarray, count: int) -> tuple[np.ndarray, float]:
    """The middles of square cells that cover the bounding box."""
    widths = np.ptp(position, axis=0)
    spacing = float(widths.max() or 1) / count
    counts = np.maximum(np.ceil(widths / spacing - 1e-6), 1)
    return _grid(position.min(axis=0) + widths / 2, counts, np.array(spacing)), spacing


def _on_torus(corner: np.ndarray, period: np.ndarray, count: int) -> tuple[np.ndarray, float]:
    counts = np.maximum(np.round(count * period / period.max()), 1)
    return _grid(corner + period / 2, counts, period / counts), float((period / counts).max())


def _on_hemisphere(position: np.ndarray, count: int) -> tuple[np.ndarray, float]:
    """A square grid on Lambert's equal-area map about the third axis, lifted to the sphere."""
    unit = position / EARTH_RADIUS_KM
    grid, spacing = _in_box(unit[:, :2] * np.sqrt(2 / (1 + unit[:, 2:])), count)
    squared = np.minimum(np.sum(grid**2, axis=1, keepdims=True), 4)
    lifted = np.hstack([grid * np.sqrt(1 - squared / 4), 1 - squared / 2])
    return EARTH_RADIUS_KM * lifted, EARTH_RADIUS_KM * spacing


def _on_sphere(count: int) -> tuple[np.ndarray, float]:
    """A Fibonacci spiral, which gives each centre nearly the same area."""
    height = 1 - (2 * np.arange(count) + 1) / count
    turn, ring = np.pi * (3 - np.sqrt(5)) * np.arange(count), np.sqrt(1 - height**2)
    unit = np.stack([ring * np.cos(turn), ring * np.sin(turn), height], axis=1)
    return EARTH_RADIUS_KM * unit, EARTH_RADIUS_KM * np.sqrt(4 * np.pi / count)
