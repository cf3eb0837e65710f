import numpy as np
import pytest

import stjax as st
from stjax.starg.weights import BOUNDARIES, Stencils, ring
from tests import lattices


def test_rings_go_by_distance():
    assert [ring(k) for k in (1, 2, 3)] == [tuple(lattices.PAIRS[k]) for k in (1, 2, 3)]
    assert [{r * r + c * c for r, c in ring(k)} for k in (4, 5, 6)] == [{5}, {8}, {9}]
    assert len(ring(4)) == 4


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("isotropic", [True, False])
@pytest.mark.parametrize("order", [1, 2, 3])
def test_stencils_matrices_and_eigenvalues_agree(boundary, isotropic, order):
    stencils = Stencils((lattices.ROWS, lattices.COLUMNS), order, boundary, isotropic)
    identity = np.eye(lattices.CELLS)
    wanted = [identity]
    wanted += [w for k in range(1, order + 1) for w in lattices.weights(k, boundary, isotropic)]
    np.testing.assert_allclose([w.T for w in stencils.lagged(identity)], wanted)
    np.testing.assert_allclose([w.toarray() for w in stencils.matrices()], wanted)
    if (values := stencils.eigenvalues()) is not None:
        mix = np.random.default_rng(0).normal(size=len(wanted))
        truth = np.sort(np.linalg.eigvals(np.tensordot(mix, wanted, 1)).real)
        np.testing.assert_allclose(np.sort(mix @ values), truth, atol=1e-12)
        ends = np.sort(mix @ stencils.extremes())[[0, -1]]
        np.testing.assert_allclose(ends, truth[[0, -1]], atol=1e-12)


@pytest.mark.parametrize("gaps", [0.0, 0.15])
def test_a_lattice_with_cells_removed_is_decomposed_once_and_exactly(gaps):
    rng = np.random.default_rng(0)
    cells = np.delete(np.indices((4, 5)).reshape(2, -1).T * 2.5, [0, 7, 8], axis=0)
    values = np.where(rng.random((9, 17)) < gaps, np.nan, rng.normal(size=(9, 17)))
    data = st.Panel(values, cells)
    weights = st.lattice.weights(data)
    apart = abs(cells[:, None] - cells).sum(axis=2)
    np.testing.assert_array_equal(weights.toarray(), (apart == 2.5) / 4)
    model = st.Model(st.STARG(phi=[0.5, 0.3, 0.1], variance=1.0, weights=weights), noise=0.4)
    fast, dense = (st.condition(model, data, solver=name) for name in ("spectral", "dense"))
    assert fast.loglik == pytest.approx(dense.loglik, rel=1e-10)
    for ask in (lambda fit: fit.smooth(), lambda fit: fit.forecast(2)):
        np.testing.assert_allclose(*(ask(fit).to_array("k") for fit in (fast, dense)), atol=1e-8)
