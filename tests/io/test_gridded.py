import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from stjax.data import Panel, read

CUBE = np.arange(24.0).reshape(2, 3, 4)
TIMES = pd.date_range("2001-01-01", periods=2, freq="MS")


def grid(lat=(10.0, 20.0, 30.0)):
    coords = {"time": TIMES, "lat": list(lat), "lon": [0.0, 5, 10, 15]}
    return xr.DataArray(CUBE, coords, ("time", "lat", "lon"), name="ozone")


@pytest.mark.filterwarnings("ignore:Variable time has datetime type")
@pytest.mark.parametrize(
    "change",
    [
        lambda array: array,
        lambda array: array.transpose("lon", "time", "lat"),
        lambda array: array.isel(lat=slice(None, None, -1)),
        lambda array: array.expand_dims(level=[850]),
        lambda array: array.rename(lat="Latitude", lon="Longitude", time="valid_time"),
        lambda array: (
            array.to_dataset()
            .assign(time_bnds=(("time", "nv"), np.ones((2, 2))))
            .assign_coords(time=("time", TIMES, {"bounds": "time_bnds"}))
        ),
    ],
)
def test_a_grid_is_a_lattice_however_it_is_stored(change, tmp_path):
    change(grid()).to_netcdf(tmp_path / "grid.nc")
    for source in (change(grid()), tmp_path / "grid.nc"):
        panel = read(source)
        assert (panel.lattice_shape, panel.lonlat, list(panel.variables)) == (
            (3, 4),
            True,
            ["ozone"],
        )
        assert_array_equal(panel.values.reshape(2, 3, 4), CUBE)
        assert (panel.coords[6].tolist(), panel.sites[6]) == ([10, 20], "6")
        assert list(panel.times) == list(TIMES)


def test_uneven_bare_and_timeless_grids():
    assert read(grid(lat=(10, 20, 33))).lattice_shape is None
    bare = read(xr.DataArray(CUBE, dims=("time", "row", "column")))
    assert (bare.lattice_shape, bare.coords[6].tolist()) == ((3, 4), [2, 1])
    assert_array_equal(read(grid().isel(time=1)).values.ravel(), CUBE[1].ravel())


def test_stations_round_trip(tmp_path):
    panel = Panel(
        CUBE,
        np.arange(9.0).reshape(3, 3),
        times=TIMES,
        sites=["007", "7", "NA"],
        covariates={"kind": ["a", "b", "a"], "sun": [1, 2], "wind": CUBE[:, :, 0]},
    )
    panel.to_xarray().to_netcdf(tmp_path / "panel.nc")
    again = read(tmp_path / "panel.nc", value=list(panel.variables))
    pd.testing.assert_frame_equal(again.to_frame(), panel.to_frame(), check_like=True)
    assert again.coord_names == ("x", "y", "z")


def test_coordinates_from_a_table_of_stations():
    array = xr.DataArray(CUBE[:, :2, 0], {"time": TIMES, "station": ["a", "b"]})
    panel = read(array, pd.DataFrame({"station": ["b", "a"], "x": [1, 2], "y": [3, 4]}))
    assert panel.coords.tolist() == [[2, 4], [1, 3]]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (grid().to_dataset().assign(other=grid()), "'ozone', 'other'.*value="),
        (grid().expand_dims(level=[850, 500]), "select a level"),
        (grid().where(grid() != 13, -9999), "2001-02-01.*missing=-9999"),
        (grid().drop_vars(["lat", "lon"]).isel(lat=0), "coords="),
    ],
)
def test_errors(source, message):
    with pytest.raises(ValueError, match=message):
        read(source)
