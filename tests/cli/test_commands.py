import csv
import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from PIL import Image

import stjax as st

pytestmark = pytest.mark.usefixtures("files")

TRUTH = """
noise = 0.5
coefficients = 20
[component]
space = {kind = "Exponential", range = 100}
time = {kind = "AR", ar = 0.6, cov = 2}
[fit]
fixed = ["noise"]
"""


def is_drawn(path):
    with Image.open(path) as image:
        return len(image.convert("RGB").getcolors(2**24)) > 50


def table(text):
    return pd.read_csv(io.StringIO(text), dtype={"site": str}, keep_default_na=False)


def test_fit_gives_what_python_does(stjax, data):
    ran = stjax("fit long.csv --value value --trend 'height + rain' --json -o p.csv -o r.png")
    assert ran.status == 0, ran.err
    facts, saved = json.loads(ran.out), st.load("long.stjax")
    assert facts["converged"] and facts["files"] == ["long.stjax", "p.csv", "r.png"]
    assert list(saved.model.components) == ["field", "station"]
    assert facts["loglik"] == pytest.approx(st.condition(saved.model, data).loglik, abs=1e-6)
    written = pd.read_csv("p.csv", index_col="parameter")
    np.testing.assert_allclose(written["stderr"], saved.table()["stderr"])
    assert facts["params"]["field.space.range"] == saved.params["field.space.range"]
    assert is_drawn("r.png") and "wrote long.stjax" in ran.err

    ran = stjax("fit long.csv --value value --trend 'height + rain' --max-steps 2 -q")
    assert ran.status == 0 and "NOT CONVERGED" in ran.out
    assert ran.err.startswith("stjax: warning: The fit did not") and "raise --max-steps" in ran.err
    assert "wrote" not in ran.err


def test_predict_fills_gaps_and_keeps_text_as_text(stjax, fit):
    assert stjax("predict given.stjax -o all.csv -o all.nc").status == 0
    expected = fit.smooth()
    with xr.open_dataset("all.nc") as written:
        xr.testing.assert_allclose(written, expected)
    text = Path("all.csv").read_text("utf-8")
    assert text.startswith("\ufeff") and '"007"' in text
    rows = table(text[1:])
    assert list(rows["site"][:5]) == ["007", "7", "NA", "'=1+1", "Köln"]
    np.testing.assert_allclose(rows["upper"], expected["upper"].to_numpy().ravel())
    assert not any(cell.startswith("=") for row in csv.reader(io.StringIO(text)) for cell in row)


def test_predict_at_places_and_times(stjax, fit):
    Path("new.csv").write_text("Name;Länge;Breite;height\nP;8,5;50,5;0,2\nQ;9,5;51;0,9\n", "utf-8")
    where = "--at new.csv --coords Länge,Breite --times 2024-01-09..2024-01-10 --times 2024-01-05"
    rows = table(stjax(f"predict given.stjax {where} --noise --level 0.8").out)
    at = pd.DataFrame({"lon": [8.5, 9.5], "lat": [50.5, 51], "height": [0.2, 0.9]})
    days = ["2024-01-05", "2024-01-09", "2024-01-10"]
    expected = fit.predict(at, times=days, noise=True, level=0.8)
    assert list(rows["site"]) == ["P", "Q"] * 3 and list(rows["time"][::2]) == days
    np.testing.assert_allclose(rows["lower"], expected["lower"].to_numpy().ravel())
    assert stjax(f"predict given.stjax {where} -o map.png -o map.gif").status == 0
    with Image.open("map.gif") as moving:
        assert moving.n_frames == 3 and is_drawn("map.png")


@pytest.mark.parametrize("by_site", [False, True])
def test_forecast_takes_future_covariates(stjax, fit, by_site):
    rain = np.array([[0.5, 3.0 if by_site else 0.5], [-1.0, -1.0]])
    long = "date,site,rain\n2024-03-02,a,-1\n2024-03-01,a,3\n2024-03-01,7,.5\n2024-03-02,7,-1\n"
    Path("rain.csv").write_text(long if by_site else "date,rain\n2024-03-02,-1\n2024-03-01,.5\n")
    line = "forecast given.stjax --steps 2 --station 7 --station a --covariates rain.csv"
    rows = json.loads(stjax(f"{line} --json").out)["rows"]
    expected = fit.forecast(2, ["7", "a"], covariates={"rain": rain})["prediction"]
    np.testing.assert_allclose([row["prediction"] for row in rows], expected.to_numpy().ravel())
    assert [row["time"] for row in rows[::2]] == ["2024-03-01", "2024-03-02"]
    if by_site:
        assert stjax(f"{line} -o fan.png").status == 0 and is_drawn("fan.png")


def test_cv(stjax, fit):
    scores = json.loads(stjax("cv given.stjax --json -o cv.csv -o cv.png").out)["scores"]["value"]
    rows = pd.read_csv("cv.csv")
    assert scores["rmse"] == pytest.approx(fit.cross_validate().rmse)
    assert scores["rmse"] == pytest.approx(((rows.prediction - rows.observed) ** 2).mean() ** 0.5)
    assert scores["n"] == len(rows) == 478 and is_drawn("cv.png")
    ran = stjax("cv given.stjax --by rolling --start 2024-02-20 --json")
    assert json.loads(ran.out)["scores"]["value"]["n"] == 80


