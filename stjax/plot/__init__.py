"""Figures. Each takes matplotlib axes, or makes its own, and returns them."""

from stjax.drawing.curves import series
from stjax.drawing.fields import animate, map, maps
from stjax.drawing.residuals import validation
from stjax.plot.estimates import study, variogram
from stjax.plot.fits import diagnostics, forecast, principal_fields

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
