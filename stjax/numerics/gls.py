"""Generalised least squares from a Gram matrix.

Every solver handles a block of columns `Z = [flat, profiled, data]` at once and reports `log|K|`
and `Zᵀ K⁻¹ Z`, where `K` is the covariance of the data. Coefficients of flat columns are
integrated out under a flat prior: diffuse initial states, cells that are gaps, and the trend under
REML. Coefficients of profiled columns are maximised over: the trend under ML.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from stjax.numerics.linalg import eliminate, product, safe_power


class Regression(NamedTuple):
    """The regression of data columns on the others.

    Attributes:
        coefficients: `(regressor, data column)`; 0 for a regressor that repeats earlier ones.
        root: Upper triangular; `root @ root.T` is the covariance of the coefficients.
        null: Columns are the directions of the coefficients that the data do not determine.
        pivots: Each regressor's information given the earlier ones; 0 if it repeats them.
    """

    coefficients: Array
    root: Array
    null: Array
    pivots: Array

    def undetermined(self, sensitivity: Float[Array, "*target regressor"]) -> Array:
        """Whether targets, with these derivatives in the coefficients, have infinite variance."""
        size = abs(sensitivity) @ abs(self.null)
        slack = jnp.finfo(size.dtype).eps ** 0.4 * (1 + size)
        return (abs(sensitivity @ self.null) > slack).any(axis=-1)


def regress(
    gram: Float[Array, "column column"], regressors: int, floor: Array | None = None
) -> Regression:
    """Regress the columns after the first `regressors` on those. `floor` is as in `eliminate`."""
    elimination, pivots = eliminate(gram[:regressors, :regressors], floor)
    root = elimination.T * safe_power(pivots, -0.5)
    coefficients = product(root, product(root.T, gram[:regressors, regressors:]))
    return Regression(coefficients, root, jnp.where(pivots <= 0, elimination.T, 0), pivots)


class Profile(NamedTuple):
    """A log-likelihood, less its `2π` constant, with the regression behind it.

    Only `value` carries derivatives.
    """

    value: Float[Array, ""]
    regression: Regression


def profile(logdet: Array, gram: Array, flat: int) -> tuple[Profile, Float[Array, "column mixed"]]:
    """The likelihood of the last column, and `M` such that `∂value/∂gram = -M Mᵀ / 2`.

    The columns of `Z M` are the GLS residual and one for each flat column, so a gradient needs
    to carry only these backward.
    """
    fit = regress(gram, len(gram) - 1)
    residual = jnp.append(-fit.coefficients[:, 0], 1)
    quadratic = (gram[-1] * residual).sum()
    information = jnp.log(jnp.where(fit.pivots[:flat] <= 0, 1, fit.pivots[:flat])).sum()
    mixing = jnp.column_stack([residual, jnp.pad(fit.root[:, :flat], ((0, 1), (0, 0)))])
    return Profile(-(logdet + information + quadratic) / 2, fit), mixing


def finish(value: Array, observed: Array) -> Array:
    """Add the constant for `observed` cells; a failed factorisation becomes `-inf`."""
    value = value - jnp.log(2 * jnp.pi) / 2 * observed.astype(value.dtype)
    return jnp.where(jnp.isfinite(value), value, -jnp.inf)
