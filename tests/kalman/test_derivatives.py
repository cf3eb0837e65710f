"""Gradients and Hessians against differences of the dense Gaussian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

from stjax import kalman
from stjax.kalman import StateSpace, adjoint
from tests import reference
from tests.kalman.cases import (
    assert_right_derivatives,
    assert_same_states,
    dense_loglik,
    forms,
    gappy,
    random_matrices,
    statsmodels,
)


@forms
@pytest.mark.slow
def test_derivatives_of_time_varying_matrices(solver):
    assert_right_derivatives(random_matrices(2, 3, 4, 12), gappy(3, 12, 4), solver)


def test_steady_state_changes_nothing():
    m, y = random_matrices(4, 6, 5), gappy(5, 70, 5, share=0)
    y[40, 1] = np.nan
    model = StateSpace(**m)
    columns = np.nan_to_num(y)[..., None]
    assert adjoint.run_filter(model.system(70), columns, np.isfinite(y)).skipped.sum() > 20
    assert_right_derivatives(m, y, directions=2)
    theirs = statsmodels(m, y)
    assert_same_states(kalman.smooth(model, y), theirs.smoothed_state, theirs.smoothed_state_cov)


def test_lanes_of_a_batch_settle_at_their_own_times():
    m, y = random_matrices(4, 6, 5), np.stack([gappy(seed, 70, 5, share=0) for seed in (5, 6)])
    y[0, 40, 1] = y[1, 9, 3] = np.nan
    slope = jax.jit(jax.value_and_grad(lambda m, y: kalman.loglik(StateSpace(**m), y)))
    values, slopes = jax.vmap(slope, (None, 0))(m, y)
    for lane in range(2):
        assert_allclose(values[lane], dense_loglik(m, y[lane]), rtol=1e-11)
        assert_allclose(slopes["transition"][lane], slope(m, y[lane])[1]["transition"], rtol=1e-8)


def test_checkpointed_gradient(monkeypatch):
    monkeypatch.setattr(adjoint, "TAPE_BYTES", 1000)
    assert adjoint.segments_for(13, 3, 2) == 2
    m = random_matrices(6, 3, 2) | {"design": random_matrices(7, 3, 2, 13)["design"]}
    assert_right_derivatives(m, gappy(8, 13, 2), directions=2)


def test_forward_mode_and_gradient_in_the_data():
    m, y = random_matrices(0, 3, 4), gappy(1, 12, 4)
    step = np.random.default_rng(2).normal(size=y.shape)
    slope = jax.jvp(lambda y: kalman.loglik(StateSpace(**m), y), (y,), (step,))[1]
    expected = reference.gradient(lambda x: dense_loglik(m, y + x[0] * step), np.zeros(1))
    assert_allclose(slope, expected[0], rtol=1e-8)


@forms
def test_partial_gaps_with_offsets_and_correlated_noise(solver):
    """Hard case 1."""
    m = random_matrices(9, 2, 2)
    m |= {"obs_offset": np.array([5.0, -3]), "obs_cov": np.array([[1, 0.8], [0.8, 1]])}
    y = np.array([[1, np.nan], [np.nan, np.nan], [0.5, 2]])
    lanes = np.stack([y, y[::-1], y[:, ::-1]])
    flat, unravel = ravel_pytree(m)

    def ours(flat, y):
        return kalman.loglik(StateSpace(**unravel(flat)), y, solver=solver)

    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(ours), (None, 0)))(flat, lanes)
    for lane, value, gradient in zip(lanes, values, gradients, strict=True):

        def dense(flat, lane=lane):
            return dense_loglik(jax.tree.map(np.asarray, unravel(flat)), lane)

        assert_allclose(value, dense(flat), rtol=1e-11)
        assert_allclose(gradient, reference.gradient(dense, flat, 1e-4), rtol=1e-6, atol=1e-7)


@forms
@pytest.mark.parametrize("noise", [0.3, 0.0])
def test_singular_covariances(solver, noise):
    """Hard case 4: a companion AR(2), with and without noise."""
    y = gappy(10, 12, 1)

    def matrices(x, xp):
        return {
            "transition": xp.array([[x[0], x[1]], [1, 0]]),
            "state_cov": xp.array([[x[2], 0], [0, 0]]),
            "design": np.array([[1.0, 0]]),
            "obs_cov": noise * x[3] * np.eye(1),
            "initial_mean": np.zeros(2),
            "initial_cov": x[2] * np.eye(2),
        }

    def ours(x):
        return kalman.loglik(StateSpace(**matrices(x, jnp)), y, solver=solver)

    x = np.array([0.5, 0.3, 1.0, 1.0])
    value, gradient = jax.jit(jax.value_and_grad(ours))(x)
    assert_allclose(value, dense_loglik(matrices(x, np), y), rtol=1e-11)
    expected = reference.gradient(lambda x: dense_loglik(matrices(x, np), y), x)
    assert_allclose(gradient, expected, rtol=1e-7, atol=1e-9)
    theirs = statsmodels(matrices(x, np), y)
    smoothed = kalman.smooth(StateSpace(**matrices(x, np)), y, solver=solver)
    assert_same_states(smoothed, theirs.smoothed_state, theirs.smoothed_state_cov)


@pytest.mark.parametrize("solver", ["parallel", "sqrt"])
def test_derivatives_of_smoothed_states(solver):
    m, y = random_matrices(9, 2, 2), gappy(1, 3, 2)
    m["state_cov"] = np.diag([1.0, 0])
    step = random_matrices(10, 2, 2)

    def theirs(x):
        result = statsmodels({name: m[name] + x[0] * step[name] for name in m}, y)
        return np.append(result.smoothed_state.T, result.smoothed_state_cov.T)

    def ours(m):
        return jnp.append(*kalman.smooth(StateSpace(**m), y, solver=solver)[:2])

    slope = jax.jit(lambda m, step: jax.jvp(ours, (m,), (step,))[1])(m, step)
    assert_allclose(slope, reference.gradient(theirs, np.zeros(1), 1e-4)[0], atol=1e-7)
