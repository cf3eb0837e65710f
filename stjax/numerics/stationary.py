"""Stationary autoregressive coefficients, through partial autocorrelations."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from stjax.numerics.arrays import is_traced, namespace
from stjax.numerics.constraints import Constraint, Groups, first_of_each
from stjax.numerics.linalg import inverse_cholesky
from stjax.numerics.lyapunov import stationary_cov


def companion(ar: Any, blocks: int) -> Any:
    """The transition with `(lag, n, n)` coefficients down its first block column."""
    xp = namespace(ar)
    size = ar.shape[1]
    column = xp.pad(ar, ((0, blocks - len(ar)), (0, 0), (0, 0))).reshape(-1, size)
    return xp.hstack([column, np.eye(blocks * size, (blocks - 1) * size)])


def spectral_radius(ar: np.ndarray) -> float:
    """The largest modulus among the inverse roots of `(lag, n, n)` coefficients."""
    return float(np.abs(np.linalg.eigvals(companion(ar, len(ar)))).max())


class Stationary(Constraint):
    """`(lag, n, n)` coefficients of a stationary autoregression: all of them, and no others.

    Full matrices use Ansley and Kohn's (1986) partial autocorrelation matrices.

    Attributes:
        groups: If given, the matrices are diagonal, with one autoregression for each group.
        scale: Each series' typical size, which keeps a fit independent of units.
        radius: The bound on the inverse roots.
        moving_average: Negate the coefficients, giving an invertible moving average. Any other
            moving average is a valid model too, so `contains` accepts it.
    """

    groups: Groups | None = eqx.field(static=True, default=None)
    scale: Any = 1.0
    radius: float = eqx.field(static=True, default=1.0)
    moving_average: bool = eqx.field(static=True, default=False)

    def _units(self, shape: tuple[int, ...]) -> Any:
        scale = self.scale * np.ones(shape[1])
        powers = self.radius ** np.arange(1, shape[0] + 1)[:, None, None]
        return (-1 if self.moving_average else 1) * powers * scale[:, None] / scale

    def constrain(self, free: Float[Array, " free"], shape: tuple[int, ...]) -> Array:
        if self.groups is None and shape[1] > 1:
            return _from_matrices(free.reshape(shape)) * self._units(shape)
        partials = jnp.tanh(free).reshape(shape[0], -1)
        ar = partials[:1]
        for partial in partials[1:]:
            ar = jnp.vstack([ar - partial * ar[::-1], partial])
        return ar[:, np.array(self.groups or (0,)), None] * np.eye(shape[1]) * self._units(shape)

    def unconstrain(self, value: Any) -> Any:
        ar = value / self._units(value.shape)
        if self.groups is None and value.shape[1] > 1:
            return _to_matrices(ar).ravel()
        ar = np.diagonal(ar, axis1=1, axis2=2)[:, first_of_each(self.groups or (0,))]
        partials = []
        while len(ar):
            partials.append(ar[-1])
            ar = (ar[:-1] + ar[-1] * ar[:-1][::-1]) / (1 - ar[-1] ** 2)
        return np.arctanh(partials[::-1]).ravel()

    def contains(self, value: Any) -> Bool[Array, ""]:
        finite = namespace(value).isfinite(value).all()
        if self.moving_average:
            return finite
        if not is_traced(value):
            return finite and spectral_radius(np.asarray(value)) < self.radius  # pyright: ignore[reportReturnType]
        transition = companion(value, len(value)) / self.radius
        return jnp.isfinite(stationary_cov(transition, jnp.eye(len(transition)))).all()

    def requirement(self) -> str:
        if self.moving_average:
            return "finite, and invertible to start a fit"
        hint = "; RandomWalk has a unit root" if self.radius == 1 else ""
        return f"stationary, with inverse roots below {self.radius:g} in modulus{hint}"


def _extend(forward: list[Any], backward: list[Any], last: Any, first: Any) -> tuple[Any, Any]:
    """Whittle's step: the coefficients of one order more, given the two new ones."""
    return (
        [a - last @ b for a, b in zip(forward, backward[::-1], strict=True)] + [last],
        [b - first @ a for b, a in zip(backward, forward[::-1], strict=True)] + [first],
    )


def _from_matrices(free: Array) -> Array:
    """The autoregression with unit innovations and these unconstrained partial correlations."""
    identity = jnp.eye(free.shape[1])
    forward, backward = [], []
    cov, back_cov, white, back_white = identity, identity, identity, identity
    for matrix in free:
        partial = inverse_cholesky(identity + matrix @ matrix.T)[0] @ matrix
        last = cov @ white.T @ partial @ back_white
        first = back_cov @ back_white.T @ partial.T @ white
        forward, backward = _extend(forward, backward, last, first)
        cov, back_cov = cov - last @ back_cov @ last.T, back_cov - first @ cov @ first.T
        white, back_white = inverse_cholesky(cov)[0], inverse_cholesky(back_cov)[0]
    return white @ jnp.stack(forward) @ (cov @ white.T)


def _to_matrices(ar: np.ndarray) -> np.ndarray:
    from scipy.linalg import solve_discrete_lyapunov

    lags, size = ar.shape[:2]
    if spectral_radius(ar) >= 1:
        return np.full(ar.shape, np.nan)
    stacked = np.vstack([np.hstack(list(ar)), np.eye((lags - 1) * size, lags * size)])
    shocks = np.diag(np.arange(lags * size) < size).astype(float)
    moments = solve_discrete_lyapunov(stacked, shocks)
    autocov = [moments[:size, :size], *np.hsplit((stacked @ moments)[:size], lags)]
    forward, backward, free = [], [], []
    cov = back_cov = autocov[0]
    for lag in range(1, lags + 1):
        cross = autocov[lag] - sum(a @ autocov[lag - 1 - k] for k, a in enumerate(forward))
        white, back_white = (np.linalg.inv(np.linalg.cholesky(c)) for c in (cov, back_cov))
        partial = white @ cross @ back_white.T
        free.append(
            np.linalg.solve(np.linalg.cholesky(np.eye(size) - partial @ partial.T), partial)
        )
        last, first = cross @ np.linalg.inv(back_cov), cross.T @ np.linalg.inv(cov)
        forward, backward = _extend(forward, backward, last, first)
        cov, back_cov = cov - last @ cross.T, back_cov - first @ cross
    return np.array(free)
