import itertools

import gstools
import jax
import numpy as np
import pandas as pd
import pytest
from pykrige import OrdinaryKriging, UniversalKriging
from scipy.optimize import curve_fit
from scipy.spatial.distance import cdist

from stjax.data import Panel
from stjax.geostat import global_kriging as kriging
from stjax.geostat.kriging import krige
from stjax.geostat.variogram_fit import VariogramWarning
from stjax.geostat.variograms import covariogram, variogram
from stjax.space import Anisotropic, Exponential, Gaussian, Matern, Sites, Spherical, White

RNG = np.random.default_rng(0)
COORDS, NEW = RNG.uniform(0, 10, (60, 2)), RNG.uniform(0, 10, (7, 2))
VALUES = RNG.normal(size=(12, 60)) @ np.linalg.cholesky(np.exp(-cdist(COORDS, COORDS) / 2)).T
GAPPY = np.where(RNG.random(VALUES.shape) < 0.2, np.nan, VALUES)
EDGES = np.linspace(0, 6, 7)
DAY = Panel(VALUES[:1], COORDS, covariates={"height": COORDS[:, 0] * 2 + 1})
KERNEL = Exponential(2)


@pytest.fixture(scope="module")
def meuse(data_folder):
    table, grid = (pd.read_csv(data_folder / name) for name in ("meuse.csv", "meuse_grid.csv"))
    coords, zinc = table[["x", "y"]].to_numpy(float), np.log(table["zinc"].to_numpy())
    data = Panel(zinc[None], coords, covariates={"dist": table["dist"].to_numpy()})
    return data, grid, coords.T, zinc, grid[["x", "y"]].to_numpy(float).T


def assert_kriged(found, prediction, variance):
    np.testing.assert_allclose(found["prediction"], prediction, rtol=0, atol=1e-8)
    np.testing.assert_allclose(found["sd"] ** 2, variance, rtol=0, atol=1e-8)


@pytest.mark.parametrize("degree", [0, 1])
def test_kriging_of_meuse_agrees_with_pykrige(meuse, degree, monkeypatch):
    data, grid, coords, zinc, points = meuse
    monkeypatch.setattr(kriging, "_CHUNK_CELLS", 155 * 1000)
    model = ("spherical", {"sill": 0.64, "range": 900, "nugget": 0.05})
    theirs = OrdinaryKriging(*coords, zinc, *model)
    if degree:
        theirs = UniversalKriging(*coords, zinc, *model, drift_terms=["regional_linear"])
    found = krige(data, grid, Spherical(900, 0.05 / 0.64), sill=0.64, degree=degree)
    assert_kriged(found, *theirs.execute("points", *points))


def test_simple_and_external_drift_kriging_of_meuse_agree_with_gstools(meuse):
    data, grid, coords, zinc, points = meuse
    model = gstools.Exponential(dim=2, var=0.6, len_scale=300)
    simple = gstools.krige.Simple(model, coords, zinc, mean=5.9, cond_err=0.05)
    assert_kriged(
        krige(data, grid, Exponential(300), sill=0.6, noise=0.05, mean=5.9), *simple(points)
    )
    drift = gstools.krige.ExtDrift(model, coords, zinc, data.covariate("dist")[0])
    found = krige(data, grid, Exponential(300), sill=0.6, covariates="dist")
    assert_kriged(found, *drift(points, ext_drift=grid["dist"].to_numpy()))


@pytest.mark.parametrize(("ours", "theirs"), [("classical", "matheron"), ("robust", "cressie")])
def test_variogram_of_meuse_agrees_with_gstools(meuse, ours, theirs):
    data, _, coords, zinc, _ = meuse
    found = variogram(data, 15, 1500, estimator=ours)
    expected = gstools.vario_estimate(
        coords, zinc, found.bins.edges, estimator=theirs, return_counts=True
    )
    np.testing.assert_allclose(found.semivariance, expected[1], rtol=1e-12)
    np.testing.assert_array_equal(found.pairs, expected[2])


def test_fit_to_meuse_agrees_with_scipy(meuse):
    found = variogram(meuse[0])

    def model(h, scale, nugget, sill):
        x = np.minimum(h / scale, 1)
        return sill * (nugget + (1 - nugget) * (1.5 * x - 0.5 * x**3))

    sigma = found.distance / np.sqrt(found.pairs)
    expected = curve_fit(
        model, found.distance, found.semivariance, [900, 0.1, 0.6], sigma, ftol=1e-14
    )[0]
    with jax.enable_x64(False):
        fit = found.fit(Spherical(nugget=None))
        np.testing.assert_allclose(
            fit.curve([0, 500]), model(np.array([0, 500]), *expected), rtol=1e-5
        )
        assert krige(meuse[0], meuse[1][:5], fit).attrs["sill"] == fit.sill
    assert fit.converged
    np.testing.assert_allclose(list(fit.params.values()), expected, rtol=1e-5)


