"""Draws from the prior and from the posterior."""

import jax
import numpy as np
from numpy.testing import assert_allclose
from scipy import linalg

from stjax import kalman
from stjax.kalman import StateSpace
from tests import reference
from tests.kalman.cases import (
    forms,
    gappy,
    random_matrices,
)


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


@forms
def test_posterior_draws_with_a_diffuse_start_and_offsets(solver):
    m, y = random_matrices(9, 2, 2), gappy(1, 4, 2)
    model = StateSpace(**m, diffuse=[0])
    draws = jax.jit(lambda key: kalman.sample(key, model, y, 20_000, solver=solver))(
        jax.random.key(2)
    )
    names = ("transition", "state_cov", "initial_mean", "initial_cov", "state_offset")
    centre, prior, effect = reference.state_space_moments(4, *(m[name] for name in names))
    design, noise = (np.kron(np.eye(4), m[name]) for name in ("design", "obs_cov"))
    mean, cov = reference.posterior(
        design @ prior @ design.T + noise,
        (y - m["obs_offset"]).ravel() - design @ centre,
        prior @ design.T,
        prior,
        design @ effect[:, :1],
        effect[:, :1],
    )
    white = np.linalg.solve(np.linalg.cholesky(cov), (draws.reshape(-1, 8) - centre - mean).T)
    assert_allclose(white.mean(axis=1), 0, atol=4.5 / np.sqrt(20_000))
    assert_allclose(np.cov(white), np.eye(8), atol=6 / np.sqrt(20_000))
