"""`predict`, `forecast` and `update`: targets, transforms, noise, and rows that come later."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import stjax as st
from stjax.solvers.gaussian import moments as posterior
from tests import cases, reference
from tests.networks import COORDS, DAYS, STEPS, TRUTH, covariance, fitted, panel, values

ONES = np.ones((values().size, 1))
PART = TRUTH.parts[0]


def test_every_way_of_naming_places():
    x, y = np.array([10.0, 50, 90]), np.array([20.0, 80])
    coords = np.array([[a, b] for b in y for a in x])
    expected = fitted().predict(coords)
    assert dict(expected.sizes) == {"time": STEPS, "site": 6, "variable": 1}
    assert list(expected) == ["prediction", "sd", "lower", "upper"]
    table = pd.DataFrame(coords, columns=["x", "y"])
    blank = st.Panel(np.zeros((STEPS, 6)), coords, times=DAYS)
    for at in (table, {"x": x, "y": y}, xr.Dataset(coords={"y": y, "x": x}), blank):
        found = fitted().predict(at)
        order = np.lexsort((found.x, found.y))
        assert_allclose(found.prediction[:, order], expected.prediction)


def test_chunks_change_nothing(monkeypatch):
    grid = st.grid(panel(), 9)
    whole = fitted().predict(grid)
    monkeypatch.setattr(posterior, "_CHUNK", 20_000)
    assert_allclose(fitted().predict(grid).to_array("moment"), whole.to_array("moment"))


@pytest.mark.parametrize(
    "transform", ["log", "sqrt", st.BoxCox(0.3)], ids=["log", "sqrt", "boxcox"]
)
def test_transforms(transform):
    power = {"log": 0.0, "sqrt": 0.5}.get(transform, 0.3) if isinstance(transform, str) else 0.3
    scale = 0.5 if power == 0.5 else 1
    readings = values() * 100

    def forward(y):
        return (stats.boxcox(y.ravel(), power) + 2 * (power == 0.5)).reshape(y.shape) * scale

    part = st.Separable(st.Exponential(60), st.AR(1, 0.7, 0.02))
    fit = st.condition(st.Model(part, transform=transform, noise=0.008), panel(readings))
    z = np.where(np.isnan(readings), np.nan, forward(np.nan_to_num(readings, nan=1)))
    jacobian = np.nansum(np.log(scale * readings ** (power - 1)))
    assert_allclose(fit.loglik, reference.loglik(covariance() / 100, z, ONES) + jacobian)

    signal = covariance(noise=0) / 100
    mean, cov = reference.posterior(covariance() / 100, z, signal, signal, ONES, ONES)
    law = stats.norm(mean[0], np.sqrt(cov[0, 0] + 0.008))
    found = fit.smooth(noise=True, level=0.8).isel(time=0, site=0, variable=0)
    assert_allclose(forward(np.array([found.lower, found.upper])), law.interval(0.8))
    lower, upper = law.interval(1 - 1e-12)
    first, second = (
        law.expect(lambda x, k=k: fit.model.transform.inverse(x) ** k, lb=lower, ub=upper)
        for k in (1, 2)
    )
    assert_allclose([found.prediction, found.sd], [first, np.sqrt(second - first**2)], rtol=1e-6)


def test_the_box_cox_power_is_estimated():
    fit = st.fit(
        st.Model(st.Separable(st.Exponential(), st.AR(1)), transform="boxcox"),
        panel(np.exp(values() / 4)),
    )
    assert fit.converged
    assert fit.wald("transform.power").pvalue > 0.01
    assert fit.stderr["transform.power"] < 0.2


def test_noise_by_site_and_known_variances():
    by_site, known = np.linspace(0.2, 1.6, 8), np.random.default_rng(0).uniform(size=(STEPS, 8))
    model = st.Model(PART, noise=by_site, noise_by="site", known_variance="error")
    fit = st.condition(model, panel(covariates={"error": known}))
    signal = covariance(noise=0)
    total = signal + np.diag((by_site + known).ravel())
    assert_allclose(fit.loglik, reference.loglik(total, values(), ONES))
    cov = reference.posterior(total, values(), signal, signal, ONES, ONES)[1]
    assert_allclose(
        fit.smooth(noise=True).sd[..., 0] ** 2, np.diag(cov).reshape(-1, 8) + by_site + known
    )


def test_trends_of_site_time_and_cell_covariates():
    cell, kinds = np.random.default_rng(0).normal(size=(STEPS, 8)), np.array(list("uuurrrru"))
    data = panel(covariates={"cell": cell, "kind": kinds})
    fit = st.condition(st.Model(PART, "x + kind + cell + harmonic(12, 1)", noise=0.8), data)
    angle = 2 * np.pi * np.arange(STEPS)[:, None] / 12
    columns = [1, COORDS[:, 0], kinds == "u", cell, np.sin(angle), np.cos(angle)]
    design = np.stack([np.broadcast_to(c, cell.shape).ravel() for c in columns], axis=1)
    assert_allclose(fit.loglik, reference.loglik(covariance(), values(), design))
    seen = np.isfinite(values()).ravel()
    weighted = np.linalg.solve(covariance()[np.ix_(seen, seen)], design[seen]).T
    cov = np.linalg.inv(weighted @ design[seen])
    row = fit.terms.index("cell")
    assert_allclose(fit.params["trend"][row], (cov @ weighted @ values().ravel()[seen])[3])
    assert_allclose(fit.stderr["trend"][row] ** 2, cov[3, 3])
    with pytest.raises(ValueError, match="'kind' is needed"):
        fit.predict([[1.0, 2.0]], covariates={"cell": np.zeros(STEPS)})


@pytest.mark.parametrize("name", ["stations", "coefficients", "advection"])
def test_updating_row_by_row_equals_one_batch(name, compilations):
    case = cases.CASES[name]
    data, model = case.data(), case.model(np.zeros(2))
    future = {"w": cases.covariate(case.coords, cases.STEPS + 2)[-2:]}
    fit, counts = st.condition(model, data.select(times=slice(0, 1))), []
    for time in range(2, cases.STEPS):
        fit = fit.update(data.select(times=[time]))
        latest = fit.predict(times=[time], lead=0)
        counts.append(len(compilations))
    assert counts[0] == counts[-1]
    batch = st.condition(model, data)
    assert_allclose(fit.loglik, batch.loglik, rtol=1e-10)
    assert_allclose(fit.params["trend"], batch.params["trend"], atol=1e-9)
    assert_allclose(
        latest.to_array("moment"), batch.predict(times=[time], lead=0).to_array("moment"), atol=1e-9
    )
    ahead = [each.forecast(2, covariates=future).to_array("moment") for each in (fit, batch)]
    assert_allclose(*ahead, atol=1e-9)


def test_an_update_reads_no_history(monkeypatch):
    fit = fitted().update(np.full(8, 20.0))
    monkeypatch.setattr(type(fit.history), "whole", property(lambda _: pytest.fail("read it")))
    assert fit.update(np.full(8, 21.0)).forecast(1).time[0] == DAYS[-1] + pd.Timedelta("3D")


def test_skipped_times_in_an_update_are_gaps_and_old_ones_are_refused():
    first, last = (
        panel().select(times=span) for span in (slice(None, DAYS[29]), slice(DAYS[33], None))
    )
    holed = values().copy()
    holed[30:33] = np.nan
    fit = st.condition(TRUTH, first)
    assert_allclose(fit.update(last).loglik, reference.loglik(covariance(), holed, ONES))
    assert fit.data.shape[0] == 30
    with pytest.raises(ValueError, match="2020-01-"):
        fit.update(first)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.predict(lead=-1), "lead is -1"),
        (lambda fit: fit.predict(level=95), "level is 95"),
        (lambda fit: fit.predict(times=["2019-12-31"]), "before the data"),
        (lambda fit: fit.predict(["Z"]), "'Z'"),
        (lambda fit: fit.predict(np.zeros((2, 3))), r"need \(site, 2\)"),
        (lambda fit: fit.forecast(0), "steps is 0"),
        (lambda fit: fit.update(np.zeros((2, 5))), "the new rows have shape"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((ValueError, KeyError), match=message):
        call(fitted())
