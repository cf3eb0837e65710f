"""Cells that give only a bound on a reading, such as `<0.5`, `≥100` or `ND`."""

import re
from typing import NamedTuple

import numpy as np

SIGNS = {"<": -1, "<=": -1, "≤": -1, "≦": -1, "⩽": -1, ">": 1, ">=": 1, "≥": 1, "≧": 1, "⩾": 1}
"""The side of its limit on which each sign puts a reading, as in `censored=` of a Panel."""

_BOUND = re.compile(
    rf"(?P<sign>{'|'.join(SIGNS)})\s*((?P<limit>[-+]?[.,]?\d[\d\s.,'’]*(e[-+]?\d+)?)|[a-z]{{2,4}})"
    r"|n\.?d\.?|bdl|bql|(non|not)[ -]?detect(ed)?",
    re.IGNORECASE,
)


class Bounded(NamedTuple):
    """Readings, some of which may be only bounds.

    Attributes:
        values: The reading or its limit. NaN is a gap, or a limit that is not known yet.
        sides: Like `values`: -1 for at most the value, 1 for at least that, and otherwise 0.
    """

    values: np.ndarray
    sides: np.ndarray

    @classmethod
    def exact(cls, values: np.ndarray) -> "Bounded":
        return cls(values, np.zeros(values.shape, np.int8))

    @classmethod
    def joined(cls, parts: list["Bounded"]) -> "Bounded":
        """The parts along their last axis."""
        if len(parts) == 1:
            return parts[0]
        return cls(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))

    def reshape(self, *shape: int) -> "Bounded":
        return Bounded(self.values.reshape(shape), self.sides.reshape(shape))

    def columns(self, names: list[str]) -> dict[str, "Bounded"]:
        """Views of the columns of `(row, column)` arrays, by these names."""
        return {n: Bounded(self.values[:, at], self.sides[:, at]) for at, n in enumerate(names)}


def split_bound(text: str) -> tuple[int, str]:
    """The side of a bound and its limit, empty if it states none. Any other text has side 0."""
    if (bound := _BOUND.fullmatch(text)) is None:
        return 0, text
    return SIGNS[bound["sign"] or "<"], bound["limit"] or ""


def is_bound(text: str) -> bool:
    return _BOUND.fullmatch(text) is not None
