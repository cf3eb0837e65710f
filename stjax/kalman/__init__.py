"""Linear Gaussian state-space models: likelihood, filter, smoother, forecasts and draws."""

from stjax.kalman.api import Forecast, filter, forecast, loglik, sample, simulate, smooth
from stjax.kalman.differenced import differenced_filter, differenced_smooth
from stjax.kalman.posterior import States
from stjax.kalman.simulation import Path
from stjax.kalman.statespace import StateSpace
from stjax.kalman.steady import SteadyState, steady_state

__all__ = [
    "Forecast",
    "Path",
    "StateSpace",
    "States",
    "SteadyState",
    "differenced_filter",
    "differenced_smooth",
    "filter",
    "forecast",
    "loglik",
    "sample",
    "simulate",
    "smooth",
    "steady_state",
]
