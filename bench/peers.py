"""The separable AR(1) model, and a bare state-space model, in statsmodels and dynamax.

Parameters go as a dict of `range`, `ar`, `cov` and `noise`. Nothing here imports stjax, and JAX is
imported only for dynamax, so that a new process pays for its own imports alone.
"""

import functools
import itertools

import numpy as np
import pandas as pd
from scipy import linalg
from statsmodels.tsa.statespace import kalman_smoother
from statsmodels.tsa.statespace.mlemodel import MLEModel
from threadpoolctl import ThreadpoolController

STEP = 1e-7
BLAS = ThreadpoolController()
SETTINGS = list(itertools.product((False, True), (None, 1)))
"""Whether statsmodels filters one series at a time, and a limit on its BLAS threads."""


def with_threads(threads, function):
    with BLAS.limit(limits=threads, user_api="blas"):
        return function()


def chords(lonlat):
    lon, lat = np.radians(lonlat).T
    xyz = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=1)
    return 6371.0088 * np.linalg.norm(xyz[:, None] - xyz, axis=-1)


def pack(params):
    lower = np.tril_indices(len(params["cov"]))
    return np.r_[params["range"], params["ar"].ravel(), params["cov"][lower], params["noise"]]


def matrices(x, distances, xp=np):
    """Transition, state, observation and initial covariance; series run `(site, variable)`."""
    size = {4: 1, 10: 2}[len(x)]
    ar = x[1 : 1 + size**2].reshape(size, size)
    cov = x[1 + size**2 + np.array([[0, 1], [1, 2]])[:size, :size]]
    start = xp.linalg.solve(np.eye(size**2) - xp.kron(ar, ar), cov.ravel()).reshape(size, size)
    space, identity = xp.exp(-distances / x[0]), np.eye(len(distances))
    noise = xp.kron(identity, xp.diag(x[-size:]))
    return xp.kron(identity, ar), xp.kron(space, cov), noise, xp.kron(space, start)


class Separable(MLEModel):
    """With `mean`, one variable has a constant mean as a last parameter."""

    def __init__(self, values, distances, *, mean=False, univariate=False):
        series = values[0].size
        super().__init__(values.reshape(len(values), -1), k_states=series)
        self["design"] = self["selection"] = np.eye(series)
        self.distances, self.mean = distances, mean
        self.ssm.filter_univariate = univariate

    def update(self, params, **options):
        params = super().update(params, **options)
        if self.mean:
            self["obs_intercept"], params = np.full(self.k_endog, params[-1]), params[:-1]
        self["transition"], self["state_cov"], self["obs_cov"], start = matrices(
            params, self.distances
        )
        self.ssm.initialize_known(np.zeros(self.k_states), start)

    def transform_params(self, free):
        return np.r_[np.exp(free[0]), np.tanh(free[1]), np.exp(free[2:4]), free[4:]]

    def untransform_params(self, params):
        return np.r_[np.log(params[0]), np.arctanh(params[1]), np.log(params[2:4]), params[4:]]


def forward_differences(function, x):
    value = function(x)
    moved = np.array([function(x * (1 + STEP * unit)) for unit in np.eye(len(x))])
    return value, ((moved - value).T / (STEP * x)).T


def statsmodels_gradients(values, distances, x):
    """Every way in which statsmodels gives a value and a gradient, by name."""
    ways = {}
    for univariate, threads in SETTINGS:
        model = Separable(values, distances, univariate=univariate)
        for name, way in {
            "differences": lambda model=model: forward_differences(model.loglike, x),
            "score": lambda model=model: (model.loglike(x), model.score(x)),
        }.items():
            name += ", univariate" * univariate + ", one thread" * bool(threads)
            ways[name] = functools.partial(with_threads, threads, way)
    return ways


def dynamax_loglik(transition, state_cov, design, obs_cov, mean, cov, y):
    from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params

    params = make_lgssm_params(mean, cov, transition, state_cov, design, obs_cov)
    return lgssm_filter(params, y).marginal_loglik


def dynamax_gradient(values, distances, x):
    import jax
    import jax.numpy as jnp

    y = jnp.asarray(values.reshape(len(values), -1))

    def loglik(x, y):
        transition, shocks, noise, start = matrices(x, distances, jnp)
        return dynamax_loglik(transition, shocks, jnp.eye(len(noise)), noise, 0 * y[0], start, y)

    compiled = jax.jit(jax.value_and_grad(loglik))
    return lambda: compiled(x, y)


def statsmodels_smoother(transition, state_cov, design, obs_cov, mean, cov, y):
    """A function that gives the smoothed means and covariances, and computes no disturbances."""
    model = MLEModel(y, k_states=len(mean))
    model["transition"], model["state_cov"] = transition, state_cov
    model["design"], model["obs_cov"], model["selection"] = design, obs_cov, np.eye(len(mean))
    model.ssm.initialize_known(mean, cov)
    wanted = kalman_smoother.SMOOTHER_STATE | kalman_smoother.SMOOTHER_STATE_COV

    def smooth():
        found = model.ssm.smooth(smoother_output=wanted)
        return found.smoothed_state.T, found.smoothed_state_cov.T

    return smooth


def statsmodels_fit(path, start, roots, univariate, threads):
    """The maximum and the standard errors, from a wide file.

    The errors come from the outer product of gradients, which is statsmodels' cheapest kind.
    """
    table = pd.read_csv(f"{path}.csv", index_col=0)
    stations = pd.read_csv(f"{path}_stations.csv", index_col=0).loc[table.columns]
    values = np.sqrt(table.to_numpy()) if roots else table.to_numpy()
    distances = chords(stations[["lon", "lat"]].to_numpy())
    model = Separable(values, distances, mean=True, univariate=univariate)
    with BLAS.limit(limits=threads, user_api="blas"):
        x = model.fit(np.array(start), disp=False, maxiter=500, return_params=True)
        terms, scores = forward_differences(model.loglikeobs, x)
    return terms.sum(), np.sqrt(np.diag(linalg.inv(scores @ scores.T))).tolist()
