import gzip
import io
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from stjax.data import Points, ReadWarning, find_coordinates, limits, read, read_sites

IDS = ["007", "7", "NA", "=1+1"]
STATIONS = """station,lon,lat,town
007,8.5,47.25,Zürich
7,-6.125,46.5,Genève
NA,9.5,45.5,Säntis
=1+1,7.5,44.5,Bern
"""
WIDE = """date,007,7,NA,=1+1
2005-01-12,1.5,-2.25,1013.5,0
2005-01-13,,3.125,998,1
2005-01-15,0.5,4,1200.75,
"""
ROWS = [line.split(",") for line in WIDE.splitlines()[1:]]
LONG = "date,station,value\n" + "".join(
    f"{row[0]},{name},{cell}\n" for row in ROWS for name, cell in zip(IDS, row[1:], strict=True)
)
NAN = np.nan
VALUES = [[1.5, -2.25, 1013.5, 0], [NAN, 3.125, 998, 1], [NAN] * 4, [0.5, 4, 1200.75, NAN]]


def file(content):
    return io.BytesIO(content.encode() if isinstance(content, str) else content)


def load(data=WIDE, stations=STATIONS, **options):
    return read(file(data), None if stations is None else file(stations), **options)


def assert_clean(panel):
    assert list(panel.times) == list(pd.date_range("2005-01-12", periods=4))
    assert sorted(panel.sites) == sorted(IDS)
    panel = panel.select(sites=IDS)
    assert_array_equal(panel.values[:, :, 0], VALUES)
    assert_array_equal(panel.coords, [[8.5, 47.25], [-6.125, 46.5], [9.5, 45.5], [7.5, 44.5]])
    assert panel.lonlat


def reverse_rows(text):
    header, *rows = text.splitlines()
    return "\n".join([header, *rows[::-1]])


def as_frame(text):
    return pd.read_csv(
        io.StringIO(text), dtype={"station": str}, keep_default_na=False, na_values=[""]
    )


def as_excel(text):
    frame, buffer = as_frame(text), io.BytesIO()
    if "date" in frame:
        frame["date"] = pd.to_datetime(frame["date"])
    with pd.ExcelWriter(buffer, engine="openpyxl") as writer:
        frame.to_excel(writer, index=False, startrow=2, startcol=1)
        sheet = writer.sheets["Sheet1"]
        sheet["A1"] = "Air quality"
        for cell in (cell for row in sheet for cell in row if cell.data_type == "f"):
            cell.data_type = "s"
    return buffer.getvalue()


