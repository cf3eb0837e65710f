"""`fit.report`: the numbers of a fit, which can also be called to write its page."""

import dataclasses
import os
from pathlib import Path
from typing import Any

from stjax.estimation.report import Report


class FitReport(Report):
    """A `Report` that knows its fit."""

    _fit: Any

    @classmethod
    def of_fit(cls, report: Report, fit: Any) -> "FitReport":
        bound = cls(**fields_of(report))
        object.__setattr__(bound, "_fit", fit)
        return bound

    def __call__(
        self, path: str | os.PathLike[str], *, variable: str | None = None, title: str | None = None
    ) -> Path:
        """Write one HTML page that needs no other file, and return its path.

        It shows the network and its gaps, the estimates, the variogram against the model, residual
        checks, cross-validation, a map and a forecast.

        Args:
            variable: The one to draw; the first by default.
        """
        from stjax.plot.report import sections

        return sections.write(self._fit, path, variable, title)


def fields_of(report: Report) -> dict[str, Any]:
    return {field.name: getattr(report, field.name) for field in dataclasses.fields(report)}
