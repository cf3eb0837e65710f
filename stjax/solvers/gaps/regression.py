"""The likelihood of modes with gaps, or with a static field of any kernel, or both.

A static field is one more regressor for each variable and mode, constant in time, with a Gaussian
prior `S` in place of a flat one. The gaps are eliminated first, and then the field by one solve.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Float

from stjax.kalman.forward import cross_products
from stjax.kalman.precision import precision_factors
from stjax.kalman.recurrences import each_product
from stjax.numerics.derivatives import with_gradient
from stjax.numerics.gls import Flat, Profile, profile
from stjax.solvers.gaps.blocks import GapTable, Rows
from stjax.solvers.gaps.elimination import Chain
from stjax.solvers.gaps.groups import Groups, Packing
from stjax.solvers.modewise import ModewiseKalman


class Complete(NamedTuple):
    """The complete panel's `log|K|`; its Gram matrix over all the regressors; and its rows.

    The regressors are the static field's, by `(variable, mode)`, and then the columns.
    """

    logdet: Array
    gram: Array
    rows: Rows | None

    @classmethod
    def of(
        cls, filters: ModewiseKalman, columns: Array, groups: Groups | None, *, static: bool
    ) -> "Complete":
        """For `(time, variable, column, mode)` data. The rows are those of the groups' times."""
        _, variables, _, modes = columns.shape
        first, steps = variables * static, filters.steps()
        errors = steps.errors(with_constants(columns) if static else columns)
        weighted = each_product(steps.precision, errors)
        gram = cross_products(errors[:, :, first:], weighted[:, :, first:])
        if static:
            sums = (errors[:, :, :first, None] * weighted[:, :, None]).sum(axis=(0, 1))
            own = sums[:, None, :first] * jnp.eye(modes, dtype=sums.dtype)[:, None]
            cross = sums[:, first:].swapaxes(1, 2).reshape(first * modes, -1)
            gram = jnp.block([[own.reshape(len(cross), -1), cross], [cross.T, gram]])
        rows = None
        if groups is not None:
            rows = Rows(precision_factors(steps, groups.visited), steps.solved(errors))
            rows = jax.tree.map(lambda x: x[groups.times], rows)
        return cls(steps.logdet.sum(), (gram + gram.T) / 2, rows)


def with_constants(columns: Array) -> Array:
    """A column of ones for each variable, followed by `columns`."""
    steps, variables, _, modes = columns.shape
    ones = jnp.eye(variables, dtype=columns.dtype)[..., None]
    return jnp.concatenate([jnp.broadcast_to(ones, (steps, *ones.shape[:2], modes)), columns], 2)


class StaticFields(NamedTuple):
    """The static field integrated out, where `J` is its information. It may have no regressors.

    Attributes:
        logdet: `log|I + J S|`, and `shrink` is that matrix's inverse. `S` and `J` may be singular.
        gram: Of the columns alone.
        scores: For each column; `S` times them is the field's mean.
    """

    logdet: Array
    gram: Array
    prior: Array
    information: Array
    shrink: Array
    scores: Array

    @classmethod
    def of(cls, gram: Array, prior: Float[Array, "regressor regressor"] | None) -> "StaticFields":
        if prior is None:
            none = gram[:0, :0]
            return cls(none.sum(), gram, none, none, none, gram[:0])
        size = len(prior)
        information, cross = gram[:size, :size], gram[:size, size:]
        identity = jnp.eye(size, dtype=gram.dtype)
        factor = lu_factor(identity + information @ prior)
        shrink = lu_solve(factor, identity)
        scores = shrink @ cross
        rest = gram[size:, size:] - cross.T @ (prior @ scores)
        logdet = jnp.log(abs(jnp.diag(factor[0]))).sum()
        return cls(logdet, (rest + rest.T) / 2, prior, information, shrink, scores)

    def coefficients(self) -> Float[Array, "regressor column"]:
        """The combination of the regressors that is each column less the field's mean."""
        identity = jnp.eye(len(self.gram), dtype=self.gram.dtype)
        return jnp.vstack([-self.prior @ self.scores, identity])

    def spread(self) -> Float[Array, "regressor regressor"]:
        """The covariance of those: the field's posterior, and 0 for the columns."""
        cov = self.prior @ self.shrink
        return jnp.pad((cov + cov.T) / 2, (0, len(self.gram)))


_Arguments = tuple[Array, Array, GapTable | None, Array, Array | None]
"""`log|K|` and the Gram matrix; the groups' table; the `(site, mode)` rotation; and the static
field's prior over `(variable, mode)`."""


def _solve(
    inputs: _Arguments, groups: Groups | None, packing: Packing, flat: Flat
) -> tuple[Profile, _Arguments]:
    logdet, gram, table, vectors, prior = inputs
    chain = table and groups and Chain(table, vectors, groups, packing, prior is not None)
    found = chain and chain.forward()
    if found:
        logdet, gram = logdet + found.logdet, gram - found.removed
    static = StaticFields.of(gram, prior)
    result, mixing = profile(logdet + static.logdet, static.gram, flat)

    means, scores = static.coefficients() @ mixing, static.scores @ mixing
    moment = static.spread() + means @ means.T
    of_prior = (scores @ scores.T - static.shrink @ static.information) / 2
    of_table, of_vectors = None, jnp.zeros_like(vectors)
    if chain and found:
        of_table, of_vectors = chain.gradient(found.tape, moment)
    of_gram = jnp.full_like(logdet, -0.5), -moment / 2
    return result, (*of_gram, of_table, of_vectors, None if prior is None else of_prior)


# Where only the value is wanted, jit drops the backward pass.
_likelihood = with_gradient(lambda *arguments: _solve(*arguments)[0], _solve)


def likelihood(
    filters: ModewiseKalman,
    columns: Array,
    vectors: Array,
    prior: Array | None,
    groups: Groups | None,
    packing: Packing,
    flat: Flat,
) -> Profile:
    """Of the last of the rotated columns; the first `flat` are integrated out."""
    logdet, gram, rows = Complete.of(filters, columns, groups, static=prior is not None)
    table = rows and groups and GapTable.of(rows, groups.offsets, packing.times)
    return _likelihood((logdet, gram, table, vectors, prior), groups, packing, flat)
