import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special

from stjax.numerics.bessel import bessel_k, log_bessel_k, matern


@pytest.mark.parametrize("nu", [0.0, 0.05, 0.3, 0.5, 1.0, 1.5, 2.5, 7.3, 20.0, 50.0, 80.0, -1.2])
def test_log_k_agrees_with_scipy(nu):
    # One at a time, since an array gives every element the nodes that the hardest needs.
    x = np.geomspace(1e-12, 1e3, 46)
    found = np.array([log_bessel_k(nu, value) for value in x])
    expected = np.log(special.kve(nu, x)) - x
    # Where SciPy overflows, the first two terms of the series are exact to rounding.
    series = special.gammaln(nu) - np.log(2) - nu * np.log(x / 2) - x**2 / (4 * max(nu - 1, 1))
    expected = np.where(np.isfinite(expected), expected, series)
    np.testing.assert_allclose(found, expected, rtol=0, atol=2e-12)


def test_edges():
    np.testing.assert_array_equal(bessel_k(1.5, np.array([0, 1e4, 1e30])), [np.inf, 0, 0])
    np.testing.assert_array_equal(matern(1.5, np.array([0, 1e4, 1e30])), [1, 0, 0])
    assert np.isnan(matern(1.5, np.array([1, np.nan, 1]))).tolist() == [False, True, False]


@pytest.mark.parametrize(("nu", "x"), [(0.2, 1e-3), (1.0, 0.7), (2.5, 4.0), (12.0, 30.0)])
def test_gradient_and_hessian(nu, x):
    def integral(by_nu, by_x):
        def integrand(t):
            hyperbolic = np.sinh(nu * t) if by_nu % 2 else np.cosh(nu * t)
            return t**by_nu * (-np.cosh(t)) ** by_x * np.exp(-x * np.cosh(t)) * hyperbolic

        return integrate.quad(integrand, 0, np.arccosh(200 / x), epsabs=0, epsrel=1e-12)[0]

    gradient, hessian = derivatives(np.array([nu, x]))
    np.testing.assert_allclose(gradient, [integral(1, 0), special.kvp(nu, x)], rtol=1e-10)
    expected = [[integral(2, 0), integral(1, 1)], [integral(1, 1), special.kvp(nu, x, 2)]]
    np.testing.assert_allclose(hessian, expected, rtol=1e-10)


@jax.jit
def derivatives(point):
    gradient = jax.grad(lambda p: bessel_k(p[0], p[1]))
    return gradient(point), jax.jacfwd(gradient)(point)


def test_reverse_mode_keeps_no_array_for_each_node():
    gradient = jax.jit(jax.grad(lambda nu, x: matern(nu, x).sum(), argnums=(0, 1)))
    x = jax.ShapeDtypeStruct((1000, 1000), jnp.float64)
    assert gradient.lower(1.2, x).compile().memory_analysis().temp_size_in_bytes < 32 * 8e6


def test_single_precision():
    x = np.array([0, 1e-6, 0.3, 5, 200], dtype=np.float32)
    with jax.enable_x64(False):
        np.testing.assert_allclose(matern(1.5, x), (1 + x) * np.exp(-x), atol=2e-6)
