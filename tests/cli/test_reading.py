import dataclasses
import inspect
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import stjax as st
from stjax.cli import fitting, outputs, targets
from stjax.cli.options import Format, Layout

STATIONS = "station,lon,lat\nA,9,53\nB,11,47\n"
DAYS = "date,A,B\n2005-01-01,1,2\n2005-01-02,3,4\n"


@pytest.fixture
def read(stjax, monkeypatch):
    """Runs `stjax fit` as far as the data, and gives them or the line that refused them."""
    seen = []

    def stop(_, data, **__):
        seen.append(data)
        raise ValueError("read")

    monkeypatch.setattr(fitting.st, "fit", stop)

    def run(flags):
        err = stjax(f"fit -q {flags}").err
        return seen.pop() if seen else err

    return run


def test_every_argument_of_the_reader_is_a_flag():
    flags = {field.name for group in (Format, Layout) for field in dataclasses.fields(group)}
    assert set(inspect.signature(st.read).parameters) - flags == {"source"}


@pytest.mark.parametrize(
    ("text", "remedy", "values"),
    [
        ("date,A,B\n01/02/2005,1,2\n01/03/2005,3,4\n", "--dayfirst", [1, 2, 3, 4]),
        ("date,A,B\n01/02/2005,1,2\n01/03/2005,3,4\n", "--monthfirst", [1, 2, 3, 4]),
        (DAYS.replace(",4", ",-9999"), "--missing -9999", [1, 2, 3, np.nan]),
        (DAYS.replace(",4", ",-9999"), "--missing none", [1, 2, 3, -9999]),
        (DAYS + "2005-01-02,5,6\n", "--duplicates mean", [1, 2, 4, 5]),
        ("date,A,B,C\n2005-01-01,1,2,0\n2005-01-02,3,4,0\n", "--unlocated drop", [1, 2, 3, 4]),
        ("date;A;B\n2005-01-01;1,234;2\n2005-01-02;3;4\n", "--decimal ','", [1.234, 2, 3, 4]),
    ],
)
def test_the_flag_that_a_message_names_settles_it(read, text, remedy, values):
    Path("data.csv").write_text(text)
    Path("stations.csv").write_text(STATIONS)
    refusal = read("data.csv --sites stations.csv")
    assert remedy in refusal and "=" not in refusal
    np.testing.assert_equal(read(f"data.csv --sites stations.csv {remedy}").values.ravel(), values)


def test_data_and_stations_on_sheets_of_one_workbook(read):
    with pd.ExcelWriter("book.xlsx") as book:
        for name, text in {"readings": DAYS, "places": STATIONS}.items():
            header, *rows = (line.split(",") for line in text.split())
            pd.DataFrame(rows, columns=header).to_excel(book, sheet_name=name, index=False)
    line = "book.xlsx --sites book.xlsx"
    assert "--sites-sheet" in read(line)
    assert " --sheet" in read(f"{line} --sites-sheet places")
    assert read(f"{line} --sites-sheet places --sheet 0").shape == (2, 2, 1)


def test_columns_zones_and_lattices(read):
    rows = [
        f"2005-01-01\t{h}\tc{x}{y}\t{x}\t{y}\t{h}\t0" for h in (1, 2) for x in "01" for y in "01"
    ]
    Path("cells.txt").write_text("\n".join(["day\thour\tcell\tu\tv\tp\tq", *rows]))
    flags = "--delimiter tab --time day,hour --site cell --coords u,v --planar --value p --value q"
    data = read(f"cells.txt {flags} --timezone Europe/Berlin --step 30min --lattice")
    assert data.shape == (3, 4, 2) and data.lattice_shape == (2, 2) and not data.lonlat
    assert data.times[0] == pd.Timestamp("2005-01-01", tz="UTC")


def test_times_that_are_numbers():
    data = st.Panel(np.zeros((4, 1)), [0], times=[2010, 2011, 2012, 2013])
    assert list(targets.times_of(["2012..", "2010", "2015"], data)) == [2010, 2012, 2013, 2015]
    with pytest.raises(ValueError, match="not a number"):
        targets.times_of(["2012-01-01"], data)


def test_netcdf_keeps_the_instants_of_zoned_times(tmp_path):
    times = pd.date_range("2020-10-25 01:00", periods=3, freq="h", tz="Europe/Berlin")
    data = st.Panel(np.ones((3, 2)), [[0, 1], [2, 3]], times=times, covariates={"k": ["a", None]})
    outputs.netcdf_of(data.to_xarray)(tmp_path / "out.nc")
    assert list(st.read(tmp_path / "out.nc", timezone="UTC").times) == list(times)


def test_no_cell_of_text_is_a_formula(tmp_path):
    texts = ["=1+1", "+A1", "-A1", "@A1", " =A1", "\t=A1", "a\r=A1", "plain"]
    outputs.csv_of(lambda: pd.DataFrame({"=name": texts, "x": -1.5}))(tmp_path / "out.csv")
    back = pd.read_csv(tmp_path / "out.csv")
    assert list(back["'=name"]) == ["'" + text for text in texts[:6]] + texts[6:]
    assert (back["x"] == -1.5).all()
