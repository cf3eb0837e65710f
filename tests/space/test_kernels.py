import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import special
from scipy.spatial.distance import cdist

from stjax.numerics.constraints import Positive
from stjax.numerics.parameters import check_parameters, parameter, parameters
from stjax.space import (
    Anisotropic,
    Exponential,
    Gaussian,
    Kernel,
    KernelSum,
    Matern,
    Matern32,
    Matern52,
    Sites,
    Spherical,
    Toroidal,
    Wendland,
    White,
)
from stjax.space.correlation import Shares

COORDS = np.array([[0, 0], [0, 0], [0.3, 0.1], [1.1, -0.4], [0.2, 2.9]])
SITES = Sites.at(COORDS)
APART = cdist(COORDS, COORDS)


class Stable(Kernel):
    range: float | None = parameter(Positive())
    power: float | None = parameter(Positive())

    def correlation(self, distance):
        return jnp.exp(-((distance / self.range) ** self.power))


class Linear(Kernel):
    def between(self, first, second):
        return 1 + first @ second.T


def scipy_matern(nu, x):
    with np.errstate(all="ignore"):
        value = 2 ** (1 - nu) / special.gamma(nu) * x**nu * special.kv(nu, x)
    return np.where(x == 0, 1, value)


def values(kernel):
    return {p.name: p.value for p in parameters(kernel)}


@pytest.mark.parametrize(
    ("kind", "formula"),
    [
        (Exponential, lambda x: scipy_matern(0.5, x)),
        (Matern32, lambda x: scipy_matern(1.5, x)),
        (Matern52, lambda x: scipy_matern(2.5, x)),
        (Gaussian, lambda x: np.exp(-x * x)),
        (Spherical, lambda x: (1 - 1.5 * x + 0.5 * x**3) * (x < 1)),
        (Wendland, lambda x: (1 - 10 * x**2 + 20 * x**3 - 15 * x**4 + 4 * x**5) * (x < 1)),
    ],
)
def test_formulas_and_nugget(kind, formula):
    kernel, expected = kind(1.4, nugget=0.2), formula(APART / 1.4)
    np.testing.assert_allclose(kernel.between(COORDS, COORDS), expected, atol=1e-14)
    np.testing.assert_allclose(kernel.continuous(COORDS, COORDS), 0.8 * expected, atol=1e-14)
    with_nugget = 0.8 * expected + 0.2 * np.eye(5)
    np.testing.assert_allclose(kernel.matrix(SITES, SITES), with_nugget, atol=1e-14)


@pytest.mark.parametrize("nu", [0.5, 1, 2.5, 20])
def test_matern_at_extreme_distances(nu):
    distance = np.array([0, 1e-10, 0.8, 1e3])
    found = Matern(1, nu).correlation(distance)
    np.testing.assert_allclose(found, scipy_matern(nu, distance), atol=1e-13)
    slope = jax.jacrev(lambda nu: Matern(1, nu).correlation(distance))(float(nu))
    expected = (scipy_matern(nu + 1e-4, distance) - scipy_matern(nu - 1e-4, distance)) / 2e-4
    np.testing.assert_allclose(slope, expected, atol=1e-8)


def test_anisotropy_is_the_papers_and_composes():
    angle, ratio = 0.6, 1.7
    rotation = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    moved = COORDS @ (np.diag([ratio, 1 / ratio]) @ rotation).T
    h = cdist(moved, moved)
    inner = KernelSum([Exponential(2, nugget=0.1), Gaussian(1), White()], shares=[5, 3, 2])
    kernel = Anisotropic(inner, angle, ratio)
    continuous = 0.45 * np.exp(-h / 2) + 0.3 * np.exp(-(h**2))
    np.testing.assert_allclose(kernel.continuous(COORDS, COORDS), continuous)
    np.testing.assert_allclose(kernel.between(COORDS, COORDS), continuous / 0.75)
    matrix = eqx.filter_jit(lambda k: k.matrix(SITES, SITES))(kernel)
    np.testing.assert_allclose(matrix, continuous + 0.25 * np.eye(5))
    np.testing.assert_allclose(kernel.diagonal(SITES), 1)


def test_anisotropy_reaches_furthest_along_its_bearing_on_the_sphere():
    sites = Sites.at([[10, 50], [10, 51], [10, 49], [11.556, 50], [8.444, 50]], lonlat=True)
    row = Anisotropic(Exponential(200), np.pi / 2, 2).matrix(sites, sites)[0]
    np.testing.assert_allclose(-200 * np.log(row[1:]), [222.4, 222.4, 55.6, 55.6], rtol=0.01)


def test_torus():
    offset = np.abs(COORDS[:, None] - COORDS)
    h = np.linalg.norm(np.minimum(offset, [2, 3] - offset), axis=-1)
    found = Toroidal(Exponential(1, nugget=0.5), (2, 3)).matrix(SITES, SITES)
    np.testing.assert_allclose(found, (np.exp(-h) + np.eye(5)) / 2)


def test_sums_name_their_parameters_and_keep_their_order_through_jax():
    kernel = Spherical() + Exponential(nugget=None) + Spherical() + White()
    names = ["spherical1.range", "exponential.range", "exponential.nugget", "spherical2.range"]
    assert list(values(jax.tree.map(lambda x: x, kernel))) == [*names, "shares"]
    shares = np.array([0.2, 0.5, 0.3])
    np.testing.assert_allclose(Shares().constrain(Shares().unconstrain(shares), (3,)), shares)


