"""`simulate`."""

from typing import Any, TypeVar

import numpy as np

from stjax.data.panel import Panel
from stjax.data.points import Points
from stjax.models.model import Model
from stjax.numerics.arrays import in_float64, is_traced
from stjax.posterior.simulation import as_key, draw_values, generator

Like = TypeVar("Like", Panel, Points)


def simulate(key: Any, model: Model, like: Like) -> Like:
    """A draw from the model, with the sites, times, covariates and gaps of `like`.

    The trend has the model's `coefficients`, and diffuse states start at 0. It is traceable, and
    otherwise runs in float64.
    """

    def draw() -> Like:
        values = draw_values(as_key(key), *generator(model, like)).reshape(like.shape)
        if not is_traced(values) and (np.isfinite(values) != np.isfinite(like.values)).any():
            raise ValueError(
                "the draw is not finite: the model is not stationary or not valid at these sites"
            )
        return like.with_values(values)

    return draw() if is_traced(key, model, like) else in_float64(draw)()
