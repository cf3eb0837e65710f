"""Each figure is checked by the numbers that its artists hold."""

import io

import matplotlib
import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot
from matplotlib.collections import PathCollection, QuadMesh

import stjax as st
from stjax import plot
from tests.saving.saved import make

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def rendered():
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).savefig(io.BytesIO(), format="png", dpi=30)
    pyplot.close("all")


@pytest.fixture(scope="module")
def fit():
    return make.given(st.Separable(st.Exponential(80.0), st.AR(1, 0.6, 0.1)))


@pytest.fixture(scope="module")
def field(fit):
    return fit.predict(st.grid(fit.data, 8))


def test_maps_put_each_value_in_its_cell(fit, field):
    shuffled = field.isel(site=np.random.default_rng(0).permutation(field.sizes["site"]))
    given = pyplot.subplots(1, 2)[1]
    axes = plot.maps(shuffled, time="2024-03-27", stations=fit.data, axes=given, vmin=0)
    assert list(axes) == list(given) and axes[1].get_title() == "Uncertainty, 2024-03-27"
    for ax, name in zip(axes, ("prediction", "sd"), strict=True):
        (mesh,) = ax.collections
        corners = mesh.get_coordinates()
        middles = (corners[1:, 1:] + corners[:-1, :-1]).reshape(-1, 2) / 2
        np.testing.assert_allclose(middles, np.column_stack([field["lon"], field["lat"]]))
        np.testing.assert_array_equal(mesh.get_array().ravel(), field[name][2, :, 0])
        np.testing.assert_allclose(ax.lines[0].get_xydata(), fit.data.coords)
        assert ax.get_aspect() == pytest.approx(1 / np.cos(np.radians(51)), rel=0.02)
    assert axes[0].collections[0].norm.vmin == 0 < axes[1].collections[0].norm.vmin


def test_a_grid_with_holes_has_cells_and_a_network_has_dots(fit, field):
    mesh = plot.map(field.isel(site=slice(3, None), time=0)).collections[0]
    assert isinstance(mesh, QuadMesh) and np.ma.masked_invalid(mesh.get_array()).mask.sum() == 3
    dots = plot.map(fit.data, time="mean").collections[0]
    assert isinstance(dots, PathCollection)
    np.testing.assert_allclose(dots.get_array(), np.nanmean(fit.data.values, axis=0).ravel())


def test_colours_span_what_is_inside_the_outline():
    data = st.Panel.lattice(np.arange(16.0).reshape(1, 4, 4))
    square = [[0.5, 0.5], [2.5, 0.5], [2.5, 2.5], [0.5, 2.5]]
    assert plot.map(data, outline=square).collections[0].get_clim() == (5, 10)


def test_odd_places_and_names():
    coords = [[179, 0], [-179, 1], [178, 3]]
    data = st.Panel(np.ones((2, 3)), coords, lonlat=True, sites=["$a_$", "b", "c"], variables="$^$")
    assert np.ptp(plot.map(data).collections[0].get_offsets()[:, 0]) == 3
    plot.series(data, "$a_$")
    line = plot.map(st.Panel(np.ones((2, 3)), [0, 1, 4])).collections[0]
    assert list(line.get_offsets()[:, 0]) == [0, 1, 4]
    ozone = plot.map(st.datasets.ozone_grid_1995_2000()).collections[0]
    assert ozone.get_array().shape == (24, 24)


def test_an_animation_has_one_scale_and_a_frame_for_each_time(field, tmp_path):
    ax, first = pyplot.subplots()[1], field.isel(time=slice(3))
    plot.animate(first, ax=ax).save(tmp_path / "field.gif", writer="pillow", dpi=30)
    (mesh,), values = ax.collections, first["prediction"].to_numpy()
    assert mesh.get_clim() == (values.min(), values.max()) and ax.get_title() == "2024-03-27"
    np.testing.assert_array_equal(mesh.get_array().ravel(), values[2].ravel())


def test_a_fan_has_the_forecast_intervals(fit):
    ax = plot.forecast(fit, 3, "7", history=5, levels=(0.5, 0.9))
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), fit.data.values[-5:, 1, 0])
    for band, level in zip(ax.collections, (0.9, 0.5), strict=True):
        expected = fit.forecast(3, ["7"], noise=True, level=level)
        ends = np.unique([expected["lower"], expected["upper"]])
        np.testing.assert_allclose(np.unique(band.get_paths()[0].vertices[:, 1]), ends)
    np.testing.assert_allclose(ax.lines[-1].get_ydata(), expected["prediction"][:, 0, 0])


