"""Long fits of real data against published results. `bench/` defines each task."""

import numpy as np
import pytest

import stjax as st
from bench import counts, fields, neighbours
from stjax.cli import main

pytestmark = [pytest.mark.slow, pytest.mark.optimised]


def test_the_level_variance_of_alcohol_deaths_is_that_of_kfas(data_folder):
    assert counts.alcohol()["level variance"] == pytest.approx(0.0053, abs=5e-5)


@pytest.mark.parametrize("task", [fields.cod_by_depth, fields.cod_delta])
def test_cod_with_a_smooth_of_depth_is_within_a_tenth_of_sdmtmb(data_folder, task):
    assert task() == pytest.approx(fields.PUBLISHED[task], rel=0.1)


def test_the_likelihood_and_index_of_cod_are_those_of_sdmtmb(data_folder):
    found = fields.cod_by_year()
    assert found["-log L"] == pytest.approx(6418.476, abs=0.02)
    assert found["index, largest difference"] < 0.03
    assert found["its errors, largest difference"] < 0.1


def test_the_likelihood_of_lung_cancer_in_ohio_is_that_of_sdmtmb(data_folder):
    assert fields.ohio()["-log L"] == pytest.approx(825.199, abs=0.02)


@pytest.mark.parametrize("task", [fields.glasgow, fields.scotland])
def test_districts_are_inside_the_published_intervals(data_folder, task):
    found = task()
    for name, (low, high) in fields.PUBLISHED[task].items():
        assert low < found[name] < high, name


def test_the_exact_tweedie_field_of_cod_catches_warns_of_its_mean(data_folder):
    """The other parameters are held at their estimates, which saves minutes."""
    field = st.Separable(st.Matern(2.28, 1.0), st.Static(3.28))
    model = st.Model(field, "cr(depth, df=6) - 1", family=st.Tweedie(1.41, 9.58))
    fixed = ["space.nu", "space.range", "time.cov", "family.power"]
    with pytest.warns(UserWarning) as caught:
        fit = st.fit(model, fields.trawls(), fixed=fixed, approximation="laplace")
    assert any("but the data's is 40.2" in str(each.message) for each in caught)
    assert not fit.check().loc["mean", "ok"]


def test_a_poisson_study_has_little_bias_and_honest_intervals():
    table = counts.poisson_study().table
    assert (abs(table["rel_bias"]) < 0.05).all()
    assert table["coverage"].between(0.90, 0.98).all()


def test_estimates_on_a_track_are_within_a_standard_error_of_those_of_gpgp(data_folder):
    assert np.abs(list(neighbours.jason3_departures().values())).max() < 1


def test_a_simulated_field_of_100000_readings(data_folder):
    found = neighbours.by_stjax("kaust_2a_5")
    assert found["RMSE"] < 0.2228 and 0.93 < found["coverage"] < 0.97


def test_a_whole_track_from_its_file(data_folder, tmp_path):
    saved = tmp_path / "track.stjax"
    assert main(["fit", str(data_folder / "jason3.csv.gz"), "-o", str(saved)]) == 0
    fit = st.load(saved)
    assert fit.converged and len(fit.data) == 18_973
    assert abs(fit.params["trend"].item() - fit.data.values.mean()) < 1
