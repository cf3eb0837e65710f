"""The filter and the smoother on square roots of covariances, which stay positive in float32.

A state is its mean plus `root @ z`, with `z` standard normal. Each update and each prediction
rotates `z` and the new noise by a QR factorisation. The smoother undoes those rotations, so it
subtracts nothing and inverts no state covariance.

Roots have no derivative where a covariance is singular, so none is differentiated. Derivatives
are those of the covariances themselves, evaluated at the accurate values that the roots give.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from stjax.kalman.backward import states_given
from stjax.kalman.forward import Mask, Pass, filter_means, predict_cov
from stjax.kalman.gains import Gains
from stjax.kalman.operators import apply, sandwich, to_array
from stjax.kalman.parallel import advanced
from stjax.kalman.statespace import System
from stjax.numerics.linalg import (
    covariance_root,
    identity_like,
    inverse_cholesky,
    outer,
    product,
    symmetrize,
)


class Roots(NamedTuple):
    """For each time, the root of the filtered covariance, and two rotations.

    Attributes:
        update: The predicted `z` in terms of the whitened innovation, the filtered `z` and
            independent noise.
        predict: The filtered `z` in terms of the next predicted `z` and of independent noise.
    """

    filtered: Array
    update: Array
    predict: Array


def _root(cov: Array) -> Array:
    """A root of each covariance; NaN if it is not one, instead of the root of its positive part."""
    if cov.ndim == 3:
        return jax.vmap(_root)(cov)
    if not cov.size:
        return cov
    root = covariance_root(cov)
    slack = jnp.finfo(cov.dtype).eps ** 0.5 * abs(cov).max()
    return jnp.where(abs(outer(root, root) - cov).max() <= slack, root, jnp.nan)


def _with_roots(system: System) -> System:
    """The system with a root in the place of each covariance, and cut off from derivatives."""

    def roots(matrices: dict[str, Any]) -> dict[str, Any]:
        found = {name: _root(x) for name, x in matrices.items() if name.endswith("_cov")}
        if "obs_var" in matrices:
            found["obs_var"] = jnp.sqrt(matrices["obs_var"])
        return matrices | found

    constant, varying, mean, cov = lax.stop_gradient(system)
    return System(roots(constant), roots(varying), mean, _root(cov))


def _square(root: Array) -> Array:
    return symmetrize(outer(root, root))


def _triangulate(wide: Float[Array, "a b"]) -> tuple[Array, Array]:
    """A lower triangular `L` and an orthogonal `U` such that `wide @ U = [L, 0]`."""
    # Householder's method keeps the digits of small columns only if the large ones come first.
    order = jnp.argsort(-abs(wide).max(axis=0, initial=0))
    rotation, upper = jnp.linalg.qr(wide.T[order], mode="complete")
    return upper[: len(wide)].T, rotation[jnp.argsort(order)]


def _update(roots: dict[str, Any], root: Array, seen: Array) -> tuple[Gains, Array, Array, Array]:
    """The gains, `log|S|`, the filtered root and the rotation, from a predicted root."""
    series, states = len(seen), len(root)
    # A missing series becomes an independent one of unit variance, as in `update_cov`.
    noise = jnp.diag(jnp.where(seen, roots.get("obs_var", jnp.zeros(series, root.dtype)), 1))
    if "obs_cov" in roots:
        noise = jnp.hstack([noise, jnp.where(seen[:, None], roots["obs_cov"], 0)])
    observed = jnp.hstack([jnp.where(seen[:, None], apply(roots["design"], root), 0), noise])
    joint = jnp.vstack([observed, jnp.pad(root, ((0, 0), (0, noise.shape[1])))])
    lower, rotation = _triangulate(joint)
    factor, filtered = lower[:series, :series], lower[series:, series:]
    pivots = abs(jnp.diag(factor))
    rounding = len(joint) * jnp.finfo(root.dtype).eps * abs(observed).max(axis=1)
    singular = ((pivots <= rounding) & (noise == 0).all(axis=1)).any()
    whitener = solve_triangular(factor, identity_like(factor), lower=True)
    whitener = jnp.where(seen[:, None] & seen, whitener, 0)
    gains = Gains(whitener, product(lower[series:, :series], whitener), _square(filtered))
    logdet = jnp.where(singular, jnp.nan, 2 * jnp.log(pivots).sum())
    return gains, logdet, filtered, rotation[:states]


def _predict(roots: dict[str, Any], root: Array) -> tuple[Array, Array]:
    """The next predicted root and the rotation, from a filtered root."""
    wide = jnp.hstack([apply(roots["transition"], root), roots["state_cov"]])
    lower, rotation = _triangulate(wide)
    return lower, rotation[: len(root)]


def _change(value: Array) -> Array:
    """Zero, with all the derivatives of `value`.

    A custom rule would not do: inside a scan JAX drops it before taking a second derivative.
    """
    return value - lax.stop_gradient(value)


def _perturbed(matrices: dict[str, Any], cov: Array, known: Gains) -> tuple[Gains, Array]:
    """The `known` result of `update_cov`, as an exact function of changes in its inputs.

    The known gain leaves an error that is all but uncorrelated with the innovation, and the known
    whitener makes that all but white, so what remains to be done is well conditioned. Also returns
    the change of `log|S|`.
    """
    whitener, gain, filtered = known
    design = to_array(matrices["design"])
    noise = jnp.diag(matrices.get("obs_var", jnp.zeros(len(design), cov.dtype)))
    d_design, d_cov, d_noise = map(_change, (design, cov, noise + matrices.get("obs_cov", 0)))
    loaded = product(d_design, lax.stop_gradient(cov))
    d_noise += outer(loaded, d_design)
    tilt = outer(loaded, lax.stop_gradient(design))
    white = sandwich(whitener, sandwich(design, d_cov) + tilt + tilt.T + d_noise)
    correction, d_logdet = inverse_cholesky(identity_like(white) + white)
    whitener = product(correction, whitener)
    kept, moved = identity_like(cov) - product(gain, design), outer(filtered, d_design)
    cross = outer(product(kept, d_cov), design) + moved - product(gain, tilt + d_noise)
    cross = outer(cross, whitener)
    filtered += sandwich(kept, d_cov) + sandwich(gain, d_noise) - 2 * outer(moved, gain)
    filtered = symmetrize(filtered - outer(cross, cross))
    return Gains(whitener, gain + product(cross, whitener), filtered), d_logdet


def _with_derivatives(system: System, gains: Gains) -> tuple[Array, tuple[Gains, Array]]:
    """The covariance after the last time, the same gains, and the changes of `log|S|`."""

    def step(cov: Array, inputs: Any) -> tuple[Array, Any]:
        matrices = system.constant | inputs[0]
        updated = _perturbed(matrices, symmetrize(cov), inputs[1])
        return predict_cov(matrices, updated[0].cov), updated

    return lax.scan(step, system.cov, (system.varying, gains))


def run_square_root(system: System, columns: Array, seen: Mask) -> tuple[Pass, Roots]:
    """What `run_filter` returns, and the roots behind it."""
    rooted = _with_roots(system)

    def step(root: Array, inputs: Any) -> tuple[Array, Any]:
        matrices = rooted.constant | inputs[0]
        gains, logdet, filtered, update = _update(matrices, root, inputs[1])
        predicted, predict = _predict(matrices, filtered)
        return predicted, (gains, logdet, Roots(filtered, update, predict))

    last, (gains, logdets, roots) = lax.scan(step, rooted.cov, (rooted.varying, seen))
    next_cov, (gains, changes) = _with_derivatives(system, gains)
    logdet, next_cov = (logdets + changes).sum(), _square(last) + _change(next_cov)
    return Pass(logdet, gains, *filter_means(system, gains, columns), next_cov, None), roots


def _smoothed(run: Pass, roots: Roots) -> tuple[Array, Array]:
    """Carry the posterior mean and root of `z` back through the rotations."""
    states, series = run.gains.gain.shape[1:]

    def step(later: tuple[Array, Array], inputs: Any) -> tuple[Any, Any]:
        (filtered, update, predict), innovation, mean = inputs
        centre, spread = (product(predict[:, :states], x) for x in later)
        spread = _triangulate(jnp.hstack([spread, predict[:, states:]]))[0]
        moments = mean + product(filtered, centre), _square(product(filtered, spread))
        known, state, unseen = jnp.split(update, [series, series + states], axis=1)
        centre = product(known, innovation) + product(state, centre)
        return (centre, jnp.hstack([product(state, spread), unseen])), moments

    prior = jnp.eye(states, roots.update.shape[2] - series, dtype=run.means.dtype)
    end = jnp.zeros_like(run.next_mean), prior
    return lax.scan(step, end, (roots, run.innovations, run.means), reverse=True)[1]


def square_root_states(
    system: System, run: Pass, roots: Roots, lead: int | None
) -> tuple[Array, Array]:
    """What `states_given` returns, with every covariance the square of a root."""
    means, covs = states_given(system, run, lead)
    if lead is None:
        accurate = _smoothed(lax.stop_gradient(run), roots)
        return accurate[0] + _change(means), accurate[1] + _change(covs)
    rooted = _with_roots(system)
    ahead = advanced(rooted, lambda *x: _predict(*x)[0], rooted.cov, roots.filtered, lead)
    return means, jax.vmap(_square)(ahead) + _change(covs)