def test_a_fan_passes_on_the_parameter_error(fit, monkeypatch):
    wide = fit.forecast(3, ["7"], noise=True, level=0.99)
    asked = []
    monkeypatch.setattr(type(fit), "forecast", lambda *_, **given: asked.append(given) or wide)
    ax = plot.forecast(fit, 3, "7", levels=[0.5], parameter_error=True)
    assert [(given["level"], given["parameter_error"]) for given in asked] == [(0.5, True)]
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == wide["upper"].max()


def test_a_series_shows_its_own_readings(fit):
    ax = plot.series(fit.smooth().isel(time=slice(2, 6)), "NA", data=fit.data)
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), fit.data.values[2:6, 2, 0])
    assert ax.get_title() == "NA"


def test_variograms(fit):
    empirical = st.variogram(fit.data, 5, 200)
    fitted = empirical.fit(st.Exponential(80.0), fixed="range")
    ax = plot.variogram(empirical, fitted)
    bins = empirical.to_frame()[["distance", "semivariance"]]
    np.testing.assert_allclose(ax.collections[0].get_offsets(), bins)
    x, y = ax.lines[0].get_data()
    np.testing.assert_allclose(y, fitted.sill * (1 - np.exp(-x / 80)), atol=1e-12)
    several = plot.variogram(st.covariogram(fit.data, 4, lags=1, direction=[0, np.pi / 2]))
    assert [dots.get_label() for dots in several.collections][-1] == "90°, lag 1"


def test_diagnostics_show_memory_and_spread(fit):
    shocks = np.random.default_rng(0).normal(size=(2001, 9, 1))
    residuals = xr.DataArray(
        2 * (shocks[1:] + shocks[:-1]) / np.sqrt(2), dims=("time", "site", "variable")
    ).assign_coords(time=range(2000), site=range(9), variable=["v"], x=("site", range(9)))
    _, quantiles, memory, sites = plot.diagnostics(residuals)
    assert np.polyfit(*quantiles.lines[1].get_data(), 1)[0] == pytest.approx(2, abs=0.1)
    np.testing.assert_allclose(memory.lines[0].get_ydata()[:2], [0.5, 0], atol=0.05)
    np.testing.assert_allclose(sites.collections[0].get_array(), 2, atol=0.15)
    assert len(plot.diagnostics(fit)) == 4


def test_validation(fit):
    scores = fit.cross_validate()
    x, y = plot.validation(scores).lines[0].get_data()
    assert np.mean((x - y) ** 2) ** 0.5 == pytest.approx(scores.rmse)


def test_principal_fields():
    fit = st.load(make.HERE / "format1" / "kriged_kalman.stjax")
    assert [ax.get_title() for ax in plot.principal_fields(fit)] == ["principal1", "principal2"]
    axes = plot.principal_fields(fit, at=fit.data)
    fields = np.array([ax.collections[0].get_array() for ax in axes])
    np.testing.assert_allclose(fields @ fields.T / 9, np.eye(2), atol=1e-8)


def test_box_plots_count_the_failures_and_mark_the_truth(fit):
    truth = st.Model(st.Separable(st.White(), st.Independent(2.0)), noise=0)
    result = st.study(0, truth, fit.data, 5)
    result.converged[0] = False
    (ax,) = plot.study({"a": result, ("b", 2): result}, "time")
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["a\n1 failed", "b\n2\n1 failed"]
    heights = {float(line.get_ydata()[0]) for line in ax.lines if len(line.get_ydata())}
    assert {2.0, np.median(result.estimates["time.cov"][1:])} <= heights
    with pytest.raises(ValueError, match="no parameter 'space'"):
        plot.study(result, "space")


def test_what_cannot_be_drawn_is_named(fit, field):
    refusals = {
        "not among those to draw": lambda: plot.map(field, time="2020-01-01"),
        "no 'median'": lambda: plot.map(field, "median"),
        "no variable 'z'": lambda: plot.map(field, variable="z"),
        "choose along the others": lambda: plot.map(field.expand_dims(draw=2)),
        "needs 2 axes": lambda: plot.maps(field, axes=pyplot.subplots()[1]),
        "no site 'z'": lambda: plot.forecast(fit, 2, "z"),
        "component with a basis": lambda: plot.principal_fields(fit),
        "cannot draw a Fit": lambda: plot.map(fit),
    }
    for message, draw in refusals.items():
        with pytest.raises((ValueError, TypeError), match=message):
            draw()
