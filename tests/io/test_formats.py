"""Workbooks, NetCDF, large text, and the limits on size."""

import datetime
import gzip
import io
import re
import zipfile

import netCDF4
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
import xlwt
from numpy.testing import assert_allclose, assert_array_equal

from stjax.data import ReadWarning, limits, read, read_sites
from stjax.io.formats import bulk, text

pytestmark = pytest.mark.filterwarnings("ignore::stjax.data.ReadWarning")
SITES = pd.DataFrame({"station": ["A", "B", "007"], "lon": [1.0, 2, 3], "lat": [3.0, 4, 5]})
NAN = np.nan


def workbook(tmp_path, rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.active["XFD2"].number_format = "0.0"
    for cell in book.active["B"]:
        cell.number_format = "h:mm" if rows[0][1] == "time" else "General"
    book.save(tmp_path / "book.xlsx")
    return tmp_path / "book.xlsx"


def test_formulas_with_no_result_are_announced(tmp_path):
    with pytest.warns(ReadWarning, match="no saved result.*B3"):
        read(workbook(tmp_path, [["t", "A"], [1, 5], [2, "=B2+1"]]), SITES)


def test_a_workbooks_24_00(tmp_path):
    day = datetime.date(2005, 1, 31)
    data = read(workbook(tmp_path, [["date", "time", "A"], [day, 23 / 24, 1], [day, 1, 2]]), SITES)
    assert list(data.times) == list(pd.date_range("2005-01-31 23:00", periods=2, freq="h"))


def test_old_workbooks_and_archives(tmp_path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for at, row in enumerate([["date", "A"], [38353, 1.5], [38354, 2]]):
        sheet.write(at, 0, row[0], xlwt.easyxf(num_format_str="yyyy-mm-dd"))
        sheet.write(at, 1, row[1])
    book.save(tmp_path / "old.xls")
    with zipfile.ZipFile(tmp_path / "one.zip", "w") as archive:
        archive.writestr("data.csv", "date,A\n2005-01-01,1.5\n2005-01-02,2\n")
    members = gzip.compress(b"date,A\n2005-01-01,1.5\n") + gzip.compress(b"2005-01-02,2\n")
    for source in (tmp_path / "old.xls", tmp_path / "one.zip", io.BytesIO(members)):
        data = read(source, SITES)
        assert (data.times[0], data.values.ravel().tolist()) == (pd.Timestamp("2005"), [1.5, 2])


def netcdf(
    path,
    times=(0, 1, 2),
    units="days since 2020-01-01",
    *,
    kind="f8",
    cells=None,
    stored="f4",
    form="NETCDF4",
    calendar="standard",
    **attrs,
):
    with netCDF4.Dataset(path, "w", format=form) as file:
        file.createDimension("time", None)
        file.createDimension("station", 1)
        for name in ("lon", "lat"):
            file.createVariable(name, "f4", "station")[:] = 1
        time = file.createVariable("time", kind, "time")
        time[:] = times
        time.setncatts({"units": units, "calendar": calendar})
        variable = file.createVariable("v", stored, ("time", "station"))
        cells = range(len(times)) if cells is None else cells
        variable[: len(cells), 0] = list(cells)
        variable.setncatts(attrs)
    return path


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        (
            {"cells": [0, 1000], "stored": "i2", "scale_factor": 0.001, "add_offset": 273.0},
            [273, 274, NAN],
        ),
        ({"cells": [100, 251, 254], "stored": "u1", "valid_range": [0, 100]}, [100, NAN, NAN]),
        ({"cells": [-1, 0, 5], "valid_min": 0.0}, [NAN, 0, 5]),
        (
            {"cells": [1, 50, 51], "stored": "i2", "scale_factor": 0.1, "valid_max": 50},
            [0.1, 5, NAN],
        ),
        ({"cells": [1, 2]}, [1, 2, NAN]),
    ],
)
def test_what_cf_calls_missing(tmp_path, options, expected):
    path = netcdf(tmp_path / "a.nc", **options)
    for source in (path, xr.load_dataset(path), xr.load_dataset(path, decode_cf=False)):
        assert_allclose(read(source).values.ravel(), expected)


@pytest.mark.parametrize("form", ["CLASSIC", "64BIT_OFFSET", "64BIT_DATA"])
def test_a_classic_file_that_is_cut_short(tmp_path, form):
    path = netcdf(tmp_path / "a.nc", range(200), form=f"NETCDF3_{form}")
    assert read(path).shape == (200, 1, 1)
    path.write_bytes(path.read_bytes()[:-4])
    with pytest.raises(ValueError, match="cut short"):
        read(path)


