"""The Gaussian likelihood through `H = Q + Aᵀ W A`, and its gradient by the selected inverse.

The readings have the covariance `K = A Q⁻¹ Aᵀ + W⁻¹`. For columns `Z`, let `X = H⁻¹ Aᵀ W Z` and
`R = Z − A X`. Then

    log|K| = log|H| − log|Q| − log|W|        Zᵀ K⁻¹ Z = Rᵀ W R + Xᵀ Q X

The second is a sum of squares, so nothing cancels; and it is stationary in `X`.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from stjax.models.problem import Observations
from stjax.numerics import compiling, multifrontal
from stjax.numerics.derivatives import with_gradient
from stjax.numerics.gls import Flat, Profile, profile
from stjax.numerics.multifrontal import Factor
from stjax.solvers.sparse.layout import Layout
from stjax.solvers.sparse.system import System, multiplicity


class Weighted(NamedTuple):
    """The readings' precisions and columns, both 0 in the gaps."""

    precision: Float[Array, " row"]
    columns: Float[Array, "row column"]

    @classmethod
    def of(cls, observations: Observations) -> "Weighted":
        seen = observations.seen
        precision = jnp.where(seen, 1 / jnp.where(seen, observations.noise, 1), 0)
        columns = jnp.where(seen[..., None], observations.columns(), 0)
        return cls(precision.ravel(), columns.reshape(seen.size, -1))


class Solution(NamedTuple):
    """The factor of `H`, with `X` and `Zᵀ K⁻¹ Z`."""

    factor: Factor
    solved: Float[Array, "unknown column"]
    gram: Float[Array, "column column"]

    @classmethod
    def of(cls, layout: Layout, system: System, data: Weighted) -> "Solution":
        values, sides = _normal_equations(layout, system, data)
        factor = multifrontal.factor(layout.order, values)
        solved = multifrontal.solve(layout.order, factor, sides)
        return cls(factor, solved, _gram(layout, system, data, solved))


@compiling.quick_jit
def _normal_equations(layout: Layout, system: System, data: Weighted) -> tuple[Array, Array]:
    weighted = data.precision[:, None] * data.columns
    return system.values(data.precision), system.rows.spread(layout.size, weighted)


@compiling.quick_jit
def _gram(layout: Layout, system: System, data: Weighted, solved: Array) -> Array:
    left = data.columns - system.rows.read(solved)
    return (left.T * data.precision) @ left + solved.T @ system.pull(layout, solved)


def _value(inputs: tuple[System, Weighted], layout: Layout, flat: Flat) -> Profile:
    found = Solution.of(layout, *inputs)
    return profile(found.factor.logdet, found.gram, flat)[0]


def _value_and_gradient(
    inputs: tuple[System, Weighted], layout: Layout, flat: Flat
) -> tuple[Profile, tuple[System, Weighted]]:
    found = Solution.of(layout, *inputs)
    result, mixing = profile(found.factor.logdet, found.gram, flat)
    inverse, x = multifrontal.selected_inverse(layout.order, found.factor), found.solved @ mixing

    def tangent(inputs: tuple[System, Weighted]) -> Array:
        """It has the likelihood's gradient, with the inverse and the solution held."""
        system, (precision, columns) = inputs
        squares = ((columns @ mixing - system.rows.read(x)) ** 2).sum(axis=1)
        of_rows = precision @ (squares + system.rows.variances(system.slots, inverse))
        of_prior = system.prior @ (inverse * multiplicity(layout)) + system.inner(layout, x, x)
        return -(of_rows + of_prior) / 2

    return result, eqx.filter_grad(tangent)(inputs)


likelihood = with_gradient(_value, _value_and_gradient)
"""`likelihood((system, data), layout, flat)`, less the terms in `log|Q|` and `log|W|`."""
