"""Labelled data: `Panel` and `Points`, the reader that makes them, and two bundled sets."""

from stjax.data import datasets
from stjax.data.gaps import Gaps, count_gaps
from stjax.data.panel import Panel
from stjax.data.points import Points
from stjax.data.reading.columns import Coordinates, find_coordinates
from stjax.data.reading.options import ReadWarning
from stjax.data.reading.reader import read
from stjax.data.reading.stations import read_sites

__all__ = [
    "Coordinates",
    "Gaps",
    "Panel",
    "Points",
    "ReadWarning",
    "count_gaps",
    "datasets",
    "find_coordinates",
    "read",
    "read_sites",
]
