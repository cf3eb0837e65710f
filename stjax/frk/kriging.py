"""Cressie and Johannesson's fixed rank kriging of one time."""

from typing import TYPE_CHECKING, Any

import numpy as np

from stjax.data.panel import Panel
from stjax.data.readings import Data
from stjax.estimation.wald import normal_quantile
from stjax.frk.model import AdaptiveFRK, BinnedEncoder
from stjax.frk.one_time import moment_estimates
from stjax.numerics.arrays import in_float64
from stjax.numerics.parameters import check_parameters
from stjax.posterior.distributions import Transformed
from stjax.posterior.history import History
from stjax.posterior.requests import request_for
from stjax.posterior.targets import targets_of, warn_of_holes
from stjax.solvers.request import chunks
from stjax.space.bases import Basis

if TYPE_CHECKING:
    import xarray as xr


@in_float64
def fixed_rank_krige(
    data: Panel,
    at: Any,
    basis: Basis,
    *,
    trend: str | Basis | None = "1",
    bins: int | str | None = None,
    noise: float | None = None,
    noise_scale: str | None = None,
    weighted: bool = False,
    level: float = 0.95,
) -> "xr.Dataset":
    """Krige one time with covariance `S K Sᵀ + σ² V`, at a cost linear in the number of sites.

    `K` and `σ²` are fitted to the binned moments of the least-squares residuals. The result has
    `prediction`, `sd`, `lower` and `upper` of the signal over `site`, with the uncertainty of the
    trend, and `σ²` as the attribute `noise`. The other arguments are those of `AdaptiveFRK`.

    Args:
        at: As in `Fit.predict`; `None` for the data's own sites.
        noise: `σ²`, if it is known.
        weighted: Weigh each bin by the root of its count over its mean square.
    """
    normal_quantile(level)
    model = AdaptiveFRK(basis, trend, bins, noise=noise, noise_scale=noise_scale)
    check_parameters(model, complete=False)
    if isinstance(data, Data):  # the encoder says what is wrong with anything else
        data.require_exact("fixed_rank_krige")
    encoder = BinnedEncoder(model, data)
    if data.shape[0] > 1:
        raise ValueError(
            f"fixed_rank_krige takes one time, but the data have {data.shape[0]}; choose one with "
            "data.select(times=...), or model them all with st.AdaptiveFRK"
        )
    seen = np.flatnonzero(np.isfinite(data.values))
    if not len(seen):
        raise ValueError(f"the data hold no reading of {data.variables[0]!r}")
    problem, basis = encoder.problem(data).take(seen), encoder.bound.basis
    values, functions = problem.values.ravel(), np.asarray(basis.matrix(problem.sites))
    design = np.broadcast_to(problem.design[0], (len(seen), problem.design.shape[2]))
    scale = np.ones(len(seen)) * (1 if problem.known is None else problem.known.ravel())
    shift, _, rank, _ = np.linalg.lstsq(design, values, 1e-10)
    if rank < len(shift):
        raise ValueError("the trend's terms are collinear at the sites with readings; drop one")
    residuals = values - design @ shift
    if not np.abs(residuals).max() > 1e-12 * np.abs(values).max():
        raise ValueError("the trend fits the readings exactly, so there is no variance to estimate")

    labels = np.unique(encoder.bins[seen], return_inverse=True)[1]
    root, noise = moment_estimates(functions, labels, np.asarray(residuals), scale, noise, weighted)
    # With S K Sᵀ = F Fᵀ, kriging is a regression on [F, T] with a unit prior on F's coefficients.
    columns = np.hstack([functions @ root, design]) / np.sqrt(noise * scale)[:, None]
    prior = np.arange(columns.shape[1]) < root.shape[1]
    cov = np.linalg.inv(columns.T @ columns + np.diag(prior))
    coefficients = cov @ (columns.T @ (residuals / np.sqrt(noise * scale)))
    coefficients[~prior] += shift

    targets = targets_of(History(data), data, at, data.times, None, recent=False)
    targets.require(encoder.trend.covariates)
    request = request_for(encoder, targets)
    mean, variance = np.empty((2, 1, len(request.sites), 1))
    for chunk in chunks(len(request.sites), 2**14):
        terms = np.broadcast_to(request.design(chunk)[0], (len(chunk), len(shift)))
        rows = np.hstack([np.asarray(basis.matrix(request.sites.take(chunk))) @ root, terms])
        mean[0, chunk, 0], variance[0, chunk, 0] = rows @ coefficients, (rows @ cov * rows).sum(1)
    warn_of_holes(targets, encoder.covariates, mean, variance)
    predictive = Transformed(mean, np.maximum(variance, 0), model.transform)
    found = targets.dataset(predictive.summary(level), level=level)
    return found.squeeze(["time", "variable"], drop=True).assign_attrs(noise=float(noise))
