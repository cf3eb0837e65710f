"""The rule of `st.auto`: the scale first, then the trend, then one component at a time."""

import dataclasses
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from stjax.data.readings import Data
from stjax.estimation.estimator import Options
from stjax.estimation.notice import SlowFitWarning, expected_seconds
from stjax.estimation.report import FitWarning
from stjax.estimation.setup import Fitted, Setup
from stjax.models.encoder import Encoder
from stjax.models.model import Model
from stjax.models.transforms import Log
from stjax.numerics.memory import TooLargeError, assuming_memory, memory_limit
from stjax.numerics.parameters import parameters, replace, with_parameters
from stjax.numerics.progress import progress_bar
from stjax.numerics.unconstrained import match_fixed
from stjax.selection import moves, readings, terms
from stjax.selection.choice import Choice
from stjax.selection.trials import Bench, Trial
from stjax.solvers.neighbours.solver import Neighbours, as_neighbours, why_not
from stjax.solvers.requested import ApproximationWarning

_NOTHING = 5e-3
_SHARE = 1 / 15
"""Of the budget: the most that one candidate's trial is expected to take."""
_MEMORY = 6e9
"""The bytes for which candidates are priced, so that no machine's own decide the choice."""


class _Refusal(NamedTuple):
    reason: str
    over_budget: bool = False


