"""Orthogonal sine, cosine and Fourier transforms of a rectangle of cells."""

import math
from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy import fft
from jaxtyping import Array, Float

LONGEST_PRODUCT = 512
"""Up to this length of an axis a matrix product beats an FFT, whose length may be prime."""


class Waves(eqx.Module):
    """An orthonormal basis `U` of waves on cells that go row by row. `U` is never formed.

    Attributes:
        kind: `"sine"` is the DST-I of each axis, `"cosine"` the DCT-II, and `"fourier"` the real
            (Hartley) form of the two-dimensional Fourier transform.
    """

    kind: Literal["sine", "cosine", "fourier"] = eqx.field(static=True)
    shape: tuple[int, int] = eqx.field(static=True)

    def frequencies(self) -> tuple[np.ndarray, np.ndarray]:
        """In radians a cell: `(row, 1)` down the rows, and `(1, column)` along them."""
        down, along = (self._frequencies(size) for size in self.shape)
        return down[:, None], along[None]

    def _frequencies(self, size: int) -> np.ndarray:
        if self.kind == "sine":
            return np.pi * np.arange(1, size + 1) / (size + 1)
        return np.pi * np.arange(size) / size * (2 if self.kind == "fourier" else 1)

    def _values(self, size: int, cells: Any, xp: Any) -> Any:
        """`(cell, mode)` values of one axis's sines or cosines."""
        frequencies = self._frequencies(size)
        if self.kind == "sine":
            return math.sqrt(2 / (size + 1)) * xp.sin((cells[:, None] + 1) * frequencies)
        scale = np.sqrt(np.where(frequencies > 0, 2, 1) / size)
        return scale * xp.cos((cells[:, None] + 0.5) * frequencies)

    def rows(self, cells: Array) -> Float[Array, "cell mode"]:
        """These rows of `U`."""
        row, column = (x[:, None, None] for x in jnp.divmod(cells, self.shape[1]))
        if self.kind == "fourier":
            down, along = self.frequencies()
            phase = row * down + column * along
            values = (jnp.cos(phase) + jnp.sin(phase)) / math.sqrt(math.prod(self.shape))
        else:
            down = self._values(self.shape[0], row.ravel(), jnp)
            values = down[:, :, None] * self._values(self.shape[1], column.ravel(), jnp)[:, None]
        return values.reshape(len(cells), -1)

    def forward(self, cells: Float[Array, "*batch cell"]) -> Float[Array, "*batch mode"]:
        """`cells @ U`."""
        return self._transform(cells, inverse=False)

    def inverse(self, modes: Float[Array, "*batch mode"]) -> Float[Array, "*batch cell"]:
        """`modes @ U.T`."""
        return self._transform(modes, inverse=True)

    def _transform(self, flat: Array, *, inverse: bool) -> Array:
        if not flat.size:
            return flat
        grid = flat.reshape(-1, *self.shape)
        if self.kind == "fourier":
            spectrum = jnp.fft.fft2(grid, norm="ortho")
            return (spectrum.real - spectrum.imag).reshape(flat.shape)
        for _ in range(2):
            grid = self._along_last(grid, inverse).swapaxes(1, 2)
        return grid.reshape(flat.shape)

    def _along_last(self, grid: Array, inverse: bool) -> Array:
        size = grid.shape[-1]
        if size <= LONGEST_PRODUCT:
            matrix = self._values(size, np.arange(size), np).astype(grid.dtype)
            return grid @ (matrix.T if inverse else matrix)
        if self.kind == "cosine":
            return (fft.idct if inverse else fft.dct)(grid, norm="ortho")
        spectrum = jnp.fft.rfft(jnp.pad(grid, ((0, 0), (0, 0), (1, size + 1))))
        return -math.sqrt(2 / (size + 1)) * spectrum.imag[..., 1:-1]

    def variances(self, modes: Float[Array, "*batch mode"]) -> Float[Array, "*batch cell"]:
        """The variance in each cell, if the modes are independent and have these variances.

        Fourier modes of opposite frequencies must have the same one, as in any real field.
        """
        if self.kind == "fourier":
            return jnp.broadcast_to(modes.mean(axis=-1, keepdims=True), modes.shape)
        grid = modes.reshape(-1, *self.shape)
        for _ in range(2):
            grid = self._squares_along_last(grid).swapaxes(1, 2)
        return grid.reshape(modes.shape)

    def _squares_along_last(self, grid: Array) -> Array:
        size = grid.shape[-1]
        if size <= LONGEST_PRODUCT:
            return grid @ (self._values(size, np.arange(size), np).T ** 2).astype(grid.dtype)
        # A squared wave is a constant plus a wave of twice the frequency.
        if self.kind == "sine":
            doubled = jnp.fft.fft(jnp.pad(grid, ((0, 0), (0, 0), (1, 0)))).real[..., 1:]
            return (grid.sum(axis=-1, keepdims=True) - doubled) / (size + 1)
        frequencies = self._frequencies(size)
        doubled = jnp.fft.fft(grid * (frequencies > 0) * np.exp(-1j * frequencies)).real
        return (grid.sum(axis=-1, keepdims=True) + doubled) / size
