"""The square-root form where the covariance form fails."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from stjax import kalman
from stjax.kalman import StateSpace
from tests import reference
from tests.kalman.cases import (
    statsmodels,
)


def tracking():
    """Hard case 3: a position and a velocity that hardly change, from a very vague start."""
    m = {
        "transition": np.array([[1.0, 0.125], [0, 1]]),
        "state_cov": 1e-8 * np.eye(2),
        "design": np.array([[1.0, 0]]),
        "obs_cov": 1e-4 * np.eye(1),
    }
    path = kalman.simulate(jax.random.key(0), StateSpace(**m, initial_cov=1e-6), 5000)
    y = np.array(path.observations, dtype=np.float32)
    y[2000:2100] = np.nan
    return m, y


def test_covariances_stay_positive_and_draws_finite():
    """Hard case 3. So vague a start is as good as diffuse, which statsmodels treats exactly."""
    m, y = tracking()
    model = StateSpace(**m, initial_cov=1e6)
    with jax.enable_x64(False):
        filtered = kalman.filter(model, y, solver="sqrt")
        smoothed = kalman.smooth(model, y, solver="sqrt")
        draws = kalman.sample(jax.random.key(1), model, y, 200, solver="sqrt")
    assert {x.dtype for x in (*filtered, *smoothed, draws)} == {np.dtype(np.float32)}
    for cov in (np.asarray(filtered.cov), np.asarray(smoothed.cov)):
        assert_array_equal(cov, cov.swapaxes(1, 2))
        assert (np.linalg.eigvalsh(cov.astype(float)) > 0).all()
    theirs = statsmodels(m, y.astype(float), diffuse=2)
    mean, variance = theirs.smoothed_state.T, np.diagonal(theirs.smoothed_state_cov)
    assert_allclose(np.diagonal(smoothed.cov, axis1=1, axis2=2), variance, rtol=1e-3)
    assert_allclose((smoothed.mean - mean) / np.sqrt(variance), 0, atol=0.01)
    assert_allclose(smoothed.loglik, theirs.llf - np.log(1e6), rtol=1e-5)
    white = (np.asarray(draws) - mean) / np.sqrt(variance)
    assert_allclose(white.std(axis=0), 1, atol=5 / np.sqrt(400))


def test_gradient_keeps_its_digits():
    m, y = tracking()
    y = y[:300]

    def matrices(x, xp):
        scaled = {name: m[name] * xp.exp(x[i]) for i, name in enumerate(("state_cov", "obs_cov"))}
        return m | scaled

    def ours(x):
        return kalman.loglik(StateSpace(**matrices(x, jnp), initial_cov=1e6), y, solver="sqrt")

    with jax.enable_x64(False):
        gradient = jax.jit(jax.grad(ours))(np.zeros(2, np.float32))
    expected = reference.gradient(
        lambda x: statsmodels(matrices(x, np), y.astype(float), diffuse=2).llf, np.zeros(2)
    )
    assert gradient.dtype == np.float32
    assert_allclose(gradient, expected, rtol=1e-3)


def test_a_traced_covariance_that_is_not_one_has_no_root():
    loglik = jax.jit(lambda q: kalman.loglik(StateSpace(0.5, q, 1, 1, 0, 1), [1, 2], solver="sqrt"))
    assert loglik(-0.1) == -np.inf
