"""Panels of space-time data, their readers, and two bundled data sets."""

from stjax.data import datasets
from stjax.data.columns import Coordinates, find_coordinates
from stjax.data.gaps import Gaps, count_gaps
from stjax.data.options import ReadWarning
from stjax.data.panel import Panel
from stjax.data.reader import read
from stjax.data.stations import read_sites

__all__ = [
    "Coordinates",
    "Gaps",
    "Panel",
    "ReadWarning",
    "count_gaps",
    "datasets",
    "find_coordinates",
    "read",
    "read_sites",
]
