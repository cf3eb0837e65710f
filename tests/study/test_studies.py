import subprocess
import sys

import jax
import numpy as np
import optax
import pytest

import stjax as st
from tests.study.cases import (
    GAPPY,
    LIKE,
    NOISY,
    PLAIN,
    assert_same_fit,
    assert_same_replicates,
    field,
    replicate,
)

pytestmark = pytest.mark.filterwarnings("error::stjax.FitWarning")


@pytest.fixture(scope="module")
def plain():
    return st.study(1, PLAIN, LIKE, 1000)


def assert_replicate_is_fit(study, index, fit):
    arrays = ({k: v[index] for k, v in named.items()} for named in (study.estimates, study.stderr))
    assert_same_fit(fit, *arrays, study.loglik[index])
    assert list(study.table.index) == list(fit.table().query("~fixed").index)


def test_a_replicate_is_the_eager_fit_to_its_own_draw():
    study = st.study(jax.random.key(2), NOISY, GAPPY, 4)
    for index in range(4):
        assert_replicate_is_fit(study, index, st.fit(NOISY, replicate(2, index, NOISY, GAPPY)))


def test_estimates_behave_as_theory_says(plain):
    table = plain.table
    assert plain.converged.all() and plain.solver == "lagged"
    assert table["truth"].tolist() == [0.4, 0.6, 2.0, 3.0]
    assert table["coverage"].between(0.92, 0.98).all()
    np.testing.assert_allclose(table["stderr"], table["sd"], rtol=0.1)
    np.testing.assert_allclose(table.loc["time.ar", "sd"], np.sqrt((1 - 0.6**2) / 360), rtol=0.1)


def test_the_table_is_the_arithmetic_of_the_replicates(plain):
    values, errors = plain.estimates["time.ar"].ravel(), plain.stderr["time.ar"].ravel()
    squares, covered = (values - 0.6) ** 2, (abs(values - 0.6) < 1.959964 * errors).mean()
    expected = {
        "mean": values.mean(),
        "sd": values.std(ddof=1),
        "bias": values.mean() - 0.6,
        "rel_bias": values.mean() / 0.6 - 1,
        "rmse": squares.mean() ** 0.5,
        "coverage": covered,
        "bias_mcse": values.std(ddof=1) / 1000**0.5,
        "rmse_mcse": squares.std(ddof=1) / 1000**0.5 / (2 * squares.mean() ** 0.5),
        "coverage_mcse": (covered * (1 - covered) / 1000) ** 0.5,
        "failed": 0,
    }
    assert plain.table.loc["time.ar", list(expected)].to_dict() == pytest.approx(expected)
    assert plain.to_frame().query("parameter == 'time.ar'")["estimate"].tolist() == list(values)
    assert "all converged" in repr(plain) and "coverage" in plain._repr_html_()


@pytest.mark.parametrize("options", [{}, {"batch_size": 3}, {"vectorize": True}], ids=str)
def test_a_replicate_depends_only_on_the_key_and_its_index(plain, options):
    assert_same_replicates(st.study(jax.random.PRNGKey(1), PLAIN, LIKE, 40, **options), plain, 40)


def test_unset_parameters_start_from_a_pilot_whatever_the_batch(plain):
    model = st.Model(st.Separable(st.Exponential(), st.AR(1)), noise=0)
    few, more = (st.study(1, PLAIN, LIKE, n, model=model) for n in (3, 40))
    assert_same_replicates(few, more, 3)
    np.testing.assert_allclose(more.loglik, plain.loglik[:40], atol=1e-5, rtol=0)


def test_other_values_keys_and_sizes_compile_nothing(plain, compilations):
    other = st.Model(field(ar=0.1), noise=0, coefficients=[1.0])
    compilations.clear()
    assert abs(st.study(5, other, LIKE, 70).table.loc["time.ar", "mean"] - 0.1) < 0.05
    assert not compilations


def test_a_grid_runs_every_combination_on_the_same_random_numbers(plain):
    truths = {ar: st.Model(field(ar), noise=0, coefficients=[3.0]) for ar in (0.2, 0.6)}
    designs = {("wide", 2): st.Panel(LIKE.values, 2 * LIKE.coords), ("near", 1): LIKE}
    grid = st.study(1, truths, designs, 20)
    assert grid.axes == ["process", "design"] and len(grid) == 4
    assert_same_replicates(grid[0.6, ("near", 1)], plain, 20)
    assert grid.table.index.names == ["process", "design", "parameter"]
    assert grid.table.xs("time.ar", level="parameter")["truth"].tolist() == [0.2, 0.2, 0.6, 0.6]
    assert grid.failures.shape == (4, 4) and len(grid.to_frame()) == 4 * 20 * 4
    with pytest.raises(KeyError, match="no scenario"):
        grid[0.3]
    listed = st.study(1, like=LIKE, n=20, scenarios={"a": {"truth": PLAIN}}, method=["ml"])
    assert_same_replicates(listed["a", "ml"], plain, 20)


def test_a_larger_model_is_judged_against_zeros_and_fixed_values_stay():
    time = st.AR(2, ar=[0.5, 0.1])
    model = st.Model(st.Separable(st.Matern(0.3, 0.5), time), trend="x", noise=0)
    study = st.study(3, PLAIN, LIKE, 100, model=model, fixed="space.nu", method="reml")
    assert study.table["truth"].tolist() == [0.4, 0.6, 0, 2, 3, 0]
    assert study.table["coverage"].min() > 0.85
    assert (study.estimates["space.nu"] == 0.5).all() and not study.stderr["space.nu"].any()
    assert np.isnan(study.truth["space.nu"])


