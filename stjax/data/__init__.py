"""Panels of space-time data, their readers, and two bundled data sets."""

from stjax.data import datasets
from stjax.data.gaps import Gaps, count_gaps
from stjax.data.panel import Panel
from stjax.data.reader import read

__all__ = ["Gaps", "Panel", "count_gaps", "datasets", "read"]
