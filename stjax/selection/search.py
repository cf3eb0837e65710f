"""The rule of `st.auto`: the scale first, then the trend, then one component at a time."""

import contextlib
import dataclasses
import time
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from stjax.data.readings import Data
from stjax.estimation.estimator import Options
from stjax.estimation.notice import SlowFitWarning, expected_seconds
from stjax.estimation.report import FitWarning
from stjax.estimation.setup import Fitted, Setup
from stjax.models.encoder import Encoder
from stjax.models.model import Model
from stjax.models.transforms import Log
from stjax.numerics.memory import assuming_memory
from stjax.numerics.parameters import parameters, replace
from stjax.numerics.progress import progress_bar
from stjax.numerics.unconstrained import match_fixed
from stjax.selection import held_out, moves, readings, stretches, terms
from stjax.selection.budget import MEMORY, Budget, Refusal, check_memory, priced
from stjax.selection.choice import Choice
from stjax.selection.domains import NO_DOMAINS, Domains, Start
from stjax.selection.scales import Menu, Scales
from stjax.selection.trials import Bench, Trial, is_plain, trend_on
from stjax.solvers.neighbours.solver import Neighbours, as_neighbours, why_not
from stjax.solvers.requested import ApproximationWarning


@dataclasses.dataclass
class Search:
    """`stated` holds the arguments of `Model` that the user gave.

    `budget` is in the cost model's seconds. The clock only fills the table's column.
    """

    data: Data
    stated: dict[str, Any]
    covariates: Sequence[str] | None
    options: Options
    fixed: str | Iterable[str]
    budget: float
    progress: bool | None
    domains: Domains = NO_DOMAINS

    def __post_init__(self) -> None:
        self.account, self.layout = Budget(self.budget), moves.Layout.of(self.data)
        self.reasons: dict[str, str] = {}
        self.rows: list[list[Any]] = []
        self.skipped: list[str] = []
        self.failures: list[ValueError] = []
        self.parts: Any = self.stated.get("components") or moves.first_parts(self.layout)
        if "components" in self.stated and self.domains != NO_DOMAINS:
            raise ValueError("mesh= and graph= choose the components, so give them or components")
        self.sparse = False
        self.take_domain(Model(**{"components": self.parts} | self.stated))
        self.options = self.options._replace(fixed=match_fixed(self.model(), self.fixed))
        self.asked, self.lean = self.options.approximation, False

    def on_domain(self, model: Model) -> Start | None:
        """The start on a mesh or a graph, if one suits the data on this model's scale."""
        if "components" in self.stated or as_neighbours(self.options.solver) is not None:
            return None
        gaussian = model.family is None and model.floor is None and not self.data.is_censored
        return self.domains.start(self.data, self.layout, gaussian)

    def take_domain(self, model: Model) -> None:
        if not self.sparse and (start := self.on_domain(model)):
            (self.parts, self.reasons["start"]), self.sparse = start, True

    def model(self, **choices: Any) -> Model:
        return Model(**{"components": self.parts} | choices | self.stated)

    def run(self) -> tuple[Fitted, Choice]:
        """The chosen model, fitted in full to all the data."""
        encoder = Encoder(self.model(trend="1"), self.data)
        offset = readings.Offset.of(encoder)
        if outliers := readings.outliers(encoder, offset):
            self.reasons["outliers"] = outliers
            warnings.warn(outliers, FitWarning, stacklevel=4)
        menu = Menu(
            self.data,
            self.model(),
            self.stated,
            self.options,
            offset,
            bool(outliers),
            self.affordable,
        )
        scales, self.reasons["scale"] = menu.offer()
        with assuming_memory(MEMORY):
            self.take_domain(self.model(**next(iter(scales.values()))))
            self.choose_solver(self.model(**next(iter(scales.values()))))
            self.choose_start(scales)
        with progress_bar(None, "choosing", self.progress, unit=" candidates") as self.bar:
            pool = self.pool(scales)
            best, bench = self.choose_scale(scales, pool)
            if self.lean:
                best, text = self.improve("start", moves.GROWTH, best, bench)
                self.reasons["start"] = f"Start: a field that is new at each time.{text}"
            model, mean, chosen = self.choose_trend(best.model, pool)
            if "components" not in self.stated:
                bench = Bench.of(model, self.data, self.options, mean, offered=chosen)
                best = self.choose_components(model, bench)
                model = best.model
        if self.skipped:
            self.reasons["skipped"] = f"A larger budget would also try {', '.join(self.skipped)}."
        model = moves.off_the_edges(model, self.stated, self.options.fixed)
        self.options = self.options._replace(approximation=self.asked)
        check_memory("the chosen model", lambda: self.setup(model))
        setup = self.setup(model)
        fitted = setup.run(self.progress, best.guess(setup.estimator.owners()))
        order = ("outliers", "scale", "start", "trend", "components", "skipped", "solver")
        return fitted, Choice([self.reasons[k] for k in order if k in self.reasons], self.rows)

    def setup(self, model: Model) -> Setup:
        return Setup.of(model, self.data, self.options, once=True)

    def seconds(self, model: Model) -> float:
        """That a full fit is expected to take."""

        def price() -> float:
            setup = self.setup(model)
            return expected_seconds(setup.estimator, setup.problem)

        return priced(price)

    def trial_seconds(self, starts: list[Model], bench: Bench) -> float:
        """That rough fits from these starts are expected to take."""
        return priced(lambda: bench.seconds(starts[0], len(starts)))

    def affordable(self, scale: dict[str, Any]) -> bool:
        """A floor may start from the lean model, and still be better than a Gaussian one."""
        lean = {"components": moves.lean_parts(self.layout)} if "floor" in scale else {}
        if start := self.on_domain(self.model(**scale)):
            lean = {"components": start.parts}
        return self.seconds(self.model(**lean, **scale)) < self.budget

    def choose_start(self, scales: Scales) -> None:
        """Where bounds would make the usual first model dear, start from the lean one."""
        model = self.model(**next(iter(scales.values())))
        bounded = model.floor is not None or self.data.is_censored
        free = "components" not in self.stated and not self.options.fixed and not self.sparse
        if bounded and free and not self.layout.scattered and self.seconds(model) > self.budget / 3:
            self.parts, self.lean = moves.lean_parts(self.layout), True

    def choose_solver(self, model: Model) -> None:
        solver = as_neighbours(self.options.solver)
        gaussian = model.family is None and model.floor is None and not self.data.is_censored
        if self.options.solver == "auto" and gaussian and not self.sparse:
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
            self.options = self.options._replace(solver=solver)
            self.reasons["solver"] = (
                "An exact fit of these data would take too long, so the likelihood is approximated "
                f"from {solver.count} neighbours."
            )
            warnings.warn(self.reasons["solver"], ApproximationWarning, stacklevel=6)

    def attempt(self, step: str, name: str, bench: Bench, starts: list[Model]) -> Trial | None:
        """The best of the starts, which gains a row; `None` if all fail."""
        began, found, failure = time.monotonic(), [], None
        self.bar.set_postfix_str(name, refresh=False)
        check_memory(name, lambda: bench.setup(starts[0]))
        for start in starts:
            try:
                trial = bench.trial(start)
                smoothest = step == "components" and moves.capped(trial.model)
                found.append(bench.trial(smoothest) if smoothest else trial)
            except ValueError as error:
                failure = error
        self.bar.update()
        best = min(found, key=lambda trial: trial.score, default=None)
        if best is None:
            self.failures += filter(None, [failure])
            note = f"failed: {failure}"
        else:
            note = f"best of {len(found)} starts" if len(found) > 1 else ""
        self.record(step, name, best, note, time.monotonic() - began)
        return best

    def record(self, step: str, name: str, trial: Trial | None, note: str, spent: float) -> None:
        scores = (trial.loglik, trial.size, float(trial.score)) if trial else (np.nan,) * 3
        self.rows.append([step, name, *scores, False, round(spent, 1), note])

    def row(self, step: str, name: str) -> list[Any]:
        return next(row for row in self.rows if row[:2] == [step, name])

    def take(self, step: str, name: str) -> None:
        self.row(step, name)[5] = True

    def pool(self, scales: Scales) -> terms.Pool | None:
        if "trend" in self.stated:
            return None
        first = self.model(**next(iter(scales.values())))
        logs = first.family is not None and isinstance(first.family.link, Log)
        roots = first.floor is not None
        return terms.Pool.of(Encoder(first, self.data), self.covariates, logs, roots)

    def benches(self, models: dict[str, Model], pool: terms.Pool | None) -> dict[str, Bench]:
        """For those that the budget allows: on one stretch, by one approximation and one solver."""

        def bench_for(model: Model, size: stretches.Size | None = None) -> Bench:
            return Bench.of(model, self.data, self.options, offered=pool and pool.terms, size=size)

        first, *others = models
        kept = {first: models[first]}
        for name in others:
            model = models[name]
            # A second transform, or a second family of counts, costs no more than the first.
            optional = not model.family.discrete if model.family else model.floor is not None
            if optional and (refusal := self.refusal([model], bench_for(model))):
                self.refuse("scale", name, refusal)
            else:
                kept[name] = model
        plain = all(is_plain(model, self.data) for model in kept.values())
        size = stretches.LONG if plain else stretches.SHORT
        benches = {name: bench_for(model, size) for name, model in kept.items()}
        if self.asked == "auto":
            wanted = not plain and any(benches[k].needs_propagation(m) for k, m in kept.items())
            self.options = self.options._replace(approximation="ep" if wanted else None)
        options = self.options
        if as_neighbours(options.solver) is not None:
            options = benches[first].on_fixed_sets(models[first])
        return {name: bench._replace(options=options) for name, bench in benches.items()}

    def choose_scale(self, scales: Scales, pool: terms.Pool | None) -> tuple[Trial, Bench]:
        """With every term in the trend, so that none is taken for skewness."""
        trend = terms.formula(pool.terms if pool else [])
        models = {name: self.model(trend=trend, **scale) for name, scale in scales.items()}
        benches, trials = self.benches(models, pool), {}
        for name, bench in benches.items():
            if found := self.attempt("scale", name, bench, [models[name]]):
                trials[name] = found
                self.account.spent += self.trial_seconds([found.model], bench)
        if not trials:
            raise self.failures[0]
        winner = next(iter(trials))
        text = f"Scale: {winner}."
        if len(trials) > 1:
            holdout = held_out.Holdout(stretches.window(self.data), self.options)
            crps, entries = self.held_out_scores(holdout, trials, pool), {}
            for name, trial in trials.items():
                masses, far = held_out.masses(trial.model, self.data), benches[name].is_far(trial)
                entries[name] = held_out.Entry(trial.score, masses, far, crps.get(name))
            for name, scores in held_out.on_common_cells(entries).items():
                self.row("scale", name).append(float(np.nanmean(scores)))
            winner, text = held_out.decide(entries, holdout)
        self.take("scale", winner)
        self.reasons["scale"] += text
        return trials[winner], benches[winner]

    def held_out_scores(
        self, holdout: held_out.Holdout, trials: dict[str, Trial], pool: terms.Pool | None
    ) -> dict[str, np.ndarray | None]:
        """Each trial's CRPS at the cells; none of them, unless all can be had within the budget."""
        trend = trend_on(holdout.data, next(iter(trials.values())).model, pool and pool.terms)
        models = {name: replace(trial.model, trend=trend) for name, trial in trials.items()}
        seconds = [holdout.seconds(model) for model in models.values()]
        if self.account.refusal(max(seconds), 0) is None:
            self.account.spent += sum(seconds)
            with contextlib.suppress(ValueError):
                return {name: holdout.crps(model) for name, model in models.items()}
        return {}

    def choose_trend(
        self, model: Model, pool: terms.Pool | None
    ) -> tuple[Model, Any, list[terms.Term] | None]:
        """The model with its trend, the values of that at the cells, and any terms chosen."""
        began = time.monotonic()
        self.reasons["trend"] = "Trend: as given."
        if pool is None and (model.trend in (None, "0", "1") or not is_plain(model, self.data)):
            return model, None, None
        if pool is not None and not pool.terms:
            self.reasons["trend"] = terms.explained(model, [], pool)
            return model, None, []
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SlowFitWarning)
            whole = Setup.of(model, self.data, self.options, start=False, once=True).run(False)
        if pool is None:
            return model, terms.mean(None, whole), None
        chosen = terms.supported(pool.terms, whole.encoder.trend.names, whole.report)
        model = replace(model, trend=terms.formula(chosen, tidy=True))
        spent = (time.monotonic() - began) / max(len(pool.terms), 1)
        for term in pool.terms:
            self.record("trend", term.text, None, f"rests on {term.values:,} values", spent)
            self.rows[-1][3], self.rows[-1][5] = len(term.columns), term in chosen
        self.reasons["trend"] = terms.explained(model, chosen, pool)
        return model, terms.mean(chosen, whole), chosen

    def choose_components(self, model: Model, bench: Bench) -> Trial:
        if as_neighbours(self.options.solver) is not None:
            bench = bench._replace(options=bench.on_fixed_sets(model))
        start = " + ".join(model.components)
        best = self.attempt("components", start, bench, [model])
        if best is None:
            raise ValueError(f"the first model could not be fitted: {self.rows[-1][-1]}")
        self.take("components", start)
        self.account.spent += self.trial_seconds([best.model], bench)
        best, text = self.improve(
            "components", moves.ON_A_DOMAIN if self.sparse else moves.MOVES, best, bench
        )
        self.reasons["components"] = f"Components: {start}.{text}"
        return best

    def improve(
        self, step: str, changes: dict[str, moves.Move], best: Trial, bench: Bench
    ) -> tuple[Trial, str]:
        """Try each change in turn, and keep it if the score falls. Also says which were kept."""
        taken, refused = [], []
        for name, move in changes.items():
            starts = move(best.model, self.layout)
            if not starts or any(self.overrules(start, best.model) for start in starts):
                continue
            if "noise" in self.options.fixed:
                starts = [replace(start, noise=best.model.noise) for start in starts]
            else:
                starts = list(map(moves.revived, starts))
            if refusal := self.refusal(starts, bench):
                self.refuse(step, name, refusal)
                continue
            self.account.spent += self.trial_seconds(starts, bench)
            if (found := self.attempt(step, name, bench, starts)) is None:
                continue
            if found.score < best.score:
                taken.append(f"{name} (by {best.score - found.score:,.1f})")
                self.take(step, name)
                best = found
            else:
                refused.append(name)
        text = f" The score improves with {', '.join(taken)}." if taken else ""
        if refused:
            text += f" {'It does not' if taken else 'The score does not improve'} with "
            text += f"{', '.join(refused)}."
        return best, text

    def overrules(self, changed: Model, model: Model) -> bool:
        """Whether a move alters something that the user stated or fixed."""
        lost = self.options.fixed - {p.name for p in parameters(changed)}
        noise = changed.noise_by != model.noise_by or changed.noise is None
        return bool(lost) or (noise and bool({"noise", "noise_by"} & set(self.stated)))

    def refusal(self, starts: list[Model], bench: Bench) -> Refusal | None:
        """Why a trial is not to be made, if it is not."""
        try:
            return self.account.refusal(self.trial_seconds(starts, bench), self.seconds(starts[0]))
        except ValueError as error:
            return Refusal(str(error))

    def refuse(self, step: str, name: str, refusal: Refusal) -> None:
        self.record(step, name, None, f"not tried: {refusal.reason}", 0.0)
        if refusal.over_budget:
            self.skipped.append(name)
