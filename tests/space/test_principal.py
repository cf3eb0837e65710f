import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist

from stjax.numerics.parameters import parameters, replace
from stjax.space import Exponential, Gaussian, PrincipalFields, Sites
from stjax.space.eigenfields import leading_eigenvectors

RNG = np.random.default_rng(0)
COORDS, NEW = RNG.uniform(0, 4, (25, 2)), RNG.uniform(0, 4, (25, 2))
GRID = np.indices((5, 5)).reshape(2, -1).T.astype(float)
SITES, TARGETS = Sites.at(COORDS), Sites(NEW, 25 + np.arange(25))
SERIES = RNG.normal(size=(8, 25))


def affine(coords):
    return np.column_stack([np.ones(len(coords)), coords])


def thesis(sigma):
    """The trend matrix (3.5) and the bending energy matrix (3.6)."""
    precision, f = np.linalg.inv(sigma), affine(COORDS)
    a = np.linalg.solve(f.T @ precision @ f, f.T @ precision)
    return a, precision - precision @ f @ a


def kriged(values):
    """The universal kriging predictor (3.4) at the targets."""
    a, b = thesis(np.exp(-cdist(COORDS, COORDS) / 2))
    return (affine(NEW) @ a + np.exp(-cdist(NEW, COORDS) / 2) @ b) @ values


@pytest.mark.parametrize("given", [None, np.exp(-np.sqrt(cdist(COORDS, COORDS)))])
def test_fields_are_kriged_eigenvectors_of_least_bending_energy(given):
    bound = PrincipalFields(Exponential(2), rank=4).bind(SITES)
    if given is None:
        given = np.exp(-cdist(COORDS, COORDS) / 2)
    else:
        bound = bound.with_covariance(given)
    fields = bound.matrix(SITES)[:, 3:]
    expected = np.linalg.eigh(thesis(given)[1])[1][:, 3:7]
    np.testing.assert_allclose(np.abs(fields.T @ expected), 5 * np.eye(4), atol=1e-10)
    np.testing.assert_allclose(bound.matrix(TARGETS)[:, 3:], kriged(fields), atol=1e-10)


def test_full_rank_reproduces_universal_kriging():
    bound = PrincipalFields(Exponential(2), share=1).bind(SITES)
    found = bound.matrix(TARGETS) @ np.linalg.solve(bound.matrix(SITES), SERIES.T)
    np.testing.assert_allclose(found, kriged(SERIES.T), atol=1e-10)


def differences(function, point, step=1e-5):
    moves = step * np.eye(len(point))
    return np.array([function(point + d) - function(point - d) for d in moves]) / (2 * step)


@jax.jit
def derivatives(point, bound, sites):
    def summary(point):
        fields = replace(bound, kernel=Exponential(*point)).matrix(sites)
        return jnp.sum(jnp.sin(fields + np.arange(bound.size)))

    return *jax.value_and_grad(summary)(point), jax.hessian(summary)(point)


@pytest.mark.parametrize("coords", [COORDS, GRID], ids=["scattered", "grid"])
def test_gradient_and_hessian(coords):
    # On the grid the fourth eigenvalue ties with the fifth, so the rank cuts through a tie.
    bound = PrincipalFields(Exponential(2, 0.1), rank=4).bind(Sites.at(coords))
    point, sites = np.array([2, 0.1]), bound.normative.join(TARGETS)
    _, gradient, hessian = derivatives(point, bound, sites)
    for order, found in enumerate([gradient, hessian]):
        expected = differences(lambda p, k=order: derivatives(p, bound, sites)[k], point)
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-7)


