"""Putting times in the zone that the user gave."""

from typing import Any

import numpy as np
import pandas as pd


def in_zone(times: Any, zone: Any, where: str, sites: np.ndarray | None = None) -> Any:
    """`times` converted to `zone`, or taken as its clock times if they have no zone."""
    if zone is None:
        return times
    if not isinstance(times, pd.DatetimeIndex):
        raise ValueError(f"timezone= was given, but the times in {where} are numbers")
    if times.tz is not None:
        return times.tz_convert(zone)
    if times.is_normalized:  # days, even where the clocks skip or repeat midnight
        return times.tz_localize(
            zone, ambiguous=np.ones(len(times), bool), nonexistent="shift_forward"
        )
    plain = times.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    if not plain.hasnans:
        return plain
    rows = pd.DataFrame({"time": times, "site": 0 if sites is None else sites})
    first = ~rows.duplicated().to_numpy()
    local = times.tz_localize(zone, ambiguous=first, nonexistent="NaT")
    if local.hasnans:
        raise ValueError(
            f"{where}: the time {times[local.isna()][0]} does not exist in {zone}, as the clocks "
            "went forward; if the logger kept standard time, give its offset as timezone='+01:00'"
        )
    # Only the order of the rows tells the two passes through the repeated hour apart.
    twice = plain.isna()
    backward = pd.Series(local).groupby(rows["site"]).diff() < pd.Timedelta(0)
    if twice.any() and backward.any():
        raise ValueError(
            f"{where}: the time {times[twice][0]} happens twice in {zone}, and the rows are not in "
            "order of time; sort them, or write the times with their UTC offsets"
        )
    return local
