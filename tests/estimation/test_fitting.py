"""`st.fit`: estimates, their errors, its options, and what it says when something is wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from threadpoolctl import threadpool_info, threadpool_limits

import stjax as st
from stjax.estimation.wald import wald_interval
from stjax.numerics import optimize as search
from stjax.solvers import costs
from tests import reference
from tests.networks import COORDS, MODEL, STEPS, TRUTH, covariance, fitted, panel, values

NAMES = ["space.range", "time.ar", "time.cov", "noise"]
ONES = np.ones((values().size, 1))


def vector(source, names=NAMES):
    return np.array([source[name].item() for name in names])


def test_estimates_and_errors_are_those_of_the_dense_likelihood():
    fit = fitted()
    estimates, errors = (vector(source, [*NAMES, "trend"]) for source in (fit.params, fit.stderr))

    def dense(steps):
        x = estimates + errors * steps
        return reference.loglik(covariance(*x[:4]), values() - x[4])

    assert fit.converged
    assert_allclose(fit.loglik, dense(np.zeros(5)), rtol=1e-11)
    assert_allclose(reference.gradient(dense, np.zeros(5), 0.01), 0, atol=0.005)
    cov = np.linalg.inv(-reference.hessian(dense, np.zeros(5), 0.01))
    assert_allclose(np.diag(cov), 1, rtol=2e-3)
    assert_allclose([fit.aic, fit.bic], -2 * fit.loglik + 5 * np.array([2, np.log(310)]))


def test_reml_maximises_the_restricted_likelihood():
    fit = st.fit(TRUTH, panel(), method="reml", fixed=["space", "time.ar", "noise"])

    def loss(cov):
        return -reference.loglik(covariance(cov=cov), values(), ONES, reml=True)

    best = optimize.minimize_scalar(loss, bounds=(0.5, 5), options={"xatol": 1e-7})
    assert_allclose(fit.loglik, -best.fun, atol=1e-5)
    assert_allclose(vector(fit.params), [60, 0.7, best.x, 0.8], rtol=5e-4)
    assert list(vector(fit.stderr) > 0) == [False, False, True, False]


def test_the_summary_reads():
    text = str(fitted().summary())
    for part in (
        "Separable(Exponential, AR(1)) + noise",
        "310 readings, 10 gaps",
        "AIC",
        "time.ar",
    ):
        assert part in text


def test_new_data_of_the_same_shape_compiles_nothing(compilations):
    st.fit(MODEL, panel()).smooth()
    other = panel(values()[::-1, ::-1] * 3, COORDS + 7)
    before = len(compilations)
    st.fit(MODEL, other).smooth()
    assert len(compilations) == before


def test_it_runs_in_float64_by_itself():
    with jax.enable_x64(False):
        fit = st.fit(MODEL, panel())
        found = fit.smooth().prediction
    assert fit.loglik == fitted().loglik
    assert (found == fitted().smooth().prediction).all()


@pytest.mark.parametrize("optimizer", [optax.adam(0.05), optax.lbfgs()], ids=["adam", "lbfgs"])
def test_any_optax_optimiser(optimizer):
    fit = st.fit(MODEL, panel(), optimizer=optimizer)
    assert fit.converged
    assert_allclose(fit.loglik, fitted().loglik, atol=1e-4)


@pytest.mark.filterwarnings("ignore:On the boundary")  # the penalty drives the noise to 0
def test_priors_and_penalties_give_the_posterior_mode():
    fit = st.fit(
        MODEL,
        panel(),
        priors={"space.range": lambda x: -(((jnp.log(x) - 3) / 0.1) ** 2) / 2},
        penalty=lambda model: 40 * model.noise.sum(),
    )

    def dense(logs):
        x = vector(fit.params) * np.exp(logs)
        prior = stats.norm.logpdf(np.log(x[0]), 3, 0.1)
        return reference.loglik(covariance(*x), values(), ONES) + prior - 40 * x[3]

    assert_allclose(reference.gradient(dense, np.zeros(4)), 0, atol=0.05)
    assert_allclose(fit.loglik, st.condition(fit.model, panel()).loglik)


def test_too_few_steps_is_not_convergence():
    with pytest.warns(st.FitWarning, match="did not converge.*max_steps"):
        fit = st.fit(MODEL, panel(), max_steps=2)
    assert not fit.converged
    assert "NOT CONVERGED" in str(fit.summary())


def test_a_boundary_is_reported():
    # A plane that turns slowly is smoother, in space and in time, than any field with noise.
    turns = np.arange(STEPS)[:, None] / 3 + [0, 1]
    smooth = np.where(np.isnan(values()), np.nan, np.sin(turns) @ COORDS.T)
    with pytest.warns(st.FitWarning, match="boundary.*noise"):
        fit = st.fit(MODEL, panel(smooth))
    assert np.isnan(fit.stderr["noise"]).all()
    assert fit.stderr["time.ar"].item() > 0
    assert "boundary" in str(fit.summary())


def test_a_ridge_is_reported():
    twice = st.Model([MODEL.parts[0], st.Separable(st.White(), st.Independent())])
    with pytest.warns(st.FitWarning, match="singular.*noise"):
        fit = st.fit(twice, panel())
    assert_allclose(fit.loglik, fitted().loglik, atol=1e-4)


def test_tests_and_tables():
    general, restricted = fitted(), st.fit(TRUTH, panel(), fixed="time.ar")
    ratio = st.lr_test(restricted, general)
    assert_allclose(ratio.pvalue, stats.chi2.sf(2 * (general.loglik - restricted.loglik), 1))
    z = (general.params["time.ar"].item() - 0.7) / general.stderr["time.ar"].item()
    assert_allclose(general.wald("time.ar", 0.7), (z**2, 1, 2 * stats.norm.sf(abs(z))), rtol=1e-6)
    assert general.wald(lambda p: [p["noise"][0], p["space.range"]], [0.8, 60]).df == 2
    table = st.compare({"free": general, "held": restricted})
    assert list(table["aic"]) == sorted([general.aic, restricted.aic])
    assert table.loc["held", "parameters"] == 4
    with pytest.raises(ValueError, match="different data"):
        st.compare([general, st.fit(MODEL, panel(values() + 1))])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": ["rnage"]}, "'rnage'.*space.range"),
        ({"fixed": ["noise"]}, "noise is fixed, but the model gives it no value"),
        ({"method": "em"}, "method is 'em'"),
        ({"solver": "magic"}, "solver is 'magic'.*dense"),
        ({"solver": "lowrank"}, "the lowrank solver cannot"),
        ({"priors": {"range": abs}}, "priors names 'range'"),
        ({"rebuild": True}, "PrincipalFields"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        st.fit(MODEL, panel(), **options)


def test_what_cannot_fit_in_memory_is_refused(monkeypatch):
    monkeypatch.setenv("STJAX_MEMORY_GB", "4")
    rng = np.random.default_rng(0)
    wide = st.Panel(rng.normal(size=(5, 40_000)), rng.uniform(size=(40_000, 2)))
    with pytest.raises(st.TooLargeError, match=r"about [\d,.]+ GB.*LowRank\(Bisquare"):
        st.fit(MODEL, wide, solver="eigen")
    many = st.Panel(rng.normal(size=(2000, 1000)), rng.uniform(size=(1000, 2)))
    with pytest.raises(st.TooLargeError, match="use solver='eigen'"):
        st.condition(TRUTH, many, solver="parallel")
    gappy = np.where(rng.uniform(size=(5000, 100)) < 0.1, np.nan, rng.normal(size=(5000, 100)))
    long_memory = st.Model(st.Separable(st.Exponential(), st.VARFIMA()))
    with pytest.raises(st.TooLargeError, match="truncate=m"):
        st.fit(long_memory, st.Panel(gappy, rng.uniform(size=(100, 2))), solver="toeplitz")


def test_simulation_keeps_the_labels_and_the_gaps():
    drawn = st.simulate(jax.random.key(0), fitted().model, like=panel())
    assert drawn.times.equals(panel().times)
    assert drawn.sites.equals(panel().sites)
    assert (np.isnan(drawn.values[..., 0]) == np.isnan(values())).all()
    assert abs(np.nanmean(drawn.values) - 20) < 3
    assert drawn.shape == (STEPS, 8, 1)


def test_an_optimiser_that_was_not_called_is_named():
    with pytest.raises(TypeError, match=r"call it, as optax.adam\("):
        st.fit(MODEL, panel(), optimizer=optax.adam)


@pytest.mark.parametrize(
    ("constraint", "value", "error", "ends"),
    [(st.Stationary(), -0.986, 0.019, (-1, 1)), (st.Interval(0, 0.5), 0.48, 0.1, (0, 0.5))],
)
def test_intervals_keep_within_the_valid_range(constraint, value, error, ends):
    def interval(error):
        return wald_interval(value, error, 0.95, constraint, (0, 0, 0), (1, 1, 1))

    assert ends[0] < interval(error)[0] < value < interval(error)[1] < ends[1]
    assert np.diff(interval(1e-5)) == pytest.approx(2 * 1.959964e-5, rel=1e-4)


def test_small_fits_keep_blas_to_one_thread(monkeypatch):
    def counts():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    seen, real = [], search.minimise
    monkeypatch.setattr(search, "minimise", lambda *a: seen.append(counts()) or real(*a))
    with threadpool_limits(2, "blas"):
        before = counts()
        st.fit(MODEL, panel())
        assert seen == [{1}] and counts() == before


@pytest.mark.parametrize("scattered", [False, True])
def test_a_nearly_singular_covariance_is_reported(scattered):
    rng = np.random.default_rng(1)
    places, readings = rng.uniform(0, 10, (40, 2)), rng.normal(size=40)
    data = st.Points(readings, places) if scattered else st.Panel(readings[None], places)
    smooth = st.Separable(st.Gaussian(7.0), st.Static(1.0))
    with pytest.warns(st.FitWarning, match="nearly singular.*noise or a nugget"):
        st.condition(st.Model(smooth, noise=0), data)
    assert not st.condition(st.Model(smooth, noise=1e-3), data).report.problems


def test_a_long_fit_says_so_at_its_start(monkeypatch):
    monkeypatch.setattr(costs, "SLOW_SECONDS", 0)
    with pytest.warns(st.SlowFitWarning, match="roughly.*because.*For a quicker one"):
        st.fit(MODEL, panel())


def test_a_log_gets_no_carriage_returns(capsys):
    st.fit(MODEL, panel(), progress=True)
    written = capsys.readouterr().err
    assert "fitting" in written and "\r" not in written
