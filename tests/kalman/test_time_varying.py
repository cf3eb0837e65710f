"""Forecasts of time-varying models, and structured matrices as users meet them."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import stjax as st
from stjax.space.sites import Sites

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(15, 1, 1)), RNG.normal(size=(12, 1))
DECAY = RNG.uniform(0.3, 0.9, size=(15, 1, 1))


class Regression(eqx.Module):
    noise: float = st.parameter(st.Positive())

    def state_space(self):
        return st.StateSpace(DECAY[:12], 1.0, X[:12], self.noise, initial_cov=1.0)


def test_a_fit_forecasts_from_future_matrices():
    fit = st.fit(Regression(np.array(0.5)), Y, fixed="noise")
    ahead = fit.forecast(3, design=X[12:], transition=DECAY[12:], obs_offset=2.0)
    last = fit.filter()
    mean, variance = last.mean[-1, 0], last.cov[-1, 0, 0]
    for step, (decay, x) in enumerate(zip(DECAY[11:14].ravel(), X[12:].ravel(), strict=True)):
        mean, variance = decay * mean, decay**2 * variance + 1
        assert_allclose(ahead.mean[step], x * mean + 2)
        assert_allclose(ahead.cov[step], x**2 * variance + 0.5)
    assert_allclose(fit.forecast(1, design=X[12]).cov, ahead.cov[:1])


@pytest.mark.parametrize(
    ("matrices", "error", "message"),
    [
        ({"transition": 0.5}, ValueError, "3 time.*ahead as design="),
        ({"transition": 0.5, "design": X[:2]}, ValueError, r"must be \(3, 1, 1\)"),
        ({"transition": 0.5, "design": np.nan * X[0]}, ValueError, "design holds NaN"),
        ({"desing": X[0]}, TypeError, "desing is not one of"),
    ],
)
def test_the_future_is_checked(matrices, error, message):
    with pytest.raises(error, match=message):
        st.kalman.forecast(Regression(np.array(0.5)).state_space(), Y, 3, **matrices)


def transition(ar):
    sites = Sites.at(np.array([[0.0, 0.0], [1.0, 0.0]]))
    part = st.Separable(st.Exponential(1.0), st.AR(2, jnp.array([ar, 0.1]), 1.0))
    return part.bind(sites, 1).state_space(sites).transition


def test_a_structured_matrix_acts_as_an_array():
    operator, other = transition(0.3), RNG.normal(size=(4, 4))
    array = np.asarray(operator)
    assert_allclose(np.sort(np.linalg.eigvals(operator)), [-0.2, -0.2, 0.5, 0.5])
    uses = [
        lambda m: m @ other @ m.T,
        lambda m: jnp.asarray(other) @ m + other[0] @ m,
        lambda m: np.eye(len(m)) - 2 * m @ m,
        lambda m: m[:2, 1] + jnp.linalg.norm(m) + jnp.asarray(m)[0, 0],
    ]
    for use in uses:
        assert_allclose(use(operator), use(array))
    assert jax.grad(lambda ar: (np.eye(4) @ transition(ar)).trace())(0.3) == pytest.approx(2)
