"""Inputs that broke other libraries, as they reach `fit` and `Fit`."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as draw
from numpy.testing import assert_allclose

import stjax as st
from tests import reference
from tests.cases import arma
from tests.networks import (
    COORDS,
    DAYS,
    MODEL,
    STEPS,
    TRUTH,
    covariance,
    fitted,
    panel,
    values,
)

SIGNAL = np.random.default_rng(5).normal(size=(STEPS, 8))


def stretched(x):
    return st.Model(
        st.Separable(st.Anisotropic(st.Matern32(30 * x[0]), x[1], x[2]), st.AR(1, 0.7, 2.0)),
        trend=None,
        noise=0.8,
    )


def dense_stretched(x, coords):
    turn = np.array([[np.cos(x[1]), np.sin(x[1])], [-np.sin(x[1]), np.cos(x[1])]])
    h = reference.distances(coords @ turn * [x[2], 1 / x[2]]) / (30 * x[0])
    return reference.separable((1 + h) * np.exp(-h), arma(0.7, [], 2.0, STEPS))


@pytest.mark.parametrize("solver", ["dense", "eigen"])
def test_gradients_by_range_anisotropy_and_coordinates(solver):
    """Hard case 6: the first two stations are at one place."""
    x, coords = np.array([1.0, 0.3, 1.2, 0, 0]), np.vstack([COORDS[1], COORDS[1:]])
    moved = np.eye(8)[:, :1]

    def ours(x):
        data = st.Panel(values() - 20, coords + moved * x[3:])
        return st.loglik(stretched(x), data, solver=solver)

    def dense(x):
        cov = dense_stretched(x, coords + moved * x[3:])
        return reference.loglik(cov + 0.8 * np.eye(len(cov)), values() - 20)

    assert_allclose(jax.jit(jax.grad(ours))(x), reference.gradient(dense, x), rtol=1e-5)


def test_gradients_of_a_prediction_exactly_at_a_station():
    """Hard case 6."""
    data, x = panel(values() - 20), np.array([1.0, 0.3, 1.2, 0, 0])

    def ours(x):
        found = st.posterior(stretched(x), data, solver="dense").predict(COORDS[:1] + x[3:])
        return found.mean[5].sum() + found.variance[5].sum()

    def dense(x):
        signal = dense_stretched(x, np.vstack([COORDS, COORDS[0] + x[3:]]))
        padded = np.pad(values() - 20, ((0, 0), (0, 1)), constant_values=np.nan)
        mean, cov = reference.posterior(signal + 0.8 * np.eye(len(signal)), padded, signal, signal)
        return mean[53] + cov[53, 53]

    assert_allclose(jax.jit(jax.grad(ours))(x), reference.gradient(dense, x), rtol=1e-4, atol=1e-7)


def with_ar(ar):
    return st.Model(st.Separable(st.Exponential(60), st.AR(1, ar, 2)), noise=0.8)


def test_roots_near_and_beyond_one():
    """Hard case 9."""
    for solver in ("dense", "eigen"):
        near, nearer = (
            st.loglik(with_ar(1 - gap), panel(), solver=solver) for gap in (1e-8, 1e-12)
        )
        # Each site's starting variance grows with the inverse of the gap.
        assert_allclose(near - nearer, 8 / 2 * np.log(1e4), atol=0.01)
    for function in (st.loglik, st.fit, st.condition):
        with pytest.raises(ValueError, match=r"time\.ar is 1\.2.*stationary"):
            function(with_ar(1.2), panel())
    assert jax.jit(lambda ar: st.loglik(with_ar(ar), panel()))(1.2) == -np.inf
    with pytest.raises(ValueError, match="constant"):
        st.fit(MODEL, panel(np.full((STEPS, 8), 3.0)))


def test_too_few_observations_and_empty_stations_and_days():
    """Hard case 10."""
    with pytest.raises(ValueError, match="4 observations, too few"):
        st.fit(MODEL, st.Panel([[1.0, 2], [3, 5]], COORDS[:2]))
    holed = values().copy()
    holed[:, 2] = holed[7] = np.nan
    fit = st.fit(MODEL, panel(holed))
    x = [fit.params[name].item() for name in ("space.range", "time.ar", "time.cov", "noise")]
    assert fit.converged
    assert_allclose(fit.loglik, reference.loglik(covariance(*x), holed, np.ones((holed.size, 1))))
    assert np.isfinite(fit.smooth().to_array("moment")).all()


def test_units_of_covariates_and_data():
    """Hard case 11."""

    def fit(a, b, y):
        covariates = {"a": SIGNAL * a, "b": (COORDS[:, 0] + 1000) * b}
        model = st.Model(MODEL.parts[0], trend="a + b")
        return st.fit(model, panel((values() + SIGNAL) * y, covariates=covariates))

    plain, scaled = fit(1, 1, 1), fit(1e-6, 1e6, 1e-6)
    assert_allclose(scaled.loglik, plain.loglik + 310 * np.log(1e6), atol=1e-6)
    units = {"trend": [[1e-6], [1], [1e-12]], "noise": 1e-12, "time.cov": 1e-12}
    for name in plain.params:
        assert_allclose(scaled.params[name], plain.params[name] * units.get(name, 1), rtol=1e-5)
        assert_allclose(scaled.stderr[name], plain.stderr[name] * units.get(name, 1), rtol=1e-4)
    data = panel(covariates={"metres": COORDS[:, 0], "feet": COORDS[:, 0] * 3.28})
    with pytest.raises(ValueError, match="'feet' is collinear with 'metres'"):
        st.fit(st.Model(MODEL.parts[0], trend="metres + feet"), data)


def test_coordinates_far_from_the_origin():
    """Hard case 12."""
    fit = st.fit(MODEL, panel(coords=COORDS * 1000 + [3.3e6, 5.2e6]))
    assert_allclose(fit.loglik, fitted().loglik, atol=1e-7)
    assert_allclose(fit.params["space.range"], 1000 * fitted().params["space.range"], rtol=1e-6)
    there = fit.predict([[3.35e6, 5.25e6]]).prediction
    assert_allclose(there, fitted().predict([[50, 50]]).prediction, rtol=1e-7)


def test_two_stations_at_one_place():
    """Hard case 13."""
    coords = np.vstack([COORDS[:7], COORDS[1]])
    fit = st.fit(MODEL, panel(coords=coords))
    assert fit.converged
    found = fit.smooth().prediction
    assert_allclose(found.sel(site="B"), found.sel(site="H"), atol=1e-6)
    with pytest.raises(ValueError, match="'B' and 'H' are at the same place"):
        st.fit(st.Model(MODEL.parts[0], noise=0), panel(coords=coords))


def test_the_date_line_is_no_edge():
    """Hard case 14."""
    degrees = (COORDS - 50) / 100
    across = np.column_stack([(degrees[:, 0] + 360) % 360 - 180, degrees[:, 1]])
    first, second = (st.loglik(TRUTH, panel(coords=c, lonlat=True)) for c in (degrees, across))
    assert_allclose(first, second, rtol=1e-10)


@pytest.mark.parametrize(
    "times",
    [
        np.arange(3, 3 + STEPS + 3),
        pd.date_range("2019-01-01", periods=STEPS + 3, freq="MS"),
        pd.date_range("2019-01-31", periods=STEPS + 3, freq="ME"),
        pd.to_datetime(
            [str(day) for day in pd.date_range("2020-01-01", periods=STEPS + 3, freq="7D")]
        ),
    ],
    ids=["numbers", "month starts", "month ends", "no frequency"],
)
def test_labels_continue(times):
    """Hard case 15."""
    fit = st.condition(TRUTH, panel(times=list(times[:STEPS])))
    assert list(fit.forecast(3).indexes["time"]) == list(times[STEPS:])
    later = fit.update(np.full((1, 8), 20.0))
    assert list(later.data.times) == list(times[: STEPS + 1])
    assert list(later.forecast(2).indexes["time"]) == list(times[STEPS + 1 :])


def test_scenarios_of_future_covariates():
    """Hard case 16."""
    data = panel(values() + 2 * SIGNAL[:, :1], covariates={"heat": SIGNAL[:, 0]})
    fit = st.condition(st.Model(TRUTH.parts[0], "heat", noise=0.8), data)
    history = fit.smooth()
    cool, warm = (fit.forecast(3, covariates={"heat": [0, 1, k]}).prediction for k in (0, 5))
    assert_allclose(
        (warm - cool).isel(site=0).squeeze(), [0, 0, 5 * fit.params["trend"][1, 0]], atol=1e-9
    )
    assert history.identical(fit.smooth())
    with pytest.raises(ValueError, match=r"'heat' is needed at site 'A' and time 2020-02-10"):
        fit.forecast(3)


def test_an_absent_year_is_a_gap():
    """Hard case 17."""
    rows = np.nan_to_num(values()[:4], nan=20)
    fit = st.condition(TRUTH, panel(rows[[0, 2, 3]], times=[2011, 2013, 2014]))
    rows[1] = np.nan
    signal, ones = covariance(noise=0, steps=4), np.ones((32, 1))
    mean, cov = reference.posterior(covariance(steps=4), rows, signal, signal, ones, ones)
    found = fit.predict(times=[2012])
    assert_allclose(found.prediction.squeeze(), mean[8:16])
    assert_allclose(found.sd.squeeze() ** 2, np.diag(cov)[8:16])


def test_log_of_zero():
    """Hard case 19."""
    zeroed = values().copy()
    zeroed[[5, 9], [2, 0]] = 0
    with pytest.raises(ValueError, match=r"station 'C' at time 2020-01-06.*transform='sqrt'"):
        st.fit(st.Model(MODEL.parts[0], transform="log"), panel(zeroed))


def test_ids_stay_text_and_match_by_name():
    """Hard case 20."""
    names = ["007", "7", "NA", "=1+1", "E", "F", "G", "H"]
    fit = st.condition(TRUTH, panel(sites=names))
    found = fit.predict(["7", "=1+1", "007", "NA"])
    assert list(found.site.values) == ["7", "=1+1", "007", "NA"]
    assert_allclose(found.prediction, fit.smooth().prediction[:, [1, 3, 0, 2]])


@settings(max_examples=15, deadline=None, derandomize=True, database=None)
@given(draw.permutations(range(8)), draw.integers(-6, 6), draw.integers(-3, 5))
def test_solvers_agree_in_any_order_and_units(order, power, length_power):
    unit, length = 10.0**power, 10.0**length_power
    part = st.Separable(st.Exponential(60 * length), st.AR(1, 0.7, 2 * unit**2))
    data = st.Panel(values()[:, order] * unit, COORDS[order] * length, times=DAYS)
    signal, ones = covariance(noise=0), np.ones((values().size, 1))
    mean = reference.posterior(covariance(), values(), signal, signal, ones, ones)[0]
    expected = reference.loglik(covariance(), values(), ones) - 310 * np.log(unit)
    for solver in ("dense", "eigen", "toeplitz"):
        fit = st.condition(st.Model(part, noise=0.8 * unit**2), data, solver=solver)
        assert_allclose(fit.loglik, expected, rtol=0, atol=1e-8)
        assert_allclose(fit.smooth().prediction[..., 0] / unit, mean.reshape(-1, 8)[:, order], 1e-9)
