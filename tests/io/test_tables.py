"""Headers, footers, repeated rows, stations and several files."""

import io
import json
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from stjax.data import ReadWarning, read, read_sites

pytestmark = pytest.mark.filterwarnings("ignore::stjax.data.ReadWarning")
SITES = "station,lon,lat\nA,1,3\nB,2,4\n"
BODY = "2005-01-01,1,2\n2005-01-02,3,4\n"
LONG = ["A,2005-01-01,1", "B,2005-01-01,2", "A,2005-01-02,3", "B,2005-01-02,4"]


def load(text, sites=SITES, **options):
    return read(io.StringIO(text), sites and io.StringIO(sites), **options)


def lines(header, rows, pattern="{}"):
    return "\n".join([header, *(pattern.format(row, n=n + 1) for n, row in enumerate(rows))]) + "\n"


def assert_right(data):
    assert list(data.times) == list(pd.date_range("2005-01-01", periods=2))
    assert data.values[:, :, 0].tolist() == [[1, 2], [3, 4]]
    assert data.coords.tolist() == [[1, 3], [2, 4]]


TRIPLES = "2005-01-01,1,V,ppb,2,P,ppb\n2005-01-02,3,V,ppb,4,V,ppb\n"
TABLES = {
    "end": f"date,A,B\n{BODY}End,,\n",
    "totals": f"date,A,B\n{BODY}Total,4,6\nMean,2,3\nDays with data,2,2\n",
    "legend": f"date,A,B\n{BODY}\nLegend\nM,Missing\nE,Estimated\n",
    "long total": lines("station,date,v", LONG) + "Total,,10\n",
    "total column": "date,A,B,Total\n2005-01-01,1,2,3\n2005-01-02,3,4,7\n",
    "formats": lines("site_no,datetime,v\n15s,20d,14n", LONG),
    "units": lines("station,date,v\ntext,ISO,m3/s", LONG),
    "logger": f"TOA5,mast,CR1000,12\nTIMESTAMP,A,B\nTS,degC,degC\n,Avg,Avg\n{BODY}",
    "names above": f"Hourly\n,A,,,B,,\nDate,NO2,Status,Unit,NO2,Status,Unit\n{TRIPLES}",
    "names below": f"Date,NO2,NO2\n,A,B\n{BODY}",
    "status": f"Date,A,Status,Unit,B,Status,Unit\n{TRIPLES}",
    "details": f"Site Name,A,B\nLatitude,3,4\nLongitude,1,2\nDate,NO2,NO2\n{BODY}",
    "pandas levels": f"kind,no2,no2\nstation,A,B\ndate,,\n{BODY}",
    "suffixes": f"date,A_no2,B_no2\n{BODY}",
    "counter": lines("id,monitor,date,v", LONG, "{n},{}"),
    "wide counter": lines("id,date,A,B", BODY.split(), "{n},{}"),
    "known word as data": lines("point,Start,v,kind,empty", LONG, "{},day,"),
    "commented header": lines("# readings\n#who,when,v", LONG),
}


@pytest.mark.parametrize("name", TABLES)
def test_what_surrounds_the_readings(name):
    assert_right(load(TABLES[name]))


def test_places_from_the_table_itself():
    assert_right(load(TABLES["details"], None))
    rows = [row + (",1,3" if row[0] == "A" else ",2,4") for row in LONG]
    with pytest.warns(ReadWarning, match="'id' is taken to number the rows, and 'monitor'"):
        data = load(lines("id,monitor,date,v,lon,lat", rows, "{n},{}"), None, value="v")
    assert_right(data)
    assert list(data.sites) == ["A", "B"]


def test_no_header_and_ids_in_parts():
    assert_right(load("\n".join(LONG), names=["station", "date", "v"]))
    text = lines("state,num,date,v", LONG, "06,{}")
    assert_right(
        load(text, SITES.replace("\nA", "\n06-A").replace("B", "06-B"), site=["state", "num"])
    )


def test_frames_with_levels_masks_and_margins():
    columns = pd.MultiIndex.from_product([["no2", "o3"], ["B", "A"]])
    values = np.ma.masked_equal([[2, 1, 6, -9999], [4, 3, 8, 7]], -9999)
    frame = pd.DataFrame(values, pd.date_range("2005-01-01", periods=2), columns)
    for source in (frame, frame.swaplevel(axis=1).convert_dtypes()):
        data = read(source, io.StringIO(SITES)).select(sites=["A", "B"])
        assert_right(data)
        assert_array_equal(data.select(variables="o3").values.ravel(), [np.nan, 6, 7, 8])
    totalled = pd.read_csv(io.StringIO(f"date,A,B\n{BODY}All,4,6\n"), index_col=0)
    assert_right(read(totalled, io.StringIO(SITES)))


def stacked(column, first="pm25", second="o3"):
    rows = [f"{row},{first},ug" for row in LONG] + [f"{row}0,{second},ppm" for row in LONG]
    return lines(f"station,date,value,{column},units", rows)


