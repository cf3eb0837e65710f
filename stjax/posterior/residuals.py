"""Standardised one-step errors, and tests of their whiteness."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stjax.numerics.memory import TooLargeError
from stjax.posterior.predictor import Predictor

if TYPE_CHECKING:
    import xarray as xr


def standardised(predictor: Predictor, key: Any) -> "xr.DataArray":
    """See `Fit.residuals`."""
    targets = predictor.targets()
    # The rows of a list need not follow one another, so each is set against the other stations.
    moments = predictor.leave_site_out() if targets.listed else predictor.one_step_ahead()
    if moments is None:
        raise TooLargeError(
            "the residuals of Points need each station left out, which is too much work here",
            "use cross_validate('blocks')",
        )
    readings, problem = predictor.readings(targets, moments), predictor.problem
    found = readings.residuals(np.asarray(problem.values), key, problem.censored)
    return targets.label(found, "residual")


def autocorrelations(values: np.ndarray, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """Of `(time, series)` values with gaps, from lag 1; and the number of pairs behind each."""
    seen = np.isfinite(values)
    with np.errstate(invalid="ignore", divide="ignore"):
        centred = np.where(seen, values - np.nansum(values, axis=0) / seen.sum(axis=0), 0)
        products, pairs = (
            np.array([(x[lag:] * x[:-lag]).sum(axis=0) for lag in range(1, lags + 1)])
            for x in (centred, seen)
        )
        return products / (centred**2).sum(axis=0), pairs


def whiteness(residuals: "xr.DataArray", lags: int) -> pd.DataFrame:
    """A row for each site and variable. Gaps are allowed for by counting the pairs at each lag."""
    from scipy.special import chdtrc

    if "time" not in residuals.dims:
        raise ValueError(
            "whiteness needs the series of a Panel; for Points, see st.plot.diagnostics"
        )
    if not 1 <= lags < len(residuals):
        raise ValueError(f"lags is {lags}, but it must be from 1 to {len(residuals) - 1}")
    values = pd.DataFrame(residuals.to_numpy().reshape(len(residuals), -1))
    count = values.count().to_numpy()
    correlations, pairs = autocorrelations(values.to_numpy(), lags)
    statistic = count * (count + 2) * (correlations**2 / np.maximum(pairs, 1)).sum(axis=0)
    columns = {"n": count, "mean": values.mean().to_numpy(), "sd": values.std().to_numpy()}
    columns |= {"lag1": correlations[0], "statistic": statistic}
    index = pd.MultiIndex.from_product([residuals.indexes["site"], residuals.indexes["variable"]])
    return pd.DataFrame(columns | {"pvalue": chdtrc((pairs > 0).sum(axis=0), statistic)}, index)
