"""`st.auto` on data drawn from models that its rule can reach."""

import itertools
import types

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import stjax as st
from stjax.cli import main, model_file
from stjax.estimation.estimator import Options
from stjax.numerics import memory
from stjax.selection import search
from stjax.selection.trials import Bench
from stjax.workflow.results.summary import describe

pytestmark = pytest.mark.filterwarnings("ignore::stjax.FitWarning")

FIELD = st.Separable(st.Exponential(0.5), st.AR(1, 0.7, 1.0))
STATION = st.Separable(st.White(), st.Static(0.5))


def network(sites, steps, freq="D"):
    rng = np.random.default_rng(0)
    return st.Panel(
        np.zeros((steps, sites)),
        rng.uniform(size=(sites, 2)),
        times=pd.date_range("2020-01-01", periods=steps, freq=freq),
        covariates={"height": rng.normal(size=(1, sites)), "idle": rng.normal(size=(1, sites))},
    )


def taken(fit, step):
    table = fit.candidates
    return list(table.loc[table["taken"] & (table["step"] == step), "candidate"])


@pytest.fixture(scope="module")
def skewed():
    truth = st.Model([FIELD, STATION], "height", "log", 0.2, coefficients=[[1.0], [1.5]])
    return st.simulate(0, truth, network(16, 12))


@pytest.fixture(scope="module")
def chosen(skewed):
    return st.auto(skewed, quiet=True)


def test_the_scale_and_the_covariate_are_found(chosen):
    assert chosen.model.transform.name == "log"
    assert chosen.model.trend == "height"
    assert chosen.converged and chosen.exact and type(chosen) is st.Fit
    scales = chosen.candidates.query("step == 'scale'")
    assert len(scales) == 3 and scales.loc[scales["score"].idxmin(), "taken"]
    assert scales["crps"].notna().all()


def test_a_trial_has_the_likelihood_of_the_model_that_it_stands_for(skewed):
    model = st.Model([FIELD, STATION], "1", "sqrt", 0.2)
    trial = Bench.of(model, skewed, Options()).trial(model)
    assert trial.loglik == pytest.approx(float(st.loglik(trial.model, skewed)), abs=1e-7)
    assert trial.loglik == pytest.approx(st.fit(trial.model, skewed).loglik, abs=0.1)


def test_the_printed_forms_build_the_same_model(chosen, skewed, tmp_path):
    names = {"st": st, "data": skewed}
    exec(chosen.choice.python, names)
    assert names["fit"].loglik == pytest.approx(chosen.loglik, abs=1e-4)
    (tmp_path / "model.toml").write_text(chosen.choice.toml)
    model = model_file.read(tmp_path / "model.toml").model
    assert float(st.loglik(model, skewed)) == pytest.approx(chosen.loglik, abs=1e-4)
    assert all(words in str(chosen.choice) for words in ("logarithms", "st.Model(", "[components."))


def test_the_choice_is_saved(chosen, tmp_path):
    chosen.save(tmp_path / "fit.stjax")
    loaded = st.load(tmp_path / "fit.stjax")
    pd.testing.assert_frame_equal(loaded.candidates, chosen.candidates)
    assert str(loaded.choice) == str(chosen.choice)
    assert not hasattr(st.condition(chosen.model, chosen.data), "candidates")


def test_what_is_stated_is_kept(skewed, capsys):
    parts = {"field": FIELD, "station": STATION}
    fit = st.auto(skewed, parts, trend="idle", transform="sqrt", fixed="field.time.ar")
    assert (fit.model.trend, fit.model.transform.name) == ("idle", "sqrt")
    assert list(fit.model.components) == list(parts)
    assert_allclose(fit.params["field.time.ar"], 0.7)
    assert 'fixed=["field.time.ar"]' in capsys.readouterr().out.replace("'", '"')


def test_a_spent_budget_still_gives_the_first_model_and_says_so(skewed):
    fit = st.auto(skewed, covariates=[], budget=1e-3, quiet=True)
    assert taken(fit, "components") == ["field + station"]
    assert "height" not in fit.model.trend
    assert any("A larger budget" in reason for reason in fit.choice.reasons)


def test_neither_the_clock_nor_the_memory_decides(skewed, chosen, monkeypatch):
    hours = types.SimpleNamespace(monotonic=itertools.count(0, 3600).__next__)
    monkeypatch.setattr(search, "time", hours)
    slow = st.auto(skewed, quiet=True)
    pd.testing.assert_frame_equal(*(f.candidates.drop(columns="seconds") for f in (slow, chosen)))

    # A machine that cannot hold a candidate says so, rather than choose another.
    monkeypatch.setattr(memory, "_physical", lambda: 1)
    with pytest.raises(ValueError, match=r"cannot try no transform.*STJAX_MEMORY_GB"):
        st.auto(skewed, quiet=True)


def test_gross_outliers_are_named(skewed):
    values = np.array(skewed.values)
    values[3, 5] = 1e9
    with pytest.warns(st.FitWarning, match="1000000000 for station '5' at time 2020-01-04"):
        fit = st.auto(skewed.with_values(values), trend="1", transform="log", budget=1, quiet=True)
    assert fit.choice.reasons[0].startswith("Gross outliers: 1000000000 for station '5'")


