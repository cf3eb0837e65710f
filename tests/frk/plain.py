"""Fixed rank kriging as the papers print it, with matrices over all sites and all bins."""

import numpy as np


def binned_moments(members, residuals, scale):
    """Bin means, Cressie and Johannesson's covariance, and V̄; 0 for an empty bin."""
    mean = members.T / np.maximum(members.sum(axis=0), 1)[:, None]
    means = mean @ residuals
    variance = np.outer(means, means)
    np.fill_diagonal(variance, mean @ residuals**2)
    return means, variance, np.diag(mean @ scale)


def from_bins(binned_basis, matrix, project=False):
    """R⁻¹ Qᵀ matrix Q R⁻ᵀ."""
    q, r = np.linalg.qr(binned_basis)
    inner = q.T @ matrix @ q
    if project:
        values, vectors = np.linalg.eigh(inner)
        inner = vectors @ np.diag(values.clip(0)) @ vectors.T
    return np.linalg.solve(r, np.linalg.solve(r, inner).T).T


def adaptive(z, trend, basis, bins, scale, new_trend, new_basis, ridge, rhos, noise):
    """Predictions at leads 0 and 1, and the variance at lead 0 of the times with readings."""
    members = np.eye(bins.max() + 1)[bins]
    binned = members.T @ basis / members.sum(axis=0)[:, None]
    terms, size = trend.shape[2], members.shape[1]
    l_tt, l_tz, k = np.zeros((terms, terms)), np.zeros(terms), np.zeros((basis.shape[1],) * 2)
    lag0, lag1, before, was = np.zeros((size, size)), np.zeros((size, size)), *np.zeros((2, size))
    gains, rhos, alpha = None, np.array(rhos), None
    now, ahead, spread = np.full((3, len(z) + 1, len(new_basis)), np.nan)
    for t in range(len(z)):
        seen = np.isfinite(z[t])
        if not seen.any():
            gains, before, was, now[t] = gains + rhos, 0 * before, 0 * was, ahead[t]
            ahead[t + 1] = new_trend[t + 1] @ alpha
            continue
        gains = np.ones(2) if gains is None else (gains + rhos) / (gains + rhos + 1)
        x, s, y, v = trend[t, seen], basis[seen], z[t, seen], scale[t, seen]
        old_inverse = np.linalg.inv(s @ k @ s.T + noise * np.diag(v))
        l_tt = l_tt + gains[0] * (x.T @ old_inverse @ x - l_tt)
        l_tz = l_tz + gains[0] * (x.T @ old_inverse @ y - l_tz)
        alpha = np.linalg.solve(l_tt + ridge * np.eye(terms), l_tz)
        residuals, occupied = y - x @ alpha, members[seen].any(axis=0)
        means, variance, v_bar = binned_moments(members[seen], residuals, v)
        fitted0, fitted1 = (binned @ from_bins(binned, m) @ binned.T for m in (lag0, lag1))
        new0 = np.where(np.outer(occupied, occupied), variance - noise * v_bar, fitted0)
        new1 = np.where(np.outer(occupied, was), np.outer(means, before), fitted1)
        lag0, lag1 = lag0 + gains[1] * (new0 - lag0), lag1 + gains[1] * (new1 - lag1)
        k, k1 = from_bins(binned, lag0, project=True), from_bins(binned, lag1)
        inverse = np.linalg.inv(s @ k @ s.T + noise * np.diag(v))
        now[t] = new_trend[t] @ alpha + new_basis @ k @ s.T @ inverse @ residuals
        ahead[t + 1] = new_trend[t + 1] @ alpha + new_basis @ k1 @ s.T @ old_inverse @ residuals
        weights = new_basis @ k @ s.T @ inverse
        left = new_trend[t] - weights @ x
        error = left @ np.linalg.solve(l_tt + ridge * np.eye(terms), left.T) * gains[0]
        spread[t] = np.diag(error + (new_basis - weights @ s) @ k @ new_basis.T)
        before, was = means, occupied
    return now[:-1], ahead, spread[:-1]


def spatial(z, trend, basis, bins, scale, new_trend, new_basis, noise=None, weighted=False):
    """The prediction, its variance, and σ², by the equations of universal kriging."""
    members = np.eye(bins.max() + 1)[bins]
    members = members[:, members.any(axis=0)]
    counts = members.sum(axis=0)
    residuals = z - trend @ np.linalg.lstsq(trend, z)[0]
    _, variance, v_bar = binned_moments(members, residuals, scale)
    half = np.diag((np.sqrt(counts) / np.diag(variance)) ** (0.5 * weighted))
    binned = half @ members.T @ basis / counts[:, None]
    variance, v_bar = half @ variance @ half, half @ v_bar @ half
    if noise is None:
        hat = binned @ np.linalg.pinv(binned)
        left, right = ((m - hat @ m @ hat).ravel() for m in (variance, v_bar))
        noise = left @ right / (right @ right)
    k = from_bins(binned, variance - noise * v_bar, project=True)
    cov, cross = basis @ k @ basis.T + noise * np.diag(scale), basis @ k @ new_basis.T
    system = np.block([[cov, trend], [trend.T, np.zeros((trend.shape[1],) * 2)]])
    right = np.vstack([cross, new_trend.T])
    weights = np.linalg.solve(system, right)
    prior = np.diag(new_basis @ k @ new_basis.T)
    return z @ weights[: len(z)], prior - (weights * right).sum(axis=0), noise
