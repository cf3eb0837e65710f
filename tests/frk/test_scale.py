"""Nothing on the way from data to predictions grows with the square of the number of sites."""

import tracemalloc

import equinox as eqx
import numpy as np
import pytest

import stjax as st

SITES, STEPS, BASIS = 5003, 12, st.Bisquare([1, 3])
TRUTH = st.Model(st.LowRank(BASIS, st.AR(1, ar=0.7, cov=[2.0] + 9 * [0.5])), noise=1.0)


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    gaps = np.where(rng.random((STEPS, SITES)) < 0.2, np.nan, 0)
    return st.simulate(0, TRUTH, st.Panel(gaps, rng.random((SITES, 2))))


def test_the_twins_gradient_holds_no_matrix_over_sites(data):
    gradient = eqx.filter_grad(lambda model: st.loglik(model, data))
    program = str(eqx.filter_make_jaxpr(gradient)(TRUTH)[0])
    assert f"{SITES}," in program
    assert f"{SITES},{SITES}" not in program


@pytest.mark.parametrize("model", [st.AdaptiveFRK(BASIS), st.Model(st.LowRank(BASIS, st.AR(1)))])
@pytest.mark.slow
def test_the_workflow_holds_no_array_over_pairs_of_sites(model, data):
    def workflow():
        fit = st.fit(model, data)
        fit.predict(data.coords + 1e-3)
        return fit.cross_validate(blocks=np.arange(SITES) % 2)

    assert workflow().rmse == pytest.approx(1, abs=0.02)
    tracemalloc.start()
    try:
        workflow()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < SITES**2
