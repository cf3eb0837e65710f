"""`View`: what of a fit is predicted, and on which scale."""

import dataclasses
from typing import Any, NamedTuple

from stjax.data.targets import Targets
from stjax.estimation.report import Report
from stjax.models.transforms import Untransformed
from stjax.posterior.distributions import PredictiveDistribution
from stjax.posterior.parameter_error import Measure, with_parameter_error
from stjax.posterior.parts import showing
from stjax.posterior.predictor import Predictor
from stjax.posterior.pure import as_lead
from stjax.solvers.request import Moments


class View(NamedTuple):
    """`linear` leaves results on the scale of the link or the transform."""

    predictor: Predictor
    report: Report
    linear: bool

    @classmethod
    def of(
        cls, predictor: Predictor, report: Report, parts: Any, scale: str, noise: bool
    ) -> "View":
        """From the arguments of `Fit.predict`."""
        if scale not in ("data", "response", "link"):
            raise ValueError(f"scale is {scale!r}, but it must be 'data' or 'link'")
        if scale == "link" and len(predictor.fields) > 1:
            raise ValueError("a hurdle has two links; ask fit.presence or fit.amount")
        if noise and (
            parts is not None or (scale == "link" and predictor.model.family is not None)
        ):
            what = "has no parts" if parts is not None else "has no value on the link's scale"
            raise ValueError(f"noise=True predicts a reading, which {what}; drop one of the two")
        return cls(showing(predictor, parts), report, scale == "link")

    def targets(self, at: Any, times: Any, covariates: Any) -> Targets:
        return self.predictor.targets(at, times, covariates)

    def predictive(
        self, targets: Targets, lead: int | None, noise: bool, *, parameter_error: bool = False
    ) -> PredictiveDistribution:
        measure = self.measure(targets, as_lead(lead), noise)
        moments = measure(self.predictor)
        if parameter_error:
            moments = with_parameter_error(self.predictor, self.report, moments, measure)
        return self.of_moments(targets, moments, noise)

    def measure(self, targets: Targets, lead: int | None, noise: bool) -> Measure:
        """The signal's moments under any parameters; with `noise`, plus the change in that."""

        def measure(other: Predictor) -> Moments:
            mean, variance = other.moments(targets, lead)
            if noise and other is not self.predictor:
                variance = variance + other.noise_at(targets) - self.predictor.noise_at(targets)
            return Moments(mean, variance)

        return measure

    def of_moments(self, targets: Targets, moments: Moments, noise: bool) -> PredictiveDistribution:
        predictor = self.predictor
        predictor.warn_of_holes(targets, moments)
        found: Any = (predictor.readings if noise else predictor.predictive)(targets, moments)
        return (
            dataclasses.replace(found, transform=Untransformed(), factor=1.0)
            if self.linear
            else found
        )
