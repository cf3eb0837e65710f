"""Predictive distributions of readings, against SciPy's mixed over `eta` by dense quadrature."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, interpolate, special, stats

import stjax as st
from stjax.posterior.distributions import PredictionWarning, Transformed
from stjax.posterior.tabulated import Readings
from tests import families

VARIANCES = (0.0, 0.01, 1.0, 5.0, 15.0)
MEANS = (1e-3, 0.7, 40.0, 1e5, 1e10)
pytestmark = pytest.mark.optimised
KEY = jax.random.key(0)


class Geometric(st.Family):
    support = "counts"

    def log_density(self, y, eta):
        return y * eta - (y + 1) * jnp.logaddexp(0, eta)


class Weibull(st.Family):
    """Of shape 2, with `exp(eta)` as its scale and not its mean."""

    support = "positive"

    def log_density(self, y, eta):
        return jnp.log(2 * y) - 2 * eta - (y * jnp.exp(-eta)) ** 2


class Cauchy(st.Family):
    def log_density(self, y, eta):
        return -jnp.log(jnp.pi * 0.3 * (1 + ((y - eta) / 0.3) ** 2))


def poisson_pmf(y, rate):
    """SciPy's cancels at large counts, where Stirling's formula is exact enough."""
    gap, large = np.log(rate / np.maximum(y, 1)), y > 1e7
    stirling = np.exp(-y * (np.expm1(gap) - gap)) / np.sqrt(2 * np.pi * np.maximum(y, 1))
    return np.where(large, stirling, stats.poisson.pmf(np.where(large, 0, y), rate))


class Poisson:
    def __init__(self, eta):
        self.rate = np.exp(eta)

    def cdf(self, y):
        return special.gammaincc(y + 1, self.rate)

    def sf(self, y):
        return special.gammainc(y + 1, self.rate)

    def pmf(self, y):
        return poisson_pmf(y, self.rate)

    def stats(self):
        return self.rate, self.rate


class Tweedie:
    """A Poisson number of gamma amounts, summed over the numbers that matter."""

    def __init__(self, eta, power, dispersion):
        self.eta, self.power, self.dispersion = eta, power, dispersion
        self.rate, shape, self.scale = families.tweedie_parts(eta, power, dispersion)
        stride = np.where(self.rate < 45, 1, np.ceil(np.sqrt(self.rate) / 6))
        counts = np.maximum(np.round(self.rate) - 45 * stride, 1) + stride * np.arange(95)[:, None]
        self.shapes, self.weights = counts * shape, poisson_pmf(counts, self.rate)
        self.weights *= -np.expm1(-self.rate) / self.weights.sum(axis=0)

    def cdf(self, y):
        amounts = (self.weights * special.gammainc(self.shapes, y / self.scale)).sum(0)
        return np.exp(-self.rate) + amounts

    def sf(self, y):
        return (self.weights * special.gammaincc(self.shapes, y / self.scale)).sum(0)

    def pdf(self, y):
        if y == 0:
            return np.exp(-self.rate)
        return (self.weights * stats.gamma.pdf(y, self.shapes, scale=self.scale)).sum(0)

    def stats(self):
        return np.exp(self.eta), self.dispersion * np.exp(self.power * self.eta)


class Case(NamedTuple):
    family: st.Family
    given: Callable
    """SciPy's distribution for a vector of `eta`."""
    quick: bool = False


def negative_binomial(k):
    return lambda eta: stats.nbinom(k, special.expit(np.log(k) - eta).clip(max=1 - 1e-16))


def binomial(n):
    return Case(st.Binomial("n").with_trials(n), lambda eta: stats.binom(n, special.expit(eta)))


def gamma(shape):
    return Case(st.Gamma(shape), lambda eta: stats.gamma(shape, scale=np.exp(eta) / shape))


def tweedie(power, dispersion, quick=False):
    return Case(st.Tweedie(power, dispersion), lambda eta: Tweedie(eta, power, dispersion), quick)


CASES = {
    "poisson": Case(st.Poisson(), Poisson, True),
    "negative_binomial": Case(st.NegativeBinomial(6.0), negative_binomial(6.0)),
    "overdispersed": Case(st.NegativeBinomial(0.2), negative_binomial(0.2)),
    "bernoulli": binomial(1),
    "binomial": binomial(30),
    "many_trials": binomial(10**6),
    "gamma": gamma(20.0),
    "skewed_gamma": gamma(0.2),
    "tweedie": tweedie(1.3, 8.0, quick=True),
    "nearly_gamma": tweedie(1.85, 2.0),
    "student_t": Case(st.StudentT(4.0, 0.5), lambda eta: stats.t(4, eta, 0.5)),
    "nearly_normal": Case(st.StudentT(60.0, 0.1), lambda eta: stats.t(60, eta, 0.1)),
    "own_counts": Case(Geometric(), negative_binomial(1.0)),
    "own_amounts": Case(Weibull(), lambda eta: stats.weibull_min(2, scale=np.exp(eta))),
    "own_real": Case(Cauchy(), lambda eta: stats.cauchy(eta, 0.3)),
}
NAMES = [pytest.param(n, marks=[] if c.quick else pytest.mark.slow) for n, c in CASES.items()]


