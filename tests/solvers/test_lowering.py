"""Each solver's likelihood and gradient lower for CUDA, with no host callback."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import stjax as st
from tests import reference
from tests.cases import CASES, STEPS
from tests.lowering import assert_lowers_for_cuda

X = np.zeros(2)


@pytest.mark.parametrize(
    ("name", "solver"),
    [
        ("ar1", "parallel"),
        ("ar1", "sqrt"),
        ("stations", "eigen"),
        ("long_memory", "toeplitz"),
        ("long_memory", "joint"),
        ("coefficients", "lowrank"),
        ("advection", "dense"),
        ("varying", "dense"),
    ],
)
@pytest.mark.slow
def test_lowers_for_cuda(name, solver):
    case = CASES[name]
    assert_lowers_for_cuda(
        lambda x, data: st.loglik(case.model(x), data, solver=solver), X, case.data()
    )


@pytest.mark.parametrize("solver", ["parallel", "sqrt"])
@pytest.mark.slow
def test_the_other_filter_forms_serve_models(solver):
    case = CASES["two_kernels"]
    fit, data = st.condition(case.model(X), case.data(), solver=solver), case.data()
    design, signal = case.design(case.coords, STEPS), case.signal(X, case.coords, STEPS)
    assert_allclose(fit.loglik, reference.loglik(case.total(X), data.values, design))
    mean, cov = reference.posterior(case.total(X), data.values, signal, signal, design, design)
    assert_allclose(fit.smooth().prediction.values.ravel(), mean)
    assert_allclose(fit.smooth().sd.values.ravel() ** 2, np.diag(cov))
