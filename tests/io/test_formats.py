"""Workbooks, NetCDF, large text, and the limits on size."""

import datetime
import gzip
import io
import zipfile

import netCDF4
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
import xlwt
from numpy.testing import assert_allclose, assert_array_equal

from stjax.data import ReadWarning, limits, read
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
