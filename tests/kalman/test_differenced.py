"""The differenced filter, against the filter with the error in the state."""

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from scipy import linalg

from stjax import kalman
from stjax.kalman import StateSpace
from tests import reference
from tests.kalman.cases import (
    assert_same_states,
    dense_loglik,
    random_matrices,
    statsmodels,
    structural,
)

LAG = np.array([[0.5, 0.3], [-0.2, 0.4]])
SHOCKS = np.array([[1.0, 0.3], [0.3, 0.6]])
FIRST = linalg.solve_discrete_lyapunov(LAG, SHOCKS)
Y = np.random.default_rng(0).normal(size=(12, 2))


def noise_free(steps=None):
    m = random_matrices(3, 3, 2, steps)
    del m["obs_cov"]
    return m


def augmented(m, lag=LAG, shocks=SHOCKS, first=FIRST):
    def beside(matrix, block, rows):
        padded = np.pad(matrix, [(0, 0)] * (matrix.ndim - 2) + [(0, rows), (0, 2)])
        padded[..., -2:, -2:] = block
        return padded

    blocks = {"transition": lag, "state_cov": shocks, "initial_cov": first}
    wide = m | {name: beside(m[name], block, 2) for name, block in blocks.items()}
    for name in ("initial_mean", "state_offset"):
        wide[name] = np.concatenate([m[name], np.zeros((*m[name].shape[:-1], 2))], axis=-1)
    return wide | {"design": beside(m["design"], np.eye(2), 0), "obs_cov": np.zeros((2, 2))}


@pytest.mark.parametrize("steps", [None, 12])
def test_equals_the_augmented_filter_and_smoother(steps):
    m = noise_free(steps)
    first = None if steps is None else np.diag([2.0, 3])
    theirs = statsmodels(augmented(m, first=FIRST if first is None else first), Y)
    filtered = kalman.differenced_filter(StateSpace(**m), Y, LAG, SHOCKS, first)
    assert_same_states(filtered, theirs.filtered_state[:3], theirs.filtered_state_cov[:3, :3])
    smoothed = kalman.differenced_smooth(StateSpace(**m), Y, LAG, SHOCKS, first)
    assert_same_states(smoothed, theirs.smoothed_state[:3], theirs.smoothed_state_cov[:3, :3])
    assert_allclose([filtered.loglik, smoothed.loglik], theirs.llf, rtol=1e-11)


def test_diffuse_states_and_singular_state_noise():
    m = structural(0) | {"state_cov": np.diag([0, 0.05, 1]), "initial_cov": np.eye(3)}
    m |= {"initial_mean": np.zeros(3), "state_offset": np.zeros(3)}
    theirs = statsmodels(augmented(m), Y, diffuse=2)
    model = StateSpace(**m | {"initial_cov": None}, diffuse=[0, 1])
    ours = kalman.differenced_smooth(model, Y, LAG, SHOCKS)
    assert_same_states(ours, theirs.smoothed_state[:3], theirs.smoothed_state_cov[:3, :3])
    assert_allclose(ours.loglik, theirs.llf, rtol=1e-10)


def test_theorems_as_printed():
    m = noise_free() | {"obs_offset": np.zeros(2)}
    a, q, h, c = (m[name] for name in ("transition", "state_cov", "design", "state_offset"))
    delta, b, p = h @ a - LAG @ h, m["initial_mean"], m["initial_cov"]
    r, cross, error = h @ p @ h.T + FIRST, p @ h.T, Y[0] - h @ b
    steps = []
    for t in range(len(Y)):
        if t:
            error = Y[t] - delta @ b - LAG @ Y[t - 1] - h @ c
            r, cross = delta @ p @ delta.T + h @ q @ h.T + SHOCKS, a @ p @ delta.T + q @ h.T
            b, p = a @ b + c, a @ p @ a.T + q
        gain = cross @ np.linalg.inv(r)
        b, p = b + gain @ error, p - gain @ r @ gain.T
        steps.append((b, p, gain, np.linalg.solve(r, error)))
    smoothed = [b]
    for (b, p, _, _), (b1, p1, gain, weighted) in zip(steps[-2::-1], steps[:0:-1], strict=True):
        f = p @ (a - gain @ delta).T @ np.linalg.inv(p1)
        smoothed.insert(0, b + p @ delta.T @ weighted + f @ (smoothed[0] - b1))
    ours = kalman.differenced_filter(StateSpace(**m), Y, LAG, SHOCKS)
    assert_allclose(ours.mean, [step[0] for step in steps], atol=1e-10)
    assert_allclose(ours.cov, [step[1] for step in steps], atol=1e-10)
    ours = kalman.differenced_smooth(StateSpace(**m), Y, LAG, SHOCKS)
    assert_allclose(ours.mean, smoothed, atol=1e-10)


def test_gradient():
    flat, unravel = ravel_pytree((noise_free(), LAG, SHOCKS))
    basis = np.random.default_rng(0).normal(size=(len(flat), 3)) * 0.1

    def ours(x):
        m, lag, shocks = unravel(flat + basis @ x)
        return kalman.differenced_filter(StateSpace(**m), Y, lag, shocks).loglik

    def dense(x):
        m, lag, shocks = jax.tree.map(np.asarray, unravel(flat + basis @ x))
        first = linalg.solve_discrete_lyapunov(lag, shocks)
        return dense_loglik(augmented(m, lag, shocks, first), Y)

    x = np.zeros(3)
    assert_allclose(jax.jit(jax.grad(ours))(x), reference.gradient(dense, x), rtol=1e-7)


def test_refuses_what_differencing_cannot_do():
    model, holed = StateSpace(**noise_free()), Y.copy()
    holed[4, 1] = np.nan
    with pytest.raises(ValueError, match=r"y\[4, 1\] is missing.*augmented form"):
        kalman.differenced_filter(model, holed, LAG, SHOCKS)
    with pytest.raises(ValueError, match=r"obs_cov is set.*augmented form"):
        kalman.differenced_smooth(StateSpace(**noise_free(), obs_cov=0.1), Y, LAG, SHOCKS)
    with pytest.raises(ValueError, match="give initial_error_cov"):
        kalman.differenced_filter(model, Y, 1.0, SHOCKS)
    with pytest.raises(ValueError, match="error_cov is not positive"):
        kalman.differenced_filter(model, Y, LAG, -1.0)
    with pytest.raises(ValueError, match=r"error_transition has shape \(3, 3\)"):
        kalman.differenced_filter(model, Y, np.eye(3), SHOCKS)
    with pytest.raises(ValueError, match="error_cov is singular"):
        kalman.differenced_filter(StateSpace(**noise_free() | {"state_cov": 0}), Y, LAG, 0, 1)
    traced = jax.jit(lambda y: kalman.differenced_filter(model, y, LAG, SHOCKS).loglik)
    assert traced(holed) == -np.inf
