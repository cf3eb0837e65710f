"""How fast the correlation of data falls with distance: rough figures to start a fit from.

All of it is NumPy, so nothing compiles, and none of it depends on the units of the data or of the
coordinates.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np

from stjax.numerics.arrays import namespace
from stjax.space.sites import distances, length

_MOST_SITES = 200


def stretch(position: Any, angle: Any, ratio: Any) -> Any:
    """`S R x` for each row `x`: turn the first two axes by `angle`, then scale by `ratio^±1`."""
    if position.shape[-1] < 2:
        raise ValueError("Anisotropic needs sites with two coordinates, but these have one")
    xp = namespace(position, angle, ratio)
    x, y, cos, sin = position[:, :1], position[:, 1:2], xp.cos(angle), xp.sin(angle)
    turned = [(cos * x - sin * y) * ratio, (sin * x + cos * y) / ratio]
    return xp.concatenate([*turned, position[:, 2:]], axis=1)


class Pairs(NamedTuple):
    """Pairs of distinct places, with the correlation that the data show for each.

    Attributes:
        offset: `(pair, axis)`, from one place to the other.
        correlation: `(pair,)`, one less the semivariance over the variance.
        weight: `(pair,)`, larger for close pairs and for those often observed together.
        spacing: The median distance from a place to its nearest neighbour.
        diameter: The largest distance.
    """

    offset: np.ndarray
    correlation: np.ndarray
    weight: np.ndarray
    spacing: float
    diameter: float

    @classmethod
    def of(cls, position: Any, series: Any) -> "Pairs":
        """From `(site, axis)` positions and `(replicate, site)` detrended data with NaN gaps."""
        position, series = np.asarray(position, dtype=float), np.atleast_2d(series)
        chosen = _subsample(position)
        position, series = position[chosen], np.asarray(series[:, chosen], dtype=float)
        apart = distances(position, position)
        if not apart.any():
            return cls(position[:0], np.empty(0), np.empty(0), 1.0, 1.0)
        spacing = float(np.median(np.where(apart > 0, apart, np.inf).min(axis=1)))

        seen = np.isfinite(series)
        values = np.where(seen, series, 0)
        variance = np.sum(values**2) / max(seen.sum(), 1)
        together = seen.T.astype(float) @ seen
        squares = (values**2).T @ seen
        i, j = np.nonzero(np.triu((apart > 0) & (together > 0) & (variance > 0)))
        semivariance = (squares + squares.T - 2 * values.T @ values)[i, j] / (2 * together[i, j])
        weight = together[i, j] / (1 + apart[i, j] / spacing) ** 2
        offset = position[i] - position[j]
        return cls(offset, 1 - semivariance / variance, weight, spacing, float(apart.max()))

    def decay(self) -> tuple[float, float]:
        """The `scale` and `height` with which `height exp(−distance/scale)` fits best."""
        if not len(self.offset):
            return self.diameter / 2, 0.8
        apart = length(self.offset)
        scales = np.geomspace(self.spacing, 2 * self.diameter, 32)
        misfits, heights = zip(*(self._misfit(apart / scale) for scale in scales), strict=True)
        best = _first_least(misfits)
        return float(scales[best]), heights[best]

    def anisotropy(self, angle: Any = None, ratio: Any = None) -> tuple[float, float]:
        """The angle and ratio that fit best, where not given. The ratio found is never 1."""
        angles = np.arange(12) * np.pi / 12 if angle is None else [float(angle)]
        ratios = [1.1, 1.4, 2.0] if ratio is None else [float(ratio)]
        if ratio is None and angle is not None:
            ratios += [1 / value for value in ratios]
        candidates = list(itertools.product(angles, ratios))
        if not len(self.offset):
            return candidates[0]
        scale = self.decay()[0]
        stretched = (length(stretch(self.offset, *pair)) / scale for pair in candidates)
        misfits = [min(self._misfit(h * c)[0] for c in (0.7, 1, 1.4)) for h in stretched]
        return candidates[_first_least(misfits)]

    def _misfit(self, scaled: np.ndarray) -> tuple[float, float]:
        shape = np.exp(-scaled)
        weighted = self.weight * shape
        best = np.sum(weighted * self.correlation) / max(np.sum(weighted * shape), 1e-300)
        height = float(np.clip(best, 0.2, 1))
        errors = (self.correlation - height * shape) ** 2
        return float(np.average(errors, weights=self.weight)), height


def _first_least(misfits: Any) -> int:
    """The first of the smallest, so that rounding does not choose among equals."""
    return int(np.argmax(np.asarray(misfits) <= min(misfits) + 1e-9))


def _subsample(position: np.ndarray) -> np.ndarray:
    """Scattered sites for the long distances, and a few tight clusters for the short ones."""
    if len(position) <= _MOST_SITES:
        return np.arange(len(position))
    chosen = [np.random.default_rng(0).choice(len(position), _MOST_SITES // 2, replace=False)]
    for centre in chosen[0][:10]:
        apart = length(position - position[centre])
        # Rounding keeps the order of equally distant sites the same in any units.
        order = np.argsort(np.round(apart / (apart.max() or 1), 8), kind="stable")
        chosen.append(order[: _MOST_SITES // 20])
    return np.unique(np.concatenate(chosen))
