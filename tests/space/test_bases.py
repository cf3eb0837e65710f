import equinox as eqx
import jax
import numpy as np
import pytest
from scipy.spatial.distance import cdist

from stjax.numerics.parameters import parameters
from stjax.space import Basis, Bisquare, Columns, Cosine, Identity, Polynomial, Sites
from stjax.space.sites import EARTH_RADIUS_KM

COORDS = np.random.default_rng(0).uniform([10, 0], [20, 10], (196, 2))
SITES = Sites(COORDS, np.arange(196), {"altitude": COORDS.sum(axis=1)})


@pytest.mark.parametrize(
    "basis",
    [Polynomial(2), Cosine(), Columns("altitude"), Identity(), Bisquare(), Bisquare(period=10)],
)
def test_a_bound_basis_is_fixed_and_traceable(basis):
    bound, few = basis.bind(SITES), SITES.take(np.arange(5))
    assert bound.bind(few) is bound
    assert parameters(bound) == []
    assert len(set(bound.names)) == len(bound.groups) == bound.size
    traced = eqx.filter_jit(lambda basis, sites: basis.matrix(sites))(bound, few)
    assert traced.shape == (5, bound.size)
    np.testing.assert_allclose(traced, bound.matrix(SITES)[:5], atol=1e-14)


@pytest.mark.parametrize("basis", [Polynomial(3), Cosine(4), Bisquare()])
def test_origin_and_unit_do_not_matter(basis):
    far = Sites.at(COORDS * 1000 + [3.3e6, 5.2e6])
    expected = basis.bind(SITES).matrix(SITES)
    np.testing.assert_allclose(basis.bind(far).matrix(far), expected, atol=1e-10)


def test_polynomial():
    bound = Polynomial(2).bind(SITES)
    x, y = ((COORDS - COORDS.mean(axis=0)) / np.sqrt(COORDS.var(axis=0).mean())).T
    assert bound.names == ("1", "x", "y", "x^2", "x y", "y^2")
    np.testing.assert_allclose(bound.matrix(SITES).T, [x**0, x, y, x * x, x * y, y * y])
    assert Polynomial(2).bind(Sites.at(COORDS[:, :1])).names == ("1", "x", "x^2")


def test_cosine_is_the_kronecker_product():
    omega, upsilon = np.pi * np.array([0.2, 0.4, 0.6]), np.pi * np.array([0.2, 0.4])
    expected = [np.kron(np.cos(omega * x), np.cos(upsilon * y)) for x, y in COORDS]
    np.testing.assert_allclose(Cosine(omega, upsilon).bind(SITES).matrix(SITES), expected)


def test_cosine_takes_half_periods():
    line = Sites.at([[4], [5], [6]])
    expected = [[1, 1, 1], [1, 0, -1], [1, -1, 1]]
    np.testing.assert_allclose(Cosine(3).bind(line).matrix(line), expected, atol=1e-15)


def test_identity_is_zero_at_other_places():
    bound = Identity().bind(SITES.take(np.arange(3)))
    found = bound.matrix(Sites(COORDS[:2], np.array([2, 7])))
    np.testing.assert_array_equal(found, [[0, 0, 1], [0, 0, 0]])
    assert not bound.interpolates


def test_bisquare_is_the_papers():
    square = Sites.at(np.vstack([COORDS, [[10, 0], [20, 10]]]))
    bound = Bisquare(3).bind(square)
    assert np.bincount(bound.groups).tolist() == [1, 4, 16]
    centres = [[x, y] for x in (12.5, 17.5) for y in (2.5, 7.5)]
    expected = np.clip(1 - (cdist(COORDS, centres) / 7.5) ** 2, 0, None) ** 2
    np.testing.assert_allclose(bound.matrix(SITES)[:, 1:5], expected, atol=1e-14)
    slope = jax.grad(lambda x: bound.matrix(Sites.at(x))[0, 1])(np.array([[12.5, 2.5]]))
    np.testing.assert_array_equal(slope, 0)


def test_bisquare_drops_centres_out_of_reach():
    diagonal = Sites.at(np.linspace([0, 0], [1, 1], 50))
    bound = Bisquare([8]).bind(diagonal)
    assert bound.size == 8 + 2 * 7 + 2 * 6
    assert bound.matrix(diagonal).max(axis=0).min() > 0


def test_bisquare_on_a_torus_is_periodic():
    bound = Bisquare(3, period=10).bind(SITES)
    shifted = Sites.at(COORDS + np.array([10, -20]))
    assert bound.size == 21
    np.testing.assert_allclose(bound.matrix(shifted), bound.matrix(SITES), atol=1e-13)


@pytest.mark.parametrize(
    "box", [([170, -10], [190, 10]), ([0, 30], [360, 90]), ([0, -90], [360, 90])]
)
def test_bisquare_covers_the_date_line_a_pole_and_the_globe(box):
    lonlat = np.random.default_rng(0).uniform(*box, (500, 2))
    lonlat[:, 0] = (lonlat[:, 0] + 180) % 360 - 180
    sites = Sites.at(lonlat, lonlat=True)
    bound = Bisquare([2, 6]).bind(sites)
    np.testing.assert_allclose(np.linalg.norm(bound.centres, axis=1), EARTH_RADIUS_KM)
    finest = bound.matrix(sites)[:, np.array(bound.groups) == 1]
    assert finest.max(axis=1).min() > 0.3
    assert np.linalg.matrix_rank(finest) == finest.shape[1] > 25


def test_a_users_basis_needs_only_matrix_and_size():
    class Radius(Basis):
        size = 1

        def matrix(self, sites):
            return (sites.position**2).sum(axis=1, keepdims=True)

    bound = Radius().start(SITES, np.zeros((1, 196)))
    assert (bound.groups, bound.names, bound.covariates) == ((0,), ("field1",), ())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Polynomial(-1), "degree is -1"),
        (lambda: Polynomial().matrix(SITES), "bind"),
        (lambda: Cosine([]), "frequencies_x"),
        (lambda: Columns(["slope"]).matrix(SITES), "'slope'"),
        (lambda: Bisquare([2, 2]), "distinct"),
        (lambda: Bisquare(21).bind(SITES), "too many"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