PEOPLE = np.geomspace(2e3, 2e5, 8)
WHITE = st.Separable(st.White(), st.Independent())


def towns(values):
    return st.Panel(values, network(8, 4).coords, covariates={"people": PEOPLE})


@pytest.mark.parametrize("counts", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_log_offset_is_honoured(counts):
    rng = np.random.default_rng(0)
    values = PEOPLE / 100 * rng.lognormal(0, 0.1, (4, 8))
    data = towns(rng.poisson(values) if counts else values)
    fit = st.auto(data, WHITE, trend="1", offset="log(people)", quiet=True)
    new = pd.DataFrame({"x": 0.5, "y": 0.5, "people": [1e4, 1e5]})
    assert_allclose(fit.predict(new, times=[0]).prediction.values.ravel(), [100, 1000], rtol=0.1)
    assert (fit.model.family is not None) == counts


def test_a_log_offset_with_zeros_needs_a_family():
    data = towns(np.random.default_rng(0).poisson(PEOPLE / 1e4, (4, 8)))
    with pytest.raises(ValueError, match="need a family with a log link"):
        st.auto(data, offset="log(people)", family=None)


def test_the_command(skewed, chosen, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    skewed.to_frame().to_csv("data.csv", index=False)
    assert main(["fit", "data.csv", "--value", "value", "--auto", "-o", "model.toml"]) == 0
    assert "As a model file" in capsys.readouterr().out
    assert st.load("data.stjax").loglik == pytest.approx(chosen.loglik, abs=1e-3)
    assert (
        main(
            [
                "fit",
                "data.csv",
                "--value",
                "value",
                "--auto",
                "--model",
                "model.toml",
                "--trend",
                "1",
            ]
        )
        == 0
    )
    kept = st.load("data.stjax").model
    assert (kept.trend, kept.transform.name) == ("1", "log")
    assert main(["fit", "data.csv", "--value", "value", "--budget", "5"]) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 0}, "budget is 0"),
        ({"method": "amle"}, "method is 'amle'"),
        ({"covariates": ["depth"]}, "'depth'"),
        ({"components": st.Model(FIELD)}, "goes to st.fit"),
    ],
)
def test_bad_arguments(skewed, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        st.auto(skewed, **options)


PLAIN = "Separable(Exponential, AR(1))"
LOCAL = st.Separable(st.White(), st.AR(1, 0.9, 0.2))
STATIC = st.Separable(st.Exponential(0.3), st.Static(3.0))
STRETCHED = st.Separable(st.Anisotropic(st.Matern(0.15, 1.5), 0.6, 1.6), st.AR(1, 0.7, 1.0))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("parts", "expected"),
    [
        ([FIELD, STATION], f"{PLAIN} + Separable(White, Static)"),
        (
            [FIELD, STATIC, LOCAL],
            f"{PLAIN} + Separable(Exponential, Static) + Separable(White, AR(1))",
        ),
        ([STRETCHED, STATION], "Separable(Anisotropic(Matern), AR(1)) + Separable(White, Static)"),
    ],
)
def test_the_true_components_are_found_and_no_others(parts, expected):
    """The trend is given, or a slope could rightly stand for a static field."""
    data = st.simulate(0, st.Model(parts, noise=0.2), network(50, 80))
    fit = st.auto(data, trend="1", quiet=True, budget=3000)
    assert " + ".join(map(describe, fit.model.parts)) == expected


@pytest.mark.slow
def test_counts_get_a_family():
    field = st.Separable(st.Exponential(0.5), st.AR(1, 0.7, 0.2))
    data = st.simulate(
        0, st.Model(field, family=st.Poisson(), coefficients=[[0.5]]), network(7, 14)
    )
    fit = st.auto(data, quiet=True)
    assert isinstance(fit.model.family, st.Poisson) and fit.forecast(2).lower.min() >= 0


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["auto", "neighbours"])
def test_points_with_a_daily_cycle(solver):
    rng = np.random.default_rng(0)
    times = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.uniform(0, 6, 300), "D")
    like = st.Points(np.zeros(300), rng.uniform(size=(300, 2)), times)
    data = st.simulate(0, st.Model(st.Metric(st.Exponential(0.3), 2.0, 1.0), noise=0.1), like)
    cycle = 2 * np.sin(2 * np.pi * (times.hour + times.minute / 60) / 24).to_numpy()
    fit = st.auto(data.with_values(data.values + cycle[:, None]), solver=solver, quiet=True)
    assert "sin(2 * pi * step)" in fit.model.trend and fit.exact == (solver == "auto")


@pytest.mark.slow
def test_a_lattice_gets_its_own_autoregression():
    truth = st.Model(st.STARG(phi=[0.8, 0.6, -0.5], variance=1.0, boundary="reflect"), noise=0.1)
    data = st.simulate(0, truth, st.Panel.lattice(np.zeros((14, 6, 7))))
    assert isinstance(st.auto(data, quiet=True).model.parts[0], st.STARG)


@pytest.mark.slow
def test_a_smoothness_with_no_maximum_is_capped():
    year = st.datasets.us_temperature_2025()
    data = year.select(sites=year.sites[::12], times=slice("2025-03-01", "2025-03-12"))
    fit = st.auto(data, transform=None, quiet=True)
    assert fit.converged and "field.space.nu" not in fit.params