@pytest.mark.parametrize(
    ("times", "units", "options", "first", "step"),
    [
        (44000 + np.arange(20) / 144, "days since 1900-01-01", {}, "2020-06-20", "10min"),
        (7000 + np.arange(20) / 24, "days since 2000-01-01", {"kind": "f4"}, "2019-03-02", "h"),
        ([11, 12, 13], "months since 1960-01-01", {}, "1960-12-01", "MS"),
        ([0, 1, 2], "years since 1960-1-1", {}, "1960-01-01", "YS"),
        ([0, 30, 60], "days since 2000-01-01", {"calendar": "360_day"}, "2000-01-01", "MS"),
        ([20200131, 20200201], "day as %Y%m%d.%f", {}, "2020-01-31", "D"),
        ([20200131.5, 20200201], "day as %Y%m%d.%f", {}, "2020-01-31 12:00", "12h"),
        ([201912, 202001], "", {"kind": "i4"}, "2019-12-01", "MS"),
    ],
)
def test_cf_times(tmp_path, times, units, options, first, step):
    data = read(netcdf(tmp_path / "a.nc", times, units, **options))
    assert list(data.times) == list(pd.date_range(first, periods=len(times), freq=step))


def test_cf_times_are_utc_and_a_calendar_is_named(tmp_path):
    for zone, hour in {"UTC": 2, "+02:00": 0}.items():
        path = netcdf(tmp_path / "a.nc", units=f"hours since 2020-07-01 00:00:00 {zone}")
        assert read(path, timezone="Europe/Berlin").times[0].hour == hour
    with pytest.raises(ValueError, match="calendar is 360_day"):
        read(netcdf(tmp_path / "a.nc", range(90), calendar="360_day"))


def test_stations_with_their_own_times(tmp_path):
    days = pd.date_range("2020-01-01", periods=2)
    places = {"lon": ("n", [1.0, 2]), "lat": ("n", [3.0, 4])}
    places["tag"] = ("n", ["A", "B"], {"cf_role": "timeseries_id"})
    samples = {"v": ("obs", [1.0, 3, 4]), "time": ("obs", days[[0, 1, 1]])}
    padded = np.array([days.to_numpy(), [days[1], "NaT"]], "datetime64[ns]")
    forms = [
        samples | {"count": ("n", [2, 1], {"sample_dimension": "obs"})},
        samples | {"owner": ("obs", [0, 0, 1], {"instance_dimension": "n"})},
        {"v": (("n", "obs"), [[1, 3], [4, NAN]]), "time": (("n", "obs"), padded)},
    ]
    sources = [xr.Dataset(form, places) for form in forms]
    sources[0].to_netcdf(tmp_path / "ragged.nc")
    xr.Dataset(
        {"v": ("time", [1.0, 3])}, {"time": days, "lon": 1, "lat": 3, "station": "A"}
    ).to_netcdf(tmp_path / "s1.nc")
    xr.Dataset(
        {"v": ("time", [4.0])}, {"time": days[1:], "lon": 2, "lat": 4, "station": "B"}
    ).to_netcdf(tmp_path / "s2.nc")
    for source in (*sources, tmp_path / "ragged.nc", tmp_path / "s?.nc"):
        data = read(source)
        assert (list(data.sites), data.coords.tolist()) == (["A", "B"], [[1, 3], [2, 4]])
        assert_array_equal(data.values[:, :, 0], [[1, NAN], [3, 4]])


def test_files_of_several_periods(tmp_path):
    paths = [netcdf(tmp_path / f"{at}.nc", times) for at, times in enumerate([(2, 3), (0, 1)])]
    assert read(paths).values.ravel().tolist() == [0, 1, 0, 1]


def long_text():
    rng = np.random.default_rng(0)
    hours = pd.date_range("2020-01-01", periods=600, freq="h").strftime("%FT%H:%M")
    rows = [
        f"{t},{s},{rng.normal()!r},{rng.integers(9)},ok" for t in hours for s in SITES["station"]
    ]
    return ["time,station,v,cloud,state", *rows]


def changed(line):
    return lambda rows: [*rows[:1400], *line(rows), *rows[1401:]]


