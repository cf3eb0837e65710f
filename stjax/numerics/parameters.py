"""Declaring the parameters of a module, and finding them again by name."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from stjax.numerics.arrays import as_float, is_traced
from stjax.numerics.constraints import Constraint, Real

M = TypeVar("M")


def parameter(
    constraint: Constraint | Callable[[Any], Constraint] | None = None,
    *,
    default: Any = None,
    off_at_zero: bool = False,
) -> Any:
    """Declare a field of an equinox module as a parameter that `fit` estimates.

    Args:
        constraint: Its valid values (any real number by default), or a function of the module
            that returns them.
        default: `None` starts from the data.
        off_at_zero: A value of exactly 0 switches the parameter off. It is then held as the
            Python float `0.0`, which equinox treats as static, and is not estimated.
    """

    def convert(value: Any) -> Any:
        value = as_float(value)
        if off_at_zero and value is not None and not is_traced(value) and not value.any():
            return 0.0
        return value

    metadata = {"constraint": Real() if constraint is None else constraint}
    return eqx.field(default=default, converter=convert, metadata=metadata)


def constant(**options: Any) -> Any:
    """Declare a field that holds arrays which are not parameters, such as a basis's centres."""
    return eqx.field(metadata={"constant": True}, **options)


def is_off(value: Any) -> bool:
    """Whether a parameter declared with `off_at_zero` is switched off."""
    return type(value) is float and value == 0.0


def replace(module: M, **changes: Any) -> M:
    """A copy of an equinox module with some fields, static or not, changed.

    No constructor or converter runs, so this works whatever the class's `__init__` takes.
    """
    copy = object.__new__(type(module))
    for field in dataclasses.fields(module):  # pyright: ignore[reportArgumentType]
        object.__setattr__(copy, field.name, changes.pop(field.name, getattr(module, field.name)))
    if changes:
        raise TypeError(f"{type(module).__name__} has no field {next(iter(changes))!r}")
    return copy


def fill(module: M, **starts: Any) -> M:
    """A copy of `module` in which those of the named fields that are `None` take these values."""
    unset = {name: value for name, value in starts.items() if getattr(module, name) is None}
    return replace(module, **{name: as_float(value) for name, value in unset.items()})


class Parameter(NamedTuple):
    """One parameter of a model: its dotted name, its natural value and its valid set."""

    name: str
    value: Any
    constraint: Constraint


def map_parameters(function: Callable[[Parameter], Any], tree: M, prefix: str = "") -> M:
    """Replace the value of each parameter by `function(parameter)`.

    Parameters are the fields declared with `parameter`, and all other floating-point arrays
    outside `constant` and static fields (a neural network's weights, say), which are unconstrained.
    A field with `metadata={"inline": True}` adds nothing to the names below it. Where a module
    has pairs of names in `tied`, the first of each is no parameter, but a copy of the second.
    """
    if eqx.is_inexact_array(tree):
        return function(Parameter(prefix, tree, Real()))
    if isinstance(tree, eqx.Module) and _ties(tree):
        return _map_tied(function, tree, prefix)
    if isinstance(tree, eqx.Module):
        return replace(tree, **dict(_map_fields(function, tree, prefix)))
    if isinstance(tree, dict):
        items = ((k, map_parameters(function, v, _join(prefix, k))) for k, v in tree.items())
        return type(tree)(items)
    if type(tree) in (list, tuple):
        members = enumerate(tree)  # pyright: ignore[reportArgumentType]
        mapped = [map_parameters(function, v, _join(prefix, i)) for i, v in members]
        return type(tree)(mapped)  # pyright: ignore[reportCallIssue]
    return tree


def _ties(module: eqx.Module) -> tuple[tuple[str, str], ...] | None:
    ties = getattr(module, "tied", None)
    return ties if isinstance(ties, tuple) and all(isinstance(t, tuple) for t in ties) else None


