"""Whatever comes with labels or a mask is matched by them, never by position."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import stjax as st
from stjax.estimation.state_space import as_series

SITES = ["Ashby", "Birkel", "Corran"]
TIMES = pd.date_range("2021-03-01", periods=4)
VALUES = np.arange(12.0).reshape(4, 3)
COORDS = np.array([[8.1, 50.2], [8.9, 50.6], [9.4, 49.8]])
FRAME = pd.DataFrame(VALUES, TIMES, SITES)
ARRAY = xr.DataArray(VALUES, {"time": TIMES, "station": SITES})
PLACES = pd.DataFrame(COORDS, SITES, ["lon", "lat"])
HEIGHT = pd.Series([15.0, 240, 930], SITES)
MIXED = [2, 0, 1]


def panel(values=VALUES, coords=COORDS, **options):
    return st.Panel(values, coords, **{"lonlat": True, "times": TIMES, "sites": SITES} | options)


SHUFFLED = {
    "frame": FRAME.iloc[::-1, MIXED],
    "transposed frame": FRAME.T.iloc[MIXED],
    "dates as text": FRAME.set_axis(TIMES.astype(str)).iloc[::-1],
    "long series": FRAME.stack().iloc[::-1],
    "xarray": ARRAY.isel(station=MIXED).T,
    "nullable": FRAME.astype("Float64").iloc[:, MIXED],
}


@pytest.mark.parametrize("table", SHUFFLED.values(), ids=SHUFFLED)
def test_readings_and_covariates(table):
    data = panel(table, covariates={"wind": table})
    assert_array_equal(data.values[..., 0], VALUES)
    assert_array_equal(data.covariate("wind"), VALUES)
    assert_array_equal(panel(0 * VALUES).with_values(table).values[..., 0], VALUES)


def test_readings_lend_their_labels():
    data = st.Panel(FRAME.iloc[::-1, MIXED], PLACES, lonlat=True, covariates={"height": HEIGHT})
    assert list(data.times) == list(TIMES) and list(data.sites) == [SITES[i] for i in MIXED]
    assert_array_equal(data.values[..., 0], VALUES[:, MIXED])
    assert_array_equal(data.coords, COORDS[MIXED])
    assert_array_equal(data.covariate("height")[0], HEIGHT.iloc[MIXED])


def test_variables_of_a_dataset():
    data = panel(xr.Dataset({"b": -ARRAY.T, "a": ARRAY}), variables=["a", "b"])
    assert_array_equal(data.values, np.stack([VALUES, -VALUES], axis=2))


@pytest.mark.parametrize(
    "coords",
    [
        PLACES[["lat", "lon"]].iloc[MIXED],
        PLACES.set_axis(["LONGITUDE", "Latitude (deg)"], axis=1).iloc[:, ::-1],
        PLACES.assign(height=HEIGHT).rename_axis("station").iloc[MIXED, ::-1].reset_index(),
        {"lat": COORDS[:, 1], "lon": COORDS[:, 0]},
        PLACES.rename_axis("site").iloc[MIXED, ::-1].to_xarray(),
        xr.DataArray(PLACES.iloc[MIXED, ::-1], dims=("site", "axis")),
        PLACES.iloc[:, ::-1].to_records(index=False),
    ],
)
def test_coordinates(coords):
    assert_array_equal(panel(coords=coords).coords, COORDS)


def test_planar_coordinates_go_east_first():
    coords = pd.DataFrame({"northing": COORDS[:, 1], "easting": COORDS[:, 0]})
    assert_array_equal(panel(coords=coords, lonlat=False).coords, COORDS)


@pytest.mark.parametrize(
    "height",
    [
        HEIGHT.iloc[MIXED],
        HEIGHT.iloc[MIXED].to_dict(),
        HEIGHT.iloc[MIXED].to_frame("metres"),
        HEIGHT.iloc[MIXED].rename_axis("station").to_xarray(),
        pd.concat([pd.Series({"Elsewhere": 1.0}), HEIGHT]),
    ],
)
def test_site_covariates(height):
    assert_array_equal(panel(covariates={"height": height}).covariate("height"), [HEIGHT])


@pytest.mark.parametrize("first", [0, 101])
def test_numbered_stations(first):
    height = pd.Series(HEIGHT.to_numpy(), pd.Index(first + np.arange(3), name="station"))
    data = panel(sites=first + np.array(MIXED), covariates={"height": height})
    assert_array_equal(data.covariate("height")[0], HEIGHT.iloc[MIXED])


def test_columns_of_one_sorted_table_stay_together():
    table = PLACES.assign(height=HEIGHT).reset_index(names="name").iloc[MIXED]
    data = panel(
        coords=table[["lon", "lat"]], sites=table["name"], covariates={"h": table["height"]}
    )
    assert_array_equal(data.site_table.loc[SITES], np.c_[COORDS, HEIGHT])


def test_a_series_in_time_may_be_longer_or_shorter():
    heat = pd.Series([9.0, 2, 1, 0], TIMES - pd.Timedelta(days=1)).iloc[::-1]
    assert_array_equal(panel(covariates={"heat": heat}).covariate("heat")[:, 0], [2, 1, 0, np.nan])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"covariates": {"h": HEIGHT.rename({"Birkel": "Birkle"})}}, "'Birkel'.*covariate 'h'"),
        ({"covariates": {"h": HEIGHT.rename(str.upper)}}, "'Ashby'.*covariate 'h'"),
        ({"covariates": {"h": pd.concat([HEIGHT, HEIGHT[:1]])}}, "'Ashby' is twice"),
        ({"coords": PLACES.rename({"Corran": "Dun"})}, "'Corran'.*coords"),
        ({"values": FRAME.rename(columns={"Corran": "Dun"})}, "'Corran'.*values"),
    ],
)
def test_labels_that_do_not_match_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        panel(**options)


def test_masks():
    hidden = np.ma.masked_equal(np.where(VALUES == 4, -9999, VALUES).astype(int), -9999)
    right = np.where(VALUES == 4, np.nan, VALUES)
    kind = np.ma.masked_equal(np.array(["town", "?", "farm"]), "?")
    data = panel(list(hidden), covariates={"wind": hidden, "kind": kind})
    assert_array_equal(data.values[..., 0], right)
    assert_array_equal(data.covariate("wind"), right)
    assert data.covariate("kind").tolist() == [["town", None, "farm"]]
    assert_array_equal(as_series(hidden), right)
    with pytest.raises(ValueError, match="'Birkel' has no coordinates"):
        panel(coords=np.ma.masked_equal(COORDS, 8.9))


def test_a_lattice_lays_its_maps_as_the_readings_lie():
    cube = xr.DataArray(np.arange(24.0).reshape(4, 2, 3), {"time": TIMES, "y": [1, 2], "x": MIXED})
    slope = cube.isel(time=0, drop=True)
    data = st.Panel.lattice(
        cube.transpose("y", "x", "time"), covariates={"slope": slope.sortby("x").T}
    )
    assert list(data.times) == list(TIMES)
    assert_array_equal(data.values[..., 0], cube.to_numpy().reshape(4, 6))
    assert_array_equal(data.covariate("slope")[0], np.arange(6))


def test_a_bare_series_is_put_in_order_with_its_gaps():
    series = pd.Series([1.0, 2, 3, 5], TIMES[:3].append(TIMES[3:] + pd.Timedelta(days=1)))
    assert_array_equal(as_series(series.iloc[::-1])[:, 0], [1, 2, 3, np.nan, 5])
