"""Predictions by component, effects and relative risks, beside a dense Gaussian."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import stjax as st
from tests import features, markov, reference
from tests.features import by_crew, design, wiggles

TABLE = features.cells("Panel")
DATA = features.data_of("Panel", TABLE)
FIELDS = {
    "kalman": (
        features.separable(features.AR),
        lambda a, b: features.near(a, b) * features.ar(a, b),
    ),
    "sparse": (st.Separable(features.SPDE, st.Static(1.0)), features.on_mesh),
}


def dense(field, targets, shown, columns):
    """The posterior of the sum of the `shown` covariances and these columns of the trend."""
    total = sum(cov(TABLE, TABLE) for cov in (field, wiggles, by_crew)) + 0.3 * np.eye(len(TABLE))
    blocks = (
        sum((cov(targets, other) for cov in shown), np.zeros((len(targets), len(other))))
        for other in (TABLE, targets)
    )
    return reference.posterior(total, TABLE.value.to_numpy(), *blocks, design(TABLE), columns)


@pytest.fixture(scope="module", params=FIELDS)
def fitted(request):
    part, cov = FIELDS[request.param]
    return st.condition(features.model({"field": part} | features.TERMS), DATA), cov


@pytest.mark.parametrize(
    "parts",
    [["field"], ["trend"], ["crew"], ["s(known)", "trend"], ["field", "crew", "trend"]],
    ids=str,
)
def test_each_sum_of_parts_is_the_dense_posterior(fitted, parts):
    fit, field = fitted
    covariances = {"field": field, "crew": by_crew, "s(known)": wiggles}
    shown = [covariances[name] for name in parts if name != "trend"]
    mean, cov = dense(field, TABLE, shown, design(TABLE) * ("trend" in parts))
    found = fit.predict(features.data_of("Points at even steps", TABLE), parts=parts)
    np.testing.assert_allclose(found.prediction.values.ravel(), mean, atol=1e-8)
    np.testing.assert_allclose(found.sd.values.ravel() ** 2, np.diag(cov), atol=1e-8)


def test_the_effect_of_a_smooth_is_measured_from_its_mean(fitted):
    fit, field = fitted
    values = np.unique(TABLE.known)
    mean, cov = dense(field, pd.DataFrame({"known": values}), [wiggles], np.zeros((len(values), 2)))
    found = fit.effect("known", values)
    np.testing.assert_allclose(found.prediction.values.ravel(), mean - mean.mean(), atol=1e-8)
    np.testing.assert_allclose(found.sd.values.ravel() ** 2, np.diag(cov), atol=1e-8)


def test_the_effect_of_a_group_is_at_the_other_covariates_given(fitted):
    fit, field = fitted
    targets = pd.DataFrame({"crew": list("abcd"), "push": 0.5})
    mean, cov = dense(field, targets, [by_crew], np.zeros((4, 2)))
    found = fit.effect("crew", others={"push": 0.5}).sel(crew=list("abcd"))
    np.testing.assert_allclose(found.prediction.values.ravel(), mean, atol=1e-8)
    np.testing.assert_allclose(found.sd.values.ravel() ** 2, np.diag(cov), atol=1e-8)


def test_a_new_group_has_its_prior_and_a_hidden_part_needs_no_covariates(fitted):
    fit, at = fitted[0], pd.DataFrame({"x": [0.4], "y": 0.7})
    found = fit.predict(at.assign(crew="new", push=1.0), times=[2], parts="crew")
    assert found.prediction.item() == pytest.approx(0, abs=1e-12)
    assert found.sd.item() ** 2 == pytest.approx(features.SLOPES.sum())
    assert np.isfinite(fit.predict(at, times=[2], parts="field").sd.item())


def test_effects_and_meshes_are_drawn(fitted):
    fit = fitted[0]
    axes = st.plot.effects(fit, ["known", "crew"])
    np.testing.assert_allclose(
        axes[0].lines[1].get_ydata(), fit.effect("known").prediction.values.ravel()
    )
    assert sorted(label.get_text() for label in axes[1].get_xticklabels()) == list("abcd")
    if fit.solver == "sparse":
        assert len(st.plot.mesh(fit).collections[1].get_segments()) == len(features.TRIANGLES)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.predict(parts="crews"), "must name some of"),
        (lambda fit: fit.predict(parts="field", noise=True), "which has no parts"),
        (lambda fit: fit.predict(scale="log"), "'data' or 'link'"),
        (lambda fit: fit.effect("depth"), "the trend does not read 'depth'"),
        (lambda fit: fit.relative_risk(), "needs a log link and an offset"),
    ],
)
def test_refusals(fitted, call, message):
    with pytest.raises(ValueError, match=message):
        call(fitted[0])


def test_a_relative_risk_is_the_signal_over_its_offset():
    field = st.Separable(st.BYM2(features.GRAPH, 0.7), st.Static(0.4))
    model = st.Model(field, family="poisson", offset="log(known)")
    fit = st.condition(model, features.data_of("Points at even steps", TABLE, "count"))
    risk, whole, link = fit.relative_risk(limit=11), fit.predict(), fit.predict(scale="link")
    known = TABLE.known.to_numpy()[:, None]
    for name in ("prediction", "sd", "lower"):
        np.testing.assert_allclose(risk[name], whole[name] / known)
    np.testing.assert_allclose(whole.prediction, np.exp(link.prediction + link.sd**2 / 2))
    np.testing.assert_allclose(
        risk.exceedance, norm.sf(np.log(11 * known), link.prediction, link.sd)
    )
    unread = pd.DataFrame({"site": ["6"], "x": 1.0, "y": 1.0})
    assert fit.relative_risk(unread, times=[0]).sd.item() > risk.sd.max()


def test_an_index_is_the_derivative_of_a_tilted_laplace_likelihood():
    """The estimator of Thorson and Kristensen (2016), by dense Newton steps and a difference."""
    nodes, triangles = features.NODES, features.TRIANGLES
    model = st.Model(st.Separable(features.SPDE, st.Static(0.9)), None, family="poisson")
    fit = st.condition(model, features.data_of("Panel", TABLE, "count"))
    grid = np.random.default_rng(0).uniform(0, 2, (30, 2))
    seen, cells = (markov.hats(nodes, triangles, at) for at in (TABLE[["x", "y"]].values, grid))
    precision, counts = (
        np.linalg.inv(0.9 * markov.spde(nodes, triangles, 0.8)),
        TABLE["count"].values,
    )

    def laplace(tilt):
        mode = np.zeros(len(nodes))
        for _ in range(40):
            rates, density = np.exp(seen @ mode), 2 * np.exp(cells @ mode)
            hessian = precision + seen.T * rates @ seen - tilt * cells.T * density @ cells
            slope = seen.T @ (counts - rates) - precision @ mode + tilt * cells.T @ density
            mode += np.linalg.solve(hessian, slope)
        joint = counts @ seen @ mode - rates.sum() - mode @ precision @ mode / 2
        slope = cells.T @ density / density.sum()
        error = np.sqrt(slope @ np.linalg.solve(hessian, slope))
        return joint + tilt * density.sum() - np.linalg.slogdet(hessian)[1] / 2, error

    found = fit.total(grid, 2, times=[0])
    assert found.attrs["method"].startswith("expanded")
    expected = (laplace(1e-6)[0] - laplace(-1e-6)[0]) / 2e-6
    assert found.prediction.item() == pytest.approx(expected, rel=1e-5)
    assert found.sd.item() / found.prediction.item() == pytest.approx(laplace(0)[1], rel=1e-4)
    summed = 2 * fit.predict(grid, times=[0]).prediction.sum().item()
    assert fit.total(grid, 2, times=[0], method="moments").prediction.item() == pytest.approx(
        summed
    )
