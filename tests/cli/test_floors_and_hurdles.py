"""The command with a floor, censored readings, an approximation and a hurdle."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import stjax as st
from stjax.cli import model_file
from tests.saving.saved import make

FIELD = """space = {kind = "Exponential", range = 80}
time = {kind = "AR", ar = 0.6, cov = 0.1}
"""
HURDLE = f"""[presence.component]
{FIELD}
[amount]
family = "gamma"
[amount.component]
{FIELD}
"""


@pytest.fixture
def saved(stjax):
    for name in ("floor_and_limit", "hurdle"):
        shutil.copy(make.HERE / "format3" / f"{name}.stjax", ".")


def test_filling_gaps_keeps_a_censored_reading_beyond_its_limit(stjax, saved):
    assert stjax("predict floor_and_limit.stjax --noise --median -o filled.csv").status == 0
    table, fit = pd.read_csv("filled.csv"), st.load("floor_and_limit.stjax")
    above = table[fit.data.censored.ravel() > 0]
    assert len(above) and (above["lower"] >= 0.6).all() and (above["median"] < above["upper"]).all()
    ahead = json.loads(stjax("forecast floor_and_limit.stjax --steps 1 --median --json").out)
    expected = fit.forecast(1, median=True)["median"].values.ravel()
    np.testing.assert_allclose([row["median"] for row in ahead["rows"]], expected)


def test_check_prints_the_table_and_its_findings(stjax, saved):
    table = st.load("floor_and_limit.stjax").check()
    ran = stjax("check floor_and_limit.stjax -o checks.csv")
    assert ran.status == 0 and all(text in ran.out for text in table.loc[~table["ok"], "finding"])
    assert pd.read_csv("checks.csv")["check"].tolist() == table.index.tolist()
    found = json.loads(stjax("check floor_and_limit.stjax --json").out)
    assert found["ok"] == table["ok"].all() and len(found["checks"]) == len(table)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("study hurdle.stjax", "study each from a model file of its own"),
        ("study floor_and_limit.stjax --approximation laplace", "use --approximation ep"),
        ("fit rain.csv --value value --floor 0.1", "below the floor of 0.1"),
        ("fit rain.csv --value value --family tweedie --approximation best", "'laplace' or 'ep'"),
        ("fit rain.csv --value value --model hurdle.toml --trend lat", "[presence] or [amount]"),
    ],
)
def test_refusals(stjax, saved, line, message):
    make.rain().to_frame().to_csv("rain.csv", index=False)
    Path("hurdle.toml").write_text(HURDLE)
    ran = stjax(line)
    assert ran.status == 1 and message in ran.err


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"[presence.component]\n{FIELD}", r"needs a table \[amount\]"),
        (f'trend = "1"\n{HURDLE}', "Hurdle takes no 'trend'"),
        (HURDLE.replace('"gamma"', '"gama"'), r"in \[amount\]: .*gama"),
        (HURDLE.replace('"gamma"', '"poisson"'), "amount is never 0"),
        (f"{HURDLE}[fit]\npriors = {{noise = 1}}", "can give only {}"),
    ],
)
def test_a_faulty_hurdle_file_is_refused(tmp_path, text, message):
    (tmp_path / "model.toml").write_text(text)
    with pytest.raises(ValueError, match=message):
        model_file.read(tmp_path / "model.toml")


def test_the_default_model_of_many_places_takes_neighbours_only_for_exact_readings():
    rng = np.random.default_rng(0)
    data = st.Points(rng.uniform(size=2000), rng.uniform(size=(2000, 2)))
    assert model_file.default(data).options == {"solver": "neighbours"}
    assert not model_file.default(data, floor=0).options
    assert not model_file.default(data.with_censored(-1 * (data.values < 0.1))).options


@pytest.mark.slow
def test_a_floor_from_its_flag_to_a_model_file(stjax):
    make.rain().to_frame().to_csv("rain.csv", index=False)
    ran = stjax("fit rain.csv --value value --transform sqrt --floor 0 -o rain.toml --json")
    assert json.loads(ran.out)["approximation"] == "ep"
    assert model_file.read(Path("rain.toml")).model.floor == st.load("rain.stjax").model.floor == 0


@pytest.mark.slow
def test_the_commands_take_a_hurdle(stjax, saved):
    for line in (
        "predict hurdle.stjax --median -o filled.csv -o map.png",
        "forecast hurdle.stjax --steps 2 -o ahead.csv -o fans.png",
        "check hurdle.stjax",
        "simulate hurdle.stjax -o drawn.csv",
    ):
        assert stjax(line).status == 0, line
    assert 0 < (pd.read_csv("drawn.csv")["value"] == 0).mean() < 1
