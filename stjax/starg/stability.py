"""The stable region of a STARG model, whole.

It is where the eigenvalues of `A_0` have positive real parts, as at `phi = 0`, and the reduced
form's companion matrix has its eigenvalues inside the unit circle.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

from stjax.numerics.arrays import is_traced, namespace
from stjax.numerics.constraints import Constraint, Real
from stjax.starg.terms import Terms, by_mode, reduced_form
from stjax.starg.weights import Weights
from stjax.time.companion import step_down

_REQUIREMENT = (
    "stable for these weights; absolute values that sum to less than 1 are enough, if each row of "
    "the weights sums to at most 1"
)
_SHARPNESS = 8
"""Of the smooth maximum over modes."""


class StableModes(Constraint):
    """A smooth bijection onto the region, for weights that share eigenvectors.

    Each of two barriers is 0 at the origin, infinite at the region's edge, and rises along the
    curves on which it shrinks the coefficients: those of lag 0 by a factor `s`, then those of lag
    `h` by `s^h`, which scales every root by `s`. A free vector is shrunk until
    `s exp(barrier / 4) = 1`, so its distance from the edge falls as a fourth power of its length.

    Attributes:
        eigenvalues: `(matrix, mode)`.
    """

    terms: Terms
    eigenvalues: Any

    def _barrier(self, phi: Any, *, temporal: bool) -> Any:
        xp = namespace(phi, self.eigenvalues)
        first, ar = by_mode(self.terms.polynomial(phi), self.eigenvalues)
        margins = xp.stack([first.real, *(step_down(ar)[1] if temporal else [])])
        inside = (margins > 0).all()
        margins = xp.where(inside, margins, 1)
        if temporal:
            logs = -xp.log(margins[1:]).sum(axis=0)
        else:
            logs = xp.log(1 / margins[0] + margins[0] - 1)
        top = logs.max()
        smooth = top + xp.log(xp.exp(_SHARPNESS * (logs - top)).mean()) / _SHARPNESS
        return xp.where(inside, smooth, np.inf)

    def _stages(self) -> list[tuple[bool, np.ndarray]]:
        """Whether each barrier is the temporal one, and the powers of its factor."""
        lags = self.terms.places()[0].astype(float)
        return [
            (time, powers)
            for time, powers in ((False, 1.0 * (lags == 0)), (True, lags))
            if any(powers)
        ]

    def _units(self, phi: Any) -> Any:
        """`R` such that `|R φ|` over the later lags is the size of the modes' own coefficients.

        It depends on lag 0 alone, which it leaves as it is. Near a singular `A_0` the region is a
        thin strip, which this opens out.
        """
        xp, (lag, matrix) = namespace(phi, self.eigenvalues), self.terms.places()
        if self.terms.separable:
            return xp.eye(len(lag))
        effects = (
            self.eigenvalues[matrix] / by_mode(self.terms.polynomial(phi), self.eigenvalues)[0]
        )
        products = (effects[:, None] * effects.conj()).real.mean(axis=2)
        ridge = np.diag(np.where(lag > 0, 0.01, 1))
        return xp.linalg.cholesky(products * ((lag[:, None] == lag) & (lag > 0)) + ridge).T

    def constrain(self, free: Array, shape: tuple[int, ...]) -> Array:
        phi = jnp.asarray(free)
        for temporal, powers in self._stages():
            if temporal:
                phi = solve_triangular(self._units(phi), phi)

            def excess(s: Array, phi: Array, temporal: bool = temporal, n: Any = powers) -> Array:
                return jnp.log(s) + self._barrier(phi * s**n, temporal=temporal) / 4

            phi *= _root(excess, phi) ** powers
        return phi

    def unconstrain(self, value: Any) -> Any:
        free = value
        for temporal, powers in self._stages():
            free = free * np.exp(self._barrier(value, temporal=temporal) / 4 * powers)
        return self._units(value) @ free

    def contains(self, value: Any) -> Any:
        with np.errstate(all="ignore"):
            return self._barrier(value, temporal=True) < np.inf

    def requirement(self) -> str:
        return _REQUIREMENT


def _root(rising: Callable[[Array, Array], Array], given: Array) -> Array:
    """Where `rising(s, given)` crosses 0 in `(0, 1]`, with its first derivative in `given`."""
    fixed = lax.stop_gradient(given)

    def halve(_: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        low, width = state
        return jnp.where(rising(low + width, fixed) <= 0, low + width, low), width / 2

    zero = jnp.zeros((), given.dtype)
    root = lax.fori_loop(0, jnp.finfo(given.dtype).nmant + 6, halve, (zero, zero + 0.5))[0]
    slope = jax.jvp(lambda s: rising(s, fixed), (root,), (zero + 1,))[1]
    value = rising(root, given)
    return root - (value - lax.stop_gradient(value)) / slope


class StableMatrices(Real):
    """For any weights: the coefficients as they are, and NaN outside the region.

    The search steps back from a NaN, so it stays inside and can reach all of it.
    """

    terms: Terms = eqx.field(kw_only=True)
    weights: Weights = eqx.field(kw_only=True)
    sites: int = eqx.field(static=True, kw_only=True)

    def constrain(self, free: Array, shape: tuple[int, ...]) -> Array:
        phi = super().constrain(free, shape)
        return phi + jnp.where(self.contains(lax.stop_gradient(phi)), 0, jnp.nan)

    def contains(self, value: Any) -> Any:
        xp = namespace(value, self.weights)
        weights = jax.tree.map(lax.stop_gradient, self.weights) if xp is jnp else self.weights
        try:
            with np.errstate(all="ignore"):
                inverse, transition = reduced_form(
                    self.terms.polynomial(value), weights, self.sites
                )
                # Cayley's transform takes the right half-plane to the unit disc.
                identity = xp.eye(self.sites)
                cayley = xp.linalg.solve(identity + inverse, identity - inverse)
                return _dies_out(cayley) & _dies_out(transition)
        except np.linalg.LinAlgError:
            return False

    def requirement(self) -> str:
        return _REQUIREMENT


def _dies_out(matrix: Any) -> Any:
    """Whether the spectral radius is below 1: some power then has a norm below 1."""

    def norm(power: Any) -> Any:
        return abs(power).sum(axis=1).max()

    def undecided(state: tuple[Any, Any]) -> Any:
        return (norm(state[0]) >= 0.5) & (norm(state[0]) < 1e30) & (state[1] < 45)

    def square(state: tuple[Any, Any]) -> tuple[Any, Any]:
        return state[0] @ state[0], state[1] + 1

    state = (matrix, 0)
    if is_traced(matrix):
        return norm(lax.while_loop(undecided, square, state)[0]) < 0.5
    while undecided(state):
        state = square(state)
    return norm(state[0]) < 0.5
