"""`HurdleFit`: what `st.fit` and `st.condition` return for a hurdle, or delta, model."""

import copy
from collections.abc import Sequence
from typing import Any, NoReturn, Self

import numpy as np

from stjax.data.readings import Data
from stjax.data.targets import Targets
from stjax.estimation.report import Report
from stjax.models.hurdle import Hurdle, amounts, presences
from stjax.numerics.arrays import in_float64
from stjax.posterior.history import History
from stjax.posterior.hurdle import HurdlePredictor
from stjax.saving import records
from stjax.workflow.results.base import Result
from stjax.workflow.results.fit import Fit


class HurdleFit(Fit):
    """Its methods are those of `Fit`. The signal is the chance of presence times the amount's.

    Attributes:
        presence: The fit of whether each reading is above 0, which predicts that chance.
        amount: The fit of the readings above 0.
    """

    model: Hurdle  # pyright: ignore[reportIncompatibleVariableOverride]
    presence: Fit
    amount: Fit

    @classmethod
    def of(cls, presence: Fit, amount: Fit, data: Data) -> Self:
        """From the fits of the two parts of `data`."""
        joined = object.__new__(cls)
        joined._join(presence, amount, History(data))
        return joined

    def _join(self, presence: Fit, amount: Fit, history: History) -> None:
        self.presence, self.amount, self.history = presence, amount, history
        self.encoder, model = presence.encoder, Hurdle(presence.model, amount.model)
        fixed = {f"{key}.{name}" for key, part in self.parts.items() for name in part.options.fixed}
        self.options = presence.options._replace(fixed=frozenset(fixed))
        Result.__init__(self, model, _joined({k: part.report for k, part in self.parts.items()}))
        parts = presence._predictor, amount._predictor
        self._predictor = HurdlePredictor(model, self.encoder, self.options, history, parts=parts)

    @property
    def parts(self) -> dict[str, Fit]:
        return {"presence": self.presence, "amount": self.amount}

    @property
    def terms(self) -> list[str]:
        """Those of both trends, such as `presence.mean`."""
        return [f"{name}.{term}" for name, part in self.parts.items() for term in part.terms]

    @property
    def exact(self) -> bool:
        return False

    @property
    def approximation(self) -> str | None:
        """`"ep"` if either part is by expectation propagation. Each part has its own."""
        return "ep" if self.amount.approximation == "ep" else self.presence.approximation

    def notes(self) -> list[str]:
        return Result.notes(self)

    def diffuse_states(self) -> int:
        return sum(part.diffuse_states() for part in self.parts.values())

    def labels(self, name: str) -> Sequence[Sequence[str]] | None:
        owner, _, own = name.partition(".")
        return self.parts[owner].labels(own)

    def facts(self) -> dict[str, str]:
        facts = {"Model": "a hurdle: presence times amount"}
        for name, part in self.parts.items():
            own = part.facts()
            scale = own.get("Family") or f"transform {own['Transform']}"
            facts[name.capitalize()] = f"{scale}; {own['Model']}; trend {own['Trend']}"
        methods = (f"{name} by {part.facts()['Method']}" for name, part in self.parts.items())
        facts["Data"] = self.history.describe(self.encoder.origin, self.report.observed)
        return facts | Result.facts(self) | {"Method": ". ".join(methods)}

    def moments(self, targets: Targets, lead: int | None) -> NoReturn:
        raise TypeError("a hurdle has no one scale; ask fit.presence or fit.amount for its moments")

    @in_float64
    def update(self, new_rows: Any) -> Self:
        history, later = self.history.followed_by(new_rows), copy.copy(self)
        rows = history.latest
        if rows.index.listed:
            parts = History(presences(rows)), History(amounts(rows))
        else:
            parts = (
                History(presences(rows), self.presence.history),
                History(amounts(rows), self.amount.history),
            )
        later._join(self.presence._after(parts[0]), self.amount._after(parts[1]), history)
        return later

    def _record(self) -> records.Record:
        parts = {name: part._record() for name, part in self.parts.items()}
        whole = records.of_hurdle(self.model, parts, self.data) | {"report": self._report}
        return whole | self._choice_record()


def _joined(parts: dict[str, Report]) -> Report:
    """The parts' estimates are independent, so each has columns of its own in `spread`."""
    reports = list(parts.values())
    widths = [max((x.shape[-1] for x in each.spread.values()), default=0) for each in reports]
    params, spread = {}, {}
    for (owner, report), pad in zip(parts.items(), [(0, widths[1]), (widths[0], 0)], strict=True):
        for name, value in report.params.items():
            params[f"{owner}.{name}"] = value
            spread[f"{owner}.{name}"] = np.pad(report.spread[name], [(0, 0)] * value.ndim + [pad])

    def named(field: str, form: str) -> tuple[str, ...]:
        return tuple(form.format(k, x) for k, each in parts.items() for x in getattr(each, field))

    return Report(
        params,
        spread,
        named("estimated", "{}.{}"),
        sum(each.size for each in reports),
        parts["presence"].observed,
        sum(each.loglik for each in reports),
        all(each.is_likelihood for each in reports),
        all(each.converged for each in reports),
        sum(each.evaluations for each in reports),
        parts["presence"].method,
        " and ".join(dict.fromkeys(each.solver for each in reports)),
        named("problems", "The {} model: {}"),
        named("notes", "The {} model: {}"),
    )
