import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import stjax as st
from stjax.numerics.matern_table import look_up, tabulate
from stjax.solvers import costs
from tests.scattered import Dense, apart, lags, matern, metric, metric_model, points

DATA = points()


@pytest.mark.parametrize("solver", ["auto", st.Neighbours(60)], ids=["joint", "neighbours"])
def test_value_and_gradient_are_the_dense_gaussians(solver):
    def reference(x):
        return Dense(DATA, lambda a, b: metric(a, b, *x[:4]), x[4]).loglik()

    x, built = np.array([0.3, 0.8, 2.0, 1.5, 0.2]), solver if solver == "auto" else solver.on(DATA)
    function = jax.value_and_grad(lambda x: st.loglik(metric_model(*x), DATA, solver=built))
    value, gradient = jax.jit(function)(x)
    steps = 1e-3 * np.diag(x)
    slopes = [
        8 * (reference(x + h) - reference(x - h)) - reference(x + 2 * h) + reference(x - 2 * h)
        for h in steps
    ]
    assert_allclose(value, reference(x), rtol=1e-11)
    assert_allclose(gradient, slopes / (12 * np.diag(steps)), rtol=1e-8)


def test_few_neighbours_give_the_product_of_their_conditionals():
    built = st.Neighbours(5, block=4).on(DATA)
    cov, y = metric(DATA, DATA) + 0.2 * np.eye(60), DATA.values[:, 0]

    def density(rows):
        rows = rows[rows >= 0]
        own = cov[np.ix_(rows, rows)]
        return (
            -(np.linalg.slogdet(2 * np.pi * own)[1] + y[rows] @ np.linalg.solve(own, y[rows])) / 2
        )

    sets, done = built.sets.members.reshape(-1, 9), set()
    for members in sets:
        assert set(members[:5]) - {-1} <= done and not done & set(members[5:])
        done |= set(members[5:]) - {-1}
    assert done == set(range(60)) - {5}
    model = st.Model(metric_model().components, trend=None, noise=0.2)
    expected = sum(density(members) - density(members[:5]) for members in sets)
    assert_allclose(st.loglik(model, DATA, solver=built), expected, rtol=1e-11)


def test_a_panel_of_two_variables_has_the_exact_value_gradient_and_hessian_under_reml():
    rng = np.random.default_rng(1)
    values = np.where(rng.random((5, 6, 2)) < 0.2, np.nan, rng.normal(size=(5, 6, 2)))
    data = st.Panel(values, rng.random((6, 2)), times=np.arange(5) * 0.5)

    def loglik(x, solver):
        ar = st.AR(1, ar=x[1] * np.array([[[1, 0.3], [0, 0.5]]]), cov=np.eye(2) + 0.3)
        slow = st.Continuous(st.Exponential(2.0), np.eye(2))
        parts = [st.Separable(st.Exponential(x[0]), ar), st.Separable(st.White(), slow)]
        return st.loglik(st.Model(parts, "x", noise=x[2]), data, method="reml", solver=solver)

    def derivatives(solver):
        both = jax.value_and_grad(lambda x: loglik(x, solver))
        return jax.jit(lambda x: jax.jvp(both, (x,), (np.ones(3),)))(np.array([0.4, 0.6, 0.3]))

    pairs = (jax.tree.leaves(derivatives(s)) for s in (st.Neighbours(30).on(data), "dense"))
    for found, expected in zip(*pairs, strict=True):
        assert_allclose(found, expected, rtol=1e-8)


def test_gneiting_and_continuous_time_follow_their_formulas():
    def cov(a, b):
        h, u = lags(a, b)
        psi = 1 + (u / 2) ** 1.4
        return 1.5 / psi * np.exp(-h / 0.3 / psi**0.25) + 0.5 * np.exp(-h - (u / 0.7) ** 2)

    smooth = st.Separable(st.Exponential(1.0), st.Continuous(st.Gaussian(0.7), 0.5))
    model = st.Model([st.Gneiting(st.Exponential(0.3), 2.0, 0.7, 0.5, 1.5), smooth], "a", noise=0.2)
    assert_allclose(st.loglik(model, DATA), Dense(DATA, cov).loglik(), rtol=1e-11)


