"""The terms on offer, and the subsets that are scored without a fit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import stjax as st
from stjax.estimation.estimator import Options
from stjax.estimation.setup import Setup
from stjax.models.encoder import Encoder
from stjax.numerics.parameters import replace
from stjax.selection import terms

MODEL = st.Model(st.Separable(st.Exponential(0.5), st.AR(1, 0.5, 1.0)), noise=0.5)


def panel(steps, freq, **covariates):
    rng = np.random.default_rng(0)
    times = pd.date_range("2020-01-01", periods=steps, freq=freq)
    values, coords = rng.normal(size=(steps, 20)), rng.uniform(size=(20, 2))
    made = {name: make(values, coords) for name, make in covariates.items()}
    return st.Panel(values, coords, times=times, covariates=made)


def pool(data):
    return terms.Pool.of(Encoder(MODEL, data), None, False)


@pytest.mark.parametrize(
    ("steps", "freq", "periods"),
    [
        (100, "h", {24}),
        (800, "h", {24, 168}),
        (365, "D", {7, 365.25}),
        (48, "MS", {12}),
        (20, "D", set()),
    ],
)
def test_the_step_and_the_span_imply_the_cycles(steps, freq, periods):
    assert {term.cycle[0] for term in pool(panel(steps, freq)).terms if term.cycle} == periods


def test_covariates_that_cannot_serve_are_named():
    found = pool(
        panel(
            10,
            "D",
            easting=lambda _, coords: 5e5 + 1e3 * coords[:, 0],
            holed=lambda _, coords: np.where(coords[:, 0] > 0.5, np.nan, coords[:, 1]),
            name=lambda *_: [f"station {k}" for k in range(20)],
            cubed=lambda values, _: values**3,
            **{"class": lambda *_: ["town", "field"] * 10},
        )
    )
    assert set(found.refused) == {"easting", "holed", "name", "cubed"}
    assert [term.text for term in found.terms] == ["x", "y", "`class`"]


def test_a_noisy_copy_is_offered_only_if_it_is_named():
    noise = 0.1 * np.random.default_rng(1).normal(size=(10, 20))
    data = panel(10, "D", twin=lambda values, _: values + noise)
    assert pool(data).refused == {"twin": "restates the readings"}
    assert terms.Pool.of(Encoder(MODEL, data), ["twin"], False).doubtful == ["twin"]


def test_the_trend_of_a_subset_is_that_of_its_own_fit():
    data = panel(30, "D")
    data = data.with_values(data.values + 8 * data.coords[:, :1])
    offered = pool(data).terms

    def conditioned(some):
        return Setup.of(
            replace(MODEL, trend=terms.formula(some)), data, Options(), start=False
        ).run(False)

    whole = conditioned(offered)
    chosen = terms.supported(offered, whole.encoder.trend.names, whole.report)
    assert terms.formula(chosen) == "x"
    own = terms.mean(None, conditioned(chosen))
    assert_allclose(*np.broadcast_arrays(terms.mean(chosen, whole), own), atol=1e-9)
