"""Spatial weights `W_1, W_2, ...`: stencils on a lattice, or matrices for areal data."""

import abc
import functools
import math
from typing import Any

import equinox as eqx
import numpy as np

from stjax.numerics.arrays import as_float, is_traced, namespace
from stjax.numerics.eigenbasis import Eigenbasis, Modes
from stjax.numerics.trigonometric import Waves
from stjax.starg.site_names import Names, in_one_order

Offsets = tuple[tuple[int, int], ...]
"""Steps `(rows, columns)` from a cell to its neighbours."""

BOUNDARIES = {
    "zero": "constant",
    "reflect": "symmetric",
    "torus": "wrap",
    "renormalize": "constant",
}
"""With the way in which each pads a lattice."""

_MOST_AREAS = 20_000


@functools.cache
def ring(order: int) -> Offsets:
    """The offsets at the `order`-th smallest distance, one of each opposite pair.

    The first three are: vertical and horizontal; the two diagonals; two cells away along the axes.
    """
    half = [(r, c) for r in range(order, -1, -1) for c in range(order, -order - 1, -1)]
    half = [offset for offset in half if offset > (0, 0)]
    squared = sorted({r * r + c * c for r, c in half})[order - 1]
    return tuple((r, c) for r, c in half if r * r + c * c == squared)


class Weights(eqx.Module):
    """A list of `(site, site)` matrices. Methods take NumPy arrays or tracers."""

    @abc.abstractmethod
    def lagged(self, field: Any) -> list[Any]:
        """`[x, W_1 x, W_2 x, ...]`, for `x` along the last axis."""

    @abc.abstractmethod
    def matrices(self) -> list[Any]:
        """`[I, W_1, W_2, ...]`, as arrays or SciPy sparse arrays."""

    @abc.abstractmethod
    def eigenvalues(self) -> Any:
        """`(matrix, mode)`, the identity's first; `None` unless they share known eigenvectors."""

    def extremes(self) -> Any:
        """Some of those modes, among which any linear function is least and greatest."""
        values = self.eigenvalues()
        if values is None or len(values) != 2 or np.iscomplexobj(values):
            return values
        xp = namespace(values)
        return xp.stack([values.min(axis=1), values.max(axis=1)], axis=1)

    def waves(self) -> Modes | None:
        """The transform that diagonalises every matrix, if there is one."""
        return None

    def combine(self, coefficients: Any, field: Any) -> Any:
        """`(c_0 I + c_1 W_1 + ...) x`."""
        return sum(c * x for c, x in zip(coefficients, self.lagged(field), strict=True))


class Stencils(Weights):
    """Equal weights on the neighbours of each order, which sum to 1 inside the lattice.

    Unless `isotropic`, each pair of opposite neighbours has its own matrix, and those of one order
    sum to the isotropic matrix.
    """

    shape: tuple[int, int] = eqx.field(static=True)
    order: int = eqx.field(static=True)
    boundary: str = eqx.field(static=True)
    isotropic: bool = eqx.field(static=True)

    def _terms(self) -> list[tuple[int, Offsets]]:
        """For each matrix, its order and half of its offsets."""
        orders = range(1, self.order + 1)
        if self.isotropic:
            return [(k, ring(k)) for k in orders]
        return [(k, (offset,)) for k in orders for offset in ring(k)]

    @property
    def _reach(self) -> int:
        return max((abs(x) for _, half in self._terms() for step in half for x in step), default=0)

    @property
    def _mirrored(self) -> bool:
        """Whether turning either axis round leaves each stencil as it was."""
        return self.isotropic or self.order <= 1

    def _shifts(self, grid: Any, half: Offsets) -> list[Any]:
        """Each neighbour's values, over `(..., row, column)`."""
        reach, (rows, columns) = self._reach, self.shape
        widths = [(0, 0)] * (grid.ndim - 2) + [(reach, reach)] * 2
        padded = namespace(grid).pad(grid, widths, BOUNDARIES[self.boundary])
        corners = [(reach + sign * r, reach + sign * c) for r, c in half for sign in (1, -1)]
        return [padded[..., r : r + rows, c : c + columns] for r, c in corners]

    def _weight(self, order: int) -> Any:
        if self.boundary != "renormalize":
            return 0.5 / len(ring(order))
        return 1 / np.maximum(sum(self._shifts(np.ones(self.shape), ring(order))), 1)

    def lagged(self, field: Any) -> list[Any]:
        grid = field.reshape(*field.shape[:-1], *self.shape)
        sums = (sum(self._shifts(grid, half)) * self._weight(k) for k, half in self._terms())
        return [field, *(total.reshape(field.shape) for total in sums)]

    def matrices(self) -> list[Any]:
        from scipy import sparse

        size = math.prod(self.shape)
        found = [sparse.eye_array(size, format="csr")]
        for order, half in self._terms():
            # Cells count from 1 here, so that the padding's 0 means no neighbour.
            others = np.ravel(self._shifts(np.arange(1, size + 1).reshape(self.shape), half))
            own = np.tile(np.arange(size), 2 * len(half))[others > 0]
            weights = np.broadcast_to(self._weight(order), self.shape).ravel()[own]
            found.append(sparse.csr_array((weights, (own, others[others > 0] - 1)), (size, size)))
        return found

    def waves(self) -> Waves | None:
        if self.boundary == "torus":
            return Waves("fourier", self.shape)
        if self._mirrored and (self.boundary == "reflect" or not self.order):
            return Waves("cosine", self.shape)
        if self._mirrored and self.boundary == "zero" and self._reach == 1:
            return Waves("sine", self.shape)
        return None

    def response(self, down: Any, along: Any) -> Any:
        """`(matrix, ...)` gains on an endless lattice, for waves of these frequencies."""
        xp = namespace(down, along)
        gains = [
            sum(xp.cos(r * down + c * along) for r, c in half) / len(ring(order))
            for order, half in self._terms()
        ]
        return xp.stack([xp.ones_like(down + along), *gains])

    def eigenvalues(self) -> Any:
        if (waves := self.waves()) is not None:
            return self.response(*waves.frequencies()).reshape(-1, math.prod(self.shape))
        return _renormalized(self) if self._one_renormalized else None

    @property
    def _one_renormalized(self) -> bool:
        return self.boundary == "renormalize" and len(self._terms()) == 1

    def extremes(self) -> Any:
        if self._one_renormalized and math.prod(self.shape) > 1:
            return np.array([[1.0, 1.0], [-1.0, 1.0]])  # a constant, and a chessboard
        waves = self.waves()
        if waves is None or self._reach > 1 or not self._mirrored:
            return self.eigenvalues()
        # The gains are linear in the cosine of each frequency.
        down, along = (
            x.ravel()[[np.cos(x).argmin(), np.cos(x).argmax()]] for x in waves.frequencies()
        )
        return self.response(down[:, None], along).reshape(-1, 4)


