"""Families and the Laplace approximation in dense NumPy and SciPy. Imports nothing from stjax.

A family here is a function `(y, eta) -> (log-density, score, curvature, information)`.
"""

import numpy as np
from scipy import optimize, special, stats

from tests import reference

STEPS, SITES = 8, 5
COORDS = np.random.default_rng(0).uniform(size=(SITES, 2))


def poisson():
    return lambda y, eta: (
        stats.poisson.logpmf(y, np.exp(eta)),
        y - np.exp(eta),
        *[np.exp(eta)] * 2,
    )


def negative_binomial(k):
    def terms(y, eta):
        p = k / (k + np.exp(eta))
        return stats.nbinom.logpmf(y, k, p), y * p - k * (1 - p), *[(y + k) * p * (1 - p)] * 2

    return terms


def binomial(n):
    def terms(y, eta):
        p = special.expit(eta)
        return stats.binom.logpmf(y, n, p), y - n * p, *[n * p * (1 - p)] * 2

    return terms


def gamma(shape):
    def terms(y, eta):
        ratio = shape * y * np.exp(-eta)
        return stats.gamma.logpdf(y, shape, scale=np.exp(eta) / shape), ratio - shape, ratio, ratio

    return terms


def tweedie_parts(eta, power, dispersion):
    """The mean number of gamma amounts, and their shape and scale."""
    mean = np.exp(eta)
    rate = mean ** (2 - power) / (dispersion * (2 - power))
    return rate, (2 - power) / (power - 1), dispersion * (power - 1) * mean ** (power - 1)


def tweedie(power, dispersion, most=200):
    def terms(y, eta):
        (rate, shape, scale), j = tweedie_parts(eta, power, dispersion), np.arange(1, most)[:, None]
        amounts = stats.gamma.logpdf(np.where(y > 0, y, 1), j * shape, scale=scale)
        logs = np.where(y > 0, special.logsumexp(stats.poisson.logpmf(j, rate) + amounts, 0), -rate)
        up, down = y * np.exp((1 - power) * eta), np.exp((2 - power) * eta)
        bend = ((power - 1) * up + (2 - power) * down) / dispersion
        return logs, (up - down) / dispersion, bend, bend

    return terms


def student_t(df, scale):
    def terms(y, eta):
        error = y - eta
        total = df * scale**2 + error**2
        bend, expected = (
            (df + 1) * (total - 2 * error**2) / total**2,
            (df + 1) / (df + 3) / scale**2,
        )
        return stats.t.logpdf(y, df, eta, scale), (df + 1) * error / total, bend, expected + 0 * y

    return terms


def covariance(reach, ar, cov, steps=STEPS, coords=COORDS):
    """Of an exponential field that is AR(1) in time, over flattened `(time, site)`."""
    lags = abs(np.subtract.outer(*[np.arange(steps)] * 2))
    return np.kron(cov / (1 - ar**2) * ar**lags, np.exp(-reference.distances(coords) / reach))


def laplace(family, cov, y, mean=0.0):
    """The approximate log-likelihood of the finite `y`; and `eta`'s mode and covariance.

    Cells of `cov` beyond those of `y` are targets.
    """
    y = np.pad(np.ravel(y), (0, len(cov) - np.size(y)), constant_values=np.nan)
    seen, mean, root = np.isfinite(y), np.ravel(mean) + np.zeros(len(y)), np.linalg.cholesky(cov)

    def terms(x):
        with np.errstate(all="ignore"):
            return [seen * term for term in family(np.where(seen, y, 1), mean + root @ x)]

    def hessian(x, which=2):
        return np.eye(len(x)) + (root.T * terms(x)[which]) @ root

    def loss(x):
        logs, score = terms(x)[:2]
        return x @ x / 2 - logs.sum(), x - root.T @ score

    x = optimize.minimize(loss, np.zeros(len(y)), jac=True, hess=hessian, method="trust-exact").x
    for _ in range(3):
        x = x - np.linalg.solve(hessian(x), loss(x)[1])
    value = -loss(x)[0] - np.linalg.slogdet(hessian(x, 3))[1] / 2
    return value, mean + root @ x, root @ np.linalg.solve(hessian(x, 3), root.T)


def readings(kind, seed=1):
    """`(time, site)` readings with scattered gaps and an empty time. Counts are at most 9."""
    rng = np.random.default_rng(seed)
    eta = 0.7 + np.linalg.cholesky(covariance(0.5, 0.6, 0.3)) @ rng.normal(size=STEPS * SITES)
    values = {
        "counts": rng.poisson(np.exp(eta)).clip(0, 9) * 1.0,
        "positive": rng.gamma(3, np.exp(eta) / 3),
        "nonnegative": rng.gamma(2, np.exp(eta) / 2) * (rng.uniform(size=eta.shape) < 0.6),
        "real": eta + 0.4 * rng.normal(size=eta.shape) + 9 * (np.arange(len(eta)) % 17 == 3),
    }[kind].reshape(STEPS, SITES)
    values[[1, 2, 6], [0, 3, 3]] = values[5] = np.nan
    return values


def propagated_bounds(cov, y, below):
    """The log-likelihood by sequential EP, where the readings flagged `below` are upper bounds."""
    z, d = y.copy(), below * 1.0

    def cavity(cell):
        precision = np.linalg.inv(cov + np.diag(d))
        total = 1 / precision[cell, cell]
        return z[cell] - precision[cell] @ z * total, total - d[cell]

    for cell in np.tile(np.flatnonzero(below), 30):
        mean, variance = cavity(cell)
        edge = (y[cell] - mean) / variance**0.5
        hazard = stats.norm.pdf(edge) / stats.norm.cdf(edge)
        shrink = hazard * (hazard + edge)
        z[cell], d[cell] = mean - variance**0.5 * hazard / shrink, variance * (1 / shrink - 1)
    value = stats.multivariate_normal.logpdf(z, cov=cov + np.diag(d))
    for cell in np.flatnonzero(below):
        mean, variance = cavity(cell)
        value += stats.norm.logcdf(y[cell], mean, variance**0.5)
        value -= stats.norm.logpdf(z[cell], mean, (variance + d[cell]) ** 0.5)
    return value
