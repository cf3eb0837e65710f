"""Sets of valid parameter values, each with a smooth map from unconstrained vectors onto it."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from stjax.numerics.arrays import namespace

Groups = tuple[int, ...]
"""For each series, the number (0, 1, ...) of the group with which it shares a value."""


class Constraint(eqx.Module):
    """A set of valid values. `unconstrain` and `contains` take NumPy arrays or tracers."""

    @abc.abstractmethod
    def constrain(self, free: Float[Array, " free"], shape: tuple[int, ...]) -> Array:
        """The natural value, of the given shape, for an unconstrained vector."""

    @abc.abstractmethod
    def unconstrain(self, value: Any) -> Float[Array, " free"]:
        """The inverse of `constrain`. A step of 1 should be a large but sane move."""

    @abc.abstractmethod
    def contains(self, value: Any) -> Bool[Array, ""]:
        """Whether `value` is valid. Edges at which a model is still defined count."""

    @abc.abstractmethod
    def requirement(self) -> str:
        """What a valid value is, to complete the sentence "it must be ..."."""


class Real(Constraint):
    """Any finite value. `scale` is its typical size, which keeps a fit independent of units."""

    scale: Any = None

    def constrain(self, free: Float[Array, " free"], shape: tuple[int, ...]) -> Array:
        return free.reshape(shape) * (1 if self.scale is None else self.scale)

    def unconstrain(self, value: Any) -> Float[Array, " free"]:
        return (value if self.scale is None else value / self.scale).ravel()

    def contains(self, value: Any) -> Bool[Array, ""]:
        return namespace(value).isfinite(value).all()

    def requirement(self) -> str:
        return "finite"


class Positive(Constraint):
    """Values above 0, or from 0 with `or_zero`."""

    or_zero: bool = eqx.field(static=True, default=False)

    def constrain(self, free: Float[Array, " free"], shape: tuple[int, ...]) -> Array:
        return jnp.exp(free).reshape(shape)

    def unconstrain(self, value: Any) -> Float[Array, " free"]:
        return namespace(value).log(value).ravel()

    def contains(self, value: Any) -> Bool[Array, ""]:
        xp = namespace(value)
        return xp.all(xp.isfinite(value) & (value >= 0 if self.or_zero else value > 0))

    def requirement(self) -> str:
        return "zero or positive" if self.or_zero else "positive"


class Interval(Constraint):
    """Values strictly between `lower` and `upper`, or also at them if `closed`."""

    lower: float = eqx.field(static=True)
    upper: float = eqx.field(static=True)
    closed: bool = eqx.field(static=True, default=False)

    def constrain(self, free: Float[Array, " free"], shape: tuple[int, ...]) -> Array:
        return self.lower + (self.upper - self.lower) * jax.nn.sigmoid(free).reshape(shape)

    def unconstrain(self, value: Any) -> Float[Array, " free"]:
        xp = namespace(value)
        return (xp.log(value - self.lower) - xp.log(self.upper - value)).ravel()

    def contains(self, value: Any) -> Bool[Array, ""]:
        xp = namespace(value)
        if self.closed:
            return xp.all((value >= self.lower) & (value <= self.upper))
        return xp.all((value > self.lower) & (value < self.upper))

    def requirement(self) -> str:
        return f"{'' if self.closed else 'strictly '}between {self.lower:g} and {self.upper:g}"


class Covariance(Constraint):
    """Covariance matrices: full, or diagonal with one variance for each of `groups`.

    A full matrix is held as log variances and a Cholesky factor of the correlations, so a change
    of units only shifts the unconstrained vector.
    """

    groups: Groups | None = eqx.field(static=True, default=None)

    def constrain(self, free: Float[Array, " free"], shape: tuple[int, ...]) -> Array:
        size = shape[0]
        if self.groups is not None or size == 1:
            return jnp.diag(jnp.exp(free)[np.array(self.groups or (0,))])
        factor = jnp.eye(size).at[np.tril_indices(size, -1)].set(free[size:])
        factor *= (jnp.exp(free[:size] / 2) / jnp.linalg.norm(factor, axis=1))[:, None]
        return factor @ factor.T

    def unconstrain(self, value: Any) -> Float[Array, " free"]:
        xp = namespace(value)
        variances = xp.diag(value)
        if self.groups is not None:
            return xp.log(variances[first_of_each(self.groups)])
        factor = xp.linalg.cholesky(value)
        below = (factor / xp.diag(factor)[:, None])[np.tril_indices(len(value), -1)]
        return xp.concatenate([xp.log(variances), below])

    def contains(self, value: Any) -> Bool[Array, ""]:
        xp = namespace(value)
        if value.size == 1:
            return Positive(or_zero=True).contains(value)
        variances = xp.diag(value)
        scale = xp.sqrt(xp.where(variances > 0, variances, 1))
        unit = xp.nan_to_num(value / scale / scale[:, None])
        slack = 100 * len(value) * xp.finfo(unit.dtype).eps
        return (
            xp.isfinite(value).all()
            & (variances >= 0).all()
            & (xp.abs(unit - unit.T) <= slack).all()
            & (xp.linalg.eigvalsh(unit)[0] >= -slack)
        )

    def requirement(self) -> str:
        return "a variance, or a symmetric positive semi-definite matrix"


def first_of_each(groups: Groups) -> np.ndarray:
    """The index of the first member of each group."""
    return np.unique(groups, return_index=True)[1]
