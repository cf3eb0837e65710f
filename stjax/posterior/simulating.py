"""`simulate`."""

from typing import Any, TypeVar

import numpy as np

from stjax.data.readings import Data
from stjax.models.model import Model
from stjax.models.simulation import Simulator, as_key, draw_values
from stjax.numerics.arrays import in_float64, is_traced

Like = TypeVar("Like", bound=Data)


def simulate(key: Any, model: Model, like: Like) -> Like:
    """A draw from the model, with the sites, times, covariates and gaps of `like`.

    The trend has the model's `coefficients`, and diffuse states start at 0. It is traceable, and
    otherwise runs in float64.
    """

    def draw() -> Like:
        values = draw_values(as_key(key), Simulator.of(model, like)).reshape(like.shape)
        if not is_traced(values) and (np.isfinite(values) != np.isfinite(like.values)).any():
            raise ValueError(
                "the draw is not finite: the model is not stationary or not valid at these sites"
            )
        return like.with_values(values)

    return draw() if is_traced(key, model, like) else in_float64(draw)()
