"""Quick fits by which candidates are scored: on a stretch of the data, and without their trend."""

from typing import Any, NamedTuple

import numpy as np

from stjax.data.readings import Data
from stjax.estimation.estimator import Options
from stjax.estimation.notice import expected_seconds
from stjax.estimation.setup import Setup
from stjax.estimation.staging import has_stages
from stjax.models import starting
from stjax.models.encoder import Encoder
from stjax.models.model import Model
from stjax.models.transforms import Untransformed
from stjax.numerics.optimize import Curvature
from stjax.numerics.parameters import parameters, replace, with_parameters
from stjax.selection.charges import charge
from stjax.selection.moves import Layout
from stjax.selection.tabulated import sharing_programs

_READINGS, _TIMES = 40_000, 400
"""A stretch has this many readings or this many times, whichever is more."""
_EVALUATIONS = 80


class Trial(NamedTuple):
    """A candidate at its estimates. The lower `score` is the better."""

    model: Model
    loglik: float
    size: int
    score: float
    curvature: Curvature
    owners: list[str]

    def guess(self, owners: list[str]) -> Curvature | None:
        """The Hessian in the coordinates of these parameters, if it has them all."""
        kept = np.flatnonzero(np.isin(self.owners, owners))
        if [self.owners[index] for index in kept] != owners:
            return None
        vectors = self.curvature.vectors[kept]
        return Curvature(*np.linalg.eigh(vectors * self.curvature.values @ vectors.T), None)


class Bench(NamedTuple):
    """The data on which candidates compete.

    Attributes:
        data: With `plain`, on the model's scale and less its trend. Then one compiled program
            serves every transform, and none is slowed by the trend's columns.
        jacobian: What the transform adds to their log-likelihood.
    """

    data: Data
    layout: Layout
    options: Options
    plain: bool
    jacobian: float

    @classmethod
    def of(cls, model: Model, data: Data, options: Options, mean: Any = None) -> "Bench":
        """`mean` is the trend at the cells; by default that of least squares."""
        if model.family is not None or parameters(model.transform):
            return cls(data, Layout.of(data), options, False, 0.0)
        problem = Encoder(model, data).problem(data)
        if mean is None:
            left = starting.detrended(model, problem)
        else:
            offset = 0.0 if problem.offset is None else problem.offset
            left = model.transform.forward(np.asarray(problem.values)) - mean - offset
        seen = np.isfinite(left)
        slopes = model.transform.log_slope(np.where(seen, problem.values, 1), seen)
        slopes, data = np.where(seen, slopes, 0), data.with_values(left.reshape(data.shape))
        if not data.index.listed and data.times is not None:
            rows = _stretch(seen.sum(axis=(1, 2)))
            slopes, data = slopes[rows], data.select(times=slice(*data.times[rows][[0, -1]]))
        return cls(data, Layout.of(data), options, True, float(slopes.sum()))

    def setup(self, model: Model) -> Setup:
        if self.plain:
            trend = None if model.trend is None else "1"
            model = replace(model, trend=trend, transform=Untransformed(), offset=None)
        setup = Setup.of(model, self.data, self.options, once=True)
        if has_stages(setup.estimator):
            chosen: Any = setup.estimator.criterion
            sample = replace(chosen, solver=chosen.solver.rough())
            return setup._replace(estimator=replace(setup.estimator, criterion=sample))
        return setup

    def on_fixed_sets(self, model: Model) -> Options:
        """With neighbours built for this model: likelihoods compare only on the same sets."""
        chosen: Any = self.setup(model).estimator.criterion
        return self.options._replace(solver=chosen.solver)

    def seconds(self, model: Model, starts: int) -> float:
        setup = self.setup(model)
        passes = starts * (len(setup.estimator.start) + 25)
        return expected_seconds(setup.estimator, setup.problem, passes)

    def trial(self, model: Model) -> Trial:
        _, problem, estimator, *_ = self.setup(model)
        options = estimator.options._replace(max_steps=_EVALUATIONS)
        found = sharing_programs(replace(estimator, options=options)).run(problem, rough=True)
        if not np.isfinite(found.loglik):
            raise ValueError("the covariance of the data is singular; give the model noise")
        values = estimator.by_name(found.values, problem.shape[2], lambda value: value)
        fitted = with_parameters(estimator.model, values)
        kept = {name: getattr(model, name) for name in ("trend", "offset")}
        kept |= {"transform": model.transform} if self.plain else {}
        cost, layout = 0.0, self.layout
        for name, size in zip(estimator.free.names, estimator.free.sizes, strict=True):
            part = fitted.components.get(name.partition(".")[0])
            static = layout.recurring and getattr(getattr(part, "time", None), "constant", False)
            cost += size * charge(max(layout.stations if static else layout.readings, 5))
        if has_stages(estimator):
            # A sample that stands for all the sets is overfitted in proportion to its weights.
            chosen: Any = estimator.criterion
            weights = np.asarray(chosen.solver.share)
            cost *= (weights**2).sum() / weights.sum()
        loglik = float(found.loglik) + self.jacobian
        assert found.curvature is not None
        scores = loglik, estimator.size, cost - 2 * loglik
        return Trial(replace(fitted, **kept), *scores, found.curvature, estimator.owners())


def _stretch(counts: np.ndarray) -> slice:
    """The run of times with the most readings, of a length that a trial can afford."""
    length = max(_TIMES, int(_READINGS / max(counts.mean(), 1)))
    if 1.5 * length >= len(counts):
        return slice(None)
    first = int(np.convolve(counts, np.ones(length), "valid").argmax())
    return slice(first, first + length)
