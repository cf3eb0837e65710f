"""Compiling: with less effort where that pays, and keeping only so many programs."""

import dataclasses
import functools
import gc
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jaxlib

from stjax.numerics.arrays import is_traced
from stjax.numerics.sharding import per_shard

F = TypeVar("F", bound=Callable[..., Any])

_SMALL = 2**18
"""Programs on up to this many numbers run no faster for being fully optimised."""

_MISCOMPILING = ("0.10.2", "0.11.0")
"""Releases of JAX that can compile a sum of products wrongly. pyproject.toml excludes them too."""

_MOST_PROGRAMS = 128
_MOST_MAPS, _MORE_MAPS, _CRITICAL_MAPS = 30_000, 3_000, 55_000
"""Linux ends a process at 65,530 memory maps, and one program can take hundreds."""


class _Kept:
    """Counts programs, since JAX keeps one for every shape of data that it has ever met."""

    traces = 0
    programs = 0
    other_maps = 0
    full = False


def jit(function: F, small: int = _SMALL, *, simple: bool = False) -> F:
    """`eqx.filter_jit`, which compiles `quickly` for small arguments outside any other program."""

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        # Inside another program even a constant becomes a tracer, and JAX refuses any options.
        if is_traced(args, kwargs, jax.device_put(0)):
            return _with_options(function, ())(*args, **kwargs)
        size = sum(x.size for x in jax.tree.leaves((args, kwargs)) if eqx.is_array(x))
        return compiled(function, quickly=size <= small, simple=simple)(*args, **kwargs)

    return cast(F, call)


def heavy_jit(function: F) -> F:
    """`jit`, for a program that does much work on few numbers."""
    return jit(function, 0)


def quick_jit(function: F) -> F:
    """`jit`, for a long program of simple loops. XLA's older emitters compile it twice as fast."""
    return jit(function, simple=True)


def compiled(function: F, *, quickly: bool, simple: bool = False) -> F:
    """For a call from outside any other program.

    `quickly` halves the time to compile for a CPU, but can slow a long loop down threefold.
    """
    options: dict[str, Any] = {}
    if (quickly or simple) and jax.default_backend() == "cpu":
        options["xla_cpu_use_fusion_emitters"] = False
        if quickly and not jax.config.values.get("jax_disable_most_optimizations"):
            options["xla_backend_optimization_level"] = 1
    accepted = tuple(filter(_accepted, options.items()))

    def call(*args: Any, **kwargs: Any) -> Any:
        if _Kept.full:
            release()
        traces = _Kept.traces
        result = jax.block_until_ready(_with_options(function, accepted)(*args, **kwargs))
        if _Kept.traces != traces:
            _Kept.programs += 1
            most_maps = max(_MOST_MAPS, _Kept.other_maps + _MORE_MAPS)
            _Kept.full = _Kept.programs >= _MOST_PROGRAMS or memory_maps() > most_maps
        return result

    return cast(F, call)


def release() -> None:
    """Drop stjax's programs. Those that are still in use compile again when next called.

    Other programs are dropped only if the process is about to run out of memory maps, with a
    warning, and never if `STJAX_KEEP_PROGRAMS=1`.
    """
    _with_options.cache_clear()
    gc.collect()
    maps = memory_maps()
    if maps > _CRITICAL_MAPS and os.environ.get("STJAX_KEEP_PROGRAMS", "0") in ("", "0"):
        jax.clear_caches()
        gc.collect()
        warnings.warn(
            f"This process held {maps:,} memory maps, near the 65,530 at which Linux ends it, so "
            "all of JAX's compiled programs were dropped. To keep them, raise vm.max_map_count "
            "and set STJAX_KEEP_PROGRAMS=1.",
            RuntimeWarning,
            stacklevel=2,
        )
    _Kept.programs, _Kept.other_maps, _Kept.full = 0, memory_maps(), False


def memory_maps() -> int:
    """How many this process holds; 0 where the system does not tell."""
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return 0


def check_release() -> None:
    """Refuse a JAX that is known to give wrong numbers, however it came to be installed."""
    for package in (jax, jaxlib):
        if (version := package.__version__).split("+")[0].split(".dev")[0] in _MISCOMPILING:
            allowed = ",".join(f"!={release}" for release in _MISCOMPILING)
            raise RuntimeError(
                f"{package.__name__} {version} can compile a sum of products wrongly, so stjax "
                f'does not run on it; use pip install --upgrade "jax{allowed}" "jaxlib{allowed}"'
            )


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Static:
    """A pytree without its arrays, whose places among the leaves hold `None`."""

    structure: Any
    leaves: tuple[Any, ...]


def _split(tree: Any) -> tuple[list[Any], _Static]:
    leaves, structure = jax.tree.flatten(tree)
    others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    return list(filter(eqx.is_array, leaves)), _Static(structure, others)


def _join(arrays: list[Any], static: _Static) -> Any:
    given = iter(arrays)
    leaves = [next(given) if leaf is None else leaf for leaf in static.leaves]
    return jax.tree.unflatten(static.structure, leaves)


@functools.lru_cache(maxsize=_MOST_PROGRAMS)
def _with_options(function: Any, options: tuple[tuple[str, Any], ...]) -> Any:
    """JAX frees the programs with the function returned, which `eqx.filter_jit` would keep."""

    def traced(arrays: list[Any], static: _Static) -> tuple[list[Any], _Static]:
        check_release()
        _Kept.traces += 1
        args, kwargs = _join(arrays, static)
        return _split(per_shard(function)(*args, **kwargs))

    traced.__name__ = traced.__qualname__ = getattr(function, "__name__", "program")
    program = jax.jit(traced, static_argnums=1, compiler_options=dict(options) or None)
    return lambda *args, **kwargs: _join(*program(*_split((args, kwargs))))


@functools.cache
def _accepted(option: tuple[str, Any]) -> bool:
    """XLA's options come and go between releases."""
    try:
        jax.jit(lambda: None, compiler_options=dict([option])).lower().compile()
    except (RuntimeError, ValueError):
        return False
    return True
