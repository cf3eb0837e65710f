"""Models, data and independent answers that the Kalman tests share."""

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from scipy import linalg
from statsmodels.tsa.statespace import initialization, kalman_smoother

from stjax import kalman
from stjax.kalman import StateSpace
from stjax.kalman.forms import FORMS
from tests import reference

forms = pytest.mark.parametrize("solver", FORMS)


def random_matrices(seed, states, series, steps=None):
    rng = np.random.default_rng(seed)
    lead = () if steps is None else (steps,)

    def cov(*shape):
        root = rng.normal(size=(*shape, shape[-1]))
        return root @ root.swapaxes(-1, -2) / shape[-1] + 0.2 * np.eye(shape[-1])

    return {
        "transition": rng.normal(size=(*lead, states, states)) * 0.6 / np.sqrt(states),
        "state_cov": cov(*lead, states),
        "design": rng.normal(size=(*lead, series, states)),
        "obs_cov": cov(*lead, series),
        "initial_mean": rng.normal(size=states),
        "initial_cov": cov(states),
        "state_offset": rng.normal(size=(*lead, states)),
        "obs_offset": rng.normal(size=(*lead, series)),
    }


def gappy(seed, steps, series, share=0.25):
    rng = np.random.default_rng(seed)
    y = np.where(rng.random((steps, series)) < share, np.nan, rng.normal(size=(steps, series)))
    y[2] = np.nan
    return y


def structural(noise):
    """A local linear trend plus an AR(1), seen by two series."""
    return {
        "transition": np.array([[1.0, 1, 0], [0, 1, 0], [0, 0, 0.6]]),
        "state_cov": np.diag([0.3, 0.05, 1.0]),
        "design": np.array([[1.0, 0, 1], [0.5, 0, -1]]),
        "obs_cov": noise * np.eye(2),
    }


def dense_loglik(m, y):
    steps, series = y.shape
    m = {k: (v + np.swapaxes(v, -1, -2)) / 2 if k.endswith("cov") else v for k, v in m.items()}
    mean, cov, _ = reference.state_space_moments(
        steps,
        *(m[k] for k in ("transition", "state_cov", "initial_mean", "initial_cov")),
        m.get("state_offset", 0.0),
    )
    design = linalg.block_diag(*np.broadcast_to(m["design"], (steps, *m["design"].shape[-2:])))
    noise = linalg.block_diag(*np.broadcast_to(m["obs_cov"], (steps, series, series)))
    centred = (y - m.get("obs_offset", 0.0)).ravel() - design @ mean
    return reference.loglik(design @ cov @ design.T + noise, centred)


def statsmodels(m, y, diffuse=0):
    states = m["transition"].shape[-1]
    smoother = kalman_smoother.KalmanSmoother(y.shape[1], states, tolerance=0)
    smoother.bind(y.copy())
    names = {"state_offset": "state_intercept", "obs_offset": "obs_intercept"}
    for name, value in m.items():
        if not name.startswith("initial"):
            varies = value.ndim > (1 if name in names else 2)
            smoother[names.get(name, name)] = np.moveaxis(value, 0, -1) if varies else value
    smoother["selection"] = np.eye(states)
    if diffuse:
        start = initialization.Initialization(states)
        start.set((0, diffuse), "diffuse")
        start.set((diffuse, states), "stationary")
        smoother.initialize(start)
    else:
        smoother.initialize_known(m["initial_mean"], m["initial_cov"])
    return smoother.smooth()


def assert_same_states(ours, mean, cov, start=0, tolerance=1e-9):
    assert_allclose(ours.mean[start:], mean.T[start:], atol=tolerance)
    assert_allclose(ours.cov[start:], np.moveaxis(cov, -1, 0)[start:], atol=tolerance)


def assert_right_derivatives(m, y, solver="sequential", directions=3):
    """Along random directions in all the matrices at once, against the dense Gaussian."""
    flat, unravel = ravel_pytree(m)
    basis = np.random.default_rng(0).normal(size=(len(flat), directions)) * 0.1

    def ours(x):
        return kalman.loglik(StateSpace(**unravel(flat + basis @ x)), y, solver=solver)

    def dense(x):
        return dense_loglik(jax.tree.map(np.asarray, unravel(flat + basis @ x)), y)

    x = np.zeros(directions)
    value, gradient = jax.jit(jax.value_and_grad(ours))(x)
    assert_allclose(value, dense(x), rtol=1e-10)
    assert_allclose(gradient, reference.gradient(dense, x), rtol=1e-6, atol=1e-8)
    assert_allclose(jax.jit(jax.hessian(ours))(x), reference.hessian(dense, x), 1e-5, 1e-6)
