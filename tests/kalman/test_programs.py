"""What is compiled: its size, its depth, and whether it suits a GPU."""

import re

import jax
import numpy as np
import pytest

from stjax import kalman
from stjax.kalman import StateSpace
from tests.kalman.cases import (
    forms,
    gappy,
    random_matrices,
)
from tests.lowering import assert_lowers_for_cuda


def test_program_does_not_grow_with_the_series():
    """Hard case 8: what is compiled has the same size for any number of steps."""
    model = StateSpace(**random_matrices(0, 3, 4))
    gradient = jax.jit(jax.grad(kalman.loglik))
    sizes = {
        gradient.lower(model, np.zeros((n, 4))).as_text().count("\n") for n in (100, 10000, 10001)
    }
    assert len(sizes) == 1


@forms
def test_likelihood_lowers_for_cuda(solver):
    model = StateSpace(**random_matrices(0, 3, 4) | {"initial_cov": None}, diffuse=[0])
    assert_lowers_for_cuda(lambda *x: kalman.loglik(*x, solver=solver), model, gappy(1, 4, 4))


def test_a_host_callback_is_noticed():
    def noisy(x):
        jax.debug.callback(print, x)
        return x.sum()

    with pytest.raises(AssertionError, match="callback"):
        assert_lowers_for_cuda(noisy, np.ones(2))


def test_parallel_form_has_no_loop_over_time():
    def everything(model, y):
        gradient = jax.value_and_grad(kalman.loglik)(model, y, solver="parallel")
        predicted = kalman.filter(model, y, lead=2, solver="parallel")
        return gradient, predicted, kalman.smooth(model, y, solver="parallel")

    program = str(
        jax.make_jaxpr(everything)(StateSpace(**random_matrices(9, 2, 2)), np.ones((7, 2)))
    )
    assert "while" not in program
    # What loops there are run over the two states, or the two steps of the lead.
    assert max(map(int, re.findall(r"length=(\d+)", program))) == 2
