"""The Laplace layer against the dense approximation in `tests/families.py`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import stjax as st
from stjax.estimation.estimator import Options
from stjax.estimation.setup import Setup
from tests import families, reference
from tests.families import COORDS, SITES, STEPS

TRIALS = 9.0 + np.arange(STEPS * SITES).reshape(STEPS, SITES) % 4
SIZE = np.linspace(1, 3, SITES)
OFFSET = np.tile(np.log(SIZE), STEPS)
FIELD = [0.5, 0.6, 0.3]


class Cauchy(st.Family):
    """Only a log-density, whose curvature is negative in the tails."""

    scale: object = st.parameter(st.Positive())

    def log_density(self, y, eta):
        return -jnp.log(jnp.pi * self.scale * (1 + ((y - eta) / self.scale) ** 2))


def cauchy(scale):
    def terms(y, eta):
        _, score, bend, _ = families.student_t(1, scale)(y, eta)
        return stats.cauchy.logpdf(y, eta, scale), score, bend, np.maximum(bend, 0)

    return terms


CASES = {
    "poisson": (st.Poisson, families.poisson, []),
    "negative_binomial": (st.NegativeBinomial, families.negative_binomial, [2.5]),
    "binomial": (lambda: st.Binomial("n"), lambda: families.binomial(TRIALS.ravel()), []),
    "gamma": (st.Gamma, families.gamma, [3.0]),
    "tweedie": (st.Tweedie, families.tweedie, [1.4, 1.2]),
    "student_t": (st.StudentT, families.student_t, [4.0, 0.6]),
    "own": (Cauchy, cauchy, [1.2]),
}
QUICK = ("tweedie", "student_t")


def panel(support):
    return st.Panel(families.readings(support), COORDS, covariates={"size": SIZE, "n": TRIALS})


def pair(name, **options):
    """stjax's log-likelihood and the dense one, as functions of one vector; and a point."""
    ours, theirs, own = CASES[name]
    data = panel(ours(*own).support)

    def model(x):
        field = st.Separable(st.Exponential(x[0]), st.AR(1, x[1], x[2]))
        family = ours(*(x[i] for i in range(3, len(x))))
        return st.Model(field, options.get("trend"), family=family, offset="log(size)")

    def dense(x, mean=0.0):
        cov = families.covariance(*x[:3])
        return families.laplace(theirs(*x[3:]), cov, data.values, OFFSET + mean)[0]

    def loglik(x, data=data):
        return st.loglik(model(x), data, solver=options.get("solver", "auto"))

    return loglik, dense, np.array(FIELD + own)


def assert_agree(loglik, dense, x):
    value, gradient = jax.jit(jax.value_and_grad(loglik))(x)
    assert value == pytest.approx(dense(x), abs=1e-7)
    np.testing.assert_allclose(gradient, reference.gradient(dense, x, 3e-4), rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[] if n in QUICK else pytest.mark.slow) for n in CASES]
)
def test_value_and_gradient_equal_the_dense_approximation(name):
    assert_agree(*pair(name, solver="dense" if name in ("poisson", *QUICK) else "joint"))


@pytest.mark.slow
def test_the_low_rank_solver_with_noise_within_the_link():
    data = panel("counts")
    sites = st.Sites.at(COORDS)
    functions = np.asarray(st.Polynomial(1).bind(sites).matrix(sites))

    def loglik(x):
        part = st.LowRank(st.Polynomial(1), st.AR(1, x[0], x[1]))
        return st.loglik(st.Model(part, None, noise=x[2], family="poisson"), data, solver="lowrank")

    def dense(x):
        time = families.covariance(1, x[0], x[1], coords=COORDS[:1])
        cov = np.kron(time, functions @ functions.T) + x[2] * np.eye(STEPS * SITES)
        return families.laplace(families.poisson(), cov, data.values)[0]

    assert_agree(loglik, dense, np.array([0.6, 0.3, 0.1]))


@pytest.mark.slow
def test_the_hessian_follows_a_mode_whose_curvature_is_negative_in_places():
    loglik, dense, x = pair("student_t", solver="joint")
    expected = reference.hessian(dense, x, 1e-3)
    np.testing.assert_allclose(jax.jit(jax.hessian(loglik))(x), expected, rtol=1e-5, atol=1e-5)


@pytest.mark.slow
def test_the_trend_maximises_the_approximation_to_second_order():
    loglik, dense, x = pair("poisson", trend="1", solver="joint")
    best = optimize.brentq(lambda b: dense(x, b + 1e-4) - dense(x, b - 1e-4), -2, 2, xtol=1e-9)
    assert loglik(x) == pytest.approx(dense(x, best), abs=1e-7)
    whole = reference.hessian(lambda z: dense(z[:3], z[3]), np.append(x, best))
    profiled = whole[:3, :3] - np.outer(whole[3, :3], whole[3, :3]) / whole[3, 3]
    np.testing.assert_allclose(jax.jit(jax.hessian(loglik))(x), profiled, rtol=1e-5, atol=1e-5)


@pytest.mark.slow
def test_lanes_of_a_batch_have_their_own_readings_and_parameters():
    loglik, _, x = pair("poisson", solver="dense")
    values = np.stack([families.readings("counts", seed) for seed in (1, 2, 3)])
    values[1, :, 2] = 0
    values[2] *= 1000
    places, data = x * np.array([[1.0], [1.5], [0.5]]), panel("counts")
    found = jax.jit(jax.vmap(lambda x, y: loglik(x, data.with_values(y))))(places, values)
    for value, place, y in zip(found, places, values, strict=True):
        cov = families.covariance(*place)
        assert value == pytest.approx(
            families.laplace(families.poisson(), cov, y, OFFSET)[0], abs=1e-6
        )


def test_a_family_never_goes_to_the_eigenbasis():
    """Its pseudo-readings each have their own variance, though the problem shows none yet."""
    rng = np.random.default_rng(0)
    data = st.Panel(rng.poisson(3, (200, 60)), rng.uniform(size=(60, 2)))
    field = st.Separable(st.Exponential(0.5), st.AR(1, 0.5, 0.2))
    setup = Setup.of(st.Model(field, family="poisson"), data, Options(), once=True)
    assert setup.estimator.criterion.solver_name == "dense"
