import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import stjax as st
from stjax.frk import statistics, tuning
from stjax.frk.kriger import Kriger
from stjax.frk.model import BinnedEncoder
from stjax.frk.recursion import nearest_covariance
from stjax.numerics.parameters import with_parameters
from tests.frk import plain
from tests.frk.fields import (
    BASIS,
    BINS,
    GIVEN,
    STEPS,
    matrices,
    model,
    network,
    predicted,
)
from tests.lowering import assert_lowers_for_cuda

LATER = slice(1, None)


def by_plain_loop(data, new, scaled=False):
    (trend, new_trend), (basis, new_basis), bins = matrices(data, new)
    z = data.values[..., 0]
    scale = data.covariate("scale") if scaled else np.ones_like(z)
    new_trend = np.concatenate([new_trend, new_trend[-1:]])
    rates = GIVEN["ridge"], (GIVEN["rho_trend"], GIVEN["rho_cov"]), GIVEN["noise"]
    return plain.adaptive(z, trend, basis, bins, scale, new_trend, new_basis, *rates)


@pytest.mark.parametrize(("gaps", "scaled"), [(0, False), (0.4, False), (0.4, True)])
def test_both_leads_agree_with_a_loop_over_full_matrices(gaps, scaled):
    data, new = network(gaps)
    fit = st.condition(model(**GIVEN, noise_scale="scale" if scaled else None), data)
    now, ahead, variance = by_plain_loop(data, new, scaled)
    np.testing.assert_allclose(predicted(fit, new, lead=0)[0], now, rtol=1e-9)
    np.testing.assert_allclose(predicted(fit, new, lead=1, times=LATER)[0], ahead[1:-1], rtol=1e-9)
    known = np.isfinite(variance)
    np.testing.assert_allclose(predicted(fit, new)[1][known] ** 2, variance[known], rtol=1e-8)
    future = fit.forecast(1, new, covariates={"wind": new.covariate("wind")[-1:]})
    np.testing.assert_allclose(future["prediction"].values.ravel(), ahead[-1], rtol=1e-9)


def test_small_blocks_of_times_and_sites_give_the_same_sums(monkeypatch):
    data, new = network(0.4)
    whole = predicted(st.condition(model(**GIVEN), data), new)
    monkeypatch.setattr(statistics, "_BLOCK", 2000)
    np.testing.assert_allclose(predicted(st.condition(model(**GIVEN), data), new), whole, 1e-10)


@pytest.mark.parametrize("lead", [0, 1])
def test_no_reading_from_after_the_lead_enters(lead):
    (data, new), t, rng = network(0.4), 25, np.random.default_rng(1)
    values, first = np.array(data.values), t + 1 - lead
    values[first:] = 100 * rng.normal(size=values[first:].shape)
    values[first:][rng.random(values[first:].shape) < 0.1] = np.nan
    one, other = (
        predicted(st.condition(model(**GIVEN), panel), new, lead=lead, times=LATER)
        for panel in (data, data.with_values(values))
    )
    np.testing.assert_array_equal(one[:, :t], other[:, :t])
    assert (one[0, t] != other[0, t]).all()


@pytest.mark.parametrize("trend", ["1", "x", "month"])
def test_trends_that_are_constant_in_time_or_space(trend):
    data = network()[0]
    months = 1.0 + np.arange(STEPS) % 12
    full = {"1": "0 + one", "x": "full_x", "month": "full_month"}[trend]
    cells = np.ones(data.shape[:2])
    covariates = {"month": months, "one": cells, "full_month": months[:, None] * cells}
    covariates["full_x"] = data.coords[:, 0] * cells
    data = st.Panel(data.values, data.coords, covariates=covariates)
    fits = [st.condition(st.AdaptiveFRK(BASIS, f, BINS, **GIVEN), data) for f in (trend, full)]
    np.testing.assert_allclose(*map(predicted, fits), rtol=1e-8)


def test_a_large_mean_costs_no_accuracy():
    data, new = network(0.4)
    weak = model(**GIVEN | {"ridge": 1e-20})
    near, far = (st.condition(weak, data.with_values(data.values + mean)) for mean in (0, 1e7))
    np.testing.assert_allclose(predicted(far, new)[0] - 1e7, predicted(near, new)[0], atol=1e-5)


def test_one_time_gives_spatial_kriging_and_its_variance():
    day = network()[0].select(times=[3])
    centred = st.Panel(day.values - day.values.mean(), day.coords)
    fit = st.condition(st.AdaptiveFRK(BASIS, None, BINS, **GIVEN), centred)
    kriged = st.fixed_rank_krige(centred, None, BASIS, trend=None, bins=BINS, noise=GIVEN["noise"])
    np.testing.assert_allclose(predicted(fit)[:, 0], [kriged["prediction"], kriged["sd"]], 1e-8)


def test_the_covariance_is_recovered_through_gaps():
    rng, data = np.random.default_rng(2), network()[0]
    basis = st.Polynomial(1)
    cov = np.array([[2.0, 0.5, 0], [0.5, 1, -0.3], [0, -0.3, 0.6]])
    functions = basis.bind(st.Sites.at(data.coords)).matrix(st.Sites.at(data.coords))
    values = rng.multivariate_normal(np.zeros(3), cov, 4000) @ functions.T
    values += np.where(rng.random(values.shape) < 0.4, np.nan, rng.normal(size=values.shape))
    steady = st.AdaptiveFRK(basis, None, 50, ridge=1, rho_trend=0, rho_cov=1e-6, noise=1)
    fit = st.condition(steady, st.Panel(values, data.coords))
    # About 4000 draws give the largest entry a standard error of 0.045.
    np.testing.assert_allclose(fit.basis_cov, cov, atol=0.15)


def test_the_projection_has_the_right_derivative_where_eigenvalues_tie():
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(5, 5)))[0]
    matrix = rotation @ np.diag([2.0, 2, -1, -1, 0.5]) @ rotation.T
    check_grads(lambda m: nearest_covariance((m + m.T) / 2), (matrix,), 1, ["fwd", "rev"])


@pytest.mark.parametrize("lead", [0, 1])
def test_the_criterion_is_the_held_out_error_and_its_gradient_is_right(lead):
    data = network(0.4)[0]
    encoder = BinnedEncoder(model(**GIVEN, lead=lead, burn_in=5), data)
    bound, problem = encoder.bound, encoder.problem(data)
    held = tuning.held_out(bound, encoder, problem)
    split = tuning.split(bound, Kriger(encoder), problem, held)

    def value(logs):
        moved = with_parameters(bound, dict(zip(GIVEN, jnp.exp(logs), strict=True)))
        return tuning.HeldOutError()(moved, split).value

    hidden = data.with_values(np.where(held[:, None], np.nan, data.values))
    found = predicted(st.condition(bound, hidden), lead=lead, times=slice(5, STEPS))[0]
    errors = (found - data.values[5:, :, 0])[:, held]
    logs, both = np.log(list(GIVEN.values())), jax.jit(jax.value_and_grad(value))
    np.testing.assert_allclose(both(logs)[0], -np.log(np.nanmean(errors**2)), rtol=1e-9)
    slopes = [(both(logs + h)[0] - both(logs - h)[0]) / 2e-5 for h in 1e-5 * np.eye(4)]
    np.testing.assert_allclose(both(logs)[1], slopes, rtol=1e-5, atol=1e-9)
    if not lead:
        assert_lowers_for_cuda(value, logs)
