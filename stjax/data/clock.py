"""Time labels as the numbers that covariances take."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stjax.data.times import Step, TimeAxis, regular_axis

_DAY = pd.Timedelta(days=1)
_MEAN_MONTH = 365.2425 / 12
_MOST_STEPS = 100_000


def step_length(step: Step | None) -> float:
    """In days, for dates. Every month counts as the mean month."""
    if step is None:
        return 1.0
    if step.unit in ("number", "month"):
        return float(step.size) * (_MEAN_MONTH if step.unit == "month" else 1)
    return step.size / 86_400e6


class Clock(NamedTuple):
    """Measures times from the first of the fitted data: in days for dates, else in their own unit.

    Attributes:
        axis: Starts at that time. It has a step only if the data lie on an even axis.
        length: Of a step. For uneven times, a tenth of their period unless a step was given.
        by_steps: Whether whole steps are all equally long, as the solvers of a Panel have them.
    """

    axis: TimeAxis
    length: float
    by_steps: bool

    @classmethod
    def of_panel(cls, axis: TimeAxis) -> "Clock":
        return cls(axis, step_length(axis.step), True)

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
        if axis is not None and _lie_on(axis, distinct, exactly=step is None):
            return cls(axis, step_length(axis.step), False)
        uneven = cls(TimeAxis(distinct[:1], None), step_length(given), False)
        tenth = float(uneven.measure(distinct[-1:])[0][0]) / 10
        return uneven if given else uneven._replace(length=tenth)

    def measure(self, times: Any) -> tuple[np.ndarray, np.ndarray | None]:
        """The time since the start; and that in whole steps, or `None` if it is not."""
        index, times = pd.factorize(self.axis.comparable(times))
        elapsed = times - self.axis.labels[0]
        elapsed = np.asarray(elapsed / _DAY if elapsed.dtype.kind == "m" else elapsed, dtype=float)
        if not _lie_on(self.axis, times, exactly=False):
            return elapsed[index], None
        steps = self.axis.steps_to(times)
        return (steps * self.length if self.by_steps else elapsed)[index], steps[index]

    def span(self, *steps: np.ndarray | None) -> int:
        """How many steps the data and these cover together."""
        ends = [end for some in steps if some is not None for end in (some.min(), some.max())]
        return int(np.ptp([0, len(self.axis.labels) - 1, *ends])) + 1

    def periods(self, elapsed: Any, steps: Any) -> np.ndarray:
        """From the results of `measure`: the number of the step in which each time falls."""
        return np.floor(elapsed / self.length + 1e-9).astype(int) if steps is None else steps

    def after(self, last: Any, count: int) -> pd.Index:
        """`count` times, a step apart, that follow `last`."""
        ahead, steps = 1 + np.arange(count), self.measure(last)[1]
        if steps is not None and (self.axis.step is not None or self.length == 1):
            return self.axis.times_at(steps[0] + ahead)
        unit: Any = _DAY if isinstance(last, pd.Timestamp) else 1
        return self.axis.comparable([last + k * self.length * unit for k in ahead])


def _lie_on(axis: TimeAxis, times: Any, *, exactly: bool) -> bool:
    try:
        steps = axis.steps_to(times)
    except ValueError:
        return False
    if not exactly or axis.step is None or axis.step.unit != "number":
        return True
    return bool(np.allclose((times - axis.labels[0]) / axis.step.size, steps, 0, 1e-5))
