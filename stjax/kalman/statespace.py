"""The linear Gaussian state-space model."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array

from stjax.kalman.operators import Blocks, Matrix, Operator, to_array
from stjax.numerics.arrays import as_float, is_traced, namespace
from stjax.numerics.constraints import Covariance
from stjax.numerics.lyapunov import stationary_cov
from stjax.numerics.parameters import replace

_RANKS = {"transition": 2, "state_cov": 2, "design": 2, "obs_cov": 2}
_RANKS |= {"state_offset": 1, "obs_offset": 1}
_OF_THE_STATE = ("transition", "state_cov", "state_offset")
"""Those whose value at a time acts only on the next."""


class System(NamedTuple):
    """A model as the recursions take it, for several columns of data at once.

    Matrices may have batch axes last.

    Attributes:
        constant: `transition`, `state_cov`, `design` and, if present, `obs_cov`, `obs_var`
            (independent variances added to it) and `state_offset` (of the last column only).
        varying: Those of them that change with time, which is their first axis.
        mean: `(state, column)` at the first time, before its observation.
        cov: `(state, state)` then.
    """

    constant: dict[str, Any]
    varying: dict[str, Any]
    mean: Array
    cov: Array


class StateSpace(eqx.Module):
    """A linear Gaussian state-space model.

        y[t]   = design[t] x[t] + obs_offset[t] + N(0, obs_cov[t])
        x[t+1] = transition[t] x[t] + state_offset[t] + N(0, state_cov[t])
        x[0]   ~ N(initial_mean, initial_cov)

    Any of the six may have a leading time axis. A scalar covariance is a multiple of the identity.
    Covariances may be singular.

    Attributes:
        initial_cov: `None` is the stationary covariance of the states that are not diffuse.
        diffuse: The states whose starting value is wholly unknown: `True`, indices or a mask.
    """

    transition: Matrix
    state_cov: Any
    design: Matrix
    obs_cov: Any
    initial_mean: Any
    initial_cov: Any
    state_offset: Any
    obs_offset: Any
    diffuse: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self,
        transition: Any,
        state_cov: Any,
        design: Any,
        obs_cov: Any = None,
        initial_mean: Any = None,
        initial_cov: Any = None,
        *,
        state_offset: Any = None,
        obs_offset: Any = None,
        diffuse: bool | Sequence[int] = False,
    ) -> None:
        self.transition = _as_matrix(transition)
        self.design = _as_matrix(design)
        series, states = self.design.shape[-2:]
        self.state_cov = _broadcast(state_cov, states, square=True)
        self.obs_cov = _broadcast(obs_cov, series, square=True)
        self.initial_mean = _broadcast(initial_mean, states)
        self.initial_cov = _broadcast(initial_cov, states, square=True)
        self.state_offset = _broadcast(state_offset, states)
        self.obs_offset = _broadcast(obs_offset, series)
        chosen = np.full(states, diffuse) if isinstance(diffuse, bool) else np.array(diffuse)
        self.diffuse = tuple(np.arange(states)[chosen].tolist()) if chosen.size else ()
        self._check_shapes()

    @property
    def states(self) -> int:
        return self.design.shape[-1]

    @property
    def series(self) -> int:
        return self.design.shape[-2]

    def _check_shapes(self) -> None:
        n, p = self.states, self.series
        shapes = {"transition": (n, n), "state_cov": (n, n), "obs_cov": (p, p)}
        shapes |= {"initial_cov": (n, n), "initial_mean": (n,)}
        shapes |= {"state_offset": (n,), "obs_offset": (p,)}
        for name, shape in shapes.items():
            value = getattr(self, name)
            if value is None or value.shape == shape:
                continue
            if name not in _RANKS or value.shape[1:] != shape:
                timed = ", with or without a leading time axis" if name in _RANKS else ""
                raise ValueError(
                    f"{name} has shape {value.shape}, but design has {p} series and {n} states, "
                    f"so it must be {shape}{timed}"
                )

    def check_values(self) -> None:
        """Raise if a concrete matrix is not finite, or a covariance is not one."""
        for name in (*_RANKS, "initial_mean", "initial_cov"):
            value = getattr(self, name)
            if value is None or isinstance(value, Operator) or is_traced(value):
                continue
            if not np.isfinite(value).all():
                raise ValueError(f"{name} holds NaN or infinite values")
            if name.endswith("_cov"):
                check_covariance(name, value)

    def over(self, steps: int, name: str) -> Any:
        """The named field, and whether it varies; raises unless it then covers `steps` times."""
        value = getattr(self, name)
        if value is None:
            return None, False
        varies = len(value.shape) > _RANKS[name]
        if varies and len(value) != steps:
            raise ValueError(f"{name} has {len(value)} times, but {steps} are needed")
        return value, varies

    def extended(self, past: int, steps: int, future: Mapping[str, Any]) -> "StateSpace":
        """The model for `past` times and `steps` more, for which `future` has any matrices."""
        if unknown := sorted(future.keys() - _RANKS.keys()):
            raise TypeError(f"{unknown[0]} is not one of the matrices {', '.join(_RANKS)}")
        changes = {}
        for name, rank in _RANKS.items():
            value = getattr(self, name)
            ends = np.ndim(value) > rank and len(value) == past
            if name in future:
                changes[name] = self._joined(name, past, steps, future[name])
            elif ends and steps == 1 and name in _OF_THE_STATE:
                changes[name] = self._joined(name, past, steps, value[-1])
            elif ends:
                raise ValueError(
                    f"{name} has {past} times, but {past + steps} are needed; give its values for "
                    f"the {steps} time(s) ahead as {name}=..."
                )
        return replace(self, **changes)

    def _joined(self, name: str, past: int, steps: int, ahead: Any) -> Any:
        size = self.states if name in _OF_THE_STATE else self.series
        shape = (self.series, self.states) if name == "design" else (size,) * _RANKS[name]
        ahead = _broadcast(ahead, size, square=name != "design" and _RANKS[name] == 2)
        if np.shape(ahead) not in (shape, (steps, *shape)):
            raise ValueError(
                f"the future {name} has shape {np.shape(ahead)}, but it must be "
                f"{(steps, *shape)}, or {shape} to hold it constant"
            )
        value = self.over(past, name)[0]
        value = value.dense() if isinstance(value, Operator) else value
        xp = namespace(value, ahead)
        before = xp.broadcast_to(0.0 if value is None else value, (past, *shape))
        return xp.concatenate([before, xp.broadcast_to(ahead, (steps, *shape))])

    def start_cov(self) -> Array:
        """The initial covariance, less the infinite part of the diffuse states."""
        if self.initial_cov is not None:
            return jnp.asarray(self.initial_cov + self.initial_cov.T) / 2
        proper = np.ones(self.states, dtype=bool)
        proper[list(self.diffuse)] = False
        transition, cov = (
            jnp.where(np.outer(proper, proper), m[0] if m.ndim == 3 else m, 0)
            for m in (to_array(self.transition), self.state_cov)
        )
        return stationary_cov(transition, cov)

    def typical_variance(self) -> Array:
        """Roughly the variance that one step of noise leaves in a state; never 0."""
        shocks = jnp.max(self.state_cov, initial=0)
        if self.obs_cov is not None:
            gain = jnp.max(to_array(self.design) ** 2, initial=0)
            shocks += jnp.max(self.obs_cov) / jnp.where(gain > 0, gain, 1)
        return jax.lax.stop_gradient(jnp.where(shocks > 0, shocks, 1))

    def system(self, steps: int, columns: int = 1) -> System:
        """The model for one column for each diffuse state, followed by `columns` more.

        The diffuse columns have no data and start from minus a unit vector, which makes the
        unknown starting values regression coefficients (de Jong's augmented filter).
        """
        constant, varying = {}, {}
        for name in ("transition", "state_cov", "design", "obs_cov", "state_offset"):
            value, varies = self.over(steps, name)
            if value is None:
                continue
            value = jax.tree.map(jnp.asarray, value)
            if name.endswith("_cov"):
                value = (value + jnp.swapaxes(value, -1, -2)) / 2
            (varying if varies else constant)[name] = value
        cov = self.start_cov()
        units = np.eye(self.states)[:, list(self.diffuse)]
        if self.diffuse:
            # A flat prior absorbs any finite variance, and with one the filter needs no noise.
            shocks = jnp.diagonal(self.state_cov, axis1=-2, axis2=-1).reshape(-1, self.states)[0]
            shocks = jnp.where(shocks > 0, jax.lax.stop_gradient(shocks), self.typical_variance())
            cov += jnp.diag(units.sum(axis=1) * shocks)
        mean = jnp.hstack([-units, jnp.zeros((self.states, columns))])
        if self.initial_mean is not None:
            mean = mean.at[:, -1].set(self.initial_mean)
        return System(constant, varying, mean, cov)


def add_models(parts: Sequence[StateSpace]) -> StateSpace:
    """The model of a sum of independent, time-invariant, zero-mean models of the same series."""
    if len(parts) == 1:
        return parts[0]
    noises = [part.obs_cov for part in parts if part.obs_cov is not None]
    parts = [part for part in parts if part.states] or parts[:1]
    starts = np.cumsum([0, *(part.states for part in parts)])
    single = len(parts) == 1
    return StateSpace(
        parts[0].transition if single else Blocks(tuple(p.transition for p in parts), "diagonal"),
        block_diag(*(part.state_cov for part in parts)),
        parts[0].design if single else Blocks(tuple(p.design for p in parts), "row"),
        sum(noises[1:], noises[0]) if noises else None,
        initial_cov=block_diag(*(part.start_cov() for part in parts)),
        diffuse=[int(starts[i]) + state for i, part in enumerate(parts) for state in part.diffuse],
    )


def check_covariance(name: str, value: Any) -> None:
    """Raise unless the symmetric part of a matrix, or of each time's, is positive semi-definite."""
    value = np.asarray(value, dtype=np.float64)
    symmetric = (value + np.swapaxes(value, -1, -2)) / 2
    with contextlib.suppress(np.linalg.LinAlgError):
        np.linalg.cholesky(symmetric)
        return
    # A singular covariance that was computed in float32 is positive only to that precision.
    if abs(value).max() < 1e38 and (value.astype(np.float32) == value).all():
        symmetric = symmetric.astype(np.float32)
    for time, matrix in enumerate(symmetric.reshape(-1, *value.shape[-2:])):
        if not Covariance().contains(matrix):
            where = f"[{time}]" if value.ndim == 3 else ""
            raise ValueError(f"{name}{where} is not positive semi-definite")


def _as_matrix(value: Any) -> Matrix:
    return value if isinstance(value, Operator) else namespace(value).atleast_2d(as_float(value))


def _broadcast(value: Any, size: int, *, square: bool = False) -> Any:
    value = as_float(value)
    if value is None or value.ndim > 0:
        return value
    return value * (np.eye(size) if square else np.ones(size)).astype(value.dtype)
