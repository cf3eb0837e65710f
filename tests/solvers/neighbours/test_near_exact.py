"""Uneven data, on which each target's nearest readings are not enough."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import stjax as st
from stjax.models.encoder import Encoder
from stjax.numerics.parameters import replace
from tests.scattered import Dense, lags, metric, metric_model


def scattered(coords, times=None, a=None, seed=0):
    a = np.random.default_rng(seed).normal(size=len(coords)) if a is None else a
    times = np.zeros(len(coords)) if times is None else times
    return st.Points(np.zeros(len(coords)), coords, times, covariates={"a": a})


def drawn(like, cov, noise):
    root = np.linalg.cholesky(cov(like, like) + noise * np.eye(len(like)))
    return like.with_values(root @ np.random.default_rng(1).normal(size=len(like)))


def field(a, b):
    return np.exp(-lags(a, b)[0] / 8)


FIELD = st.Separable(st.Exponential(8.0), st.Static(1.0))


def tracks(rng):
    along = np.linspace(0, 6, 400)
    places = np.vstack([np.c_[along, y + 0.1 * np.sin(along)] for y in (0, 3, 7)])
    return places, rng.uniform(0, 6, (30, 2))


def loggers(rng):
    """Among too many single samples for the stations to be random effects."""
    own = rng.uniform(0, 10, (3, 2))
    places = np.vstack([np.repeat(own, 150, axis=0), rng.uniform(0, 10, (750, 2))])
    return places, np.repeat(own, 10, axis=0) + rng.normal(size=(30, 2)) * (np.c_[:30] % 10) / 10


def clusters(rng):
    own = rng.uniform(0, 10, (3, 2))
    places = np.repeat(own, 370, axis=0) + rng.normal(0, 0.01, (1110, 2))
    return np.vstack([places, rng.uniform(0, 10, (90, 2))]), own.repeat(10, 0) + rng.random((30, 2))


@pytest.mark.parametrize(
    "layout", [pytest.param(tracks, marks=pytest.mark.slow), loggers, clusters]
)
def test_predictions_are_near_the_exact_ones_and_alone_the_same(layout):
    places, targets = layout(np.random.default_rng(0))
    data, at = drawn(scattered(places), field, 0.02), scattered(targets)
    fit = st.condition(st.Model(FIELD, "a", noise=0.02), data, solver="neighbours")
    (mean, cov), found = Dense(data, field, 0.02).posterior(at), fit.predict(at)
    sd = np.sqrt(np.diag(cov))
    assert np.max(abs(found.prediction[:, 0] - mean) / sd) < 0.3
    assert_allclose(found.sd[:, 0], sd, rtol=0.05)
    alone = fit.predict(at.select([7]))
    assert_allclose(alone.prediction[0], found.prediction[7], rtol=1e-10)
    assert_allclose(alone.sd[0], found.sd[7], rtol=1e-10)


def records(stations, size):
    rng = np.random.default_rng(2)
    own = np.arange(size) % stations
    places, heights = rng.random((stations, 2)), rng.normal(size=stations)
    return scattered(places[own], rng.uniform(0, 400, size), heights[own])


def test_a_station_effect_under_long_records_leaves_the_trend_its_standard_errors():
    data = drawn(records(15, 1200), metric, 0.2)
    with warnings.catch_warnings(action="error"):
        fit = st.condition(metric_model(), data, solver="neighbours")
    dense, at = Dense(data), data.select(slice(15)).append(records(15, 15))
    errors = np.sqrt(np.diag(dense.spread))
    assert_allclose(fit.stderr["trend"][:, 0], errors, rtol=0.02)
    assert (abs(fit.params["trend"][:, 0] - dense.beta) < 0.1 * errors).all()
    (mean, cov), found = dense.posterior(at), fit.predict(at)
    assert np.max(abs(found.prediction[:, 0] - mean) / np.sqrt(np.diag(cov))) < 0.05
    assert_allclose(found.sd[:, 0] ** 2, np.diag(cov), rtol=0.01)


@pytest.mark.slow
def test_a_static_field_alone_is_exact_on_a_panel():
    rng = np.random.default_rng(3)
    values = np.where(rng.random((60, 12)) < 0.2, np.nan, rng.normal(size=(60, 12)))
    panel = st.Panel(values, rng.uniform(0, 10, (12, 2)), covariates={"a": rng.normal(size=12)})
    fit = st.condition(st.Model(FIELD, "a", noise=0.2), panel, solver=st.Neighbours(4, 4))
    dense = Dense(rows := st.Points.from_panel(panel, gaps=True), field)
    assert_allclose(fit.loglik, dense.loglik(), rtol=1e-10)
    mean, cov = dense.posterior(rows.select(slice(12)))
    found = fit.predict(times=[0])
    assert_allclose(found.prediction[0, :, 0], mean, atol=1e-10)
    assert_allclose(found.sd[0, :, 0] ** 2, np.diag(cov), rtol=1e-8)


@pytest.mark.parametrize("size", [1200, pytest.param(4500, marks=pytest.mark.slow)])
def test_standard_errors_that_are_too_small_are_named(size):
    def slow(a, b):
        h, u = lags(a, b)
        return np.exp(-np.hypot(h / 0.1, u / 1e4))

    data, model = (
        records(15, size),
        st.Model(st.Metric(st.Exponential(0.1), 1e4, 1.0), "a", noise=1.0),
    )
    with pytest.warns(
        st.FitWarning, match="standard errors of the trend's mean, a are too"
    ) as said:
        fit = st.condition(model, drawn(data, slow, 1.0), solver="neighbours")
    short = np.sqrt(np.diag(Dense(data, slow, 1.0).spread)) / fit.stderr["trend"][:, 0]
    factor = float(str(said[0].message).split("up to ")[1].split(":")[0])
    assert 1.2 < short.max() < factor < 2 * short.max()


def test_replicates_must_agree_in_the_covariates_of_sets_that_were_built_without_them():
    data, model = scattered(np.repeat(np.eye(2), 2, axis=0)), st.Model(FIELD, noise=1.0)
    encoder = Encoder(model, data)
    problem = encoder.problem(data)
    problem = replace(problem, sites=replace(problem.sites, covariates={"a": np.arange(4.0)}))
    with pytest.raises(ValueError, match=r"differ in the covariates.*on\(data, model\)"):
        st.Neighbours().on(data).condition(encoder.bind(model), problem)
