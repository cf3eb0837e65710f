"""Each flag takes effect or is named, for fits to a Panel and to Points."""

import dataclasses
import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import stjax as st
from stjax.cli import targets
from stjax.cli.options import Format

DAYS = pd.date_range("2024-03-01", periods=4)
FILES = {
    "at.csv": "site,x,y\nnorth,1,4\nsouth,2,0\n",
    "dated.csv": "station,Date,x,y,rain\nnorth,02/03/2024,1,4,1\nnorth,04/03/2024,1,4,3\n",
    "rain.csv": "date,rain\n" + "".join(f"2024-03-0{day},{day}\n" for day in range(1, 8)),
}


@pytest.fixture(scope="module")
def fits():
    rng = np.random.default_rng(0)
    panel = st.Panel(
        rng.normal(size=(4, 3)),
        [[0, 0], [3, 1], [1, 3]],
        times=DAYS,
        sites=["a", "b", "c"],
        covariates={"rain": [1.0, 2, 3, 4]},
    )
    model = st.Model(st.Separable(st.Exponential(3.0), st.AR(1, 0.5, 1.0)), "rain", noise=0.2)
    kinds = {"panel": panel, "points": st.Points.from_panel(panel)}
    return {kind: st.condition(model, data) for kind, data in kinds.items()}


@pytest.fixture(params=["panel", "points"])
def saved(request, fits, stjax):
    for name, text in FILES.items():
        Path(name).write_text(text)
    fits[request.param].save("fit.stjax")
    return fits[request.param]


def predicted(ran):
    assert ran.status == 0 and "warning" not in ran.err, ran.err
    return pd.read_csv(io.StringIO(ran.out))["prediction"]


def test_targets_may_have_their_own_times(saved, stjax):
    each = saved.predict([[1, 4]], times=DAYS[[1, 3]], covariates={"rain": np.c_[[1.0, 3]]})
    found = predicted(stjax("predict fit.stjax --at dated.csv --dayfirst"))
    np.testing.assert_allclose(found, each["prediction"].values.ravel())
    assert "--dayfirst or --monthfirst" in stjax("predict fit.stjax --at dated.csv").err
    assert "give --times" in stjax("predict fit.stjax --at dated.csv --dayfirst -o a.gif").err


def test_covariates_come_from_a_file(saved, stjax):
    at = pd.read_csv("at.csv")
    expected = saved.forecast(2, at, covariates={"rain": np.c_[[5.0, 6]]})["prediction"].values
    Path("later.csv").write_text("time,x,y\n2024-03-05,1,4\n2024-03-06,2,0\n")
    for line, wanted in {
        "forecast fit.stjax --steps 2 --at at.csv": expected.ravel(),
        "predict fit.stjax --times 2024-03-05 --times 2024-03-06 --at at.csv": expected.ravel(),
        "predict fit.stjax --at later.csv": np.diagonal(expected[..., 0]),
    }.items():
        assert "--covariates" in stjax(line).err
        np.testing.assert_allclose(predicted(stjax(f"{line} --covariates rain.csv")), wanted)


READING = {
    "time": "--time date",
    "site": "--site id",
    "coords": "--coords x,y",
    "lonlat": "--planar",
    "dayfirst": "--dayfirst",
    "timezone": "--timezone UTC",
    "missing": "--missing 9",
    "decimal": "--decimal ,",
    "delimiter": "--delimiter tab",
    "encoding": "--encoding gbk",
    "sheet": "--sheet 2",
    "header": "--header 2",
    "names": "--names a,b",
}


def test_flags_for_files_are_named_where_there_is_no_file(saved, stjax):
    assert set(READING) == {field.name for field in dataclasses.fields(Format)}
    lines = stjax(f"predict fit.stjax {' '.join(READING.values())}").err.splitlines()
    named = [line.partition(" has no effect")[0] for line in lines if "no effect" in line]
    assert len(named) == len(READING)
    assert all(any(flag.split()[0] in line for line in named) for flag in READING.values())


@pytest.mark.parametrize(
    ("line", "status", "said"),
    [
        ("predict fit.stjax --at at.csv --sheet 1", 0, "--sheet has no effect"),
        ("predict fit.stjax --at at.csv --dayfirst", 0, "--monthfirst has no effect"),
        ("predict fit.stjax --at at.csv --lonlat", 1, "--lonlat does not suit the fit"),
        ("predict fit.stjax --at at.csv --time when", 1, "no column 'when'"),
        ("predict fit.stjax --variable value", 0, "--variable has no effect"),
        ("predict fit.stjax --at at.csv --level 2 -o a.png", 1, "--level has no effect"),
        ("predict fit.stjax --at dated.csv --times 2024-03-01", 1, "'Date' is not taken"),
        ("cv fit.stjax --by rolling --blocks 2 --start never", 1, "--blocks has no effect"),
        ("cv fit.stjax --variable value --by never", 1, "--variable has no effect"),
        ("cv fit.stjax --horizon 2", 1, "only with --by rolling"),
        ("simulate fit.stjax --value rain", 1, "--like"),
    ],
)
def test_a_flag_that_cannot_apply_is_named(saved, stjax, line, status, said):
    ran = stjax(line)
    assert ran.status == status and said in ran.err


def test_flags_for_the_stations_are_named_and_shared_ones_serve_either_file(stjax):
    Path("wide.csv").write_text("t,north,south\n1,2,3\n2,4,5\n")
    pd.read_csv(io.StringIO(FILES["at.csv"])).to_excel("at.xlsx", index=False)
    shared = stjax("inspect wide.csv --sites at.xlsx --sites-sheet 0 --encoding cp1252")
    assert shared.status == 0 and "no effect" not in shared.out
    assert "--sheet has no effect" in stjax("inspect wide.csv --sites at.xlsx --sheet 0").out
    assert "--sites-sheet has no effect" in stjax("inspect wide.csv --sites-sheet 0").out


def test_what_cannot_be_done_is_refused_before_the_work(saved, stjax, monkeypatch):
    monkeypatch.setattr(targets, "memory_limit", lambda: 10**6)
    assert "too many to predict at once" in stjax("predict fit.stjax --grid 100").err
    Path("once.csv").write_text("x,y,z\n0,0,1\n1,2,3\n3,1,2\n")
    ran = stjax("fit once.csv -o checks.png")
    assert "need residuals at 3 times" in ran.err and not ran.out
