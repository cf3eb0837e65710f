"""Piecewise polynomials through Chebyshev nodes, and their integrals or sums over whole numbers.

Sums are by the Euler-Maclaurin formula, which is exact for a polynomial.
"""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

NODES = 8
_LOBATTO = (1 - np.cos(np.linspace(0, np.pi, NODES))) / 2
_DERIVATIVE = np.eye(NODES + 1, k=-1) * np.arange(NODES + 1)[:, None]
"""Multiplies coefficients, constant first, from the right."""
_EULER_MACLAURIN = {0: -1 / 2, 1: 1 / 12, 3: -1 / 720, 5: 1 / 30240}
"""The weight of each derivative. The seventh is constant, and drops out."""


class Panels(eqx.Module):
    """Intervals from `left` up to `right`. If `discrete`, of the whole numbers short of `right`.

    A discrete panel of up to `NODES` numbers has a node at each, so its sums are exact.
    """

    left: Float[Array, "*panel"]
    right: Float[Array, "*panel"]
    discrete: bool = eqx.field(static=True)

    @property
    def width(self) -> Array:
        return self.right - self.left

    @property
    def _unit(self) -> Array:
        """Half of the length that a polynomial spans."""
        if self.discrete:
            return jnp.maximum(self.width, NODES)[..., None] / 2
        return jnp.where(self.width > 0, self.width, 1)[..., None] / 2

    def take(self, index: Array) -> Self:
        return type(self)(self.left[index], self.right[index], self.discrete)

    def offsets(self) -> Float[Array, "*panel node"]:
        """Of the nodes from the left edge."""
        shares = _LOBATTO.astype(self.left.dtype)
        if self.discrete:
            spare = jnp.maximum(self.width - NODES, 0)[..., None]
            return jnp.arange(NODES, dtype=shares.dtype) + jnp.round(spare * shares)
        return 2 * self._unit * shares

    def nodes(self) -> Float[Array, "*panel node"]:
        """Those that a short panel has no room for repeat its last."""
        last = self.right - 1 if self.discrete else self.right
        return jnp.minimum(self.left[..., None] + self.offsets(), last[..., None])

    def polynomial(self, values: Float[Array, "*panel node"]) -> Float[Array, "*panel power"]:
        """Coefficients in a coordinate from -1 to 1, by Newton's divided differences."""
        t, leading = self.offsets() / self._unit - 1, [values[..., :1]]
        for order in range(1, NODES):
            values = jnp.diff(values) / (t[..., order:] - t[..., :-order])
            leading.append(values[..., :1])
        coefficients = leading[-1]
        for order in reversed(range(NODES - 1)):
            raised = jnp.concatenate([leading[order], coefficients], axis=-1)
            coefficients = raised - t[..., order, None] * _padded(coefficients)
        return coefficients

    def cumulative(self, polynomial: Array, lengths: Float[Array, "*panel length"]) -> Array:
        """The polynomial's integral, or sum, over each of `lengths` from the left edge."""
        unit, dtype = self._unit, polynomial.dtype
        raised = polynomial / np.arange(1, NODES + 1, dtype=dtype)
        primitive = unit * jnp.concatenate([0 * unit, raised], axis=-1)
        if self.discrete:
            for order, weight in _EULER_MACLAURIN.items():
                derivative = np.linalg.matrix_power(_DERIVATIVE, order).astype(dtype)
                primitive += weight * unit**-order * (_padded(polynomial) @ derivative)
        # Horner's rule for (P(t) - P(-1)) / (t + 1), which keeps the digits of a short length.
        t, at_edge, quotient = lengths / unit - 1, 0 * unit, 0 * lengths
        for power in range(NODES, 0, -1):
            at_edge = primitive[..., power, None] - at_edge
            quotient = quotient * t + at_edge
        return quotient * (lengths / unit)

    def integral(self, polynomial: Array) -> Float[Array, "*panel"]:
        return self.cumulative(polynomial, self.width[..., None])[..., 0]

    def error(self, polynomial: Array) -> Float[Array, "*panel"]:
        """A generous estimate of that of `cumulative`, from the last two Chebyshev coefficients."""
        size = (2 * abs(polynomial[..., -2]) + abs(polynomial[..., -1])) / 2 ** (NODES - 2)
        return jnp.where(self.width > (NODES if self.discrete else 0), size * self.width, 0)


def _padded(coefficients: Array) -> Array:
    return jnp.concatenate([coefficients, jnp.zeros_like(coefficients[..., :1])], axis=-1)
