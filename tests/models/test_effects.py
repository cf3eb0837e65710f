"""Smooths and group effects: their formulas, and their fits beside statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import stjax as st
from tests import markov, reference

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"z": RNG.normal(size=150), "boat": RNG.integers(12, size=150)})
OWN = RNG.multivariate_normal([0, 0], [[1, 0.4], [0.4, 0.6]], 12)[TABLE.boat]
TABLE["value"] = OWN[:, 0] + (1 + OWN[:, 1]) * TABLE.z + RNG.normal(0, 0.5, 150)
TABLE["name"] = "boat " + TABLE.boat.astype(str)
DATA = st.Points(TABLE.value, RNG.random((150, 2)), covariates=TABLE[["z", "boat", "name"]])


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_random_slopes_are_those_of_a_linear_mixed_model(method):
    fit = st.fit(st.Model([], "z + (1 + z | boat)"), DATA, method=method)
    peer = smf.mixedlm("value ~ z", TABLE, groups="boat", re_formula="1 + z")
    peer = peer.fit(reml=method == "reml", method="bfgs", gtol=1e-7)
    assert fit.converged and fit.loglik == pytest.approx(peer.llf, abs=1e-4)
    np.testing.assert_allclose(fit.params["(1 + z | boat).cov"], peer.cov_re, rtol=2e-3)
    np.testing.assert_allclose(fit.params["trend"][:, 0], peer.fe_params, rtol=1e-4)


def test_a_smooth_is_a_natural_spline_that_goes_on_straight():
    fit = st.condition(st.Model([], "s(z, k=7, cov=0.6)", noise=2.0), DATA)
    z, new, cov = TABLE.z.to_numpy(), np.array([-6, 0.3, 5]), markov.smooth(TABLE.z, 7)
    blocks = 0.6 * cov(z, z) + 2 * np.eye(150), TABLE.value.to_numpy()
    assert fit.loglik == pytest.approx(reference.loglik(*blocks, np.vander(z, 2)), abs=1e-8)
    mean, spread = reference.posterior(
        *blocks, 0.6 * cov(new, z), 0.6 * cov(new, new), np.vander(z, 2), np.vander(new, 2)
    )
    found = fit.predict(np.zeros((3, 2)), covariates={"z": new})
    np.testing.assert_allclose(found.prediction.values.ravel(), mean, atol=1e-8)
    np.testing.assert_allclose(found.sd.values.ravel() ** 2, np.diag(spread), atol=1e-8)


def test_the_formula_names_its_effects():
    model = st.Model([], "0 + s(z, k=5) + I(z + 1) + (z - 1 || boat) + (1 | `a b`)")
    assert list(model.components) == ["s(z)", "(0 + z || boat)", "(1 | a b)"]
    slopes = model.components["(0 + z || boat)"]
    assert (slopes.intercept, slopes.slopes, slopes.correlated) == (False, ("z",), False)


@pytest.mark.parametrize(
    ("trend", "message"),
    [
        ("s(z, boat)", "for one covariate as it stands"),
        ("s(z, bs='cc')", r"must be like s\(depth\)"),
        ("s(z, k=2)", "k is 2"),
        ("s(z) + s(z, k=4)", "subtracts or repeats"),
        ("s(name)", r"write \(1 \| name\)"),
        ("s(depth)", "depth"),
        ("(1 | boat/name)", "for nested or crossed levels"),
        ("(1 | crew)", "crew"),
        ("(0 | boat)", "needs an intercept or a slope"),
    ],
)
def test_a_bad_term_is_refused(trend, message):
    with pytest.raises(ValueError, match=message):
        st.fit(st.Model([], trend), DATA)
