"""Expectation propagation, against brute-force integration and finite differences."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import stjax as st
from tests import brute_force, reference

COORDS = np.array([[0.0, 0.0], [1.0, 0.3], [0.2, 1.4]])
COUNTS = np.array([0.0, 0, 1, 0, 3, 0, 0, 2, 0])
AMOUNTS = np.array([0.4, 1.3, 0.4, 2.5, 0.9, 0.4, 3.0, 1.1, 0.7])
SIDE = np.array([-1.0, 0, -1, 0, 0, -1, 1, 0, 0])
OFFSET, NOISE = -0.4, 0.3


def field(length=1.5, ar=0.6, variance=0.8):
    return st.Separable(st.Exponential(length), st.AR(1, ar, variance))


def covariance(length=1.5, ar=0.6, variance=0.8):
    lags = abs(np.subtract.outer(np.arange(3), np.arange(3)))
    return np.kron(variance * ar**lags / (1 - ar**2), np.exp(-reference.distances(COORDS) / length))


def panel(values, side=None):
    return st.Panel(
        values.reshape(3, 3), COORDS, censored=None if side is None else side.reshape(3, 3)
    )


class Geometric(st.Family):
    support = "counts"

    def log_density(self, y, eta):
        return y * eta - (y + 1) * jnp.logaddexp(0, eta)


def zero_inflated(y, eta):
    return np.log(0.3 * (y == 0) + 0.7 * stats.poisson.pmf(y, np.exp(eta)))


FAMILIES = {
    "binary": (st.Binomial(), COUNTS.clip(max=1), lambda y, x: stats.bernoulli.logpmf(y, expit(x))),
    "poisson": (st.Poisson(), COUNTS, lambda y, x: stats.poisson.logpmf(y, np.exp(x))),
    "own": (Geometric(), COUNTS, lambda y, x: stats.geom.logpmf(y + 1, expit(-x))),
    "negative binomial": (
        st.NegativeBinomial(2.0),
        COUNTS,
        lambda y, x: stats.nbinom.logpmf(y, 2, 2 / (2 + np.exp(x))),
    ),
    "zero-inflated": (st.ZeroInflated(st.Poisson(), 0.3), COUNTS, zero_inflated),
    "gamma": (st.Gamma(2.0), AMOUNTS, lambda y, x: stats.gamma.logpdf(y, 2, scale=np.exp(x) / 2)),
    "lognormal": (
        st.Lognormal(0.8),
        AMOUNTS,
        lambda y, x: stats.lognorm.logpdf(y, 0.8, scale=np.exp(x - 0.32)),
    ),
    "beta": (
        st.Beta(4.0),
        AMOUNTS / 4,
        lambda y, x: stats.beta.logpdf(y, 4 * expit(x), 4 * expit(-x)),
    ),
    "student": (st.StudentT(4.0, 1.0), AMOUNTS, lambda y, x: stats.t.logpdf(y - x, 4)),
}


def named(*quick):
    return [pytest.param(k, marks=[] if k in quick else pytest.mark.slow) for k in FAMILIES]


@pytest.mark.parametrize("name", named("binary", "poisson"))
def test_the_likelihood_and_the_posterior_are_those_of_brute_force(name):
    family, y, log_density = FAMILIES[name]
    model = st.Model(field(), None, family=family, offset=OFFSET)
    draws, weights, expected = brute_force.weighted_draws(
        np.full(9, OFFSET), covariance(), lambda eta: log_density(y, eta)
    )
    assert_allclose(st.loglik(model, panel(y), approximation="ep"), expected, atol=0.03)
    mean, variance = st.posterior(model, panel(y), approximation="ep").predict()
    assert_allclose(mean.ravel(), weights @ draws, atol=0.03)
    assert_allclose(variance.ravel(), weights @ draws**2 - (weights @ draws) ** 2, rtol=0.08)


@pytest.mark.parametrize("solver", ["dense", pytest.param("joint", marks=pytest.mark.slow)])
def test_censored_readings_under_a_transform(solver):
    model, logs = st.Model(field(), None, "log", NOISE, offset=OFFSET), np.log(AMOUNTS)
    total = covariance() + NOISE * np.eye(9)
    draws, weights, expected = brute_force.bounded(np.full(9, OFFSET), total, logs, SIDE)
    fit = st.condition(model, panel(AMOUNTS, SIDE), solver=solver)
    assert (fit.approximation, fit.exact) == ("ep", False)
    assert_allclose(fit.loglik, expected - logs[SIDE == 0].sum(), atol=0.03)

    filled = fit.smooth(noise=True, median=True).to_dataframe()[SIDE != 0]
    assert_allclose(filled["prediction"], weights @ np.exp(draws), rtol=0.02)
    for name, chance in {"lower": 0.025, "median": 0.5, "upper": 0.975}.items():
        ends = [brute_force.quantiles(column, weights, chance) for column in np.exp(draws).T]
        assert_allclose(filled[name], ends, rtol=0.05)


def test_a_floor_is_censoring_under_a_power():
    rain, power = np.where(SIDE < 0, 0, AMOUNTS), 0.6
    model = st.Model(field(), None, st.BoxCox(power), NOISE, offset=OFFSET, floor=0)
    total, side = covariance() + NOISE * np.eye(9), SIDE.clip(max=0)
    expected = brute_force.bounded(np.full(9, OFFSET), total, (rain**power - 1) / power, side)[2]
    jacobian = (power - 1) * np.log(rain[rain > 0]).sum()
    assert_allclose(st.loglik(model, panel(rain)), expected + jacobian, atol=0.03)


@pytest.mark.slow
def test_censored_counts():
    y = np.where(SIDE < 0, 2, COUNTS + 2 * (SIDE > 0))

    def log_density(eta):
        counts = stats.poisson(np.exp(eta))
        tails = np.where(SIDE < 0, counts.logcdf(y), counts.logsf(y - 1))
        return np.where(SIDE == 0, counts.logpmf(y), tails)

    draws, weights, expected = brute_force.weighted_draws(np.zeros(9), covariance(), log_density)
    fit = st.condition(st.Model(field(), None, family="poisson"), panel(y, SIDE))
    assert_allclose(fit.loglik, expected, atol=0.03)

    values = np.arange(200)[:, None, None]
    chances = stats.poisson.pmf(values, np.exp(draws[: 2**14, SIDE != 0]))
    chances *= SIDE[SIDE != 0] * (values - y[SIDE != 0]) >= 0
    means = weights[: 2**14] @ ((values * chances).sum(0) / chances.sum(0)) / weights[: 2**14].sum()
    filled = fit.smooth(noise=True).to_dataframe()[SIDE != 0]
    assert_allclose(filled["prediction"], means, rtol=0.04)
    assert filled["upper"].tolist()[:3] == [2, 2, 2]
    assert filled["lower"].tolist() == [0, 0, 0, 2]


def _binary(x):
    return st.Model(field(*x[:3]), family="binomial"), panel(COUNTS.clip(max=1))


def _rain(x):
    model = st.Model(field(*x[:3]), "1", st.BoxCox(x[3]), NOISE, floor=0)
    return model, panel(np.where(SIDE < 0, 0, AMOUNTS))


def _inflated(x):
    family = st.ZeroInflated(st.Poisson(), x[3] / 2)
    return st.Model(field(*x[:3]), family=family), panel(COUNTS)


def _censored_counts(x):
    model = st.Model(field(*x[:3]), family=st.NegativeBinomial(4 * x[3]))
    return model, panel(np.where(SIDE == 0, COUNTS, 2), SIDE)


slow = [pytest.param(case, marks=pytest.mark.slow) for case in (_inflated, _censored_counts)]


@pytest.mark.parametrize("case", [_binary, _rain, *slow])
def test_gradients_equal_finite_differences(case):
    both = jax.jit(jax.value_and_grad(lambda x: st.loglik(*case(x), approximation="ep")))
    x = np.array([1.5, 0.6, 0.8, 0.5])
    assert_allclose(both(x)[1], reference.gradient(lambda x: both(x)[0], x), rtol=1e-4, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("case", [_binary, _rain])
def test_predictions_can_be_differentiated_and_mapped(case):
    def measure(x):
        mean, variance = st.posterior(*case(x), approximation="ep").predict(x[None, :2])
        return (mean + variance).sum()

    both, x = jax.jit(jax.value_and_grad(measure)), np.array([1.5, 0.6, 0.8, 0.5])
    assert_allclose(both(x)[1], reference.gradient(lambda x: both(x)[0], x), rtol=1e-3, atol=1e-4)
    mapped = jax.vmap(measure)(np.array([x, 0.9 * x]))
    assert_allclose(mapped, [both(x)[0], both(0.9 * x)[0]], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("case", [_rain, _binary])
def test_a_lead_sees_no_later_reading(case):
    model, data = case([1.5, 0.6, 0.8, 0.5])
    other = data.with_values(np.concatenate([data.values[:2], 1.0 * (data.values[2:] == 0)]))
    first, second = (
        st.condition(model, x, approximation="ep").predict(lead=0) for x in (data, other)
    )
    assert_allclose(first.prediction[1], second.prediction[1], rtol=1e-5)
    assert not np.allclose(first.prediction[2], second.prediction[2], rtol=0.01)


@pytest.mark.slow
def test_filtering_is_close_to_smoothing_the_past():
    """It never revisits an earlier pseudo-reading, so the two agree exactly only at first."""
    model, data = st.Model(field(), None, family="binomial"), panel(COUNTS.clip(max=1))
    fit = st.condition(model, data, approximation="ep")
    filtered = fit.predict(lead=0).prediction
    first = st.condition(model, data.select(times=slice(0, 0)), approximation="ep").smooth()
    assert_allclose(filtered[0], first.prediction[0], rtol=1e-5)
    assert_allclose(filtered[2], fit.smooth().prediction[2], rtol=0.01)


def network(family, mean, variance, seed):
    """Readings of 16 sites at 20 times, and the true mean of each."""
    rng = np.random.default_rng(seed)
    like = st.Panel(np.zeros((20, 16)), np.random.default_rng(0).uniform(0, 10, (16, 2)))
    truth = st.Model(field(4.0, 0.7, 0.51 * variance), noise=0.0, coefficients=[mean])
    eta = np.asarray(st.simulate(seed, truth, like).values)
    signal = expit(eta) if family == "binomial" else np.exp(eta)
    y = rng.binomial(1, signal) if family == "binomial" else rng.poisson(signal)
    return like.with_values(1.0 * y), signal


def unknown(family):
    return st.Model(st.Separable(st.Exponential(), st.AR(1)), family=family)


@pytest.mark.slow
def test_rare_presences_are_fitted_by_propagation_and_forecast_their_own_mean():
    covered = []
    for seed in range(8):
        data, signal = network("binomial", -3.35, 1.0, seed)
        fit = st.fit(unknown("binomial"), data)
        assert fit.converged
        assert 1 / 1.5 < fit.forecast(40).prediction[-1].mean() / data.values.mean() < 1.5
        found = fit.smooth()
        covered.append((found.lower.values <= signal) & (signal <= found.upper.values))
    assert np.mean(covered) > 0.9
    assert fit.approximation == "ep"
    assert all(text in " ".join(fit.notes()) for text in ("are 0 or at their max", "weak prior"))
    with pytest.warns(st.FitWarning):
        plain = st.fit(fit.model, data, priors={}, max_steps=1)
    assert "weak prior" not in " ".join(plain.notes())


@pytest.mark.slow
def test_laplace_is_kept_only_where_the_check_allows():
    plenty = st.fit(unknown("poisson"), network("poisson", 2.5, 0.5, 0)[0])
    assert plenty.approximation == "laplace"
    assert "which is adequate" in " ".join(plenty.notes())
    assert plenty.check()["ok"].all()

    data = network("binomial", 0.0, 3.0, 0)[0]
    model = st.Model(field(1.0, 0.5, 2.25), family="binomial")
    with pytest.warns(st.FitWarning, match=r"errs in the field's variances .* approximation='ep'"):
        forced = st.condition(model, data, approximation="laplace")
    assert not forced.check().loc["approximation", "ok"]

    # None of these readings is at an end of its range, but each says little.
    vague = st.Model(field(0.5, 0.2, 3.0), family=st.StudentT(3.0, 1.0))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", st.FitWarning)
        checked = st.condition(vague, st.simulate(0, vague, data))
    assert checked.approximation == "ep"
    assert "since the Laplace approximation errs" in " ".join(checked.notes())


class Restless(st.Family):
    """Its term is not the same from one sweep to the next."""

    support = "counts"

    def log_density(self, y, eta):
        return y * eta - jnp.exp(eta)

    def tilted(self, y, mean, variance):
        found = super().tilted(y, mean, variance)
        return found._replace(shift=found.shift + jnp.sin(1e9 * mean))


@pytest.mark.slow
def test_sweeps_that_do_not_settle_are_an_error():
    model = st.Model(field(), None, family=Restless())
    with pytest.raises(ValueError, match=r"did not settle, least of all for .*time"):
        st.condition(model, panel(COUNTS), approximation="ep")
    traced = eqx.filter_jit(lambda model: st.loglik(model, panel(COUNTS), approximation="ep"))
    assert not np.isfinite(traced(model))


RAIN = st.Model(field(), "1", "sqrt", NOISE, floor=0)
REFUSALS = {
    "must be 'auto', 'laplace' or 'ep'": lambda: st.fit(RAIN, panel(COUNTS), approximation="vi"),
    "'auto' needs a fit": lambda: st.loglik(RAIN, panel(COUNTS), approximation="auto"),
    "use approximation='ep'": lambda: st.fit(RAIN, panel(COUNTS), approximation="laplace"),
    "by 'ml' only": lambda: st.fit(RAIN, panel(COUNTS), method="reml"),
    "neighbours solver cannot take a floor": lambda: st.fit(
        RAIN, panel(COUNTS), solver="neighbours"
    ),
    "below the floor of 0.5": lambda: st.fit(st.Model(field(), floor=0.5), panel(COUNTS)),
    "never reach a floor of 0": lambda: st.Model(field(), transform="log", floor=0),
    "give one of them": lambda: st.Model(field(), family="poisson", floor=0),
    "Gamma family cannot take": lambda: st.fit(unknown("gamma"), panel(AMOUNTS, SIDE)),
    "may reach only 2000": lambda: st.fit(unknown("poisson"), panel(COUNTS + 3000, SIDE)),
    "all censored, or at the floor, where step is 0": lambda: st.fit(
        st.Model(field(), "C(step)", floor=0), panel(np.r_[0, 0, 0, AMOUNTS[3:]])
    ),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_what_cannot_be_done_is_refused(message):
    with pytest.raises(ValueError, match=message):
        REFUSALS[message]()