SAVINGS = {
    "clean": lambda text: text,
    **{
        name: lambda text, name=name: text.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-be")
    },
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "tabs": lambda text: text.replace(",", "\t"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "declared separator": lambda text: "sep=|\n" + text.replace(",", "|"),
    "titles": lambda text: "Air quality, 2005\nSource:,the agency\n\n" + text + "\nSource: EEA\n",
    "comments": lambda text: "# a, b, c, d, e\n" + text + "# end\n",
    "blank rows": lambda text: text.replace("\n", "\n\n,,\n"),
    "spaces": lambda text: text.replace(",", " ,\xa0"),
    "trailing commas": lambda text: text.replace("\n", ",,\n"),
    "upper case": str.upper,
    "lower case": str.lower,
    "reversed": reverse_rows,
    "markers": lambda text: re.sub(r",(?=[,\n])", ",n/a", text),
    "quoted": lambda text: re.sub(r"[^,\n]+", r'"\g<0>"', text),
    "row numbers": lambda text: as_frame(text).to_csv(),
    "gzip": lambda text: gzip.compress(text.encode()),
    "excel": as_excel,
    "parquet": lambda text: as_frame(text).to_parquet(),
}


@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize("data", [WIDE, LONG], ids=["wide", "long"])
def test_every_way_of_saving_gives_the_clean_panel(data, saving):
    save = SAVINGS[saving]
    assert_clean(load(save(data)))
    if saving != "lower case":  # the stations file gives the ids their spelling
        assert_clean(load(data, save(STATIONS)))


@pytest.mark.parametrize(
    "spelling",
    [
        *("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y/%m/%d", "%Y%m%d", "%d-%b-%y", "%d %B %Y"),
        *("%a %b %d %Y", "%Y-%m-%dT00:00:00.000", "%m/%d/%Y 12:00 AM", "%d.%m.%y", "%Y-%j"),
    ],
)
def test_date_spellings(spelling):
    assert_clean(load(re.sub(r"2005-\S{5}", lambda m: f"{pd.Timestamp(m[0]):{spelling}}", WIDE)))


@pytest.mark.parametrize(
    ("header", "first", "second", "expected"),
    [
        ("month", "12.2004", "01.2005", ["2004-12-01", "2005-01-01"]),
        ("month", "2004.12", "2005.01", ["2004-12-01", "2005-01-01"]),
        ("month", "200412", "200501", ["2004-12-01", "2005-01-01"]),
        ("month", "Dez 2004", "Jan 2005", ["2004-12-01", "2005-01-01"]),
        ("year,quarter", "2004,Q4", "2005,Q1", ["2004-10-01", "2005-01-01"]),
        ("year,week", "2004,53", "2005,1", ["2004-12-27", "2005-01-03"]),
        ("year,doy", "2004,366", "2005,1", ["2004-12-31", "2005-01-01"]),
    ],
)
def test_periods_run_on_into_the_new_year(header, first, second, expected):
    assert list(load(f"{header},7\n{first},1\n{second},2").times) == list(pd.to_datetime(expected))


def test_other_layouts():
    parts = WIDE.replace("date", "Year,Month,Day").replace("2005-01-", "2005,Jan,")
    assert_clean(load(parts))
    stations = as_frame(STATIONS)
    assert_clean(read(as_frame(LONG).merge(stations)))
    assert_clean(read(as_frame(LONG).set_index(["date", "station"])["value"], stations))
    assert_clean(load(LONG.replace("date,station", "when,who")))
    wide = as_frame(WIDE).set_index("date")
    assert_clean(read(wide.rename_axis(None), stations.set_index("station").rename_axis(None)))
    assert_clean(read(stations.join(wide.T, on="station")))
    header, body = WIDE.split("\n", 1)
    assert_clean(load(f"{header}\nlon,8.5,-6.125,9.5,7.5\nlat,47.25,46.5,45.5,44.5\n{body}", None))
    assert_clean(load(f"{header}\n,ppb,ppb,ppb,ppb\n{body}"))
    assert_clean(load(WIDE, STATIONS.replace("-6.125", "6°7'30″W").replace("47.25", "47.25N")))
    with pytest.warns(ReadWarning, match="'remarks'"):
        noted = read(wide.assign(remarks=["ok", None, "storm"]), stations)
    assert noted.covariate("remarks").ravel().tolist() == ["ok", None, None, "storm"]


def test_a_long_tables_other_columns_are_covariates():
    frame = as_frame(LONG).assign(height=[1, 2, 3, 4] * 3, sun=np.repeat([5, 6, 7], 4), u=range(12))
    frame.loc[0, "height"] = np.nan
    panel = read(frame, as_frame(STATIONS), "value")
    assert panel.covariate("height").tolist() == [[1, 2, 3, 4]]
    assert_array_equal(panel.covariate("sun").ravel(), [5, 6, NAN, 7])
    assert panel.covariate("u")[3].tolist() == [8, 9, 10, 11]
    assert read(frame, as_frame(STATIONS), ["u", "value"]).values[0, 1].tolist() == [1, -2.25]
    assert_clean(read(panel.to_frame(), value="value"))
    with pytest.raises(ValueError, match=r"'height', 'sun', 'u'.*value="):
        read(frame, as_frame(STATIONS))


def test_time_zones():
    hours = pd.date_range("2021-10-31", periods=6, freq="h", tz="Europe/Berlin")
    stated = "time,7\n" + "".join(f"{time.isoformat()},{i}\n" for i, time in enumerate(hours))
    assert list(load(stated).times) == list(hours)
    local = re.sub(r"\+0\d:00", "", stated)
    panel = load(local, timezone="Europe/Berlin")
    assert (list(panel.times), panel.values.ravel().tolist()) == (list(hours), list(range(6)))
    with pytest.raises(ValueError, match="timezone="):
        load(local)
    with pytest.raises(ValueError, match="happens twice"):
        load(reverse_rows(local), timezone="Europe/Berlin")


@pytest.mark.parametrize(("column", "cells"), [("hour", (23, 24)), ("time", ("23:00", "24:00"))])
def test_date_and_hour_in_two_columns(column, cells):
    panel = load(f"date,{column},7\n2005-01-31,{cells[0]},1\n2005-01-31,{cells[1]},2\n")
    assert list(panel.times) == list(pd.date_range("2005-01-31 23:00", periods=2, freq="h"))


@pytest.mark.parametrize(
    ("data", "message", "remedy", "values"),
    [
        ("date,7\n01/02/2005,1\n01/03/2005,2", "line 2.*dayfirst=", {"dayfirst": True}, [1, 2]),
        ("t,7\n1,1\n2,2\n1,3", "line 4.*line 2.*duplicates=", {"duplicates": "mean"}, [2, 2]),
        ("t,id,v\n1,7,1\n1,7,3", "station '7' at 1", {"duplicates": "last"}, [3]),
        ("t,7\n1,1\n2,-9999", "line 3, column '7'.*missing=-9999", {"missing": -9999}, [1, NAN]),
        ("t,7\n1,1\n2,-9999", r"missing=\[\]", {"missing": []}, [1, -9999]),
        ("t,7\n1,1\n2,9.96921e36", "marker", {"missing": 9.96921e36}, [1, NAN]),
        ("t,7\n1,1\n2,M", "line 3.*'M'.*missing=", {"missing": "M"}, [1, NAN]),
        ('t,7\n1,"1,234"\n2,5', "line 2.*decimal=", {"decimal": "."}, [1234, 5]),
        ("t;7\n1;1.234\n2;5", "line 2.*decimal=", {"decimal": ","}, [1234, 5]),
        ("t,7,X9\n1,1,2", "'X9' is in the data but not.*unlocated=", {"unlocated": "drop"}, [1]),
        ("date,7\n38353,1\n38354,2", "spreadsheet.*time=", {"time": "date"}, [1, 2]),
        ("Пыль\nt,7\n1,1".encode("cp1251"), "line 1.*encoding=", {"encoding": "cp1251"}, [1]),
    ],
)
def test_what_is_ambiguous_names_the_argument_that_settles_it(data, message, remedy, values):
    with pytest.raises(ValueError, match=message):
        load(data)
    assert_array_equal(load(data, **remedy).values.ravel(), values)


def test_uneven_times_are_points_unless_a_panel_is_asked_for():
    text = "t,7\n0,1\n2,2\n5,3"
    with pytest.warns(ReadWarning, match="not evenly spaced"):
        assert isinstance(load(text), Points)
    with pytest.raises(ValueError, match=r"uneven.*step="):
        load(text, scattered=False)
    assert_array_equal(load(text, step=1).values.ravel(), [1, NAN, 2, NAN, NAN, 3])


@pytest.mark.parametrize(
    ("data", "stations", "message"),
    [
        ("", STATIONS, "is empty"),
        ("date,7\n", STATIONS, "no rows"),
        (WIDE.split("\n", 1)[1], STATIONS, "no header"),
        (WIDE[:-10], STATIONS, "line 4: 3 cells"),
        (WIDE.replace("3.125", "3,125"), STATIONS, "line 3: 6 cells"),
        (WIDE.replace("3.125", '"3.125'), STATIONS, "line 3: a quotation mark"),
        (WIDE.replace("3.125", '"3,5"'), STATIONS, "line 3.*'3,5' is not a number"),
        (WIDE.replace("01-13", "02-30"), STATIONS, "line 3.*'2005-02-30' is not a time"),
        (WIDE.replace("2005-01-13", ""), STATIONS, "line 3.*time is missing"),
        (WIDE.replace("2005-01-15", "9005-01-15"), STATIONS, "9005-01-15.*mistyped"),
        (WIDE.replace("2005", "05"), STATIONS, "two-digit years"),
        ("date,7\n13/01/2005,1\n01/14/2005,2", STATIONS, "another order"),
        (WIDE.replace("NA", "7"), STATIONS, "two columns called '7'"),
        (WIDE, None, "sites="),
        (WIDE, STATIONS.replace("007,", "0007,"), "'007'.*ids are text"),
        (WIDE, STATIONS.replace("9.5", ""), "'NA' has no coordinates"),
        (WIDE, STATIONS.replace("45.5", "123"), "'NA'.*swapped"),
        (WIDE, STATIONS + "7,1,1,Chur", "line 6: station '7' is already on line 3"),
        (WIDE, STATIONS.replace("lon,lat", "a,b"), "coords="),
        ("t,id,x,y,v\n1,a,0,0,1\n2,a,0,1,2", None, "line 3: station 'a' is at"),
        (b"PK\x03\x04 and no more", STATIONS, "damaged"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", STATIONS, "text"),
    ],
)
def test_bad_input_gets_one_line_that_names_the_cause(data, stations, message):
    with pytest.raises(ValueError, match=message) as caught:
        load(data, stations)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("stations", "message", "first"),
    [
        (STATIONS.encode("cp1252"), "line 2.*encoding=", "Zürich"),
        (STATIONS.encode().replace("è".encode(), b"\xe8"), "line 3.*encoding=", "Zürich"),
        (STATIONS.replace("Säntis", "BERN"), "'BERN' and 'Bern'", "Zürich"),
        ("id,x,y,town\n7,0,0,40 m\n8,1,1,3.5 m", "remove the unit", "40 m"),
        ("id,x,y,town\n7,0,0,4\n8,1,1,5\n9,2,2,6?", "line 4.*kept as text", "4"),
    ],
)
def test_assumptions_about_text_are_announced(stations, message, first):
    with pytest.warns(ReadWarning, match=message):
        assert read_sites(file(stations))["town"].iloc[0] == first


def test_sheets_extras_and_paths(tmp_path, monkeypatch):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as writer:
        as_frame("id,x,y\na,0,0").to_excel(writer, sheet_name="sites", index=False)
        as_frame("t,a\n1,5").to_excel(writer, sheet_name="data", index=False)
    with pytest.raises(ValueError, match=r"book.xlsx.*'sites', 'data'.*sheet="):
        read(path)
    assert read(path, read_sites(path, sheet=0), sheet="data").values.item() == 5
    with pytest.raises(ValueError, match=r"cannot open.*absent\.csv"):
        read(tmp_path / "absent.csv")
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    for extra, content in {
        "excel": path.read_bytes(),
        "parquet": b"PAR1\0",
        "netcdf": b"CDF\x01",
    }.items():
        path.write_bytes(content)
        with pytest.raises(ValueError, match=rf"stjax\[{extra}\]"):
            read(path)


def test_size_limits(monkeypatch):
    monkeypatch.setattr(limits, "MAX_CELLS", 10)
    with pytest.raises(ValueError, match="12 cells, and the limit is 10"):
        load(LONG)
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 150)
    with pytest.raises(ValueError, match="limit of 150 bytes"):
        load(gzip.compress(b"0" * 10_000))


