"""Helpers for code that serves both concrete NumPy values and JAX tracers."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.core
import jax.numpy as jnp
import numpy as np

P = ParamSpec("P")
R = TypeVar("R")

Numbers = np.ndarray | jax.Array
"""An array that is NumPy's while it is concrete, and JAX's under a trace."""


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is a tracer, so that values cannot be inspected."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: Any) -> Any:
    """`jax.numpy` for tracers; else NumPy, which neither rounds to float32 nor compiles."""
    return jnp if is_traced(*trees) else np


def as_float(value: Any) -> Any:
    """A float64 NumPy copy of `value`, or a JAX array if it holds tracers. `None` stays."""
    if value is None:
        return None
    return jnp.asarray(value) * 1.0 if is_traced(value) else np.array(value, dtype=np.float64)


def in_float64(function: Callable[P, R]) -> Callable[P, R]:
    """Run `function` in double precision, whatever JAX's global setting is."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return wrapped


class PrecisionWarning(UserWarning):
    """A traceable function ran in float32."""


def warn_in_float32() -> None:
    """Warn, once in a process, if JAX is set to single precision."""
    if jax.dtypes.canonicalize_dtype(np.float64) == np.float32:
        _warn_once()


@functools.cache
def _warn_once() -> None:
    warnings.warn(
        "stjax is computing in float32, in which likelihoods keep only a few digits. Call "
        "jax.config.update('jax_enable_x64', True) at start-up, or use solver='sqrt'.",
        PrecisionWarning,
        stacklevel=5,
    )