@functools.lru_cache(8)
def _renormalized(stencils: Stencils) -> np.ndarray:
    """Row-standardised symmetric weights are similar to a symmetric matrix."""
    matrix = stencils.matrices()[1]
    values = np.linalg.eigvalsh((matrix * matrix.T).sqrt().toarray())
    return np.stack([np.ones_like(values), values])


class Areal(Weights):
    """The user's `(order, site, site)` matrices, with a `basis` if they are symmetric and
    commute, or else the `spectrum` of a single one.
    """

    given: Any
    spectrum: Any = None
    basis: Eigenbasis | None = None

    def waves(self) -> Eigenbasis | None:
        return self.basis

    def lagged(self, field: Any) -> list[Any]:
        return [field, *(field @ matrix.T for matrix in self.given)]

    def matrices(self) -> list[Any]:
        return [namespace(self.given).eye(self.given.shape[1]), *self.given]

    def eigenvalues(self) -> Any:
        if self.basis is not None:
            values = self.basis.values
            return namespace(values).vstack([1 + 0 * values[0], values])
        if self.spectrum is None:
            return None
        xp = namespace(self.spectrum)
        return xp.stack([xp.ones_like(self.spectrum), self.spectrum])


def as_matrices(weights: Any) -> tuple[Any, Names | None]:
    """`(order, site, site)` from one matrix, or a list with one an order; and any sites' names."""
    several = isinstance(weights, list | tuple) and all(np.ndim(w) == 2 for w in weights)
    several |= getattr(weights, "ndim", 0) == 3
    given: list[Any] = list(weights) if several else [weights]
    shapes = sorted({np.shape(matrix) for matrix in given})
    if len(shapes) != 1 or len(shapes[0]) != 2 or shapes[0][0] != shapes[0][1]:
        raise ValueError(
            f"weights must be a (site, site) matrix, or a list with one for each spatial order, "
            f"but their shapes are {shapes}"
        )
    if shapes[0][0] > _MOST_AREAS:
        raise ValueError(
            f"weights cover {shapes[0][0]} sites, but such weights are held as dense matrices, "
            f"up to {_MOST_AREAS} sites; on a lattice, leave them out"
        )
    dense = [as_float(m.toarray() if hasattr(m, "toarray") else m) for m in given]
    dense, names = in_one_order(given, dense)
    if is_traced(dense):
        return namespace(dense).stack(dense), names
    for order, matrix in enumerate(dense, 1):
        if not np.isfinite(matrix).all() or not matrix.any():
            raise ValueError(
                f"the weights of order {order} must be finite and not all 0; a site with no "
                "neighbours has a row of zeros"
            )
        if np.diag(matrix).any():
            first = np.flatnonzero(np.diag(matrix))[0]
            site = f"number {first}" if names is None else repr(names[first])
            raise ValueError(
                f"the weights of order {order} make site {site} its own neighbour; set "
                "the diagonal to 0"
            )
    return np.stack(dense), names
