"""Figures. Each takes matplotlib axes, or makes its own, and returns them."""

from stjax.plot.curves import forecast, series
from stjax.plot.estimates import study, variogram
from stjax.plot.fields import animate, map, maps, principal_fields
from stjax.plot.residuals import diagnostics, validation

__all__ = [
    "animate",
    "diagnostics",
    "forecast",
    "map",
    "maps",
    "principal_fields",
    "series",
    "study",
    "validation",
    "variogram",
]
