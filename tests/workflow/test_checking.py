"""`fit.check()`, and the warning of a mean that is far from the data's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import stjax as st

LIKE = st.Panel(np.zeros((60, 16)), np.random.default_rng(0).uniform(0, 10, (16, 2)))
FIELD = st.Separable(st.Exponential(1.0), st.AR(1, 0.3, 0.91))
TRUTH = st.Model(FIELD, noise=0.2, coefficients=[1.0])


def failed(fit):
    table = fit.check()
    assert (table["finding"][~table["ok"]] != "").all()
    return set(table.index[~table["ok"]])


def test_data_from_the_model_pass():
    for seed in range(10):
        fit = st.condition(TRUTH, st.simulate(seed, TRUTH, LIKE))
        assert not failed(fit)
    table, values = fit.check(), fit.data.values
    assert list(table.index) == ["mean", "sd", "minimum", "maximum", "convergence", "approximation"]
    assert_allclose(table["data"][:4], [values.mean(), values.std(), values.min(), values.max()])
    assert_allclose(table["model"][:2], [fit.params["trend"].item(), 1.2**0.5], atol=0.03)


def test_each_kind_of_misfit_is_named():
    values = st.simulate(0, TRUTH, LIKE).values

    def of(values):
        return failed(st.condition(TRUTH, LIKE.with_values(values)))

    assert "sd" in of(2 * values)
    assert of(np.where(values == values.max(), 12, values)) == {"maximum"}
    assert of(np.where(values == values.min(), -12, values)) == {"minimum"}
    assert "zeros" in of(np.where(values < 1.5, 0, values))


def test_a_search_that_was_cut_short_fails():
    with pytest.warns(st.FitWarning, match="did not converge"):
        fit = st.fit(
            st.Model(st.Separable(st.Exponential(50.0), st.AR(1))),
            st.simulate(0, TRUTH, LIKE),
            max_steps=1,
        )
    assert "convergence" in failed(fit)


def test_a_mean_far_from_the_data_warns_at_once():
    """Logarithms with a long lower tail give a field whose exponential has far too large a mean."""
    values = np.random.default_rng(0).gamma(0.25, size=LIKE.shape)
    with pytest.warns(st.FitWarning) as caught:
        fit = st.fit(st.Model(FIELD, transform="log"), LIKE.with_values(values))
    assert any("The model's mean of 'value'" in str(each.message) for each in caught)
    assert "mean" in failed(fit)


@pytest.mark.slow
def test_a_diffuse_start_and_several_variables():
    walk = st.Model(st.Separable(st.Exponential(1.0), st.RandomWalk(np.eye(2))), None, noise=0.2)
    like = st.Panel(np.zeros((30, 16, 2)), LIKE.coords, variables=["a", "b"])
    data = st.simulate(0, walk, like)
    table = st.condition(walk, data.with_values(data.values + 50)).check()
    assert table["ok"].all()
    assert table.loc["mean", "variable"].tolist() == ["a", "b"]


@pytest.mark.slow
def test_many_points_are_checked_on_a_part_and_with_their_neighbours():
    places = np.random.default_rng(0).uniform(0, 10, (2000, 2))
    truth = st.Model(st.Separable(st.Exponential(0.5), st.Static(1.0)), noise=0.2)
    fit = st.fit(
        truth, st.simulate(0, truth, st.Points(np.zeros(2000), places)), solver="neighbours"
    )
    table = fit.check()
    assert table["ok"].all()
    assert "With twice the neighbours" in table.loc["approximation", "finding"]
