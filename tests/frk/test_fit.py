import numpy as np
import pytest

import stjax as st
from bench import frk_paper
from stjax.cli import model_file
from stjax.numerics.parameters import replace
from tests.frk.fields import BASIS, BINS, GIVEN, SITES, STEPS, model, network, predicted

pytestmark = pytest.mark.filterwarnings("error::stjax.FitWarning")
LATER = slice(1, None)


@pytest.fixture(scope="module")
def fit():
    return st.fit(model(), network(0.4)[0])


def test_tuning_beats_given_values_at_new_sites_and_its_intervals_cover(fit):
    data, new = network(0.4)
    poor = st.condition(model(ridge=1, rho_trend=1e-4, rho_cov=10, noise=5), data)
    errors = [np.std(predicted(f, new)[0] - new.values[..., 0]) for f in (fit, poor)]
    assert fit.converged
    assert errors[0] < 0.9 * errors[1]
    for lead in (0, 1):
        mean, sd = predicted(fit, new, lead=lead, noise=True, times=LATER)
        assert 0.9 < np.mean(abs(mean - new.values[1:, :, 0]) < 1.96 * sd) < 0.995


def test_the_fit_does_not_depend_on_units(fit):
    data, new = network(0.4)
    other = st.fit(model(), data.with_values(1e-6 * data.values))
    np.testing.assert_allclose(1e6 * predicted(other, new), predicted(fit, new), rtol=1e-5)


def test_a_given_noise_and_fixed_values_are_held():
    held = st.fit(model(noise=0.25, rho_cov=0, ridge=0.1), network(0.4)[0], fixed="rho_cov")
    assert (held.params["noise"], held.params["rho_cov"]) == (0.25, 0)
    assert held.params["ridge"] != pytest.approx(0.1)
    assert held.summary().table["fixed"].tolist() == [False, False, True, True]


def test_too_few_steps_warn():
    with pytest.warns(st.FitWarning, match="did not converge; raise max_steps"):
        assert not st.fit(model(), network(0.4)[0], max_steps=2).converged


def test_it_says_that_it_has_no_likelihood(fit):
    calls = [lambda: fit.loglik, lambda: fit.aic, lambda: fit.bic, lambda: fit.sample(0)]
    calls += [lambda: st.loglik(fit.model, fit.data), lambda: st.compare([fit, fit])]
    for call in [*calls, lambda: st.fit(model(), fit.data, method="reml")]:
        with pytest.raises((ValueError, TypeError), match="likelihood"):
            call()
    assert "no likelihood" in fit.summary()
    assert "no likelihood" in repr(fit)


def test_conditioning_on_the_tuned_model_gives_the_same_fit(fit):
    np.testing.assert_array_equal(predicted(st.condition(fit.model, fit.data)), predicted(fit))


def test_updates_equal_one_pass_and_do_not_return_to_the_history():
    data, new = network(0.4)
    given = model(**GIVEN | {"ridge": 1e-12})
    whole, fit = st.condition(given, data), st.condition(given, data.select(times=slice(19)))
    for times in (slice(20, 29), slice(30, 39)):
        fit = fit.update(data.select(times=times))
    for lead in (0, 1):
        recent = [predicted(f, new, lead=lead, times=range(30, 40)) for f in (fit, whole)]
        np.testing.assert_allclose(*recent, rtol=1e-8)
    assert "whole" not in vars(fit.history)
    np.testing.assert_allclose(predicted(fit, new), predicted(whole, new), rtol=1e-8)
    np.testing.assert_allclose(fit.coefficients, whole.coefficients, rtol=1e-8)
    assert fit.report.observed == whole.report.observed


def test_a_saved_fit_predicts_and_updates_alike(tmp_path):
    data, new = network(0.4)
    given = st.AdaptiveFRK(BASIS, st.Cosine(2, 1), transform="sqrt", holdout=[3, 4], **GIVEN)
    data = data.with_values(data.values**2)
    fit = st.condition(replace(given, calibration=np.array(1.5)), data.select(times=slice(19)))
    fit = fit.update(data.select(times=slice(20, 29)))
    fit.save(tmp_path / "fit.stjax")
    loaded, rows = st.load(tmp_path / "fit.stjax"), data.select(times=slice(30, 39))
    assert str(loaded.summary()) == str(fit.summary())
    np.testing.assert_allclose(*(predicted(f.update(rows), new) for f in (loaded, fit)), 1e-10)


