"""Filtered, smoothed and forecast states in every form."""

import equinox as eqx
import numpy as np
import pytest
from numpy.testing import assert_allclose

from stjax import kalman
from stjax.kalman import StateSpace
from tests.kalman.cases import (
    assert_same_states,
    dense_loglik,
    forms,
    gappy,
    random_matrices,
    statsmodels,
    structural,
)


@forms
@pytest.mark.parametrize("varying", [False, True])
def test_agrees_with_statsmodels(solver, varying):
    m, y = random_matrices(0, 3, 4, 12 if varying else None), gappy(1, 12, 4)
    theirs, model = statsmodels(m, y), StateSpace(**m)
    assert_allclose(kalman.loglik(model, y, solver=solver), theirs.llf, rtol=1e-11)
    filtered = kalman.filter(model, y, solver=solver)
    assert_same_states(filtered, theirs.filtered_state, theirs.filtered_state_cov)
    predicted = kalman.filter(model, y, lead=1, solver=solver)
    assert_same_states(
        predicted, theirs.predicted_state[:, :-1], theirs.predicted_state_cov[..., :-1]
    )
    smoothed = kalman.smooth(model, y, solver=solver)
    assert_same_states(smoothed, theirs.smoothed_state, theirs.smoothed_state_cov)
    assert_allclose(smoothed.loglik, theirs.llf, rtol=1e-11)


@forms
@pytest.mark.parametrize("noise", [0.4, 0.0])
def test_exact_diffuse_start(solver, noise):
    m, y = structural(noise), gappy(11, 12, 2).cumsum(axis=1)
    y[:2] = [[1.0, 0.5], [2.0, -1.0]]
    theirs, model = statsmodels(m, y, diffuse=2), StateSpace(**m, diffuse=[0, 1])
    assert_allclose(kalman.loglik(model, y, solver=solver), theirs.llf, rtol=1e-10)
    smoothed = kalman.smooth(model, y, solver=solver)
    assert_same_states(smoothed, theirs.smoothed_state, theirs.smoothed_state_cov)
    filtered = kalman.filter(model, y, solver=solver)
    assert_same_states(filtered, theirs.filtered_state, theirs.filtered_state_cov, start=1)
    assert np.isinf(np.diag(filtered.cov[0])).tolist() == [False, True, False]


@pytest.mark.parametrize("huge", [1e8, 1e16])
@pytest.mark.parametrize("traced", [False, True])
def test_huge_initial_variance(huge, traced):
    """Hard case 18."""
    m, y = structural(0.4), gappy(11, 12, 2).cumsum(axis=1)
    y[:2] = [[1.0, 0.5], [2.0, -1.0]]
    model = StateSpace(**m, initial_cov=np.diag([huge, huge, 1 / 0.64]))
    ours = (eqx.filter_jit(kalman.smooth) if traced else kalman.smooth)(model, y)
    theirs = statsmodels(m, y, diffuse=2)
    assert_same_states(ours, theirs.smoothed_state, theirs.smoothed_state_cov, tolerance=1e-6)
    assert (np.diagonal(ours.cov, axis1=1, axis2=2) > 0).all()


def test_forecast():
    m, y = random_matrices(0, 3, 4, 12), gappy(1, 12, 4)
    y[9:] = np.nan
    theirs, ours = statsmodels(m, y), kalman.forecast(StateSpace(**m), y[:9], 3)
    assert_allclose(ours.mean, theirs.forecasts.T[9:], atol=1e-10)
    assert_allclose(ours.cov, np.moveaxis(theirs.forecasts_error_cov, -1, 0)[9:], atol=1e-10)


@forms
def test_series_that_the_state_before_determines(solver):
    """A smooth trend seen exactly: `H Q Hᵀ + R` is 0, though no innovation variance is."""
    m = {
        "transition": np.array([[1.0, 1], [0, 1]]),
        "state_cov": np.diag([0, 0.3]),
        "design": np.array([[1.0, 0]]),
        "obs_cov": np.zeros((1, 1)),
        "initial_mean": np.zeros(2),
        "initial_cov": np.eye(2),
    }
    y = gappy(10, 12, 1)
    for level in (0, 1e-20):
        m["state_cov"][0, 0] = level
        theirs, ours = statsmodels(m, y), kalman.smooth(StateSpace(**m), y, solver=solver)
        assert_same_states(ours, theirs.smoothed_state, theirs.smoothed_state_cov)
        assert_allclose(ours.loglik, dense_loglik(m, y), rtol=1e-10)
