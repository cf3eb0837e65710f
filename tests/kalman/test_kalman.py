import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from scipy import linalg
from statsmodels.tsa.statespace import initialization, kalman_smoother

from stjax import kalman
from stjax.kalman import StateSpace, adjoint
from stjax.kalman.forms import FORMS
from tests import reference

forms = pytest.mark.parametrize("solver", FORMS)


def random_matrices(seed, states, series, steps=None):
    rng = np.random.default_rng(seed)
    lead = () if steps is None else (steps,)

    def cov(*shape):
        root = rng.normal(size=(*shape, shape[-1]))
        return root @ root.swapaxes(-1, -2) / shape[-1] + 0.2 * np.eye(shape[-1])

    return {
        "transition": rng.normal(size=(*lead, states, states)) * 0.6 / np.sqrt(states),
        "state_cov": cov(*lead, states),
        "design": rng.normal(size=(*lead, series, states)),
        "obs_cov": cov(*lead, series),
        "initial_mean": rng.normal(size=states),
        "initial_cov": cov(states),
        "state_offset": rng.normal(size=(*lead, states)),
        "obs_offset": rng.normal(size=(*lead, series)),
    }


def gappy(seed, steps, series, share=0.25):
    rng = np.random.default_rng(seed)
    y = np.where(rng.random((steps, series)) < share, np.nan, rng.normal(size=(steps, series)))
    y[2] = np.nan
    return y


def dense_loglik(m, y):
    steps, series = y.shape
    m = {k: (v + np.swapaxes(v, -1, -2)) / 2 if k.endswith("cov") else v for k, v in m.items()}
    mean, cov, _ = reference.state_space_moments(
        steps,
        *(m[k] for k in ("transition", "state_cov", "initial_mean", "initial_cov")),
        m.get("state_offset", 0.0),
    )
    design = linalg.block_diag(*np.broadcast_to(m["design"], (steps, *m["design"].shape[-2:])))
    noise = linalg.block_diag(*np.broadcast_to(m["obs_cov"], (steps, series, series)))
    centred = (y - m.get("obs_offset", 0.0)).ravel() - design @ mean
    return reference.loglik(design @ cov @ design.T + noise, centred)


def statsmodels(m, y, diffuse=0):
    states = m["transition"].shape[-1]
    smoother = kalman_smoother.KalmanSmoother(y.shape[1], states, tolerance=0)
    smoother.bind(y.copy())
    names = {"state_offset": "state_intercept", "obs_offset": "obs_intercept"}
    for name, value in m.items():
        if not name.startswith("initial"):
            varies = value.ndim > (1 if name in names else 2)
            smoother[names.get(name, name)] = np.moveaxis(value, 0, -1) if varies else value
    smoother["selection"] = np.eye(states)
    if diffuse:
        start = initialization.Initialization(states)
        start.set((0, diffuse), "diffuse")
        start.set((diffuse, states), "stationary")
        smoother.initialize(start)
    else:
        smoother.initialize_known(m["initial_mean"], m["initial_cov"])
    return smoother.smooth()


def assert_same_states(ours, mean, cov, start=0, tolerance=1e-9):
    assert_allclose(ours.mean[start:], mean.T[start:], atol=tolerance)
    assert_allclose(ours.cov[start:], np.moveaxis(cov, -1, 0)[start:], atol=tolerance)


def assert_right_derivatives(m, y, solver="sequential", directions=3):
    """Along random directions in all the matrices at once, against the dense Gaussian."""
    flat, unravel = ravel_pytree(m)
    basis = np.random.default_rng(0).normal(size=(len(flat), directions)) * 0.1

    def ours(x):
        return kalman.loglik(StateSpace(**unravel(flat + basis @ x)), y, solver=solver)

    def dense(x):
        return dense_loglik(jax.tree.map(np.asarray, unravel(flat + basis @ x)), y)

    x = np.zeros(directions)
    value, gradient = jax.jit(jax.value_and_grad(ours))(x)
    assert_allclose(value, dense(x), rtol=1e-10)
    assert_allclose(gradient, reference.gradient(dense, x), rtol=1e-6, atol=1e-8)
    assert_allclose(jax.jit(jax.hessian(ours))(x), reference.hessian(dense, x), 1e-5, 1e-6)


@forms
@pytest.mark.parametrize("varying", [False, True])
def test_agrees_with_statsmodels(solver, varying):
    m, y = random_matrices(0, 3, 4, 12 if varying else None), gappy(1, 12, 4)
    theirs, model = statsmodels(m, y), StateSpace(**m)
    assert_allclose(kalman.loglik(model, y, solver=solver), theirs.llf, rtol=1e-11)
    filtered = kalman.filter(model, y, solver=solver)
    assert_same_states(filtered, theirs.filtered_state, theirs.filtered_state_cov)
    predicted = kalman.filter(model, y, lead=1, solver=solver)
    assert_same_states(
        predicted, theirs.predicted_state[:, :-1], theirs.predicted_state_cov[..., :-1]
    )
    smoothed = kalman.smooth(model, y, solver=solver)
    assert_same_states(smoothed, theirs.smoothed_state, theirs.smoothed_state_cov)
    assert_allclose(smoothed.loglik, theirs.llf, rtol=1e-11)


