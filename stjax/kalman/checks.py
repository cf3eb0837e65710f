"""Checks on what the public functions are given. Values are checked wherever they are concrete."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from stjax.kalman.forms import FORMS
from stjax.kalman.statespace import StateSpace
from stjax.numerics.arrays import is_traced, warn_in_float32


def checked_model(model: StateSpace) -> StateSpace:
    """The model with every matrix in JAX's default precision, so that none differs from another."""
    if not isinstance(model, StateSpace):
        raise TypeError(f"model is a {type(model).__name__}, but it must be a StateSpace")
    model.check_values()
    return jax.tree.map(in_default_precision, model)


def in_default_precision(value: Any) -> Any:
    """A float array. Concrete ones go by NumPy, so that they stay concrete under `jit`."""
    if is_traced(value):
        return jnp.asarray(value, dtype=float)
    return np.asarray(value, dtype=jax.dtypes.canonicalize_dtype(float))


def checked_data(model: StateSpace, y: Any) -> Any:
    """`y` as a `(time, series)` float array, with NaN in the masked cells of a masked array."""
    y = in_default_precision(np.ma.filled(y * 1.0, np.nan) if np.ma.isMaskedArray(y) else y)
    shape = y.shape
    y = y[:, None] if y.ndim == 1 else y
    if y.ndim != 2 or y.shape[1] != model.series or not len(y):
        raise ValueError(f"y has shape {shape}, but the design needs (time, {model.series})")
    if not is_traced(y) and np.isinf(y).any():
        time, series = np.argwhere(np.isinf(y))[0]
        raise ValueError(f"y[{time}, {series}] is infinite; mark missing values with NaN")
    return y


def checked(model: StateSpace, y: Any, solver: str) -> tuple[StateSpace, Array]:
    """The model and its data, ready for the form that `solver` names."""
    if solver not in FORMS:
        raise ValueError(f"solver is {solver!r}, but it must be one of {', '.join(FORMS)}")
    if solver != "sqrt":
        warn_in_float32()
    model = checked_model(model)
    return model, checked_data(model, y)


def check_count(name: str, value: Any, least: int) -> int:
    """`value` as a Python integer."""
    if is_traced(value):
        raise TypeError(f"{name} fixes what is compiled, so it must be a static argument under jit")
    if np.ndim(value) or np.asarray(value).dtype.kind not in "iu" or value < least:
        raise ValueError(f"{name} is {value!r}, but it must be a whole number, {least} or more")
    return int(value)


def check_start(model: StateSpace) -> None:
    """Raise if the model is to start from a stationary law that it does not have."""
    if model.initial_cov is None and not is_traced(cov := model.start_cov()):  # noqa: SIM102
        if not np.isfinite(cov).all():
            raise ValueError("the transition is not stationary, so give initial_cov or diffuse=")