def test_pooled_directional_variogram_with_gaps_agrees_with_gstools():
    bearings = np.radians([0, 60, 120])
    found = variogram(Panel(GAPPY, COORDS), EDGES, direction=bearings)
    vectors = np.column_stack([np.sin(bearings), np.cos(bearings)])
    expected = gstools.vario_estimate(COORDS.T, GAPPY, EDGES, direction=vectors, return_counts=True)
    np.testing.assert_allclose(found.semivariance, expected[1], rtol=1e-12)
    np.testing.assert_array_equal(found.pairs, expected[2])
    assert list(found.to_frame()) == ["direction", "distance", "semivariance", "pairs"]


def test_space_time_variogram_and_covariogram_agree_with_loops():
    data, centred = Panel(GAPPY, COORDS), GAPPY - np.nanmean(GAPPY, axis=0)
    semi, co = variogram(data, EDGES, lags=2), covariogram(data, EDGES, lags=2)
    cell = np.where(np.eye(60), 0, cdist(COORDS, COORDS) // 1 + 1)
    for lag, column in itertools.product(range(3), range(7)):
        i, j = np.nonzero(cell == column)
        gamma = np.nanmean((GAPPY[: 12 - lag, i] - GAPPY[lag:, j]) ** 2) / 2
        np.testing.assert_allclose(semi.semivariance[lag, column], gamma or np.nan)
        product = np.nanmean(centred[: 12 - lag, i] * centred[lag:, j])
        np.testing.assert_allclose(co.covariance[lag, column], product)
    assert semi.lags.tolist() == [0, 1, 2]
    assert len(semi.to_frame()) == len(co.to_frame()) - 1 == 20


def test_a_lagged_direction_points_downwind():
    row = np.random.default_rng(1).normal(size=40)
    eastward = np.stack([row[20 - t : 40 - t] for t in range(20)])
    data = Panel(eastward, np.column_stack([np.arange(20), np.zeros(20)]))
    east, west = variogram(
        data, [0.5, 1.5], lags=[1], direction=[np.pi / 2, -np.pi / 2]
    ).semivariance
    assert east[0, 1] == 0 < west[0, 1]


def test_detrending_removes_a_surface_at_each_time():
    surfaces = np.random.default_rng(1).normal(size=(12, 2)) @ COORDS.T
    found = variogram(Panel(GAPPY + surfaces, COORDS), EDGES, degree=1)
    design, residuals = np.column_stack([np.ones(60), COORDS]), GAPPY.copy()
    for row, seen in zip(residuals, np.isfinite(GAPPY), strict=True):
        row[seen] -= design[seen] @ np.linalg.pinv(design[seen]) @ row[seen]
    expected = gstools.vario_estimate(COORDS.T, residuals, EDGES)[1]
    np.testing.assert_allclose(found.semivariance, expected)


@pytest.mark.parametrize("weights", ["pairs", "cressie"])
def test_fit_recovers_anisotropy(weights):
    # Rows whose sample covariance is exactly the model's leave only the error of binning.
    sites = Sites.at(np.random.default_rng(1).uniform(0, 10, (300, 2)))
    cov = 3 * Anisotropic(Matern(1, 1.2, 0.1), 0.7, 1.4).matrix(sites, sites)
    data = Panel(np.sqrt(300) * np.linalg.cholesky(cov).T, sites.position)
    found = variogram(data, 25, 6, direction=np.radians([0, 45, 90, 135]))
    fit = found.fit(Anisotropic(Matern(nugget=None)), weights=weights)
    truth = {"range": 1, "nu": 1.2, "nugget": 0.1, "angle": 0.7, "ratio": 1.4, "sill": 3}
    assert fit.converged
    assert fit.params == pytest.approx(truth, rel=0.05)


def test_fit_holds_fixed_values_and_takes_sums():
    found = variogram(Panel(VALUES, COORDS))
    fit = found.fit(Exponential(2) + White(), fixed="exponential.range")
    assert fit.params["exponential.range"] == 2
    assert fit.converged


@pytest.mark.parametrize(
    ("values", "message"),
    [(COORDS.T, "does not level off"), (np.eye(60), "do not determine range")],
)
def test_a_fit_that_means_nothing_says_so(values, message):
    with pytest.warns(VariogramWarning, match=message):
        assert not variogram(Panel(values, COORDS)).fit(Exponential()).converged


def test_origin_and_units_do_not_matter():
    grid = np.indices((6, 10)).reshape(2, -1).T * 0.1
    values = np.sin(9 * grid[:, 0]) + np.cos(7 * grid[:, 1]) + VALUES / 4
    results = []
    for unit, origin, size in [(1, 0, 1), (1000, np.array([3.3e6, 5.2e6]), 1e-6)]:
        data = Panel(values * size, grid * unit + origin)
        found = variogram(data, 7, 0.7 * unit, degree=1)
        fit = found.fit(Spherical(nugget=None))
        kriged = krige(data.select(times=[0]), NEW / 10 * unit + origin, fit, degree=2)
        scaled = [found.semivariance / size**2, kriged["prediction"] / size, kriged["sd"] / size]
        results.append(np.hstack([*scaled, found.pairs, fit.kernel.range / unit]))
    np.testing.assert_allclose(*results, rtol=1e-6)


def test_stations_are_reproduced_by_name_and_gaps_are_filled():
    data = Panel(GAPPY[:1], COORDS)
    found, seen = krige(data, data, Exponential(2, 0.3), level=0.5), np.isfinite(GAPPY[0])
    np.testing.assert_allclose(found["prediction"][seen], GAPPY[0, seen])
    assert found["sd"][seen].max() < 1e-7
    assert found["sd"][~seen].min() > 0.3
    np.testing.assert_allclose(found["upper"] - found["lower"], 1.34898 * found["sd"], atol=1e-5)


def test_the_default_sill_is_the_restricted_maximum_likelihood_estimate():
    steps = np.diff(np.eye(60), axis=0)
    cov, contrasts = steps @ np.exp(-cdist(COORDS, COORDS) / 2) @ steps.T, steps @ VALUES[0]
    expected = contrasts @ np.linalg.solve(cov, contrasts) / 59
    assert krige(DAY, NEW, KERNEL).attrs["sill"] == pytest.approx(expected)


def test_two_stations_at_one_place():
    data = Panel([[1.0, 3.0, 2.0]], [[-10, 5], [350, 5], [20, 5]], lonlat=True, sites=list("abc"))
    with pytest.raises(ValueError, match="'a' and 'b' are at the same place"):
        krige(data, [[-10, 5]], KERNEL, sill=1)
    assert krige(data, [[-10, 5]], KERNEL, sill=1, noise=0.1)["prediction"] == pytest.approx(2)


def test_the_date_line_is_no_barrier():
    coords = [[179.9, 0], [-179.9, 0], [170, 3], [-170, -3]]
    data = Panel([[1.0, 3.0, 50.0, -46.0]], coords, lonlat=True)
    assert variogram(data, [0, 30]).distance == pytest.approx(22.239, abs=1e-3)
    at = pd.DataFrame({"longitude": [180.0], "latitude": [0.0]})
    assert krige(data, at, Exponential(100))["prediction"] == pytest.approx(2)
    with pytest.raises(ValueError, match="swapped"):
        krige(data, [[10, 123]], Exponential(100))


def test_a_large_network_is_thinned_with_a_warning():
    with pytest.warns(VariogramWarning, match="20 of the 60"):
        assert variogram(DAY, [0, 100], max_sites=20).pairs == 190


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: variogram(Panel(VALUES[:, :3], COORDS[:3])), r"3 sites.*LowRank\(st.Identity"),
        (lambda: variogram(DAY, 2).fit(KERNEL), r"2 bins.*LowRank\(st.Identity"),
        (lambda: variogram(DAY, max_distance=1e-3), "raise max_distance"),
        (lambda: variogram(DAY, direction=45), "radians"),
        (lambda: variogram(DAY, lags=1), "with 1 times"),
        (lambda: variogram(DAY, [2, 1]), "rising"),
        (lambda: variogram(DAY).fit(Anisotropic(KERNEL)), "several directions"),
        (lambda: variogram(DAY).fit(KERNEL, fixed="sill"), "cannot fix 'sill'"),
        (lambda: variogram(Panel(np.ones((1, 60)), COORDS)).fit(KERNEL), "do not vary"),
        (lambda: variogram(Panel(np.ones((1, 60, 2)), COORDS)), "variable="),
        (lambda: krige(Panel(VALUES, COORDS), NEW, KERNEL), "one time"),
        (lambda: krige(DAY, NEW, Exponential()), "no value for range"),
        (lambda: krige(DAY, NEW, KERNEL, noise=1), "give sill="),
        (lambda: krige(DAY, NEW, Gaussian(50)), "singular"),
        (lambda: krige(DAY, NEW, KERNEL, covariates="height"), "'height' in at"),
        (lambda: krige(DAY, DAY, KERNEL, degree=1, covariates="height"), "'height'.*collinear"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
