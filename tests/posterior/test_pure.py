"""`st.posterior` under JAX's transformations."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose

import stjax as st
from tests import features, reference
from tests.features import NEW

slow = pytest.mark.slow


def separable(process):
    return lambda x: st.Separable(st.Exponential(x[0]), process(x[1]))


MARKOV = separable(lambda a: st.AR(1, a, 1.0))


def low_rank(x):
    return st.LowRank(features.PLANE, st.AR(1, x[1], x[0]))


def metric(x):
    return st.Metric(st.Exponential(x[0]), 3 * x[1], 1.0)


def lattice(x):
    return st.STARG(1, 1, jnp.array([0.0, 0.3, 0.5]) * x[1], x[0])


STEPS, ANY = "Points at even steps", "Points at any times"
CASES = [
    pytest.param(MARKOV, "Panel", "eigen", None, id="eigen"),
    pytest.param(metric, ANY, "joint", None, id="joint"),
    pytest.param(metric, ANY, "neighbours", None, id="neighbours"),
    pytest.param(MARKOV, "Panel", "dense", None, id="dense", marks=slow),
    pytest.param(MARKOV, STEPS, "dense", None, id="dense on Points", marks=slow),
    pytest.param(MARKOV, "Panel", "parallel", None, id="parallel", marks=slow),
    pytest.param(MARKOV, "Panel", "sqrt", None, id="sqrt", marks=slow),
    pytest.param(MARKOV, "Panel", "toeplitz", None, id="toeplitz", marks=slow),
    pytest.param(MARKOV, "Panel", "neighbours", None, id="neighbours on a Panel", marks=slow),
    pytest.param(low_rank, "Panel", "lowrank", None, id="lowrank", marks=slow),
    pytest.param(low_rank, STEPS, "lowrank", None, id="lowrank on Points", marks=slow),
    pytest.param(lattice, "Panel", "spectral", None, id="spectral", marks=slow),
    pytest.param(MARKOV, "Panel", "dense", "poisson", id="Laplace", marks=slow),
    pytest.param(metric, ANY, "joint", "poisson", id="Laplace on Points", marks=slow),
]
START = np.array([1.5, 0.6, 0.3])


def setting(part, kind, solver, family):
    table = features.cells(kind)
    data = features.data_of(kind, table, "count" if family else "value")

    def model(x):
        return st.Model(part(x), trend="x", noise=x[2], family=family)

    return model, data, st.Neighbours(12, 4).on(data) if solver == "neighbours" else solver


def check_gradient(function, x):
    function = jax.jit(jax.value_and_grad(function))
    found = function(x)[1]
    assert np.abs(found).max() > 1e-5
    expected = reference.gradient(lambda x: function(x)[0], x, 1e-4)
    assert_allclose(found, expected, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize(("part", "kind", "solver", "family"), CASES)
def test_gradient_of_a_variance_by_a_place(part, kind, solver, family):
    model, data, solver = setting(part, kind, solver, family)
    moved = (data.coords == features.LATTICE.coords[2]).all(axis=1, keepdims=True)
    targets = st.Points(None, NEW, [3, 5], False) if kind == ANY else NEW

    def variance(shift):
        other = eqx.tree_at(lambda d: d.coords, data, data.coords + moved * shift)
        found = st.posterior(model(START), other, solver=solver)
        # A lattice has no other places, and feels a move through its trend alone.
        return found.predict(None if part is lattice else targets).variance.sum()

    check_gradient(variance, np.array([0.05, 0.02]))


def crps(mean, variance, value):
    sd = jnp.sqrt(variance)
    z = (value - mean) / sd
    return sd * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5)


@pytest.mark.parametrize(("part", "kind", "solver", "family"), CASES)
def test_gradient_of_a_leave_out_score_by_the_parameters(part, kind, solver, family):
    model, data, solver = setting(part, kind, solver, family)
    seen = np.isfinite(data.values)
    values = np.log(data.values[seen] + 0.5) if family else data.values[seen]

    def score(x):
        mean, variance = st.posterior(model(x), data, solver=solver).leave_site_out()
        return crps(mean[seen], variance[seen], values).mean()

    check_gradient(score, START)


MODEL = st.Model(MARKOV(START), trend="x + known", noise=0.3)
TABLE = features.cells("Panel")
PANEL = features.data_of("Panel", TABLE)
KNOWN = {"known": np.array([0.2, 0.4])}


def test_it_is_what_a_fit_gives():
    found, fit = st.posterior(MODEL, PANEL), st.condition(MODEL, PANEL)
    mean, variance = found.predict(NEW, noise=True, covariates=KNOWN, ahead=1)
    expected = fit.predict(NEW, times=range(8), noise=True, covariates=KNOWN)
    assert_allclose([mean, variance], [expected.prediction, expected.sd**2])
    assert_allclose(found.loglik, fit.loglik)


def test_derivatives_by_readings_covariates_and_targets():
    gaps = np.isnan(PANEL.values)

    def mean(x):
        values = jnp.where(gaps, np.nan, np.nan_to_num(PANEL.values) * x[0])
        data = st.Panel(values, PANEL.coords, covariates={"known": wave + x[1] * wave**2})
        found = st.posterior(MODEL, data, solver="dense")
        return found.predict(NEW * x[2], covariates={"known": KNOWN["known"] * x[3]}).mean.sum()

    wave = np.nan_to_num(PANEL.covariate("known"))
    check_gradient(mean, np.ones(4))


def test_draws_are_smooth_in_the_parameters():
    def drawn(x):
        found = st.posterior(st.Model(MARKOV(x), noise=x[2]), PANEL, solver="dense")
        return (found.sample(jax.random.key(0), 2, NEW, noise=True) ** 2).sum()

    check_gradient(drawn, START)


def test_it_passes_through_jit_and_maps_over_parameters():
    def conditioned(x):
        return st.posterior(st.Model(MARKOV(x), noise=x[2]), PANEL, solver="dense")

    points = np.array([START, START * 1.2, [1.5, 0.6, -1]])
    found = jax.vmap(lambda x: conditioned(x).predict(NEW))(points)
    assert_allclose(found.variance[1], conditioned(points[1]).predict(NEW).variance)
    assert np.isnan(found.mean[2]).all()
    later = eqx.filter_jit(lambda given, at: given.predict(at))(conditioned(START), NEW)
    assert_allclose(later.mean, found.mean[0])


def test_shard_map_over_targets():
    mesh, spec = jax.make_mesh((1,), ("device",)), jax.sharding.PartitionSpec("device")
    model = st.Model(MARKOV(START), noise=0.3)

    def variance(at):
        return st.posterior(model, PANEL, solver="dense").predict(at).variance[3]

    at = jax.device_put(NEW, jax.sharding.NamedSharding(mesh, spec))
    found = jax.jit(jax.shard_map(variance, mesh=mesh, in_specs=spec, out_specs=spec))(at)
    assert_allclose(found, variance(NEW))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p.predict(NEW), "the covariate 'known' is needed"),
        (lambda p: p.predict(np.zeros((2, 3))), r"shape \(2, 3\)"),
        (lambda p: p.predict(lead=-1), "lead is -1"),
        (lambda p: p.predict(ahead=1.5), "ahead is 1.5"),
        (lambda p: p.predict(PANEL, ahead=1), "times of their own"),
        (lambda p: p.sample(0, 0), "n is 0"),
        (lambda p: jax.jit(lambda k: p.predict(lead=k))(1), "lead is traced"),
    ],
)
def test_bad_requests(call, message):
    with pytest.raises(ValueError, match=message):
        call(st.posterior(MODEL, PANEL))


def test_a_gradient_by_the_places_needs_no_jit():
    rng = np.random.default_rng(0)
    places, values = rng.uniform(size=(4, 2)), rng.normal(size=4)
    model = st.Model(st.Separable(st.Exponential(0.5), st.Static(1.0)), noise=0.3)

    def variance(places):
        return st.posterior(model, st.Points(values, places)).predict([[0.5, 0.5]]).variance.sum()

    expected = reference.gradient(lambda x: variance(x.reshape(4, 2)), places.ravel())
    np.testing.assert_allclose(jax.grad(variance)(places).ravel(), expected, atol=1e-6)
