"""Data under the user's own transformations: what compiles again, and what moves with a leaf."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import stjax as st
from tests import reference

RNG = np.random.default_rng(0)
PLACES = RNG.uniform(size=(5, 2))
YEAR = st.Panel(
    RNG.normal(size=(24, 5)),
    PLACES,
    times=pd.date_range("2021-01-01", periods=24),
    sites=list("abcde"),
    covariates={"wind": RNG.normal(size=(24, 5))},
)
FIELD = st.Model(st.Separable(st.Exponential(0.4), st.AR(1, 0.6, 1.0)), "wind + x", noise=0.2)
METRIC = st.Model(st.Metric(st.Exponential(0.4), 3.0, 1.0), "wind + x", noise=0.2)


def window(first):
    return YEAR.select(times=YEAR.times[first : first + 8])


def scattered(seed):
    rng = np.random.default_rng(seed)
    values, wind, times = rng.normal(size=(3, 12))
    return st.Points(values, rng.uniform(size=(12, 2)), times, covariates={"wind": wind})


def counted(function):
    """The jitted function, and a list that gains an entry for each trace."""
    traces = []
    return jax.jit(lambda data: traces.append(1) or function(data)), traces


@pytest.mark.parametrize(
    ("model", "batches"),
    [(FIELD, [window(0), window(9), window(16)]), (METRIC, [scattered(k) for k in range(3)])],
    ids=["windows", "minibatches"],
)
def test_other_data_of_one_shape_compile_nothing(model, batches):
    function, traces = counted(lambda data: st.loglik(model, data))
    found = [function(data) for data in batches]
    assert len(traces) == 1
    assert_allclose(found, [st.loglik(model, data) for data in batches])


def test_a_program_that_read_a_label_serves_no_other():
    function, traces = counted(lambda data: data.values.sum() * data.times[0].day)
    assert_allclose(function(window(0)), window(0).values.sum())
    assert_allclose(function(window(9)), 10 * window(9).values.sum())
    assert len(traces) == 2


def test_a_program_for_complete_data_is_not_reused_for_gaps():
    values = np.array(window(0).values)
    values[3, 1] = np.nan
    function, holed = jax.jit(lambda data: st.loglik(FIELD, data)), window(0).with_values(values)
    function(window(0))
    assert_allclose(function(holed), st.loglik(FIELD, holed))


def test_panels_with_and_without_gaps_stack():
    values = np.array(window(9).values)
    values[3, 1] = np.nan
    panels = [window(0), window(9).with_values(values)]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *panels)
    found = jax.vmap(lambda data: st.loglik(FIELD, data))(stacked)
    assert_allclose(found, [st.loglik(FIELD, data) for data in panels])


def test_a_trend_moves_with_the_coordinates_and_covariates():
    data, wind = window(0), window(0).covariate("wind")
    gradient = eqx.filter_grad(lambda data: st.loglik(FIELD, data))(data)

    def rebuilt(x):
        places, covariates = PLACES + np.eye(5, 2) * x[0], {"wind": wind + x[1] * wind**2}
        return st.loglik(FIELD, st.Panel(data.values, places, covariates=covariates))

    found = [np.trace(gradient.coords), (gradient.index.covariates["wind"] * wind**2).sum()]
    assert_allclose(found, reference.gradient(rebuilt, np.zeros(2), 1e-5), rtol=1e-6)


def test_the_times_of_points_can_be_traced_and_those_of_a_panel_say_why_not():
    data, model = scattered(0), st.Model(METRIC.parts[0], noise=0.2)

    def stretched(x):
        return st.loglik(model, st.Points(data.values, data.coords, x[0] * data.times.to_numpy()))

    expected = reference.gradient(stretched, np.ones(1), 1e-5)
    assert_allclose(jax.grad(stretched)(np.ones(1)), expected, rtol=1e-6)
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda t: st.Panel(np.zeros((3, 5)), PLACES, times=t).values)(np.arange(3.0))
