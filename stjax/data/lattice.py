"""Recognising the cells of a regular lattice in a list of coordinates."""

import itertools
from collections.abc import Iterator

import numpy as np

# Printed coordinates may miss their line by this share of the spacing.
_ROUNDING = 0.06
# Scattered sites lie on some very fine lattice too; a real one is not nearly empty.
_MAX_CELLS_PER_SITE = 10


def find_lattice(
    coords: np.ndarray, lonlat: bool
) -> tuple[tuple[int, int], np.ndarray, np.ndarray]:
    """The lattice's `(rows, columns)`, and row by row each cell's site (or -1) and coordinates."""
    if coords.shape[1] != 2:
        raise ValueError(f"a lattice needs two coordinates, and the sites have {coords.shape[1]}")
    most = _MAX_CELLS_PER_SITE * len(coords)
    first = _unwrapped(coords[:, 0]) if lonlat else coords[:, 0]
    for (column, xs), (row, ys) in itertools.product(
        _lines(first, most), _lines(coords[:, 1], most)
    ):
        cell = row * len(xs) + column
        if len(xs) * len(ys) <= most and len(np.unique(cell)) == len(cell):
            site = np.full(len(xs) * len(ys), -1)
            site[cell] = np.arange(len(cell))
            centres = np.stack(np.meshgrid(xs, ys), axis=-1).reshape(-1, 2)
            centres[cell] = coords
            return (len(ys), len(xs)), site, centres
    raise ValueError(
        "the sites do not form a lattice: that needs evenly spaced rows and columns along the "
        "coordinate axes, at most one site in a cell, and a site in a tenth of the cells or more"
    )


def _unwrapped(longitude: np.ndarray) -> np.ndarray:
    """Longitudes made continuous, if the lattice crosses the meridian at which they jump."""
    ordered = np.unique(longitude)
    jumps = np.diff(ordered)
    if len(jumps) == 0 or jumps.max() <= 1.5 * (360 - np.ptp(ordered)):
        return longitude
    return np.where(longitude <= ordered[np.argmax(jumps)], longitude + 360, longitude)


def _lines(values: np.ndarray, most: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Ways to put `values` on evenly spaced lines: the line of each, and where the lines are."""
    distinct, inverse = np.unique(values, return_inverse=True)
    jumps = np.diff(distinct)
    if len(jumps) == 0:
        yield inverse, distinct
        return
    for noise in (0, 2 * _ROUNDING * jumps.max()):
        real = jumps[jumps > noise]
        counts = np.round(jumps / real[real < 1.5 * real.min()].mean())
        if counts.sum() < most:
            line = np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)
            spacing, start = np.polyfit(line, distinct, 1)
            if np.abs(start + spacing * line - distinct).max() <= _ROUNDING * spacing:
                yield line[inverse], start + spacing * np.arange(line[-1] + 1)
