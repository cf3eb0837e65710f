"""Each argument of the reader takes effect or is named, for each kind of source and of result."""

import inspect
import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import stjax as st
from stjax.data import read_sites

pytestmark = pytest.mark.filterwarnings("error::stjax.ReadWarning")

DAYS = pd.to_datetime(["2021-03-01", "2021-03-02", "2021-03-03"])
PLACES = pd.DataFrame(
    {"station": ["A", "B"], "tag": ["p", "q"], "lon": [8.0, 9], "lat": [50.0, 51]}
).assign(x=[1.0, 2], y=[3.0, 4])
LONG = pd.DataFrame({"date": DAYS.repeat(2), "station": ["A", "B"] * 3}).merge(PLACES)
LONG = LONG.assign(no2=np.arange(6) + 0.5, o3=np.arange(6) + 10.5, batch=[1, 1, 2, 1, 1, 1])
LONG = LONG.assign(gas="nox", later=LONG["date"] + pd.Timedelta(days=7))

TEXT, BOOK, FRAMES = {"text", "several"}, {"excel"}, {"frame", "parquet", "geojson"}
ARRAYS = {"xarray", "netcdf", "datasets"}
KINDS = TEXT | BOOK | FRAMES | ARRAYS | {"ragged"}


def as_arrays(table):
    cells = table.assign(time=table.groupby("station").cumcount()).set_index(["time", "station"])
    data = cells[["no2", "o3", "batch"]].to_xarray()
    data = data.assign_coords(time=table["date"][table["station"] == "A"].to_numpy())
    return data.assign_coords(table.groupby("station")[list(PLACES)[1:]].first().to_xarray())


def as_geojson(table):
    rows = json.loads(table.to_json(orient="records", date_format="iso"))
    features = [
        {"geometry": {"type": "Point", "coordinates": [r["lon"], r["lat"]]}, "properties": r}
        for r in rows
    ]
    return {"type": "FeatureCollection", "features": features}


def source(kind, table, folder):
    path = folder / "source"
    if kind == "text":
        table.to_csv(path, index=False)
    elif kind == "excel":
        table.to_excel(path := path.with_suffix(".xlsx"), index=False, sheet_name="data")
    elif kind == "parquet":
        table.to_parquet(path)
    elif kind == "netcdf":
        (as_arrays(table) if "date" in table else source("xarray", table, folder)).to_netcdf(path)
    elif kind == "several":
        table[:2].to_csv(folder / "1.csv", index=False)
        table[2:].to_csv(folder / "2.csv", index=False)
        return folder / "*.csv"
    elif kind == "datasets":
        return [as_arrays(table).isel(time=part) for part in (slice(1), slice(1, None))]
    elif kind == "xarray":
        return as_arrays(table) if "date" in table else table.set_index("station").to_xarray()
    elif kind == "ragged":
        return xr.Dataset({name: ("obs", column.to_numpy()) for name, column in table.items()})
    else:
        return table if kind == "frame" else as_geojson(table)
    return path


def readings(data):
    return sorted(data.values[~np.isnan(data.values)])


def sites(data):
    return sorted(set(data.sites))


TWICE = pd.concat([LONG, LONG[4:].assign(no2=[6.5, 7.5])], ignore_index=True)
UNPLACED = LONG.assign(lat=LONG["lat"].where(LONG["station"] == "A"))
MOVED = PLACES.assign(lon=[-8.0, -9])

# The arguments, the table, and a test of the result that fails without them.
EFFECTS = {
    "sites": ({"sites": MOVED}, LONG, lambda d: d.coords[:, 0].max() == -8),
    "value": ({"value": "o3"}, LONG, lambda d: readings(d)[0] == 10.5),
    "site": ({"site": "tag"}, LONG, lambda d: sites(d) == ["p", "q"]),
    "only": ({"only": {"batch": 1}}, LONG, lambda d: readings(d) == [0.5, 1.5, 3.5, 4.5, 5.5]),
    "coords": ({"coords": ("y", "x")}, LONG, lambda d: d.coords[0].tolist() == [3, 1]),
    "lonlat": ({"lonlat": False}, LONG, lambda d: d.coord_names == ("x", "y")),
    "timezone": ({"timezone": "Asia/Tokyo"}, LONG, lambda d: str(d.times.tz) == "Asia/Tokyo"),
    "missing": ({"missing": 0.5}, LONG, lambda d: readings(d)[0] == 1.5),
    "duplicates": ({"duplicates": "mean"}, TWICE, lambda d: readings(d)[3:] == [3.5, 5.5, 6.5]),
    "unlocated": ({"unlocated": "drop"}, UNPLACED, lambda d: sites(d) == ["A"]),
}

# A value, the kinds of source that it applies to, and there the error that shows that it does.
PARTIAL = {
    "time": ("never", KINDS, "no column 'never'"),
    "step": ("never", KINDS, "step.*never"),
    "censored": ("never", KINDS, "no column 'never'"),
    "limit": ("never", KINDS, "no column 'never'"),
    "variable": ("never", KINDS - ARRAYS, "no column 'never'"),
    "sheet": ("never", BOOK, "no sheet 'never'"),
    "header": (99, TEXT | BOOK, "header=99"),
    "names": (["a", "a"], TEXT | BOOK, "'a'"),
    "delimiter": ("-", TEXT, "cells|column"),
    "encoding": ("never", TEXT, "unknown encoding"),
    "decimal": (",", TEXT, "decimal mark is ','"),
}


