"""Time labels as the numbers that covariances and trends take."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stjax.data.times import Step, TimeAxis, regular_axis
from stjax.numerics.arrays import Numbers, namespace

CALENDAR = ("year", "month", "dayofyear", "dayofweek", "hour")
"""The covariates that dates give by themselves."""

_DAY = pd.Timedelta(days=1)
_MEAN_MONTH = 365.2425 / 12
_MOST_STEPS = 100_000


class Times(NamedTuple):
    """Times as numbers, in arrays of one shape.

    Attributes:
        elapsed: Since the clock's first time: in days for dates, and otherwise in their own unit.
        position: The same in the clock's steps, if it has any; otherwise `elapsed` again.
        step: `position`, if every time is a whole number of steps from the first; else `None`.
        reading: What the local calendar reads: days since 1970 for dates, else the number itself.
    """

    elapsed: Numbers
    position: Numbers
    step: Numbers | None
    reading: Numbers

    def reshape(self, *shape: int) -> "Times":
        return Times(*(None if array is None else array.reshape(shape) for array in self))  # pyright: ignore[reportArgumentType]

    def whole_steps(self) -> Numbers | None:
        """`step` as integers."""
        return None if self.step is None else namespace(self.step).round(self.step).astype(int)


class Clock(NamedTuple):
    """Measures times from the first of the fitted data.

    Attributes:
        axis: Starts at that time. It has a step only if the data lie on an even axis.
        length: Of a step: in days for dates, with every month as the mean month. For uneven times,
            a tenth of their period unless a step was given.
        by_steps: Whether whole steps all count as equally long, as they do on a grid.
    """

    axis: TimeAxis
    length: float
    by_steps: bool

    @classmethod
    def of_grid(cls, axis: TimeAxis) -> "Clock":
        return cls(axis, _step_length(axis.step), True)

    @classmethod
    def of(cls, times: pd.Index, step: Any = None) -> "Clock":
        """For times in any order. An even axis is looked for, of this `step` if one is given."""
        distinct = times.unique().sort_values()
        given = None if step is None else regular_axis(distinct[:1], step, 1)[0].step
        try:
            axis = regular_axis(distinct, step, _MOST_STEPS)[0]
        except ValueError:
            axis = None
        # A Panel forgives times that are nearly even, but these would be moved.
        if axis is not None and (step is not None or _exactly_on(axis, distinct)):
            return cls(axis, _step_length(axis.step), False)
        tenth = float(_since(distinct[-1:], distinct[0])[0]) / 10
        return cls(TimeAxis(distinct[:1], None), _step_length(given) if given else tenth, False)

    @property
    def unit(self) -> float:
        """How long one unit of `Times.position` is."""
        return 1.0 if self.axis.step is None else self.length

    def measure(self, labels: Any) -> Times:
        """Time labels as vectors of numbers."""
        index, times = pd.factorize(self.axis.comparable(labels))
        elapsed = position = _since(times, self.axis.labels[0])
        steps, on_axis = self.axis.locate(times)
        if self.axis.step is not None:
            position, between = steps.astype(float), np.flatnonzero(~on_axis)
            if len(between):
                nearest = self.axis.times_at(steps[between])
                position[between] += _since(times[between], nearest) / self.length
            elapsed = position * self.length if self.by_steps else elapsed
        if isinstance(times, pd.DatetimeIndex):
            reading = _since(times.tz_localize(None), pd.Timestamp(0))
        else:
            reading = np.asarray(times, dtype=float)
        position = position[index]
        return Times(elapsed[index], position, position if on_axis.all() else None, reading[index])

    def periods(self, times: Times) -> np.ndarray:
        """The number of the step in which each time falls."""
        found = np.floor(times.elapsed / self.length + 1e-9) if times.step is None else times.step
        return np.asarray(found).astype(int)

    def after(self, last: Any, count: int) -> pd.Index:
        """`count` times, a step apart, that follow `last`."""
        ahead, step = 1 + np.arange(count), self.measure(last).step
        if step is not None and (self.axis.step is not None or self.length == 1):
            return self.axis.times_at(step[0] + ahead)
        unit: Any = _DAY if isinstance(last, pd.Timestamp) else 1
        return self.axis.comparable([last + k * self.length * unit for k in ahead])


def calendar(name: str, days: Numbers) -> Numbers:
    """One of `CALENDAR`, from days since 1970, by Hinnant's `civil_from_days`."""
    xp = namespace(days)
    hours = xp.floor(24 * days + 1e-7)
    day = xp.floor(hours / 24).astype(int)
    if name in ("hour", "dayofweek"):
        return hours % 24 if name == "hour" else (day + 3) % 7 * 1.0
    # Counted from 1 March of the year 0, a leap day ends its year, and eras last 400 years.
    era, of_era = divmod(day + 719_468, 146_097)
    years = (of_era - of_era // 1460 + of_era // 36_524 - of_era // 146_096) // 365
    from_march = of_era - (365 * years + years // 4 - years // 100)
    month, early = (5 * from_march + 2) // 153, from_march >= 306
    year = years + 400 * era + early
    if name == "dayofyear":
        leap = (year % 4 == 0) & ((year % 100 != 0) | (year % 400 == 0))
        return xp.where(early, from_march - 305, from_march + 60 + leap) * 1.0
    return (year if name == "year" else (month + 2) % 12 + 1) * 1.0


def _step_length(step: Step | None) -> float:
    if step is None:
        return 1.0
    if step.unit in ("number", "month"):
        return float(step.size) * (_MEAN_MONTH if step.unit == "month" else 1)
    return step.size / 86_400e6


def _since(times: Any, start: Any) -> np.ndarray:
    elapsed = times - start
    return np.asarray(elapsed / _DAY if elapsed.dtype.kind == "m" else elapsed, dtype=float)


def _exactly_on(axis: TimeAxis, times: pd.Index) -> bool:
    if axis.step is None or axis.step.unit != "number":
        return True
    return np.allclose((times - axis.labels[0]) / axis.step.size, axis.steps_to(times), 0, 1e-5)
