import equinox as eqx
import numpy as np
import pytest
from scipy import linalg, stats

import stjax as st
from stjax.estimation.estimator import Options
from stjax.estimation.setup import Setup
from stjax.study.lagged import LaggedProducts, with_shortcut
from tests.lowering import assert_lowers_for_cuda
from tests.study.cases import COORDS, GAPPY, LIKE, NOISY, PLAIN, field

AR = np.array([[[0.4, 0.3], [-0.1, 0.5]], [[0.1, -0.2], [0.05, 0.2]]])
COV = np.array([[1.0, 0.4], [0.4, 2.0]])
MODEL = st.Model(st.Separable(st.Exponential(0.4), st.AR(2, AR, COV)), trend="x", noise=0)
DATA = st.Panel(5 + np.random.default_rng(0).normal(size=(32, 6, 2)), COORDS)


def shortcut(model, like, **options):
    values = like.values + np.random.default_rng(1).uniform(1, 2, like.shape)
    setup = Setup.of(model, like.with_values(values), Options(**options))
    return with_shortcut(setup.estimator, setup.problem), setup.problem


def dense(values, reml):
    """The log-likelihood and the trend, from the whole covariance matrix."""
    steps, companion = len(values), np.block([[*AR], [np.eye(2), np.zeros((2, 2))]])
    state = linalg.solve_discrete_lyapunov(companion, linalg.block_diag(COV, 0 * COV))
    lags = [(np.linalg.matrix_power(companion, lag) @ state)[:2, :2] for lag in range(steps)]
    time = [[lags[t - s] if t >= s else lags[s - t].T for s in range(steps)] for t in range(steps)]
    cov = np.kron(np.exp(-np.linalg.norm(COORDS[:, None] - COORDS, axis=2) / 0.4), np.block(time))
    design = np.kron(np.column_stack([np.ones(6), COORDS[:, 0]]), np.tile(np.eye(2), (steps, 1)))
    y, weighted = values.swapaxes(0, 1).ravel(), np.linalg.solve(cov, design)
    trend = np.linalg.solve(design.T @ weighted, weighted.T @ y)
    volume = np.linalg.slogdet(design.T @ weighted / (2 * np.pi))[1]
    return stats.multivariate_normal.logpdf(y, design @ trend, cov) - reml * volume / 2, trend


def evaluate(estimator, problem):
    return estimator.criterion.prepare(estimator.model, problem)(estimator.model, problem)


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_it_is_the_dense_gaussian_likelihood(method):
    estimator, problem = shortcut(MODEL, DATA, method=method)
    assert isinstance(estimator.criterion.solver, LaggedProducts)
    found, expected = (
        eqx.filter_jit(evaluate)(estimator, problem),
        dense(problem.values, method == "reml"),
    )
    np.testing.assert_allclose(found.value, expected[0], rtol=1e-11)
    np.testing.assert_allclose(estimator.to_terms @ found.coefficients, expected[1], rtol=1e-9)


def test_it_lowers_for_cuda():
    estimator, problem = shortcut(PLAIN, LIKE)
    assert_lowers_for_cuda(lambda *given: evaluate(*given).value, estimator, problem)


@pytest.mark.parametrize(
    ("model", "like", "options"),
    [
        (NOISY, LIKE, {}),
        (PLAIN, GAPPY, {}),
        (PLAIN, LIKE, {"solver": "eigen"}),
        (st.Model(field(), noise=0, transform="boxcox"), LIKE, {}),
        (st.Model([field(), field(0.1)], noise=0), LIKE, {}),
        (st.Model(st.Separable(st.Exponential(), st.VARMA(1, 1)), noise=0), LIKE, {}),
        (st.Model(st.Separable(st.Exponential(), st.VARMA(1, truncate=3)), noise=0), LIKE, {}),
    ],
)
def test_it_is_not_taken_where_it_would_be_wrong_or_unasked(model, like, options):
    assert not isinstance(shortcut(model, like, **options)[0].criterion.solver, LaggedProducts)