class Cauchy(st.Component):
    reach: float = st.parameter(st.Positive())

    def autocovariance(self, first, second, lags):
        squared = ((first.position[:, None] - second.position) ** 2).sum(axis=2)
        found = 0.5 ** np.arange(lags)[:, None, None] / (1 + squared / self.reach**2)
        return found[:, :, None, :, None]


def test_a_users_own_component_needs_only_its_autocovariance():
    data = points(steps=4)
    dense = Dense(data, lambda a, b: 0.5 ** lags(a, b)[1] / (1 + lags(a, b)[0] ** 2 / 0.09))
    found = st.loglik(st.Model(Cauchy(0.3), "a", noise=0.2), data, solver=st.Neighbours(60))
    assert_allclose(found, dense.loglik(), rtol=1e-11)


def test_the_poles_and_the_date_line_are_places_like_any_other():
    coords = np.array([[179.9, 0], [-179.9, 0], [180.1, 0], [0, 90], [77, 90], [10, 89.9]])
    lon, lat = np.radians(coords.T)
    space = 6371.0088 * np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    covariates = {"a": [0, 1, 3, 2, 5, 4.0]}
    data = st.Points([1, 2, 2.5, 0, 0.5, 3], coords, lonlat=True, covariates=covariates)
    model = st.Model(st.Separable(st.Exponential(50.0), st.Static(1.0)), "a", noise=0.2)
    expected = Dense(data, lambda a, b: np.exp(-apart(space, space) / 50)).loglik()
    assert_allclose(st.loglik(model, data, solver="neighbours"), expected, rtol=1e-10)


@pytest.mark.parametrize("nu", [0.2, 1.0, 7.5])
def test_the_table_of_the_matern_kernel(nu):
    x, nu = np.geomspace(1e-9, 500, 3000), np.float64(nu)
    value, slope = jax.jvp(lambda nu: look_up(tabulate(nu), nu, x), (nu,), (1.0,))
    assert_allclose(value, matern(nu, x), atol=2e-13)
    assert_allclose(slope, (matern(nu + 1e-5, x) - matern(nu - 1e-5, x)) / 2e-5, atol=2e-8)


def test_the_order_of_the_rows_changes_nothing():
    shuffled = DATA.select(np.random.default_rng(3).permutation(60))
    both = [st.loglik(metric_model(), d, solver=st.Neighbours(5, 4)) for d in (DATA, shuffled)]
    assert_allclose(*both, rtol=1e-11)


def test_auto_approximates_only_what_is_too_large_and_says_so(monkeypatch):
    assert st.condition(metric_model(), DATA).exact
    monkeypatch.setattr(costs, "MOST_SCATTERED", 50)
    with pytest.warns(st.ApproximationWarning, match="60 scattered readings"):
        fit = st.condition(metric_model(), DATA)
    assert not fit.exact and fit.solver == "neighbours" and "Vecchia" in fit.summary()


def test_what_it_cannot_do_is_refused():
    with pytest.raises(ValueError, match="built on other data"):
        st.loglik(metric_model(), points(70), solver=st.Neighbours().on(DATA))
    with pytest.raises(ValueError, match="whole number from 1"):
        st.Neighbours(0)
    with pytest.raises(ValueError, match="write it as"):
        st.loglik(metric_model(), DATA, solver="neighbours(60)")
    walk = st.Model(st.Separable(st.White(), st.RandomWalk(1.0)), noise=1.0)
    with pytest.raises(ValueError, match="not stationary"):
        st.loglik(walk, st.Panel(np.eye(3), np.eye(3)), solver="neighbours")
    counts = st.Model(metric_model().components, family="poisson")
    with pytest.raises(ValueError, match="cannot take the Poisson family"):
        st.loglik(counts, DATA.with_values(np.ones(60)), solver="neighbours")
    twice = DATA.append(DATA.select([7]))
    with pytest.raises(ValueError, match=r"rows 7 and 60 .* same place and time"):
        st.fit(metric_model(noise=0.0), twice, solver="neighbours")


def test_a_traced_reading_outside_the_sets_is_not_passed_over():
    built = st.Neighbours(5, 4).on(DATA)
    loglik = eqx.filter_jit(lambda y: st.loglik(metric_model(), DATA.with_values(y), solver=built))
    assert np.isfinite(loglik(np.array(DATA.values)))
    assert loglik(np.nan_to_num(DATA.values)) == -np.inf
