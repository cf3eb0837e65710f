"""`VecchiaPosterior` with far fewer neighbours than readings: what it may see, and its purity."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import stjax as st
from stjax.models.encoder import Encoder
from stjax.numerics.parameters import replace
from stjax.solvers.neighbours import trend
from stjax.solvers.request import Request, Sum
from stjax.space.events import Events
from stjax.space.sites import Sites
from tests.scattered import apart

RNG = np.random.default_rng(0)
TIMES, SITES = 8, 24
PLACES, A = RNG.random((SITES, 2)), RNG.normal(size=(TIMES, SITES))
VALUES = np.where(RNG.random((TIMES, SITES)) < 0.1, np.nan, 3 + RNG.normal(size=(TIMES, SITES)))
PANEL = st.Panel(VALUES, PLACES, covariates={"a": A})
TARGETS = np.array([[0.5, 0.5], [0.25, 0.5], [0.75, 0.5], [0.5, 0.25], [1.5, -0.25]])
COLUMNS = RNG.normal(size=(2, 5, 2)) / 10


def model_at(reach=0.4, effect=0.5, noise=0.3, formula="a"):
    field = st.Separable(st.Exponential(reach), st.AR(1, 0.6, 0.64))
    return st.Model(
        [field, st.Separable(st.Exponential(0.1), st.Static(effect))], formula, noise=noise
    )


def bound(model, data):
    encoder = Encoder(model, data)
    return encoder.bind(model), encoder.problem(data)


def request(places=TARGETS, columns=COLUMNS, steps=(3, 8)):
    sites = Sites(places, SITES + np.arange(len(places)))
    return Request(sites, np.array(steps), lambda index: columns[:, index], lambda first: {})


def own_request(problem):
    return Request(problem.sites, np.arange(TIMES), lambda index: problem.design, lambda first: {})


def with_values(problem, values):
    return replace(problem, values=values[..., None])


MODEL, PROBLEM = bound(model_at(), PANEL)
FEW = st.Neighbours(4, 4).on(PANEL, model_at())


def dense_trend(values):
    """GLS in NumPy by the sets' own conditionals, under the whole covariance."""
    lag, h = abs(np.c_[:TIMES] - np.arange(TIMES)), apart(PLACES, PLACES)
    cov = np.kron(0.6**lag, np.exp(-h / 0.4)) + np.kron(lag >= 0, 0.5 * np.exp(-h / 0.1))
    columns, gram = np.c_[np.reshape(PROBLEM.design, (-1, 2)), values.ravel()], np.zeros((3, 3))
    for members in FEW.sets.members.reshape(-1, 8):
        for sign, rows in ((1, members), (-1, members[:4])):
            rows = rows[(rows >= 0) & np.isfinite(values.ravel()[rows])]
            own = cov[np.ix_(rows, rows)] + 0.3 * np.eye(len(rows))
            gram += sign * columns[rows].T @ np.linalg.solve(own, columns[rows])
    return np.linalg.solve(gram[:2, :2], gram[:2, 2]), np.linalg.inv(gram[:2, :2])


def test_a_lead_has_the_trend_of_the_earlier_readings_alone():
    far = request(TARGETS + 1e3, steps=(3, 8))
    mean, variance = FEW.condition(MODEL, PROBLEM).moments(far, lead=2)
    for row, step in enumerate(far.steps):
        beta, cov = dense_trend(np.where(np.c_[:TIMES] <= step - 2, VALUES, np.nan))
        assert_allclose(mean[row, :, 0], COLUMNS[row] @ beta, rtol=1e-9)
        assert_allclose(variance[row, :, 0], 1.5 + np.diag(COLUMNS[row] @ cov @ COLUMNS[row].T))


def test_a_lead_sees_nothing_later():
    changed = with_values(PROBLEM, VALUES + 100 * A**2 * (np.c_[:TIMES] > 3))
    first, second = (
        FEW.condition(MODEL, p).moments(own_request(p), lead=2) for p in (PROBLEM, changed)
    )
    assert np.isnan(first.mean[:2]).all() and np.isinf(first.variance[:2]).all()
    assert_allclose(first.mean[2:6], second.mean[2:6], rtol=1e-10, equal_nan=False)
    assert (abs(first.mean[6:] - second.mean[6:]) > 1e-3).all()


