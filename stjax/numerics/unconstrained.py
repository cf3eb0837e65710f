"""The map between a model's natural values and the vector that an optimiser moves."""

from collections.abc import Iterable
from typing import Any, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from stjax.numerics.constraints import Constraint, Real
from stjax.numerics.parameters import (
    Parameter,
    is_off,
    map_parameters,
    parameters,
)

M = TypeVar("M")


def neutral(model: M) -> M:
    """`model` with each parameter that is still `None` at the middle of its constraint."""

    def middle(found: Parameter) -> Any:
        if found.value is not None:
            return found.value
        for shape in ((), (1, 1), (1, 1, 1)):
            try:
                return np.asarray(found.constraint.constrain(jnp.zeros(1), shape), dtype=float)
            except (IndexError, TypeError):
                continue
        raise ValueError(f"{found.name} has no starting value; give it one")

    return map_parameters(middle, model)


def match_fixed(model: Any, fixed: str | Iterable[str]) -> frozenset[str]:
    """The parameters that `fixed` names, each by its full name or by a prefix such as `"space"`."""
    everything: list[Parameter] = []
    map_parameters(lambda p: everything.append(p) or p.value, model)
    chosen: set[str] = set()
    for name in [fixed] if isinstance(fixed, str) else fixed:
        found = [p for p in everything if p.name == name]
        found = found or [p for p in everything if p.name.startswith(f"{name}.")]
        if not found:
            known = ", ".join(p.name for p in parameters(model))
            raise ValueError(f"fixed names {name!r}, but the model's parameters are {known}")
        for p in found:
            if p.value is None and (p.name == name or not p.name.endswith((".ar", ".ma"))):
                raise ValueError(f"{p.name} is fixed, but the model gives it no value")
        chosen |= {p.name for p in found if not is_off(p.value)}
    return frozenset(chosen)


class Free(eqx.Module):
    """The parameters that are estimated, laid end to end in their unconstrained form."""

    constraints: tuple[Constraint, ...]
    names: tuple[str, ...] = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    sizes: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, model: Any, fixed: frozenset[str]) -> tuple["Free", np.ndarray]:
        """The map for a model with concrete values, and the vector that stands for them."""
        found = [_scaled(p) for p in parameters(model) if p.name not in fixed]
        pieces = [_unconstrain(p) for p in found]
        free = cls(
            tuple(p.constraint for p in found),
            tuple(p.name for p in found),
            tuple(np.shape(p.value) for p in found),
            tuple(map(len, pieces)),
        )
        return free, np.concatenate([np.zeros(0), *pieces])

    def values(self, vector: Float[Array, " free"]) -> dict[str, Array]:
        """The natural values, by name."""
        pieces = jnp.split(vector, np.cumsum(self.sizes)[:-1]) if self.sizes else []
        parts = zip(self.names, self.constraints, pieces, self.shapes, strict=True)
        return {name: constraint.constrain(x, shape) for name, constraint, x, shape in parts}

    def owners(self) -> list[str]:
        """For each entry of the vector, the name of its parameter."""
        return [
            name for name, size in zip(self.names, self.sizes, strict=True) for _ in range(size)
        ]


def _scaled(found: Parameter) -> Parameter:
    """A real parameter that declares no scale takes it from a large starting value."""
    if type(found.constraint) is not Real or found.constraint.scale is not None:
        return found
    return found._replace(constraint=Real(np.maximum(abs(np.asarray(found.value, float)), 1)))


def _unconstrain(found: Parameter) -> np.ndarray:
    try:
        with np.errstate(all="ignore"):
            vector = np.asarray(found.constraint.unconstrain(np.asarray(found.value, dtype=float)))
    except np.linalg.LinAlgError:
        vector = np.array([np.nan])
    if not np.isfinite(vector).all():
        raise ValueError(
            f"{found.name} starts on or beyond the edge of its range (it must be "
            f"{found.constraint.requirement()}); start it inside, leave it as None, or name it in "
            "fixed="
        )
    return vector
