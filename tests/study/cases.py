"""Two small studies that the tests share, so that they share compiled programs too."""

import jax
import numpy as np

import stjax as st

COORDS = np.random.default_rng(0).uniform(size=(6, 2))
LIKE = st.Panel(np.zeros((60, 6)), COORDS)


def field(ar=0.6, reach=0.4, cov=2.0):
    return st.Separable(st.Exponential(reach), st.AR(1, ar=ar, cov=cov))


PLAIN = st.Model(field(), noise=0, coefficients=[3.0])
NOISY = st.Model(field(reach=3.0), trend=None, noise=0.5)
"""The long range sets the field well apart from the noise."""


def with_gaps(panel, count, seed=0):
    values = np.array(panel.values)
    values.flat[np.random.default_rng(seed).choice(values.size, count, replace=False)] = np.nan
    return panel.with_values(values)


GAPPY = with_gaps(LIKE, 10)


def replicate(seed, index, truth, like):
    return st.simulate(jax.random.fold_in(jax.random.key(seed), index), truth, like)


def assert_same_replicates(first, second, count=None):
    assert first.status[:count].tolist() == second.status[:count].tolist()
    for name, values in first.estimates.items():
        np.testing.assert_allclose(values[:count], second.estimates[name][:count], rtol=1e-8)
        np.testing.assert_allclose(first.stderr[name][:count], second.stderr[name][:count], 1e-5)


def assert_same_fit(fit, estimates, stderr, loglik):
    """Each search stops within 0.003 standard errors of the maximum."""
    np.testing.assert_allclose(loglik, fit.loglik, atol=1e-5, rtol=0)
    for name, value in fit.params.items():
        assert (abs(estimates[name] - value) <= 0.006 * fit.stderr[name]).all(), name
        np.testing.assert_allclose(stderr[name], fit.stderr[name], rtol=2e-3)