def test_tables_of_places():
    text = "x,y,Latitude (°N),Longitude,zinc\n10,20,51,5,3\n30,40,52,6,4\n"
    table = read_sites(file(text))
    assert list(table.index) == [0, 1]
    assert find_coordinates(table) == (("Longitude", "Latitude (°N)"), True)
    assert find_coordinates(table, lonlat=False) == (("x", "y"), False)
    assert list(read_sites(file(STATIONS)).index) == IDS
    assert load(text, None).coords.tolist() == [[5, 51], [6, 52]]
    planar = load(text, None, coords=("x", "y"))
    assert (planar.values.tolist(), planar.lonlat) == ([[[3], [4]]], False)


@settings(derandomize=True, database=None, deadline=None, max_examples=80)
@given(st.data())
def test_any_panel_survives_any_spelling(data):
    ids = data.draw(
        st.lists(st.text("0178ABé-", min_size=1, max_size=4), min_size=1, max_size=4, unique=True)
    )
    freq = data.draw(st.sampled_from(["h", "D", "7D", "MS", "YE"]))
    times = pd.date_range("1999-12-25", periods=data.draw(st.integers(2, 5)), freq=freq)
    cell = st.one_of(st.just(NAN), st.floats(-90, 90))
    values = np.array([[data.draw(cell) for _ in ids] for _ in times])
    values[0, 0] = 0.5
    table = pd.DataFrame(values, times.rename("date"), ids).reset_index()
    if data.draw(st.booleans()):
        table = table.melt("date", var_name="station")
    table = table.iloc[data.draw(st.permutations(range(len(table))))]
    stations = pd.DataFrame({"station": ids, "x": np.arange(len(ids)) + 0.5, "y": 0.0})
    style = {
        "sep": data.draw(st.sampled_from(",;\t|")),
        "decimal": data.draw(st.sampled_from(".,")),
        "na_rep": data.draw(st.sampled_from(["", "NA", "NaN", "-"])),
        "date_format": data.draw(st.sampled_from([None, "%d %b %Y %H:%M", "%Y/%m/%d %I:%M %p"])),
        "index": data.draw(st.booleans()),
    }
    encoding = data.draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]))
    panel = load(*(frame.to_csv(**style).encode(encoding) for frame in (table, stations[::-1])))
    panel = panel.select(sites=ids)
    assert list(panel.times) == list(times)
    assert_array_equal(panel.values[:, :, 0], values)
    assert_array_equal(panel.coords[:, 0], stations["x"])


