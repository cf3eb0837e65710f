"""The work that `bench.speed` times, as stjax does it."""

import os
from pathlib import Path

import equinox as eqx
import jax
import numpy as np

import stjax as st

jax.config.update("jax_enable_x64", True)

ONE = {"range": 500.0, "ar": np.array([[0.8]]), "cov": np.array([[20.0]]), "noise": np.array([2.0])}
TWO = {
    "range": 500.0,
    "ar": np.array([[0.7, 0.2], [0.1, 0.6]]),
    "cov": np.array([[20.0, 6], [6, 15]]),
    "noise": np.array([2.0, 3]),
}
UNFITTED = st.Model(st.Separable(st.Exponential(), st.AR(1)))


def separable(params):
    time = st.AR(1, params["ar"], params["cov"])
    part = st.Separable(st.Exponential(params["range"]), time)
    return st.Model(part, trend=None, noise=params["noise"])


def simulated(sites, steps, params=ONE, gaps=0.0):
    rng = np.random.default_rng(0)
    shape = (steps, sites, len(params["cov"]))
    like = st.Panel(
        np.where(rng.uniform(size=shape) < gaps, np.nan, 0), rng.uniform(0, 1000, (sites, 2))
    )
    return st.simulate(0, separable(params), like)


def path_of(name):
    return str(Path(os.environ["STJAX_DATA"]) / name)


def file_of(name):
    plain = f"{path_of(name)}.csv"
    return plain if os.path.exists(plain) else f"{plain}.gz"


def real(name, **options):
    return st.read(file_of(name), sites=file_of(f"{name}_stations"), **options)


def centred(data):
    return data.with_values(data.values - np.nanmean(data.values))


NETWORKS = {
    "100 sites x 300 x 2 variables": lambda: (simulated(100, 300, TWO), TWO),
    "us_temperature_2025, 44 gaps": lambda: (centred(st.datasets.us_temperature_2025()), ONE),
    "de_pm10_2005, 8% gaps": lambda: (centred(real("de_pm10_2005")), ONE),
    "3 x 10958": lambda: (simulated(3, 10958), ONE),
    "3 x 10958, 1.4% gaps": lambda: (simulated(3, 10958, gaps=0.014), ONE),
}


def network_gradient(data, params):
    """A function that gives the value and the gradient. The data are arguments, not constants."""
    compiled = eqx.filter_jit(jax.value_and_grad(lambda p, data: st.loglik(separable(p), data)))
    arguments = jax.device_put((params, data))
    return lambda: compiled(*arguments)


def unstructured(size=50, steps=1000):
    """The six matrices of a random stable model, and data from it."""
    rng = np.random.default_rng(0)

    def cov():
        root = rng.normal(size=(size, 2 * size))
        return root @ root.T / (2 * size)

    transition, design = rng.normal(size=(2, size, size)) / size**0.5
    transition *= 0.9 / abs(np.linalg.eigvals(transition)).max()
    matrices = transition, cov(), design, cov(), rng.normal(size=size), cov()
    y = st.kalman.simulate(jax.random.key(0), st.StateSpace(*matrices), steps).observations
    return matrices, np.asarray(y)


def state_space_gradient(matrices, y):
    compiled = jax.jit(jax.value_and_grad(lambda m, y: st.kalman.loglik(st.StateSpace(*m), y)))
    arguments = jax.device_put((matrices, y))
    return lambda: compiled(*arguments)


def state_space_smoother(matrices, y):
    model = st.StateSpace(*matrices)
    return lambda: st.kalman.smooth(model, y)[:2]


def to_fit(name, roots):
    data = real(name)
    return data.with_values(np.sqrt(data.values)) if roots else data


def whole_fit(name, roots):
    """The maximum and the standard errors, from a wide file."""
    fit = st.fit(UNFITTED, to_fit(name, roots), progress=False)
    assert fit.converged
    return fit.loglik, [error.item() for error in fit.stderr.values()]
