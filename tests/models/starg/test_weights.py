import numpy as np
import pytest

from stjax.models.starg.weights import BOUNDARIES, Stencils, ring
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
