"""Separated cells: found as a linear program finds them, held near the readings, and named."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import stjax as st
from stjax.estimation.separation import separation_warning
from stjax.models.encoder import Encoder
from stjax.numerics.parameters import replace
from stjax.solvers.laplace.separation import SeparationPrior
from tests import families

RNG = np.random.default_rng(0)
PLACES, YEARS = RNG.uniform(0, 10, (10, 2)), np.arange(2015, 2019)
COUNTS, DEPTH = RNG.poisson(3, (4, 10)).astype(float), RNG.normal(size=(4, 10))
FIELD = st.Separable(st.Exponential(3.0), st.Independent(0.2))
NORTH = np.array(["south"] * 7 + ["north"] * 3)


def panel(values):
    covariates = {"year": YEARS[: len(values)], "depth": DEPTH[: len(values)], "zone": NORTH}
    return st.Panel(values, PLACES, times=YEARS[: len(values)], covariates=covariates)


def with_year(values, reading):
    return np.where((YEARS == 2017)[:, None], reading, values)


def by_linear_program(design, signs):
    """Maximise the sum of `t ≤ 1` with `sign x b ≥ t ≥ 0`, and `x b = 0` where the sign is 0."""
    rows, terms = design.shape
    found = optimize.linprog(
        np.r_[np.zeros(terms), -np.ones(rows)],
        np.c_[-signs[:, None] * design, np.eye(rows)],
        np.zeros(rows),
        np.c_[design, np.zeros((rows, rows))][signs == 0],
        np.zeros((signs == 0).sum()),
        [(None, None)] * terms + [(0, 1)] * rows,
    )
    return found.x[terms:] > 0.5


def test_the_cells_are_those_of_a_linear_program():
    rng, kinds = np.random.default_rng(1), set()
    model = st.Model(FIELD, "C(year) + depth * zone", family=st.Binomial(2))
    problem = Encoder(model, data := panel(COUNTS.clip(0, 2))).problem(data)
    weights = jax.jit(lambda problem: SeparationPrior.of(model.family, problem).weight)
    design = np.asarray(problem.design).reshape(40, -1)
    for _ in range(150):
        eta = design @ rng.normal(0, rng.choice([0.3, 1, 3, 10]), design.shape[1])
        y = rng.binomial(2, special.expit(eta)) * 1.0
        y = rng.choice([y, 2.0 * (y > 0)])
        y[rng.random(40) < 0.1] = np.nan
        seen = ~np.isnan(y)
        expected = by_linear_program(design[seen], y[seen] - 1)
        gaps = problem.with_values(y.reshape(4, 10, 1))
        found = np.ravel(weights(replace(gaps, gaps=problem.gaps)))
        np.testing.assert_array_equal(found[seen] > 0, expected)
        ranks = [np.linalg.matrix_rank(rows) for rows in (design[seen], design[seen][~expected])]
        assert 2 * found.sum() == pytest.approx(ranks[0] - ranks[1]) and not found[~seen].any()
        kinds.add((expected.any(), expected.all()))
    assert len(kinds) == 3


@pytest.mark.parametrize(
    ("trend", "values", "words"),
    [
        ("C(year)", with_year(COUNTS > 2, 0), "all 0 where year is 2017. "),
        ("C(year)", with_year(COUNTS > 2, 1), "all at their maximum where year is 2017. "),
        (
            "C(year) * zone",
            np.where(
                (YEARS == 2016)[:, None] & (NORTH == "north"), 0, np.arange(40).reshape(4, 10) % 2
            ),
            "where year is 2016 and zone is 'north'. ",
        ),
        ("depth", DEPTH > 0.2, "all 0 or at their maximum in 40 cells that are set apart by depth"),
        ("1", 0 * COUNTS, "all 0 in every cell"),
    ],
)
def test_what_is_separated_is_named(trend, values, words):
    model, data = st.Model(FIELD, trend, family="binomial"), panel(1.0 * values)
    encoder = Encoder(model, data)
    assert words in separation_warning(model, encoder.problem(data), encoder, data)


def test_a_year_of_zeros_is_fitted_under_the_prior_that_the_summary_names():
    values, model = with_year(COUNTS, 0), st.Model(FIELD, "0 + C(year)", family="poisson")
    with pytest.warns(st.FitWarning, match="all 0 where year is 2017"):
        fit = st.condition(model, panel(values))
    assert "year is 2017" in " ".join(str(fit.summary()).split()) and "prior" in fit.summary()

    def with_prior(y, eta):
        logs, score, bend, _ = families.poisson()(y, eta)
        weight, gap = np.repeat(YEARS == 2017, 10) / 20, eta - np.log(0.05)
        return logs - weight * gap**2 / 2, score - weight * gap, bend + weight, bend + weight

    cov = np.kron(np.eye(4), families.covariance(3.0, 0, 0.2, 1, PLACES))
    trend = np.repeat(fit.params["trend"], 10)
    assert fit.loglik == pytest.approx(
        families.laplace(with_prior, cov, values, trend)[0], abs=1e-7
    )
    means, jeffreys = fit.smooth(), stats.gamma(0.5, scale=1 / 10)
    np.testing.assert_allclose(means["prediction"][2], jeffreys.mean(), rtol=0.25)
    np.testing.assert_allclose(means["upper"][2], jeffreys.ppf(0.975), rtol=0.25)

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        plain = st.condition(model, panel(COUNTS))
    trend = np.repeat(plain.params["trend"], 10)
    assert plain.loglik == pytest.approx(
        families.laplace(families.poisson(), cov, COUNTS, trend)[0], abs=1e-7
    )
    others = YEARS != 2017
    np.testing.assert_allclose(
        fit.params["trend"][others], plain.params["trend"][others], atol=1e-3
    )


SEPARATED = {
    "negative_binomial": (st.NegativeBinomial(0.3), "C(year)", with_year(1e6 * COUNTS, 0)),
    "tweedie": (st.Tweedie(1.9, 2.0), "C(year)", with_year(0.01 * COUNTS, 0)),
    "all_successes": (st.Binomial(9), "C(year)", with_year(COUNTS.clip(0, 9), 9)),
    "covariate": (st.Binomial(), "depth", 1.0 * (DEPTH > 0.2)),
    "deepest_only": (st.Poisson(), "depth", 5.0 * (DEPTH.max() == DEPTH)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SEPARATED)
def test_predictions_stay_near_the_readings(name):
    family, trend, values = SEPARATED[name]
    with pytest.warns(st.FitWarning, match="separation"):
        fit = st.condition(st.Model(FIELD, trend, family=family), panel(values))
    found = fit.smooth()
    assert fit.converged and np.isfinite(found.to_array("kind")).all()
    errors = abs(found["prediction"].values[..., 0] - values)
    if trend == "depth":
        assert errors.mean() < 0.15 and errors[abs(DEPTH) < 1.5].max() < 1
    else:
        assert errors[2].max() < 0.05 * values.mean() and errors.mean() < values.mean()


@pytest.mark.slow
def test_a_fit_its_folds_and_its_updates():
    """The north has one count, at the last station in the last year."""
    values = np.where(NORTH == "north", 0, COUNTS)
    values[3, 9] = 2
    model = st.Model(st.Separable(st.White(), st.Independent()), "zone", family="poisson")
    with pytest.warns(st.FitWarning) as caught:
        fit = st.fit(model, panel(values[:3]))
    assert any("zone is 'north'" in str(warning.message) for warning in caught) and fit.converged
    ahead = fit.forecast(1, noise=True)
    assert (ahead["prediction"][0, 7:] < 0.2).all() and (ahead["upper"][0, 7:] <= 1).all()
    np.testing.assert_allclose(ahead["prediction"][0, :7], values[:3, :7].mean(), rtol=0.1)
    elsewhere = fit.predict(pd.DataFrame({"x": [5.0], "y": [5.0], "zone": ["north"]}))
    assert (elsewhere["prediction"] < 0.2).all()

    later = fit.update(values[3:])
    assert "separation" in fit.summary() and "separation" not in later.summary()
    with pytest.warns(st.FitWarning, match="zone is 'north'"):
        folds = later.cross_validate(blocks=np.arange(10) % 2).predictions
    assert (folds["prediction"][:, 9] < 0.3).all() and np.isfinite(folds["log_score"]).all()


@pytest.mark.slow
def test_the_gradient_holds_with_traced_readings_that_are_separated():
    values = with_year(COUNTS, 0)

    def loglik(variance, values):
        field = st.Separable(st.Exponential(3.0), st.Independent(variance))
        model = st.Model(field, "C(year)", family="poisson")
        return st.loglik(model, panel(COUNTS).with_values(values))

    both = jax.jit(jax.value_and_grad(loglik))
    (low, _), (_, gradient), (high, _) = (both(v, values) for v in (0.1999, 0.2, 0.2001))
    assert gradient == pytest.approx(float(high - low) / 2e-4, rel=1e-5)


@pytest.mark.slow
def test_presences_that_the_trend_fits_exactly_are_no_error():
    values = np.tile(1.0 * (NORTH == "north"), (4, 1))
    with pytest.warns(st.FitWarning) as caught:
        fit = st.fit(st.Model(FIELD, "zone", family="binomial"), panel(values), fixed="space")
    assert any("zone is 'north'" in str(warning.message) for warning in caught)
    np.testing.assert_allclose(fit.smooth()["prediction"][..., 0], values, atol=0.06)
    with pytest.warns(st.PredictionWarning, match="do not determine the trend"):
        ahead = fit.predict(lead=1)["prediction"][..., 0]
    assert np.isnan(ahead[0]).all()
    np.testing.assert_allclose(ahead[1:], values[1:], atol=0.06)
