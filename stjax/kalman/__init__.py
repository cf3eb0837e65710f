"""Linear Gaussian state-space models: likelihood, filter, smoother, forecasts and draws."""

from stjax.kalman.api import Forecast, States, filter, forecast, loglik, sample, simulate, smooth
from stjax.kalman.simulation import Path
from stjax.kalman.statespace import StateSpace

__all__ = [
    "Forecast",
    "Path",
    "StateSpace",
    "States",
    "filter",
    "forecast",
    "loglik",
    "sample",
    "simulate",
    "smooth",
]
