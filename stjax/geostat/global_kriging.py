"""Simple, ordinary and universal kriging of one set of readings, from arrays."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from stjax.numerics import compiling
from stjax.numerics.arrays import PrecisionWarning, in_float64
from stjax.numerics.linalg import NEAR_SINGULAR, lost_digits
from stjax.space.kernels import Kernel
from stjax.space.sites import Sites, distances

_CHUNK_CELLS = 2_000_000
_MOST_SITES = 15_000


@in_float64
def kriging(
    kernel: Kernel,
    sites: Sites,
    values: np.ndarray,
    design: np.ndarray,
    targets: Sites,
    target_design: np.ndarray,
    *,
    sill: float | None,
    noise: float = 0.0,
    labels: Sequence[Any] | None = None,
) -> tuple[np.ndarray, np.ndarray, float]:
    """The best linear unbiased prediction at `targets`, its variance, and the sill.

    The model is `values = design β + field + noise`, where the field has covariance
    `sill * kernel`. Noise is no part of what is predicted. A design with no columns gives simple
    kriging about 0. With `sill=None` and no noise, the sill is estimated by restricted maximum
    likelihood. `labels` name the sites in errors.
    """
    from scipy.linalg import solve_triangular

    spare = len(values) - design.shape[1]
    if sill is None and (noise or spare < 1):
        reason = "with noise" if noise else f"from {len(values)} readings"
        raise ValueError(f"the sill cannot be estimated {reason}; give sill=, or a variogram fit")
    factor = _factor(
        kernel, sites, noise / (sill or 1), range(len(sites)) if labels is None else labels
    )

    def whiten(array: np.ndarray) -> np.ndarray:
        return solve_triangular(factor, array, lower=True, check_finite=False)

    q, r = np.linalg.qr(whiten(design))
    white = whiten(values)
    projection = q.T @ white
    residual = white - q @ projection
    scale = float(residual @ residual) / spare if sill is None else sill

    count = len(targets)
    prediction, variance = np.empty(count), np.empty(count)
    size = max(min(_CHUNK_CELLS // len(sites), count), 1)
    for first in range(0, count, size):
        # The last chunk repeats a target, so that every chunk has one shape and one compilation.
        index = np.minimum(np.arange(first, first + size), count - 1)
        cross, own = map(np.asarray, _correlations(kernel, sites, targets.take(index)))
        cross, trend = whiten(cross), np.linalg.solve(r.T, target_design[index].T)
        prediction[index] = projection @ trend + residual @ cross
        variance[index] = own - (cross**2).sum(axis=0) + ((trend - q.T @ cross) ** 2).sum(axis=0)
    if not np.all(variance > -1e-6):
        raise ValueError("a kriging variance is negative: the kernel is not valid at these places")
    return prediction, scale * np.maximum(variance, 0), scale


@compiling.jit
def _correlations(kernel: Kernel, sites: Sites, targets: Sites) -> tuple[Any, Any]:
    return kernel.matrix(sites, targets), kernel.diagonal(targets)


def _factor(kernel: Kernel, sites: Sites, noise: float, labels: Sequence[Any]) -> np.ndarray:
    """The Cholesky factor of `kernel + noise I`, or an error that says why there is none."""
    from scipy.linalg import get_lapack_funcs

    if len(sites) > _MOST_SITES:
        raise ValueError(
            f"kriging from {len(sites)} sites needs a matrix of {8e-9 * len(sites) ** 2:.1f} GB "
            "and several copies; give neighbours=50, or use st.fit with solver='neighbours'"
        )
    matrix = np.array(_correlations(kernel, sites, sites)[0])
    matrix[np.diag_indices_from(matrix)] += noise
    cholesky, condition = get_lapack_funcs(("potrf", "pocon"), (matrix,))  # pyright: ignore[reportGeneralTypeIssues]
    factor, failed = cholesky(matrix, lower=True)
    inverse = 0 if failed else condition(factor, np.abs(matrix).sum(axis=0).max(), uplo="L")[0]
    if inverse > 1e-14:
        if inverse < 1 / NEAR_SINGULAR:
            warnings.warn(lost_digits(1 / inverse), PrecisionWarning, stacklevel=6)
        return factor
    apart = distances(sites.position, sites.position) + np.diag(np.full(len(sites), np.inf))
    first, second = divmod(int(np.argmin(apart)), len(sites))
    pair = f"stations {str(labels[first])!r} and {str(labels[second])!r}"
    if apart[first, second] == 0:
        raise ValueError(f"{pair} are at the same place; give noise= or a nugget, or drop one")
    raise ValueError(
        f"the kernel's matrix is singular or indefinite at these sites, of which {pair} are "
        f"closest ({apart[first, second]:.3g} apart); give noise= or a nugget, a shorter range or "
        "a rougher kernel"
    )
