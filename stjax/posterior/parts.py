"""Predictions of some of a model's parts: its components, its trend and its offset.

A component is hidden by scaling it with a covariate that is 1 in the data and 0 at the targets. So
it still explains the readings, and every solver that takes `Scaled` can predict the others alone.
"""

import copy
import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np

from stjax.data.labels import listing
from stjax.data.targets import Targets
from stjax.models.encoder import HIDDEN, SHOWN
from stjax.models.model import Model
from stjax.models.scaled import Scaled
from stjax.numerics.parameters import replace
from stjax.posterior.predictor import Predictor
from stjax.posterior.requests import on_cells, request_for
from stjax.solvers.request import Moments, Request
from stjax.space.sites import CELL, SiteCovariates


def names_of(model: Model) -> list[str]:
    """A component that was given no name is `"field"`."""
    offset = [] if model.offset is None else ["offset"]
    return [*(name or "field" for name in model.components), "trend", *offset]


def showing(predictor: Predictor, parts: str | Iterable[str] | None) -> Predictor:
    """The predictor of the sum of these parts; of each model's own, for a hurdle."""
    if parts is None:
        return predictor
    shown, fields = [parts] if isinstance(parts, str) else list(parts), predictor.fields
    known = list(dict.fromkeys(name for field in fields for name in names_of(field.model)))
    if not shown or not set(shown) <= set(known):
        raise ValueError(f"parts is {parts!r:.60}, but it must name some of {listing(known, 20)}")
    each = [PartsPredictor.of(field, frozenset(shown)) for field in fields]
    return predictor.with_fields(each)


@dataclasses.dataclass(eq=False)
class PartsPredictor(Predictor):
    """The predictor of the parts that are `shown`.

    Attributes:
        origin: `(term,)` values of the trend's columns, from which the trend is measured.
    """

    shown: frozenset[str] = frozenset()
    origin: Any = 0.0

    @classmethod
    def of(cls, whole: Predictor, shown: frozenset[str]) -> "PartsPredictor":
        model, parts = whole.model, []
        kept = [(name or "field") in shown for name in model.components]
        any_field = any(own and not p.is_effect for own, p in zip(kept, model.parts, strict=True))
        for own, part in zip(kept, model.parts, strict=True):
            if any_field:
                parts.append(part if own else Scaled(part, HIDDEN))
            else:  # The fields cancel in `moments`, so the solver need not change.
                parts.append(Scaled(part, SHOWN if own else HIDDEN) if part.is_effect else part)
        if all(new is old for new, old in zip(parts, model.parts, strict=True)):
            found = cls(
                model, whole.encoder, whole.options, whole.history, whole.known, None, shown
            )
            found.problem, found.solver, found.posterior = (
                whole.problem,
                whole.solver,
                whole.posterior,
            )
            return found
        model = model.with_parts(parts)
        # Where a solver was asked for, it may be one that takes no scaled field.
        general = any_field and whole.options.solver in ("eigen", "toeplitz", "spectral", "lowrank")
        options = whole.options._replace(solver="auto") if general else whole.options
        return cls(model, whole.encoder.of(model), options, whole.history, whole.known, None, shown)

    def about(self, origin: np.ndarray) -> "PartsPredictor":
        """With the trend measured from this `origin`."""
        other = copy.copy(self)
        other.origin = origin
        return other

    @property
    def _any_field(self) -> bool:
        parts = self.model.components.items()
        return any((name or "field") in self.shown and not p.is_effect for name, p in parts)

    @property
    def required(self) -> list[str]:
        hidden = set() if "trend" in self.shown else set(self.encoder.trend.covariates)
        parts = (part for part in self.model.parts if HIDDEN not in part.cell_covariates)
        read = {name for part in parts for name in part.cell_covariates}
        return [name for name in self.encoder.required if name not in hidden - read]

    def request(self, targets: Targets, sign: float = 1.0) -> Request:
        """With the trend and the effects that are shown multiplied by `sign`."""
        request, terms = request_for(self.encoder, targets), len(self.encoder.trend.names)
        covariates = SiteCovariates(request.sites.covariates)
        for name, scale in ((CELL + SHOWN, sign), (CELL + HIDDEN, 0.0)):
            if name in covariates:
                covariates[name] = scale * covariates[name]

        def design(chunk: np.ndarray) -> Any:
            if "trend" not in self.shown:
                return np.zeros((1, 1, terms))
            return sign * (request.design(chunk) - self.origin)

        return request._replace(sites=replace(request.sites, covariates=covariates), design=design)

    def moments(self, targets: Targets, lead: int | None) -> Moments:
        """With `f` the fields and `g` the rest, `2 var g = var(f + g) + var(f − g) − 2 var f`."""
        signs = (1.0,) if self._any_field else (1.0, -1.0, 0.0)
        found = [self.posterior.moments(self.request(targets, sign), lead) for sign in signs]
        means, variances = (
            np.asarray(on_cells(targets, np.array(x))) for x in zip(*found, strict=True)
        )
        if self._any_field:
            return Moments(means[0], variances[0])
        return Moments(
            means[0] - means[2], ((variances[0] + variances[1]) / 2 - variances[2]).clip(0)
        )

    def check_joint(self) -> None:
        if not self._any_field:
            raise ValueError(
                "a total needs a field among its parts, and not only terms of the trend"
            )

    def offset_at(self, targets: Targets) -> np.ndarray | float:
        return super().offset_at(targets) if "offset" in self.shown else 0.0
