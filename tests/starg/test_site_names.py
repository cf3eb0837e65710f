"""Weights with names on their axes, against the dense Gaussian of the same weights in order."""

import equinox as eqx
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import stjax as st

RNG = np.random.default_rng(0)
NAMES = ["07", "02", "11", "01", "05"]
DATA = st.Panel(RNG.normal(size=(6, 5)), RNG.uniform(size=(5, 2)), sites=NAMES)
CHAIN = pd.DataFrame((np.eye(5, k=1) + np.eye(5, k=-1)) / 2, NAMES, NAMES)
DIRECTED = CHAIN * RNG.uniform(0.2, 1, size=(5, 5))
SHUFFLED = DIRECTED.sort_index().sort_index(axis=1, ascending=False)


def model(weights):
    return st.Model(st.STARG(0, 1, 0.6, 0.5, weights=weights), trend=None, noise=0.1)


def dense(weights, data=DATA):
    inverse = np.linalg.inv(np.eye(5) - 0.6 * weights.to_numpy())
    cov = 0.5 * inverse @ inverse.T + 0.1 * np.eye(5)
    return multivariate_normal(cov=cov).logpdf(data.values[..., 0]).sum()


@pytest.mark.parametrize(
    "weights",
    [
        SHUFFLED,
        [SHUFFLED, CHAIN],
        xr.DataArray(SHUFFLED),
        SHUFFLED.rename(index=int),
        DIRECTED.sort_index().sort_index(axis=1).reset_index(drop=True),
        pd.DataFrame(DIRECTED.to_numpy()),
    ],
)
def test_labels_are_matched(weights):
    assert st.loglik(model(weights), DATA) == pytest.approx(dense(DIRECTED))


def test_symmetric_weights_under_jit_and_in_draws():
    ordered, shuffled = model(CHAIN.to_numpy()), model(CHAIN.sort_index())
    assert eqx.filter_jit(lambda m: st.loglik(m, DATA))(shuffled) == pytest.approx(dense(CHAIN))
    assert st.loglik(ordered, DATA) == pytest.approx(dense(CHAIN))
    draws = [st.simulate(0, model(w), DATA).values for w in (SHUFFLED, DIRECTED.to_numpy())]
    assert_allclose(*draws, atol=1e-10)


def test_a_saved_fit_keeps_the_names(tmp_path):
    fit = st.condition(model(SHUFFLED), DATA)
    fit.save(tmp_path / "fit.stjax")
    loaded, reordered = st.load(tmp_path / "fit.stjax"), DATA.select(sites=sorted(NAMES))
    assert fit.loglik == pytest.approx(dense(DIRECTED))
    assert st.loglik(loaded.model, reordered) == pytest.approx(dense(DIRECTED))


def test_labels_that_differ_from_the_sites():
    wider = SHUFFLED.reindex(index=["x", *NAMES], columns=[*NAMES, "x"], fill_value=0.0)
    with pytest.warns(UserWarning, match="lack the sites 'x'.*dropped"):
        assert st.loglik(model(wider), DATA) == pytest.approx(dense(DIRECTED))
    with pytest.warns(UserWarning, match="labels lack the sites '11'.*order of the data"):
        renamed = DIRECTED.rename(index={"11": "x"}, columns={"11": "x"})
        assert st.loglik(model(renamed), DATA) == pytest.approx(dense(DIRECTED))
    with pytest.raises(ValueError, match="no row and column for '11', of the data"):
        st.loglik(model(renamed.sort_index()), DATA)
    with pytest.raises(ValueError, match="name '02' more than once"):
        model(SHUFFLED.rename(columns={"11": "02"}))
    with pytest.raises(ValueError, match="site '01' its own neighbour"):
        model(SHUFFLED + 1)