@pytest.mark.parametrize("column", ["parameter", "Pollutant", "ELEMENT", "Parameter Name"])
def test_a_column_that_names_the_variable(column):
    with pytest.warns(ReadWarning, match=f"'{column}' is taken to name the variables"):
        data = load(stacked(column))
    assert_right(data)
    assert list(data.variables) == ["pm25", "o3"]
    assert load(stacked(column), value="o3").values.ravel().tolist() == [10, 20, 30, 40]
    wide = load(f"date,{column},A,B\n2005-01-01,a,1,2\n2005-01-01,b,3,4\n")
    assert wide.values.tolist() == [[[1, 3], [2, 4]]]


@pytest.mark.parametrize("levels", [("x", "y"), ("1", "2"), ("0.5", "1.5")])
def test_averaging_is_not_advised_for_rows_that_a_column_tells_apart(levels):
    text = stacked("kind", *levels).replace("ppm", "ug")
    with pytest.raises(ValueError, match=r"column 'kind' tells apart.*variable='kind'") as caught:
        load(text, value="value")
    assert "mean" not in str(caught.value)
    assert_right(load(text, value="value", only={"kind": levels[0]}))
    assert list(load(text, value="value", variable="kind").variables) == list(levels)
    with pytest.warns(ReadWarning, match="differ in 'kind'"):
        load(text, value="value", duplicates="mean")


def test_mixed_units_are_announced():
    with pytest.warns(ReadWarning, match="'ppb', 'ppm'"):
        load("station,date,v,unit\nA,2005-01-01,1,ppb\nB,2005-01-01,2,ppm\n")


def test_99_is_doubted_only_far_from_the_rest():
    with pytest.warns(ReadWarning, match="line 3.*missing=99"):
        load("t,A\n1,1.2\n2,99.00\n3,2.8\n")
    with warnings.catch_warnings(action="error"):
        assert load("t,A\n1,60\n2,99\n3,85\n").values[1].item() == 99


def test_ids_that_lost_their_zeros():
    with pytest.warns(ReadWarning, match="'001'.*taken for '1'"):
        assert_right(load(f"date,001,020\n{BODY}", "station,lon,lat\n20,2,4\n1,1,3\n"))


@pytest.mark.parametrize(
    "stations",
    [
        "Stations_id geoBreite geoLaenge Stationsname Land\n----- ---- ---- ---- ----\n"
        "   11   3.0   1.0 Bad Aue an der Ach   Bayern\n"
        "   12   4.0   2.0 Ulm                  Hessen\n",
        "ID  STATION NAME   ICAO  LAT  LON\n11  NEW TOWN             3.0  1.0\n"
        "12  OLD FORT HILL  KOFH  4.0  2.0\n",
    ],
)
def test_aligned_lists(stations):
    assert_right(load(f"date,11,12\n{BODY}", stations))


def test_geojson():
    features = [
        {
            "type": "Feature",
            "id": name,
            "properties": {"h": 5},
            "geometry": {"type": "Point", "coordinates": point},
        }
        for name, point in {"B": [2, 4, 90], "A": [1, 3]}.items()
    ]
    content = {"type": "FeatureCollection", "features": features}
    assert_right(load(f"date,A,B\n{BODY}", json.dumps(content)))
    projected = content | {"crs": {"type": "name", "properties": {"name": "EPSG:25832"}}}
    assert list(read_sites(projected)) == ["h", "x", "y"]
    with pytest.raises(ValueError, match="a polygon needs three or more vertices"):
        read_sites(io.StringIO(json.dumps(content).replace("Point", "Polygon")))
    with pytest.raises(ValueError, match="is JSON but"):
        read_sites(io.StringIO('[{"a": 1}]'))


@pytest.mark.parametrize(
    ("pattern", "placed"),
    [
        ("station,date,v\n{s},2005-01-01,{a}\n{s},2005-01-02,{b}\n", False),
        ("date,v\n2005-01-01,{a}\n2005-01-02,{b}\n", False),
        ("date,{s}\n2005-01-01,{a}\n2005-01-02,{b}\n", False),
        ("Latitude:;{b}\nLongitude:;{a}\ndate;v\n2005-01-01;{a}\n2005-01-02;{b}\n", True),
    ],
)
def test_a_file_for_each_station(tmp_path, pattern, placed):
    paths = {name: tmp_path / f"daily_{name}_2005.csv" for name in "AB"}
    for at, (name, path) in enumerate(paths.items()):
        path.write_text(pattern.format(s=name, a=1 + at, b=3 + at))
    for source in (list(paths.values()), tmp_path / "daily_*.csv", paths):
        assert_right(read(source, None if placed else io.StringIO(SITES)))


def test_faults_name_their_file(tmp_path):
    (tmp_path / "A.csv").write_text("date,v\n2005-01-01,1\n")
    (tmp_path / "B.csv").write_text("date,v\n2005-01-01,1\n2005-13-45,2\n")
    with pytest.raises(ValueError, match=r"B\.csv, line 3"):
        read(tmp_path / "*.csv", io.StringIO(SITES))
    with pytest.raises(ValueError, match="no file matches"):
        read(tmp_path / "*.txt")
