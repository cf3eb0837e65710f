"""Intervals that allow for the parameters being estimates."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import stjax as st

RNG = np.random.default_rng(0)
PLACES, NEW = RNG.uniform(size=(12, 2)), np.array([[0.5, 0.5], [0.1, 0.9]])


def test_a_sample_of_twelve_gets_the_variance_of_students_t():
    """Independent readings with an unknown mean and variance: the textbook case."""
    readings = RNG.normal(size=12)
    model = st.Model(st.Separable(st.White(), st.Static()), noise=0)
    fit = st.fit(model, st.Panel(readings[None], PLACES))
    plain, wide = (fit.predict(NEW, parameter_error=flag) for flag in (False, True))
    assert_allclose(wide["sd"] ** 2, readings.var(ddof=1) * (1 + 1 / 12) * 11 / 9, rtol=0.02)
    assert_allclose(wide["prediction"], plain["prediction"])


@pytest.mark.parametrize("kind", ["panel", "points", "neighbours", "counts"])
@pytest.mark.filterwarnings("ignore::stjax.FitWarning")
def test_every_kind_of_fit_is_widened_and_by_little(kind):
    options = {"family": "poisson"} if kind == "counts" else {"transform": "log", "noise": 0.1}
    field = st.Separable(st.Exponential(0.5), st.Independent(0.5))
    truth = st.Model(field, coefficients=[[2.0]], **options)
    data = st.simulate(0, truth, st.Panel(np.zeros((8, 12)), PLACES))
    data = st.Points.from_panel(data) if kind == "points" else data
    fit = st.fit(truth, data, solver="neighbours" if kind == "neighbours" else "auto")
    plain, wide = (
        fit.predict(NEW, times=[3], noise=True, parameter_error=p) for p in (False, True)
    )
    ratio = wide["sd"] / plain["sd"]
    assert ratio.min() >= 1 and 1.005 < ratio.max() < 1.3
    assert_allclose(wide["prediction"], plain["prediction"])


def test_parameters_that_were_given_add_nothing():
    model = st.Model(st.Separable(st.Exponential(0.5), st.Static(1.0)), noise=0.1)
    fit = st.condition(model, st.Panel(RNG.normal(size=(1, 12)), PLACES))
    assert fit.predict(NEW, parameter_error=True).equals(fit.predict(NEW))


def test_totals_and_draws_are_widened_as_predictions_are():
    rng = np.random.default_rng(0)
    truth = st.Model(st.Separable(st.Exponential(0.4), st.Independent(1.0)), noise=0.3)
    data = st.simulate(0, truth, st.Panel(np.zeros((4, 12)), rng.uniform(size=(12, 2))))
    fit, at = st.fit(truth, data, fixed="noise"), {"at": [[1.5, 1.5]], "times": [1]}
    plain, wide = (fit.predict(**at, parameter_error=flag).sd.item() for flag in (False, True))
    assert wide > 1.02 * plain
    assert fit.total(**at, parameter_error=True).sd.item() == pytest.approx(wide)
    draws = fit.sample(0, 40_000, **at, parameter_error=True)
    assert draws.std().item() == pytest.approx(wide, rel=4 / 80_000**0.5)