def cells(family):
    """Means and variances of `eta`. Under a log link, the readings have the means `MEANS`."""
    means, variances = np.array(list(itertools.product(MEANS, VARIANCES))).T
    if family.support == "real":
        return means, variances
    if family.most is not None:
        return np.log(means).clip(max=9) - 2, variances
    return np.log(means) - variances / 2, variances


def predictive(family, mean, variance):
    shaped = (np.reshape(x, (1, -1, 1)).astype(float) for x in (mean, variance))
    return Readings(Transformed(*shaped, family.link, factor=family.most or 1.0), family)


def mixed(case, what, y, mean, variance, reach=12):
    """SciPy's `what` at `y`, averaged over `eta` on panels that shrink towards the reading."""
    if what == "density":
        what = "pmf" if case.family.discrete else "pdf"
    sd, eta, weights = np.sqrt(variance), np.array([mean]), np.ones(1)
    if variance:
        own = y
        if case.family.support != "real":
            own = np.log(y + 0.5 * case.family.discrete) if y > 0 else 0.0
            own -= np.log(case.family.most - y + 0.5) if case.family.most else 0
        finest = 0.3 / np.sqrt(1 + abs(y)) if case.family.support != "real" else 0.05
        near = finest * 2.0 ** np.arange(np.log2(8 / finest))
        edges = np.r_[mean + sd * np.arange(-reach, reach + 0.1, 0.75), own - near, own, own + near]
        edges = np.unique(edges.clip(mean - reach * sd, mean + reach * sd))
        nodes, rule = np.polynomial.legendre.leggauss(6)
        half = np.diff(edges)[:, None] / 2
        eta = (edges[:-1, None] + half * (1 + nodes)).ravel()
        weights = (half * rule).ravel() * stats.norm.pdf(eta, mean, sd)
    return weights @ getattr(case.given(eta), what)(y)


def readings(case, level):
    """Each cell's two quantiles at this level, with the cell's mean and variance."""
    mean, variance = cells(case.family)
    found = predictive(case.family, mean, variance).summary(level)
    y = np.r_[found["lower"].ravel(), found["upper"].ravel()]
    return y, np.tile(mean, 2), np.tile(variance, 2)


@pytest.mark.parametrize("name", NAMES)
def test_quantiles_tails_log_scores_and_residuals(name):
    case = CASES[name]
    level = 0.95 if case.quick else 0.9999
    y, mean, variance = readings(case, level)
    at_most, above, density = (
        np.array([mixed(case, what, *cell) for cell in zip(y, mean, variance, strict=True)])
        for what in ("cdf", "sf", "density")
    )
    mass = np.where(case.family.has_mass(y), density, 0)
    tail, lower = (1 - level) / 2, np.arange(len(y)) < len(y) // 2
    least, most = np.where(lower, [at_most - mass, at_most], [above, above + mass])
    np.testing.assert_array_less(least, tail * (1 + 1e-4))
    np.testing.assert_array_less(tail * (1 - 1e-4), most)

    found, observed = predictive(case.family, mean, variance), y.reshape(1, -1, 1)
    np.testing.assert_allclose(found.exceedance(observed).ravel(), above, rtol=1e-4)
    log_score = found.assessed(observed, level)["log_score"].ravel()
    np.testing.assert_allclose(log_score, -np.log(density), rtol=0, atol=1e-4)
    part = mass * (1 - np.ravel(jax.random.uniform(KEY, observed.shape)))
    expected = np.where(lower, stats.norm.ppf(at_most - part), stats.norm.isf(above + part))
    np.testing.assert_allclose(found.residuals(observed, KEY).ravel(), expected, atol=1e-4)


def ranked_score(case, x, mean, variance):
    """The integral of `F²` below `x` and of `(1 - F)²` above it, by Simpson's rule."""
    family, steps = case.family, np.linspace(0, 1, 61)
    if family.support == "real":
        places = 14 * steps
        below, above = (
            np.array([mixed(case, what, y, mean, variance) for y in x + side * np.sinh(places)])
            for what, side in (("cdf", -1), ("sf", 1))
        )
        return integrate.simpson((below**2 + above**2) * np.cosh(places), x=places)
    score, reach = 0.0, (6 * np.sqrt(variance) + 8) * steps**2
    for what, side in (("cdf", -1), ("sf", 1)):
        y = x * np.exp(side * reach)
        if family.discrete:
            most = family.most or np.inf
            if family.most:
                y = most * special.expit(special.logit((x + 0.5) / (most + 1)) + side * reach)
            y = np.r_[np.round(y), np.arange(32), x - 1].clip(0, most)
            y = np.unique(y[y < x] if side < 0 else y[y >= x])
        squares = np.array([mixed(case, what, value, mean, variance) for value in y]) ** 2
        if not family.discrete:
            score += integrate.simpson(squares * y, x=reach)
        elif len(y):
            # Between nodes that are not neighbours, the sum is about an integral.
            pieces = np.diff(y) * (squares[1:] + squares[:-1]) / 2
            if len(y) > 1:
                smooth = np.diff(interpolate.PchipInterpolator(y, squares).antiderivative()(y))
                pieces = np.where(np.diff(y) > 1, smooth, pieces)
            score += pieces.sum() + squares[[0, -1]].mean()
    return score


