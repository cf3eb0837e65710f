"""Studies, folds, updates and hurdles on the sparse solver, beside the dense one."""

import numpy as np
import pytest

import stjax as st
from tests import markov

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)
MESH = st.Mesh(*markov.square_mesh(7))
YEAR = np.repeat(np.arange(3), 100)
BOATS = {"boat": (20 * YEAR + RNG.integers(40, size=300)).astype(str)}
"""Too many for a dense block, and each year brings new ones."""
LIKE = st.Points(np.zeros(300), RNG.uniform(0, 2, (300, 2)), YEAR, covariates=BOATS)
PARTS = {
    "field": st.Separable(st.SPDE(MESH, 0.8), st.Independent(0.5)),
    "boat": st.GroupEffect("boat", cov=0.3),
}
TRUTH = st.Model(PARTS, family="poisson", coefficients=[[1.5]])


@pytest.fixture(scope="module")
def data():
    return st.simulate(0, TRUTH, LIKE)


def test_an_update_with_new_groups_and_its_folds_are_the_dense_ones(data):
    first = st.condition(TRUTH, data.select(slice(200)), approximation="laplace")
    found = first.update(data.select(slice(200, None)))
    dense = st.condition(TRUTH, data, solver="dense", approximation="laplace")
    assert found.solver == "sparse"
    for name in ("prediction", "sd"):
        np.testing.assert_allclose(found.smooth()[name], dense.smooth()[name], rtol=1e-5)
    expected = dense.cross_validate("blocks").crps
    assert found.cross_validate("blocks").crps == pytest.approx(expected, rel=1e-5)


def test_a_member_of_a_batch_is_the_eager_fit(data):
    other = st.simulate(1, TRUTH, LIKE)
    fits = st.fit_many(TRUTH, [data, other], approximation="laplace")
    alone = st.fit(TRUTH, other, approximation="laplace")
    assert fits.converged.all() and fits[1].loglik == pytest.approx(alone.loglik, abs=1e-5)
    for name in alone.params:
        np.testing.assert_allclose(fits[1].stderr[name], alone.stderr[name], rtol=0.01)


def test_a_study_on_a_mesh_has_honest_intervals():
    table = st.study(0, TRUTH, LIKE, n=100, approximation="laplace", progress=False).table
    assert (table["coverage"] > 0.85).all()


def test_the_index_of_a_hurdle_is_near_the_mean_of_its_draws(data):
    field = PARTS["field"]
    hurdle = st.Hurdle(st.Model(field), st.Model(field, family=st.Gamma(4.0)))
    fit = st.condition(hurdle, data.with_values((data.values - 3).clip(0)), approximation="laplace")
    grid = st.grid(data, 8)
    found, draws = fit.total(grid), fit.sample(0, 4000, grid).sum("site")
    assert found.attrs["method"].startswith("expanded")
    np.testing.assert_allclose(found.prediction, draws.mean("draw"), rtol=0.02)
    np.testing.assert_allclose(found.sd, draws.std("draw"), rtol=0.1)
