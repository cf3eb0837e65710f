"""STARG's exact solvers against the dense Gaussian, on a lattice that is not square."""

import jax
import numpy as np
import pytest

import stjax as st
from stjax.solvers import spectral_stream
from tests import lattices, reference
from tests.lattices import CELLS, NOISE, STEPS, VARIANCE, Case
from tests.lowering import assert_lowers_for_cuda

CASES = {
    "zero": (Case((1, 1)), "spectral"),
    "zero, p 2, order 2": (Case((2, 2, 2)), "spectral"),
    "zero, by direction, zero start": (Case((1, 1, 0), "zero", False, "zero"), "spectral"),
    "zero, order 3": (Case((3, 1)), "dense"),
    "reflect, p 3, order 3": (Case((3, 1, 0, 2), "reflect"), "spectral"),
    "reflect, by diagonal": (Case((2, 2), "reflect", False, "zero"), "dense"),
    "torus, p 2, by diagonal": (Case((2, 2, 2), "torus", False), "spectral"),
    "renormalize, p 2, by diagonal": (Case((2, 2, 2), "renormalize", False), "dense"),
    "no time lag": (Case((1,), "reflect"), "spectral"),
    "areal": (Case((2, 1), given=(lattices.areal(0), lattices.areal(1))), "dense"),
}
ONES = np.ones((STEPS * CELLS, 1))


def noisy(cov):
    return cov + NOISE * np.eye(len(cov))


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_likelihood(name, gaps):
    (case, solver), data = CASES[name], lattices.panel(gaps)
    wanted = reference.loglik(noisy(case.covariance()), data.values, ONES)
    assert st.loglik(case.model(), data, solver=solver) == pytest.approx(wanted, rel=1e-11)


@pytest.mark.parametrize(
    "name", ["zero, p 2, order 2", "torus, p 2, by diagonal", "reflect, by diagonal"]
)
def test_smoothing_and_forecasts(name):
    (case, solver), data = CASES[name], lattices.panel(gaps=True)
    found = st.condition(case.model(), data, solver=solver).predict(times=range(STEPS + 2))
    cov, own = case.covariance(STEPS + 2), slice(STEPS * CELLS)
    mean, spread = reference.posterior(
        noisy(cov[own, own]), data.values, cov[:, own], cov, ONES, np.ones((len(cov), 1))
    )
    np.testing.assert_allclose(found.prediction.values.ravel(), mean, atol=1e-9)
    np.testing.assert_allclose(found.sd.values.ravel() ** 2, np.diag(spread), atol=1e-9)


def test_a_lead_uses_only_the_past_and_an_update_goes_on():
    case, data = CASES["zero"][0], lattices.panel()
    fit = st.condition(case.model(), data, solver="spectral")
    past, cov, last = data.values.copy(), case.covariance(), slice(-CELLS, None)
    past[-1] = np.nan
    mean, spread = reference.posterior(
        noisy(cov), past, cov[last], cov[last, last], ONES, ONES[last]
    )
    found = fit.predict(times=[STEPS - 1], lead=1)
    np.testing.assert_allclose(found.prediction.values.ravel(), mean, atol=1e-9)
    np.testing.assert_allclose(found.sd.values.ravel() ** 2, np.diag(spread), atol=1e-9)
    early = st.condition(case.model(), data.select(times=slice(0, STEPS - 2)), solver="spectral")
    assert early.update(data.values[-1:]).loglik == pytest.approx(fit.loglik, rel=1e-11)


@pytest.mark.parametrize("name", ["zero, p 2, order 2", "areal"])
def test_derivatives(name):
    (case, solver), data = CASES[name], lattices.panel(gaps=True)
    x = np.array([*case.phi, VARIANCE, NOISE])

    def ours(x):
        return st.loglik(st.Model(case.field(x[:-2], x[-2]), noise=x[-1]), data, solver=solver)

    def theirs(x):
        cov = case.covariance(STEPS, x[:-2], x[-2]) + x[-1] * np.eye(len(ONES))
        return reference.loglik(cov, data.values, ONES)

    np.testing.assert_allclose(jax.jit(jax.grad(ours))(x), reference.gradient(theirs, x), 1e-6)


