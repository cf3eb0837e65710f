"""The solvers agree when XLA optimises fully, which it does for users and not for most tests."""

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import stjax as st
from tests import features

pytestmark = pytest.mark.optimised


def test_values_gradients_and_predictions_agree_under_full_optimisation():
    assert not jax.config.read("jax_disable_most_optimizations")
    feature, table = features.FEATURES["with a `Static` field"], features.cells("Panel")
    data = features.data_of("Panel", table)
    targets = table[:1].assign(x=0.4, y=0.7)
    mean, cov = features.kriged(feature, table, targets)

    # Under the user's own jit, no setting of stjax's lowers the level of optimisation.
    @eqx.filter_jit
    def results(model, solver):
        value, gradient = eqx.filter_value_and_grad(st.loglik)(model, data, solver=solver)
        predicted = st.posterior(model, data, solver=solver).predict(np.array([[0.4, 0.7]]))
        return value, jax.tree.leaves(gradient), [each[0, 0, 0] for each in predicted]

    found = [results(feature.model, solver) for solver in ("eigen", "joint")]
    for value, gradient, predicted in found:
        assert_allclose(value, features.loglik(feature, table))
        assert_allclose(predicted, [mean[0], cov[0, 0]])
        jax.tree.map(assert_allclose, gradient, found[-1][1])
