"""No interval leaves the set of valid values."""

import numpy as np
import pytest

import stjax as st
from stjax.estimation.wald import entry_interval
from stjax.numerics.parameters import parameters
from stjax.space.correlation import Shares


def test_autoregressive_coefficients_reach_just_the_range_of_stationary_ones():
    """The ends of an AR(3) are those of `(1 ± z)³` and `(1 ± z)² (1 ∓ z)`."""
    values, root = np.zeros((3, 1, 1)), 1e3 * np.eye(3).reshape(3, 1, 1, 3)
    ends = [entry_interval(values, root, 0.95, st.Stationary(), (lag, 0, 0)) for lag in range(3)]
    np.testing.assert_allclose(ends, [(-3, 3), (-3, 1), (-1, 1)])


@pytest.mark.parametrize(
    ("constraint", "value"),
    [(Shares(), 0.98), (st.Interval(0, 1, True), 1.0), (st.Interval(0, 1, True), 0.0)],
)
def test_shares_and_values_at_an_edge(constraint, value):
    values, root = np.array([value, 1 - value]), np.array([[0.1], [-0.1]])
    lower, upper = entry_interval(values, root, 0.95, constraint, (0,))
    assert 0 <= lower <= value <= upper <= 1 and upper - lower > 0.1


@pytest.mark.slow
def test_an_interval_of_starg_ends_at_the_edge_of_the_stable_region():
    """On a torus the field is stable only while `φ10 + |φ11| < 1`."""
    field = st.STARG(1, [0, 1], [0.93, 0.03], 1.0, boundary="torus")
    rng = np.random.default_rng(0)
    data = st.Panel.lattice(rng.normal(size=(3, 4, 4)))
    model = st.condition(st.Model(field, None, noise=0), data).model
    phi = next(p for p in parameters(model) if p.name == "phi")
    root = np.diag([0.05, 0.001])
    lower, upper = entry_interval(phi.value, root, 0.95, phi.constraint, (0,))
    assert lower == pytest.approx(0.93 - 0.05 * 1.959964) and upper == pytest.approx(0.97, abs=1e-6)
    narrow = entry_interval(phi.value, root, 0.95, phi.constraint, (1,))
    assert narrow == pytest.approx((0.03 - 0.001959964, 0.03 + 0.001959964))