@dataclasses.dataclass
class Search:
    """`stated` holds the arguments of `Model` that the user gave.

    `budget` and `spent` are in the cost model's seconds. The clock only fills the table's column.
    """

    data: Data
    stated: dict[str, Any]
    covariates: Sequence[str] | None
    options: Options
    fixed: str | Iterable[str]
    budget: float
    progress: bool | None

    def __post_init__(self) -> None:
        self.spent, self.layout = 0.0, moves.Layout.of(self.data)
        self.reasons: dict[str, str] = {}
        self.rows: list[list[Any]] = []
        self.parts: Any = self.stated.get("components") or moves.first_parts(self.layout)
        self.options = self.options._replace(fixed=match_fixed(self.model(), self.fixed))
        self.trying = self.options

    def model(self, **choices: Any) -> Model:
        return Model(**{"components": self.parts} | choices | self.stated)

    def run(self) -> tuple[Fitted, Choice]:
        """The chosen model, fitted in full to all the data."""
        encoder = Encoder(self.model(trend="1"), self.data)
        offset = readings.Offset.of(encoder)
        if outliers := readings.outliers(encoder, offset):
            self.reasons["outliers"] = outliers
            warnings.warn(outliers, FitWarning, stacklevel=4)
        scales = self.scales(offset)
        with assuming_memory(_MEMORY):
            self.choose_solver(self.model(**next(iter(scales.values()))))
        with progress_bar(None, "choosing", self.progress, unit=" candidates") as self.bar:
            best, pool = self.choose_scale(scales)
            model, mean = self.choose_trend(best.model, pool)
            if "components" not in self.stated:
                bench = Bench.of(model, self.data, self.options, mean)
                best = self.choose_components(model, bench)
                model = best.model
        model = self.off_the_edges(model)
        self.check_memory("the chosen model", model, self.setup)
        setup = self.setup(model)
        fitted = setup.run(self.progress, best.guess(setup.estimator.owners()))
        order = ("outliers", "scale", "trend", "components", "skipped", "solver")
        return fitted, Choice([self.reasons[k] for k in order if k in self.reasons], self.rows)

    def setup(self, model: Model) -> Setup:
        return Setup.of(model, self.data, self.options, once=True)

    def seconds(self, model: Model) -> float:
        """That a full fit is expected to take."""

        def price() -> float:
            setup = self.setup(model)
            return expected_seconds(setup.estimator, setup.problem)

        return _priced(price)

    def trial_seconds(self, starts: list[Model], bench: Bench) -> float:
        """That rough fits from these starts are expected to take."""
        return _priced(lambda: bench.seconds(starts[0], len(starts)))

    def check_memory(self, name: str, model: Model, setup: Callable[[Model], Setup]) -> None:
        """Raise if only this machine's memory rules a fit out, which would sway the choice."""
        if memory_limit() >= _MEMORY:
            return

        def planned() -> float:
            setup(model)
            return 0.0

        if _priced(planned) < _priced(planned, memory_limit()):
            raise TooLargeError(
                f"st.auto cannot try {name} in the {memory_limit() / 1e9:.2g} GB that this machine "
                "has; set STJAX_MEMORY_GB to choose among the models that fit"
            )

    def scales(self, offset: readings.Offset | None) -> dict[str, dict[str, Any]]:
        """The transforms or families that the readings allow, as arguments of `Model`."""
        stated = self.model()
        if stated.family is not None or "transform" in self.stated:
            return {"as given": {}}
        least, log_offset = np.nanmin(self.data.values), offset is not None and offset.is_log
        families, reason = readings.families(self.data, log_offset)
        gaussian = "family" in self.stated or stated.known_variance or self.options.method != "ml"
        # A log offset needs a log link, and readings of 0 have one only through a family.
        needed = log_offset and least == 0
        if families and not gaussian and (needed or as_neighbours(self.options.solver) is None):
            named = {f"the {name} family": {"family": name} for name in families}
            if needed or self.seconds(self.model(family=families[0])) < self.budget:
                self.reasons["scale"] = f"The readings are {reason}. "
                return named
            self.reasons["scale"] = "A family would suit the readings, but exceed the budget. "
        if needed:
            raise ValueError(
                f"the offset {stated.offset!r} is a logarithm, and the readings hold zeros, so "
                "they need a family with a log link, such as family='negative_binomial'; to add "
                "the offset to the readings as they are, give transform=None"
            )
        if log_offset:
            self.reasons["scale"] = self.reasons.get("scale", "") + "The offset is a logarithm. "
            return {"logarithms": {"transform": "log"}}
        scales = {"no transform": {"transform": None}}
        # Known variances, offsets and given values are on a scale that the user has in mind.
        if stated.known_variance or stated.offset is not None or self.options.fixed:
            return scales
        scales |= {"square roots": {"transform": "sqrt"}} if least >= 0 else {}
        return scales | ({"logarithms": {"transform": "log"}} if least > 0 else {})

    def choose_solver(self, model: Model) -> None:
        solver = as_neighbours(self.options.solver)
        if self.options.solver == "auto" and model.family is None:
            large = len(self.data.coords) > moves.MOST_PLACES
            if not large and self.seconds(model) < max(self.budget, 600) / 3:
                return
            if self.layout.lattice and self.layout.times >= 5 and "components" not in self.stated:
                own = replace(model, components=moves.lattice_parts())
                if len(self.data.variables) == 1 and self.seconds(own) < self.budget / 3:
                    self.parts = dict(own.components)
                    return
            encoder = Encoder(model, self.data)
            if why_not(encoder.bind(model), encoder.problem(self.data)) or (
                "components" in self.stated and self.seconds(model) < self.budget
            ):
                return
            solver = Neighbours()
            self.options = self.trying = self.options._replace(solver=solver)
            self.reasons["solver"] = (
                "An exact fit of these data would take too long, so the likelihood is approximated "
                f"from {solver.count} neighbours."
            )
            warnings.warn(self.reasons["solver"], ApproximationWarning, stacklevel=6)

    def attempt(self, step: str, name: str, bench: Bench, starts: list[Model]) -> Trial | None:
        """The best of the starts, which gains a row. Raises only if nothing has been fitted yet."""
        began, found, failure = time.monotonic(), [], None
        self.bar.set_postfix_str(name, refresh=False)
        self.check_memory(name, starts[0], bench.setup)
        for start in starts:
            try:
                trial = bench.trial(start)
                smoothest = step == "components" and moves.capped(trial.model)
                found.append(bench.trial(smoothest) if smoothest else trial)
            except ValueError as error:
                failure = error
        self.bar.update()
        if not found and not self.rows:
            raise failure or ValueError("there is no model to fit")
        best = min(found, key=lambda trial: trial.score, default=None)
        if best is None:
            note = f"failed: {failure}"
        else:
            note = f"best of {len(found)} starts" if len(found) > 1 else ""
        self.record(step, name, best, note, time.monotonic() - began)
        return best

    def record(self, step: str, name: str, trial: Trial | None, note: str, spent: float) -> None:
        scores = (trial.loglik, trial.size, float(trial.score)) if trial else (np.nan,) * 3
        self.rows.append([step, name, *scores, False, round(spent, 1), note])

    def take(self, step: str, name: str) -> None:
        next(row for row in self.rows if row[:2] == [step, name])[5] = True

    def choose_scale(self, scales: dict[str, dict[str, Any]]) -> tuple[Trial, terms.Pool | None]:
        """With every term in the trend, so that none is taken for skewness."""
        first = self.model(**next(iter(scales.values())))
        pool = None
        if "trend" not in self.stated:
            logs = first.family is not None and isinstance(first.family.link, Log)
            pool = terms.Pool.of(Encoder(first, self.data), self.covariates, logs)
        trend = terms.formula(pool.terms if pool else [])
        trials: dict[str, Trial] = {}
        for name, scale in scales.items():
            model = self.model(trend=trend, **scale)
            bench = Bench.of(model, self.data, self.trying)
            if not trials and as_neighbours(self.options.solver) is not None:
                self.trying = bench.on_fixed_sets(model)
                bench = bench._replace(options=self.trying)
            if found := self.attempt("scale", name, bench, [model]):
                trials[name] = found
                self.spent += self.trial_seconds([found.model], bench)
        ranked = sorted(trials, key=lambda name: trials[name].score)
        self.take("scale", ranked[0])
        if len(ranked) > 1:
            lead = trials[ranked[1]].score - trials[ranked[0]].score
            text = f"Scale: {ranked[0]}, which scores {lead:,.0f} better than {ranked[1]}."
        else:
            text = f"Scale: {ranked[0]}."
        self.reasons["scale"] = self.reasons.get("scale", "") + text
        return trials[ranked[0]], pool

    def choose_trend(self, model: Model, pool: terms.Pool | None) -> tuple[Model, Any]:
        """The model with its trend, and the values of that at the cells."""
        began = time.monotonic()
        if model.trend in (None, "0", "1"):
            self.reasons["trend"] = (
                "Trend: as given." if pool is None else _explained(model, [], pool)
            )
            return model, None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SlowFitWarning)
            whole = Setup.of(model, self.data, self.options, start=False, once=True).run(False)
        if pool is None:
            self.reasons["trend"] = "Trend: as given."
            return model, terms.mean(None, whole)
        chosen = terms.supported(pool.terms, whole.encoder.trend.names, whole.report)
        model = replace(model, trend=terms.formula(chosen, tidy=True))
        spent = (time.monotonic() - began) / max(len(pool.terms), 1)
        for term in pool.terms:
            self.record("trend", term.text, None, f"rests on {term.values:,} values", spent)
            self.rows[-1][3], self.rows[-1][5] = len(term.columns), term in chosen
        self.reasons["trend"] = _explained(model, chosen, pool)
        return model, terms.mean(chosen, whole)

    def choose_components(self, model: Model, bench: Bench) -> Trial:
        if as_neighbours(self.options.solver) is not None:
            bench = bench._replace(options=bench.on_fixed_sets(model))
        start = " + ".join(model.components)
        best = self.attempt("components", start, bench, [model])
        if best is None:
            raise ValueError(f"the first model could not be fitted: {self.rows[-1][-1]}")
        self.take("components", start)
        self.spent += self.trial_seconds([best.model], bench)
        taken, refused, skipped = [], [], []
        for name, move in moves.MOVES.items():
            starts = move(best.model, self.layout)
            if not starts or any(self.overrules(start, best.model) for start in starts):
                continue
            if "noise" in self.options.fixed:
                starts = [replace(start, noise=best.model.noise) for start in starts]
            else:
                starts = list(map(moves.revived, starts))
            if refusal := self.pay_for(starts, bench):
                self.record("components", name, None, f"not tried: {refusal.reason}", 0.0)
                if refusal.over_budget:
                    skipped.append(name)
            elif (found := self.attempt("components", name, bench, starts)) is None:
                continue
            elif found.score < best.score:
                taken.append(f"{name} (by {best.score - found.score:,.1f})")
                self.take("components", name)
                best = found
            else:
                refused.append(name)
        text = f"Components: {start}."
        if taken:
            text += f" The score improves with {', '.join(taken)}."
        if refused:
            text += f" It does not with {', '.join(refused)}."
        self.reasons["components"] = text
        if skipped:
            self.reasons["skipped"] = f"A larger budget would also try {', '.join(skipped)}."
        return best

    def off_the_edges(self, model: Model) -> Model:
        """Noise or a nugget that the trials drove to nothing is switched off, if it was our own."""
        values = {}
        for name, value, _ in parameters(model):
            if name.endswith("nugget") and name not in self.options.fixed:
                gone = "components" not in self.stated and value < _NOTHING
                values[name] = 0.0 if gone else np.clip(value, 1e-6, 1 - 1e-6)
        local: Any = (
            None if {"noise", "components"} & set(self.stated) else model.components.get("local")
        )
        if local is not None and np.all(model.noise < _NOTHING * np.diag(local.time.cov)):
            model = replace(model, noise=0.0, noise_by="variable")
        return with_parameters(model, values)

    def overrules(self, changed: Model, model: Model) -> bool:
        """Whether a move alters something that the user stated or fixed."""
        lost = self.options.fixed - {p.name for p in parameters(changed)}
        noise = changed.noise_by != model.noise_by or changed.noise is None
        return bool(lost) or (noise and bool({"noise", "noise_by"} & set(self.stated)))

    def pay_for(self, starts: list[Model], bench: Bench) -> _Refusal | None:
        """Charge a trial to the budget, or say why it is not to be made."""
        try:
            trial, final = self.trial_seconds(starts, bench), self.seconds(starts[0])
        except ValueError as error:
            return _Refusal(str(error))
        if not np.isfinite(trial + final):
            return _Refusal("too large for an exact solver")
        if trial > _SHARE * self.budget or self.spent + trial + final > self.budget:
            reason = f"about {trial:,.0f} s, and {final:,.0f} s to fit, is over the budget"
            return _Refusal(reason, over_budget=True)
        self.spent += trial
        return None


def _priced(price: Callable[[], float], memory: float = _MEMORY) -> float:
    """Infinite if the fit is too large for so many bytes, or would have to be approximated."""
    try:
        with warnings.catch_warnings(), assuming_memory(memory):
            warnings.simplefilter("error", ApproximationWarning)
            return price()
    except (TooLargeError, ApproximationWarning):
        return np.inf


def _explained(model: Model, chosen: list[terms.Term], pool: terms.Pool) -> str:
    text = f"Trend: {model.trend if chosen else 'a constant'}."
    if others := [term.text for term in pool.terms if term not in chosen and not term.needs]:
        text += f" The data do not support {', '.join(others)}."
    if left_out := "; ".join(f"{name!r} {reason}" for name, reason in pool.refused.items()):
        text += f" Not tried: {left_out}."
    for name in pool.doubtful:
        text += (
            f" {name!r} follows the readings very closely; if it was computed from them, leave it "
            "out of covariates=."
        )
    return text
