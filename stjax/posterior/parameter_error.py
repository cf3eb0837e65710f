"""Prediction variances that allow for the parameters being estimates.

The mean squared error of the usual prediction is averaged over the parameters, one principal axis
of their covariance at a time. Each axis has a few nodes, weighted by the restricted likelihood
there. That takes in the skewness of variances and ranges, and the bias of their estimates, which
is what matters when they rest on a dozen stations.
"""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from stjax.estimation.report import Report
from stjax.numerics.parameters import parameters, with_parameters
from stjax.numerics.unconstrained import Free
from stjax.posterior.predictor import Predictor
from stjax.posterior.targets import Targets
from stjax.solvers.request import Moments

_NODES = np.array([-3.0, -1.5, 1.5, 3.0])
"""In standard errors. Even steps of 1.5 integrate a smooth bell to within a percent."""
_FURTHEST = 2.0
"""The largest standard error on the unconstrained scale that spaces the nodes."""
_NEGLIGIBLE = 1e-3


def widened(
    predictor: Predictor, report: Report, targets: Targets, lead: int | None, noise: bool
) -> Moments:
    """`predictor.moments`, with a larger variance. With `noise`, for its error too."""
    mean, variance = predictor.moments(targets, lead)
    weighed = report.is_likelihood and not any("penalty" in note for note in report.notes)
    at_centre = predictor.at(predictor.model)[1]
    own = predictor.noise_at(targets) if noise else 0.0
    extra = np.zeros_like(variance)
    for axis in _axes(predictor.model, report):
        total, excess = 1.0, np.zeros_like(variance)
        for node, model in zip(_NODES, axis, strict=True):
            try:
                other, loglik = predictor.at(model)
            except ValueError:
                continue  # The covariance is singular there, so the likelihood is 0.
            weight = np.exp(min(loglik - at_centre, 10) if weighed else -(node**2) / 2)
            if weight > _NEGLIGIBLE:
                moved, spread = other.moments(targets, lead)
                spread = spread + (other.noise_at(targets) - own if noise else 0.0)
                with np.errstate(invalid="ignore"):
                    excess += weight * ((moved - mean) ** 2 + spread - variance)
                total += weight
        extra += excess / total
    return mean, variance + np.where(np.isfinite(variance), extra.clip(0), 0)


def _axes(model: Any, report: Report) -> Iterator[list[Any]]:
    """The model at the nodes of each axis. A parameter with no standard error stays as it is."""
    known = [n for n in report.estimated if np.isfinite(report.spread[n]).any()]
    free, centre = Free.of(model, frozenset(p.name for p in parameters(model)) - set(known))
    if not len(centre):
        return

    def natural(x: Any) -> Any:
        return jnp.concatenate([value.ravel() for value in free.values(x).values()])

    spread = np.vstack(
        [report.spread[n].reshape(-1, report.spread[n].shape[-1]) for n in free.names]
    )
    slopes = np.asarray(jax.jacfwd(natural)(centre))
    unit = np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), 1e-300)
    root = np.linalg.lstsq(slopes / unit, np.nan_to_num(spread) / unit)[0]
    directions, sizes, _ = np.linalg.svd(root, full_matrices=False)
    for direction, size in zip(directions.T, sizes.clip(max=_FURTHEST), strict=True):
        if size > 0:
            moved = (free.values(centre + node * size * direction) for node in _NODES)
            yield [with_parameters(model, jax.tree.map(np.asarray, values)) for values in moved]
