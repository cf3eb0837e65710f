"""Each process with each kernel, against the dense NumPy Gaussian."""

import equinox as eqx
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import stjax as st
from tests import reference
from tests.cases import PHI, SCATTERED, SIGMA, STEPS, THETA, arma

H = reference.distances(SCATTERED) / 1.3
TURNED = SCATTERED @ np.array([[np.cos(0.4), np.sin(0.4)], [-np.sin(0.4), np.cos(0.4)]])
SAME = np.eye(len(H))
MATERN = 2**-0.2 / special.gamma(1.2) * H**1.2 * special.kv(1.2, H + SAME) + SAME

KERNELS = {
    "exponential": (st.Exponential(1.3, nugget=0.2), 0.8 * np.exp(-H) + 0.2 * SAME),
    "matern": (st.Matern(1.3, 1.2), MATERN),
    "matern32": (st.Matern32(1.3), (1 + H) * np.exp(-H)),
    "matern52": (st.Matern52(1.3), (1 + H + H**2 / 3) * np.exp(-H)),
    "gaussian": (st.Gaussian(1.3), np.exp(-(H**2))),
    "spherical": (st.Spherical(1.3), (1 - 1.5 * H + 0.5 * H**3) * (H < 1)),
    "wendland": (st.Wendland(1.3), (1 - H) ** 4 * (1 + 4 * H) * (H < 1)),
    "white": (st.White(), SAME),
    "anisotropic": (
        st.Anisotropic(st.Exponential(1.3), 0.4, 1.5),
        np.exp(-reference.distances(TURNED * [1.5, 1 / 1.5]) / 1.3),
    ),
    "sum": (
        st.KernelSum([st.Exponential(1.3), st.Gaussian(1.3)], [0.25, 0.75]),
        0.25 * np.exp(-H) + 0.75 * np.exp(-(H**2)),
    ),
}


def structural(transition, shocks, design):
    """For a proper start with variance 2, where every state has the covariance `SIGMA`."""
    size = 2 * len(transition)
    transition, shocks = np.kron(transition, np.eye(2)), np.kron(np.diag(shocks), SIGMA)
    cov = reference.state_space_moments(STEPS, transition, shocks, np.zeros(size), 2 * np.eye(size))
    read = np.kron(np.eye(STEPS), np.kron([design], np.eye(2)))
    return (read @ cov[1] @ read.T).reshape(STEPS, 2, STEPS, 2)


D, NONE = np.array([0.3, -0.2]), np.zeros((0, 2, 2))
PROCESSES = {
    "ar": (st.AR(2, [PHI, -0.3 * THETA], SIGMA), arma([PHI, -0.3 * THETA], [], SIGMA, STEPS)),
    "varma": (st.VARMA(1, 1, PHI, THETA, SIGMA), arma(PHI, THETA, SIGMA, STEPS)),
    "varfima": (
        st.VARFIMA(1, 0, D, PHI, cov=SIGMA),
        reference.toeplitz(reference.varfima(D, PHI[None], NONE, SIGMA, STEPS)),
    ),
    "static": (st.Static(SIGMA), reference.toeplitz(np.array([SIGMA] * STEPS))),
    "independent": (st.Independent(SIGMA), arma([], [], SIGMA, STEPS)),
    "walk": (st.RandomWalk(SIGMA, initial_cov=2), structural([[1]], [1], [1])),
    "trend": (
        st.LocalTrend(SIGMA, 0.1 * SIGMA, initial_cov=2),
        structural([[1, 1], [0, 1]], [1, 0.1], [1, 0]),
    ),
    "seasonal": (
        st.Seasonal(3, SIGMA, initial_cov=2),
        structural([[-1, -1], [1, 0]], [1, 0], [1, 0]),
    ),
}
VALUES = np.random.default_rng(2).normal(size=(STEPS, len(H), 2))
VALUES[[1, 3, 3], [0, 2, 4], [0, 1, 1]] = np.nan
DATA = st.Panel(VALUES, SCATTERED)


class Chosen(st.Kernel):
    """One of all the kernels, picked by weights, so that each process compiles only once."""

    kernels: tuple
    weights: np.ndarray = st.constant()

    def matrix(self, first, second):
        return sum(
            w * k.matrix(first, second) for w, k in zip(self.weights, self.kernels, strict=True)
        )


def expected(space, time):
    cov = reference.separable(space, time)
    return reference.loglik(cov + 0.3 * np.eye(len(cov)), VALUES)


def loglik(kernel, process):
    model = st.Model(st.Separable(kernel, process), trend=None, noise=0.3)
    return st.loglik(model, DATA)


@pytest.mark.parametrize("name", PROCESSES)
def test_each_process_with_each_kernel(name):
    process, time = PROCESSES[name]
    kernels, spaces = zip(*KERNELS.values(), strict=True)
    for weights, space in zip(np.eye(len(kernels)), spaces, strict=True):
        assert_allclose(
            loglik(Chosen(kernels, weights), process), expected(space, time), rtol=1e-10
        )


def test_the_gradient_has_the_shape_of_the_model():
    model = st.Model(st.Separable(st.Matern(1.3, 1.2), st.AR(1, PHI, SIGMA)), None, noise=0.3)
    gradient = eqx.filter_grad(st.loglik)(model, DATA).parts[0]

    def dense(x):
        scaled = (H + SAME) * 1.3 / x[0]
        space = 2 ** (1 - x[1]) / special.gamma(x[1]) * scaled ** x[1] * special.kv(x[1], scaled)
        return expected(np.where(SAME, 1, space), arma(x[2:], [], SIGMA, STEPS))

    found = [gradient.space.range, gradient.space.nu, *gradient.time.ar.ravel()]
    assert_allclose(found, reference.gradient(dense, np.r_[1.3, 1.2, PHI.ravel()]), rtol=1e-7)
