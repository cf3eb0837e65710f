"""Studies, bootstraps and batches make the search that `st.fit` makes, on any data and solver."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import stjax as st

RNG = np.random.default_rng(0)
LIKE = st.Points(np.zeros(150), RNG.uniform(size=(150, 2)), RNG.uniform(0, 3, 150))
FIELD = st.Metric(st.Exponential(0.4), 2.0, 1.0)
GAUSSIAN = st.Model(FIELD, noise=0.2)
COUNTS = st.Model(FIELD, family="poisson", coefficients=[[1.5]])

CASES = [
    pytest.param(GAUSSIAN, "auto", id="Points"),
    pytest.param(GAUSSIAN, "neighbours", id="neighbours", marks=pytest.mark.slow),
    pytest.param(COUNTS, "auto", id="a family", marks=pytest.mark.slow),
]


@pytest.mark.parametrize(("truth", "solver"), CASES)
def test_a_replicate_and_a_member_of_a_batch_are_the_eager_fit(truth, solver):
    key, options = jax.random.key(0), {"solver": solver, "fixed": "time_range"}
    data = st.simulate(jax.random.fold_in(key, 1), truth, LIKE)
    eager = st.fit(truth, data, **options)
    replicate = st.study(key, truth, LIKE, 2, **options)
    member = st.fit_many(truth, [data], **options)[0]
    for name, error in eager.stderr.items():
        within = {"atol": 0.02 * np.max(error) + 1e-12}
        assert_allclose(replicate.estimates[name][1], eager.params[name], **within)
        assert_allclose(member.params[name], eager.params[name], **within)
    again = st.bootstrap(key, eager, 2)
    assert again.converged.all()
    assert np.ptp(again.estimates["cov"]) > 0
