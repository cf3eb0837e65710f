import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import stjax as st
from tests.scattered import Dense, metric_model, points

DATA = points(steps=4)
AT = points(12, seed=1, steps=5).append(DATA.select([0, 1]))


@pytest.fixture(scope="module", params=["auto", st.Neighbours(60)], ids=["joint", "neighbours"])
def fit(request):
    return st.condition(metric_model(), DATA, solver=request.param)


def test_predictions_are_universal_kriging(fit):
    mean, cov = Dense(DATA).posterior(AT)
    found = fit.predict(AT, noise=True)
    assert found.prediction.dims == ("point", "variable")
    assert_allclose(found.prediction[:, 0], mean, rtol=1e-9)
    assert_allclose(found.sd[:, 0] ** 2, np.diag(cov) + 0.2, rtol=1e-9)


def test_far_from_all_data_the_prediction_is_the_trend(fit):
    far = st.Points(None, [[1e4, 1e4]], [2], covariates={"a": [0.0]})
    dense, found = Dense(DATA), fit.predict(far)
    assert_allclose(found.prediction.item(), dense.beta[0], rtol=1e-9)
    assert_allclose(found.sd.item() ** 2, 1.9 + dense.spread[0, 0], rtol=1e-9)


def test_draws_have_the_joint_law(fit):
    mean, cov = Dense(DATA).posterior(AT)
    draws = fit.sample(0, 4000, AT).to_numpy()[..., 0]
    assert_allclose(draws.mean(axis=0), mean, atol=0.08)
    assert_allclose(np.cov(draws.T), cov, atol=0.12)


def test_totals_have_the_variance_of_the_joint_law(fit):
    mean, cov = Dense(DATA).posterior(AT)
    weights = np.linspace(1, 3, 14) * (AT.times.to_numpy() == np.unique(AT.times)[:, None])
    found = fit.total(AT, weights.sum(axis=0))
    assert_allclose(found.prediction[:, 0], weights @ mean, rtol=1e-9)
    assert_allclose(found.sd[:, 0] ** 2, np.diag(weights @ cov @ weights.T), rtol=1e-7)


def test_blocks_hold_out_whole_groups(fit):
    west = DATA.coords[:, 0] < 0.5
    found = fit.cross_validate(blocks=west).predictions
    mean, cov = Dense(DATA.select(~west)).posterior(DATA.select(west))
    assert_allclose(found.prediction[west, 0], mean, rtol=1e-9)
    assert_allclose(found.sd[west, 0] ** 2, np.diag(cov) + 0.2, rtol=1e-9)


def held(rest, at):
    return Dense(DATA.select(rest)).posterior(DATA.select(at))


def test_a_station_is_left_out_with_all_its_readings(fit):
    own = (DATA.coords == DATA.coords[0]).all(axis=1)
    mean, cov = held(~own, own)
    assert own.sum() == 2
    assert_allclose(fit.cross_validate().predictions.prediction[own, 0], mean, rtol=1e-9)
    errors = (DATA.values[own, 0] - mean) / np.sqrt(np.diag(cov) + 0.2)
    assert_allclose(fit.residuals()[own, 0], errors, rtol=1e-8)


def test_rolling_forecasts_use_only_the_past(fit):
    found = fit.cross_validate("rolling", horizon=2, start=3).predictions.prediction[:, 0]
    assert_allclose(found[DATA.times == 3], held(DATA.times <= 1, DATA.times == 3)[0], 1e-9)
    assert found[DATA.times < 3].isnull().all()


def test_an_updated_fit_is_saved_whole(fit, tmp_path):
    later = fit.update(more := points(9, seed=2, steps=6))
    later.save(tmp_path / "fit.stjax")
    loaded = st.load(tmp_path / "fit.stjax")
    assert loaded.exact == fit.exact
    mean = Dense(DATA.append(more)).posterior(AT)[0]
    assert_allclose(loaded.predict(AT).prediction[:, 0], mean, rtol=1e-9)