def test_the_tables_above_leave_out_no_argument():
    apart = {"source", "scattered", "dayfirst"}
    assert set(inspect.signature(st.read).parameters) == {*EFFECTS, *PARTIAL, *apart}
    assert set(inspect.signature(read_sites).parameters) <= {*EFFECTS, *PARTIAL, "source"}


@pytest.mark.parametrize("kind", sorted(KINDS))
@pytest.mark.parametrize("name", EFFECTS)
def test_an_argument_takes_effect(name, kind, tmp_path):
    arguments, table, holds = EFFECTS[name]
    given = source(kind, table, tmp_path)
    for scattered, result in ((False, st.Panel), (True, st.Points)):
        arguments = {"value": "no2"} | arguments | {"scattered": scattered}
        if (name, kind) == ("duplicates", "datasets"):
            with pytest.raises(ValueError, match="duplicates="):
                st.read(given, **arguments)
        else:
            data = st.read(given, **arguments)
            assert isinstance(data, result) and holds(data)


@pytest.mark.parametrize("kind", sorted(KINDS))
@pytest.mark.parametrize("name", PARTIAL)
def test_an_argument_reaches_its_sources_and_is_named_for_the_others(name, kind, tmp_path):
    value, kinds, error = PARTIAL[name]
    given = source(kind, LONG, tmp_path)
    for scattered in (False, True):
        arguments = {name: value, "value": "no2", "scattered": scattered}
        if kind in kinds:
            with pytest.raises(ValueError, match=error):
                st.read(given, **arguments)
        elif (name, kind) == ("decimal", "excel"):  # it is for the cells that hold text
            assert readings(st.read(given, **arguments)) == LONG["no2"].tolist()
        else:
            with pytest.warns(st.ReadWarning, match=f"{name}= has no effect"):
                assert readings(st.read(given, **arguments)) == LONG["no2"].tolist()


@pytest.mark.parametrize("kind", sorted(KINDS))
def test_dayfirst_is_for_dates_in_text(kind, tmp_path):
    written = LONG.assign(date=LONG["date"].dt.strftime("%d/%m/%Y"))
    data = st.read(source(kind, written, tmp_path), value="no2", dayfirst=True)
    assert list(data.times) == list(DAYS)
    if kind not in TEXT | BOOK | {"geojson"}:
        with pytest.warns(st.ReadWarning, match="dayfirst= has no effect"):
            st.read(source(kind, LONG, tmp_path), value="no2", dayfirst=True)


@pytest.mark.parametrize("kind", ["text", "excel", "frame", "parquet", "geojson", "netcdf"])
def test_the_arguments_of_read_sites(kind, tmp_path):
    given = source(kind, PLACES, tmp_path)
    assert list(read_sites(given, site="tag").index) == ["p", "q"]
    assert np.isnan(read_sites(given, missing=3)["y"]["A"])
    for arguments in ({"coords": ("x", "y")}, {"lonlat": False}):
        with pytest.raises(ValueError, match="'A' has no coordinates"):
            read_sites(given, missing=3, **arguments)
    for name in ("sheet", "header", "names", "delimiter", "encoding", "decimal"):
        value, kinds, error = PARTIAL[name]
        if kind in kinds:
            with pytest.raises(ValueError, match=f"{error}|write degrees"):
                read_sites(given, coords=("x", "y"), **{name: value})
        elif (name, kind) != ("decimal", "excel"):
            with pytest.warns(st.ReadWarning, match=f"{name}= has no effect"):
                read_sites(given, **{name: value})


@pytest.mark.parametrize("arguments", [{"timezone": "UTC"}, {"step": 2}, {"dayfirst": True}])
@pytest.mark.parametrize("scattered", [False, True])
def test_arguments_of_time_are_named_where_there_is_none(arguments, scattered):
    with pytest.warns(st.ReadWarning, match=f"{next(iter(arguments))}= has no effect"):
        st.read(PLACES, value="x", scattered=scattered, **arguments)


def test_an_argument_may_serve_the_table_of_sites_alone(tmp_path):
    path = source("text", PLACES, tmp_path)
    assert st.read(as_arrays(LONG), path, "no2", encoding="cp1251", decimal=".").shape == (3, 2, 1)


def test_a_grid_is_cut_by_only_and_split_by_variable():
    axes = {"time": DAYS, "gas": ["no2", "o3"], "lat": [1.0, 2], "lon": [3.0, 4]}
    cube = xr.DataArray(np.arange(24.0).reshape(3, 2, 2, 2), axes, name="level")
    both = st.read(cube, variable="gas")
    assert list(both.variables) == ["no2", "o3"]
    np.testing.assert_array_equal(both.values[..., 1], cube.values[:, 1].reshape(3, 4))
    np.testing.assert_array_equal(st.read(cube, only={"gas": "o3"}).values, both.values[..., 1:])
    with pytest.warns(st.ReadWarning, match="site= has no effect"):
        st.read(cube, variable="gas", site="station")
    with pytest.raises(ValueError, match="time= names several parts"):
        st.read(cube, time=["time", "gas"])


def test_the_keys_of_a_dict_are_the_stations_or_are_named():
    own = {f"at {name}": rows[["date", "lon", "lat", "no2"]] for name, rows in LONG.groupby("tag")}
    assert sites(st.read(own)) == ["at p", "at q"]
    with pytest.warns(st.ReadWarning, match="keys 'early', 'late' are not taken"):
        st.read({"early": LONG[:2], "late": LONG[2:]}, value="no2")
