"""Principal fields with moving coefficients."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import stjax as st
from tests import reference
from tests.cases import arma, exponential, low_rank

RNG = np.random.default_rng(7)
COORDS, NEW = RNG.uniform(0, 10, (12, 2)), RNG.uniform(0, 10, (3, 2))
VALUES = RNG.normal(size=(6, 12))
VALUES[[0, 3], [2, 7]] = np.nan


def linear(coords):
    return np.column_stack([np.ones(len(coords)), coords])


def bound(basis):
    return np.asarray(basis.bind(st.Sites.at(COORDS)).matrix(st.Sites.at(COORDS)))


@pytest.mark.parametrize("values", [VALUES, np.nan_to_num(VALUES)], ids=["gaps", "complete"])
def test_the_gradient_passes_through_the_fields(values):
    """On complete data the fields are orthogonal, so the eigenvalues of their Gram matrix tie."""

    def model(x):
        basis = st.PrincipalFields(st.Exponential(3 * x[0]), rank=4)
        return st.Model(st.LowRank(basis, st.AR(2, [0.5 * x[1], 0.2], 0.7)), None, noise=0.3 * x[2])

    def dense(x):
        inverse, trend = np.linalg.inv(exponential(COORDS, 3 * x[0])), linear(COORDS)
        energy = inverse - inverse @ trend @ np.linalg.solve(
            trend.T @ inverse @ trend, trend.T @ inverse
        )
        fields = np.hstack([bound(st.Polynomial(1)), np.linalg.eigh(energy)[1][:, 3:7] * 12**0.5])
        time = arma([0.5 * x[1] * np.eye(7), 0.2 * np.eye(7)], [], 0.7 * np.eye(7), 6)
        return reference.loglik(low_rank(fields, time) + 0.3 * x[2] * np.eye(72), values)

    data, x = st.Panel(values, COORDS), np.ones(3)
    value, gradient = jax.jit(
        jax.value_and_grad(lambda x: st.loglik(model(x), data, solver="lowrank"))
    )(x)
    assert_allclose(value, dense(x), rtol=1e-10)
    assert_allclose(gradient, reference.gradient(dense, x), rtol=1e-6)


def test_full_rank_reproduces_universal_kriging():
    basis, readings = st.PrincipalFields(st.Exponential(3.0), share=1), np.nan_to_num(VALUES[:2])
    model = st.Model(st.LowRank(basis, st.AR(1, 0.5, 1.0)), trend=None, noise=0)
    found = st.condition(model, st.Panel(readings, COORDS)).predict(NEW).prediction
    cov = exponential(np.vstack([COORDS, NEW]), 3.0)
    for time, row in enumerate(readings):
        parts = cov[12:, :12], cov[12:, 12:], linear(COORDS), linear(NEW)
        assert_allclose(found[time, :, 0], reference.posterior(cov[:12, :12], row, *parts)[0])


def test_holt_winters_coefficients():
    fields = bound(st.Polynomial(1))
    level, slope = np.array([2, 1, 2]) / 3, np.array([0, 0.6, 0.8])
    trend = np.array([[1, 1], [0, 1]])
    cases = [
        (st.LocalTrend(0.5, 0.1), np.kron(trend, np.eye(3)), [0.5] * 3 + [0.1] * 3, np.eye(3, 6)),
        (
            st.LevelAndSlope(level, slope, [0.5, 0.3, 0.1]),
            linalg.block_diag(1, trend),
            [0.5, 0.3, 0.1],
            np.column_stack([level, slope, np.zeros(3)]),
        ),
    ]
    for time, transition, shocks, design in cases:
        zero = 0 * transition
        _, cov, start = reference.state_space_moments(6, transition, np.diag(shocks), zero[0], zero)
        read = np.kron(np.eye(6), fields @ design)
        signal, flat = read @ cov @ read.T, read @ start
        total = signal + 0.3 * np.eye(72)
        model = st.Model(st.LowRank(st.Polynomial(1), time), trend=None, noise=0.3)
        fit = st.condition(model, st.Panel(VALUES, COORDS), solver="lowrank")
        assert_allclose(fit.loglik, reference.loglik(total, VALUES, flat=flat))
        mean, spread = reference.posterior(total, VALUES, signal, signal, flat, flat)
        assert_allclose(fit.smooth().prediction.values.ravel(), mean)
        assert_allclose(fit.smooth().sd.values.ravel() ** 2, np.diag(spread))


@pytest.mark.slow
def test_algorithm_two_ends_at_the_fields_of_its_own_covariance():
    def model(kernel, time, error, noise=None):
        fields = st.LowRank(st.PrincipalFields(kernel, rank=2), time)
        return st.Model({"fields": fields, "error": error}, trend=None, noise=noise)

    error = st.Separable(st.Exponential(2.0), st.Independent(0.5))
    truth = model(st.Exponential(3.0), st.AR(1, 0.8, [1, 0.5, 0.5, 0.6, 0.2]), error, 0.2)
    data = st.simulate(jax.random.key(0), truth, st.Panel(np.zeros((200, 12)), COORDS))
    error = st.Separable(st.Exponential(), st.Independent())
    fit = st.fit(model(st.Exponential(), st.AR(1), error), data, rebuild=True)
    assert fit.converged
    assert "rebuilt" in str(fit.summary())

    p, fields = fit.params, bound(fit.model.components["fields"].basis)
    cov = fields @ p["fields.time.cov"] @ fields.T / (1 - p["fields.time.ar"][0, 0, 0] ** 2)
    cov += p["error.time.cov"] * exponential(COORDS, p["error.space.range"])
    contrasts = linalg.null_space(linear(COORDS).T)
    leading = contrasts @ np.linalg.eigh(contrasts.T @ cov @ contrasts)[1][:, -2:]
    assert linalg.subspace_angles(leading, fields[:, 3:]).max() < 0.02


def test_three_stations_for_thirty_years():
    rng = np.random.default_rng(0)
    gaps = np.where(rng.uniform(size=(10958, 3)) < 0.014, np.nan, 0)
    cov = np.array([[1, 0.5, 0.3], [0.5, 1.2, 0.4], [0.3, 0.4, 0.8]])
    truth = st.Model(st.LowRank(st.Identity(), st.AR(1, 0.8, cov)), noise=0.5)
    data = st.simulate(jax.random.key(0), truth, st.Panel(gaps, COORDS[:3]))
    with pytest.raises(ValueError, match=r"st\.Identity"):
        st.variogram(data)
    with pytest.raises(ValueError, match=r"too few for principal fields.*st\.Identity"):
        st.fit(st.Model(st.LowRank(st.PrincipalFields(), st.AR(1))), data)

    fit = st.fit(st.Model(st.LowRank(st.Identity(), st.AR(1, covariance="full"))), data)
    assert fit.converged
    assert fit.wald("time.cov", cov).pvalue > 0.001
    limit = np.sqrt(np.diag(cov) / (1 - 0.8**2))
    assert_allclose(fit.forecast(30).sd[-1, :, 0], limit, rtol=0.05)
    with pytest.raises(ValueError, match="one state for each station"):
        fit.predict(NEW)
