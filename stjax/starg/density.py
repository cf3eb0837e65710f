"""The spectral density of a STARG field."""

from typing import Any

from stjax.models.model import Model
from stjax.numerics.arrays import namespace
from stjax.starg.component import STARG
from stjax.starg.weights import Stencils


def only_starg(model: Any, who: str) -> STARG:
    """The model's one component, which must be a `STARG`."""
    parts = model.parts if isinstance(model, Model) else (model,)
    if len(parts) != 1 or not isinstance(parts[0], STARG):
        names = " + ".join(type(part).__name__ for part in parts)
        raise ValueError(f"{who} needs a model whose only component is a STARG, not {names}")
    return parts[0]


def power(field: STARG, down: Any, along: Any, time: Any) -> Any:
    """`variance / |φ(z)|²` at frequencies that broadcast against each other."""
    xp, polynomial = namespace(field, down, along, time), field.polynomial()
    gains = Stencils((1, 1), max(field.order), "torus", field.isotropic).response(down, along)
    by_lag = [sum(c * gain for c, gain in zip(row, gains, strict=True)) for row in polynomial]
    real, imaginary = (
        sum(gain * wave(lag * time) for lag, gain in enumerate(by_lag)) for wave in (xp.cos, xp.sin)
    )
    return field.variance / (real**2 + imaginary**2)
