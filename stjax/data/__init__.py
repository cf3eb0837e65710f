"""Labelled data: `Index`, the `Panel` and `Points` that own one, and two bundled sets."""

import importlib
from typing import Any

from stjax.data.columns import Coordinates, find_coordinates
from stjax.data.gaps import Gaps, count_gaps
from stjax.data.panel import Panel
from stjax.data.points import Points

__all__ = ["Coordinates", "Gaps", "Panel", "Points", "count_gaps", "find_coordinates"]

_RELEASED = {"read": "reader", "read_sites": "stations", "ReadWarning": "options"}
"""Names that programs may import from here, and the files of `stjax.io` that hold them."""


def __getattr__(name: str) -> Any:
    if name == "datasets":
        return importlib.import_module("stjax.data.datasets")
    if name not in _RELEASED:
        raise AttributeError(f"module 'stjax.data' has no attribute {name!r}")
    return getattr(importlib.import_module(f"stjax.io.{_RELEASED[name]}"), name)
