"""A survey's index: a total on a mesh, expanded about the mode as sdmTMB does.

Its mean is the derivative of the Laplace log-likelihood in `ε`, where `ε` times the total is added
to the joint log-density (Thorson and Kristensen 2016). For the inverse link `h`, that is the sum of

    h(mode) + h′(mode) shift + h″(mode) variance / 2

Its relative error is that of the total at the mode, by the delta method over the field, the trend
and, if asked, the other parameters.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from stjax.data.targets import Targets
from stjax.estimation.report import Report
from stjax.models.model import Model
from stjax.numerics.parameters import with_parameters
from stjax.posterior.predictor import Predictor
from stjax.posterior.requests import on_cells, variance_of_sums
from stjax.solvers.request import Listed, Moments, Sum
from stjax.solvers.sparse.expansion import ExpandedPosterior
from stjax.space.markov import markov_kernels
from stjax.space.mesh import Mesh

METHOD = "expanded about the mode"

_STEP = 1e-3
"""Of the differences: in standard errors for the parameters, and in units of the link."""


class _Field(NamedTuple):
    """One of a predictor's fields. `signal` is at the mode, and `slope` its derivative in `η`."""

    predictor: Predictor
    posterior: ExpandedPosterior
    targets: Listed
    mode: np.ndarray
    signal: np.ndarray
    slope: np.ndarray
    correction: np.ndarray
    variance: np.ndarray


class Index(NamedTuple):
    """The totals over `(sum, time, variable)`, and the signal's moments at the cells."""

    moments: Moments
    cells: Moments


def is_on_a_mesh(predictor: Predictor) -> bool:
    return any(isinstance(field.domain, Mesh) for field in markov_kernels(predictor.model))


def expanded(
    predictor: Predictor,
    targets: Targets,
    weights: np.ndarray,
    members: list[np.ndarray],
    reports: Sequence[Report],
) -> Index | None:
    """With `reports`, one for each field, the parameters' error counts too.

    `None` unless every field is by the sparse Laplace approximation, at times that it has.
    """
    fields = [field for each in predictor.fields if (field := _field(each, targets))]
    if len(fields) < len(predictor.fields):
        return None

    def added(cells: np.ndarray) -> np.ndarray:
        return np.stack([cells[:, rows].sum(axis=1) for rows in members])

    at_mode = np.prod([field.signal for field in fields], axis=0)
    corrected, variance = at_mode, 0.0
    for number, field in enumerate(fields):
        others = np.prod([other.signal for other in fields if other is not field], axis=0)
        corrected, slope = corrected + others * field.correction, others * field.slope * weights
        sums = [Sum(rows, np.nan_to_num(slope)[:, rows]) for rows in members]
        request = field.predictor.request(targets)
        variance += variance_of_sums(field.posterior, request, targets, sums)  # pyright: ignore[reportOperatorIssue]
        for model, trend in _moved(field.predictor, reports[number]) if reports else ():
            mode = on_cells(targets, field.posterior.mode(field.targets, model, trend))
            variance += added(slope * (mode - field.mode) / _STEP) ** 2
    with np.errstate(invalid="ignore"):
        growth = np.nan_to_num(added(corrected * abs(weights)) / added(at_mode * abs(weights)))
    cells = ([field.mode for field in fields], [field.variance for field in fields])
    moments = Moments(added(corrected * weights), variance * growth**2)
    return Index(moments, Moments(*(np.concatenate(each, axis=2) for each in cells)))


def _field(predictor: Predictor, targets: Targets) -> _Field | None:
    posterior = predictor.posterior
    if not isinstance(posterior, ExpandedPosterior):
        return None
    if (listed := posterior.listed(predictor.request(targets))) is None:
        return None
    mode, shift, variance = (np.asarray(on_cells(targets, x)) for x in posterior.expansion(listed))
    below, signal, above = (
        predictor.signal(targets, Moments(mode + step, 0 * mode), predictor.model).quantile(0.5)
        for step in (-_STEP, 0, _STEP)
    )
    slope, bend = (above - below) / (2 * _STEP), (above - 2 * signal + below) / _STEP**2
    correction = slope * shift + bend * variance / 2
    return _Field(predictor, posterior, listed, mode, signal, slope, correction, variance)


def _moved(predictor: Predictor, report: Report) -> Iterator[tuple[Model, np.ndarray]]:
    """The model and the trend, a small step along each axis of the parameters' covariance."""
    spread = {name: np.nan_to_num(value) for name, value in report.spread.items()}
    rows = [spread[name].reshape(-1, spread[name].shape[-1]) for name in report.estimated]
    if not rows:
        return
    rows = np.vstack(rows)
    unit = rows / np.linalg.norm(rows, axis=1, keepdims=True).clip(1e-300)
    _, sizes, axes = np.linalg.svd(unit, full_matrices=False)
    trend = np.asarray(predictor.posterior.trend)  # pyright: ignore[reportAttributeAccessIssue]
    for step in _STEP * axes[sizes > 1e-6]:
        values = {name: report.params[name] + spread[name] @ step for name in report.estimated}
        change = predictor.encoder.trend.from_terms(spread["trend"] @ step) if trend.size else 0
        yield with_parameters(predictor.model, values), trend + change
