import jax
import numpy as np
import pytest

import stjax as st
from tests import lattices, reference
from tests.lattices import CELLS, NOISE, STEPS, Case
from tests.lowering import assert_lowers_for_cuda


@pytest.mark.parametrize(
    "case", [Case((1, 1, 1), "renormalize", False), Case((1, 1), "torus", start="zero")]
)
def test_it_is_exact_when_the_windows_cover_the_lattice(case):
    data, cov, ones = lattices.panel(gaps=True), case.covariance(), np.ones((STEPS * CELLS, 1))
    fit = st.condition(case.model(), data, method="block(rows=3, guard=1)")
    whole = cov + NOISE * np.eye(len(cov))
    assert fit.solver == "block"
    assert fit.loglik == pytest.approx(reference.loglik(whole, data.values, ones), rel=1e-10)
    mean, spread = reference.posterior(whole, data.values, cov, cov, ones, ones)
    found = fit.smooth()
    np.testing.assert_allclose(found.prediction.values.ravel(), mean, atol=1e-9)
    np.testing.assert_allclose(found.sd.values.ravel() ** 2, np.diag(spread), atol=1e-9)


def test_errors_fall_as_the_guard_and_the_series_grow():
    model = lattices.table_1()
    data = st.simulate(0, model, lattices.blank(12, 16, 3))
    exact = st.condition(model, data)
    signal, errors = exact.smooth().prediction, []
    for guard in (0, 2):
        fit = st.condition(model, data, method=f"block(rows=2, guard={guard})")
        errors.append([abs(fit.loglik - exact.loglik), abs(fit.smooth().prediction - signal).max()])
    assert (np.array(errors[1:]) < 0.1 * np.array(errors[:-1])).all()
    assert np.min(errors) > 1e-8, "the block filter did not run"
    short, long = (
        abs(st.loglik(model, data, method=f"block(rows=16, terms={terms})") - exact.loglik)
        for terms in (2, 15)
    )
    assert long < 1e-3 * short


def test_gradient():
    case, data = Case((1, 1), "reflect"), lattices.panel(gaps=True)

    def loglik(x):
        model = st.Model(case.field(x[:3], x[3]), noise=x[4])
        return st.loglik(model, data, method="block(rows=1, guard=1)")

    x, both = np.array([*case.phi, 1.3, 0.4]), jax.jit(jax.value_and_grad(loglik))
    np.testing.assert_allclose(both(x)[1], reference.gradient(lambda x: both(x)[0], x), 1e-6)
    assert_lowers_for_cuda(loglik, x)
