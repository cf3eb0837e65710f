"""Compiling with less effort, where the wait would be longer than the work."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax

from stjax.numerics.arrays import is_traced

F = TypeVar("F", bound=Callable[..., Any])

_SMALL = 2**18
"""Programs on up to this many numbers run no faster for being fully optimised."""


def jit(function: F) -> F:
    """`eqx.filter_jit`, which compiles `quickly` for small arguments outside any other program."""

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        size = sum(x.size for x in jax.tree.leaves((args, kwargs)) if eqx.is_array(x))
        # Inside another program even a constant becomes a tracer, and JAX refuses any options.
        quickly = size <= _SMALL and not is_traced(args, kwargs, jax.device_put(0))
        return compiled(function, quickly=quickly)(*args, **kwargs)

    return cast(F, call)


def compiled(function: F, *, quickly: bool) -> F:
    """`quickly` halves the time to compile for a CPU, but can slow a long loop down threefold."""
    options: dict[str, Any] = {}
    if quickly and jax.default_backend() == "cpu":
        options["xla_cpu_use_fusion_emitters"] = False
        if not jax.config.values.get("jax_disable_most_optimizations"):
            options["xla_backend_optimization_level"] = 1
    return _with_options(function, tuple(filter(_accepted, options.items())))


@functools.cache
def _with_options(function: Any, options: tuple[tuple[str, Any], ...]) -> Any:
    passed_on: dict[str, Any] = {"compiler_options": dict(options) or None}
    return eqx.filter_jit(function, **passed_on)


@functools.cache
def _accepted(option: tuple[str, Any]) -> bool:
    """XLA's options come and go between releases."""
    try:
        jax.jit(lambda: None, compiler_options=dict([option])).lower().compile()
    except (RuntimeError, ValueError):
        return False
    return True
