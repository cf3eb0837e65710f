"""Linear algebra on matrices whose batch axes come last.

With the batch last, a product of tiny matrices is elementwise arithmetic on long vectors. XLA
fuses that into one loop, which is far faster than a call to BLAS or LAPACK for each matrix.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

NEAR_SINGULAR = 1e10
"""The condition number from which a covariance is reported: six of sixteen digits are left."""

TINY = 8
"""Up to this inner size, products are written out instead of calling BLAS."""


def transpose(matrix: Float[Array, "a b *batch"]) -> Float[Array, "b a *batch"]:
    return jnp.swapaxes(matrix, 0, 1)


def symmetrize(matrix: Float[Array, "a a *batch"]) -> Float[Array, "a a *batch"]:
    return (matrix + transpose(matrix)) / 2


def diagonal(matrix: Float[Array, "a a *batch"]) -> Float[Array, " a *batch"]:
    if matrix.ndim == 2 and len(matrix) > TINY:
        return matrix.ravel()[:: len(matrix) + 1]
    return (matrix * identity_like(matrix)).sum(axis=1)


def identity_like(matrix: Float[Array, "a a *batch"]) -> Array:
    """An identity matrix that broadcasts against `matrix`."""
    return with_rank(jnp.eye(len(matrix), dtype=matrix.dtype), matrix.ndim)


def with_rank(array: Array, ndim: int) -> Array:
    """`array` with axes of length 1 appended, up to `ndim` axes."""
    return array.reshape(array.shape + (1,) * (ndim - array.ndim))


def product(left: Float[Array, "a b *_"], right: Float[Array, "b c *_"]) -> Float[Array, "a c *_"]:
    """The matrix product. Either side may lack the batch axes."""
    rows, inner, columns = left.shape[0], left.shape[1], right.shape[1]
    ndim = max(left.ndim, right.ndim)
    if inner <= TINY or (ndim > 2 and min(rows, columns) <= TINY):
        return (with_rank(left, ndim)[:, :, None] * with_rank(right, ndim)[None]).sum(axis=1)
    return left @ right if ndim == 2 else jnp.einsum("ab...,bc...->ac...", left, right)


def outer(left: Float[Array, "a c *_"], right: Float[Array, "b c *_"]) -> Float[Array, "a b *_"]:
    """`left @ right.T`."""
    return product(left, transpose(right))


def stored(matrix: Array) -> Array:
    """A transpose that is to be laid out in memory.

    XLA would otherwise fold it into a product, which then runs several times slower on a CPU.
    """
    return lax.optimization_barrier(matrix)


def inverse_cholesky(cov: Float[Array, "a a *batch"]) -> tuple[Array, Float[Array, "*batch"]]:
    """`L⁻¹` and `log|cov|`, where `cov = L Lᵀ`; NaN unless `cov` is positive definite."""
    size = len(cov)
    if size <= 3:
        return _inverse_cholesky_written_out(cov)
    leading = jnp.moveaxis(cov, (0, 1), (-2, -1))
    factor = lax.linalg.cholesky(leading, symmetrize_input=True)
    identity = jnp.broadcast_to(jnp.eye(size, dtype=cov.dtype), leading.shape)
    inverse = lax.linalg.triangular_solve(factor, identity, left_side=False, lower=True)
    logdet = 2 * jnp.log(jnp.diagonal(factor, axis1=-2, axis2=-1)).sum(axis=-1)
    return jnp.moveaxis(inverse, (-2, -1), (0, 1)), logdet


def whiten(cov: Float[Array, "a a"], rows: Float[Array, "b a"]) -> tuple[Array, Float[Array, ""]]:
    """`rows L⁻ᵀ` and `log|cov|`, where `cov = L Lᵀ` is exactly symmetric."""
    if len(cov) <= 3:
        inverse, logdet = inverse_cholesky(cov)
        return outer(rows, inverse), logdet
    # LAPACK reads by columns, so these transposes save copies.
    factor = lax.linalg.cholesky(cov.T, symmetrize_input=False)
    white = lax.linalg.triangular_solve(factor, rows.T, left_side=True, lower=True)
    return stored(white.T), 2 * jnp.log(diagonal(factor.T)).sum()


def _inverse_cholesky_written_out(cov: Array) -> tuple[Array, Array]:
    """Gram-Schmidt on the unit vectors, in the inner product that `cov` defines."""
    rows: list[Array] = []
    logdet = jnp.zeros(cov.shape[2:], cov.dtype)
    for index in range(len(cov)):
        row, pivot = identity_like(cov)[index], cov[index, index]
        for earlier in rows:
            overlap = (earlier * cov[index]).sum(axis=0)
            row, pivot = row - overlap * earlier, pivot - overlap**2
        rows.append(row / jnp.sqrt(pivot))
        logdet += jnp.log(pivot)
    return jnp.stack(rows), logdet


def eliminate(
    gram: Float[Array, "a a"], floor: Float[Array, " a"] | None = None
) -> tuple[Float[Array, "a a"], Float[Array, " a"]]:
    """A unit lower triangular `E` and pivots `d` with `E gram Eᵀ = diag(d)`.

    `gram` may be singular. A column that depends on the earlier ones gets a pivot of exactly 0,
    and its row of `E` is a null vector. The test is relative to the column's own size, unless a
    `floor` is given for each pivot.
    """
    size = len(gram)
    identity = jnp.eye(size, dtype=gram.dtype)
    if not size or (size == 1 and floor is None):
        return identity, jnp.diag(gram)
    least = jnp.finfo(gram.dtype).eps ** 0.75 * jnp.diag(gram) if floor is None else floor

    def step(both: Array, index: Array) -> tuple[Array, Array]:
        row = both[index]
        dependent = row[index] <= least[index]
        multiples = row[:size] / jnp.where(dependent, 1, row[index])
        multiples = jnp.where((jnp.arange(size) > index) & ~dependent, multiples, 0)
        return both - multiples[:, None] * row, jnp.where(dependent, 0, row[index])

    both, pivots = lax.scan(step, jnp.hstack([gram, identity]), jnp.arange(size))
    return both[:, size:], pivots


def safe_power(values: Array, exponent: float) -> Array:
    """`values ** exponent` where they are positive and 0 elsewhere, with finite derivatives."""
    return jnp.where(values <= 0, 0, jnp.where(values <= 0, 1, values) ** exponent)


def semidefinite_root(cov: Float[Array, "a a"]) -> Float[Array, "a a"]:
    """A lower triangular `L` with `L Lᵀ = cov`, which may be singular. Differentiable."""
    elimination, pivots = eliminate(cov)
    return product(cov, elimination.T) * safe_power(pivots, -0.5)


@jax.custom_jvp
def symmetric_root(cov: Float[Array, "a a"]) -> Float[Array, "a a"]:
    """The symmetric square root of a positive semi-definite matrix, for drawing from it.

    It is unique even where eigenvalues tie, so a draw does not depend on rounding.
    """
    values, vectors = jnp.linalg.eigh(cov)
    return (vectors * jnp.sqrt(jnp.maximum(values, 0))) @ vectors.T


@symmetric_root.defjvp
def _symmetric_root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(primals[0])
    roots = safe_power(values, 0.5)
    rotated = vectors.T @ tangents[0] @ vectors * safe_power(roots + roots[:, None], -1)
    return symmetric_root(primals[0]), vectors @ rotated @ vectors.T


def covariance_root(cov: Float[Array, "a a"]) -> Float[Array, "a a"]:
    """`R` with `R Rᵀ = cov`, accurate for variances of very different sizes, zero included."""
    variances = jnp.diag(cov)
    inverse = safe_power(variances, -0.5)
    return safe_power(variances, 0.5)[:, None] * symmetric_root(cov * inverse * inverse[:, None])


def inverse_eigenvalues(values: Float[Array, " a"]) -> Float[Array, " a"]:
    """Reciprocals of a covariance's eigenvalues; 0 for those that are only rounding error."""
    floor = 16 * jnp.finfo(values.dtype).eps * jnp.max(values)
    return safe_power(jnp.where(values > floor, values, 0), -1)