def test_forecasts_and_figures(fit):
    ahead = fit.forecast(2, pd.DataFrame({"x": [0.1, 0.7], "y": [0.2, 0.4], "a": 1.0}))
    at = st.Points(None, [[0.7, 0.4]], [5], covariates={"a": [1.0]})
    assert_allclose(ahead.prediction.sel(time=5)[1], Dense(DATA).posterior(at)[0], rtol=1e-9)
    assert st.plot.diagnostics(fit)[3].get_title() == "Residuals by place"
    assert len(st.plot.maps(fit.predict(AT))[0].collections[0].get_offsets()) == 14


@pytest.mark.parametrize("solver", ["auto", "neighbours(count=40)"])
@pytest.mark.parametrize("times", [[0, 2, 2, 7], [0.5, 2, 2, -1]], ids=["on steps", "between"])
def test_a_panel_predicts_at_points(solver, times):
    rng = np.random.default_rng(4)
    panel = st.Panel(
        rng.normal(size=(5, 6)), rng.random((6, 2)), covariates={"a": rng.random((5, 6))}
    )
    coords = np.vstack([rng.random((1, 2)), panel.coords[[1, 1, 3]]])
    at = st.Points(None, coords, times, covariates={"a": [1, 2, 3, 4.0]})
    field = st.Separable(st.Exponential(0.4), st.Continuous(st.Exponential(2.0), 1.0))

    def cov(a, b):
        h = np.linalg.norm(a.coords[:, None] - b.coords, axis=2)
        return np.exp(-h / 0.4 - abs(a.times.to_numpy()[:, None] - b.times.to_numpy()) / 2)

    mean, joint = Dense(st.Points.from_panel(panel), cov).posterior(at)
    found = st.condition(st.Model(field, "a", noise=0.2), panel, solver=solver).predict(at)
    assert_allclose(found.prediction[:, 0], mean, rtol=1e-9)
    assert_allclose(found.sd[:, 0] ** 2, np.diag(joint), rtol=1e-9)


@pytest.mark.filterwarnings("ignore:By 5 neighbours")
def test_a_fit_says_how_far_twice_the_neighbours_would_move_it():
    rng = np.random.default_rng(5)
    truth = st.Model(st.Separable(st.Exponential(0.2), st.Static(1.0)), noise=0.1)
    data = st.simulate(0, truth, st.Points(np.zeros(500), rng.random((500, 2))))
    few, more = (st.fit(truth, data, solver=st.Neighbours(count, 4)) for count in (5, 10))
    moves = [abs(few.params[k] - more.params[k]) / few.stderr[k] for k in few.report.estimated]
    said = float(few.notes()[-1].split("up to ")[1].split()[0])
    assert few.converged and said == pytest.approx(max(map(np.max, moves)), rel=0.3)
    for other in (more, st.condition(truth, data)):
        with pytest.raises(ValueError, match="do not compare"):
            st.compare([few, other])


@pytest.mark.parametrize("options", [{}, {"mean": 2.0}, {"degree": 1}])
def test_local_kriging_is_kriging_from_the_nearest(options):
    rng = np.random.default_rng(6)
    data, at = st.Points(rng.normal(size=50), rng.random((50, 2))), rng.random((3, 2))
    kernel, options = st.Exponential(0.3), options | {"sill": 2.0, "noise": 0.1}
    found = st.krige(data, at, kernel, neighbours=9, **options)
    near = np.linalg.norm(data.coords - at[2], axis=1).argsort()[:9]
    expected = st.krige(data.select(near), at[2:], kernel, **options)
    assert_allclose(found.prediction[2], expected.prediction[0], rtol=1e-9)
    assert_allclose(found.sd[2], expected.sd[0], rtol=1e-9)


def test_the_variogram_of_points_is_that_of_their_panel():
    rng = np.random.default_rng(7)
    panel = st.Panel(rng.normal(size=(6, 20)), rng.random((20, 2)))
    found, expected = (st.variogram(d, 5, lags=1) for d in (st.Points.from_panel(panel), panel))
    pd.testing.assert_frame_equal(found.to_frame(), expected.to_frame())