CHANGES = {
    "clean": lambda rows: rows,
    "semicolons": lambda rows: [row.replace(",", ";").replace(".", ",") for row in rows],
    "spaces": lambda rows: [" " + row.replace(",", "  ") for row in rows],
    "titles": lambda rows: ["Readings", "", *rows, "End,,,,"],
    "trailing": lambda rows: [rows[0], *(row + "," for row in rows[1:])],
    "quoted": lambda rows: [row.replace("ok", '"ok, é"') for row in rows],
    "interrupted": changed(lambda rows: ["", ",,,,", "# note", rows[0], rows[1400]]),
    "wrapped": changed(lambda rows: [rows[1400].replace("ok", '"o\nk"')]),
    "marker": changed(lambda rows: [rows[1400][:17] + "B,n/A,1,ok"]),
    "word": changed(lambda rows: [rows[1400][:17] + "B,high,1,ok"]),
    "short": changed(lambda rows: [rows[1400][:20]]),
    "twice": changed(lambda rows: [rows[5]]),
}


@pytest.mark.parametrize("change", CHANGES)
def test_text_read_in_bulk_is_the_same_as_cell_by_cell(monkeypatch, change):
    content = "\n".join(CHANGES[change](long_text()))

    def outcome():
        try:
            return read(io.StringIO(content), SITES, "v").to_frame().to_csv()
        except ValueError as error:
            return str(error)

    expected = outcome()
    assert ("line 1401" in expected) == (change in ("word", "short", "twice"))
    monkeypatch.setattr(text, "LARGE", 0)
    monkeypatch.setattr(bulk, "_BLOCK", 20_000)
    if change != "wrapped":
        monkeypatch.setattr(limits, "MAX_IRREGULAR_BYTES", 0)
    assert outcome() == expected


