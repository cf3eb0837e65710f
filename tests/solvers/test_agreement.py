"""Every solver against the dense NumPy Gaussian. `square` and `grid` are hard case 5."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import stjax as st
from tests import reference
from tests.cases import CASES, HORIZON, NEW, STEPS, covariate

PAIRS = [
    ("grid", "dense"),
    ("grid", "eigen"),
    ("square", "eigen"),
    ("stations", "dense"),
    ("stations", "eigen"),
    ("stations", "toeplitz"),
    ("two_kernels", "dense"),
    ("varma", "dense"),
    ("long_memory", "toeplitz"),
    ("long_memory", "joint"),
    ("long_memory_exact", "toeplitz"),
    ("coefficients", "lowrank"),
    ("correlated_error", "lowrank"),
    ("correlated_error", "joint"),
    ("varying", "dense"),
    ("advection", "dense"),
]
pairs = pytest.mark.parametrize(("name", "solver"), PAIRS)
X = np.zeros(2)


@pairs
def test_value_gradient_and_hessian(name, solver):
    case = CASES[name]
    data, design = case.data(), case.design(case.coords, STEPS)

    def ours(x):
        return st.loglik(case.model(x), data, solver=solver)

    def dense(x):
        return reference.loglik(case.total(x), data.values, design)

    def slopes(x):
        value, gradient = jax.value_and_grad(ours)(x)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jit(jax.jacfwd(slopes, has_aux=True))(X)
    assert_allclose(value, dense(X), rtol=1e-11)
    assert_allclose(gradient, reference.gradient(dense, X), rtol=1e-7)
    assert_allclose(hessian, reference.hessian(dense, X), rtol=1e-6, atol=1e-6)


def dense_posterior(case, values):
    """At the fitted and the new sites, over the fitted times and the horizon."""
    coords, steps = np.vstack([case.coords, NEW]), STEPS + HORIZON
    padded = np.full((steps, len(coords), case.variables), np.nan)
    padded[:STEPS, : len(case.coords)] = values
    signal, design = case.signal(X, coords, steps), case.design(coords, steps)
    noise = np.diag(np.tile(case.noises(X), steps * len(coords)))
    mean, cov = reference.posterior(signal + noise, padded, signal, signal, design, design)
    return mean.reshape(padded.shape), np.diag(cov).reshape(padded.shape), cov


def everywhere(case):
    coords, steps = np.vstack([case.coords, NEW]), STEPS + HORIZON
    return st.Panel(
        np.zeros((steps, len(coords))), coords, covariates={"w": covariate(coords, steps)}
    )


@pairs
def test_posterior(name, solver):
    case = CASES[name]
    data = case.data()
    fit = st.condition(case.model(X), data, solver=solver, method="reml")
    assert fit.solver == solver
    expected = reference.loglik(
        case.total(X), data.values, case.design(case.coords, STEPS), reml=True
    )
    assert_allclose(fit.loglik, expected, rtol=1e-11)
    found = fit.predict(everywhere(case))
    mean, variance, _ = dense_posterior(case, data.values)
    assert_allclose(found.prediction, mean, atol=1e-9)
    assert_allclose(found.sd**2, variance, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "solver", "lead"),
    [
        ("ar1", "dense", 0),
        ("stations", "eigen", 2),
        ("long_memory", "toeplitz", 1),
        ("long_memory", "joint", 1),
        ("coefficients", "lowrank", 1),
        ("correlated_error", "lowrank", 0),
        ("advection", "dense", 0),
    ],
)
@pytest.mark.slow
def test_lead_uses_only_earlier_data(name, solver, lead):
    case = CASES[name]
    data = case.data()
    fit = st.condition(case.model(X), data, solver=solver)
    found = fit.predict(everywhere(case), times=range(lead, STEPS + HORIZON), lead=lead)
    for time in found.time.values:
        past = np.where(np.arange(STEPS)[:, None, None] <= time - lead, data.values, np.nan)
        mean, variance, _ = dense_posterior(case, past)
        assert_allclose(found.prediction.sel(time=time), mean[time], atol=1e-8)
        assert_allclose(found.sd.sel(time=time) ** 2, variance[time], atol=1e-8)


@pytest.mark.parametrize(
    "name", ["stations", "long_memory", "coefficients", "varying", "advection"]
)
@pytest.mark.slow
def test_joint_draws(name):
    case, count = CASES[name], 4000
    data = case.data()
    draws = st.condition(case.model(X), data).sample(jax.random.key(0), count, everywhere(case))
    mean, variance, cov = dense_posterior(case, data.values)
    errors = ((draws.values - mean) / np.sqrt(variance)).reshape(count, -1)
    expected = cov / np.sqrt(np.outer(variance, variance))
    # Over time, the reference leaves out Advection's memory at the new sites.
    times = np.repeat(np.arange(len(mean)), mean[0].size)
    compared = (times == times[:, None]) | (name != "advection")
    assert abs(errors.mean(axis=0)).max() < 4.5 / np.sqrt(count)
    assert abs(errors.T @ errors / count - expected)[compared].max() < 6 / np.sqrt(count)


@pytest.mark.parametrize("name", ["stations", "long_memory_exact", "correlated_error", "advection"])
@pytest.mark.slow
def test_simulation(name):
    case, count = CASES[name], 4000
    data = case.data()
    keys = jax.random.split(jax.random.key(0), count)
    draws = jax.vmap(lambda key: st.simulate(key, case.model(X), like=data).values)(keys)
    seen = np.isfinite(data.values).ravel()
    assert (np.isfinite(draws).reshape(count, -1) == seen).all()
    factor = np.linalg.cholesky(case.total(X)[np.ix_(seen, seen)])
    white = np.linalg.solve(factor, np.reshape(draws, (count, -1))[:, seen].T)
    assert_allclose(white @ white.T / count, np.eye(seen.sum()), atol=6 / np.sqrt(count))


@pytest.mark.parametrize("solver", ["eigen", "toeplitz"])
def test_an_eigenvalue_that_is_only_rounding_gives_no_likelihood(solver):
    model = st.Model(st.Separable(st.Gaussian(1.0), st.AR(1, 0.5, 1.0)), noise=0)
    rng = np.random.default_rng(0)
    for _ in range(8):
        places = rng.uniform(0, 3, (6, 2))
        places[1] = places[0] + 2e-8
        data = st.Panel(rng.normal(size=(5, 6)), places)
        assert st.loglik(model, data, solver=solver) == -np.inf
