"""The gradient of a function of a matrix's eigenvalues and eigenvectors, where eigenvalues tie.

For `A = U diag(w) Uᵀ`, turning `U` gives the gradient off the diagonal of `Uᵀ A U`, as a quotient
by `w[l] - w[k]`. That gradient is smooth in `w` where the quotient is 0 / 0. So for tied pairs it
is the mean of the quotients at two sets of eigenvalues, pulled apart to either side; the error is
near 1e-10. Only a matrix with ties pays for those two passes, and all three share one program.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from stjax.numerics.derivatives import with_moving_gradient
from stjax.numerics.gls import Profile
from stjax.numerics.linalg import stored

Function = Callable[[Array, Array, Any], Profile]
"""Of the eigenvalues, the eigenvectors and any other arrays; it depends on the first two only
through the matrix that they make."""


def of_eigenbasis(function: Function, matrix: Float[Array, "a a"], others: Any) -> Profile:
    """`function` at the eigendecomposition of a covariance matrix. First derivatives only."""
    return _of_eigenbasis((matrix, others), function)


def _value(inputs: tuple[Array, Any], function: Function) -> Profile:
    weights, vectors = jnp.linalg.eigh(inputs[0])
    return function(weights, vectors, inputs[1])


def _gradient(moving: Any, still: Any, function: Function) -> tuple[Profile, Any]:
    values, vectors = jnp.linalg.eigh(eqx.combine(moving, still)[0])

    def value(inputs: Any) -> tuple[Array, Profile]:
        result = function(inputs[0], inputs[1], eqx.combine(inputs[2], still[1]))
        return result.value, result

    @jax.jit
    def evaluate(values: Array) -> tuple[Any, Array]:
        slopes, result = jax.grad(value, has_aux=True)((values, vectors, moving[1]))
        turning = stored(vectors.T) @ slopes[1]
        return (result, slopes[0], slopes[2]), (turning - turning.T) / 2

    if moving[0] is None:
        result, _, of_others = evaluate(values)[0]
        return result, (None, of_others)

    eps, size = float(jnp.finfo(values.dtype).eps), len(values)
    scale, step = abs(values) + 500 * eps * abs(values).max(), 3 * eps ** (1 / 3)
    # Golden-ratio steps keep every pair of neighbours well apart.
    shift = step * scale * (np.arange(size) * 0.6180339887498949 % 1 - 0.5).astype(values.dtype)
    # Larger matrices have closer eigenvalues by chance, and each pair matters less.
    close = np.clip(50 * step / size**2, eps**0.5, step / 16)
    tied = (jnp.diff(values) <= close * scale[1:]).any()
    apart, moved = values - values[:, None], shift - shift[:, None]
    shifted = tied & (abs(moved) > 2 * abs(apart))

    def visit(side: Array, state: tuple[Any, Array]) -> tuple[Any, Array]:
        """The sides are -1 and 1 if there are ties, and then 0, whose results are kept."""
        side = jnp.array([-1, 1, 0], values.dtype)[side]
        found, turning = evaluate(values + side * shift)
        weight, gap = jnp.where(side == 0, ~shifted, shifted / 2), apart + side * moved
        weight = weight.astype(gap.dtype) * (gap != 0)
        return found, state[1] + weight * turning / jnp.where(gap == 0, 1, gap)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(evaluate, values))
    (result, of_values, of_others), coupling = lax.fori_loop(jnp.where(tied, 0, 2), 3, visit, blank)
    return result, (vectors @ (coupling + jnp.diag(of_values)) @ vectors.T, of_others)


_of_eigenbasis = with_moving_gradient(_value, _gradient)
