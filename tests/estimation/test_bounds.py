"""What is said before and after a fit to readings that are censored or at a floor."""

import numpy as np
import pytest

import stjax as st
from stjax.estimation.conditioning import near_singular
from stjax.estimation.estimator import Options
from stjax.estimation.notice import slow_notice
from stjax.estimation.setup import Setup
from stjax.solvers import costs
from tests.saving.saved import make

RAIN = make.rain()
CENSORED = RAIN.with_censored(-1 * (RAIN.values == 0))
FIELD = st.Separable(st.Exponential(80.0), st.AR(1, 0.6, 0.1))


def test_methods_that_take_every_value_for_a_reading_refuse_bounds():
    frk = st.AdaptiveFRK(st.Polynomial(1))
    for model, name in [(frk, "AdaptiveFRK"), (make.Level(1.0, 1.0), "a bare StateSpace")]:
        with pytest.raises(ValueError, match=f"{name} cannot take censored readings"):
            st.fit(model, CENSORED)
        with pytest.raises(ValueError, match="approximation"):
            st.fit(model, RAIN, approximation="ep")
    with pytest.raises(ValueError, match="fixed_rank_krige cannot take censored readings"):
        st.fixed_rank_krige(CENSORED.select(times=RAIN.times[-1:]), None, st.Polynomial(1))


def test_an_adaptive_fit_is_not_updated_with_bounds():
    fit = st.load(make.HERE / "format1" / "adaptive.stjax")
    last = fit.data.select(times=fit.data.times[-1:])
    labels = {"times": fit.data.future_times(1), "sites": last.sites, "step": last.step}
    rows = st.Panel(last.values, last.coords, lonlat=True, coord_names=last.coord_names, **labels)
    with pytest.raises(ValueError, match="AdaptiveFRK cannot take censored readings"):
        fit.update(rows.with_censored(np.isfinite(last.values) * -1))


@pytest.mark.parametrize(("floor", "data"), [(0, RAIN), (None, CENSORED)])
def test_the_slow_notice_offers_only_what_bounds_allow(floor, data, monkeypatch):
    monkeypatch.setattr(costs, "SLOW_SECONDS", 0)
    setup = Setup.of(st.Model(FIELD, floor=floor), data, Options())
    notice = slow_notice(setup.estimator, setup.problem)
    assert "expectation propagation" in notice and "LowRank" in notice
    assert "neighbours" not in notice and "family" not in notice


def test_only_exact_readings_make_a_covariance_singular():
    coords, values = [[0, 0], [1e-8, 0], [1, 1]], np.random.default_rng(0).uniform(1, 2, (9, 3))
    model = st.Model(st.Separable(st.Gaussian(1.0), st.AR(1, 0.5, 1.0)), noise=0, floor=0)
    for second, singular in [(1, True), (0, False)]:
        data = st.Panel(values * [1, second, 1], coords)
        setup = Setup.of(model, data, Options(), start=False)
        assert bool(near_singular(setup.estimator.model, setup.problem)) == singular


@pytest.mark.parametrize("power", [0.0, -0.5])
def test_a_floor_that_the_transform_never_reaches_is_refused(power):
    with pytest.raises(ValueError, match=r"never reaches a floor of 0.*above 0"):
        st.Model(FIELD, transform=st.BoxCox(power), floor=0)


def test_two_outcomes_have_no_scale():
    sides = RAIN.with_values(0 * RAIN.values + 1).with_censored(np.sign(RAIN.values - 0.2))
    with pytest.raises(ValueError, match=r"only as below or above 1.*family='binomial'"):
        st.fit(st.Model(FIELD), sides)
    with pytest.raises(ValueError, match=r"always 1 or a bound at 0.*family='binomial'"):
        st.fit(st.Model(FIELD, transform="boxcox", floor=0), RAIN.with_values(np.sign(RAIN.values)))
