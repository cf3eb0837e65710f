"""Targets are read as data are, and the same guards hold for a Panel and for Points."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import stjax as st

RNG = np.random.default_rng(0)
PLACES, HEIGHT = RNG.uniform([-94, 40], [-92, 42], (8, 2)), RNG.uniform(100, 900, 8)
MONTHS = pd.date_range("2019-01-01", periods=24, freq="MS")
WAVE = 10 * np.sin(2 * np.pi * np.arange(24) / 12)[:, None]
PANEL = st.Panel(
    WAVE + 2 * PLACES[:, 0] - HEIGHT / 150 + RNG.normal(0, 0.3, (24, 8)),
    PLACES,
    lonlat=True,
    times=MONTHS,
    covariates={"height": HEIGHT},
)
MODEL = st.Model(
    st.Separable(st.Exponential(60.0), st.AR(1, 0.5, 0.1)),
    "lon + height + harmonic(12, 1)",
    noise=0.1,
)
AXES = {"lat": [41.6, 41.0, 40.4], "lon": [-93.6, -93.0]}
HEIGHTS = np.array([[200.0, 300], [400, 500], [600, 700]])
CELLS = xr.Dataset({"height": (("lat", "lon"), HEIGHTS)}, AXES).to_dataframe().reset_index()
NOW = {"times": MONTHS[5:6]}


@pytest.fixture(scope="module", params=["Panel", "Points"])
def fit(request):
    return st.condition(MODEL, PANEL if request.param == "Panel" else st.Points.from_panel(PANEL))


def test_a_period_counts_steps(fit):
    assert_allclose(np.hypot(*fit.params["trend"][-2:, 0]), 10, atol=0.3)


def test_a_longitude_means_one_place_however_it_is_written(fit):
    east = fit.predict(CELLS.assign(lon=CELLS.lon + 360), **NOW)
    assert_allclose(east.prediction, fit.predict(CELLS, **NOW).prediction)


def test_swapped_coordinates_are_named(fit):
    with pytest.warns(st.PredictionWarning, match="far outside"):
        fit.predict(CELLS.assign(lon=CELLS.lat), **NOW)


def test_a_raster_is_decoded_and_its_masked_cells_have_no_prediction(fit):
    packed = (HEIGHTS / 10).astype("int16")
    packed[0, 0] = -32768
    attrs = {"_FillValue": np.int16(-32768), "scale_factor": 10.0}
    raster = xr.DataArray(packed, AXES, ("lat", "lon"), "height", attrs)
    with pytest.warns(st.PredictionWarning, match="'height' is missing"):
        found = fit.predict(raster, **NOW).prediction.to_numpy().ravel()
    expected = fit.predict(CELLS, **NOW).prediction.to_numpy().ravel()
    assert_allclose(found, [np.nan, *expected[1:]])
    with pytest.warns(st.PredictionWarning, match="left out of the totals"):
        assert_allclose(fit.total(raster, **NOW).prediction.item(), expected[1:].sum())


def test_the_bounds_of_a_rasters_cells_add_no_cells(fit):
    raster = xr.Dataset({"height": (("lat", "lon"), HEIGHTS)}, AXES)
    raster["lat_bnds"] = ("lat", "bnds"), np.add.outer(AXES["lat"], [-0.3, 0.3])
    raster["lat"].attrs["bounds"] = "lat_bnds"
    assert_allclose(fit.total(raster, **NOW).prediction, fit.total(CELLS, **NOW).prediction)


def test_covariates_go_by_their_labels(fit):
    at = CELLS.drop(columns="height").assign(site=list("uvwxyz"))
    shuffled = pd.Series(CELLS.height.to_numpy(), list("uvwxyz"))[::-1]
    found = fit.predict(at, covariates={"height": shuffled}, **NOW)
    assert_allclose(found.prediction, fit.predict(CELLS, **NOW).prediction)


def test_a_grid_that_is_stacked_by_time_has_a_total_for_each(fit):
    stacked = pd.concat([CELLS.assign(time=time) for time in MONTHS[4:6]], ignore_index=True)
    found, expected = fit.total(stacked), fit.total(CELLS, times=MONTHS[4:6])
    assert_allclose(found.to_array("result"), expected.to_array("result"))


def test_a_repeated_cell_counts_once(fit):
    with pytest.warns(st.PredictionWarning, match="count once"):
        twice = fit.total(pd.concat([CELLS, CELLS[:2]], ignore_index=True), **NOW)
    assert_allclose(twice.to_array("result"), fit.total(CELLS, **NOW).to_array("result"))


def test_a_mean_over_degrees_weighs_by_area(fit):
    cells = fit.predict(CELLS, **NOW).prediction.to_numpy().ravel()
    expected = np.average(cells, weights=np.cos(np.radians(CELLS.lat)))
    assert_allclose(fit.total(CELLS, "mean", **NOW).prediction.item(), expected, rtol=1e-12)


def test_a_request_that_is_too_large_is_refused_before_the_work(fit):
    with pytest.raises(st.TooLargeError, match="predictions"):
        fit.forecast(10**9)


def test_readings_that_a_fit_holds_cannot_be_added_again(fit):
    with pytest.raises(ValueError, match=r"repeats a reading|later|after"):
        fit.update(fit.data.select(times=MONTHS[-1:]))


def test_an_argument_that_has_no_effect_is_refused(fit):
    with pytest.raises(ValueError, match="only with by='rolling'"):
        fit.cross_validate(horizon=2)


def test_limits_go_by_the_names_of_the_variables():
    data = st.Panel(RNG.normal([20, 60], 1, (3, 8, 2)), PLACES, variables=["no2", "ozone"])
    model = st.Model(st.Separable(st.White(), st.Independent(np.eye(2))), noise=0.1)
    chance = st.condition(model, data).exceedance(pd.Series({"ozone": 100.0, "no2": 10.0}))
    assert_allclose(chance.mean(["time", "site"]), [1, 0], atol=1e-6)


FIELD = st.Separable(st.Exponential(1.0), st.AR(1, 0.5, 0.1))
COUNTS = RNG.poisson(3, (10, 8)).astype(float)


def test_a_district_with_no_people_adds_nothing():
    data = st.Panel(COUNTS, PLACES, covariates={"people": HEIGHT})
    fit = st.condition(st.Model(FIELD, family="poisson", offset="log(people)"), data)
    at = pd.DataFrame(PLACES[:3] + 0.1, columns=["x", "y"]).assign(people=[200, 0, 300])
    cells = fit.predict(at, times=[0]).prediction.to_numpy().ravel()
    assert cells[1] == 0
    assert_allclose(fit.total(at, times=[0]).prediction.item(), cells.sum())


def test_a_mean_of_chances_has_an_interval_within_0_and_1():
    present = np.ones((10, 8))
    present[1, 2] = 0
    fit = st.condition(st.Model(FIELD, family="binomial"), st.Panel(present, PLACES))
    total = fit.total(PLACES[:3], "mean", times=[0])
    assert total.lower.item() < total.prediction.item() < total.upper.item() <= 1
    assert total.prediction.item() + 2 * total.sd.item() > 1


def test_with_a_family_a_lead_sees_no_later_counts():
    outbreak = COUNTS * np.where(np.arange(10) >= 6, 20, 1)[:, None]
    fits = (
        st.condition(st.Model(FIELD, family="poisson"), st.Panel(v, PLACES))
        for v in (COUNTS, outbreak)
    )
    calm, later = (fit.predict(times=[4], lead=1).to_array("result") for fit in fits)
    assert_allclose(calm, later, rtol=1e-5)


def test_stations_that_are_read_in_turn_are_left_out_of_a_field_with_no_memory():
    values = np.array(COUNTS)
    values[np.arange(10) % 3 > 0, :4] = np.nan
    model = st.Model(st.Separable(st.Exponential(1.0), st.Independent(2.0)), noise=2.0)
    fits = (st.condition(model, st.Panel(values, PLACES), solver=s) for s in ("auto", "joint"))
    assert_allclose(*(fit.cross_validate().table for fit in fits))
