"""Classical geostatistics takes no bound for a reading in silence."""

import warnings

import numpy as np
import pytest

import stjax as st

RNG = np.random.default_rng(0)
COORDS, VALUES = RNG.uniform(size=(30, 2)), RNG.normal(size=(30, 2))
FLAGS = np.zeros((30, 2))
FLAGS[:3, 0] = -1
PANEL = st.Panel(VALUES[None], COORDS, variables=["lead", "zinc"], censored=FLAGS[None])
BOTH = pytest.mark.parametrize(
    "data", [PANEL, st.Points.from_panel(PANEL)], ids=["panel", "points"]
)


@BOTH
def test_kriging_refuses_a_variable_with_bounds(data):
    kernel = st.Exponential(range=0.3)
    with pytest.raises(ValueError, match="krige cannot take censored"):
        st.krige(data, COORDS[:2], kernel, variable="lead")
    found = st.krige(data, COORDS[:2], kernel, variable="zinc")
    np.testing.assert_allclose(found["prediction"], VALUES[:2, 1], atol=1e-6)


def test_fixed_rank_kriging_refuses_bounds():
    with pytest.raises(ValueError, match="fixed_rank_krige cannot take censored"):
        st.fixed_rank_krige(PANEL.select(variables=["lead"]), None, st.Polynomial(1))


@BOTH
@pytest.mark.parametrize("estimate", [st.variogram, st.covariogram])
def test_variograms_take_bounds_at_their_limits_and_say_so(estimate, data):
    with pytest.warns(st.VariogramWarning, match="3 of the 30 readings are censored") as caught:
        found = estimate(data, variable="lead")
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        assert found.to_frame().equals(
            estimate(data.with_censored(None), variable="lead").to_frame()
        )
        estimate(data, variable="zinc")