@jax.custom_jvp
def regression(cov: Float[Array, "a a"], cross: Float[Array, "b a"]) -> tuple[Array, Array]:
    """Weights `cross cov⁺`, and the variance that they explain in each of the `b` targets."""
    values, vectors = jnp.linalg.eigh(cov)
    rotated = cross @ vectors
    weights = rotated * inverse_eigenvalues(values)
    return weights @ vectors.T, (weights * rotated).sum(axis=1)


@regression.defjvp
def _regression_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """It needs no derivative of the eigenvectors, which have none where eigenvalues tie."""
    (cov, cross), (of_cov, of_cross) = primals, tangents
    weights, explained = regression(cov, cross)
    residual = of_cross - weights @ of_cov
    inverse = regression(cov, jnp.eye(len(cov), dtype=cov.dtype))[0]
    return (weights, explained), (
        residual @ inverse,
        (weights * (of_cross + residual)).sum(axis=1),
    )


def lost_digits(condition: float) -> str:
    """What to tell of a covariance with this condition number."""
    return (
        f"The covariance between the sites is nearly singular: about "
        f"{min(np.log10(condition), 16):.0f} of 16 digits are lost, and small errors in the "
        "readings can swing predictions far beyond their intervals. Give the model more noise or "
        "a nugget, or use a rougher kernel."
    )
