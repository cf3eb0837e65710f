"""The toroidal likelihood, ST-AMLE and moments; the test of separability; the spectral density."""

import jax
import numpy as np
import pytest
from scipy import linalg

import stjax as st
from stjax.estimation.estimator import Options
from stjax.estimation.setup import Setup
from stjax.numerics.parameters import replace
from stjax.starg.moments import Equations
from tests import lattices, reference
from tests.lattices import CELLS, NOISE, STEPS, VARIANCE, Case
from tests.lowering import assert_lowers_for_cuda

TRUTH = np.array([0.5, -0.35, 0.45, 1.0, 0.5])


def test_toroidal_is_the_gaussian_wrapped_in_space_and_time():
    case, data = Case((2, 1, 1), "zero", False), lattices.panel()
    whole = lattices.operator(case._replace(boundary="torus").lags(), STEPS, wrap=True)
    cov = VARIANCE * np.linalg.inv(whole.T @ whole) + NOISE * np.eye(len(whole))
    design = np.tile(np.column_stack([np.ones(CELLS), data.coords]), (STEPS, 1))
    found = st.loglik(case.model(st.lattice.polynomial_trend(data, 1)), data, method="toroidal")
    assert found == pytest.approx(reference.loglik(cov, data.values, design), rel=1e-11)


def test_toroidal_counts_the_middle_frequency_once():
    values = np.random.default_rng(0).normal(size=(6, 5, 4))
    turned = [st.Panel.lattice(x) for x in (values, values.swapaxes(1, 2))]
    even, odd = (st.loglik(lattices.table_1(), x, method="toroidal") for x in turned)
    assert even == pytest.approx(float(odd), rel=1e-12)


@pytest.mark.parametrize(
    "case", [Case((1, 1, 2), "reflect"), Case((2, 1, 1), "renormalize", False, "zero")]
)
def test_amle_matches_its_matrices(case):
    data, lags = lattices.panel(), case.lags()
    whole = lattices.operator(lags, STEPS)[2 * CELLS * (case.start == "stationary") :]
    filtered, ones = whole @ data.values.ravel(), whole.sum(axis=1)
    weights = whole.T @ ones / (ones @ ones)
    mean = weights @ data.values.ravel()
    squares = ((filtered - mean * ones) ** 2).sum() - NOISE * (whole**2).sum()
    wanted = len(whole) * (np.linalg.slogdet(lags[0])[1] / CELLS - np.log(2 * np.pi * VARIANCE) / 2)
    fit = st.condition(case.model(), data, method="amle")
    assert fit.loglik == pytest.approx(wanted - squares / (2 * VARIANCE), rel=1e-11)
    assert fit.params["trend"].item() == pytest.approx(mean)
    spread = weights @ case.covariance() @ weights + NOISE * weights @ weights
    assert fit.stderr["trend"].item() ** 2 == pytest.approx(spread)


@pytest.mark.parametrize(
    "case",
    [
        Case((1, 1)),
        Case((1, 0, 1), "renormalize", False),
        Case((1, 1), given=(lattices.areal(0),)),
    ],
)
def test_exact_moments_give_the_truth(case):
    field = case.field().bind(st.Sites(np.zeros((CELLS, 2)), np.arange(CELLS), lattice=(4, 5)), 1)
    steps = field.p + 2
    root = linalg.sqrtm(case.covariance(steps) + NOISE * np.eye(steps * CELLS))
    # Products summed over the columns of a root of the covariance are expectations.
    parts = [Equations.of(x.reshape(steps, CELLS), field.neighbours, field.p) for x in root]
    sums = {
        name: sum(getattr(part, name) * part.scale for part in parts)
        for name in ("lagged", "present")
    }
    identities = tuple(np.eye(len(w)) for w in parts[0].whiteners)
    found = parts[0]._replace(**sums, scale=1.0, whiteners=identities).solve(field.terms)
    np.testing.assert_allclose(np.hstack(found), [*case.phi, VARIANCE, NOISE], atol=1e-7)


def estimates(method, values, fixed=()):
    """Estimates and standard errors for a batch of `(replicate, time, row, column)` data."""
    model = st.Model(st.STARG(), trend=None, noise=0.5 if fixed else None)
    setup = Setup.of(model, st.Panel.lattice(values[0]), Options(frozenset(fixed), method))
    run = jax.vmap(lambda x: setup.estimator.run(replace(setup.problem, values=x)))
    found = jax.jit(run)(values.reshape(*values.shape[:2], -1, 1))
    assert found.converged.all()
    return np.asarray(found.values), np.linalg.norm(found.spread, axis=2)


@pytest.fixture(scope="module")
def signals():
    model, like = lattices.table_1(noise=0), lattices.blank(200, 8, 8)
    draw = jax.jit(jax.vmap(lambda key: st.simulate(key, model, like).values))
    return np.reshape(draw(jax.random.split(jax.random.key(0), 100)), (100, 200, 8, 8))


