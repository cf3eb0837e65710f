"""Sample moments of `(time, replicate, series)` data with gaps, for starting values."""

import numpy as np


def lagged_cov(series: np.ndarray, lag: int) -> np.ndarray:
    """The mean of `x[t + lag] x[t]ᵀ` over the pairs that were observed; 0 where none were."""
    seen, filled = np.isfinite(series).astype(float), np.nan_to_num(series)

    def products(x: np.ndarray) -> np.ndarray:
        later, earlier = (part.reshape(-1, x.shape[2]) for part in (x[lag:], x[: len(x) - lag]))
        return later.T @ earlier

    return products(filled) / np.maximum(products(seen), 1)


def covariance(series: np.ndarray) -> np.ndarray:
    """The second moments, with correlations shrunk so that the matrix is positive definite."""
    moments = lagged_cov(series, 0)
    variances = np.diag(moments)
    scale = np.sqrt(np.where(variances > 0, variances, variances.max() or 1.0))
    unit = moments / scale / scale[:, None]
    np.fill_diagonal(unit, 1)
    ridge = 0.05 - min(np.linalg.eigvalsh(unit)[0], 0)
    return (unit + ridge * np.eye(len(unit))) / (1 + ridge) * scale * scale[:, None]


def persistence(series: np.ndarray) -> np.ndarray:
    """Each series' lag-one autocorrelation, kept away from ±1."""
    return np.clip(np.diag(lagged_cov(series, 1)) / np.diag(covariance(series)), -0.95, 0.95)


def changes(series: np.ndarray, lag: int = 1) -> np.ndarray:
    """Differences over `lag` steps, or the series itself if none can be formed."""
    differences = series[lag:] - series[:-lag]
    return differences if np.nan_to_num(differences).any() else series
