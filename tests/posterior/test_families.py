"""What a fit with a family answers, against the dense approximation in `tests/families.py`."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import stjax as st
from tests import families, reference
from tests.families import COORDS, SITES, STEPS

SIZE = np.array([1.0, 1.5, 2.0, 2.5, 3.0, 0.7, 4.0])
PLACES = np.vstack([COORDS, [[0.3, 0.3], [0.8, 0.5]]])
NEW = pd.DataFrame({"x": PLACES[SITES:, 0], "y": PLACES[SITES:, 1], "size": SIZE[SITES:]})
FIELD = st.Separable(st.Exponential(0.5), st.AR(1, 0.6, 0.3))
MODEL = st.Model(FIELD, family="poisson", offset="log(size)")
VALUES = families.readings("counts")
VALUES[:, 4] *= 0


def panel(values):
    return st.Panel(values, COORDS, covariates={"size": SIZE[:SITES]}, coord_names=("x", "y"))


@pytest.fixture(scope="module")
def fit():
    return st.condition(MODEL, panel(VALUES))


def dense(values, trend, ahead=0):
    """The value, and `eta`'s mean and covariance at all the places, the trend's error included."""
    steps = len(values) + ahead
    y = np.pad(values, ((0, ahead), (0, len(NEW))), constant_values=np.nan)
    cov, mean = families.covariance(0.5, 0.6, 0.3, steps, PLACES), np.tile(np.log(SIZE), steps)
    value, mode, held = families.laplace(families.poisson(), cov, y, mean + trend)
    precision = np.linalg.inv(cov)
    precision -= np.outer(*[precision.sum(axis=0)] * 2) / precision.sum()
    spread = np.linalg.inv(precision + np.diag(np.isfinite(y).ravel() * np.exp(mode)))
    return value, (mode + held @ skew(y.ravel(), mode, held)).reshape(steps, -1), spread


def skew(y, mode, cov):
    """Half the third derivative of each Poisson log-density, times its cell's variance."""
    return np.isfinite(y) * -np.exp(mode) * np.diag(cov) / 2


def test_the_trend_is_at_the_maximum_and_the_summary_names_the_approximation(fit):
    trend = fit.params["trend"].item()
    curve = lambda b: dense(VALUES, b[0])[0]  # noqa: E731
    assert fit.converged and fit.loglik == pytest.approx(curve([trend]), abs=1e-8)
    bend = -reference.hessian(curve, np.array([trend])).item()
    assert fit.stderr["trend"].item() == pytest.approx(bend**-0.5, rel=1e-4)
    assert abs(reference.gradient(curve, np.array([trend]))) < 3e-3 * bend**0.5
    assert fit.aic == pytest.approx(2 - 2 * fit.loglik)
    assert all(word in fit.summary() for word in ("Laplace", "Poisson, log link", "log(size)"))


def test_predictions_are_means_on_the_scale_of_the_data(fit):
    _, mode, spread = dense(VALUES, fit.params["trend"].item(), 2)
    sd = np.sqrt(np.diag(spread)).reshape(mode.shape)
    law = stats.lognorm(sd, scale=np.exp(mode))
    expected = {"prediction": law.mean(), "sd": law.std(), "upper": law.ppf(0.975)}
    smoothed, ahead = fit.smooth(), fit.forecast(2, NEW)
    for name, values in expected.items():
        np.testing.assert_allclose(smoothed[name][..., 0], values[:STEPS, :SITES], rtol=1e-7)
        np.testing.assert_allclose(ahead[name][..., 0], values[STEPS:, SITES:], rtol=1e-7)
    np.testing.assert_allclose(fit.exceedance(2.5)[..., 0], law.sf(2.5)[:STEPS, :SITES], atol=1e-8)

    readings = fit.smooth(noise=True)
    assert (readings["lower"] >= 0).all() and (readings["upper"] % 1 == 0).all()
    np.testing.assert_allclose(readings["prediction"], smoothed["prediction"])
    np.testing.assert_allclose(readings["sd"] ** 2, smoothed["sd"] ** 2 + smoothed["prediction"])
    with pytest.raises(ValueError, match="covariate 'size' is needed at site"):
        fit.predict(NEW[["x", "y"]])


def test_a_fan_is_the_forecast_at_each_level(fit):
    for level, found in zip([0.5, 0.9], fit.fan(2, NEW, [0.5, 0.9], noise=True), strict=True):
        assert found.identical(fit.forecast(2, NEW, noise=True, level=level))
    with pytest.raises(ValueError, match="level is 95"):
        fit.fan(2, NEW, [95])


