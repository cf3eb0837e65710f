"""The terms that a trend could have, and the subset that the data support."""

import keyword
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stjax.data.readings import Data
from stjax.data.targets import STEP
from stjax.data.unplaced import UNPLACED
from stjax.estimation.report import Report
from stjax.estimation.setup import Fitted
from stjax.models.encoder import Encoder
from stjax.models.model import Model
from stjax.models.trend import Trend
from stjax.numerics.parameters import replace
from stjax.selection import screening
from stjax.selection.charges import charge

_CYCLES = {"day": (1.0, 3.0), "week": (7.0, 4.0), "year": (365.25, 0.95)}
"""The length of each in days, and how many of them the data must span."""
_HARMONICS, _LEVELS, _MOST_COLUMNS, _MOST_ROWS = 3, 12, 40, 20_000
_MOST_SCREENED = 1_000_000
_SKEWED = 2.0
"""That of an exponential distribution."""


class Term(NamedTuple):
    """A piece of a formula.

    Attributes:
        values: How many independent values its coefficients rest on.
        needs: The terms without which it is not taken.
        cycle: For a harmonic, its period in steps and its order.
    """

    text: str
    values: int
    needs: tuple[str, ...] = ()
    cycle: tuple[float, int] | None = None
    columns: tuple[str, ...] = ()


class Pool(NamedTuple):
    """Terms that are not collinear, and why each covariate that is not among them was left out.

    Attributes:
        doubtful: The covariates on offer that may yet have been computed from the readings.
    """

    terms: list[Term]
    refused: dict[str, str]
    doubtful: list[str]

    @classmethod
    def of(
        cls, encoder: Encoder, covariates: Sequence[str] | None, positive: bool, roots: bool = False
    ) -> "Pool":
        """A covariate is suited by the readings' scale: `positive` says that this is a logarithm,
        and `roots` that it is a power above a floor."""
        data = encoder.origin
        cells = Cells(encoder)
        names = [name for name in data.covariate_names if name not in data.coord_names]
        for name in covariates or ():
            data.covariate(name)
        model, refused, doubtful = encoder.model, {}, []
        taken = {*model.known_variance, *(encoder.offset.covariates if encoder.offset else ())}
        taken |= {*model.input_names, *(model.family.covariates if model.family else ())}
        offered = [*_coordinates(data, cells)]
        offered += _cycles(encoder, cells, [term.text for term in offered if not term.needs])
        for name in [n for n in names if n not in taken] if covariates is None else covariates:
            if reason := _unfit(name, cells):
                refused[name] = reason
                continue
            likeness = cells.likeness(name)
            # One that the user named is passed over only if there is no doubt.
            if "copy" in likeness or ("noisy copy" in likeness and covariates is None):
                refused[name] = "restates the readings"
            else:
                offered += _forms(name, cells, positive, roots)
                if likeness & {"close", "noisy copy"}:
                    doubtful.append(name)
        return cls(_independent(offered, cells), refused, doubtful)


class Cells:
    """The cells that hold a reading, and a sample of them that is enough to see collinearity."""

    def __init__(self, encoder: Encoder) -> None:
        self.data = data = encoder.origin
        self.lookup = encoder.lookup(encoder.own)
        self.values = np.asarray(data.cells)
        self.seen = np.isfinite(self.values).any(axis=2)
        self.count = int(self.seen.sum())
        self.sample = np.random.default_rng(0).permutation(self.count)[:_MOST_ROWS]
        self.station = self.of(np.asarray(data.index.station)[None])
        self.stations = len(np.unique(self.station))
        self.step = None if data.times is None else self.of(self.lookup(STEP))
        self.times = 1 if self.step is None else len(np.unique(self.step))

    def of(self, array: Any) -> np.ndarray:
        return np.broadcast_to(array, self.seen.shape)[self.seen]

    def column(self, name: str) -> np.ndarray:
        return self.of(self.lookup(name))

    def likeness(self, name: str) -> set[screening.Likeness]:
        """That of a covariate to the readings of each variable."""
        column = self.column(name)
        step = np.zeros(self.count) if self.step is None else self.step
        coords = np.asarray(self.data.coords)[np.nonzero(self.seen)[1]]
        verdicts: set[screening.Likeness] = set()
        for values in self.values[self.seen].T:
            rows = np.flatnonzero(np.isfinite(values))[:_MOST_SCREENED]
            sample = screening.Sample(values[rows], self.station[rows], step[rows], coords[rows])
            verdicts.add(screening.likeness(column[rows], sample))
        return verdicts

    def distinct(self, name: str) -> int:
        """The stations or the times, if the covariate is one value for each; else the readings."""
        column = pd.Series(self.column(name))
        for count, groups in ((self.stations, self.station), (self.times, self.step)):
            if groups is not None and (column.groupby(groups).nunique().to_numpy() == 1).all():
                return count
        return self.count


