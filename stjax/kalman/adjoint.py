"""The likelihood of a state-space model, with its gradient from one backward pass.

With the smoother's `r`, `N`, `u`, `D` and `x̂`, the gain `K` and the filtered covariance `P`:

    ∂ℓ/∂Q = ½ Σ (r rᵀ - N)        ∂ℓ/∂F = Σ (r x̂ᵀ - N F P)
    ∂ℓ/∂R = ½ Σ (u uᵀ - D)        ∂ℓ/∂H = Σ (u x̂ᵀ - Kᵀ (I - Fᵀ N F P))
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from stjax.kalman.backward import Information, Scores, information_pass, score_pass
from stjax.kalman.forward import Mask, Pass, run_filter
from stjax.kalman.gains import Gains, sweeps
from stjax.kalman.operators import Matrix, Operator, Repeated, apply, is_scalar
from stjax.kalman.statespace import System
from stjax.numerics.derivatives import with_gradient
from stjax.numerics.gls import Flat, Profile, profile
from stjax.numerics.linalg import TINY, diagonal, outer, product, transpose

TAPE_BYTES = 2**28
"""Beyond this, gains are recomputed a segment at a time instead of being stored."""


class Adjoint(NamedTuple):
    """The result of a backward pass.

    Attributes:
        constant: The gradient in the system's constant matrices, as `varying` is in the others.
        score: `r` of the first state, as `information` is its `N`.
        scores: `r` of each later state.
        errors: `u` at each time, which is `K⁻¹ Z M`.
    """

    constant: dict[str, Any]
    varying: dict[str, Any]
    score: Array
    information: Array
    scores: Array
    errors: Array

    def of_system(self, mixing: Array) -> System:
        cov = (outer(self.score, self.score) - self.information) / 2
        return System(self.constant, self.varying, mix(self.score[None], mixing.T)[0], cov)


def mix(columns: Array, mixing: Array) -> Array:
    """Combine the columns of a `(time, row, column, *batch)` array."""
    if min(mixing.shape) == 1 or len(mixing) <= TINY:
        weights = mixing.reshape(mixing.shape + (1,) * (columns.ndim - 3))
        return (columns[:, :, :, None] * weights).sum(axis=2)
    if columns.ndim == 3:
        return columns @ mixing
    return jnp.broadcast_to(mixing.T, columns.shape[:2] + mixing.T.shape) @ columns


def _pull(operator: Matrix, inputs: Array, weights: Array) -> Matrix:
    """The gradient in `operator` of the inner product of `weights` with `operator @ inputs`."""
    if is_scalar(operator) and inputs.size > TINY**2:
        # XLA runs a dot product several times faster than the same sum.
        return Repeated(jnp.vdot(inputs, weights).reshape(1, 1), operator.copies)
    if isinstance(operator, Operator):
        return jax.vjp(lambda op: apply(op, inputs), operator)[1](weights)[0]
    return outer(weights, inputs)


def run_adjoint(system: System, run: Pass, mixing: Array, after: Any = None) -> Adjoint:
    """The backward pass over the mixed columns, from `(r, N)` after the last time (default 0)."""

    def split(terms: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        summed = {name: terms[name] for name in system.constant if name in terms}
        return summed, {name: terms[name] for name in system.varying if name in terms}

    def from_scores(matrices: dict[str, Any], _: Gains, scores: Scores) -> tuple[Any, Any]:
        r, u, smoothed = scores
        terms = {
            "transition": _pull(matrices["transition"], smoothed, r),
            "design": _pull(matrices["design"], smoothed, u),
            "state_cov": outer(r, r) / 2,
            "obs_cov": outer(u, u) / 2,
            "obs_var": (u * u).sum(axis=1) / 2,
        }
        if "state_offset" in matrices:
            terms["state_offset"] = (r * mixing[-1]).sum(axis=1)
        summed, stacked = split(terms)
        return summed, (stacked, r, u)

    def from_information(matrices: dict[str, Any], gains: Gains, info: Information) -> Any:
        lagged = apply(matrices["transition"], gains.cov, axis=1)
        spread = gains.gain - product(gains.cov, transpose(info.cross))
        terms = {
            "transition": _pull(matrices["transition"], lagged, -info.state),
            "design": _pull(matrices["design"], spread, -jnp.eye(len(info.observation)))
            if isinstance(matrices["design"], Operator)
            else -transpose(spread),
            "state_cov": -info.state / 2,
            "obs_cov": -info.observation / 2,
            "obs_var": -diagonal(info.observation) / 2,
        }
        return split(terms)

    def add(first: dict[str, Any], second: dict[str, Any]) -> dict[str, Any]:
        return first | jax.tree.map(jnp.add, {name: first[name] for name in second}, second)

    mixed = run._replace(innovations=mix(run.innovations, mixing), means=mix(run.means, mixing))
    if after is None:
        after = jnp.zeros_like(mixed.means[0]), jnp.zeros_like(run.next_cov)
    score, sums, (stacks, scores, errors) = score_pass(system, mixed, after[0], from_scores)
    information, more_sums, more_stacks = information_pass(system, run, after[1], from_information)
    constant, varying = add(sums, more_sums), add(stacks, more_stacks)
    return Adjoint(constant, varying, score, information, scores, errors)


_Arguments = tuple[System, Array, Array]
"""A system, its `(time, series, column)` data, and a matrix to add to their Gram matrix."""


def segments_for(steps: int, states: int, series: int) -> int:
    """How many segments keep the stored gains within `TAPE_BYTES`."""
    tape = 8 * steps * (states**2 + states * series + series**2)
    return min(math.ceil(tape / TAPE_BYTES), math.isqrt(steps) + 1)


def _segments(system: System, seen: Mask) -> int:
    """Swept gains hold nothing beside one matrix over the states."""
    series = 0 if sweeps(system.constant | system.varying) else seen.shape[1]
    return segments_for(len(seen), len(system.cov), series)


def _value_and_gradient(
    inputs: _Arguments, seen: Mask, flat: Flat, steady: bool
) -> tuple[Profile, Any]:
    system, columns, extra = inputs
    segments = _segments(system, seen)
    if segments > 1:
        result, mixing, adjoint = _in_segments(inputs, seen, flat, steady, segments)
    else:
        run = run_filter(system, columns, seen, steady=steady)
        result, mixing = profile(run.logdet, run.gram() + extra, flat)
        adjoint = run_adjoint(system, run, mixing)
    of_columns = -mix(adjoint.errors, mixing.T)
    return result, (adjoint.of_system(mixing), of_columns, -outer(mixing, mixing) / 2)


def _in_segments(
    inputs: _Arguments, seen: Mask, flat: Flat, steady: bool, segments: int
) -> tuple[Profile, Array, Adjoint]:
    """Keep only the state at the start of each segment, and filter it again on the way back."""
    system, columns, extra = inputs
    steps = len(seen)

    def cut(array: Array) -> Array:
        padding = [(0, -steps % segments)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, padding).reshape(segments, -1, *array.shape[1:])

    def filter_from(start: Any, piece: Any) -> tuple[System, Pass]:
        part = System(system.constant, piece[0], *start)
        return part, run_filter(part, *piece[1:], steady=steady)

    def forward(start: Any, piece: Any) -> tuple[Any, Any]:
        run = filter_from(start, piece)[1]
        return (run.next_mean, run.next_cov), (start, run.logdet, run.gram())

    pieces = jax.tree.map(cut, (system.varying, columns, seen))
    _, (starts, logdets, grams) = lax.scan(forward, (system.mean, system.cov), pieces)
    result, mixing = profile(logdets.sum(), grams.sum(axis=0) + extra, flat)

    def backward(after: Any, piece: Any) -> tuple[Any, Any]:
        back = run_adjoint(*filter_from(*piece), mixing, after)
        stacks = (back.varying, back.scores, back.errors)
        return (back.score, back.information), (back.constant, stacks)

    end = jnp.zeros_like(system.mean @ mixing), jnp.zeros_like(system.cov)
    (score, info), (sums, stacks) = lax.scan(backward, end, (starts, pieces), reverse=True)
    varying, scores, errors = jax.tree.map(lambda x: lax.collapse(x, 0, 2)[:steps], stacks)
    constant = jax.tree.map(lambda x: x.sum(axis=0), sums)
    return result, mixing, Adjoint(constant, varying, score, info, scores, errors)


def _value(inputs: _Arguments, seen: Mask, flat: Flat, steady: bool) -> Profile:
    system, columns, extra = inputs
    if _segments(system, seen) > 1:
        return _value_and_gradient(inputs, seen, flat, steady)[0]  # jit drops the backward pass
    run = run_filter(system, columns, seen, steady=steady)
    return profile(run.logdet, run.gram() + extra, flat)[0]


_likelihood = with_gradient(_value, _value_and_gradient)


def likelihood(
    system: System,
    columns: Array,
    seen: Mask,
    flat: Flat,
    *,
    extra: Array | None = None,
    steady: bool = True,
) -> Profile:
    """The likelihood of the last of `(time, series, column)` data, given the others as regressors.

    The first `flat` are integrated out and the rest profiled. `extra` is added to the Gram matrix.
    """
    if extra is None:
        extra = jnp.zeros((columns.shape[2],) * 2, columns.dtype)
    return _likelihood((system, columns, extra), seen, flat, steady)
