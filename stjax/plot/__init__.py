"""Figures, and the HTML report. Each figure takes axes, or makes its own, and returns them."""

from stjax.plot.curves import series
from stjax.plot.estimates import study, variogram
from stjax.plot.fields import animate, map, maps
from stjax.plot.fits import diagnostics, forecast, principal_fields
from stjax.plot.residuals import validation
from stjax.plot.terms import effects, mesh

__all__ = [
    "animate",
    "diagnostics",
    "effects",
    "forecast",
    "map",
    "maps",
    "mesh",
    "principal_fields",
    "series",
    "study",
    "validation",
    "variogram",
]
