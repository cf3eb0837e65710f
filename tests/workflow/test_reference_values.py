"""Real data, against statsmodels' fits of the dense state-space form and Durbin-Levinson."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import stjax as st

pytestmark = [pytest.mark.optimised, pytest.mark.slow]

NAMES = ["trend", "time.ar", "time.cov", "space.range", "noise"]


def centred(data, axis=(0, 1)):
    return data.with_values(data.values - np.nanmean(data.values, axis=axis))


def assert_matches(fit, loglik, estimates, errors):
    assert fit.converged
    assert_allclose(fit.loglik, loglik, atol=0.01, rtol=0)
    found, spread = ([source[name].item() for name in NAMES] for source in (fit.params, fit.stderr))
    assert_allclose((np.array(found) - estimates) / errors, 0, atol=0.05)
    assert_allclose(spread, errors, rtol=0.03)


def test_pm10_fit(real):
    fit = st.fit(st.Model(st.Separable(st.Exponential(), st.AR(1))), real("de_pm10_2005"))
    estimates, errors = [17.577, 0.8405, 51.583, 375.75, 8.9591], [1.4, 0.00515, 1.75, 16.4, 0.208]
    assert_matches(fit, -71583.5705, estimates, errors)


def test_wind_fit(real):
    data = real("irish_wind")
    model = st.Model(st.Separable(st.Exponential(), st.AR(1)))
    fit = st.fit(model, data.with_values(np.sqrt(data.values)))
    estimates = [3.6712, 0.87518, 0.47028, 956.67, 0.034044]
    assert_matches(fit, -38539.5349, estimates, [0.06, 0.00252, 0.00694, 20.6, 0.000616])


def test_long_memory_fit(real):
    data = real("irish_wind")
    model = st.Model(st.Separable(st.Exponential(nugget=None), st.VARFIMA(0, 0)), None, noise=0)
    fit = st.fit(model, centred(data.with_values(np.sqrt(data.values)), axis=0))
    assert fit.converged
    assert_allclose(fit.loglik, -31606.312, atol=0.01, rtol=0)
    expected = {
        "time.d": 0.31441,
        "space.range": 664.4,
        "space.nugget": 0.02695,
        "time.cov": 0.48887,
    }
    for name, value in expected.items():
        assert_allclose(fit.params[name], value, atol=0.05 * fit.stderr[name].item(), rtol=0)


GIVEN = st.Model(st.Separable(st.Exponential(500), st.AR(1, 0.8, 20)), trend=None, noise=2)


def test_temperature_value():
    data = centred(st.datasets.us_temperature_2025())
    assert_allclose(st.loglik(GIVEN, data), -120718.527, rtol=1e-8)


def test_pm10_value(real):
    assert_allclose(st.loglik(GIVEN, centred(real("de_pm10_2005"))), -89614.9553, rtol=1e-8)


def test_bivariate_value(real):
    time = st.AR(1, [[0.7, 0.2], [0.3, 0.6]], [[50, 15], [15, 40]])
    model = st.Model(st.Separable(st.Exponential(900), time), trend=None, noise=3)
    data = centred(real("noaa_daily_1993", value=["Tmax", "Tmin"]))
    assert_allclose(st.loglik(model, data), -247073.16234, rtol=1e-8)


def test_log_of_zero_names_the_reading(real):
    """Hard case 19, on the data in which it was met."""
    model = st.Model(st.Separable(st.Exponential(), st.AR(1)), transform="log")
    with pytest.raises(ValueError, match=r"station 'DE\w+' at time 2005-.*6 such cells.*'sqrt'"):
        st.fit(model, real("de_pm10_2005"))