def test_a_station_that_is_left_out_has_no_part_in_its_predictions():
    changed = with_values(PROBLEM, VALUES + 100 * A**2 * (np.arange(SITES) == 5))
    first, second = (FEW.condition(MODEL, p).leave_site_out() for p in (PROBLEM, changed))
    assert (np.isnan(first.mean[..., 0]) == np.isnan(VALUES)).all()
    assert_allclose(first.mean[:, 5], second.mean[:, 5], rtol=1e-10)
    assert np.nanmin(abs(first.mean[:, 6] - second.mean[:, 6])) > 1e-3


def test_only_the_station_that_alone_determines_a_term_is_not_predicted():
    design = np.dstack([np.ones_like(A), A + (np.arange(SITES) != 5) * (1 - A)]) / 10
    found = FEW.condition(MODEL, replace(PROBLEM, design=design)).leave_site_out()
    lone = np.isfinite(VALUES) & (np.arange(SITES) == 5)
    assert (np.isinf(found.variance[..., 0]) == lone).all()
    assert (np.isnan(found.mean[..., 0]) == (lone | np.isnan(VALUES))).all()


@pytest.mark.slow
def test_groups_in_several_passes_give_the_same(monkeypatch):
    wide = replace(PROBLEM, design=np.random.default_rng(1).normal(size=(TIMES, SITES, 120)))

    def both():
        posterior = FEW.condition(MODEL, wide)
        return [*posterior.leave_site_out(), *posterior.moments(own_request(wide), lead=1)]

    expected = both()
    monkeypatch.setattr(trend, "_GRAM_ENTRIES", 1)
    jax.clear_caches()
    assert np.isfinite(expected[2][-1]).all()
    assert_allclose(both(), expected, rtol=1e-6)


@pytest.mark.slow
def test_sets_that_are_found_on_demand_are_those_that_are_built_beforehand():
    asked, lazy = request(), st.Neighbours(4, 4).condition(MODEL, PROBLEM)
    for lead in (None, 2):
        expected = FEW.condition(MODEL, PROBLEM).moments(asked, lead)
        assert_allclose(lazy.moments(asked, lead), expected, rtol=1e-10)


@pytest.mark.slow
def test_an_eager_posterior_serves_traced_targets():
    for posterior in (s.condition(MODEL, PROBLEM) for s in (FEW, st.Neighbours(4, 4))):
        traced = jax.jit(lambda places, posterior=posterior: posterior.moments(request(places)))
        assert_allclose(traced(TARGETS), posterior.moments(request()), rtol=1e-9)


def test_sums_have_the_variance_of_the_draws():
    posterior, weights = FEW.condition(MODEL, PROBLEM), np.arange(10.0).reshape(2, 5, 1)
    draws = posterior.errors(jax.random.key(0), asked := request(), 20_000)
    found = posterior.variance_of_sums(asked, [Sum(np.arange(5), weights)])
    # Four standard errors of a variance from so many draws.
    assert_allclose((draws * weights).sum(axis=2).var(axis=0), found[0], rtol=0.04)
    assert_allclose(draws.var(axis=0), posterior.moments(asked).variance, rtol=0.04)


START = {
    "parameters": np.array([0.4, 0.5, 0.3]),
    "values": VALUES,
    "design": np.asarray(PROBLEM.design),
    "places": PLACES,
    "targets": TARGETS,
    "columns": COLUMNS,
}
TASKS = {
    "moments": lambda posterior, asked: posterior.moments(asked),
    "lead": lambda posterior, asked: posterior.moments(asked, lead=2),
    "errors": lambda posterior, asked: [posterior.errors(jax.random.key(0), asked, 2)],
    "leave_site_out": lambda posterior, asked: posterior.leave_site_out(),
}


def result(task, x, solver=FEW):
    model = bound(model_at(*x["parameters"]), PANEL)[0]
    sites = replace(PROBLEM.sites, position=x["places"])
    problem = replace(with_values(PROBLEM, x["values"]), design=x["design"], sites=sites)
    found = TASKS[task](solver.condition(model, problem), request(x["targets"], x["columns"]))
    return jnp.stack(list(found))