@forms
def test_derivatives_of_time_varying_matrices(solver):
    assert_right_derivatives(random_matrices(2, 3, 4, 12), gappy(3, 12, 4), solver)


def test_steady_state_changes_nothing():
    m, y = random_matrices(4, 6, 5), gappy(5, 70, 5, share=0)
    y[40, 1] = np.nan
    model = StateSpace(**m)
    columns = np.nan_to_num(y)[..., None]
    assert adjoint.run_filter(model.system(70), columns, np.isfinite(y)).skipped.sum() > 20
    assert_right_derivatives(m, y, directions=2)
    theirs = statsmodels(m, y)
    assert_same_states(kalman.smooth(model, y), theirs.smoothed_state, theirs.smoothed_state_cov)


def test_checkpointed_gradient(monkeypatch):
    monkeypatch.setattr(adjoint, "TAPE_BYTES", 1000)
    assert adjoint.segments_for(13, 3, 2) == 2
    m = random_matrices(6, 3, 2) | {"design": random_matrices(7, 3, 2, 13)["design"]}
    assert_right_derivatives(m, gappy(8, 13, 2), directions=2)


def test_forward_mode_and_gradient_in_the_data():
    m, y = random_matrices(0, 3, 4), gappy(1, 12, 4)
    step = np.random.default_rng(2).normal(size=y.shape)
    slope = jax.jvp(lambda y: kalman.loglik(StateSpace(**m), y), (y,), (step,))[1]
    expected = reference.gradient(lambda x: dense_loglik(m, y + x[0] * step), np.zeros(1))
    assert_allclose(slope, expected[0], rtol=1e-8)


@forms
def test_partial_gaps_with_offsets_and_correlated_noise(solver):
    """Hard case 1."""
    m = random_matrices(9, 2, 2)
    m |= {"obs_offset": np.array([5.0, -3]), "obs_cov": np.array([[1, 0.8], [0.8, 1]])}
    y = np.array([[1, np.nan], [np.nan, np.nan], [0.5, 2]])
    lanes = np.stack([y, y[::-1], y[:, ::-1]])
    flat, unravel = ravel_pytree(m)

    def ours(flat, y):
        return kalman.loglik(StateSpace(**unravel(flat)), y, solver=solver)

    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(ours), (None, 0)))(flat, lanes)
    for lane, value, gradient in zip(lanes, values, gradients, strict=True):

        def dense(flat, lane=lane):
            return dense_loglik(jax.tree.map(np.asarray, unravel(flat)), lane)

        assert_allclose(value, dense(flat), rtol=1e-11)
        assert_allclose(gradient, reference.gradient(dense, flat, 1e-4), rtol=1e-6, atol=1e-7)


@forms
@pytest.mark.parametrize("noise", [0.3, 0.0])
def test_singular_covariances(solver, noise):
    """Hard case 4: a companion AR(2), with and without noise."""
    y = gappy(10, 12, 1)

    def matrices(x, xp):
        return {
            "transition": xp.array([[x[0], x[1]], [1, 0]]),
            "state_cov": xp.array([[x[2], 0], [0, 0]]),
            "design": np.array([[1.0, 0]]),
            "obs_cov": noise * x[3] * np.eye(1),
            "initial_mean": np.zeros(2),
            "initial_cov": x[2] * np.eye(2),
        }

    def ours(x):
        return kalman.loglik(StateSpace(**matrices(x, jnp)), y, solver=solver)

    x = np.array([0.5, 0.3, 1.0, 1.0])
    value, gradient = jax.jit(jax.value_and_grad(ours))(x)
    assert_allclose(value, dense_loglik(matrices(x, np), y), rtol=1e-11)
    expected = reference.gradient(lambda x: dense_loglik(matrices(x, np), y), x)
    assert_allclose(gradient, expected, rtol=1e-7, atol=1e-9)
    theirs = statsmodels(matrices(x, np), y)
    smoothed = kalman.smooth(StateSpace(**matrices(x, np)), y, solver=solver)
    assert_same_states(smoothed, theirs.smoothed_state, theirs.smoothed_state_cov)


def structural(noise):
    """A local linear trend plus an AR(1), seen by two series."""
    return {
        "transition": np.array([[1.0, 1, 0], [0, 1, 0], [0, 0, 0.6]]),
        "state_cov": np.diag([0.3, 0.05, 1.0]),
        "design": np.array([[1.0, 0, 1], [0.5, 0, -1]]),
        "obs_cov": noise * np.eye(2),
    }