@pytest.mark.parametrize("noise", [0, 0.5])
def test_means_beside_zeros_are_near_those_of_the_true_posterior(noise):
    """The cells are independent, so quadrature gives the truth."""
    alone = st.Separable(st.White(), st.Independent(1.0 - noise))
    fit = st.condition(st.Model(alone, None, family="poisson", noise=noise), panel(VALUES))
    eta, seen = np.linspace(-9, 6, 3001), np.isfinite(VALUES)
    weights = stats.norm.pdf(eta) * stats.poisson.pmf(VALUES[seen][:, None], np.exp(eta))
    signal = np.exp((1 - noise) * eta + noise * (1 - noise) / 2 + noise / 2)
    expected = weights @ signal / weights.sum(axis=1)
    _, mode, cov = families.laplace(families.poisson(), np.eye(seen.sum()), VALUES[seen])
    share = 1 - noise
    at_mode = np.exp(share * mode + (share**2 * np.diag(cov) + noise * share + noise) / 2)
    for found in fit.smooth(noise=True), fit.predict(lead=0, noise=True):
        errors = found["prediction"].values[seen, 0] - expected
        assert (abs(errors) < abs(at_mode - expected) / 4).all()


def test_a_lead_uses_each_time_s_own_filtered_mode_and_nothing_later():
    model = st.Model(FIELD, trend=None, family="poisson", offset="log(size)")
    fit, trend = st.condition(model, panel(VALUES)), np.log(SIZE[:SITES])
    shocks = families.covariance(0.5, 0, 0.3, 1)
    mean, shift, cov, expected = np.zeros(SITES), np.zeros(SITES), shocks / (1 - 0.6**2), []
    for row in VALUES:
        expected.append(np.exp(trend + mean + shift + np.diag(cov) / 2))
        _, mode, after = families.laplace(families.poisson(), cov, row, trend + mean)
        shift = 0.6 * after @ (np.linalg.solve(cov, shift) + skew(row, mode, after))
        mean, cov = 0.6 * (mode - trend), 0.6**2 * after + shocks
    np.testing.assert_allclose(fit.predict(lead=1)["prediction"][..., 0], expected, rtol=1e-6)
    scores = fit.cross_validate("rolling", start=2)
    np.testing.assert_allclose(scores.predictions["prediction"][2:, :, 0], expected[2:], rtol=1e-6)
    assert scores.table["n"].item() == np.isfinite(VALUES[2:]).sum() and scores.log_score > 0
    residuals = fit.residuals()
    assert (np.isfinite(residuals[..., 0]) == np.isfinite(VALUES)).all()
    assert residuals.equals(fit.residuals()) and not residuals.equals(fit.residuals(1))


@pytest.mark.slow
def test_an_update_and_a_held_out_block_find_the_mode_and_the_trend_again(fit):
    def best(values):
        trend = np.zeros(1)
        for _ in range(4):
            curve = lambda b: dense(values, b[0])[0]  # noqa: E731
            trend -= reference.gradient(curve, trend) / reference.hessian(curve, trend)[0]
        value, mode, spread = dense(values, trend[0])
        return value, np.exp(mode + np.diag(spread).reshape(mode.shape) / 2)[:, :SITES]

    row = np.array([[4, np.nan, 0, 7, 1]])
    later, (value, means) = fit.update(row), best(np.vstack([VALUES, row]))
    assert later.loglik == pytest.approx(value, abs=1e-7)
    np.testing.assert_allclose(later.smooth()["prediction"][..., 0], means, rtol=1e-6)
    found = fit.cross_validate(blocks=[0, 0, 1, 1, 1]).predictions["prediction"][..., 0]
    means = best(np.where(np.arange(SITES) < 2, np.nan, VALUES))[1]
    np.testing.assert_allclose(found[:, :2], means[:, :2], rtol=1e-6)


@pytest.mark.slow
def test_draws_of_readings_follow_the_predictions(fit):
    draws = fit.sample(jax.random.key(0), 4000, NEW, noise=True)
    expected = fit.predict(NEW, noise=True)
    assert (draws % 1 == 0).all() and draws.min() == 0
    assert abs((draws.mean("draw") - expected["prediction"]) / expected["sd"]).max() < 4 / 4000**0.5
    chance = fit.exceedance(3, NEW, noise=True)
    assert abs((draws > 3).mean("draw") - chance).max() < 2 / 4000**0.5


@pytest.mark.slow
def test_points_give_what_the_panel_gives(fit):
    points = st.Points.from_panel(panel(VALUES))
    scattered = st.condition(MODEL, points)
    assert scattered.loglik == pytest.approx(fit.loglik, abs=1e-6)
    expected = fit.predict(NEW, noise=True)
    found = scattered.predict(NEW, times=np.arange(STEPS), noise=True)
    np.testing.assert_allclose(found.to_array("kind"), expected.to_array("kind"), rtol=1e-3)