@pytest.mark.parametrize("name", ["drawn.csv", "drawn.nc"])
def test_simulated_data_can_be_read_again(stjax, fit, name):
    assert stjax(f"simulate given.stjax --seed 3 -o {name} -o drawn.png").status == 0
    drawn, expected = st.read(name, value="value"), st.simulate(3, fit.model, fit.data)
    drawn = drawn.select(sites=["007", "Köln", "7"])
    np.testing.assert_allclose(drawn.values, expected.select(sites=drawn.sites).values)
    assert is_drawn("drawn.png")


def test_study(stjax):
    Path("truth.toml").write_text(TRUTH)
    line = "study truth.toml --like wide.csv --sites stations.csv -n 4 --checkpoint kept --json"
    ran = stjax(f"{line} -o s.csv -o s.nc -o s.png")
    assert ran.status == 0, ran.err
    rows = json.loads(ran.out)["table"]
    assert list(rows) == ["space.range", "time.ar", "time.cov", "trend[mean]"]
    assert [row["truth"] for row in rows.values()] == pytest.approx([100, 0.6, 2, 20])
    with xr.open_dataset("s.nc") as written:
        means = written["estimate"].mean("replicate")
        np.testing.assert_allclose(means, [row["mean"] for row in rows.values()])
    np.testing.assert_allclose(pd.read_csv("s.csv")["mean"], means)
    assert is_drawn("s.png") and list(Path("kept").iterdir())


def test_a_recursion_from_a_model_file(stjax):
    Path("frk.toml").write_text(
        'kind = "AdaptiveFRK"\nbasis = {kind = "Polynomial", degree = 0}\nbins = 3\nholdout = 2'
    )
    ran = stjax("fit wide.csv --sites stations.csv --model frk.toml --json")
    assert ran.status == 0 and json.loads(ran.out)["loglik"] is None, ran.err
    assert len(table(stjax("predict wide.stjax --grid 4 --times 2024-01-09").out)) >= 8
    assert "cannot make data" in stjax("simulate wide.stjax").err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit absent.csv", "cannot open 'absent.csv'"),
        ("fit wide.csv", "--sites"),
        ("fit long.csv", "--value"),
        ("fit long.csv --value value --trend depth", "needs the covariate 'depth'"),
        ("fit long.csv --value value --trend 'I(open(1))'", "not allowed"),
        ("fit long.csv --value value --transform cube", "transform is 'cube'"),
        ("fit long.csv --value value --method moments", "moments"),
        ("fit long.csv --value value --fixed nothing", "fixed names 'nothing'"),
        ("fit long.csv --model absent.toml", "cannot open 'absent.toml'"),
        ("fit long.csv -o long.csv", "one of the inputs"),
        ("fit long.csv -o a/b.stjax", "no folder 'a'"),
        ("fit long.csv -o fit.pdf", "must end in .stjax, .csv, .nc, .png, .html or .toml"),
        ("fit long.csv --header many", "the header must be a line such as 3"),
        ("fit", "Missing argument"),
        ("fits", "No such command"),
        ("predict wide.csv", "not a saved fit"),
        ("predict given.stjax --grid 20", "covariate 'height' is needed"),
        ("predict given.stjax --grid 0", "from 2 to 2000"),
        ("predict given.stjax --grid 9 --station a", "only one of"),
        ("predict given.stjax --station z", "no site 'z'"),
        ("predict given.stjax --variable z", "no variable 'z'"),
        ("predict given.stjax --at wide.csv", "--coords"),
        ("predict given.stjax --times soon", "soon"),
        ("predict given.stjax --times 2024-01-09..2024-01-02", "end before they start"),
        ("predict given.stjax --times 2023-01-01", "before the data"),
        ("predict given.stjax --level 95", "between 0 and 1"),
        ("forecast given.stjax", "--covariates FILE"),
        ("forecast given.stjax --covariates stations.csv", "no column of times"),
        ("forecast given.stjax --steps 2000 -o a.gif", "at most 1000 times"),
        ("forecast given.stjax --steps 0", "1 or more"),
        ("forecast given.stjax --steps 1000000000", "too many"),
        ("cv given.stjax --by week", "'site', 'blocks' or 'rolling'"),
        ("cv given.stjax --horizon 3", "only with --by rolling"),
        ("simulate given.stjax --seed -1", "from 0"),
        ("simulate given.stjax --sites stations.csv", "--like"),
        ("study given.stjax -n 0", "n is 0"),
    ],
)
def test_bad_input_gets_one_line_and_writes_nothing(stjax, line, message):
    before = set(Path().iterdir())
    status, out, err = stjax(f"{line} --quiet")
    assert status in (1, 2) and not out and set(Path().iterdir()) == before
    assert err.startswith("stjax: error: ") and err.count("\n") == 1 and message in err
