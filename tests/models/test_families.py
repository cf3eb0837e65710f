"""Families by name, their densities at extremes, and the readings that they refuse."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import stjax as st
from stjax.estimation.data_checks import offset_warning
from stjax.models.encoder import Encoder
from stjax.models.families.names import as_family
from tests import families

FIELD = st.Separable(st.Exponential(0.5), st.Independent(0.3))


def panel(values, **covariates):
    return st.Panel(values, families.COORDS, sites=list("ABCDE"), covariates=covariates)


@pytest.mark.parametrize(
    ("name", "family"),
    [
        ("tweedie(1.5)", st.Tweedie(1.5)),
        ("Tweedie(dispersion=2, power=1.2)", st.Tweedie(1.2, 2.0)),
        ("student_t(4)", st.StudentT(4.0)),
        ("Student-t", st.StudentT()),
        ("binomial(10)", st.Binomial(10)),
        ("binomial('tested')", st.Binomial("tested")),
        ("negbin2", st.NegativeBinomial()),
        ("Negative Binomial", st.NegativeBinomial()),
        ("poisson()", st.Poisson()),
        ("normal", None),
    ],
)
def test_a_name_keeps_its_arguments(name, family):
    assert as_family(name) == family


@pytest.mark.parametrize(
    "name",
    ["negbin1", "t4", "poisson(2)", "gamma(log)", "gaussian(1)", "bernoulli(3)", "t(1,2,3)", 4],
)
def test_no_part_of_a_name_is_dropped(name):
    with pytest.raises(ValueError, match="family is"):
        as_family(name)


@pytest.mark.parametrize(
    ("family", "reading", "words"),
    [
        ("poisson", -1, "whole numbers from 0, but the reading is -1"),
        ("negative_binomial", 2.5, "whole numbers from 0, but the reading is 2.5"),
        ("poisson", 1e10 + 0.5, "the reading is 10000000000.5"),
        ("gamma", 0, "numbers above 0, but the reading is 0"),
        ("tweedie", -0.1, "numbers from 0, but the reading is -0.1"),
        (st.Binomial(3), 4, "4 successes in 3 trials"),
        (st.Binomial("n"), 1, "the number of trials is 1.5"),
    ],
)
def test_a_reading_outside_the_family_is_named(family, reading, words):
    values, trials = np.ones((2, 3, 5))
    values[1, 2], trials[1, 2] = reading, 1.5
    with pytest.raises(ValueError, match=f"{words} for station 'C' at time 1"):
        st.fit(st.Model(FIELD, family=family), panel(values, n=trials))


def test_models_that_cannot_take_a_family():
    data = panel(np.arange(15.0).reshape(3, 5), size=np.arange(5.0))
    with pytest.raises(ValueError, match="both the Poisson family and the log transform"):
        st.Model(FIELD, transform="log", family="poisson")
    with pytest.raises(ValueError, match="fitted by 'ml' only"):
        st.fit(st.Model(FIELD, family="poisson"), data, method="reml")
    with pytest.raises(
        ValueError, match=r"offset 'log\(size\)' is missing .* station 'A' at time 0"
    ):
        st.fit(st.Model(FIELD, family="poisson", offset="log(size)"), data)


@pytest.mark.slow
def test_a_mode_that_is_not_found_names_a_reading():
    data = panel(np.arange(15.0).reshape(3, 5), people=np.arange(1, 6) * 1e4)
    with pytest.raises(ValueError, match=r"mode of the field was not found.* station '.' at time"):
        st.condition(st.Model(FIELD, None, family="poisson", offset="people"), data)


@pytest.mark.slow
def test_a_gaussian_fit_of_small_counts_suggests_a_family():
    data = panel(np.random.default_rng(0).poisson(1, (8, 5)))
    with pytest.warns(st.FitWarning) as caught:
        st.fit(st.Model(FIELD), data)
    assert any("consider family='poisson'" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("rate", [1e-3, 0.05, 3.0])
@pytest.mark.parametrize("sd", [0, 3])
def test_only_an_offset_without_its_logarithm_is_doubted(rate, sd):
    rng = np.random.default_rng(0)
    effort = np.exp(rng.uniform(0, 6, (60, 5)))
    counts = rng.poisson(rate * effort * np.exp(sd * rng.normal(size=effort.shape)))
    data = panel(counts, effort=effort)

    def warning(offset):
        model = st.Model(FIELD, family="poisson", offset=offset)
        return offset_warning(model, Encoder(model, data).problem(data))

    assert warning("log(effort)") is None
    assert "The offset 'effort' runs from" in warning("effort")


def test_densities_keep_their_digits_at_large_readings():
    """The negative binomial is gamma there, and the others are Gaussian."""
    mean, z = 1e14, np.array([-2.0, 0, 1])
    for family in st.Poisson(), st.Tweedie(1.1, 2.0):
        sd = np.sqrt(family.variance(np.log(mean)))
        y = np.round(mean + sd * z)
        found = eqx.filter_jit(family.log_density)(y, np.log(mean))
        np.testing.assert_allclose(found, stats.norm.logpdf(y, mean, sd), rtol=0, atol=1e-5)
    y = mean * np.array([0.5, 1, 3])
    found = eqx.filter_jit(st.NegativeBinomial(6.0).log_density)(y, np.log(mean))
    np.testing.assert_allclose(found, stats.gamma.logpdf(y, 6, scale=mean / 6), rtol=0, atol=1e-9)


def test_the_tweedie_series_and_the_saddlepoint_meet():
    y = np.geomspace(1e5, 1e9, 9)
    found = st.Tweedie(1.3, 2.0).log_density(jnp.asarray(y), jnp.log(y))
    rate, shape, scale = families.tweedie_parts(np.log(y), 1.3, 2.0)
    j = np.maximum(np.round(rate) - 8000, 1) + np.arange(16000)[:, None]
    expected = (stats.poisson.pmf(j, rate) * stats.gamma.pdf(y, j * shape, scale=scale)).sum(axis=0)
    np.testing.assert_allclose(found, np.log(expected), rtol=0, atol=1e-7)


@pytest.mark.slow
def test_the_size_of_an_outlier_changes_no_estimate_and_no_error():
    values = families.readings("real")
    model = st.Model(st.Separable(st.White(), st.AR(1)), family=st.StudentT(3.0, 0.4))
    fits = [
        st.fit(
            model,
            panel(np.where(values > 7, outlier, values)),
            fixed="family",
            approximation="laplace",
        )
        for outlier in (1e4, 1e9)
    ]
    assert all(fit.converged for fit in fits)
    np.testing.assert_allclose(*(fit.table()[["estimate", "stderr"]] for fit in fits), rtol=0.01)
