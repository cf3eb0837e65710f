"""Evaluating a polynomial trend about the middle of its data, where it keeps its digits.

The square of a northing in metres has none left for what happens within a field. If moving a
covariate's origin only recombines the columns, the trend is the same from any origin.
"""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from stjax.models.formula import Columns

_FAR, _MOST_ROWS = 30, 20_000


class Origins(NamedTuple):
    """`columns(moved(table))` is `columns(table) @ change`."""

    centres: dict[str, float]
    change: np.ndarray

    @classmethod
    def of(cls, columns: Columns, table: Mapping[str, np.ndarray]) -> "Origins":
        found = cls({}, np.eye(len(columns.names)))
        calls = set(re.findall(r"(\w+)\s*\(", columns.respelt.formula))
        if calls - {"I", "harmonic"} or not re.search(r"[*:]", columns.respelt.formula):
            return found
        far = {
            name: float(values.mean())
            for name, values in table.items()
            if values.dtype != object and abs(values.mean()) > _FAR * values.std() > 0
        }
        for name, centre in far.items():
            centres = found.centres | {name: centre}
            if (change := _change(columns, table, centres, far)) is not None:
                found = cls(centres, change)
        return found

    def moved(self, table: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {k: v - self.centres[k] if k in self.centres else v for k, v in table.items()}


def _change(
    columns: Columns,
    table: Mapping[str, np.ndarray],
    centres: dict[str, float],
    far: dict[str, float],
) -> np.ndarray | None:
    """By regression on rows spread as widely as the origins are far; `None` if there is none."""
    rng, count = np.random.default_rng(0), len(next(iter(table.values())))
    rows = rng.integers(count, size=min(20 * count + 500, _MOST_ROWS))
    probe = {name: values[rows] for name, values in table.items()}
    probe |= {name: centre * rng.uniform(-1, 2, len(rows)) for name, centre in far.items()}
    before, after = columns(probe), columns(Origins(centres, np.eye(0)).moved(probe))
    sizes = np.linalg.norm(before, axis=0)
    if not (np.isfinite([before, after]).all() and sizes.all()):
        return None
    change, _, rank, _ = np.linalg.lstsq(before / sizes, after / sizes)
    if rank < len(sizes) or abs(before / sizes @ change - after / sizes).max() > 1e-12:
        return None
    return np.where(abs(change) < 1e-11, 0, change) * sizes / sizes[:, None]
