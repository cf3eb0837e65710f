"""Where each STARG coefficient acts, and the autoregressions that the coefficients make."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from stjax.numerics.arrays import namespace
from stjax.starg.weights import Weights


class Terms(eqx.Module):
    """The layout of `phi`.

    Attributes:
        counts: For each time lag from 0, how many weight matrices it uses besides the identity.
        separable: Each later lag has one coefficient, and repeats the pattern of lag 0.
    """

    counts: tuple[int, ...] = eqx.field(static=True)
    separable: bool = eqx.field(static=True)

    @property
    def p(self) -> int:
        return len(self.counts) - 1

    def places(self) -> np.ndarray:
        """`(2, coefficient)`: the time lag and the matrix of each, where matrix 0 is `I`."""
        pairs = [
            (lag, matrix)
            for lag, count in enumerate(self.counts)
            for matrix in range(lag == 0, 1 if lag and self.separable else count + 1)
        ]
        return np.array(pairs, dtype=int).reshape(-1, 2).T

    def polynomial(self, phi: Any) -> Any:
        """`c[..., lag, matrix]` such that `Σ c[h, j] W_j x[t - h]` is the innovation."""
        lag, matrix = self.places()
        spread = np.zeros((len(lag), self.p + 1, max(self.counts) + 1))
        spread[np.arange(len(lag)), lag, matrix] = 1
        first = np.zeros(spread.shape[1:])
        first[0, 0] = 1
        table = first - (phi[..., None, None] * spread).sum(axis=-3)
        return table[..., :1] * table[..., :1, :] if self.separable else table


def innovations(polynomial: Any, weights: Weights, field: Any) -> Any:
    """`A_0 x[t] - Σ A_h x[t - h]` for `(time, ..., site)` values, from time `p` on."""
    p, lagged = len(polynomial) - 1, weights.lagged(field)
    return sum(
        polynomial[lag, matrix] * values[p - lag : len(field) - lag]
        for lag in range(p + 1)
        for matrix, values in enumerate(lagged)
    )


def transposed(linear: Callable[[Any], Any], like: Any) -> Callable[[Any], Any]:
    """The transpose of a linear function of arrays such as `like`; it is a stencil if that is."""
    return lambda x: jax.linear_transpose(linear, like)(x)[0]


def by_mode(polynomial: Any, eigenvalues: Any) -> tuple[Any, Any]:
    """Each mode's eigenvalue of `A_0`, and its `(lag, mode)` autoregressive coefficients."""
    gains = (polynomial[:, :, None] * eigenvalues).sum(axis=1)
    return gains[0], -gains[1:] / gains[0]


def reduced_form(polynomial: Any, weights: Weights, sites: int) -> tuple[Any, Any]:
    """`A_0⁻¹`, and the companion matrix of `x[t] = A_0⁻¹ Σ A_h x[t - h] + ...`."""
    xp = namespace(polynomial, weights)
    first, *later = (weights.combine(row, xp.eye(sites)).T for row in polynomial)
    inverse = xp.linalg.inv(first)
    return inverse, companion([-inverse @ matrix for matrix in later] or [0 * inverse])


def companion(blocks: list[Any]) -> Any:
    """The transition of the state `(x[t], x[t - 1], ...)`, from each lag's matrix."""
    xp, size = namespace(blocks), len(blocks[0])
    return xp.vstack([xp.hstack(blocks), xp.eye((len(blocks) - 1) * size, len(blocks) * size)])
