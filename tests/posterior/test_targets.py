"""One place has one answer, however it and its covariates are written down."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import stjax as st

pytestmark = pytest.mark.filterwarnings("error::stjax.PredictionWarning")
RNG = np.random.default_rng(0)
SITES, TIMES = list("ABCDEFGH"), pd.date_range("2021-03-01", periods=6)
COORDS = RNG.uniform([-105, 35], [-95, 42], (8, 2))
VALUES, HEIGHT, WIND = RNG.normal(12, 1, (6, 8)), RNG.uniform(0, 9, 8), RNG.random((8, 8))
NEXT = pd.date_range("2021-03-07", periods=2)
AT = pd.DataFrame({"lon": [-100.0, -98], "lat": [38.0, 36], "height": [1.0, 7]}, ["p", "q"])
KERNEL = st.Exponential(300.0)


def conditioned(trend, coords=COORDS, lonlat=True, **covariates):
    model = st.Model(st.Separable(KERNEL, st.AR(1, 0.5, 0.1)), trend=trend, noise=0.05)
    labels = {"times": TIMES, "sites": SITES, "covariates": covariates}
    return st.condition(model, st.Panel(VALUES, coords, lonlat=lonlat, **labels))


@pytest.fixture(scope="module")
def fit():
    return conditioned("lon + height", height=HEIGHT)


@pytest.fixture(scope="module")
def windy():
    return conditioned("lon + wind", wind=WIND[:6])


@pytest.mark.parametrize(
    ("at", "covariates"),
    [
        (AT.assign(lon=AT["lon"] + 360), None),
        (AT.iloc[:, ::-1].rename(columns={"lon": "Longitude", "lat": "LAT"}), None),
        (AT.set_index(["lat", "lon"]), None),
        (AT.rename_axis("site").to_xarray(), None),
        (AT.to_records(index=False), None),
        (AT[["lat", "lon"]], {"height": AT["height"].iloc[::-1]}),
        (AT[["lat", "lon"]], AT[["height"]].iloc[::-1].reset_index(names="station")),
        (xr.DataArray(AT[["lat", "lon"]], dims=("site", "axis")), {"height": [1, 7]}),
    ],
)
def test_ways_to_write_targets(fit, at, covariates):
    right = fit.predict(AT[["lon", "lat"]].to_numpy(), covariates={"height": [1, 7]})
    assert_allclose(fit.predict(at, covariates=covariates).prediction, right.prediction)


def test_a_station_is_itself_a_turn_away(fit):
    turned = fit.predict(COORDS + np.array([360, 0]))
    assert_allclose(turned.to_dataarray("part"), fit.smooth().to_dataarray("part"))


def test_a_masked_covariate_is_missing(fit):
    height = np.ma.masked_equal([1, -9999], -9999)
    with pytest.raises(ValueError, match="'height' is needed at site 'q'"):
        fit.predict(AT[["lon", "lat"]], covariates={"height": height})


def test_future_covariates_go_by_their_labels(windy):
    right = windy.forecast(2, covariates={"wind": WIND[6:]}).prediction
    table = pd.DataFrame(WIND, TIMES.append(NEXT), SITES).iloc[::-1, ::-1]
    long = table.stack().rename_axis(["date", "station"]).rename("wind").reset_index()
    cube = xr.DataArray(table.T, dims=("site", "time"))
    for covariates in ({"wind": table}, {"wind": cube}, cube.to_dataset(name="wind"), long):
        assert_allclose(windy.forecast(2, covariates=covariates).prediction, right)


def test_new_rows_go_by_their_labels(fit):
    row = pd.Series(VALUES[0], SITES)
    right = fit.update(np.stack([np.full(8, np.nan), row]))
    late = row.iloc[::-1].rename(NEXT[1])
    cube = xr.DataArray(late.to_frame(), dims=("site", "time"))
    for rows in (late, late.to_frame().T, cube, cube.isel(time=0)):
        later = fit.update(rows)
        assert later.data.times.equals(right.data.times)
        assert_allclose(later.data.values, right.data.values)
    hidden = np.ma.masked_equal([-9999, *VALUES[0, 1:]], -9999)
    for rows in (hidden, row.iloc[:0:-1]):
        assert_allclose(fit.update(rows).data.values[-1, :, 0], hidden.filled(np.nan))
    with pytest.raises(ValueError, match="no site 'Z'"):
        fit.update(row.rename({"A": "Z"}))


def test_kriging_takes_the_same_targets(fit):
    data = fit.data.select(times=TIMES[:1])
    right = st.krige(data, AT, KERNEL, sill=1.0, covariates=["lon", "height"])
    turned = AT.assign(lon=AT["lon"] + 360).iloc[:, ::-1]
    found = st.krige(data, turned, KERNEL, sill=1.0, covariates=["lon", "height"])
    assert_allclose(found.prediction, right.prediction)
    assert list(found.site) == ["p", "q"]


PLANE = RNG.uniform([400, 5500], [460, 5560], (8, 2))


@pytest.mark.parametrize(
    ("at", "words"),
    [
        (PLANE * 1000, "far outside.*divided by 1000"),
        (PLANE / 0.3048, "far outside.*feet"),
        (PLANE[:, ::-1], "far outside.*swapped"),
        (np.full((8, 2), [8.05, 49.9]), "far outside.*look like degrees"),
    ],
)
def test_targets_in_other_units_are_named(at, words):
    planar = conditioned("x + y", PLANE, lonlat=False)
    with pytest.warns(st.PredictionWarning, match=words):
        planar.predict(at)
    with pytest.warns(st.PredictionWarning, match=words):
        st.krige(planar.data.select(times=TIMES[:1]), at, KERNEL, sill=1.0)


def test_targets_of_the_other_kind_are_refused(fit):
    planar = conditioned("x + y", PLANE, lonlat=False)
    with pytest.raises(ValueError, match=r"in degrees \(lon, lat\).*project"):
        planar.predict(AT)
    with pytest.raises(ValueError, match=r"planar \(x, y\).*degrees"):
        fit.predict(pd.DataFrame(PLANE, columns=["x", "y"]))
    with warnings.catch_warnings(action="error"):
        planar.predict(PLANE + 60)