def _quoted(name: str) -> str:
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"


def _coordinates(data: Data, cells: Cells) -> Iterator[Term]:
    for axis, name in enumerate(() if data.coord_names == UNPLACED else data.coord_names):
        wide = data.lonlat and np.ptp(cells.column(name)) > (180, 60)[axis]
        # A longitude that goes around the globe has no slope.
        if not (wide and axis == 0):
            yield Term(text := _quoted(name), cells.stations)
            if wide:
                yield Term(f"I({text} ** 2)", cells.stations, (text,))


def _cycles(encoder: Encoder, cells: Cells, coordinates: list[str]) -> Iterator[Term]:
    data = encoder.origin
    if cells.step is None or not isinstance(data.times, pd.DatetimeIndex):
        return
    unit, even = data.index.clock.unit, data.index.clock.axis.step is not None
    moments = np.unique(cells.step) * unit
    spacing = np.median(np.diff(moments)) if len(moments) > 1 else np.inf
    span = np.ptp(moments) + spacing
    for days, least in _CYCLES.values():
        period, needs = float(f"{days / unit:.6g}"), ()
        period = round(period) if abs(period - round(period)) < 1e-3 else period
        orders = range(1, _HARMONICS + 1) if span >= least * days else ()
        for order in (order for order in orders if days > 2.2 * order * spacing):
            text = _wave(period, order, even)
            yield Term(text, cells.times, needs, (period, order) if even else None)
            if order == 1 and days > 7:
                for name in coordinates:
                    yield Term(f"{name}:{text}", cells.stations, (name, text))
            needs = (text,)
    if span >= 10 * _CYCLES["year"][0]:
        yield Term(STEP, cells.times)


def _wave(period: float, order: int, even: bool) -> str:
    """`harmonic` takes no period under two steps, and the step of uneven times is a day."""
    length = f"{period:g} / {order}" if order > 1 else f"{period:g}"
    if even or period >= 2.2 * order:
        return f"harmonic({length})"
    angle = f"{2 * order} * pi * {STEP}" + (f" / {period:g}" if period != 1 else "")
    return f"(sin({angle}) + cos({angle}))"


def _unfit(name: str, cells: Cells) -> str | None:
    column = cells.column(name)
    if "`" in name:
        return "has a name that a formula cannot hold"
    if pd.isna(column).any():
        return "is missing at some readings"
    levels = pd.Series(column).value_counts()
    if len(levels) < 2:
        return "never varies"
    if column.dtype == object:
        spread = pd.Series(cells.station).groupby(column).nunique().to_numpy().min()
        few = len(levels) <= _LEVELS and spread >= min(3, cells.stations)
        return None if few else "has too many categories for the stations"
    column = column[cells.sample]
    place = np.column_stack([cells.column(n)[cells.sample] for n in cells.data.coord_names])
    if cells.stations > 5 and _unexplained(np.column_stack([place, 0 * column + 1]), column) < 0.01:
        return "repeats the coordinates"
    return None


def _forms(name: str, cells: Cells, positive: bool, roots: bool) -> Iterator[Term]:
    column, text, values = cells.column(name), _quoted(name), cells.distinct(name)
    if column.dtype == object:
        yield Term(text, values)
        return
    square = f"I({text} ** 2)"
    if positive and column.min() > 0 and column.max() > 10 * column.min():
        text, square = f"log({text})", f"I(log({text}) ** 2)"
    elif roots and column.min() >= 0 and _skewness(column) > _SKEWED:
        text, square = f"sqrt({text})", text
    yield Term(text, values)
    if min(values, len(np.unique(column))) >= 100:
        yield Term(square, values, (text,))


def _skewness(column: np.ndarray) -> float:
    return float(np.mean((column - column.mean()) ** 3) / column.std() ** 3)


def _unexplained(design: np.ndarray, column: np.ndarray) -> float:
    """The share of the column's variance that least squares on the design leaves."""
    design = design / np.maximum(abs(design).max(axis=0), 1e-300)
    left = column - design @ np.linalg.lstsq(design, column)[0]
    return float(left @ left / max(len(column) * column.var(), 1e-300))


