"""The points that a fit has seen."""

from typing import Any

import numpy as np
import pandas as pd

from stjax.data.points import Points
from stjax.data.times import show
from stjax.models.point_encoder import number_places
from stjax.posterior.history import History


class PointHistory(History):
    """All the points are held as one set, in `latest`."""

    latest: Any

    def __init__(self, points: Any) -> None:
        self.latest, self.offset, self.steps = points, 0, 1

    @property
    def whole(self) -> Any:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.latest

    def describe(self, origin: Any, observed: int) -> str:
        data = self.latest
        places = number_places(np.asarray(data.coords), data.lonlat).max() + 1
        facts = [", ".join(data.variables), f"{observed} scattered readings at {places} places"]
        if data.times is not None:
            facts.append(f"times from {show(data.times.min())} to {show(data.times.max())}")
        facts += ["distances in km"] * data.lonlat
        return "; ".join(facts + ["lags in days"] * isinstance(data.times, pd.DatetimeIndex))

    def future_times(self, steps: int) -> pd.Index:
        data = self.latest
        if data.times is None:
            raise ValueError("the data have no times, so there is nothing to forecast")
        return data.clock.after(data.times.max(), steps)

    def with_rows(self, rows: Any) -> "PointHistory":
        if not isinstance(rows, Points):
            raise TypeError(f"a fit to Points is updated with Points, not {type(rows).__name__}")
        return PointHistory(self.latest.append(rows))