def test_a_users_kernel():
    np.testing.assert_allclose(Stable(2, 0.7).matrix(SITES, SITES), np.exp(-((APART / 2) ** 0.7)))
    np.testing.assert_allclose(Linear().diagonal(SITES), 1 + (COORDS**2).sum(axis=1))
    started = Stable().start(SITES, np.arange(5.0)[None] - 2)
    assert started.range > 0
    assert started.power is None


@pytest.mark.parametrize(
    "kernel",
    [
        Anisotropic(Matern(0.9, 1.3, nugget=0.2), 0.4, 1.3),
        Toroidal(KernelSum([Spherical(1.4), Stable(1.1, 0.7), White()], [3, 2, 1]), 4),
    ],
    ids=["anisotropic", "sum"],
)
def test_derivatives_by_parameters_and_coordinates_at_the_stations(kernel):
    arrays, rest = eqx.partition(kernel, eqx.is_inexact_array)
    point, unravel = ravel_pytree((arrays, COORDS[1:]))

    def total(point):
        arrays, coords = unravel(point)
        sites = Sites.at(coords)
        return jnp.sum(jnp.sin(eqx.combine(arrays, rest).matrix(sites, sites)))

    both = jax.jit(jax.value_and_grad(total))
    steps = [(both(point + step), both(point - step)) for step in 1e-5 * np.eye(len(point))]
    gradient, hessian = ([(up[k] - down[k]) / 2e-5 for up, down in steps] for k in (0, 1))
    np.testing.assert_allclose(both(point)[1], gradient, atol=1e-8)
    np.testing.assert_allclose(jax.jit(jax.hessian(total))(point), hessian, atol=1e-6)


@pytest.mark.parametrize(
    "kernel", [Matern32(2), Matern52(2), Gaussian(2), Wendland(2), Matern(2, 3.2)]
)
def test_curvature_as_one_place_passes_through_another(kernel):
    hessian = jax.jit(jax.hessian(lambda x: kernel.between(x[None], np.zeros((1, 2)))[0, 0]))
    expected = 2 * (kernel.correlation(np.array(1e-4)) - 1) / 1e-8 * np.eye(2)
    np.testing.assert_allclose(hessian(np.zeros(2)), expected, rtol=2e-4)


@pytest.fixture(scope="module")
def field():
    rng = np.random.default_rng(0)
    sites = Sites.at(rng.uniform(0, 10, (120, 2)))
    cov = Anisotropic(Exponential(2, nugget=0.2), 1.0, 1.5).matrix(sites, sites)
    series = rng.normal(size=(200, 120)) @ np.linalg.cholesky(cov).T
    return sites, np.where(rng.random(series.shape) < 0.1, np.nan, series)


def test_start_is_near_the_truth_and_needs_no_jax(field):
    with jax.transfer_guard("disallow_explicit"):
        started = values(Anisotropic(Exponential(nugget=None)).start(*field))
    assert started == pytest.approx({"range": 2, "nugget": 0.2, "angle": 1, "ratio": 1.5}, rel=0.3)


@pytest.mark.parametrize("side", [6, 300])
def test_start_does_not_depend_on_units(side):
    coords = np.indices((side, side)).reshape(2, -1).T
    series = np.sin(coords @ [[0.3], [0.5]]).T + np.random.default_rng(0).normal(0, 0.3, side**2)
    kernel = Anisotropic(Matern(nugget=None) + Gaussian())
    plain = values(kernel.start(Sites.at(coords), series))
    moved = values(kernel.start(Sites.at(coords * 730.1 + [3.3e6, 5.2e6]), series * 1e-6))
    for name, value in plain.items():
        np.testing.assert_allclose(moved[name], value * (730.1 if "range" in name else 1))


@pytest.mark.parametrize("rows", [[0], [0, 1], [0, 2], [0, 1, 2], [2, 3, 4]])
@pytest.mark.parametrize("series", [[1, -2, 0.5, 1, 3], [0] * 5, [np.nan] * 5])
def test_start_with_next_to_no_information(rows, series):
    kernel = Anisotropic(Matern(nugget=None) + Wendland() + White())
    started = kernel.start(SITES.take(np.array(rows)), np.array([series], float)[:, rows])
    check_parameters(started, complete=True)
    assert started.ratio != 1


def test_bad_arguments():
    with pytest.raises(TypeError, match="needs a kernel"):
        Anisotropic(Exponential)
    with pytest.raises(ValueError, match="one number for each of 2"):
        KernelSum([Exponential(), White()], shares=[1])
    with pytest.raises(ValueError, match="period is 0"):
        Toroidal(Exponential(), 0)
    with pytest.raises(ValueError, match="two coordinates"):
        Anisotropic(Exponential(1), 0, 2).between(COORDS[:, :1], COORDS[:, :1])


def test_a_range_for_each_site_is_refused():
    places = np.array([[0.0, 0], [1, 1]])
    with pytest.raises(ValueError, match=r"range of Exponential has shape \(2,\)"):
        Exponential([1.0, 2.0]).between(places, places)


def test_a_large_matern_matrix_has_the_derivatives_of_a_small_one():
    distances = np.append(0, np.geomspace(1e-6, 40, 199))

    def total(values, copies):
        return Matern(*values).correlation(np.tile(distances, (copies, 1))).sum() / copies

    for derivative in (lambda f: f, jax.grad, jax.hessian):
        found = [
            jax.jit(derivative(total), static_argnums=1)(np.array([1.3, 0.8]), n) for n in (1, 200)
        ]
        np.testing.assert_allclose(*found, atol=1e-8 * np.abs(found[0]).max(), rtol=0)
