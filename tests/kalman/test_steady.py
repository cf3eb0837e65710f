"""The limit of the filter, against SciPy and closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from stjax import kalman
from stjax.kalman import StateSpace
from tests.kalman.cases import random_matrices


def radius(matrix):
    return abs(np.linalg.eigvals(matrix)).max()


@pytest.mark.parametrize(("growth", "start"), [(1, None), (5, None), (5, 1e16)])
def test_agrees_with_scipy(growth, start):
    m = random_matrices(3, 2, 1)
    f, q, h, r = growth * m["transition"], m["state_cov"], m["design"], m["obs_cov"]
    ours = kalman.steady_state(StateSpace(f, q, h, r, initial_cov=start))
    p = linalg.solve_discrete_are(f.T, h.T, q, r)
    gain = p @ h.T @ np.linalg.inv(h @ p @ h.T + r)
    assert ours.stable and ours.converged
    assert_allclose(ours.predicted_cov, p, rtol=1e-10)
    assert_allclose(ours.filtered_cov, p - gain @ h @ p, rtol=1e-10)
    assert_allclose(ours.gain, gain, rtol=1e-10)
    assert_allclose(ours.spectral_radius, radius(f - f @ gain @ h), rtol=1e-10)


def test_differenced_filter_agrees_with_scipy():
    m = random_matrices(3, 2, 2)
    a, q, h, shocks = (m[name] for name in ("transition", "state_cov", "design", "obs_cov"))
    lag = np.array([[0.5, 0.3], [-0.2, 0.4]])
    ours = kalman.steady_state(StateSpace(a, q, h), lag, shocks)
    delta, noise = h @ a - lag @ h, h @ q @ h.T + shocks
    p = linalg.solve_discrete_are(a.T, delta.T, q, noise, s=q @ h.T)
    gain = (a @ p @ delta.T + q @ h.T) @ np.linalg.inv(delta @ p @ delta.T + noise)
    assert ours.stable
    assert_allclose(ours.filtered_cov, p, rtol=1e-10)
    assert_allclose(ours.predicted_cov, a @ p @ a.T + q, rtol=1e-10)
    assert_allclose(ours.gain, gain, rtol=1e-10)
    assert_allclose(ours.spectral_radius, radius(a - gain @ delta), rtol=1e-10)


SWAP, BLIND = np.array([[0.0, 1], [1, 0]]), np.zeros((1, 2))


@pytest.mark.parametrize(
    "model",
    [
        StateSpace(1.1, 1, 0, 1, initial_cov=1),
        StateSpace(1, 1, 0, 1),
        StateSpace(1, 1e-8, 0, 1, initial_cov=1e16),
        StateSpace(1, 0, 0, 1, diffuse=True),
        StateSpace(SWAP, 0, BLIND, 1, initial_cov=np.diag([1.0, 2])),
    ],
    ids=["explosive", "random walk", "slow walk from a huge start", "diffuse", "cycle"],
)
def test_unseen_states_with_no_limit(model):
    ours = kalman.steady_state(model)
    assert not ours.converged and not ours.stable
    assert np.isnan(ours.predicted_cov).all() and np.isnan(ours.spectral_radius)


@pytest.mark.parametrize(
    ("model", "limit", "stable"),
    [
        (StateSpace(1, 0, 1, 1, diffuse=True), 0, False),
        (StateSpace(1, 0, 0, 1, initial_cov=7), 7, False),
        (StateSpace(2, 0, 1, 1, initial_cov=1), 3, True),
        (StateSpace(1, 1e-10, 1, 1, diffuse=True), 1e-5 + 5e-11, True),
        (StateSpace([[1, 1], [0, 1]], np.diag([0, 1]), [[1, 0]], diffuse=True), 1, True),
    ],
    ids=["constant", "unseen constant", "explosive", "slow level", "exact smooth trend"],
)
def test_limits_without_noise(model, limit, stable):
    ours = kalman.steady_state(model)
    assert ours.converged and ours.stable == stable
    assert_allclose(ours.predicted_cov[0, 0], limit, rtol=1e-8, atol=0 if limit else 1e-9)


def test_bad_input():
    with pytest.raises(ValueError, match="design changes with time"):
        kalman.steady_state(StateSpace(0.5, 1, np.ones((3, 1, 1)), 1))
    with pytest.raises(ValueError, match="give both"):
        kalman.steady_state(StateSpace(0.5, 1, 1), 0.5)
    with pytest.raises(ValueError, match="singular"):
        kalman.steady_state(StateSpace(0.5, 1, 0))
