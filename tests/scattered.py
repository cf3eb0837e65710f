"""Scattered readings, and their dense Gaussian law in NumPy."""

import numpy as np
from scipy.special import gamma, kv

import stjax as st


def matern(nu, x):
    safe = np.where(x > 0, x, 1)
    return np.where(x > 0, 2 ** (1 - nu) / gamma(nu) * safe**nu * kv(nu, safe), 1)


def apart(a, b):
    return np.linalg.norm(a[:, None] - b, axis=-1)


def points(n=60, seed=0, variables=1, steps=None):
    """A third of them repeat a station. One value is a gap."""
    rng = np.random.default_rng(seed)
    coords = rng.random((n, 2))
    coords[: n // 3] = coords[n // 3 : 2 * (n // 3)]
    times = 3 * rng.random(n) if steps is None else rng.integers(steps, size=n)
    values = 2 + rng.normal(size=(n, variables))
    values[5, 0] = np.nan
    return st.Points(values, coords, times, covariates={"a": rng.normal(size=n)})


def lags(a, b):
    return apart(a.coords, b.coords), abs(a.times.to_numpy()[:, None] - b.times.to_numpy())


def metric(a, b, reach=0.3, nu=0.8, static=2.0, cov=1.5):
    h, u = lags(a, b)
    return cov * matern(nu, np.hypot(h / reach, u / static)) + 0.4 * (h == 0)


def metric_model(reach=0.3, nu=0.8, static=2.0, cov=1.5, noise=0.2):
    field = st.Metric(st.Matern(reach, nu), static, cov)
    station = st.Separable(st.White(), st.Static(0.4))
    return st.Model({"field": field, "station": station}, trend="a", noise=noise)


class Dense:
    """Universal kriging of one variable, with a constant and the covariate `a`."""

    def __init__(self, data, cov=metric, noise=0.2):
        self.data, self.cov = data.select(np.isfinite(data.values[:, 0])), cov
        self.y, self.x = self.data.values[:, 0], self.design(self.data)
        self.precision = np.linalg.inv(cov(self.data, self.data) + noise * np.eye(len(self.y)))
        self.spread = np.linalg.inv(self.x.T @ self.precision @ self.x)
        self.beta = self.spread @ self.x.T @ self.precision @ self.y
        self.residual = self.y - self.x @ self.beta

    def design(self, data):
        return np.column_stack([np.ones(len(data)), data.covariate("a")])

    def loglik(self):
        logdet = np.linalg.slogdet(self.precision / (2 * np.pi))[1]
        return (logdet - self.residual @ self.precision @ self.residual) / 2

    def posterior(self, at):
        cross = self.cov(at, self.data)
        weights = cross @ self.precision
        left = self.design(at) - weights @ self.x
        cov = self.cov(at, at) - weights @ cross.T + left @ self.spread @ left.T
        return self.design(at) @ self.beta + weights @ self.residual, cov
