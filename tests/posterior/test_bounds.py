"""Predictions and scores under a floor, and of censored readings."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import stjax as st
from stjax.models.transforms import Floored, Sqrt, Untransformed
from stjax.posterior.distributions import Transformed
from stjax.posterior.tabulated import Readings

FIELD = st.Separable(st.Exponential(4.0), st.AR(1, 0.5, 2.0))
LIKE = st.Panel(np.zeros((20, 16)), np.random.default_rng(0).uniform(0, 10, (16, 2)))
RAIN = st.Model(FIELD, "1", st.BoxCox(0.6), 0.2, coefficients=[-2.0], floor=0)


def cells(*values):
    return np.array(values, float).reshape(1, -1, 1)


@pytest.mark.parametrize("mean", [-4.0, -1.5, 3.0])
def test_rain_has_the_distribution_of_a_censored_power(mean):
    def at_most(y):
        return stats.norm.cdf((y**0.6 - 1) / 0.6, mean, 1.5)

    def integral(function, low=0, high=np.inf):
        return integrate.quad(function, low, high)[0]

    rain = Transformed(cells(mean, mean), cells(2.25, 2.25), Floored(st.BoxCox(0.6), 0.0))
    found = {k: v.ravel() for k, v in rain.assessed(cells(0, 2), 0.9).items()}
    expected = integral(lambda y: 1 - at_most(y))
    assert_allclose(found["prediction"], expected, rtol=1e-5)
    squares = integral(lambda y: 2 * y * (1 - at_most(y)))
    assert_allclose(found["sd"] ** 2, squares - expected**2, rtol=1e-5)
    assert_allclose(at_most(found["upper"]), max(0.95, at_most(0)))
    assert_allclose(at_most(rain.quantile(0.5)), max(0.5, at_most(0)))
    assert_allclose(rain.exceedance(cells(0, 2)).ravel(), 1 - at_most(np.array([0, 2])))
    slope = (at_most(2 + 1e-5) - at_most(2 - 1e-5)) / 2e-5
    assert_allclose(found["log_score"], -np.log([at_most(0), slope]), rtol=1e-6)
    ranked = [
        integral(lambda t: at_most(t) ** 2, 0, y) + integral(lambda t: (1 - at_most(t)) ** 2, y)
        for y in (0, 2)
    ]
    assert_allclose(found["crps"], ranked, rtol=2e-3)


def test_the_median_of_a_square_allows_for_both_roots():
    found = Transformed(cells(0.3, 5), cells(1, 1), Sqrt()).quantile(0.5)
    assert_allclose(found.ravel(), stats.ncx2.ppf(0.5, 1, [0.09, 25]))


def test_a_bound_is_scored_by_what_is_known_of_it():
    side, limits = cells(-1, 1), cells(2, 2)
    found = Transformed(cells(1, 1), cells(4, 4), Untransformed()).assessed(limits, 0.9, side)
    law = stats.norm(1, 2)
    assert_allclose(found["log_score"].ravel(), [-law.logcdf(2), -law.logsf(2)])
    above = integrate.quad(lambda t: law.sf(t) ** 2, 2, np.inf)[0]
    below = integrate.quad(lambda t: law.cdf(t) ** 2, -np.inf, 2)[0]
    assert_allclose(found["crps"].ravel(), [above, below])

    family, law, counts = st.Poisson(), stats.poisson(np.e), np.arange(60)
    readings = Readings(Transformed(cells(1, 1), cells(0, 0), family.link), family)
    found = readings.assessed(limits, 0.9, side)
    assert_allclose(found["log_score"].ravel(), [-law.logcdf(2), -law.logsf(1)], rtol=1e-4)
    expected = [(law.sf(counts[2:]) ** 2).sum(), (law.cdf(counts[:2]) ** 2).sum()]
    assert_allclose(found["crps"].ravel(), expected, rtol=1e-4)


def test_residuals_of_bounds_are_standard_normal():
    rng = np.random.default_rng(0)
    mean = rng.normal(size=(1, 20_000, 1))
    y = mean + rng.normal(size=mean.shape)
    side, key = 1.0 * (y > 2) - (y < 0), jax.random.key(0)
    found = Transformed(mean, 1 + 0 * mean, Untransformed()).residuals(y.clip(0, 2), key, side)
    assert stats.kstest(found.ravel(), "norm").pvalue > 0.001
    floored = Transformed(mean, 1 + 0 * mean, Floored(Untransformed(), 0.0))
    assert stats.kstest(floored.residuals(y.clip(0), key).ravel(), "norm").pvalue > 0.001


@pytest.fixture(scope="module")
def rain():
    data = st.simulate(1, RAIN, LIKE)
    assert 0.4 < (data.values == 0).mean() < 0.8
    return st.fit(st.Model(st.Separable(st.Exponential(), st.AR(1)), "1", "boxcox", floor=0), data)


def test_a_fit_of_rain_finds_the_truth(rain):
    assert rain.converged
    assert "with a floor at 0" in rain.summary()
    truth = {"space.range": 4, "time.ar": 0.5, "time.cov": 2, "transform.power": 0.6, "trend": -2}
    for name, value in truth.items():
        assert abs(rain.params[name] - value) < 3 * rain.stderr[name]
    assert rain.check()["ok"].all()


@pytest.mark.slow
def test_chances_quantiles_and_totals_of_rain_agree_with_draws(rain):
    at, when = np.array([[2.0, 2], [3, 2], [8, 8]]), {"times": [19, 20]}
    draws = rain.sample(0, 20_000, at, noise=True, **when)
    assert_allclose(
        rain.exceedance(0, at, noise=True, **when), (draws > 0).mean("draw"), atol=0.015
    )
    ends = rain.quantile([0.5, 0.9], at, noise=True, **when)
    assert_allclose(ends, draws.quantile([0.5, 0.9], "draw"), rtol=0.06, atol=0.04)
    assert_allclose(ends[0], rain.predict(at, noise=True, median=True, **when)["median"])
    sums, total = rain.sample(0, 20_000, at, **when).sum("site"), rain.total(at, **when)
    assert_allclose(total.prediction, sums.mean("draw"), rtol=0.04)
    assert_allclose(total.sd, sums.std("draw"), rtol=0.06)
    with pytest.raises(ValueError, match="each must lie between 0 and 1"):
        rain.quantile(50)


@pytest.mark.slow
def test_rain_is_validated_updated_and_reported(rain, tmp_path):
    residuals = rain.residuals().to_numpy()
    assert abs(residuals.mean()) < 0.25
    assert 0.85 < residuals.std() < 1.15
    scores = rain.cross_validate("blocks", blocks=4)
    assert scores.coverage > 0.92
    assert scores.rmse < rain.data.values.std()
    assert np.isfinite(rain.cross_validate("rolling").log_score)
    first = st.condition(rain.model, rain.data.select(times=slice(0, 14)))
    later = first.update(rain.data.select(times=slice(15, None)))
    assert_allclose(later.loglik, rain.loglik, atol=1e-5)
    wide, plain = (rain.forecast(1, parameter_error=flag).sd for flag in (True, False))
    assert (wide >= plain).all()
    assert "Not shown" not in rain.report(tmp_path / "rain.html").read_text("utf-8")


@pytest.mark.slow
def test_censored_points_are_fitted_filled_and_scored():
    truth = st.Model(FIELD, "1", "log", 0.3)
    rows = st.Points(np.ones(320), np.tile(LIKE.coords, (20, 1)), np.repeat(np.arange(20), 16))
    whole = st.simulate(2, truth, rows)
    limits = np.where(np.arange(len(whole)) % 2, 0.3, 0.6)[:, None]
    below = whole.values < limits
    data = whole.with_values(np.maximum(whole.values, limits)).with_censored(-1.0 * below)
    start = st.Model(st.Separable(st.Exponential(), st.AR(1)), "1", "log")
    fit, uncensored = st.fit(start, data), st.fit(start, whole)
    for name, value in uncensored.params.items():
        assert abs(fit.params[name] - value) < 2 * fit.stderr[name]
    filled = fit.smooth(noise=True)
    assert (filled.upper.values <= limits)[below].all()
    inside = (filled.lower.values <= whole.values) & (whole.values <= filled.upper.values)
    assert inside[below].mean() > 0.88
    scores = fit.cross_validate("blocks", blocks=4)
    assert scores.coverage > 0.9
    assert (scores.predictions["censored"] == -1.0 * below).all()
    assert_allclose(fit.check().loc["censored", "data"], below.mean())
    with pytest.raises(ValueError, match="different readings as censored"):
        st.compare([fit, st.condition(fit.model, data.with_censored(None))])


@pytest.mark.slow
def test_censored_rows_that_follow_exact_ones_are_taken_as_bounds():
    model = st.Model(FIELD, noise=0.3)
    values = st.simulate(3, model, LIKE).values
    below = (values < 0) & (np.arange(20) >= 18)[:, None, None]
    data = LIKE.with_values(np.where(below, 0, values)).with_censored(-1 * below)
    fit = st.condition(model, data.select(times=slice(0, 16)))
    for step in (17, 18, 19):
        fit = fit.update(data.select(times=[step]))
    whole = st.condition(model, data)
    assert (fit.approximation, fit.exact) == ("ep", False)
    assert_allclose(fit.loglik, whole.loglik)
    assert_allclose(fit.forecast(1).prediction, whole.forecast(1).prediction, atol=1e-6)