def ties_in(module: Any, prefix: str = "") -> dict[str, str]:
    """Each parameter that is a copy, in a module or the modules that it holds, with its source."""
    if not isinstance(module, eqx.Module):
        return {}
    ties = {_join(prefix, a): _join(prefix, b) for a, b in _ties(module) or ()}
    for field in dataclasses.fields(module):
        ties |= ties_in(getattr(module, field.name), _join(prefix, field.name))
    return ties


def _map_tied(function: Callable[[Parameter], Any], module: Any, prefix: str) -> Any:
    ties, values = {_join(prefix, a): _join(prefix, b) for a, b in module.tied}, {}

    def leading(found: Parameter) -> Any:
        values[found.name] = found.value if found.name in ties else function(found)
        return values[found.name]

    def following(found: Parameter) -> Any:
        return values[ties.get(found.name, found.name)]

    mapped = map_parameters(leading, replace(module, tied=None), prefix)
    return replace(map_parameters(following, mapped, prefix), tied=module.tied)


def check_ties(tree: Any, ties: Mapping[str, str]) -> None:
    """Raise unless each parameter that is named can share the value of the other."""
    known = {found.name: found for found in parameters(tree)}
    for follower, leader in ties.items():
        for name in (name for name in (follower, leader) if name not in known):
            raise ValueError(f"tied names {name!r}, but the parameters are {', '.join(known)}")
        if leader in ties:
            raise ValueError(
                f"{follower} is tied to {leader}, which is itself tied; tie both to one that is not"
            )
        a, b = known[follower], known[leader]
        if a.value is None or b.value is None:
            continue
        if type(a.constraint) is not type(b.constraint) or np.size(a.value) != np.size(b.value):
            raise ValueError(
                f"{follower} cannot be tied to {leader}, as they differ in size or in their valid "
                "values"
            )


def _map_fields(
    function: Callable[[Parameter], Any], module: eqx.Module, prefix: str
) -> Iterator[tuple[str, Any]]:
    for field in dataclasses.fields(module):
        if field.metadata.get("static") or field.metadata.get("constant"):
            continue
        value = getattr(module, field.name)
        name = prefix if field.metadata.get("inline") else _join(prefix, field.name)
        constraint = field.metadata.get("constraint")
        if constraint is None:
            yield field.name, map_parameters(function, value, name)
        else:
            if not isinstance(constraint, Constraint):
                constraint = Real() if value is None else constraint(module)
            yield field.name, function(Parameter(name, value, constraint))


def _join(prefix: str, name: object) -> str:
    return ".".join(part for part in (prefix, str(name)) if part)


def parameters(tree: Any) -> list[Parameter]:
    """Every parameter in `tree`, in the order of declaration, less those switched off or empty."""
    found: list[Parameter] = []
    map_parameters(lambda p: found.append(p) or p.value, tree)
    return [p for p in found if p.value is None or not (is_off(p.value) or np.size(p.value) == 0)]


def with_parameters(tree: M, values: Mapping[str, Any]) -> M:
    """A copy of `tree` with the named parameters set to these natural values."""
    return map_parameters(lambda p: values.get(p.name, p.value), tree)


def check_parameters(tree: Any, *, complete: bool) -> None:
    """Raise if a concrete value is invalid or, with `complete`, if one is still `None`."""
    found = parameters(tree)
    unset = [p.name for p in found if p.value is None]
    if complete and unset:
        raise ValueError(
            f"the model gives no value for {', '.join(unset)}; set "
            f"{'it' if len(unset) == 1 else 'them'}, or estimate with st.fit"
        )
    for name, value, constraint in found:
        if value is None or is_traced(value, constraint):
            continue
        if not constraint.contains(np.asarray(value)):
            shown = np.array2string(np.squeeze(value), threshold=16, separator=", ")
            shown = " ".join(shown.split())
            raise ValueError(f"{name} is {shown}, but it must be {constraint.requirement()}")


def all_valid(tree: Any) -> Bool[Array, ""]:
    """Whether every parameter lies in its valid set; traceable."""
    checks = [p.constraint.contains(jax.lax.stop_gradient(p.value)) for p in parameters(tree)]
    return jnp.all(jnp.array(checks, dtype=bool))
