"""Cross-validation and residuals, against brute force on the dense Gaussian."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from statsmodels.stats.diagnostic import acorr_ljungbox

import stjax as st
from stjax.models.transforms import as_transform
from stjax.posterior.distributions import crps_parts
from tests import cases, reference
from tests.networks import COORDS, MODEL, STEPS, TRUTH, covariance, fitted, panel, values

ONES = np.ones((values().size, 1))


def held_out(cov, readings, design, hidden):
    """The mean and variance of every reading, from those that are not `hidden`."""
    mean, spread = reference.posterior(
        cov, np.where(hidden, np.nan, readings), cov, cov, design, design
    )
    return np.stack([mean, np.diag(spread)]).reshape(2, *readings.shape)


def assert_predicts(result, expected, where):
    found = np.stack([result.predictions.prediction, result.predictions.sd**2])
    assert where.any()
    assert_allclose(found.reshape(expected.shape)[:, where], expected[:, where], atol=1e-8)


@pytest.mark.parametrize(
    "name", ["ar1", "stations", "two_kernels", "long_memory", "coefficients", "advection"]
)
def test_leaving_one_site_out_equals_brute_force(name):
    case, x = cases.CASES[name], np.zeros(2)
    data, design = case.data(), case.design(case.coords, cases.STEPS)
    result = st.condition(case.model(x), data).cross_validate()
    for site in np.eye(data.shape[1], dtype=bool)[:, :, None]:
        expected = held_out(case.total(x), data.values, design, site)
        assert_predicts(result, expected, site & np.isfinite(data.values))


def test_leaving_one_site_out_of_complete_data():
    readings = np.nan_to_num(values(), nan=20)
    result = st.condition(TRUTH, panel(readings)).cross_validate()
    errors, sds = np.empty((2, *readings.shape))
    for site in np.eye(8, dtype=bool):
        mean, variance = held_out(covariance(), readings, ONES, site)
        errors[:, site], sds[:, site] = (mean - readings)[:, site], variance[:, site] ** 0.5
    assert_allclose([result.rmse, result.mae], [(errors**2).mean() ** 0.5, abs(errors).mean()])
    assert result.coverage == (abs(errors) < stats.norm.ppf(0.975) * sds).mean()


def test_blocks():
    fit, west = st.condition(TRUTH, panel()), COORDS[:, 0] < np.median(COORDS[:, 0])
    result = fit.cross_validate("blocks", blocks=west)
    for block in (west, ~west):
        expected = held_out(covariance(), values(), ONES, block)
        assert_predicts(result, expected, block & np.isfinite(values()))
    assert fit.cross_validate("blocks", blocks=2).table["n"].item() == 310


def test_rolling_origin():
    result = st.condition(TRUTH, panel()).cross_validate("rolling", horizon=2, start="2020-02-05")
    times = np.arange(STEPS)[:, None]
    for time in range(35, STEPS):
        expected = held_out(covariance(), values(), ONES, times > time - 2)
        assert_predicts(result, expected, (times == time) & np.isfinite(values()))
    assert result.table["n"].item() == np.isfinite(values()[35:]).sum()


def test_refits_see_no_held_out_data():
    result = fitted().cross_validate("blocks", blocks=[0, 0, 1, 1, 2, 2, 3, 3], refit=True)
    alone = st.fit(MODEL, panel().select(sites=list("CDEFGH")))
    expected = alone.predict(COORDS[:2], noise=True)
    assert_allclose(result.predictions.prediction[:, :2], expected.prediction, atol=5e-3)
    assert_allclose(result.predictions.sd[:, :2], expected.sd, rtol=2e-3)


@pytest.mark.parametrize("name", [None, "log", "sqrt"])
def test_crps_is_its_integral(name):
    transform, observed = as_transform(name), 7.0
    law = stats.norm(2.5, 0.4)

    def squared(x):
        return (law.cdf(transform.forward(x)) - (x >= observed)) ** 2

    expected = integrate.quad(squared, 1e-9, 200, points=[2, observed])[0]
    found = crps_parts(np.array([observed]), np.array([2.5]), np.array([0.4]), transform).sum(0)
    assert_allclose(found, expected, rtol=1e-3)


def test_residuals_and_whiteness():
    readings = np.nan_to_num(values(), nan=20) - 20
    fit = st.condition(st.Model(TRUTH.parts[0], None, noise=0.8), panel(readings))
    residuals = fit.residuals().values[..., 0]
    for time in (1, 17):
        mean, variance = held_out(covariance(), readings, None, np.arange(STEPS)[:, None] >= time)
        assert_allclose(residuals[time], (readings - mean)[time] / variance[time] ** 0.5)
    expected = acorr_ljungbox(residuals[:, 3], [5]).to_numpy()[0]
    assert_allclose(fit.whiteness(5).iloc[3][["statistic", "pvalue"]], expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "year"}, "'site', 'blocks' or 'rolling'"),
        ({"by": "blocks", "blocks": 9}, "from 2 to the number of sites"),
        ({"by": "blocks", "blocks": [0, 1]}, "a label to every site"),
        ({"by": "rolling", "horizon": 0}, "horizon is 0"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        fitted().cross_validate(**options)
