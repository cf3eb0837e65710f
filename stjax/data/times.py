"""Evenly spaced time axes: finding the step, and going between labels and positions."""

import dataclasses
import datetime
import numbers
import re
from typing import Any, Literal

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from stjax.data.dates import parse_times

_DAY = 86_400_000_000  # microseconds
_MID_MONTH = (14, 15, 16, 17)
# Fractional labels such as 2000.083 are printed with few digits. A share of one step.
_ROUNDING = 0.02


@dataclasses.dataclass(frozen=True)
class Step:
    """The spacing of a time axis.

    Attributes:
        unit: "elapsed" counts microseconds that pass. "wall" counts them on the local clock, so
            that a day stays a day when the clocks change.
        size: The number of units in one step.
        day: The day of the month of monthly steps; 31 means the last.
    """

    unit: Literal["number", "elapsed", "wall", "month"]
    size: Any
    day: int = 1

    def __str__(self) -> str:
        if self.unit == "number":
            return f"{self.size:g}"
        lengths = {"day": _DAY, "hour": _DAY // 24, "minute": 60_000_000, "second": 1_000_000}
        lengths = {"year": 12, "month": 1} if self.unit == "month" else lengths
        unit = next((unit for unit, size in lengths.items() if not self.size % size), "second")
        count = self.size / lengths[unit]
        return f"{count:g} {unit}{'' if count == 1 else 's'}"

    def public(self) -> Any:
        """The step as a number or a pandas offset."""
        if self.unit == "number":
            return self.size
        if self.unit == "month":
            if self.day in (1, 31):
                return (pd.offsets.MonthBegin if self.day == 1 else pd.offsets.MonthEnd)(self.size)
            return pd.DateOffset(months=self.size, day=self.day)
        if self.unit == "wall" and self.size % _DAY == 0:
            return pd.offsets.Day(self.size // _DAY)
        if self.size % (_DAY // 24) == 0:
            return pd.offsets.Hour(self.size // (_DAY // 24))
        return to_offset(datetime.timedelta(microseconds=self.size))


@dataclasses.dataclass(frozen=True, eq=False)
class TimeAxis:
    """Sorted labels one `step` apart. A lone date has no step unless it was told one."""

    labels: Any
    step: Step | None

    def steps_to(self, labels: Any) -> np.ndarray:
        """Integer positions of `labels`, counted from the first time."""
        labels = self.comparable(labels)
        steps, on_grid = _locate(labels, self.labels[:1], self.step)
        if not on_grid.all():
            raise ValueError(
                f"time {show(labels[~on_grid][0])} is not on the time axis, which starts at "
                f"{show(self.labels[0])} and has step {self._known_step().public()}"
            )
        return steps

    def locate(self, labels: Any) -> tuple[np.ndarray, np.ndarray]:
        """The nearest position of each label, and whether it lies there."""
        return _locate(self.comparable(labels), self.labels[:1], self.step)

    def times_at(self, steps: Any) -> pd.Index:
        """The labels at these integer positions, which may lie outside the axis."""
        steps = np.atleast_1d(np.asarray(steps))
        if steps.dtype.kind not in "iuf" or (steps != np.round(steps)).any():
            raise ValueError(f"steps must be whole numbers, not {steps.tolist()[:5]}")
        steps = steps.astype(np.int64)
        inside = (steps >= 0) & (steps < len(self.labels))
        own = self.labels[np.where(inside, steps, 0)]
        if inside.all():
            return own
        return own.where(inside, _labels_at(steps, self.labels[:1], self._known_step()))

    def comparable(self, labels: Any) -> Any:
        """`labels` as an index of this axis's kind and time zone."""
        labels = _listed(labels)
        if len(labels) == 0:
            return self.labels[:0]
        dated = isinstance(self.labels, pd.DatetimeIndex)
        if dated and self.step and self.step.unit == "month":
            named = self._named_periods(labels, self.step)
            if named is not None:
                return named
        index = as_times(labels)
        if isinstance(index, pd.DatetimeIndex) != dated:
            raise ValueError(
                f"time {show(index[0])} is not a {'date' if dated else 'number'}, as the times "
                f"of the data are: they start at {show(self.labels[0])}"
            )
        if not dated:
            return index
        if index.tz is None:
            return _localize(index, self.labels.tz)
        if self.labels.tz is None:
            raise ValueError(f"time {index[0]} has a time zone and the data have none; drop it")
        return index.tz_convert(self.labels.tz)

    def _named_periods(self, labels: Any, step: Step) -> Any:
        """The labels meant by months such as '2001-03' or, on a yearly axis, by years."""
        texts = [str(label) for label in labels]
        first = self.labels[0]
        if step.size % 12 == 0 and all(re.fullmatch(r"\d{4}", text) for text in texts):
            texts = [f"{text}-{first.month:02}" for text in texts]
        if not all(re.fullmatch(r"\d{4}-(0[1-9]|1[0-2])", text) for text in texts):
            return None
        months = [12 * (int(text[:4]) - first.year) + int(text[5:]) - first.month for text in texts]
        return _labels_at(np.array(months), self.labels[:1], dataclasses.replace(step, size=1))

    def _known_step(self) -> Step:
        if self.step is None:
            raise ValueError(
                f"the data have the one time {show(self.labels[0])}, so the time step is unknown; "
                "give it, as in step='1D'"
            )
        return self.step


def show(label: Any) -> str:
    """A time label as a person would write it."""
    if isinstance(label, pd.Timestamp) and label.time() == datetime.time():
        return str(label.date())
    return str(label)


def as_times(labels: Any) -> Any:
    """Labels as a DatetimeIndex in microseconds, or as an index of numbers."""
    index: Any = pd.Index(_listed(labels))
    if index.hasnans:
        raise ValueError(f"the time at position {np.argmax(index.isna())} is missing")
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    elif index.dtype.kind not in "iufM":
        index = parse_times(index)
    if index.dtype.kind == "M":
        return pd.DatetimeIndex(index, name="time").as_unit("us")
    values = index.to_numpy(dtype=np.float64)
    if np.isinf(values).any():
        raise ValueError("times must be finite")
    whole = (values == np.round(values)).all()
    return pd.Index(index.to_numpy(dtype=np.int64) if whole else values, name="time")


def regular_axis(times: Any, step: Any, max_rows: int) -> tuple[TimeAxis, np.ndarray]:
    """The gap-free axis that holds `times`, and the row of each of them on it.

    `times` may come in any order. `step` is inferred if `None`.
    """
    labels = as_times(times)
    if labels.has_duplicates:
        raise ValueError(f"time {show(labels[labels.duplicated()][0])} appears more than once")
    ordered = labels.sort_values()
    if step is None and len(labels) == 1:
        step = getattr(times, "freq", None)
    inferred = step is None
    step = _infer_step(ordered) if inferred else _given_step(step, ordered)
    rows = TimeAxis(ordered[:1], step).steps_to(labels)
    order = np.sort(rows)
    jumps = np.diff(order)
    if (jumps == 0).any():
        at = np.argmin(jumps)
        raise ValueError(f"times {show(ordered[at])} and {show(ordered[at + 1])} share one step")
    count = int(order[-1]) + 1
    if count == len(labels):
        return TimeAxis(ordered, step), rows
    # A mistyped year leaves a time or two far out at one end.
    ends = [at for at in (0, 1, len(jumps) - 2, len(jumps) - 1) if 0 <= at < len(jumps)]
    stray = [at for at in ends if jumps[at] > 100]
    at = stray[0] if stray else int(np.argmax(jumps))
    if count > max_rows or (inferred and (stray or count > max(1000, 100 * len(labels)))):
        remedy = f"the limit is {max_rows:,}" if count > max_rows else "if it is right, give step="
        raise ValueError(
            f"times jump from {show(ordered[at])} to {show(ordered[at + 1])}, so {len(labels):,} "
            f"times would make {count:,} rows; look for a mistyped date ({remedy})"
        )
    given = np.zeros(count, dtype=bool)
    given[order] = True
    grid = TimeAxis(ordered[:1], step).times_at(np.arange(count))
    return TimeAxis(ordered[np.cumsum(given) - 1].where(given, grid), step), rows


def _listed(labels: Any) -> Any:
    return labels if pd.api.types.is_list_like(labels) and np.ndim(labels) else [labels]


def _wall(index: Any) -> Any:
    """Clock times. Among midnights, a day whose clocks skip midnight counts as starting there."""
    wall = index.tz_localize(None)
    if index.tz is None:
        return wall
    before = (index - pd.Timedelta(1, "us")).tz_localize(None)
    return wall.normalize() if (before.normalize() < wall.normalize()).all() else wall


def _localize(index: Any, zone: Any) -> Any:
    first = np.ones(len(index), dtype=bool)
    return index.tz_localize(zone, ambiguous=first, nonexistent="shift_forward")


def _ticks(index: Any, unit: str) -> np.ndarray:
    """Labels as counts of `unit`."""
    if unit == "number":
        return index.to_numpy()
    if unit == "month":
        return 12 * index.year.to_numpy(dtype=np.int64) + index.month.to_numpy()
    return (_wall(index) if unit == "wall" else index).asi8


def _locate(labels: Any, origin: Any, step: Step | None) -> tuple[np.ndarray, np.ndarray]:
    """The nearest position of each label, and whether it lies there."""
    if step is None:
        return np.zeros(len(labels), dtype=np.int64), np.asarray(labels == origin[0])
    offset = _ticks(labels, step.unit) - _ticks(origin, step.unit)[0]
    steps = np.round(offset / step.size).astype(np.int64)
    if step.unit == "number":
        slack = 0 if offset.dtype.kind == "i" and step.size % 1 == 0 else _ROUNDING
        return steps, np.abs(offset - steps * step.size) <= slack * step.size
    on_grid = np.asarray(_labels_at(steps, origin, step) == labels)
    if step.unit == "month" and step.day in _MID_MONTH:
        on_grid = (offset == steps * step.size) & np.isin(labels.day, _MID_MONTH)
    if step.unit == "month" and (step.size % 12, step.day) == (0, 2) and _mid_year(origin):
        on_grid = (offset == steps * step.size) & (labels.day <= 3)
    return steps, on_grid


def _mid_year(index: Any) -> bool:
    """Whether all dates are at the exact middle of a year, which depends on its length."""
    return bool(((index.month == 7) & (index.day <= 3)).all())


def _labels_at(steps: np.ndarray, origin: Any, step: Step) -> Any:
    ticks = _ticks(origin, step.unit)[0] + steps * step.size
    if step.unit == "number":
        if ticks.dtype.kind == "f":  # so that three steps of 0.1 are labelled 0.3
            ticks = np.round(ticks, 10 - int(np.floor(np.log10(step.size))))
        return pd.Index(ticks, name="time")
    if step.unit == "month":
        month = (ticks - 12 * 1970 - 1).astype("datetime64[M]")
        day = np.minimum(
            month.astype("datetime64[D]") + np.timedelta64(step.day, "D"),
            month + np.timedelta64(1, "M"),
        ) - np.timedelta64(1, "D")
        ticks = day.astype("datetime64[us]").astype(np.int64) + _wall(origin).asi8[0] % _DAY
    index = pd.DatetimeIndex(ticks.astype("datetime64[us]"), name="time")
    if step.unit == "elapsed" and origin.tz is not None:
        return index.tz_localize("UTC").tz_convert(origin.tz)
    return _localize(index, origin.tz)


def _day_of_month(index: Any) -> int | None:
    """The day of the month that these dates share, if they could be monthly."""
    if (np.diff(_ticks(index, "month")) == 0).any():
        return None
    day = 31 if index.is_month_end.all() else int(index.day.max())
    same_hour = np.ptp(_wall(index).asi8 % _DAY) == 0
    if same_hour and (index.day == np.minimum(day, index.days_in_month)).all():
        return day
    if _mid_year(index):
        return 2
    # Climate files stamp each month at its exact middle, which wanders by a day or two.
    even = len(index) > 2 and np.ptp(np.diff(index.asi8)) == 0
    return 15 if np.isin(index.day, _MID_MONTH).all() and not even else None


def _infer_step(index: Any) -> Step | None:
    dated = isinstance(index, pd.DatetimeIndex)
    if len(index) == 1:
        return None if dated else Step("number", 1)
    if not dated and index.dtype.kind == "f":
        return _fractional_step(index)
    day = _day_of_month(index) if dated else None
    units: Any = ["month"] if day else ["elapsed", "wall"] if dated else ["number"]
    sizes = {unit: int(np.gcd.reduce(np.diff(_ticks(index, unit)))) for unit in units}
    unit = units[-1]
    if unit == "wall" and (sizes["wall"] < _DAY or sizes["elapsed"] > sizes["wall"]):
        unit = max(units, key=sizes.__getitem__)
    jumps, size = np.diff(_ticks(index, unit)), sizes[unit]
    natural = size in ((1, 12) if unit == "month" else (1, _DAY))
    if size != _commonest(jumps) and not (natural and np.mean(jumps == size) >= 0.2):
        raise _uneven(index, jumps % _commonest(jumps) != 0)
    return Step(unit, size, day or 1)


def _fractional_step(index: Any) -> Step:
    jumps = np.diff(index.to_numpy())
    single = jumps[jumps < 1.5 * jumps.min()].mean()
    counts = np.round(jumps / single)
    step = Step("number", float(f"{(index[-1] - index[0]) / counts.sum():.10g}"))
    if _commonest(counts) != 1 or not _locate(index, index[:1], step)[1].all():
        raise _uneven(index, np.abs(jumps / np.median(jumps) - 1) > _ROUNDING)
    return step


def _commonest(values: np.ndarray) -> Any:
    distinct, counts = np.unique(values, return_counts=True)
    return distinct[np.argmax(counts)]


class UnevenError(ValueError):
    """The times lie on no even axis."""


def _uneven(index: Any, odd: np.ndarray) -> UnevenError:
    at = int(np.argmax(odd))
    jumps = set(np.diff(index.asi8) % _DAY) if isinstance(index, pd.DatetimeIndex) else set()
    clocks = jumps <= {0, _DAY // 24, 23 * _DAY // 24} and 0 in jumps and len(jumps) > 1
    return UnevenError(
        f"time steps are uneven: {show(index[at])} is followed by {show(index[at + 1])}; correct "
        "the time, or give a step= that fits every time, and those absent become gaps"
        + ("; if these are days across a clock change, give their timezone=" if clocks else "")
    )


def _given_step(step: Any, index: Any) -> Step:
    if isinstance(step, Step):
        return step
    if not isinstance(index, pd.DatetimeIndex):
        if isinstance(step, str) and re.fullmatch(r"\d*\.?\d+", step):
            step = float(step)
        if not isinstance(step, numbers.Real) or not 0 < float(step) < np.inf:
            raise ValueError(f"the times are numbers, so step must be one above 0, not {step!r}")
        size = float(step)
        return Step("number", int(size) if size.is_integer() else size)
    refusal = f"step={step!r} is not an even step of dates, such as '1h', '1D', '7D', 'MS' or 'YS'"
    try:
        offset: Any = to_offset(step)
    except (TypeError, ValueError):
        raise ValueError(refusal) from None
    kind, parts = type(offset).__name__, offset.kwds
    months = {"Month": 1, "Quarter": 3, "Year": 12}.get(re.sub("Begin|End", "", kind), 0)
    months += parts.get("months", 0) + 12 * parts.get("years", 0)
    days = {"Day": 1, "Week": 7}.get(kind, 0) + parts.get("days", 0) + 7 * parts.get("weeks", 0)
    if offset.n > 0 and months > 0:
        day: Any = parts.get("day") or _day_of_month(index) or index.to_list()[0].day
        return Step("month", offset.n * months, day)
    if offset.n > 0 and days > 0:
        return Step("wall", offset.n * days * _DAY)
    if isinstance(offset, pd.offsets.Tick) and offset.nanos >= 1000:
        elapsed = Step("elapsed", offset.nanos // 1000)
        fits = _locate(index, index[:1], elapsed)[1].all()
        return elapsed if fits else Step("wall", elapsed.size)
    raise ValueError(refusal)
