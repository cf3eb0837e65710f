"""Predictions that allow for the parameters being estimates.

The mean squared error of the usual prediction is averaged over the parameters, one principal axis
of their covariance at a time. Each axis has a few nodes, weighted by the restricted likelihood
there. That takes in the skewness of variances and ranges, and the bias of their estimates, which
is what matters when they rest on a dozen stations.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from stjax.estimation.report import Report
from stjax.numerics.parameters import parameters, with_parameters
from stjax.numerics.unconstrained import Free
from stjax.posterior.predictor import Predictor
from stjax.solvers.request import Moments

_NODES = np.array([-3.0, -1.5, 1.5, 3.0])
"""In standard errors. Even steps of 1.5 integrate a smooth bell to within a percent."""

_FURTHEST = 2.0
"""The largest standard error on the unconstrained scale that spaces the nodes."""

_NEGLIGIBLE = 1e-3

Measure = Callable[[Predictor], Moments]
"""Whatever is predicted, under one set of parameters."""


def with_parameter_error(
    predictor: Predictor, report: Report, centre: Moments, measure: Measure
) -> Moments:
    """`centre`, which is `measure(predictor)`, with a variance that is no smaller."""
    extra = np.zeros_like(centre.variance)
    for weights, nodes in _nodes(predictor, report, centre, measure):
        extra += _excess(weights, nodes, centre)
    return _larger(centre, extra)


def draws_with_parameter_error(
    predictor: Predictor,
    report: Report,
    centre: Moments,
    measure: Measure,
    errors: np.ndarray,
    key: PRNGKeyArray,
) -> tuple[Moments, np.ndarray]:
    """`with_parameter_error`, and `(draw, ...)` errors about `centre` that have its variance.

    On each axis a draw takes a node, and moves as the prediction does there or the opposite way.
    So the parameters' error is shared by all the targets of a draw, as it is in truth.
    """
    extra, moved = np.zeros((2, *centre.variance.shape))
    shifts = np.zeros_like(errors)
    for axis, (weights, nodes) in enumerate(_nodes(predictor, report, centre, measure)):
        extra += _excess(weights, nodes, centre)
        moves = np.nan_to_num([node.mean - centre.mean for node in nodes])
        moved += np.tensordot(weights, moves**2, 1)
        node_key, sign_key = jax.random.split(jax.random.fold_in(key, axis))
        chosen = np.asarray(jax.random.choice(node_key, len(nodes), errors.shape[:1], p=weights))
        signs = np.asarray(jax.random.rademacher(sign_key, errors.shape[:1]))
        shifts += signs[:, None, None, None] * moves[chosen]
    wide = _larger(centre, extra)
    with np.errstate(invalid="ignore", divide="ignore"):
        scale = np.sqrt(np.maximum(wide.variance - moved, 0) / centre.variance)
    return wide, errors * np.nan_to_num(scale, nan=1, posinf=1) + shifts


def _larger(centre: Moments, extra: np.ndarray) -> Moments:
    variance = centre.variance + np.where(np.isfinite(centre.variance), extra.clip(0), 0)
    return Moments(centre.mean, variance)


def _excess(weights: np.ndarray, nodes: list[Moments], centre: Moments) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        errors = [
            (node.mean - centre.mean) ** 2 + node.variance - centre.variance for node in nodes
        ]
    return np.tensordot(weights, errors, 1)


def _nodes(
    predictor: Predictor, report: Report, centre: Moments, measure: Measure
) -> Iterator[tuple[np.ndarray, list[Moments]]]:
    """For each axis: weights that sum to 1, and the moments at its nodes, the centre first."""
    weighed = report.is_likelihood and not predictor.penalised
    at_centre = predictor.at(predictor.model)[1]
    for axis in _axes(predictor.model, report):
        weights, found = [1.0], [centre]
        for node, model in zip(_NODES, axis, strict=True):
            try:
                other, loglik = predictor.at(model)
            except ValueError:
                continue  # The covariance is singular there, so the likelihood is 0.
            weight = np.exp(min(loglik - at_centre, 10) if weighed else -(node**2) / 2)
            if weight > _NEGLIGIBLE:
                weights.append(weight)
                found.append(measure(other))
        yield np.array(weights) / sum(weights), found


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
    jacobian = np.asarray(jax.jacfwd(natural)(centre))
    unit = np.maximum(np.linalg.norm(jacobian, axis=1, keepdims=True), 1e-300)
    root = np.linalg.lstsq(jacobian / unit, np.nan_to_num(spread) / unit)[0]
    directions, sizes, _ = np.linalg.svd(root, full_matrices=False)
    for direction, size in zip(directions.T, sizes.clip(max=_FURTHEST), strict=True):
        if size > 0:
            moved = (free.values(centre + node * size * direction) for node in _NODES)
            yield [with_parameters(model, jax.tree.map(np.asarray, values)) for values in moved]
