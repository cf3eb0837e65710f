import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import stjax as st
from tests.scattered import apart

RNG = np.random.default_rng(0)
STEPS, SITES = 6, 7
COORDS = RNG.random((SITES + 4, 2))
VALUES = np.where(RNG.random((STEPS, SITES)) < 0.15, np.nan, 5 + RNG.normal(size=(STEPS, SITES)))
DATA = st.Panel(VALUES, COORDS[:SITES])
AT = pd.DataFrame(COORDS[5:], columns=["x", "y"]).assign(
    area=[1, 2, 3, 4, 5, 6.0], side=[*"abab", *"bb"]
)
SPACE, TIME = np.exp(-apart(COORDS, COORDS) / 0.5), np.arange(STEPS + 1)
AR = 0.6 ** abs(TIME[:, None] - TIME) / (1 - 0.36)
FIELD = st.Separable(st.Exponential(0.5), st.AR(1, ar=0.6, cov=1.0))


def posterior(cov, values=VALUES):
    """Over (time, place), with a flat prior on a constant."""
    seen = np.pad(np.isfinite(values), ((0, 1), (0, 4))).ravel()
    system = np.pad(cov[np.ix_(seen, seen)] + 0.3 * np.eye(seen.sum()), (0, 1), constant_values=1)
    system[-1, -1] = 0
    cross = np.pad(cov[seen], ((0, 1), (0, 0)), constant_values=1)
    weights = np.linalg.solve(system, cross)
    return values[np.isfinite(values)] @ weights[:-1], cov - weights.T @ cross


def sums(weights):
    return np.kron(np.eye(STEPS + 1), np.pad(weights, (5, 0)))


CASES = {
    "station": (st.Separable(st.White(), st.Static(0.5)), np.kron(0 * AR + 0.5, np.eye(11))),
    "walk": (
        st.LowRank(st.Polynomial(0), st.RandomWalk(0.2, initial_cov=1.0)),
        np.kron(1 + 0.2 * np.minimum.outer(TIME, TIME), np.ones((11, 11))),
    ),
}


@pytest.mark.parametrize(
    ("case", "solver"),
    [("station", s) for s in ("auto", "dense", "toeplitz", "neighbours(count=50)")]
    + [("walk", "auto")],
)
def test_totals_are_those_of_the_dense_gaussian(case, solver):
    part, cov = CASES[case]
    mean, cov = posterior(cov + np.kron(AR, SPACE))
    fit = st.condition(st.Model([FIELD, part], noise=0.3), DATA, solver=solver)
    found = fit.total(AT, "area", "side", times=TIME)
    assert found.prediction.dims == ("time", "side", "variable")
    assert found.method == ("by neighbours" if "neighbours" in solver else "exact")
    for side in "ab":
        rows = sums(AT["area"] * (AT["side"] == side))
        assert_allclose(found.prediction.sel(side=side)[:, 0], rows @ mean, rtol=1e-9)
        assert_allclose(found.sd.sel(side=side)[:, 0] ** 2, np.diag(rows @ cov @ rows.T), rtol=1e-7)


def test_with_a_diffuse_start_the_sd_is_from_draws():
    cov = posterior(CASES["walk"][1] + np.kron(AR, SPACE))[1]
    walk, rows = st.LowRank(st.Polynomial(0), st.RandomWalk(0.2)), sums(np.ones(6))
    found = st.condition(st.Model([FIELD, walk], noise=0.3), DATA).total(AT, times=TIME)
    assert found.method == "1000 draws"
    # Three standard errors of an sd from so many draws.
    assert_allclose(found.sd[:, 0], np.diag(rows @ cov @ rows.T) ** 0.5, rtol=3 / 2000**0.5)


def test_an_average_on_the_log_scale_has_the_moments_of_the_lognormal():
    mean, cov = posterior(np.kron(AR, SPACE) / 4, np.log(VALUES))
    field = st.Separable(st.Exponential(0.5), st.AR(1, ar=0.6, cov=0.25))
    fit = st.condition(st.Model(field, transform="log", noise=0.3), DATA)
    found, rows = (
        fit.total(AT, "mean", times=TIME),
        sums(np.ones(6) / 6) * np.exp(mean + np.diag(cov) / 2),
    )
    assert_allclose(found.prediction[:, 0], rows.sum(axis=1), rtol=1e-9)
    assert_allclose(found.sd[:, 0] ** 2, np.diag(rows @ np.expm1(cov) @ rows.T), rtol=0.04)
    assert (found.lower > 0).all() and "draws" in found.method


@pytest.mark.slow
def test_a_total_of_one_place_is_its_prediction_for_counts_and_for_two_variables():
    counts = st.condition(st.Model(FIELD, family="poisson"), DATA.with_values(VALUES.round()))
    two = st.Separable(st.Exponential(0.5), st.AR(1, ar=0.6, cov=np.eye(2) + 0.5))
    pair = st.condition(
        st.Model(two, "x", noise=0.3), st.Panel(np.dstack([VALUES, VALUES[::-1]]), COORDS[:7])
    )
    for fit, rtol in ((counts, 0.03), (pair, 1e-8)):
        found, own = fit.total(weights=np.eye(SITES)[2]), fit.smooth().isel(site=2)
        assert_allclose(found.prediction, own.prediction, rtol=1e-10)
        assert_allclose(found.sd, own.sd, rtol=rtol)


def test_bad_weights_and_groups_are_refused():
    fit = st.condition(st.Model(FIELD, noise=0.3), DATA)
    with pytest.raises(ValueError, match="there are 6 places"):
        fit.total(AT, [1, 2])
    with pytest.raises(ValueError, match="finite number"):
        fit.total(AT, "side")
    with pytest.raises(ValueError, match="'county'"):
        fit.total(AT, by="county")


def test_draws_by_neighbours_of_a_very_smooth_field_keep_their_spread():
    rng = np.random.default_rng(0)
    model = st.Model(st.Separable(st.Gaussian(0.3), st.Static(1.0)), noise=2.0)
    data = st.simulate(0, model, st.Points(np.zeros(500), rng.uniform(size=(500, 2))))
    fit, cells = st.condition(model, data, solver="neighbours"), st.grid(data, 40)
    ratio = fit.sample(0, 400, cells).std("draw") / fit.predict(cells)["sd"]
    assert ratio.min() > 0.6 and ratio.max() < 1.5
