"""Choosing among scales and families by the CRPS of readings whose station is left out.

The continuous ranked probability score is in the readings' own unit, so it compares models whose
likelihoods do not: one with a mass at 0, say, and one with a density there.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from stjax.data.readings import Data
from stjax.estimation.estimator import Options
from stjax.models.encoder import Encoder
from stjax.models.model import Model
from stjax.models.transforms import Untransformed
from stjax.numerics.parameters import replace
from stjax.posterior.history import History
from stjax.posterior.predictor import Predictor
from stjax.selection.budget import priced
from stjax.solvers.pseudo import with_pseudo_variances, working_model
from stjax.solvers.request import Moments

TIE = 2.0
"""Scores that differ by fewer standard errors than this are tied."""

_CELLS, _FEWEST_STATIONS, _FEWEST_CLUSTERS = 3000, 3, 10
_MEMORY = 1e9
"""The bytes that the scoring may take, which any machine has."""


@dataclasses.dataclass(frozen=True)
class Holdout:
    """Scores every candidate on the same seeded sample of the readings of `data`."""

    data: Data
    options: Options

    def _predictor(self, model: Model) -> Predictor:
        data = self.data
        if _is_gaussian(model, data):
            # On its own scale, every transform is served by one compiled program.
            data = data.with_values(model.transform.forward(np.asarray(data.values)))
            model = replace(model, transform=Untransformed())
        encoder = Encoder(model, data)
        return Predictor(encoder.bind(model), encoder, self.options, History(data))

    def seconds(self, model: Model) -> float:
        """That the scores are expected to take; infinite if they cannot be had."""
        read = np.isfinite(self.data.cells).any(axis=(0, 2))
        if len(np.unique(np.asarray(self.data.index.station)[read])) < _FEWEST_STATIONS:
            return np.inf

        def price() -> float:
            own = self._predictor(model)
            if not _is_gaussian(model, self.data):
                problem = replace(with_pseudo_variances(own.problem), censored=None)
                own = dataclasses.replace(own, model=working_model(own.model))
                own.problem = problem
            return own.solver.cost(own.model, own.problem, "precision").seconds(1)

        try:
            return priced(price, _MEMORY)
        except ValueError:
            return np.inf

    def crps(self, model: Model) -> np.ndarray | None:
        """Over `(time, site, variable)`, and NaN outside the sample; `None` without a shortcut."""
        predictor = self._predictor(model)
        found = predictor.leave_site_out()
        if found is None:
            return None
        observed = np.asarray(self.data.cells)
        cells = np.flatnonzero(np.isfinite(observed))
        sample = np.zeros(observed.shape, bool)
        sample.flat[np.random.default_rng(0).permutation(cells)[:_CELLS]] = True
        sample &= np.isfinite(found.variance)
        moments = Moments(
            *(np.where(sample, each, np.nan) for each in (found.mean, found.variance.clip(0)))
        )
        bound = predictor.encoder.bind(model)
        readings = predictor.readings(predictor.targets(), moments, bound)
        marked = readings.marked(np.where(sample, observed, np.nan))
        scores = np.where(sample, marked.scores(predictor.problem.censored)["crps"], np.nan)
        if observed.shape[2] == 1:
            return scores
        # Variables have units of their own.
        spread = np.nanstd(self.data.cells, axis=(0, 1))
        return scores / np.where(spread > 0, spread, 1)

    def standard_error(self, differences: np.ndarray) -> float:
        """Of their mean: the largest of those clustered by reading, by station and by time."""
        scored = np.isfinite(differences)
        centred = differences[scored] - differences[scored].mean()
        time, site, _ = np.nonzero(scored)
        if self.data.index.listed and self.data.times is not None:
            time = self.data.times.factorize()[0][site]
        variances = [centred @ centred]
        for groups in (np.asarray(self.data.index.station)[site], time):
            if (count := len(np.unique(groups))) >= _FEWEST_CLUSTERS:
                variances.append((np.bincount(groups, centred) ** 2).sum() * count / (count - 1))
        return float(np.sqrt(max(variances)) / len(centred))


def _is_gaussian(model: Model, data: Data) -> bool:
    return model.family is None and model.floor is None and not data.is_censored


class Entry(NamedTuple):
    """What the rule knows of a candidate.

    Attributes:
        score: The penalised likelihood, which compares among those with the same `masses`.
        far: Whether its own mean is far from the data's.
        crps: From `Holdout.crps`.
    """

    score: float
    masses: int
    far: bool
    crps: np.ndarray | None


def masses(model: Model, data: Data) -> int:
    """How many readings have a probability under the model, and not a density."""
    values = np.asarray(data.values)
    values = values[np.isfinite(values)]
    if model.family is not None:
        return int(np.broadcast_to(model.family.has_mass(values), values.shape).sum())
    return 0 if model.floor is None else int((values <= model.floor).sum())


def on_common_cells(entries: dict[str, Entry]) -> dict[str, np.ndarray]:
    """The CRPS of those that have one, with NaN wherever any of them lacks it."""
    scores = {name: each.crps for name, each in entries.items() if each.crps is not None}
    common = ~np.isnan(list(scores.values())).any(axis=0)
    return {k: np.where(common, v, np.nan) for k, v in scores.items()} if common.any() else {}


def decide(entries: dict[str, Entry], holdout: Holdout) -> tuple[str, str]:
    """The winner, and the reason. Without held-out scores, a mass at 0 beats a density there."""
    names = [name for name, entry in entries.items() if not entry.far] or list(entries)
    far = [name for name in entries if name not in names]
    passed = f" Passed over, for a mean far from the data's: {', '.join(far)}." if far else ""
    scores = on_common_cells(entries)
    means = {name: float(np.nanmean(scores[name])) for name in names if name in scores}
    means = {name: mean for name, mean in means.items() if np.isfinite(mean)}
    leader, tied = max(names, key=lambda name: entries[name].masses), names
    if means:
        leader = min(means, key=means.__getitem__)
        errors = {name: holdout.standard_error(scores[name] - scores[leader]) for name in means}
        tied = [name for name in means if means[name] - means[leader] <= TIE * errors[name]]
    ranked = [name for name in tied if entries[name].masses == entries[leader].masses]
    winner, *others = sorted(ranked, key=lambda name: entries[name].score)
    text = f"Scale: {winner}"
    if others:
        lead = entries[others[0]].score - entries[winner].score
        text += f", which scores {lead:,.0f} better than {others[0]}"
        text += "; their held-out CRPS is tied" if means else ", by likelihood alone"
    elif len(means) > 1:
        second = min((name for name in means if name != winner), key=means.__getitem__)
        text += f", whose held-out CRPS is {means[winner]:.4g}, against {means[second]:.4g} for "
        text += second
    return winner, f"{text}.{passed}"