@pytest.mark.parametrize(
    ("method", "fixed", "skewed"),
    [
        ("ml", (), False),
        ("moments", (), False),
        ("amle", (), True),
        ("amle", ("noise",), True),
    ],
)
@pytest.mark.slow
def test_estimates_centre_on_the_truth_and_errors_on_their_spread(method, fixed, skewed, signals):
    random = np.random.default_rng(0)
    noise = random.normal(size=signals.shape)
    noise = (noise**2 - 1) / 2 if skewed else noise * 0.5**0.5
    values, errors = estimates(method, signals + noise, fixed)
    spread = values.std(axis=0, ddof=1)
    assert (abs(values.mean(axis=0) - TRUTH[: len(spread)]) < 3.5 * spread / 10).all()
    assert (spread < 0.1).all()
    np.testing.assert_allclose(errors.mean(axis=0), spread, rtol=0.25)


@pytest.mark.slow
def test_yule_walker_is_consistent():
    data = st.simulate(0, lattices.table_1(), lattices.blank(1000, 24, 24))
    fit = st.fit(st.Model(st.STARG(), trend=None), data, method="yule-walker")
    table = fit.table()
    assert fit.converged and (table["stderr"] < 0.1).all()
    assert (abs(table["estimate"] - TRUTH) < 3.5 * table["stderr"]).all()
    with pytest.raises(ValueError, match="no true likelihood"):
        _ = fit.aic


@pytest.mark.parametrize("method", ["toroidal", "amle", "moments"])
def test_gradients_and_lowering(method):
    data = lattices.panel()

    def loglik(x):
        return st.loglik(st.Model(st.STARG(1, 1, x[:3], x[3]), noise=x[4]), data, method=method)

    both = jax.jit(jax.value_and_grad(loglik))
    wanted = reference.gradient(lambda x: both(x)[0], TRUTH)
    np.testing.assert_allclose(both(TRUTH)[1], wanted, 1e-6)
    assert_lowers_for_cuda(loglik, TRUTH)
    with pytest.raises(ValueError, match=f"method='{method}' cannot take gaps"):
        st.loglik(lattices.table_1(), lattices.panel(gaps=True), method=method)


def test_methods_say_what_they_cannot_do():
    data, model = lattices.panel(), lattices.table_1()
    other = st.Model(st.Separable(st.White(), st.AR(1, ar=0.5, cov=1)), noise=1)
    areal = lattices.table_1(weights=lattices.areal(0))
    for given, options, message in [
        (other, {"method": "amle"}, "only component is a STARG, not Separable"),
        (model, {"method": "mle"}, "must be 'ml' or 'reml', or for a STARG"),
        (model, {"method": "block(guard=-1)"}, "setting 'guard=-1'"),
        (model, {"method": "amle", "solver": "dense"}, "uses none of them"),
        (areal, {"method": "toroidal"}, "lattice's own weights"),
        (st.Model(model.parts, noise=1, noise_by="site"), {"method": "amle"}, "same noise"),
    ]:
        with pytest.raises(ValueError, match=message):
            st.loglik(given, data, **options)
    with pytest.raises(ValueError, match="only a likelihood can estimate the transform"):
        st.fit(
            st.Model(st.STARG(), transform="boxcox"),
            data.with_values(data.values + 9),
            method="amle",
        )


@pytest.mark.filterwarnings("ignore:On the boundary")  # of the separable fit, where it is wrong
def test_separability_is_rejected_only_where_it_fails():
    separable = st.Model(st.STARG(1, 1, [0.5, 0.6], 1, restriction="separable"), None, noise=0.5)
    for truth, holds in ((separable, True), (lattices.table_1(), False)):
        data = st.simulate(1, truth, lattices.blank(200, 8, 8))
        fit = st.fit(st.Model(st.STARG(), trend=None), data)
        wald, ratio = (st.lattice.separability_test(fit, kind) for kind in ("wald", "lr"))
        assert wald.df == ratio.df == 1
        assert wald.statistic == pytest.approx(ratio.statistic, rel=0.2)
        assert ratio.pvalue > 0.01 if holds else ratio.pvalue < 1e-6


def test_the_spectral_density_transforms_to_the_covariance():
    case, steps = Case((2, 1, 1), "torus", False), 512
    time, down, along = np.ix_(*(2 * np.pi * np.fft.fftfreq(n) for n in (steps, 4, 5)))
    density = st.lattice.spectral_density(case.model(), down, along, time, noise=True)
    found = np.fft.ifftn(density).real[:STEPS].ravel() * (2 * np.pi) ** 3
    wanted = case.covariance()[:, 0] + NOISE * (np.arange(len(found)) == 0)
    np.testing.assert_allclose(found, wanted, atol=1e-9)