@pytest.mark.filterwarnings("ignore::stjax.data.ReadWarning")
@settings(derandomize=True, database=None, deadline=None, max_examples=200)
@given(
    st.sampled_from([WIDE, LONG]),
    st.integers(0, 110),
    st.integers(0, 9),
    st.text(',;"\n-.:09e#/ ', max_size=3),
)
def test_a_damaged_file_is_read_or_refused_in_one_line(text, at, cut, inserted):
    try:
        panel = load(text[:at] + inserted + text[at + cut :])
    except ValueError as error:
        assert re.fullmatch(r".*(the data|table of sites).*", str(error))
    else:
        assert set(panel.sites) <= set(IDS)


@pytest.mark.parametrize(
    ("name", "value", "shape"),
    [
        ("de_pm10_2005", None, (365, 69, 1)),
        ("irish_wind", None, (6574, 12, 1)),
        ("ny_ozone_2006", "o8hrmax", (62, 28, 1)),
        ("noaa_daily_1993", ["Tmax", "TDP"], (365, 133, 2)),
    ],
)
def test_real_networks(data_folder, name, value, shape):
    panel = read(data_folder / f"{name}.csv", data_folder / f"{name}_stations.csv", value)
    table = pd.read_csv(data_folder / f"{name}.csv", index_col="date")
    if value is not None:
        table = table.pivot(columns="station", values=panel.variables[0]).rename(columns=str)
    assert panel.shape == shape
    np.testing.assert_allclose(panel.values[:, :, 0], table[panel.sites], rtol=1e-14)


def test_soil_samples(data_folder):
    assert read(data_folder / "meuse.csv", value="zinc").shape == (1, 155, 1)
    assert read_sites(data_folder / "meuse_grid.csv").index[-1] == 3102


def test_empty_rows_of_a_numbered_frame_are_times():
    panel = read(pd.DataFrame({"7": [NAN, 1, NAN]}), as_frame(STATIONS))
    assert_array_equal(panel.values.ravel(), [NAN, 1, NAN])
