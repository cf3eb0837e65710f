"""Generalised least squares from a Gram matrix.

Every solver handles a block of columns `Z = [flat, profiled, data]` at once and reports `log|K|`
and `Zᵀ K⁻¹ Z`, where `K` is the covariance of the data. Coefficients of flat columns are
integrated out under a flat prior: diffuse initial states, cells that are gaps, and the trend under
REML. Coefficients of profiled columns are maximised over: the trend under ML. The last of the flat
columns may be random effects, whose coefficients are standard normal instead.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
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


@dataclasses.dataclass(frozen=True)
class Integrated:
    """The first `count` columns. The `penalised` ones before the `last` are random effects.

    Adding it to a number puts so many flat columns in front.
    """

    count: int
    penalised: int = 0
    last: int = 0

    def __radd__(self, flat: int) -> "Integrated":
        return dataclasses.replace(self, count=flat + self.count)

    def with_prior(self, gram: Float[Array, "*batch column column"]) -> Array:
        if not self.penalised:
            return gram
        from_the_end = np.arange(gram.shape[-1])[::-1] - self.last
        return gram + np.diag((from_the_end >= 0) & (from_the_end < self.penalised))


Flat = int | Integrated
"""The columns that are integrated out, or just their number if none is a random effect."""


def profile(logdet: Array, gram: Array, flat: Flat) -> tuple[Profile, Float[Array, "column mixed"]]:
    """The likelihood of the last column, and `M` such that `∂value/∂gram = -M Mᵀ / 2`.

    The columns of `Z M` are the GLS residual and one for each flat column, so a gradient needs
    to carry only these backward.
    """
    if isinstance(flat, Integrated):
        gram, flat = flat.with_prior(gram), flat.count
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
