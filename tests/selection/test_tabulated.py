import numpy as np
import pytest
from numpy.testing import assert_allclose

import stjax as st
from stjax.estimation.estimator import Options
from stjax.estimation.setup import Setup
from stjax.selection.tabulated import sharing_programs


def prepared(field, station, gaps=0, **options):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(9, 7))
    values[rng.integers(9, size=gaps), rng.integers(7, size=gaps)] = np.nan
    parts = {
        "field": st.Separable(field, st.AR(1, 0.5, 1.0)),
        "station": st.Separable(station, st.Static(0.4)),
    }
    data = st.Panel(values, rng.uniform(size=(7, 2)))
    return Setup.of(st.Model(parts, noise=0.2), data, Options(**options))


@pytest.mark.parametrize(("solver", "gaps"), [("eigen", 0), ("eigen", 4), ("dense", 4)])
def test_the_loss_and_gradient_are_those_of_the_plain_search(solver, gaps):
    kernel = st.Anisotropic(st.Exponential(0.5, nugget=0.1), 0.4, 0.7)
    options = {"fixed": frozenset({"noise"}), "penalty": lambda m: m.parts[1].time.cov.sum() ** 2}
    _, problem, plain, *_ = prepared(kernel, st.White(), gaps, solver=solver, **options)
    shared, x = sharing_programs(plain), plain.start + 0.1
    assert shared is not plain
    for found, wanted in zip(shared.point(x, problem)[:4], plain.point(x, problem), strict=False):
        assert_allclose(found, wanted, rtol=1e-9)


def test_other_kernels_do_not_compile_the_likelihood_again(compilations):
    for kernels in [(st.Exponential(0.5), st.White()), (st.Matern32(0.3), st.Exponential(0.4))]:
        _, problem, estimator, *_ = prepared(*kernels, gaps=3, solver="dense", method="reml")
        sharing_programs(estimator).point(estimator.start, problem)
    assert [event["fun_name"] for event in compilations].count("jit(_likelihood)") == 1
