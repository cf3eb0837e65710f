"""Which scales `st.auto` offers, and how held-out scores decide among them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import stjax as st
from stjax.estimation.estimator import Options
from stjax.models.encoder import Encoder
from stjax.selection import held_out, stretches, terms
from stjax.selection.choice import COLUMNS, Choice
from stjax.selection.held_out import Entry, Holdout
from stjax.selection.scales import RAIN, STUDENT, Menu
from stjax.selection.trials import Bench, trend_on

pytestmark = pytest.mark.filterwarnings("ignore::stjax.FitWarning")

FIELD = st.Separable(st.Exponential(0.5), st.Independent(1.0))
FREE = st.Separable(st.Exponential(), st.Independent())
NORMAL = np.random.default_rng(0).normal(size=(40, 12))


def panel(values, **arguments):
    return st.Panel(
        values, np.random.default_rng(1).uniform(size=(values.shape[1], 2)), **arguments
    )


def offered(values, options=None, affordable=True, **stated):
    model, options = st.Model(FREE, **stated), options or Options()
    menu = Menu(panel(values), model, stated, options, None, False, lambda _: affordable)
    return list(menu.offer().scales)


GAUSSIAN = ["no transform", "square roots"]
DRY, DAMP = (NORMAL - 0.5).clip(0) ** 2, (NORMAL + 1).clip(0) ** 2


@pytest.mark.parametrize(
    ("values", "arguments", "expected"),
    [
        (DRY, {}, [RAIN, "the tweedie family"]),
        (DAMP, {}, [*GAUSSIAN, RAIN]),
        (DRY, {"family": None}, [RAIN]),
        (DRY, {"floor": None}, ["the tweedie family"]),
        (DRY, {"floor": 0}, [RAIN]),
        (DRY, {"transform": "sqrt"}, ["as given"]),
        (DRY, {"options": Options(approximation="laplace")}, ["the tweedie family"]),
        (DRY, {"options": Options(method="reml")}, GAUSSIAN),
        (DRY, {"options": Options(solver="neighbours")}, GAUSSIAN),
        (DRY, {"affordable": False}, GAUSSIAN),
        ((3 * DRY).round(), {}, ["the negative_binomial family", "the poisson family"]),
        (NORMAL, {}, ["no transform"]),
        (np.exp(2 * NORMAL), {}, [*GAUSSIAN, "logarithms"]),
        (NORMAL**3, {}, ["no transform", STUDENT]),
        (NORMAL**3, {"family": None}, ["no transform"]),
    ],
)
def test_what_is_offered(values, arguments, expected):
    assert offered(values, **arguments) == expected


def entry(shift, score=0.0, masses=0, far=False, seed=0):
    crps = 1 + shift + 0.1 * np.random.default_rng(seed).normal(size=(40, 12, 1))
    return Entry(score, masses, far, crps)


@pytest.mark.parametrize(
    ("second", "winner"),
    [
        (entry(0.1, -50, seed=1), "first"),
        (entry(0.003, -50, seed=1), "second"),
        (entry(0.01, -50, 100, seed=1), "first"),
        (entry(-0.1, 50, 100, seed=1), "second"),
        (entry(-0.1, -50, far=True, seed=1), "first"),
        (entry(np.inf, -50), "first"),
    ],
)
def test_the_rule(second, winner):
    entries = {"first": entry(0), "second": second}
    assert held_out.decide(entries, Holdout(panel(NORMAL), Options()))[0] == winner


def test_without_held_out_scores_only_like_likelihoods_compete():
    entries = {"a": Entry(9, 100, False, None), "b": Entry(5, 100, False, None)}
    entries["c"] = Entry(1, 0, False, None)
    winner, reason = held_out.decide(entries, Holdout(panel(NORMAL), Options()))
    assert winner == "b" and "by likelihood alone" in reason


def test_which_likelihoods_compare():
    scales = {"transform": "boxcox", "floor": 0}, {"family": "tweedie"}, {"transform": "sqrt"}
    rain, tweedie, roots = (held_out.masses(st.Model(FREE, **s), panel(DRY)) for s in scales)
    assert rain == tweedie != roots


def test_differences_that_stations_share_have_a_larger_error():
    differences = np.broadcast_to(NORMAL[0, :, None], (40, 12, 1))
    found = Holdout(panel(NORMAL), Options()).standard_error(differences)
    assert found == pytest.approx(NORMAL[0].std(ddof=1) / np.sqrt(12))


def test_the_held_out_score_is_that_of_cross_validation():
    data, model = panel(np.exp(NORMAL)), st.Model(FIELD, "1", "log", 0.3)
    expected = st.condition(model, data).cross_validate().predictions["crps"]
    assert_allclose(Holdout(data, Options()).crps(model), expected, rtol=1e-6)


def test_a_mean_that_is_far_from_the_datas_is_seen():
    def is_far(values):
        model = st.Model(FREE, transform="log")
        bench = Bench.of(model, panel(values), Options())
        return bench.is_far(bench.trial(model))

    assert is_far(NORMAL**4) and not is_far(np.exp(NORMAL))


def test_a_short_stretch_is_where_it_rains_and_drops_terms_that_it_cannot_tell():
    values = np.zeros((1000, 100))
    values[600:720] = 1
    late = np.broadcast_to(np.arange(1000.0)[:, None] > 900, values.shape)
    data = panel(values, covariates={"late": late * 1.0})
    rows = stretches.times_of(data, stretches.SHORT)
    assert rows == slice(600, 720)
    model, part = st.Model(FREE, "x + late"), stretches.during(data, rows)
    assert trend_on(part, model, [terms.Term("x", 100), terms.Term("late", 1000)]) == "x"
    assert trend_on(part, model, None) == "1"


def test_a_skewed_covariate_is_offered_as_its_root_under_a_floor():
    data = panel(DRY, covariates={"radar": NORMAL[::-1] ** 4})
    pool = terms.Pool.of(Encoder(st.Model(FREE), data), None, False, True)
    assert [term.text for term in pool.terms][-2:] == ["sqrt(radar)", "radar"]


def test_rows_that_were_saved_without_a_held_out_score_still_show():
    table = Choice([], [["scale", "logarithms", -1.0, 2, 5.0, True, 0.1, ""]]).candidates
    assert list(table.columns) == [*COLUMNS, "crps"] and table["crps"].isna().all()


def test_a_model_that_fails_its_check_says_so():
    with pytest.warns(st.FitWarning, match=r"fails fit\.check\(\).*share of zeros"):
        fit = st.auto(panel(DRY), FREE, trend="1", transform="sqrt", quiet=True)
    assert "fails fit.check()" in fit.choice.reasons[-1]
    assert fit.choice.reasons[-1] in fit.report.problems


def scale_rows(fit):
    return fit.candidates.query("step == 'scale'").set_index("candidate")


@pytest.fixture(scope="module")
def rain():
    field = st.Separable(st.Exponential(0.5), st.Independent(9.0))
    truth = st.Model(field, "1", st.BoxCox(0.5), 0.5, floor=0, coefficients=[[-3.0]])
    return st.simulate(0, truth, panel(NORMAL))


@pytest.mark.slow
def test_rain_gets_a_floor(rain):
    fit = st.auto(rain, FREE, trend="1", quiet=True)
    assert fit.model.floor == 0 and fit.approximation == "ep"
    assert fit.params["transform.power"] == pytest.approx(0.5, abs=0.1)
    assert scale_rows(fit)["crps"].notna().all() and len(scale_rows(fit)) == 2
    assert fit.choice.reasons[-1] == "Check: the model passes fit.check()."


@pytest.mark.slow
def test_a_small_budget_starts_rain_from_independent_times(rain):
    fit = st.auto(rain, trend="1", budget=6, quiet=True)
    assert fit.model.floor == 0 and isinstance(fit.model.parts[0].time, st.Independent)
    assert any("would also try" in r and "memory in time" in r for r in fit.choice.reasons)


@pytest.mark.slow
def test_censored_readings_get_their_scale():
    exact = st.simulate(0, st.Model(FIELD, "1", "log", 0.2), panel(NORMAL))
    limit = np.quantile(exact.values, 0.3)
    data = exact.with_values(exact.values.clip(limit)).with_censored(-1 * (exact.values < limit))
    fit = st.auto(data, FREE, trend="1", quiet=True)
    assert fit.model.transform.name == "log" and fit.approximation == "ep"
    uncensored = st.fit(st.Model(FREE, "1", "log"), exact)
    assert fit.params["time.cov"] == pytest.approx(uncensored.params["time.cov"], rel=0.25)


@pytest.mark.slow
def test_heavy_tails_get_students_t():
    field = st.simulate(0, st.Model(FIELD, noise=0.0), panel(NORMAL)).values
    data = panel(field[..., 0] + 0.5 * np.random.default_rng(0).standard_t(1.5, NORMAL.shape))
    fit = st.auto(data, FREE, trend="1", quiet=True)
    assert isinstance(fit.model.family, st.StudentT)
    assert scale_rows(fit)["crps"].idxmin() == STUDENT


@pytest.mark.slow
def test_each_part_of_a_hurdle_is_chosen(rain, tmp_path):
    arguments = {"family": "delta_gamma", "fixed": "amount.space.range", "quiet": True}
    fit = st.auto(rain, FIELD, **arguments)
    assert isinstance(fit.model, st.Hurdle) and isinstance(fit.amount.model.family, st.Gamma)
    assert fit.params["amount.space.range"] == 0.5 != fit.params["presence.space.range"]
    assert {"presence trend", "amount trend"} <= set(fit.candidates["step"])
    fit.save(tmp_path / "fit.stjax")
    pd.testing.assert_frame_equal(st.load(tmp_path / "fit.stjax").candidates, fit.candidates)
