"""Likelihoods compare only if they are with respect to the same measure."""

from types import SimpleNamespace

import numpy as np
import pytest

import stjax as st


def fit(family, values, size=1):
    """All that a comparison reads of a fit."""
    return SimpleNamespace(
        model=st.Model(st.Separable(st.White(), st.Independent()), family=family),
        data=st.Panel(np.reshape(values, (-1, 1)), [[0, 0]]),
        report=SimpleNamespace(is_likelihood=True, size=size),
        diffuse_states=lambda: 0,
        **dict.fromkeys(["loglik", "aic", "bic"], 0.0),
        method="ml",
        approximation=None,
        converged=True,
    )


@pytest.mark.parametrize(
    ("first", "second", "values", "differ"),
    [
        ("poisson", None, [0, 1, 2], 3),
        ("gamma", "negative_binomial", [1, 2, np.nan], 2),
        ("tweedie", "poisson", [0, 1, 2], 2),
        ("student_t", "tweedie", [0, 0.5, 2], 1),
        ("poisson", "binomial", [0, 1, 1], 0),
        ("tweedie", "gamma", [1, 0.5, 2], 0),
        (None, "student_t", [0, 0.5, 2], 0),
    ],
)
def test_a_probability_is_not_set_against_a_density(first, second, values, differ):
    fits = fit(first, values), fit(second, values, 2)
    if not differ:
        assert len(st.compare(fits)) == 2 and st.lr_test(*fits).df == 1
        return
    for call in (lambda: st.compare(fits), lambda: st.lr_test(*fits)):
        with pytest.raises(ValueError, match=f"gives {differ} of the readings a probability"):
            call()
