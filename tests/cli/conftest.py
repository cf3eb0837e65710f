import shlex
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import stjax as st
from stjax.cli import main

IDS = ["007", "7", "NA", "=1+1", "Köln", "a", "b", "c"]


class Ran(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture(scope="session")
def truth():
    parts = {
        "field": st.Separable(st.Exponential(100.0), st.AR(1, 0.6, 2.0)),
        "station": st.Separable(st.White(), st.Static(2.0)),
    }
    return st.Model(parts, "height + rain", noise=0.5, coefficients=[20, 1, -1])


@pytest.fixture(scope="session")
def data(truth):
    rng = np.random.default_rng(0)
    values = np.zeros((60, len(IDS)))
    values[[3, 10], [1, 4]] = np.nan
    like = st.Panel(
        values,
        np.array([8, 50]) + rng.uniform(0, 2, size=(len(IDS), 2)),
        lonlat=True,
        times=pd.date_range("2024-01-01", periods=60),
        sites=IDS,
        covariates={"height": rng.uniform(size=len(IDS)), "rain": rng.normal(size=60)},
    )
    return st.simulate(0, truth, like)


@pytest.fixture(scope="session")
def fit(truth, data):
    return st.condition(truth, data)


@pytest.fixture
def stjax(tmp_path, monkeypatch, capsys):
    """Runs a command line in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        return Ran(main(shlex.split(line)), *capsys.readouterr())

    return run


@pytest.fixture
def files(tmp_path, data, fit):
    """The data as `wide.csv` with `stations.csv`, and as `long.csv`; and `given.stjax`."""
    wide = pd.DataFrame(data.values[:, :, 0], data.times.rename("date"), data.sites)
    wide.to_csv(tmp_path / "wide.csv")
    data.site_table.to_csv(tmp_path / "stations.csv", index_label="station")
    data.to_frame().to_csv(tmp_path / "long.csv", index=False)
    fit.save(tmp_path / "given.stjax")
