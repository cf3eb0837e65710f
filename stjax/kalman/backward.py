"""The disturbance smoother, which gives both smoothed states and the likelihood's gradient.

In the notation of Durbin and Koopman, `r` is the score of the predicted state and `N` its
information; `u` and `D` are the same for the observation. Neither recursion inverts a state
covariance, so singular ones do no harm.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from stjax.kalman.forward import Pass, predict_cov, predict_mean
from stjax.kalman.gains import AnyGains, Gains, Swept
from stjax.kalman.operators import Matrix, apply, sandwich, transposed
from stjax.kalman.scans import accumulate
from stjax.kalman.statespace import System
from stjax.numerics.derivatives import shortcut
from stjax.numerics.linalg import outer, product, symmetrize


class Scores(NamedTuple):
    """At one time: `r` of the next state, `u`, and the smoothed state."""

    state: Array
    observation: Array
    smoothed: Array


class Information(NamedTuple):
    """At one time: `N` of the next state, `Fᵀ N F`, `Kᵀ Fᵀ N F`, and `D`."""

    state: Array
    filtered: Array
    cross: Array
    observation: Array


Report = Callable[[dict[str, Any], Gains, Any], tuple[Any, Any]]
"""What a caller wants of each step: terms to sum, and outputs to stack."""


def score_pass(system: System, run: Pass, score: Array, report: Report) -> tuple[Array, Any, Any]:
    """Carry `r` from after the last time to the first. Returns it, the sums and the stacks."""

    def step(score: Array, inputs: Any) -> tuple[Array, Any, Any]:
        varying, gains, innovation, mean = inputs
        matrices = system.constant | varying
        pulled = apply(transposed(matrices["transition"]), score)
        error = gains.weighted(innovation) - product(gains.gain_transposed, pulled)
        scores = Scores(score, error, mean + product(gains.cov, pulled))
        earlier = pulled + apply(transposed(matrices["design"]), error)
        return earlier, *report(matrices, gains, scores)

    inputs = (system.varying, run.gains, run.innovations, run.means)
    return accumulate(step, score, inputs, reverse=True)[:3]


def information_pass(
    system: System, run: Pass, information: Array, report: Report
) -> tuple[Array, Any, Any]:
    """Carry `N` from after the last time to the first. Returns it, the sums and the stacks."""
    scan = functools.partial(_information_pass, report=report, steady=False)
    if run.skipped is not None:
        scan = shortcut(functools.partial(scan, steady=True), scan)
    return scan(system, run.gains, information, run.skipped)


def _information_pass(
    system: System, gains: Gains, information: Array, skipped: Any, *, report: Report, steady: bool
) -> tuple[Array, Any, Any]:
    def step(information: Array, inputs: Any) -> tuple[Array, Any, Any]:
        matrices, gains = system.constant | inputs[0], inputs[1]
        pulled = sandwich(transposed(matrices["transition"]), information)
        earlier, cross, precision = _inform(matrices["design"], gains, pulled)
        return earlier, *report(matrices, gains, Information(information, pulled, cross, precision))

    repeats = jnp.append(skipped[1:], False) if steady else None
    return accumulate(step, information, (system.varying, gains), reverse=True, repeats=repeats)[:3]


def _inform(design: Matrix, gains: AnyGains, pulled: Array) -> tuple[Array, Array, Array]:
    """`N`, `Kᵀ M` and `D` from `M = Fᵀ N F` of the next state."""
    if isinstance(gains, Swept) and len(gains.seen) == len(pulled):
        # With a design of I, `N = S⁻¹ + (I - K)ᵀ M (I - K)` stays symmetric by itself.
        kept = gains.kept_transposed()
        half = product(kept, pulled)
        earlier, cross = gains.precision() + outer(half, kept), pulled - half
        return earlier, cross, earlier - half + cross.T
    lift = transposed(design)
    cross = product(gains.gain_transposed, pulled)
    precision = gains.precision() + outer(cross, gains.gain_transposed)
    earlier = pulled + apply(lift, apply(lift, precision, axis=1) - 2 * cross)
    return symmetrize(earlier), cross, precision


def smoothed_states(system: System, run: Pass) -> tuple[Array, Array]:
    """Means `(time, state, column)` and covariances of the states, given all the data."""

    def cov(_: Any, gains: Gains, information: Information) -> tuple[None, Array]:
        gained = product(product(gains.cov, information.filtered), gains.cov)
        return None, symmetrize(gains.cov - gained)

    start = jnp.zeros_like(run.next_mean)
    means = score_pass(system, run, start, lambda _, __, scores: (None, scores.smoothed))[2]
    return means, information_pass(system, run, jnp.zeros_like(run.next_cov), cov)[2]


def states_given(system: System, run: Pass, lead: int | None) -> tuple[Array, Array]:
    """Means and covariances of each state, given the data up to `lead` steps before it.

    A `lead` of `None` uses all the data.
    """
    if lead is None:
        return smoothed_states(system, run)

    def shift(earlier: Any, inputs: Any) -> tuple[Any, None, Any]:
        matrices = system.constant | inputs[0]
        return (predict_mean(matrices, inputs[1]), predict_cov(matrices, inputs[2])), None, earlier

    def advance(moments: Any, _: Any) -> tuple[Any, None, None]:
        start: Any = (system.mean, system.cov)
        return accumulate(shift, start, (system.varying, *moments))[2], None, None

    moments: Any = (run.means, run.gains.cov)
    means, covs = accumulate(advance, moments, jnp.arange(lead))[0] if lead else moments
    return means, covs
