"""The command on scattered readings, and on counts."""

import numpy as np
import pandas as pd
import pytest

import stjax as st
from stjax.cli import main


def run(line):
    return main(line.split())


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_track_from_its_file_to_a_map():
    rng = np.random.default_rng(0)
    like = st.Points(np.zeros(150), rng.uniform(size=(150, 2)), np.sort(rng.uniform(0, 9, 150)))
    truth = st.Model(st.Metric(st.Exponential(0.4), 4.0, 1.0), noise=0.2)
    st.simulate(0, truth, like).to_frame().to_csv("track.csv", index=False)
    assert run("fit track.csv --solver neighbours(count=12)") == 0
    fit = st.load("track.stjax")
    assert isinstance(fit.data, st.Points) and not fit.exact
    assert run("predict track.stjax --grid 5 --times 4.5 -o map.csv -o map.png") == 0
    expected = fit.predict(st.grid(fit.data, 5), times=[4.5])["prediction"].values.ravel()
    np.testing.assert_allclose(pd.read_csv("map.csv")["prediction"], expected)
    assert run("forecast track.stjax --steps 2 --grid 5 -o ahead.csv") == 0
    assert pd.read_csv("ahead.csv")["time"].min() > like.times.max()
    assert run("cv track.stjax -o held.csv") == run("simulate track.stjax -o drawn.csv") == 0
    assert len(pd.read_csv("held.csv")) == len(pd.read_csv("drawn.csv")) == 150


@pytest.mark.filterwarnings("ignore::stjax.FitWarning")
def test_counts_with_an_offset_by_flags_and_by_a_model_file():
    rng = np.random.default_rng(0)
    people = {"people": rng.uniform(1, 9, 4)}
    like = st.Panel(np.zeros((25, 4)), rng.uniform(size=(4, 2)), covariates=people)
    field = st.Separable(st.Exponential(0.5), st.AR(1, 0.6, 0.3))
    data = st.simulate(0, st.Model(field, family="poisson", offset="log(people)"), like)
    data.to_frame().to_csv("cases.csv", index=False)
    assert run("fit cases.csv --value value --family poisson --offset log(people) -o m.toml") == 0
    first = st.load("cases.stjax")
    assert isinstance(first.model.family, st.Poisson) and first.model.offset == "log(people)"
    assert run("fit cases.csv --value value --model m.toml -o again.stjax") == 0
    assert st.load("again.stjax").loglik == pytest.approx(first.loglik, abs=1e-4)
    assert run("forecast cases.stjax --steps 2 --noise -o ahead.csv") == 0
    ends = pd.read_csv("ahead.csv")[["lower", "upper"]].to_numpy()
    assert (ends >= 0).all() and (ends == ends.round()).all()
