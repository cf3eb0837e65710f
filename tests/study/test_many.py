import numpy as np
import pytest

import stjax as st
from tests.study.cases import GAPPY, LIKE, NOISY, PLAIN, assert_same_fit, with_gaps

pytestmark = pytest.mark.filterwarnings("error::stjax.FitWarning")
MODEL = st.Model(st.Separable(st.Exponential(), st.AR(1)), trend=None)


def panel(seed, gaps, units=1.0):
    drawn = st.simulate(seed, NOISY, GAPPY)
    return with_gaps(st.Panel(units * drawn.values, units * drawn.coords), gaps, seed)


def smooth_panel(gaps=10):
    """Running means are smoother than any AR(1), so the best noise variance is 0."""
    values = st.simulate(0, PLAIN, LIKE).values - 3
    return with_gaps(LIKE.with_values(sum(np.roll(values, lag, 0) for lag in range(4))), gaps)


def test_each_panel_gets_the_fit_that_it_would_get_alone():
    panels = {2011: panel(0, 0), 2012: panel(1, 5, units=1e3), 2013: panel(2, 3, units=1e-3)}
    fits = st.fit_many(MODEL, panels, batch_size=2)
    assert fits.converged.all() and fits.labels == [2011, 2012, 2013] and fits[-1] is fits[2013]
    for row, (year, data) in enumerate(panels.items()):
        alone, fit = st.fit(MODEL, data), fits[year]
        assert_same_fit(alone, fit.params, fit.stderr, fit.loglik)
        assert fit.data is data and fits.estimates["noise"][row] == fit.params["noise"]
        assert fits.table.loc[(year, "time.ar"), "stderr"] == fit.stderr["time.ar"]
    assert "3 fits, of which 3 converged" in repr(fits)


def test_panels_with_more_or_fewer_gaps_share_a_program(compilations):
    panels = [smooth_panel(), panel(1, 5)]
    # A fit with no noise also compiles the check of its covariance's condition.
    with pytest.warns(st.FitWarning, match="boundary"):
        st.fit_many(MODEL, [smooth_panel(0), panel(4, 0)], batch_size=2)
    compilations.clear()
    with pytest.warns(st.FitWarning, match="1 of 2 fits have warnings.*panels '?0.*boundary"):
        fits = st.fit_many(MODEL, panels, batch_size=2)
    assert not compilations
    assert fits[0].report.problems and not fits[1].report.problems


def test_a_panel_without_a_likelihood_does_not_cost_the_others():
    data = st.simulate(0, PLAIN, LIKE)
    huddled = st.Panel(data.values, 1e-20 * data.coords)
    with pytest.warns(st.FitWarning, match="not finite at the starting values"):
        fits = st.fit_many(PLAIN, [data, huddled])
    assert fits.converged.tolist() == [True, False] and np.isnan(fits[1].params["time.ar"])


def test_bad_panels_are_named():
    with pytest.raises(ValueError, match=r"in panel 'flat': .* is constant"):
        st.fit_many(MODEL, {"good": panel(0, 0), "flat": LIKE})
    with pytest.raises(TypeError, match="list or dict of Panels"):
        st.fit_many(MODEL, LIKE)
    with pytest.raises(ValueError, match="empty"):
        st.fit_many(MODEL, [])


def test_the_bootstrap_agrees_with_the_hessian_in_a_regular_model():
    fit = st.fit(MODEL, panel(0, 0))
    result = st.bootstrap(0, fit, 150, level=0.9)
    table, draws = result.table, result.estimates["time.ar"][result.converged]
    np.testing.assert_allclose(table["estimate"], fit.table()["estimate"])
    np.testing.assert_allclose(table["stderr"], table["fit_stderr"], rtol=0.3)
    assert table.loc["time.ar", ["lower", "upper"]].tolist() == pytest.approx(
        np.quantile(draws, [0.05, 0.95])
    )
    assert result.stderr["time.ar"] == pytest.approx(table.loc["time.ar", "stderr"])
    with pytest.raises(TypeError, match="no method="):
        st.bootstrap(0, fit, 10, method="reml")


def test_refits_can_leave_the_boundary_on_which_the_fit_sits():
    with pytest.warns(st.FitWarning, match="boundary"):
        fit = st.fit(MODEL, smooth_panel())
    noise = st.bootstrap(0, fit, 30).estimates["noise"]
    assert fit.params["noise"] < 1e-4 and 0.2 < (noise > 1e-3).mean() < 0.8
