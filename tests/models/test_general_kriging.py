"""Coefficients driven by inputs, and a residual field that drifts with the wind."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import stjax as st
from tests import reference
from tests.cases import NEW, SCATTERED, STEPS, arma, exponential, low_rank, waves

RNG = np.random.default_rng(6)
VALUES = RNG.normal(size=(STEPS, 5))
VALUES[[1, 4], [0, 3]] = np.nan
INPUTS = RNG.normal(size=(STEPS + 2, 2))
AR, EFFECTS = 0.25 * RNG.normal(size=(1, 3, 3)), RNG.normal(size=(2, 3, 2))
COV = np.array([[1, 0.3, 0], [0.3, 0.8, 0.1], [0, 0.1, 0.5]])


def driven(steps):
    covariates = {"sun": INPUTS[:steps, 0], "rain": INPUTS[:steps, 1]}
    time = st.VARX(1, 2, ["sun", "rain"], ar=AR, effects=EFFECTS, cov=COV)
    parts = {
        "mean": st.LowRank(st.Cosine([0.0, 1.0, 2.5], [0.0]), time),
        "rest": st.Separable(st.Exponential(0.8), st.AR(1, 0.4, 0.6)),
    }
    data = st.Panel(VALUES[:steps], SCATTERED, covariates=covariates)
    return st.condition(st.Model(parts, trend=None, noise=0.2), data)


def test_inputs_agree_with_the_dense_gaussian():
    coords, steps = np.vstack([SCATTERED, NEW]), STEPS + 2
    response = np.zeros((steps, 3))
    for t in range(1, steps):
        pushes = sum(EFFECTS[j] @ INPUTS[t - 1 - j] for j in range(min(t, 2)))
        response[t] = AR[0] @ response[t - 1] + pushes
    prior = response @ waves(coords).T
    signal = low_rank(waves(coords), arma(AR, [], COV, steps))
    signal += reference.separable(exponential(coords, 0.8), arma(0.4, [], 0.6, steps))
    total = signal + 0.2 * np.eye(len(signal))
    centred = np.pad(VALUES, ((0, 2), (0, 2)), constant_values=np.nan) - prior
    mean, cov = reference.posterior(total, centred, signal, signal)
    mean, sd = prior + mean.reshape(prior.shape), np.diag(cov).reshape(prior.shape) ** 0.5

    fit, future = driven(STEPS), {"sun": INPUTS[STEPS:, 0], "rain": INPUTS[STEPS:, 1]}
    assert_allclose(fit.loglik, reference.loglik(total, centred))
    assert_allclose(fit.predict(coords).prediction[..., 0], mean[:STEPS])
    for each in (fit, driven(4).update(fit.data.select(times=slice(4, None)))):
        found = each.forecast(2, coords, covariates=future)
        assert_allclose(found.prediction[..., 0], mean[STEPS:])
        assert_allclose(found.sd[..., 0], sd[STEPS:])
    with pytest.raises(ValueError, match="'sun'"):
        fit.forecast(2)


@pytest.mark.parametrize("velocity", [0, [1e-12, 0]], ids=["off", "tiny"])
def test_no_velocity_is_separable(velocity):
    kernel, data = st.Exponential(0.8, nugget=0.1), st.Panel(VALUES, SCATTERED)
    parts = st.Advection(kernel, velocity, 0.6, 2.0), st.Separable(kernel, st.AR(1, 0.6, 1.28))
    still, separable = (st.condition(st.Model(part, noise=0.2), data) for part in parts)
    assert_allclose(still.loglik, separable.loglik, rtol=1e-10)
    at = np.vstack([SCATTERED[:1], NEW])
    for options in ({"times": range(STEPS + 2)}, {"lead": 0}):
        found, expected = (
            fit.predict(at, **options).to_array("moment") for fit in (still, separable)
        )
        assert_allclose(found, expected, atol=1e-8)


def test_a_turned_kernel_is_one_on_its_diagonal_under_a_gradient():
    """Fused multiply-adds leave the turned distance from a site to itself not quite 0."""
    data = st.Panel(RNG.normal(size=(4, 16)), RNG.uniform(0, 10, (16, 2)))

    def loglik(x, data):
        wind = st.Advection(st.Anisotropic(st.Matern32(x[0]), x[1], x[2]), x[3:], 0.4, 0.5)
        return st.loglik(st.Model(wind, trend=None, noise=0), data)

    x, value = np.array([0.6, 0.8, 1.4, 0.7, 0.4]), jax.jit(loglik)
    found, gradient = jax.jit(jax.value_and_grad(loglik))(x, data)
    assert_allclose(found, value(x, data), rtol=1e-12)
    assert_allclose(gradient, reference.gradient(lambda x: value(x, data), x, 1e-4), rtol=1e-6)


def test_the_papers_example_gives_its_parameters_back():
    rng, steps = np.random.default_rng(0), 600
    like = st.Panel(
        np.zeros((steps, 16)),
        rng.uniform(0, 10, (16, 2)),
        covariates={"sun": rng.normal(size=steps)},
    )

    def model(time, space, **wind):
        parts = {"trend": st.LowRank(st.Polynomial(1), time), "wind": st.Advection(space, **wind)}
        return st.Model(parts, trend=None, noise=0)

    truth = model(
        st.VARX(1, 1, ["sun"], ar=np.diag([0.7, 0.5, 0.3]), effects=[1, 0.5, -0.4], cov=0.3),
        st.Anisotropic(st.Matern32(1.5), angle=0.6, ratio=1.4),
        velocity=[1.0, 0.5],
        damping=0.8,
        variance=1.0,
    )
    data = st.simulate(jax.random.key(0), truth, like)
    fit = st.fit(model(st.VARX(1, 1, ["sun"]), st.Anisotropic(st.Matern32())), data)
    assert fit.converged

    def shape(params):
        """The angle and the ratio in a form that is the same for equal kernels."""
        turn, stretch = 2 * params["wind.space.angle"], np.log(params["wind.space.ratio"])
        return [stretch * np.cos(turn), stretch * np.sin(turn)]

    true = st.condition(truth, data).params
    for name in ("wind.velocity", "trend.time.effects"):
        assert fit.wald(name, true[name]).pvalue > 0.001
        assert fit.stderr[name].max() < 0.1
    assert fit.wald(shape, shape(true)).pvalue > 0.001
    assert fit.wald(shape).pvalue < 1e-10