@forms
@pytest.mark.parametrize("noise", [0.4, 0.0])
def test_exact_diffuse_start(solver, noise):
    m, y = structural(noise), gappy(11, 12, 2).cumsum(axis=1)
    y[:2] = [[1.0, 0.5], [2.0, -1.0]]
    theirs, model = statsmodels(m, y, diffuse=2), StateSpace(**m, diffuse=[0, 1])
    assert_allclose(kalman.loglik(model, y, solver=solver), theirs.llf, rtol=1e-10)
    smoothed = kalman.smooth(model, y, solver=solver)
    assert_same_states(smoothed, theirs.smoothed_state, theirs.smoothed_state_cov)
    filtered = kalman.filter(model, y, solver=solver)
    assert_same_states(filtered, theirs.filtered_state, theirs.filtered_state_cov, start=1)
    assert np.isinf(np.diag(filtered.cov[0])).tolist() == [False, True, False]


@pytest.mark.parametrize("huge", [1e8, 1e16])
@pytest.mark.parametrize("traced", [False, True])
def test_huge_initial_variance(huge, traced):
    """Hard case 18."""
    m, y = structural(0.4), gappy(11, 12, 2).cumsum(axis=1)
    y[:2] = [[1.0, 0.5], [2.0, -1.0]]
    model = StateSpace(**m, initial_cov=np.diag([huge, huge, 1 / 0.64]))
    ours = (eqx.filter_jit(kalman.smooth) if traced else kalman.smooth)(model, y)
    theirs = statsmodels(m, y, diffuse=2)
    assert_same_states(ours, theirs.smoothed_state, theirs.smoothed_state_cov, tolerance=1e-6)
    assert (np.diagonal(ours.cov, axis1=1, axis2=2) > 0).all()


def test_forecast():
    m, y = random_matrices(0, 3, 4, 12), gappy(1, 12, 4)
    y[9:] = np.nan
    theirs, ours = statsmodels(m, y), kalman.forecast(StateSpace(**m), y[:9], 3)
    assert_allclose(ours.mean, theirs.forecasts.T[9:], atol=1e-10)
    assert_allclose(ours.cov, np.moveaxis(theirs.forecasts_error_cov, -1, 0)[9:], atol=1e-10)


def test_simulation_has_the_models_moments():
    m = random_matrices(12, 2, 2, 3)
    m["state_cov"] = np.broadcast_to(np.diag([1.0, 0]), (3, 2, 2))
    keys = jax.random.split(jax.random.key(0), 40_000)
    paths = jax.vmap(lambda key: kalman.simulate(key, StateSpace(**m), 3))(keys)
    names = ("transition", "state_cov", "initial_mean", "initial_cov", "state_offset")
    mean, cov, _ = reference.state_space_moments(3, *(m[name] for name in names))
    design = linalg.block_diag(*m["design"])
    cov = design @ cov @ design.T + linalg.block_diag(*m["obs_cov"])
    draws = paths.observations.reshape(len(keys), -1) - design @ mean - m["obs_offset"].ravel()
    white = np.linalg.solve(np.linalg.cholesky(cov), draws.T)
    assert_allclose(white.mean(axis=1), 0, atol=4.5 / 200)
    assert_allclose(np.cov(white), np.eye(6), atol=6 / 200)


def test_posterior_draws_across_a_long_gap():
    """Hard case 2."""
    y = np.random.default_rng(13).normal(size=100).cumsum()
    y[40:71] = np.nan
    model = StateSpace(1.0, 1.0, 1.0, 0.5, 0.0, 2.0)
    draws = np.asarray(kalman.sample(jax.random.key(1), model, y, 20_000))[..., 0]
    _, prior, _ = reference.state_space_moments(100, np.eye(1), np.eye(1), [0.0], [[2.0]])
    mean, cov = reference.posterior(prior + 0.5 * np.eye(100), y, prior, prior)
    white = np.linalg.solve(np.linalg.cholesky(cov), (draws - mean).T)
    assert_allclose(white.mean(axis=1), 0, atol=5 / np.sqrt(20_000))
    assert_allclose(np.cov(white), np.eye(100), atol=6.5 / np.sqrt(20_000))


def test_program_does_not_grow_with_the_series():
    """Hard case 8: what is compiled has the same size for any number of steps."""
    model = StateSpace(**random_matrices(0, 3, 4))
    gradient = jax.jit(jax.grad(kalman.loglik))
    sizes = {gradient.lower(model, np.zeros((n, 4))).as_text().count("\n") for n in (100, 10000, 10001)}
    assert len(sizes) == 1


def test_bad_input():
    with pytest.raises(ValueError, match=r"state_cov has shape \(3, 3\).*\(2, 2\)"):
        StateSpace(np.eye(2), np.eye(3), np.ones((1, 2)))
    with pytest.raises(ValueError, match="obs_cov is not positive"):
        kalman.loglik(StateSpace(0.5, 1.0, 1.0, -1.0), np.ones(3))
    with pytest.raises(ValueError, match="design has 2 times, but 3"):
        kalman.loglik(StateSpace(0.5, 1.0, np.ones((2, 1, 1))), np.ones(3))
    with pytest.raises(ValueError, match="give initial_cov or diffuse"):
        kalman.smooth(StateSpace(1.0, 1.0, 1.0), np.ones(3))
    assert kalman.loglik(StateSpace(1.0, 1.0, 1.0), np.ones(3)) == -np.inf
