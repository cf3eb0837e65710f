"""The forms on a `System`, as the solvers for space-time models use them."""

import equinox as eqx
import jax
import numpy as np
from numpy.testing import assert_allclose

from stjax.kalman.forms import FORMS
from stjax.kalman.operators import Blocks, Repeated
from stjax.kalman.statespace import System
from tests.kalman.cases import gappy


def test_forms_agree_on_operators_variances_and_several_columns():
    rng = np.random.default_rng(0)
    constant = {
        "transition": Blocks((Repeated(np.array([[0.7]]), 2), np.eye(1)), "diagonal"),
        "design": Blocks((Repeated(np.array([[1.5]]), 2), np.ones((2, 1))), "row"),
        "state_cov": np.diag([1.0, 2, 0]),
    }
    varying = {"obs_var": rng.random((5, 2)), "state_offset": rng.normal(size=(5, 3))}
    system = System(constant, varying, rng.normal(size=(3, 3)), np.eye(3))
    columns, seen = rng.normal(size=(5, 2, 3)), np.isfinite(gappy(1, 5, 2))

    @eqx.filter_jit
    def results(form, system, columns):
        def value(system, columns):
            return form.likelihood(system, columns, seen, 1).value

        gradient = jax.value_and_grad(value, (0, 1))(system, columns)
        return gradient, form.moments(system, columns, seen, 2)

    expected, *others = (results(form, system, columns) for form in FORMS.values())
    for other in others:
        jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-10), other, expected)
