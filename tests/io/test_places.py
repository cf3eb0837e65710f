"""Rasters, station lists and point geometries as tables of places."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import stjax as st
from stjax.io.places import table_of_places

AXES = {"lat": [47.0, 46.5], "lon": [7.0, 7.5, 8.0]}
HEIGHTS = np.array([[410.0, 520, 630], [740, 850, 960]])


def raster(values=HEIGHTS, **attrs):
    return xr.DataArray(values, AXES, ("lat", "lon"), name="height", attrs=attrs)


def table(source, *coords):
    found = table_of_places(source, coords)
    assert found is not None
    return found


class Shapes(pd.DataFrame):
    """What the reader uses of a GeoDataFrame."""

    _metadata = ["crs"]  # noqa: RUF012

    @property
    def __geo_interface__(self):
        rows = zip(self.index, self.to_dict("records"), strict=True)
        features = [
            {"id": str(at), "geometry": row.pop("geometry"), "properties": row} for at, row in rows
        ]
        return {"type": "FeatureCollection", "features": features}


def shapes(geographic=True, kind="Point", **columns):
    geometry = [{"type": kind, "coordinates": place} for place in [(7.0, 46.0), (8.0, 47.0)]]
    frame = Shapes({"geometry": geometry, **columns}, index=[4, 9])
    frame.crs = type("System", (), {"is_geographic": geographic})()
    return frame


@pytest.mark.parametrize("source", [raster(), raster().T, raster().T.to_dataset()])
def test_rows_are_in_the_order_of_to_dataframe(source):
    pd.testing.assert_frame_equal(table(source), source.to_dataframe().reset_index())


def test_values_are_unpacked_and_masked_cells_stay():
    packed = np.array([[-1, 10, 20], [30, 40, 5000]], "int16")
    source = raster(packed, _FillValue=np.int16(-1), scale_factor=0.5, valid_max=np.int16(100))
    with pytest.warns(st.ReadWarning, match="'height': 1 values outside its valid range"):
        np.testing.assert_array_equal(table(source)["height"], [np.nan, 5, 10, 15, 20, np.nan])
    with pytest.warns(st.ReadWarning, match="'height': -9999 may mark a gap"):
        table(raster(np.where(HEIGHTS > 900, -9999, HEIGHTS)))


def test_bounds_mappings_and_single_levels_add_no_rows():
    data = raster().expand_dims(band=[1]).to_dataset().assign_coords(depth=[5, 10])
    data["edges"] = ("lat", "nv"), [[47.25, 46.75], [46.75, 46.25]]
    data["lat"].attrs["bounds"] = "edges"
    data["crs"] = (), 0, {"grid_mapping_name": "latitude_longitude"}
    assert set(table(data)) == {"lat", "lon", "height", "band"}
    np.testing.assert_array_equal(table(data)["height"], HEIGHTS.ravel())
    with pytest.raises(ValueError, match="count 2 times, once for each 'member'"):
        table(raster().expand_dims(member=2))


def test_degrees_are_told_by_units_or_by_the_mapping():
    plain = raster().rename(lon="x", lat="y")
    assert list(table(plain)) == ["y", "x", "height"]
    mapped = plain.assign_coords(spatial_ref=((), 0, {"crs_wkt": 'GEOGCS["WGS 84"]'}))
    stated = plain.assign_coords(
        x=plain.x.assign_attrs(units="degrees_east"), y=plain.y.assign_attrs(units="degrees_north")
    )
    for source in (mapped, stated):
        pd.testing.assert_frame_equal(table(source), table(raster()))


def test_times_are_decoded_into_one_column():
    days = pd.to_datetime(["2020-01-02", "2020-01-03"])
    counted = xr.Variable("t", [1, 2], {"units": "days since 2020-01-01"})
    stack = raster().expand_dims(t=2).assign_coords(t=counted)
    assert list(table(stack)["time"]) == list(days.repeat(6))
    assert list(table(raster().assign_coords(time=days[0]))["time"]) == [days[0]] * 6
    assert list(table(raster().expand_dims(year=[2019, 2020]))["time"]) == [2019] * 6 + [2020] * 6


def test_a_list_of_stations_with_unusual_coordinates():
    data = xr.Dataset({"u": ("station", [1.0, 2]), "v": ("station", [3.0, 4])})
    data = data.assign_coords(station=[b"A", b"B"])
    assert table_of_places(data) is None
    assert table(data, "u", "v").to_dict("list") == {
        "station": ["A", "B"],
        "u": [1, 2],
        "v": [3, 4],
    }


def test_geometries_give_coordinates_and_keep_the_index_and_types():
    found = table(shapes(soil=pd.Categorical(["clay", "sand"])))
    assert found.to_dict("list") == {"soil": ["clay", "sand"], "lon": [7, 8], "lat": [46, 47]}
    assert list(found.index) == [4, 9] and found["soil"].dtype == "category"
    assert list(table(shapes(geographic=False))) == ["x", "y"]
    with pytest.raises(ValueError, match="it is a Polygon"):
        table(shapes(kind="Polygon"))


def test_other_sources_are_left_alone():
    placed = shapes(kind="Polygon", lon=[7, 8], lat=[46, 47])
    for source in (HEIGHTS, xr.DataArray(HEIGHTS), pd.DataFrame(HEIGHTS), AXES, "a.csv", placed):
        assert table_of_places(source) is None
    assert table_of_places(shapes(x=[1, 2], y=[3, 4]), ("x", "y")) is None