@pytest.mark.parametrize(
    "task", [t if t == "moments" else pytest.param(t, marks=pytest.mark.slow) for t in TASKS]
)
def test_traced_results_are_the_eager_ones_and_have_their_gradient(task):
    def total(x, solver=FEW):
        found = result(task, x, solver)
        return jnp.sin(jnp.where(jnp.isnan(found), 0, found)).sum(), found

    gradient, found = eqx.filter_jit(jax.grad(total, has_aux=True))(START, FEW)
    assert_allclose(found, result(task, START), rtol=1e-8, atol=1e-10)
    for name, value in START.items():
        step = 1e-6 * np.random.default_rng(1).normal(size=value.shape)
        up, down = (total(START | {name: value + sign * step})[0] for sign in (1, -1))
        assert_allclose((gradient[name] * step).sum(), (up - down) / 2, rtol=1e-5, atol=1e-12)


@pytest.mark.slow
def test_a_batch_of_traced_events_and_a_singular_covariance():
    rows = st.Points.from_panel(PANEL)
    solver, problem = st.Neighbours(4, 4).on(rows), bound(model_at(), rows)[1]

    def both(noise, places, steps):
        posterior = solver.condition(bound(model_at(noise=noise), rows)[0], problem)
        events = Events(
            places, SITES + steps * 5 + np.arange(5), time=steps * 1.0, step=steps, span=9
        )
        asked = Request(events, np.zeros(1, int), lambda index: COLUMNS[:1], lambda first: {})
        return [*posterior.moments(asked), *posterior.moments(asked, lead=1)]

    places, steps = np.stack([TARGETS, TARGETS[::-1], TARGETS]), np.arange(15).reshape(3, 5) % 7 + 2
    found = np.array(jax.jit(jax.vmap(both))(np.array([0.3, 0.1, -9.0]), places, steps))
    assert_allclose(found[:, 1], both(0.1, places[1], steps[1]), rtol=1e-8)
    assert np.isfinite(found[:, 0]).all() and np.isnan(found[:, 2]).all()


@pytest.mark.slow
def test_with_static_effects_the_likelihood_has_its_gradient_in_everything():
    def loglik(x):
        model = bound(model_at(*x["parameters"]), PANEL)[0]
        sites = replace(PROBLEM.sites, position=x["places"])
        problem = replace(with_values(PROBLEM, x["values"]), design=x["design"], sites=sites)
        return FEW.evaluate(model, problem, True).value

    gradient, value = jax.jit(jax.grad(loglik))(START), jax.jit(loglik)
    for name in ("parameters", "values", "design", "places"):
        step = 1e-6 * np.random.default_rng(1).normal(size=START[name].shape)
        up, down = (value(START | {name: START[name] + sign * step}) for sign in (1, -1))
        assert_allclose((gradient[name] * step).sum(), (up - down) / 2, rtol=1e-5)


@pytest.mark.slow
def test_two_variables_with_every_reading_a_neighbour_are_the_exact_solvers():
    rng = np.random.default_rng(4)
    values = np.where(rng.random((6, 7, 2)) < 0.2, np.nan, rng.normal(size=(6, 7, 2)))
    ar = st.AR(1, ar=np.array([[[0.6, 0.2], [0, 0.3]]]), cov=np.eye(2) + 0.3)
    parts = [st.Separable(st.Exponential(0.4), ar), st.Separable(st.White(), st.Static(np.eye(2)))]
    model, panel = st.Model(parts, "x", noise=0.2), st.Panel(values, rng.random((7, 2)))

    def results(solver):
        fit = st.condition(model, panel, solver=solver)
        tables = fit.predict(TARGETS), fit.predict(TARGETS, lead=1, times=[2, 5])
        tables += fit.cross_validate().predictions, fit.total(TARGETS)
        return [table[name] for table in tables for name in ("prediction", "sd")]

    for found, expected in zip(results(st.Neighbours(42)), results("dense"), strict=True):
        assert_allclose(found, expected, rtol=1e-7)