def test_sizes_are_refused_before_the_content_is_parsed(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_ROWS", 100)
    monkeypatch.setattr(limits, "MAX_SHEET_BYTES", 100)
    monkeypatch.setattr(text, "LARGE", 0)
    monkeypatch.delattr(pd, "read_parquet")
    sources = [
        io.BytesIO(pd.DataFrame({"A": np.zeros(101)}).to_parquet()),
        io.StringIO("\n".join(long_text())),
        netcdf(tmp_path / "a.nc", range(101)),
        workbook(tmp_path, [["t", "A"], [1, 5]]),
    ]
    for source in sources:
        with pytest.raises(ValueError, match=r"limit (is|of) 100\b"):
            read(source, SITES)


def test_stored_numbers_and_booleans_keep_their_values(tmp_path):
    path = workbook(tmp_path, [["t", "A"], [1, 1.234], [2, "2,5"], [3, True], [4, False]])
    mixed = pd.DataFrame({"t": [1, 2, 3, 4], "A": [1.234, "2,5", True, False]})
    for source in (path, mixed):
        for decimal in (None, ","):
            assert read(source, SITES, decimal=decimal).values.ravel().tolist() == [
                1.234,
                2.5,
                1,
                0,
            ]


def test_formulas_are_seen_under_a_namespace_prefix(tmp_path):
    path, prefixed = workbook(tmp_path, [["t", "A"], [1, 5], [2, "=B2+1"]]), io.BytesIO()
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(prefixed, "w") as new:
        for name in old.namelist():
            xml = old.read(name)
            if "worksheets" in name:
                xml = re.sub(rb"<(/?)(?=\w)", rb"<\1x:", xml).replace(b"xmlns=", b"xmlns:x=")
            new.writestr(name, xml)
    with pytest.warns(ReadWarning, match="no saved result.*B3"):
        read(io.BytesIO(prefixed.getvalue()), SITES)


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_netcdf_may_be_gzipped_or_open(tmp_path, form):
    content = netcdf(tmp_path / "a.nc", units="months since 2020-01-01", form=form).read_bytes()
    (tmp_path / "a.nc.gz").write_bytes(gzip.compress(content))
    for source in (tmp_path / "a.nc.gz", io.BytesIO(content)):
        assert read(source).values.ravel().tolist() == [0, 1, 2]


def test_each_netcdf_file_is_decoded_by_its_own_attributes(tmp_path):
    packed = {"stored": "i2", "scale_factor": 0.001, "add_offset": 273.0}
    first = netcdf(tmp_path / "a.nc", (0, 1), "months since 2020-01-01", cells=[1000], **packed)
    second = netcdf(tmp_path / "b.nc", (0, 1), "months since 2020-03-01", cells=[5, 9], valid_max=8)
    for sources in ([first, second], [second, first]):
        data = read(sources)
        assert list(data.times) == list(pd.date_range("2020-01", periods=4, freq="MS"))
        assert_allclose(data.values.ravel(), [274, NAN, 5, NAN])


def grid_on(day, kind=float, units="K"):
    axes = {"lat": np.array([50.1, 50.2], kind), "lon": np.array([8.1, 8.3], kind)}
    cells = xr.DataArray(np.full((2, 2), float(day)), axes, name="t", attrs={"units": units})
    return cells.expand_dims(time=[pd.Timestamp(2020, 1, day)])


def test_files_share_a_grid_whatever_its_precision_and_their_units_are_compared():
    data = read([grid_on(1, "f4"), grid_on(2, units="kelvin")])
    assert_array_equal(data.values[..., 0], [[1] * 4, [2] * 4])
    assert data.coords[0].tolist() == [8.1, 50.1]
    with pytest.warns(ReadWarning, match="'t' has the units 'K' in .* and 'degC' in"):
        read([grid_on(1), grid_on(2, units="degC")])


def test_units_of_degrees_count_in_every_cf_layout():
    points = xr.Dataset(
        {
            "time": ("obs", pd.date_range("2020-01-01", periods=3)),
            "x": ("obs", [8.0, 9, 10], {"units": "degrees_east"}),
            "y": ("obs", [50.0, 51, 52], {"units": "degrees_north"}),
            "v": ("obs", [1.0, 2, 3]),
        }
    )
    for source in (points, points.drop_vars("time")):
        assert read(source, value="v").lonlat and read(source, value="v", coords=("x", "y")).lonlat
        assert not read(source, value="v", lonlat=False).lonlat


def test_a_raster_of_sites_is_decoded():
    raster = grid_on(1).isel(time=0, drop=True).to_dataset()
    raster["t"].attrs["scale_factor"] = 0.5
    raster["lat_bnds"] = ("lat", "nv"), np.zeros((2, 2))
    assert read_sites(raster)["t"].tolist() == [0.5] * 4


@pytest.mark.parametrize("rival", ["code", "name", "nr"])
def test_the_row_numbers_of_geopandas_are_not_taken_for_ids(rival):
    features = [
        {
            "id": str(row),
            "properties": {rival: row + 1},
            "geometry": {"type": "Point", "coordinates": [row + 1, 50]},
        }
        for row in range(3)
    ]
    sites = {"type": "FeatureCollection", "features": features}
    table = pd.DataFrame({"t": [0, 0], "station": [1, 2], "v": [5.0, 6]})
    for given in (sites, read_sites(sites)):
        assert read(table, given).coords[:, 0].tolist() == [1, 2]
    assert list(read_sites(sites, site="id").index) == ["0", "1", "2"]


def test_two_columns_that_hold_the_ids_in_other_rows_are_named():
    sites = pd.DataFrame({"id": [0, 1, 2], "code": [1, 2, 3], "x": [1, 2, 3], "y": 1})
    with pytest.warns(ReadWarning, match="'id' is taken for the ids, though 'code'"):
        read(pd.DataFrame({"t": [0, 0], "station": [1, 2], "v": [5.0, 6]}), sites)


@pytest.mark.parametrize(
    "options", [{}, {"use_dictionary": False, "column_encoding": {"note": "DELTA_BYTE_ARRAY"}}]
)
def test_parquet_is_measured_as_it_will_unpack(tmp_path, monkeypatch, options):
    table = pd.DataFrame({"t": range(200), "A": 1.0, "note": "x" * 1000})
    table.to_parquet(tmp_path / "a.parquet", **options)
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 210_000)
    assert read(tmp_path / "a.parquet", SITES).shape == (200, 1, 1)
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 190_000)
    with pytest.raises(ValueError, match="more than the limit"):
        read(tmp_path / "a.parquet", SITES)


@pytest.mark.parametrize(
    ("head", "name"),
    [
        (b"SQLite format 3\0\x10\0", "GeoPackage"),
        ((9994).to_bytes(4) + bytes(96), "shapefile"),
        (b"II*\0\x08\0\0\0", "GeoTIFF"),
        (b"GRIB\0\0\0\x02", "GRIB"),
        (b'<?xml version="1.0"?>\n<kml>', "KML"),
        (b"NCOLS 4\nNROWS 2\n", "ASCII grid"),
    ],
)
def test_a_format_that_is_not_read_is_named(tmp_path, head, name):
    (tmp_path / "layer").write_bytes(head)
    with zipfile.ZipFile(tmp_path / "layer.zip", "w") as archive:
        archive.writestr("layer.shp", head)
        archive.writestr("layer.prj", "")
    for source in (tmp_path / "layer", tmp_path / "layer.zip", io.BytesIO(gzip.compress(head))):
        with pytest.raises(ValueError, match=f"{name}.*does not read; save it as"):
            read_sites(source)
