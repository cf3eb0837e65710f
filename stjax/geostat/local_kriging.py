"""Classical kriging in a moving neighbourhood: each target has its own readings and trend."""

from typing import Any

import jax
import numpy as np

from stjax.numerics import compiling
from stjax.numerics.arrays import in_float64
from stjax.space.kernels import Kernel
from stjax.space.neighbourhoods import Finder, nearest
from stjax.space.sites import Sites

_CHUNK_CELLS, _CHECKED = 1_000_000, 2000


@in_float64
def local_kriging(
    kernel: Kernel,
    sites: Sites,
    values: np.ndarray,
    design: np.ndarray,
    targets: Sites,
    target_design: np.ndarray,
    *,
    count: int,
    sill: float | None,
    noise: float,
    labels: Any,
) -> tuple[np.ndarray, np.ndarray, float]:
    """As `kriging`, from the `count` nearest sites, which are fewer than all.

    With `sill=None`, it is the one at which errors of leaving a site out have variance 1.
    """
    if count <= design.shape[1]:
        raise ValueError(f"{count} neighbours are too few for a trend of {design.shape[1]} terms")
    if sill is None and noise:
        raise ValueError("the sill cannot be estimated with noise; give sill=, or a variogram fit")
    tree = Finder([sites.position]).trees[0]

    def solve(near: np.ndarray, at: Sites, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found, size = np.empty((2, len(at))), min(_CHUNK_CELLS // count**2 + 1, len(at))
        for first in range(0, len(at), size):
            index = np.arange(first, first + size).clip(max=len(at) - 1)
            own = near[index]
            matrix, cross, prior = map(np.array, _correlations(kernel, sites, own, at.take(index)))
            matrix += noise / (sill or 1) * np.eye(count)
            _check(matrix, design[own], own, labels)
            sides = np.dstack([cross, design[own], values[own]])
            gram = sides.swapaxes(1, 2) @ np.linalg.solve(matrix, sides)
            left = rows[index] - gram[:, 0, 1:-1]
            pull = np.linalg.solve(gram[:, 1:-1, 1:-1], left[..., None])[..., 0]
            found[0, index] = gram[:, 0, -1] + (pull * gram[:, 1:-1, -1]).sum(axis=1)
            found[1, index] = prior - gram[:, 0, 0] + (pull * left).sum(axis=1)
        return found[0], np.maximum(found[1], 0)

    scale = sill
    if scale is None:
        some = np.arange(0, len(sites), len(sites) // _CHECKED + 1)
        near = nearest(tree, sites.position[some], count + 1)
        near = np.take_along_axis(near, (near == some[:, None]).argsort(1, kind="stable"), 1)
        mean, variance = solve(near[:, :count], sites.take(some), design[some])
        scale = float(np.mean((mean - values[some]) ** 2 / variance))
    mean, variance = solve(nearest(tree, targets.position, count), targets, target_design)
    return mean, scale * variance, scale


@compiling.heavy_jit
def _correlations(kernel: Kernel, sites: Sites, near: Any, targets: Sites) -> Any:
    def one(index: Any, row: Any) -> Any:
        own, target = sites.take(index), targets.take(row[None])
        return kernel.matrix(own, own), kernel.matrix(own, target)[:, 0], kernel.diagonal(target)[0]

    return jax.vmap(one)(near, np.arange(len(near)))


def _check(matrix: np.ndarray, design: np.ndarray, near: np.ndarray, labels: Any) -> None:
    """Raise, naming the nearest station, where a neighbourhood has no unique solution."""
    unit = design / np.maximum(np.linalg.norm(design, axis=1, keepdims=True), 1e-300)
    checks = {
        "the kernel's matrix is singular; give noise= or a nugget, or a rougher kernel": matrix,
        "the trend's terms are collinear; give more neighbours": unit.swapaxes(1, 2) @ unit,
    }
    for reason, matrices in checks.items():
        for row in np.flatnonzero(np.linalg.eigvalsh(matrices).min(axis=1, initial=1) < 1e-13)[:1]:
            raise ValueError(f"around station {str(labels[near[row, 0]])!r}, {reason}")
