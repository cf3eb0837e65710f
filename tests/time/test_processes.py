"""Temporal processes against their definitions, and against statsmodels."""

import equinox as eqx
import jax
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special

import stjax as st
from tests import reference
from tests.cases import PHI, SIGMA, THETA

D = np.array([0.3, -0.2])
LAGS = 6


@eqx.filter_jit
def moments(process):
    return process.ma_weights(LAGS), process.autocovariance(LAGS)


def test_varma():
    ar, ma = np.stack([PHI, -0.3 * THETA]), np.stack([THETA, 0.5 * PHI.T, -0.2 * PHI])
    weights, autocov = moments(st.VARMA(2, 3, ar, ma, SIGMA))
    expected = reference.ma_weights(ar, ma, 200)
    assert_allclose(weights, expected[:LAGS], atol=1e-14)
    assert_allclose(autocov, reference.autocovariance(expected, SIGMA, LAGS), atol=1e-13)


def fractional_weights(order, count):
    """By multiplying out the operators, in the order in which they are inverted."""
    lags = np.arange(count)[:, None]
    fractional = special.binom(lags + D - 1, lags)[:, :, None] * np.eye(2)
    none = np.zeros((0, 2, 2))
    ar, ma = reference.ma_weights(PHI[None], none, count), np.zeros((count, 2, 2))
    ma[:2] = np.eye(2), THETA

    def times(left, right):
        return np.array([sum(left[k] @ right[j - k] for k in range(j + 1)) for j in range(count)])

    return times(times(*((fractional, ar) if order == "fivar" else (ar, fractional))), ma)


@pytest.mark.parametrize("order", ["fivar", "varfi"])
def test_varfima(order):
    weights, autocov = moments(st.VARFIMA(1, 1, D, PHI, THETA, SIGMA, order=order))
    assert_allclose(weights, fractional_weights(order, LAGS), atol=1e-13)
    expected = reference.varfima(D, PHI[None], THETA[None], SIGMA, LAGS, order)
    assert_allclose(autocov, expected, atol=1e-11)


def test_truncation_keeps_the_first_weights():
    autocov = moments(st.VARFIMA(1, 1, D, PHI, THETA, SIGMA, truncate=3))[1]
    expected = reference.autocovariance(fractional_weights("fivar", 4), SIGMA, LAGS)
    assert_allclose(autocov, expected, atol=1e-13)


def test_no_memory_is_white_noise_with_the_right_slope():
    autocov, slope = jax.jit(
        lambda d: jax.jvp(lambda d: st.VARFIMA(d=d, cov=1.0).autocovariance(LAGS), (d,), (1.0,))
    )(0.0)
    assert_allclose(autocov.ravel(), np.eye(LAGS)[0], atol=1e-15)
    assert_allclose(slope.ravel(), [0, *(1 / np.arange(1, LAGS))], atol=1e-13)


@pytest.mark.parametrize(
    "constraint",
    [
        st.Stationary(scale=np.array([1.0, 30, 0.01])),
        st.Stationary(groups=(0, 1, 0), radius=0.9),
        st.Stationary(moving_average=True),
    ],
)
def test_every_free_vector_is_a_stationary_var_and_back(constraint):
    rng = np.random.default_rng(0)
    shape, constrain = (3, 3, 3), eqx.filter_jit(constraint.constrain)
    for _ in range(20):
        free = rng.normal(size=27 if constraint.groups is None else 6)
        value = np.asarray(constrain(free, shape))
        ar = -value if constraint.moving_average else value
        roots = np.linalg.eigvals(np.vstack([np.hstack(list(ar)), np.eye(6, 9)]))
        assert abs(roots).max() < constraint.radius
        assert_allclose(constraint.unconstrain(value), free, atol=1e-6)


STRUCTURAL = {
    "level": ([st.RandomWalk(0.5)], {"level": "llevel"}, [0.5]),
    "trend_and_season": (
        [st.LocalTrend(0.5, 0.02), st.Seasonal(4, 0.1)],
        {"level": "lltrend", "seasonal": 4},
        [0.5, 0.02, 0.1],
    ),
    "waves": (
        [st.LocalTrend(0.5, 0), st.Seasonal(7.5, 0.1, harmonics=2)],
        {"level": "lldtrend", "freq_seasonal": [{"period": 7.5, "harmonics": 2}]},
        [0.5, 0.1],
    ),
}


@pytest.mark.parametrize("name", STRUCTURAL)
def test_structural_models_agree_with_the_exact_diffuse_filter(name):
    processes, options, variances = STRUCTURAL[name]
    y = np.random.default_rng(0).normal(size=30).cumsum()
    y[[1, 12, 13]] = np.nan
    peer = sm.tsa.UnobservedComponents(y, use_exact_diffuse=True, **options).smooth(
        [0.3, *variances]
    )
    model = st.Model([st.Separable(st.White(), p) for p in processes], trend=None, noise=0.3)
    fit = st.condition(model, st.Panel(y[:, None], [[0.0]]))
    assert_allclose(fit.loglik, peer.llf_obs.sum(), rtol=1e-9)
    found, design = fit.smooth(), peer.model["design"][0]
    assert_allclose(found.prediction.squeeze(), design @ peer.smoothed_state, atol=1e-8)
    variance = np.einsum("a,abt,b->t", design, peer.smoothed_state_cov, design)
    assert_allclose(found.sd.squeeze() ** 2, variance, atol=1e-8)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: st.AR(-1), "whole number of lags"),
        (lambda: st.AR(100_000), "at most 5000 lags"),
        (lambda: st.Seasonal(8760), "a few harmonics"),
        (lambda: st.VARFIMA(order="arfi"), "'fivar' or 'varfi'"),
        (lambda: st.VARX(1, 1, inputs=[]), "inputs="),
        (lambda: st.Seasonal(7.5), "whole unless harmonics"),
        (lambda: st.AR(2, [0.1, 0.2, 0.3], 1.0).sized(), "2 lag"),
        (lambda: st.AR(1, PHI, SIGMA, coefficients="diagonal").sized(), "diagonal structure"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(ValueError, match=message):
        make()