def test_span_has_the_right_hessian_when_a_tie_splits():
    rng = np.random.default_rng(1)
    basis = np.linalg.qr(rng.normal(size=(6, 6)))[0]
    first, second, weights = (m + m.T for m in rng.normal(size=(3, 6, 6)) / 4)
    reference = rng.normal(size=(6, 3))

    def matrix(p):
        return basis * [5, 3, 3, 1, 1, 0] @ basis.T + p[0] * first + p[1] * second

    def ours(p):
        vectors = leading_eigenvectors(matrix(p), reference)
        return jnp.sum(weights * (vectors @ vectors.T))

    def theirs(p):
        vectors = np.linalg.eigh(matrix(p))[1][:, 3:]
        return np.sum(weights * (vectors @ vectors.T))

    expected = differences(lambda p: differences(theirs, p, 1e-4), np.zeros(2), 1e-4)
    np.testing.assert_allclose(jax.jit(jax.hessian(ours))(np.zeros(2)), expected, atol=1e-6)


def test_fields_on_a_grid_do_not_depend_on_order_or_units():
    order = np.random.default_rng(1).permutation(25)
    plain, moved = Sites.at(GRID), Sites.at(GRID[order] * 730.1 + [3.3e6, 5.2e6])
    expected = PrincipalFields(Exponential(2), rank=4).bind(plain).matrix(plain)
    found = PrincipalFields(Exponential(1460.2), rank=4).bind(moved).matrix(moved)
    np.testing.assert_allclose(found, expected[order], atol=1e-8)


def test_a_field_changes_sign_only_at_right_angles_to_its_starting_shape():
    started = PrincipalFields(rank=4).start(SITES, SERIES)
    assert [p.name for p in parameters(started)] == ["kernel.range"]
    scales = started.kernel.range * np.geomspace(0.5, 20, 40)
    path = np.array([replace(started, kernel=Exponential(r)).matrix(SITES) for r in scales])
    with_start = (path * np.asarray(started.matrix(SITES))).mean(axis=1)[:, 3:]
    with_previous = (path[1:] * path[:-1]).mean(axis=1)[:, 3:]
    assert (with_start > 0).all()
    assert (with_start[1:][with_previous < 0] < 0.05).all()


def test_share_picks_the_rank_and_keeps_ties_whole():
    variances = 1 / np.linalg.eigvalsh(thesis(np.exp(-cdist(COORDS, COORDS) / 2))[1])[3:]
    expected = np.searchsorted(np.cumsum(variances) / variances.sum(), 0.7) + 1
    basis = PrincipalFields(Exponential(2), share=0.7)
    assert basis.bind(SITES).size == 3 + expected
    assert jax.jit(lambda: basis.bind(SITES).size)() == 3 + expected
    assert PrincipalFields(Exponential(2), degree=0, share=0.01).bind(Sites.at(GRID)).rank == 2
    assert PrincipalFields().bind(SITES).start(SITES, SERIES).rank >= 1


def test_normative_sites():
    def normative(sites, network=GRID):
        return PrincipalFields(rank=1, sites=sites).bind(Sites.at(network)).normative

    assert normative(5).identity.tolist() == [0, 4, 12, 20, 24]
    assert normative([7, 1, 3, 20]).identity.tolist() == [7, 1, 3, 20]
    assert normative([[0, 1], [0.5, 0], [4, 4], [9, 1]]).identity.tolist() == [1, -2, 24, -4]
    assert len(normative(None, np.vstack([GRID, GRID]))) == 25


@pytest.mark.parametrize(
    ("options", "coords", "message"),
    [
        ({}, COORDS[:3], r"3 sites are too few.*Identity\(\)"),
        ({"rank": 23}, COORDS, "at most 22"),
        ({"rank": 1}, GRID[:5], "on a line"),
        ({"rank": 1, "share": 0.5}, COORDS, "not both"),
        ({"sites": [0, 1, 2, 25]}, COORDS, "from 0 to 24"),
        ({"kernel": Gaussian(100), "rank": 20}, COORDS, "so smooth"),
    ],
)
def test_bad_arguments(options, coords, message):
    with pytest.raises(ValueError, match=message):
        PrincipalFields(**options).start(Sites.at(coords), SERIES[:, : len(coords)])
