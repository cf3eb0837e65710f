"""The spectral density of a STARG field."""

from typing import Any

import numpy as np

from stjax.models.model import Model
from stjax.models.starg import STARG
from stjax.numerics.arrays import as_float, namespace
from stjax.numerics.parameters import check_parameters
from stjax.space.lattice_weights import Stencils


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


def spectral_density(model: Any, down: Any, along: Any, time: Any, *, noise: bool = False) -> Any:
    """The density on an endless lattice, whose integral over `(-π, π]³` is the variance.

    Args:
        model: A `Model` with one `STARG`, a `Fit` of one, or the component itself.
        down: Frequencies from row to row, in radians a cell. They broadcast against `along`, from
            column to column, and `time`, in radians a step.
        noise: Add the measurement noise, to give the density of the data.
    """
    model = getattr(model, "model", model)
    field = only_starg(model, "spectral_density")
    if field.weights is not None:
        raise ValueError("spectral_density needs a lattice's own weights, not weights=")
    if noise and not (isinstance(model, Model) and np.size(model.noise) == 1):
        raise ValueError("noise=True needs a Model with the same noise at every site")
    check_parameters(model if noise else field, complete=True)
    total = power(field, *map(as_float, (down, along, time)))
    if noise:
        total = total + namespace(model.noise).sum(model.noise)
    return total / (2 * np.pi) ** 3