@pytest.mark.parametrize("by", ["site", "blocks"])
def test_cross_validation_equals_hiding_the_readings(fit, by):
    labels = np.arange(SITES) % 3
    found = fit.cross_validate(by, blocks=labels if by == "blocks" else None)
    held = labels == 1 if by == "blocks" else np.arange(SITES) == 4
    hidden = fit.data.with_values(np.where(held[:, None], np.nan, fit.data.values))
    expected = predicted(st.condition(fit.model, hidden), noise=True)[..., held]
    got = [found.predictions[name].values[:, held, 0] for name in ("prediction", "sd")]
    np.testing.assert_allclose(got, expected, rtol=1e-8)
    assert 0.9 < found.coverage < 0.99


def test_rolling_validation_is_lead_one_and_can_tune_again(fit):
    found = fit.cross_validate("rolling", start=30)
    expected = predicted(fit, lead=1, times=slice(30, None))[0]
    np.testing.assert_allclose(found.predictions["prediction"][30:, :, 0], expected)
    again = fit.cross_validate("rolling", start=30, refit=True, blocks=1)
    assert again.rmse != found.rmse
    assert again.rmse == pytest.approx(found.rmse, rel=0.1)


def test_nothing_is_predicted_before_the_first_reading():
    data = network()[0]
    values = np.array(data.values)
    values[:2] = np.nan
    fit = st.condition(model(**GIVEN), data.with_values(values))
    with pytest.warns(st.PredictionWarning, match="270 predictions are NaN"):
        found = predicted(fit, lead=1)
    assert np.isnan(found[0, :3]).all()
    assert np.isfinite(found[:, 3:]).all()


def test_bad_input_is_named(fit):
    data = fit.data
    two = st.Panel(np.ones((3, SITES, 2)), data.coords)
    flat = data.with_values(np.ones((STEPS, SITES)))
    cases = {
        "at most 1 step ahead of its data, not 2": lambda: fit.predict(lead=2),
        "not 3; for more": lambda: fit.forecast(3, covariates={"wind": np.zeros((3, SITES))}),
        "only 1 step": lambda: fit.cross_validate("rolling", horizon=2),
        "only leads 0 and 1": lambda: model(lead=2),
        "holdout is 1.5": lambda: model(holdout=1.5),
        "holdout takes all 90": lambda: st.fit(model(holdout=SITES), data),
        "nowhere": lambda: st.fit(model(holdout=["nowhere"]), data),
        "lower burn_in": lambda: st.fit(model(burn_in=STEPS), data),
        "no value for ridge, rho_trend": lambda: st.condition(model(), data),
        "noise is 0": lambda: st.fit(model(noise=0), data),
        "must be one number": lambda: model(noise=[1, 2]),
        "one variable": lambda: st.fit(st.AdaptiveFRK(BASIS), two),
        "fits the readings exactly": lambda: st.fit(model(), flat),
        "more bins than": lambda: st.fit(st.AdaptiveFRK(st.Bisquare(4), bins=BINS), data),
        "bins names 'wind'": lambda: st.fit(st.AdaptiveFRK(BASIS, bins="wind"), data),
        "between the sites": lambda: st.fit(st.AdaptiveFRK(st.Identity()), data),
    }
    for message, call in cases.items():
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.slow
def test_the_papers_first_example_on_a_shorter_series():
    example = frk_paper.EXAMPLES[0]
    data, unseen = frk_paper.simulate(example, 0, steps=250)
    basis = st.Bisquare(3, period=frk_paper.SIDE)
    adaptive = st.fit(st.AdaptiveFRK(basis, example.trend, example.bins, holdout=24), data)
    exact = st.fit(frk_paper.true_model(example), data)
    errors = [[frk_paper.rmse(f, unseen, lead) for lead in (0, 1)] for f in (adaptive, exact)]
    assert errors[1][0] < 0.93
    assert errors[1][0] < errors[0][0] < 1.05 * example.published[0]
    assert errors[0][1] < 1.05 * errors[1][1]


def test_a_model_file_can_name_it(tmp_path):
    path = tmp_path / "model.toml"
    path.write_text(
        'kind = "AdaptiveFRK"\nbasis = {kind = "Bisquare", resolutions = 2}\n'
        'trend = {kind = "Cosine", frequencies_x = 2}\nlead = 1\nholdout = ["3", "4"]\n'
    )
    found = model_file.read(path).model
    assert (found.basis.resolutions, found.lead, found.holdout) == ((1, 2), 1, ("3", "4"))
    assert isinstance(found.trend_basis, st.Cosine)