def _independent(offered: list[Term], cells: Cells) -> list[Term]:
    kept: list[Term] = []
    design = np.ones((len(cells.sample), 1))
    for term in offered:
        if not set(term.needs) <= {other.text for other in kept}:
            continue
        try:
            trend = Trend(f"1 + {term.text}", cells.lookup, np.isfinite(cells.values))
        except ValueError:
            continue  # It is constant, or not finite, where there are readings.
        whole = np.asarray(trend.design(cells.lookup))
        new = np.column_stack([cells.of(c)[cells.sample] for c in np.moveaxis(whole, 2, 0)[1:]])
        peers = sum(len(other.columns) for other in kept if other.values == term.values)
        room = min(_MOST_COLUMNS - design.shape[1], term.values // 3 - peers)
        if new.shape[1] <= room and all(_unexplained(design, c) > 1e-4 for c in new.T):
            kept.append(term._replace(columns=tuple(trend.names[1:])))
            design = np.hstack([design, new])
    return kept


def estimable(terms: list[Term], model: Model, part: Data) -> list[Term]:
    """Those that a part of the data can still tell apart."""
    return _independent(terms, Cells(Encoder(replace(model, trend="1"), part)))


def formula(terms: Sequence[Term], *, tidy: bool = False) -> str:
    """`tidy` writes the harmonics of one period as one term, whose columns have other names."""
    orders = dict(term.cycle for term in terms if term.cycle and tidy)
    texts = [
        f"harmonic({t.cycle[0]:g}, {orders[t.cycle[0]]})" if t.cycle and tidy else t.text
        for t in terms
    ]
    return " + ".join(dict.fromkeys(texts)) or "1"


def supported(terms: list[Term], names: list[str], report: Report) -> list[Term]:
    """The subset with the best score, by steps from none and from all.

    `report` is of all the terms, whose columns have these `names`. Given the covariance, the loss
    of likelihood from dropping any of them is their Wald statistic, so no subset needs a fit.
    """
    found, spread = report.params["trend"], report.spread["trend"]
    rows = {term.text: [names.index(column) for column in term.columns] for term in terms}
    terms = [t for t in terms if np.isfinite(spread[rows[t.text]]).all()]
    # The variances were estimated with all the terms in, which left them too small by this share.
    shrunk = {
        t.text: 1 - (1 + sum(len(o.columns) for o in terms if o.values == t.values)) / t.values
        for t in terms
    }

    def score(chosen: frozenset[str]) -> float:
        if any(not set(t.needs) <= chosen for t in terms if t.text in chosen):
            return np.inf
        cost = sum(
            found[rows[t.text]].size * charge(t.values) / shrunk[t.text]
            for t in terms
            if t.text in chosen
        )
        dropped = [row for t in terms if t.text not in chosen for row in rows[t.text]]
        lost = found[dropped].ravel()
        root = spread[dropped].reshape(len(lost), spread.shape[2])
        unit = np.linalg.norm(root, axis=1)
        whitened = np.linalg.lstsq(root / unit[:, None], lost / unit)[0]
        return cost + float(whitened @ whitened)

    def settled(chosen: frozenset[str]) -> frozenset[str]:
        while score(best := min([chosen, *(chosen ^ {t.text} for t in terms)], key=score)) < score(
            chosen
        ):
            chosen = best
        return chosen

    best = min(settled(frozenset()), settled(frozenset(t.text for t in terms)), key=score)
    return [term for term in terms if term.text in best]


def mean(chosen: list[Term] | None, whole: Fitted) -> np.ndarray:
    """The trend at the cells, as a fit of these terms alone would have it; `None` keeps all."""
    trend, report = whole.encoder.trend, whole.report
    found = np.nan_to_num(report.params["trend"])
    if chosen is not None:
        kept = {"mean", *(column for term in chosen for column in term.columns)}
        dropped = [row for row, name in enumerate(trend.names) if name not in kept]
        spread = np.nan_to_num(report.spread["trend"])
        root = spread[dropped].reshape(found[dropped].size, spread.shape[2])
        unit = np.maximum(np.linalg.norm(root, axis=1), 1e-300)
        found = (
            found - spread @ np.linalg.lstsq(root / unit[:, None], found[dropped].ravel() / unit)[0]
        )
    design = trend.design(whole.encoder.lookup(whole.encoder.own))
    return np.asarray(design @ trend.from_terms(found))


def explained(model: Model, chosen: list[Term], pool: Pool) -> str:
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
