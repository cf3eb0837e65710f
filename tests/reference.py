"""The dense Gaussian that every solver is tested against. Imports nothing from stjax."""

import numpy as np
from scipy import linalg, special


def loglik(cov, y, design=None, flat=None, reml=False):
    """The log-density of the finite entries of `y`.

    Coefficients of `design` are profiled (integrated under `reml`); those of `flat` are integrated.
    """
    y = np.ravel(y)
    seen = np.isfinite(y)
    flat = np.zeros((len(y), 0)) if flat is None else flat
    design = np.zeros((len(y), 0)) if design is None else design
    factor = np.linalg.cholesky(cov[np.ix_(seen, seen)])
    white = linalg.solve_triangular(factor, np.column_stack([flat, design, y])[seen], lower=True)
    residual = white[:, -1] - white[:, :-1] @ np.linalg.lstsq(white[:, :-1], white[:, -1])[0]
    integrated = white[:, :-1] if reml else white[:, : flat.shape[1]]
    count = seen.sum() - reml * design.shape[1]
    logdet = 2 * np.log(np.diag(factor)).sum() + np.linalg.slogdet(integrated.T @ integrated)[1]
    return -(count * np.log(2 * np.pi) + logdet + residual @ residual) / 2


def posterior(cov, y, cross, prior, design=None, target_design=None):
    """Universal kriging: the mean and covariance of targets with `cross` = Cov(target, y)."""
    y = np.ravel(y)
    seen = np.isfinite(y)
    precision = np.linalg.inv(cov[np.ix_(seen, seen)])
    weights = cross[:, seen] @ precision
    mean, spread = weights @ y[seen], prior - weights @ cross[:, seen].T
    if design is not None:
        x = design[seen]
        coefficient_cov = np.linalg.inv(x.T @ precision @ x)
        left = target_design - weights @ x
        mean = mean + left @ coefficient_cov @ x.T @ precision @ y[seen]
        spread = spread + left @ coefficient_cov @ left.T
    return mean, spread


def state_space_moments(steps, transition, state_cov, initial_mean, initial_cov, state_offset=0.0):
    """The joint mean and covariance of all the states, and the effect of the first on each."""
    n = len(initial_mean)
    transition, state_cov = (np.broadcast_to(m, (steps, n, n)) for m in (transition, state_cov))
    offset = np.broadcast_to(state_offset, (steps, n))
    recursion = np.eye(steps * n)
    for t in range(1, steps):
        recursion[t * n : (t + 1) * n, (t - 1) * n : t * n] = -transition[t - 1]
    response = np.linalg.inv(recursion)
    shocks = linalg.block_diag(initial_cov, *state_cov[:-1])
    mean = response @ np.concatenate([initial_mean, *offset[:-1]])
    return mean, response @ shocks @ response.T, response[:, :n]


def ma_weights(ar, ma, count):
    """Ψ_0 ... of Φ(B) x = Θ(B) e, for `(lag, variable, variable)` coefficients."""
    size = (ar if len(ar) else ma).shape[1]
    weights = [np.eye(size)]
    for j in range(1, count):
        own = ma[j - 1] if j <= len(ma) else np.zeros((size, size))
        weights.append(own + sum(ar[k] @ weights[j - 1 - k] for k in range(min(j, len(ar)))))
    return np.array(weights)


def autocovariance(weights, cov, lags):
    """Cov(x[t + u], x[t]) for u below `lags`, from moving-average weights."""
    padded = np.concatenate([weights, np.zeros((lags, *weights.shape[1:]))])
    scaled = weights @ cov
    return np.array(
        [np.einsum("kab,kcb->ac", padded[u : u + len(weights)], scaled) for u in range(lags)]
    )


def toeplitz(autocov):
    """The `(time, variable, time, variable)` covariance of a stationary series."""
    lag = np.subtract.outer(*(np.arange(len(autocov)),) * 2)
    blocks = autocov[np.abs(lag)]
    return np.where(lag[..., None, None] >= 0, blocks, blocks.swapaxes(-1, -2)).swapaxes(1, 2)


def separable(space, time):
    """The covariance over flattened `(time, site, variable)` of a separable field."""
    full = np.einsum("ij,tasb->tiasjb", space, time)
    return full.reshape(np.prod(full.shape[:3]), -1)


def distances(first, second=None):
    second = first if second is None else second
    return np.linalg.norm(first[:, None] - second[None], axis=-1)


def gradient(function, x, step=1e-3):
    """Fourth-order central differences of a function of a vector; the new axis comes first."""

    def slope(unit):
        near, far = (function(x + k * unit) - function(x - k * unit) for k in (1, 2))
        return (8 * near - far) / (12 * step)

    return np.array([slope(step * unit) for unit in np.eye(len(x))])


def hessian(function, x, step=2e-3):
    return gradient(lambda x: gradient(function, x, step), x, step)


def fractional_noise(d, lag):
    """Cov(x_l[t + lag], x_m[t]) for unit innovations, from the gamma functions themselves."""
    if lag < 0:
        return fractional_noise(d, -lag).T
    row, column = np.asarray(d)[:, None], np.asarray(d)[None]
    ratio = special.poch(lag + 1 - column, row + column - 1)
    return special.gamma(1 - row - column) * special.rgamma(row) * special.rgamma(1 - row) * ratio


def varfima(d, ar, ma, cov, lags, order="fivar", terms=70):
    """Autocovariances by direct sums over the short-memory weights, which must decay quickly."""
    none = np.zeros((0, len(d), len(d)))
    shifts = np.arange(1 - terms, terms)

    def two_sided(weights):
        ahead = autocovariance(weights, cov, terms)
        return np.concatenate([ahead[:0:-1].swapaxes(1, 2), ahead])

    noise = np.array([fractional_noise(d, u) for u in range(-2 * terms, 2 * terms + lags)])
    inner = two_sided(ma_weights(ar if order == "fivar" else none, ma, terms))

    def convolved(u):
        return (inner * noise[2 * terms + u - shifts]).sum(axis=0)

    if order == "fivar":
        return np.array([convolved(u) for u in range(lags)])
    table = np.array([convolved(u) for u in range(-terms, terms + lags)])
    weights, back = ma_weights(ar, none, terms), np.subtract.outer(*(np.arange(terms),) * 2)
    return np.array(
        [
            np.einsum("jab,jkbc,kdc->ad", weights, table[terms + u - back], weights)
            for u in range(lags)
        ]
    )
