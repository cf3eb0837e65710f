"""The sparse solver beside dense Gaussians, and beside the dense solver under a family."""

import equinox as eqx
import jax
import numpy as np
import pytest

import stjax as st
from tests import markov, reference

NODES, TRIANGLES = markov.square_mesh(7)
MESH, RNG = st.Mesh(NODES, TRIANGLES), np.random.default_rng(0)
PLACES, NEW = RNG.uniform(0, 2, (8, 2)), RNG.uniform(0, 2, (3, 2))
HATS = markov.hats(NODES, TRIANGLES, np.vstack([PLACES, NEW]))
LAGS = abs(np.subtract.outer(np.arange(7), np.arange(7)))
CROSS = np.array([[1.0, 0.6], [0.6, 2.0]])


def ar2():
    first = 0.5 / 1.3
    found = np.array([1, first]) / (1 - 0.5 * first + 0.3 * (0.5 * first - 0.3))
    for _ in range(5):
        found = np.append(found, 0.5 * found[-1] - 0.3 * found[-2])
    return found[LAGS]


STEPS = np.tril(0.6**LAGS)
PROCESSES = {
    "AR(2)": (st.AR(2, [0.5, -0.3], 1.0), ar2(), np.eye(1)),
    "AR from zero": (st.AR(1, 0.6, 1.0, start="zero"), STEPS @ STEPS.T, np.eye(1)),
    "two variables": (st.Independent(CROSS), np.eye(7), CROSS),
}


@pytest.mark.parametrize("name", PROCESSES)
def test_a_panel_has_the_dense_likelihood_map_and_forecast(name):
    process, in_time, cross = PROCESSES[name]
    size, rng = len(cross), np.random.default_rng(1)
    values = np.where(rng.random((5, 8, size)) < 0.2, np.nan, rng.normal(size=(5, 8, size)))
    field = st.Separable(st.SPDE(MESH, 0.8), process)
    fit = st.condition(st.Model(field, noise=0.3), st.Panel(values, PLACES), solver="sparse")
    cov = np.kron(np.kron(in_time, HATS @ markov.spde(NODES, TRIANGLES, 0.8) @ HATS.T), cross)
    cells = np.arange(len(cov)).reshape(7, 11, size)
    seen, new = cells[:5, :8][np.isfinite(values)], cells[:, 8:].ravel()
    total, design = (
        cov[np.ix_(seen, seen)] + 0.3 * np.eye(len(seen)),
        np.eye(size)[cells.ravel() % size],
    )
    read = values[np.isfinite(values)]
    assert fit.loglik == pytest.approx(reference.loglik(total, read, design[seen]), abs=1e-8)
    blocks = cov[np.ix_(new, seen)], cov[np.ix_(new, new)]
    mean, spread = reference.posterior(total, read, *blocks, design[seen], design[new])
    found = fit.predict(NEW, times=range(7))
    np.testing.assert_allclose(found.prediction.values.ravel(), mean, atol=1e-8)
    np.testing.assert_allclose(found.sd.values.ravel() ** 2, np.diag(spread), atol=1e-8)


def scattered(draw):
    rng = np.random.default_rng(2)
    places, year = rng.uniform(0, 2, (240, 2)), rng.integers(3, size=240)
    eta = np.sin(2 * places[:, 0] + year) + np.cos(2 * places[:, 1])
    covariates = {"z": rng.normal(size=240), "boat": rng.choice(list("pqrstu"), 240)}
    eta += np.sin(2 * covariates["z"]) + (covariates["boat"] < "s")
    return st.Points(draw(rng, eta) * 1.0, places, year, covariates=covariates)


def known(length=0.8, ar=0.5, **options):
    return st.Model(st.Separable(st.SPDE(MESH, length), st.AR(1, ar, 0.7)), "z", **options)


COUNTS = scattered(lambda rng, eta: rng.poisson(np.exp(eta)))


