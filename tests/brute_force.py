"""Integrals over a few latent values by quasi-Monte Carlo. Nothing here is from stjax."""

import numpy as np
from scipy import stats
from scipy.special import logsumexp


def weighted_draws(mean, cov, log_density):
    """Draws of the latent values, their posterior weights, and the log-likelihood.

    `log_density` takes `(draw, cell)` latent values, and gives each reading's. Draws start from the
    prior, and are then made again from a widened normal around the posterior.
    """
    white, prior = stats.norm.ppf(_uniform(len(mean))), stats.multivariate_normal(mean, cov)

    def around(centre, spread):
        draws = centre + white @ np.linalg.cholesky(spread).T
        logs = prior.logpdf(draws) - stats.multivariate_normal.logpdf(draws, centre, spread)
        return _weighted(draws, logs + log_density(draws).sum(axis=1))

    found = around(mean, cov)
    for share in (0.2, 0.02):
        draws, weights, _ = found
        spread = np.cov(draws.T, aweights=weights, bias=True)
        found = around(weights @ draws, 1.2 * spread + share * cov)
    return found


def bounded(mean, cov, values, side):
    """The same for Gaussian readings of which some are bounds, whose values are the draws.

    Each is drawn within its bound, given those before it (Geweke, Hajivassiliou and Keane).
    """
    order = np.argsort(side != 0, kind="stable")
    root, uniform = np.linalg.cholesky(cov[np.ix_(order, order)]), _uniform(len(order))
    white, logs = np.zeros_like(uniform), np.zeros(len(uniform))
    for row, cell in enumerate(order):
        edge = (values[cell] - mean[cell] - white @ root[row]) / root[row, row]
        if side[cell]:
            chance = stats.norm.sf(side[cell] * edge)
            white[:, row] = side[cell] * stats.norm.isf(uniform[:, row] * chance)
            logs += np.log(chance)
        else:
            white[:, row] = edge
            logs += stats.norm.logpdf(edge) - np.log(root[row, row])
    return _weighted((mean[order] + white @ root.T)[:, side[order] != 0], logs)


def _uniform(size):
    return stats.qmc.Sobol(size, seed=0).random(2**17).clip(1e-12)


def _weighted(draws, logs):
    return draws, np.exp(logs - logsumexp(logs)), logsumexp(logs) - np.log(len(logs))


def quantiles(values, weights, chances):
    order = np.argsort(values)
    return values[order][np.searchsorted(weights[order].cumsum(), chances)]
