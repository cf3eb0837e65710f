"""`simulate`."""

from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from stjax.data.readings import Data
from stjax.models.hurdle import Hurdle, as_hurdle
from stjax.models.limits import Limits
from stjax.models.model import Model
from stjax.models.simulation import Simulator, as_key, draw_values
from stjax.numerics.arrays import in_float64, is_traced

Like = TypeVar("Like", bound=Data)


def simulate(key: Any, model: Model | Hurdle, like: Like) -> Like:
    """A draw from the model, with the sites, times, covariates and gaps of `like`.

    The trend has the model's `coefficients`, and diffuse states start at 0. A hurdle's draw is
    that of its presence times that of its amount. It is traceable, and otherwise runs in float64.

    If `like` is censored, the draw is censored at its limits, and has flags of its own. A cell with
    an exact reading takes its variable's commonest limit that the reading lies within.
    """

    def draw() -> Like:
        limits = Limits.of_data(like)
        exact = like if like.censored is None else like.with_censored(None)
        cells = _draw_cells(as_key(key), model, exact)
        if not is_traced(cells) and (np.isfinite(cells) != np.isfinite(like.cells)).any():
            raise ValueError(
                "the draw is not finite: the model is not stationary or not valid at these sites"
            )
        if limits is None:
            return exact.with_values(cells.reshape(like.shape))
        drawn = exact.with_values(limits.clip(cells).reshape(like.shape))
        return drawn.with_censored(limits.flags(cells).reshape(like.shape))

    return draw() if is_traced(key, model, like) else in_float64(draw)()


def _draw_cells(key: PRNGKeyArray, model: Model | Hurdle, like: Data) -> Array:
    hurdle = as_hurdle(model)
    if hurdle is None:
        assert not isinstance(model, Hurdle)
        return draw_values(key, Simulator.of(model, like))
    presence_key, amount_key = jax.random.split(key)
    presence = draw_values(presence_key, Simulator.of(hurdle.presence, like))
    return presence * draw_values(amount_key, Simulator.of(hurdle.amount, like))