def test_the_single_pass_has_the_dense_derivatives_in_parameters_and_data(monkeypatch):
    monkeypatch.setattr(spectral_stream, "_TIMES", 5)
    monkeypatch.setattr(spectral_stream, "_WAVES", 7)
    case, values = CASES["zero"][0], lattices.panel().values.copy()
    values[3] = np.nan
    data, x = st.Panel.lattice(values.reshape(STEPS, 4, 5)), np.array([*case.phi, VARIANCE, NOISE])
    design = np.column_stack([ONES, np.arange(len(ONES)) // CELLS])

    def ours(x):
        model = st.Model(case.field(x[:-2], x[-2]), trend="step", noise=x[-1])
        return st.loglik(model, data, solver="spectral")

    def theirs(x, scale=1.0):
        cov = case.covariance(STEPS, x[:-2], x[-2]) + x[-1] * np.eye(len(ONES))
        return reference.loglik(cov, scale * values, design)

    np.testing.assert_allclose(jax.jit(jax.hessian(ours))(x), reference.hessian(theirs, x), 1e-4)
    np.testing.assert_allclose(jax.jit(jax.grad(ours))(x), reference.gradient(theirs, x), 1e-6)
    scaled = jax.jit(
        jax.grad(
            lambda s: st.loglik(
                case.model("step"), data.with_values(values + (s - 1) * np.nan_to_num(values))
            )
        )
    )
    np.testing.assert_allclose(scaled(1.0), (theirs(x, 1.1) - theirs(x, 0.9)) / 0.2, 1e-9)


def test_a_gap_that_traced_data_did_not_declare_is_not_taken_for_a_reading():
    data, gappy = lattices.panel(), lattices.panel(gaps=True).values
    model = CASES["zero"][0].model()
    found = jax.jit(lambda x: st.loglik(model, data.with_values(x), solver="spectral"))(gappy)
    assert found == -np.inf


def test_no_noise_reml_and_a_trend_by_time():
    case, data = CASES["zero"][0], lattices.panel()
    model = case.model(st.lattice.polynomial_trend(data, 1, by_time=True), noise=0)
    design = np.kron(np.eye(STEPS), np.column_stack([np.ones(CELLS), data.coords]))
    wanted = reference.loglik(case.covariance(), data.values, design, reml=True)
    assert st.loglik(model, data, method="reml") == pytest.approx(wanted, rel=1e-10)


@pytest.mark.parametrize("name", ["reflect, p 3, order 3", "zero, by direction, zero start"])
def test_draws_have_the_covariance(name):
    case, count = CASES[name][0], 40_000
    sites = st.Sites(np.zeros((CELLS, 2)), np.arange(CELLS), lattice=(4, 5))
    field, cov = case.field().bind(sites, 1), case.covariance(5)
    draws = jax.jit(lambda key: field.simulate(key, sites, None, 5, count))(jax.random.key(0))
    errors = np.sqrt((np.outer(np.diag(cov), np.diag(cov)) + cov**2) / count)
    assert abs((np.cov(np.reshape(draws, (-1, count))) - cov) / errors).max() < 5


@pytest.mark.parametrize(
    ("boundary", "wanted"),
    [("zero", -95954.73165), ("reflect", -92940.36204), ("renormalize", -92971.59256)],
)
def test_ozone_anomalies_match_statsmodels(boundary, wanted):
    data = st.datasets.ozone_grid_1995_2000()
    years = data.values.reshape(6, 12, -1)
    anomalies = data.with_values((years - years.mean(axis=0)).reshape(data.shape))
    model = st.Model(st.STARG(1, 1, [0.9, 0.3, -0.25], 4, boundary), trend=None, noise=1)
    assert st.loglik(model, anomalies) == pytest.approx(wanted, rel=1e-9)


def test_no_array_grows_with_the_square_of_the_cells():
    program = jax.jit(jax.grad(st.loglik)).lower(lattices.table_1(), lattices.blank(5, 31, 37))
    assert "5x1147" in program.as_text()
    assert "1147x1147" not in program.as_text()


@pytest.mark.parametrize("name", ["zero", "renormalize, p 2, by diagonal"])
def test_lowers_for_cuda(name):
    assert_lowers_for_cuda(st.loglik, CASES[name][0].model(), lattices.panel())
