"""Cressie and Johannesson's moment estimates for one time."""

from typing import TYPE_CHECKING

import numpy as np

from stjax.space.binning import BinnedBasis, bin_sums

if TYPE_CHECKING:
    pass


def moment_estimates(
    functions: np.ndarray,
    bins: np.ndarray,
    residuals: np.ndarray,
    scale: np.ndarray,
    noise: float | None,
    weighted: bool,
) -> tuple[np.ndarray, float]:
    """A root of `K`, and `σ²`: the least-squares fit of `S̄ K S̄ᵀ + σ² V̄` to the binned moments."""
    counts = np.bincount(bins)
    sums = bin_sums(bins, len(counts), np.column_stack([residuals, residuals**2, scale]))
    means, squares, scales = sums.T / counts
    if weighted and not squares.all():
        raise ValueError("weighted=True cannot weigh a bin whose residuals are all 0")
    weights = np.sqrt(counts) / squares if weighted else np.ones(len(counts))
    binned = BinnedBasis.of(functions, bins, np.sqrt(weights))
    q, within, scales = binned.means, weights * (squares - means**2), weights * scales
    projected = q.T @ (np.sqrt(weights) * means)
    moment, unit = np.outer(projected, projected) + (q.T * within) @ q, (q.T * scales) @ q
    if noise is None:
        # The regression of what the basis leaves of the moments on what it leaves of V̄.
        along = (weights * squares) @ scales - (moment * unit).sum()
        noise = float(along / (scales @ scales - (unit**2).sum()))
        if not noise > 1e-12 * squares.mean() / scale.mean():
            raise ValueError(
                "the binned moments leave no variance for the noise; give noise=, or fewer bins"
            )
    values, vectors = np.linalg.eigh(moment - noise * unit)
    return binned.change @ (vectors * np.sqrt(np.maximum(values, 0))), noise
