"""The filter, the smoother and the adjoint in `O(log T)` depth.

Only what one time hands to the next comes from associative scans: predicted covariances, predicted
means, and the smoother's `r` and `N`. Given those, the ordinary step runs at all times at once.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from stjax.kalman.adjoint import Adjoint, mix, run_adjoint
from stjax.kalman.forward import (
    Mask,
    Pass,
    filter_means,
    predict_cov,
    predict_mean,
)
from stjax.kalman.gains import Gains, update_cov
from stjax.kalman.operators import apply, sandwich, to_array, transposed
from stjax.kalman.riccati import close_loop, join, one_step
from stjax.kalman.statespace import System
from stjax.numerics.derivatives import with_gradient
from stjax.numerics.gls import Flat, Profile, profile
from stjax.numerics.linalg import product, symmetrize


def at_each_time(system: System, function: Callable[..., Any], *inputs: Any) -> Any:
    """`function(matrices, *inputs)`, mapped over the time axis of the system and the inputs."""
    return jax.vmap(lambda now, *x: function(system.constant | now, *x))(system.varying, *inputs)


def advanced(system: System, step: Callable[..., Any], first: Any, values: Any, lead: int) -> Any:
    """Each time's `values` moved `lead` times on by `step`, with `first` entering at the start."""

    def advance(_: Any, values: Any) -> Any:
        return jax.tree.map(_after, first, at_each_time(system, step, values))

    return lax.fori_loop(0, min(lead, len(jax.tree.leaves(values)[0])), advance, values)


def _after(first: Array, rest: Array) -> Array:
    return jnp.concatenate([first[None], rest[:-1]])


def _as_series(tree: Any) -> Any:
    """One time's values as a series of length 1."""
    return jax.tree.map(lambda x: x[None], tree)


def _starting_points(system: System, seen: Mask) -> Array:
    """A covariance for each time, about which its step of the recursion is expanded.

    Any will do from which the filter can run. The state noise is the most accurate, being below the
    true covariance. But a series with no noise of its own may be known exactly from the state
    before, as in a smooth trend; then each state is given a variance of its own order of size.
    """
    small = jnp.finfo(system.cov.dtype).eps ** 0.4

    def parts(matrices: dict[str, Any], _: Array) -> tuple[Array, Array]:
        return matrices["state_cov"], to_array(matrices["transition"]) ** 2

    noise, squares = at_each_time(system, parts, seen)
    squares = squares.mean(axis=0)

    def spread(variances: Array) -> Array:
        def inherit(_: Any, own: Array) -> Array:
            return jnp.where(own > small * (squares @ own), own, squares @ own)

        return lax.fori_loop(0, len(variances), inherit, variances)

    reached = spread(jnp.diag(noise.mean(axis=0)))
    sizes = spread(jnp.where(reached > 0, reached, jnp.diag(system.cov)))
    points = _after(system.cov, noise)

    def regular(matrices: dict[str, Any], cov: Array, seen: Array) -> Array:
        precisions = jnp.diag(update_cov(matrices, cov, seen)[0].whitener) ** 2
        design = to_array(matrices["design"])
        return (small * precisions * (design**2 @ reached) < 1).all()

    plain = at_each_time(system, regular, points, seen).all()
    return points + jnp.diag(jnp.where(plain, 0, sizes))


def _compose(first: tuple[Array, ...], second: tuple[Array, ...]) -> tuple[Array, ...]:
    """Compose maps `x → A x + b`, or with a third part also `X → A X Aᵀ + B`."""
    (inner, shift, *square), (outer, more, *added) = first, second
    squares = (sandwich(outer, x) + y for x, y in zip(square, added, strict=True))
    return product(outer, inner), product(outer, shift) + more, *squares