@pytest.mark.parametrize("name", NAMES)
def test_ranked_scores(name):
    case = CASES[name]
    y, mean, variance = readings(case, 0.95)
    y[25:] = np.maximum(y[25:], 1)
    found = predictive(case.family, mean, variance).assessed(y.reshape(1, -1, 1), 0.95)
    scores = found["crps"].ravel()
    assert (scores >= 0).all() and (scores < abs(y) + abs(found["prediction"].ravel()) + 9).all()
    # The upper quantiles at (0.7, 15), (40, 5) and (1e10, 1).
    for index in (34,) if case.quick else (34, 38, 47):
        expected = ranked_score(case, y[index], mean[index], variance[index])
        assert scores[index] == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize("name", NAMES)
def test_moments(name):
    case, z = CASES[name], np.arange(-16, 16, 0.1)[:, None]
    mean, variance = cells(case.family)
    found = predictive(case.family, mean, variance).summary(0.95)
    if name == "own_real":
        assert np.isinf(found["sd"]).all()
        np.testing.assert_allclose(found["prediction"].ravel(), mean)
        return
    weights = 0.1 * stats.norm.pdf(z.ravel())
    means, within = case.given((mean + np.sqrt(variance) * z).ravel()).stats()
    means, within = (np.reshape(x, (len(z), -1)) for x in (means, within))
    expected = weights @ means
    np.testing.assert_allclose(found["prediction"].ravel(), expected, rtol=1e-4)
    sd = np.sqrt(weights @ (within + (means - expected) ** 2))
    np.testing.assert_allclose(found["sd"].ravel(), sd, rtol=1e-4)


@pytest.mark.parametrize("name", NAMES)
def test_draws_fall_between_the_quantiles_as_often_as_they_should(name):
    """By the Dvoretzky-Kiefer-Wolfowitz bound, a false alarm has a chance of 1e-6 in each cell."""
    family, count = CASES[name].family, 300 if name.startswith("own") else 10_000
    mean, variance = cells(family)
    found = predictive(family, mean, variance)
    errors = np.sqrt(variance) * np.random.default_rng(0).normal(size=(count, len(mean)))
    draws = found.realised(errors[:, None, :, None], KEY)
    summary = found.summary(0.6)
    for limit in summary["lower"], summary["upper"]:
        gap = (draws > limit).mean(axis=0) - found.exceedance(limit)
        assert abs(gap).max() < np.sqrt(np.log(2e6) / (2 * count))


def test_values_outside_the_support_and_between_counts():
    for family in st.Poisson(), st.Tweedie(1.3, 8.0):
        found = predictive(family, [1.0] * 5, [2.0] * 5)
        chances = found.exceedance(np.reshape([-np.inf, -0.5, 0, 1e-9, np.inf], (1, -1, 1))).ravel()
        np.testing.assert_allclose(chances, [1, 1, chances[2], chances[2], 0], atol=1e-9)


@pytest.mark.slow
def test_a_density_without_its_constant_is_reported():
    class Doubled(st.Gamma):
        def log_density(self, y, eta):
            return super().log_density(y, eta) + jnp.log(2)

    with pytest.warns(PredictionWarning, match="Doubled density sums to 2 and not 1 in 1 cells"):
        predictive(Doubled(2.0), 0, 1).summary(0.9)


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.quick])
def test_readings_that_are_far_from_their_predictions(name):
    case = CASES[name]
    surprises = [(0, 23, 15), (1, 23, 15), (0, 5, 0.5), (1e9, -7, 15), (60, 0, 0.1), (1, -30, 1)]
    y, mean, variance = np.array(surprises).T
    at_most, above, density = (
        np.array([mixed(case, what, *cell, reach=24) for cell in surprises])
        for what in ("cdf", "sf", "density")
    )
    found, observed = predictive(case.family, mean, variance), y.reshape(1, -1, 1)
    log_score = found.assessed(observed, 0.95)["log_score"].ravel()
    np.testing.assert_allclose(log_score, -np.log(density), rtol=0, atol=1e-4)
    part = (
        case.family.has_mass(y) * density * (1 - np.ravel(jax.random.uniform(KEY, observed.shape)))
    )
    expected = np.where(
        at_most < above, stats.norm.ppf(at_most - part), stats.norm.isf(above + part)
    )
    np.testing.assert_allclose(found.residuals(observed, KEY).ravel(), expected, atol=1e-4)
