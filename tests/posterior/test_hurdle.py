"""Hurdle models: two fits that act as one."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import stjax as st
from stjax.models.transforms import Log, Logit
from stjax.posterior.distributions import Transformed
from stjax.posterior.products import Product, ZeroOrAmount
from stjax.posterior.tabulated import Readings

LIKE = st.Panel(np.zeros((20, 16)), np.random.default_rng(0).uniform(0, 10, (16, 2)))
PRESENCE = st.Model(st.Separable(st.Exponential(4.0), st.AR(1, 0.6, 1.0)), coefficients=[0.3])
AMOUNT = st.Model(
    st.Separable(st.Exponential(3.0), st.AR(1, 0.5, 0.3)), family=st.Gamma(4.0), coefficients=[1.0]
)
TRUTH = st.Hurdle(PRESENCE, AMOUNT)
AT = np.array([[2.0, 2], [3, 2], [8, 8]])


def cells(*values):
    return np.array(values, float).reshape(1, -1, 1)


CHANCE = Transformed(cells(-3, 0.5, 2, -1), cells(4, 0.01, 1, 9), Logit())
SIZE = Transformed(cells(1, 0, 2, 0), cells(0.001, 2, 0.3, 1), Log())


def signals():
    z = stats.qmc.MultivariateNormalQMC(np.zeros(3), seed=0).random(2**18)[..., None, None, None]
    chance, size = expit(CHANCE.mean + CHANCE.sd * z[:, 0]), np.exp(SIZE.mean + SIZE.sd * z[:, 1])
    return chance, size, stats.norm.cdf(z[:, 2])


def test_the_signal_is_a_product():
    chance, size, _ = signals()
    draws, found = chance * size, Product(CHANCE, SIZE).summary(0.9)
    assert_allclose(found["prediction"], draws.mean(0), rtol=0.002)
    assert_allclose(found["sd"], draws.std(0), rtol=0.02)
    assert_allclose(
        [found["lower"], found["upper"]], np.quantile(draws, [0.05, 0.95], 0), rtol=0.01
    )
    for limit in (-1.0, 0.0, 0.7):
        chances = Product(CHANCE, SIZE).exceedance(np.array(limit))
        assert_allclose(chances, (draws > limit).mean(0), atol=0.002)


def test_a_reading_is_zero_or_an_amount():
    chance, size, uniform = signals()
    draws, y = (uniform < chance) * size, cells(0, 1.5, 0, 0.4)
    readings = ZeroOrAmount(Readings(CHANCE, st.Binomial()), SIZE)
    found = readings.assessed(y, 0.9)
    assert_allclose(found["prediction"], draws.mean(0), rtol=0.005)
    assert_allclose(found["sd"], draws.std(0), rtol=0.03)
    assert_allclose(
        [found["lower"], found["upper"]], np.quantile(draws, [0.05, 0.95], 0), rtol=0.01
    )
    assert_allclose(readings.quantile(0.5), np.median(draws, 0), rtol=0.02)
    assert_allclose(readings.exceedance(y), (draws > y).mean(0), atol=0.002)
    ordered = np.sort(draws, axis=0)
    ranks = ((np.arange(len(draws)) + 0.5) / len(draws))[:, None, None, None]
    assert_allclose(found["crps"], 2 * ((ordered - y) * ((ordered > y) - ranks)).mean(0), rtol=0.01)
    p, density = chance.mean(0), stats.lognorm.pdf(y, SIZE.sd, scale=np.exp(SIZE.mean))
    assert_allclose(found["log_score"], -np.log(np.where(y == 0, 1 - p, p * density)), rtol=1e-3)


def test_residuals_are_standard_normal():
    rng = np.random.default_rng(0)
    mean = rng.normal(size=(1, 10_000, 1))
    y = rng.binomial(1, expit(mean)) * rng.lognormal(mean)
    presence = Readings(Transformed(mean, 0 * mean, Logit()), st.Binomial())
    readings = ZeroOrAmount(presence, Transformed(mean, 1 + 0 * mean, Log()))
    assert stats.kstest(readings.residuals(y, jax.random.key(0)).ravel(), "norm").pvalue > 0.001


@pytest.fixture(scope="module")
def data():
    return st.simulate(0, TRUTH, LIKE)


@pytest.fixture(scope="module")
def fit(data):
    return st.fit(st.Model(st.Separable(st.Exponential(), st.AR(1)), family="delta_gamma"), data)


@pytest.mark.slow
def test_the_parts_make_one_fit(data):
    whole = st.condition(TRUTH, data)
    presence = st.condition(TRUTH.presence, data.with_values(1.0 * (data.values > 0)))
    amount = st.condition(AMOUNT, data.with_values(np.where(data.values > 0, data.values, np.nan)))
    assert_allclose(whole.loglik, presence.loglik + amount.loglik)
    assert_allclose(whole.params["amount.trend"], amount.params["trend"])
    assert_allclose(whole.stderr["presence.trend"], presence.stderr["trend"])
    assert_allclose(
        whole.smooth().prediction, presence.smooth().prediction * amount.smooth().prediction
    )
    assert not whole.table().loc["amount.trend[mean]", "fixed"]
    assert "Gamma, log link" in whole.summary()


@pytest.mark.slow
def test_a_delta_family_finds_the_truth(fit):
    assert fit.converged
    truth = {"presence.time.cov": 1, "presence.trend": 0.3, "amount.family.shape": 4}
    for name, value in (truth | {"amount.space.range": 3, "amount.trend": 1}).items():
        assert abs(fit.params[name] - value) < 3 * fit.stderr[name]
    assert fit.check()["ok"].all()
    by_ep = st.loglik(fit.model, fit.data, approximation="ep")
    assert_allclose(by_ep, fit.loglik, atol=1)
    both = fit.wald(lambda p: p["presence.trend"] + p["amount.trend"])
    total = fit.params["presence.trend"] + fit.params["amount.trend"]
    variance = fit.stderr["presence.trend"] ** 2 + fit.stderr["amount.trend"] ** 2
    assert_allclose(both.statistic, (total**2 / variance).item())


@pytest.mark.slow
def test_intervals_and_totals_agree_with_joint_draws(fit):
    when = {"times": [19, 20]}
    for noise in (True, False):
        draws = fit.sample(0, 20_000, AT, noise=noise, **when)
        found = fit.predict(AT, noise=noise, level=0.8, **when)
        assert_allclose(found.prediction, draws.mean("draw"), rtol=0.03)
        assert_allclose([found.lower, found.upper], draws.quantile([0.1, 0.9], "draw"), rtol=0.04)
    total, sums = fit.total(AT, **when), draws.sum("site")
    assert_allclose(total.prediction, sums.mean("draw"), rtol=0.02)
    assert_allclose(total.sd, sums.std("draw"), rtol=0.04)


@pytest.mark.slow
def test_it_is_validated_updated_and_reported(fit, data, tmp_path):
    assert 0.85 < fit.residuals().std() < 1.15
    scores = fit.cross_validate("blocks", blocks=4)
    assert scores.table["n"].item() == data.values.size
    assert scores.coverage > 0.92
    held = data.sites[:4]
    by_hand = st.condition(fit.model, data.select(data.sites[4:])).predict(
        data.select(held), noise=True
    )
    found = fit.cross_validate("blocks", blocks=np.arange(16) < 4).predictions
    assert_allclose(found.prediction[:, :4], by_hand.prediction, rtol=1e-4)
    assert np.isfinite(fit.cross_validate("rolling").crps)
    first = st.condition(fit.model, data.select(times=slice(0, 14)))
    later = first.update(data.select(times=slice(15, None)))
    assert_allclose(later.loglik, fit.loglik, atol=1e-4)
    assert_allclose(later.forecast(1).prediction, fit.forecast(1).prediction, rtol=1e-4)
    assert "Not shown" not in fit.report(tmp_path / "fit.html").read_text("utf-8")


@pytest.mark.slow
def test_it_compares_with_models_that_give_the_zeros_a_probability(fit, data):
    floored = st.condition(st.Model(PRESENCE.parts, "1", "sqrt", 0.5, floor=0), data)
    assert st.compare({"hurdle": fit, "floor": floored}).index[0] == "hurdle"
    gaussian = st.condition(st.Model(PRESENCE.parts, noise=1.0), data)
    for other in (fit, floored):
        with pytest.raises(ValueError, match="a probability, and the Gaussian model"):
            st.compare([other, gaussian])


@pytest.mark.slow
def test_a_survey_of_points():
    rng = np.random.default_rng(0)
    like = st.Points(np.zeros(150), rng.uniform(0, 10, (150, 2)))
    field = st.Separable(st.Exponential(3.0), st.Static(1.0))
    truth = st.Hurdle(st.Model(field), st.Model(field, "1", "log", 0.2))
    fit = st.fit(truth, st.simulate(0, truth, like), fixed="presence.space")
    assert fit.params["presence.space.range"] == 3
    assert (fit.total(AT, parameter_error=True).sd > fit.total(AT).sd).all()
    assert 0.8 < fit.residuals().std() < 1.2
    more = st.simulate(1, truth, st.Points(np.zeros(10), rng.uniform(0, 10, (10, 2))))
    assert_allclose(fit.update(more).loglik, st.condition(fit.model, fit.data.append(more)).loglik)


def test_what_a_hurdle_cannot_take_is_refused(data):
    with pytest.raises(ValueError, match=r"st.ZeroInflated\(st.Poisson"):
        st.Hurdle(PRESENCE, st.Model(AMOUNT.parts, family="poisson"))
    with pytest.raises(ValueError, match="must be above 0"):
        st.Hurdle(PRESENCE, PRESENCE)
    with pytest.raises(ValueError, match="is negative"):
        st.fit(TRUTH, data.with_values(data.values - 1))
    with pytest.raises(ValueError, match=r"in the hurdle's presence model, .* is constant"):
        st.fit(TRUTH, data.with_values(data.values + 1))
    with pytest.raises(ValueError, match="takes no penalty"):
        st.fit(TRUTH, data, penalty=lambda model: 0.0)
    with pytest.raises(ValueError, match=r"start with 'presence\.'"):
        st.fit(TRUTH, data, priors={"space.range": lambda x: -x})
    with pytest.raises(TypeError, match="a posterior for each"):
        st.posterior(TRUTH, data)