def run_parallel(system: System, columns: Array, seen: Mask) -> Pass:
    """What `run_filter` returns, without a loop over time."""
    points = _starting_points(lax.stop_gradient(system), seen).at[0].set(system.cov)
    ends = points
    if system.cov.size:
        ends = lax.associative_scan(
            jax.vmap(join), at_each_time(system, one_step, points, seen)
        ).end
    gains, logdets = at_each_time(system, update_cov, _after(system.cov, ends), seen)

    def mean_map(matrices: dict[str, Any], gains: Gains, values: Array) -> tuple[Array, Array]:
        return close_loop(matrices, gains)[0], predict_mean(matrices, product(gains.gain, values))

    closed_loops, shifts = at_each_time(system, mean_map, gains, columns)
    shifts = shifts.at[0].add(product(closed_loops[0], system.mean))
    predicted = lax.associative_scan(jax.vmap(_compose), (closed_loops, shifts))[1]

    def update(matrices: dict[str, Any], mean: Array, *inputs: Any) -> tuple[Array, Array]:
        results = filter_means(System(matrices, {}, mean, system.cov), *_as_series(inputs))
        return results[0][0], results[1][0]

    white, means = at_each_time(system, update, _after(system.mean, predicted), gains, columns)
    return Pass(logdets.sum(), gains, white, means, predicted[-1], ends[-1], None)


def _scores(system: System, gains: Gains, innovations: Array) -> tuple[Array, Array]:
    """For each time, `r` and `N` of the next state."""

    def score_map(matrices: dict[str, Any], gains: Gains, innovation: Array) -> tuple[Array, ...]:
        closed_loop, white = close_loop(matrices, gains)
        return closed_loop.T, product(white.T, innovation), product(white.T, white)

    maps = at_each_time(system, score_map, gains, innovations)
    _, scores, information = lax.associative_scan(jax.vmap(_compose), maps, reverse=True)
    later = ((0, 1), (0, 0), (0, 0))
    return jnp.pad(scores[1:], later), jnp.pad(information[1:], later)


def parallel_states(system: System, run: Pass, lead: int | None) -> tuple[Array, Array]:
    """What `states_given` returns, without a loop over time."""

    def predict(matrices: dict[str, Any], moments: Any) -> tuple[Array, Array]:
        return predict_mean(matrices, moments[0]), predict_cov(matrices, moments[1])

    def smooth(matrices: dict[str, Any], moments: Any, scores: Any) -> tuple[Array, Array]:
        mean, cov = moments
        cross = transposed(apply(matrices["transition"], cov))
        return mean + product(cross, scores[0]), symmetrize(cov - sandwich(cross, scores[1]))

    filtered = (run.means, run.gains.cov)
    if lead is None:
        return at_each_time(system, smooth, filtered, _scores(system, run.gains, run.innovations))
    return advanced(system, predict, (system.mean, system.cov), filtered, lead)


def _value(inputs: tuple[System, Array], seen: Mask, flat: Flat) -> Profile:
    run = run_parallel(*inputs, seen)
    return profile(run.logdet, run.gram(), flat)[0]


def _value_and_gradient(
    inputs: tuple[System, Array], seen: Mask, flat: Flat
) -> tuple[Profile, Any]:
    system = inputs[0]
    run = run_parallel(*inputs, seen)
    result, mixing = profile(run.logdet, run.gram(), flat)

    def adjoint(matrices: dict[str, Any], now: Any, after: Any) -> Adjoint:
        gains, innovations, means = _as_series(now)
        single = run._replace(gains=gains, innovations=innovations, means=means, skipped=None)
        return run_adjoint(system._replace(constant=matrices, varying={}), single, mixing, after)

    after = _scores(system, run.gains, mix(run.innovations, mixing))
    each = at_each_time(system, adjoint, (run.gains, run.innovations, run.means), after)
    constant = {name: each.constant[name] for name in system.constant}
    whole = each._replace(
        constant=jax.tree.map(lambda x: x.sum(axis=0), constant),
        varying={name: each.constant[name] for name in system.varying},
        score=each.score[0],
        information=each.information[0],
    )
    return result, (whole.of_system(mixing), -mix(each.errors[:, 0], mixing.T))


parallel_likelihood = with_gradient(_value, _value_and_gradient)
"""`parallel_likelihood((system, columns), seen, flat)`, with the adjoint as its gradient."""
