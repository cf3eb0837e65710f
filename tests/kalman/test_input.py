"""Bad and unusual input."""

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
    forms,
)


def test_bad_input():
    with pytest.raises(ValueError, match=r"state_cov has shape \(3, 3\).*\(2, 2\)"):
        StateSpace(np.eye(2), np.eye(3), np.ones((1, 2)))
    with pytest.raises(ValueError, match="obs_cov is not positive"):
        kalman.loglik(StateSpace(0.5, 1.0, 1.0, -1.0), np.ones(3))
    with pytest.raises(ValueError, match="design has 2 times, but 3"):
        kalman.loglik(StateSpace(0.5, 1.0, np.ones((2, 1, 1))), np.ones(3))
    with pytest.raises(ValueError, match="give initial_cov or diffuse"):
        kalman.smooth(StateSpace(1.0, 1.0, 1.0), np.ones(3))
    assert kalman.loglik(StateSpace(1.0, 1.0, 1.0), np.ones(3)) == -np.inf


def test_errors_name_the_cause():
    model, key, y = StateSpace(0.5, 1.0, 1.0, 1.0), jax.random.key(0), np.ones(3)
    with pytest.raises(ValueError, match=r"obs_cov\[1\] is not positive"):
        kalman.loglik(StateSpace(0.5, 1.0, 1.0, np.array([1, -0.1, 1]).reshape(3, 1, 1)), y)
    with pytest.raises(ValueError, match=r"lead is 1\.5"):
        kalman.filter(model, y, lead=1.5)
    with pytest.raises(ValueError, match="n is 0"):
        kalman.sample(key, model, y, 0)
    with pytest.raises(ValueError, match="give initial_cov or diffuse"):
        kalman.simulate(key, StateSpace(1.0, 1.0, 1.0), 3)
    with pytest.raises(ValueError, match=r"y has shape \(0,\)"):
        kalman.smooth(model, [])
    with pytest.raises(TypeError, match="must be a StateSpace"):
        kalman.loglik(y, model)
    with pytest.raises(ValueError, match="do not determine"):
        kalman.sample(key, StateSpace(1.0, 1.0, 1.0, 1.0, diffuse=True), np.nan * y, 2)


@forms
def test_a_repeated_exact_series_has_no_density(solver):
    model = StateSpace(0.5, 1.0, [[1.0], [1.0]], initial_cov=1.0)
    assert kalman.loglik(model, [[1.0, 2.0]], solver=solver) == -np.inf


@forms
def test_one_time_and_no_data(solver):
    model = StateSpace(1, 1, 1, 1, initial_mean=2, initial_cov=3)
    one = kalman.smooth(model, [6], solver=solver)
    assert_allclose(ravel_pytree(one)[0], [5, 0.75, -2 - np.log(8 * np.pi) / 2])
    none = kalman.smooth(model, np.ma.masked_equal([6], 6), solver=solver)
    assert_allclose(ravel_pytree(none)[0], [2, 3, 0])


@forms
def test_no_states(solver):
    model = StateSpace(np.zeros((0, 0)), np.zeros((0, 0)), np.zeros((1, 0)), 2.0)
    y = np.array([1.0, np.nan, -1.0])

    @jax.jit
    def both(model):
        gradient = jax.grad(kalman.loglik)(model, y, solver=solver)
        return gradient.obs_cov, kalman.smooth(model, y, solver=solver)

    slope, states = both(model)
    assert states.cov.shape == (3, 0, 0)
    assert_allclose(states.loglik, -0.5 - np.log(4 * np.pi))
    assert_allclose(slope, -0.25)


@forms
def test_batch_of_float32_models_under_strict_promotion(solver):
    y, ar = np.array([1, 0, 2]), np.array([0.25, 0.5], dtype=np.float32)

    def loglik(ar, y):
        return kalman.loglik(StateSpace(ar, ar, 1, 1), y, solver=solver)

    with jax.numpy_dtype_promotion("strict"):
        values, slopes = jax.jit(jax.vmap(jax.value_and_grad(loglik), (0, None)))(ar, y)

    def dense(x):
        return reference.loglik(linalg.toeplitz(x ** [1, 2, 3]) / (1 - x**2) + np.eye(3), 1.0 * y)

    for x, value, slope in zip(ar.astype(float)[:, None], values, slopes, strict=True):
        assert_allclose(value, dense(x), rtol=1e-12)
        assert_allclose(slope, reference.gradient(dense, x)[0], rtol=1e-6)