@pytest.mark.parametrize("options", [{"noise": 4.0}, {"family": "poisson"}], ids=str)
def test_the_likelihood_traces_batches_and_has_two_derivatives(options):
    def loglik(length):
        return st.loglik(known(length, **options), COUNTS, solver="sparse")

    low, middle, high = jax.jit(jax.vmap(loglik))(0.8 + 1e-3 * np.arange(-1, 2)).tolist()
    assert abs(middle - st.loglik(known(**options), COUNTS, solver="dense")) < 1e-7
    slope, bend = jax.jit(lambda x: jax.jvp(jax.grad(loglik), (x,), (1.0,)))(0.8)
    assert slope == pytest.approx((high - low) / 2e-3, rel=1e-4)
    assert bend == pytest.approx((high - 2 * middle + low) / 1e-6, rel=1e-3)


@pytest.mark.parametrize(
    ("data", "options", "asked"),
    [
        (COUNTS, {"family": "negative_binomial"}, {"approximation": "laplace"}),
        (scattered(lambda rng, eta: rng.normal(eta)), {}, {"method": "reml"}),
        (
            scattered(lambda rng, eta: rng.logistic(eta) > 1),
            {"family": "binomial"},
            {"approximation": "ep"},
        ),
    ],
    ids=["laplace", "reml", "ep"],
)
@pytest.mark.slow
def test_a_search_ends_where_the_dense_solver_s_does(data, options, asked):
    field = st.Separable(st.SPDE(MESH), st.Independent())
    model = st.Model(field, "s(z, k=6) + (1 | boat)", **options)
    found, dense = (st.fit(model, data, solver=name, **asked) for name in ("sparse", "dense"))
    assert found.converged and found.loglik == pytest.approx(dense.loglik, abs=1e-4)
    for name in dense.params:
        np.testing.assert_allclose(found.params[name], dense.params[name], rtol=5e-3, atol=1e-4)
        np.testing.assert_allclose(found.stderr[name], dense.stderr[name], rtol=1e-2)
    for name in ("prediction", "sd"):
        np.testing.assert_allclose(found.smooth()[name], dense.smooth()[name], rtol=3e-3, atol=1e-3)


def test_tied_parameters_are_one_parameter():
    def fields(length):
        kinds = {"static": st.Static(0.5), "yearly": st.Independent(0.5)}
        return {name: st.Separable(st.SPDE(MESH, length), time) for name, time in kinds.items()}

    tied = {"yearly.space.range": "static.space.range"}
    model = st.Model(fields(None), family="poisson", tied=tied)
    fit = st.fit(
        model, COUNTS, fixed=["static.time.cov", "yearly.time.cov"], approximation="laplace"
    )
    length, error = fit.params["static.space.range"].item(), fit.stderr["static.space.range"]
    assert fit.model.components["yearly"].space.range == pytest.approx(length)
    low, middle, high = (
        float(st.loglik(st.Model(fields(length + step), family="poisson"), COUNTS))
        for step in (-1e-3, 0, 1e-3)
    )
    assert middle == pytest.approx(fit.loglik, abs=1e-5) and abs(high - low) < 2e-5
    assert error == pytest.approx(((2 * middle - low - high) / 1e-6) ** -0.5, rel=0.02)
    with pytest.raises(ValueError, match=r"yearly\.space\.rnge"):
        st.fit(st.Model(fields(None), tied={"yearly.space.rnge": "static.space.range"}), COUNTS)


def test_a_prediction_is_differentiable_by_the_parameters():
    def mapped(length):
        field = st.posterior(known(length, noise=4.0), COUNTS)
        mean, variance = field.predict(NEW, covariates={"z": 0.5})
        return mean.sum() + variance.sum()

    slope = float(mapped(0.8001) - mapped(0.7999)) / 2e-4
    assert eqx.filter_jit(jax.grad(mapped))(np.array(0.8)) == pytest.approx(slope, rel=1e-5)


def test_too_large_a_problem_is_refused_before_any_work(monkeypatch):
    monkeypatch.setenv("STJAX_MEMORY_GB", "0.001")
    mesh = st.Mesh(*markov.square_mesh(40))
    model = st.Model(st.Separable(st.SPDE(mesh), st.AR(1)), family="poisson")
    with pytest.raises(MemoryError, match=r"too large for the sparse solver.*fewer nodes"):
        st.fit(model, COUNTS)
