"""Series long enough for covariances to settle, against the dense NumPy Gaussian."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import stjax as st
from tests import reference

STEPS, COORDS = 90, np.random.default_rng(0).uniform(size=(10, 2))
X = np.array([0.4, 0.6, 2.0, 0.3])


def model(x):
    return st.Model(st.Separable(st.Exponential(x[0]), st.AR(1, x[1], x[2])), None, noise=x[3])


def signal(x):
    time = linalg.toeplitz(x[1] ** np.arange(STEPS)) * x[2] / (1 - x[1] ** 2)
    return np.kron(time, np.exp(-reference.distances(COORDS) / x[0]))


def total(x):
    return signal(x) + x[3] * np.eye(STEPS * len(COORDS))


@pytest.mark.parametrize("solver", ["dense", "eigen"])
@pytest.mark.slow
def test_derivatives_and_smoothing_across_steady_stretches(solver):
    values = np.random.default_rng(1).normal(size=(STEPS, len(COORDS), 1))
    values[40] = values[70, 3] = np.nan
    data = st.Panel(values, COORDS)

    def dense(x):
        return reference.loglik(total(x), values)

    slope = jax.jit(jax.value_and_grad(lambda x: st.loglik(model(x), data, solver=solver)))
    value, gradient = slope(X)
    assert_allclose(value, dense(X), rtol=1e-11)
    assert_allclose(gradient, reference.gradient(dense, X), rtol=1e-7)
    bend = jax.jit(lambda x: jax.jvp(slope, (x,), (X,))[1][1])(X)
    assert_allclose(bend, (slope(1.00001 * X)[1] - slope(0.99999 * X)[1]) / 2e-5, rtol=1e-6)

    found = st.condition(model(X), data, solver=solver).smooth()
    mean, cov = reference.posterior(total(X), values, signal(X), signal(X))
    assert_allclose(found.prediction.values.ravel(), mean.ravel(), atol=1e-9)
    assert_allclose(found.sd.values.ravel() ** 2, np.diag(cov), atol=1e-9)
