"""Digests of models, arrays and functions that are the same in every process."""

import contextlib
import dataclasses
import functools
import hashlib
import sys
import types
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_PLAIN = (type(None), bool, int, float, complex, str, bytes, np.dtype, types.EllipsisType)
_LIBRARIES = {"stjax", "jax", "jaxlib", "numpy", "scipy", "equinox", "optax", "numpyro", "pandas"}
"""Their classes and functions are known by name; those of a user, also by their code."""


def fingerprint(value: Any) -> str:
    """A digest of the content of `value`, down to the code and constants of a user's functions."""
    state = hashlib.sha256()
    for piece in _pieces(value, ()):
        data = piece if isinstance(piece, bytes) else piece.encode()
        state.update(len(data).to_bytes(8) + data)
    return state.hexdigest()[:20]


def _pieces(value: Any, within: tuple[int, ...]) -> Iterator[str | bytes]:
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)  # pyright: ignore[reportArgumentType]
        array = np.asarray(value)
        yield f"{array.dtype}{array.shape}"
        yield repr(array.tolist()) if array.dtype == object else array.tobytes()
    elif isinstance(value, _PLAIN):
        yield repr(value)
    elif isinstance(value, set | frozenset):
        yield from sorted(map(fingerprint, value))
    elif id(value) not in within:
        yield "(" + getattr(value, "__qualname__", type(value).__qualname__)
        for member in _members(value):
            yield from _pieces(member, (*within, id(value)))
        yield ")"


def _is_library(value: Any) -> bool:
    package = (getattr(value, "__module__", None) or "").partition(".")[0]
    return package in _LIBRARIES or (package in sys.stdlib_module_names and package != "__main__")


def _members(value: Any) -> list[Any]:
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, types.ModuleType):
        return [value.__name__]
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, types.FunctionType):
        return _of_function(value)
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, type):
        return _methods(value)
    if hasattr(value, "__wrapped__"):
        return [value.__wrapped__]
    if dataclasses.is_dataclass(value):
        # An optional field that is unset leaves the digest as it is in releases without that field.
        fields = [(f, getattr(value, f.name, None)) for f in dataclasses.fields(value)]
        fields = [(f, x) for f, x in fields if not f.metadata.get("derived")]
        kept = (x for f, x in fields if x is not None or not f.metadata.get("optional"))
        return [type(value), *kept]
    if not jax.tree_util.all_leaves([value]):
        return [type(value), *jax.tree.leaves(value)]
    if hasattr(value, "__array__"):
        return [np.asarray(value)]
    if hasattr(value, "kwds") and hasattr(value, "dist"):
        # A frozen SciPy distribution also holds a random generator, whose state is no part of it.
        return [value.dist.name, value.args, value.kwds]
    name = getattr(value, "__name__", None)
    return [type(value), name if name and _is_library(value) else getattr(value, "__dict__", None)]


def _methods(kind: type) -> list[Any]:
    own = (vars(base) for base in kind.__mro__ if not _is_library(base))
    return [
        (name, member)
        for members in own
        for name, member in sorted(members.items())
        if not name.startswith(("__", "_abc_")) or name == "__call__"
    ]


def _of_function(function: types.FunctionType) -> list[Any]:
    cells = []
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # The variable has no value yet.
            cells.append(cell.cell_contents)
    if _is_library(function):
        return [cells]
    used = {
        n: function.__globals__[n] for n in _names(function.__code__) if n in function.__globals__
    }
    return [function.__code__, cells, function.__defaults__, function.__kwdefaults__, used]


def _names(code: types.CodeType) -> list[str]:
    inner = (
        _names(constant) for constant in code.co_consts if isinstance(constant, types.CodeType)
    )
    return sorted({*code.co_names, *(name for names in inner for name in names)})
