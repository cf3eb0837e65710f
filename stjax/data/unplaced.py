"""Sites that have names but no coordinates, such as the districts of a graph.

They are given one stand-in coordinate, a hash of the name. Whatever matches sites by their places
then matches them by their names, from one table to another.
"""

import zlib
from collections.abc import Iterable
from typing import Any

import numpy as np

from stjax.space.graph import as_name

UNPLACED = ("unplaced",)
"""The `coord_names` of such data."""


def stand_ins(names: Iterable[Any] | None) -> np.ndarray:
    """`(site, 1)`."""
    if names is None:
        raise ValueError("data with no coordinates need names for their sites; give sites=")
    texts = [as_name(name).encode() for name in names]
    return np.array([[zlib.crc32(text) + zlib.crc32(text[::-1] + b".") / 2**32] for text in texts])