def test_failed_fits_are_counted_kept_and_left_out_of_the_table():
    with pytest.warns(st.FitWarning, match=r"of 40 fits failed \(\d+ not converged\)"):
        study = st.study(1, PLAIN, LIKE, 40, max_steps=7)
    failed, values = ~study.converged, study.estimates["time.ar"].ravel()
    assert 0 < failed.sum() < 40 and np.isfinite(values).all()
    assert study.failures["not converged"] == study.table["failed"].max() == failed.sum()
    assert study.table.loc["time.ar", "mean"] == pytest.approx(values[~failed].mean())
    assert f"{failed.sum()} of 40 fits failed" in repr(study)


def test_no_likelihood_gives_nan_and_never_zeros():
    singular = st.Model(field(reach=1e300), noise=0, coefficients=[3.0])
    with pytest.warns(st.FitWarning, match="5 no likelihood"):
        study = st.study(1, PLAIN, LIKE, 5, model=singular)
    assert np.isnan(study.estimates["time.ar"]).all() and np.isnan(study.loglik).all()
    assert study.table["mean"].isna().all() and (study.table["failed"] == 5).all()


def test_draws_that_overflow_are_counted_and_a_truth_with_no_others_is_refused():
    def logged(mean):
        return st.Model(field(), transform="log", noise=0, coefficients=[mean])

    with pytest.warns(st.FitWarning, match="invalid draw"):
        study = st.study(1, logged(705.0), LIKE, 30)
    draws = [replicate(1, index, PLAIN, LIKE).values.max() - 3 + 705 for index in range(30)]
    overflows = np.array(draws) > np.log(np.finfo(float).max)
    assert (study.status == "invalid draw").tolist() == overflows.tolist()
    assert study.converged.any() and np.isnan(study.estimates["trend"][overflows]).all()
    with pytest.raises(ValueError, match="not finite"):
        st.study(1, logged(720.0), LIKE, 30)


def test_estimates_on_a_boundary_count_but_have_no_interval():
    study = st.study(4, st.Model(field(reach=3.0), trend=None, noise=1e-4), GAPPY, 30, model=NOISY)
    edge = study.status == "no standard errors"
    assert study.converged.all() and 5 < edge.sum() < 25
    assert study.estimates["noise"][edge].max() < 0.05 * np.median(study.stderr["noise"][~edge])
    assert study.table["no_stderr"].tolist() == [0, 0, 0, edge.sum()]


def test_an_optax_optimiser_with_a_prior_matches_the_eager_fit():
    options = {"priors": {"time.ar": lambda ar: -200 * ar**2}, "fixed": "space"}
    study = st.study(1, PLAIN, LIKE, 2, optimizer=optax.adam(0.05), **options)
    fit = st.fit(PLAIN, replicate(1, 1, PLAIN, LIKE), **options)
    assert study.estimates["time.ar"][1] == pytest.approx(fit.params["time.ar"], abs=2e-4)
    assert fit.params["time.ar"] < 0.45


def test_with_every_parameter_fixed_only_the_trend_is_estimated():
    study = st.study(1, PLAIN, LIKE, 200, fixed=["space", "time"])
    assert len(study.table) == 1
    np.testing.assert_allclose(study.table["sd"], study.table["stderr"], rtol=0.15)


@pytest.mark.slow
def test_a_lattice_method_with_sandwich_errors():
    truth = st.Model(st.STARG(1, 1, [0.5, -0.35, 0.45], 1.0), trend=None, noise=0.3)
    like, options = st.Panel.lattice(np.zeros((30, 6, 6))), {"method": "amle", "fixed": "noise"}
    fit = st.fit(truth, replicate(0, 1, truth, like), **options)
    assert_replicate_is_fit(st.study(0, truth, like, 2, **options), 1, fit)


def test_the_progress_bar_counts_fits(capsys):
    st.study(1, PLAIN, LIKE, 40, progress=True)
    assert "/40" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"n": 0}, "n is 0"),
        ({"batch_size": 2.5}, "batch_size is 2.5"),
        ({"level": 95}, "level is 95"),
        ({"key": PLAIN}, "first argument must be"),
        ({"key": np.zeros((3, 2), np.uint32)}, "one key"),
        ({"truth": field()}, "wrap it"),
        ({"truth": st.Model(field())}, "no value for noise"),
        ({"like": LIKE.values}, "like must be a Panel"),
        ({"model": st.AdaptiveFRK(st.Bisquare(2))}, "AdaptiveFRK, which can be neither"),
        ({"fixed": "rang"}, "fixed names 'rang'"),
        ({"method": ["ml", "best"]}, "in scenario 'best': method is"),
        ({"method": []}, "no method"),
        ({"scenarios": {"a": {"n": 3}}}, "scenario 'a' sets 'n'"),
        ({"scenarios": {"a": {"like": LIKE}}, "like": {"b": LIKE}}, "cannot also set"),
        ({"client": "cluster"}, "dask.distributed.Client"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        st.study(**{"key": 0, "truth": PLAIN, "like": LIKE, "n": 2} | changes)


def test_study_is_the_function_even_if_its_package_is_imported_first():
    script = "import stjax.study.results, stjax.study, stjax; assert callable(stjax.study)"
    subprocess.run([sys.executable, "-c", script], check=True)
