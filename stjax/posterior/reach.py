"""Noticing targets that lie far from the network, or that seem to be in other units."""

import warnings

import numpy as np

from stjax.data.index import Index
from stjax.data.unplaced import UNPLACED
from stjax.posterior.distributions import PredictionWarning
from stjax.space.sites import local_frame, to_cartesian

_FAR = 3
"""How many widths of the network a target may lie beyond it without a warning."""


def warn_if_far(places: Index, data: Index) -> None:
    """Warn of such targets, naming the slip that would explain them if there is one."""
    targets, stations = np.asarray(places.coords), np.asarray(data.coords)
    if data.coord_names == UNPLACED or not np.ptp(stations, axis=0).any():
        return
    beyond = _widths_beyond(targets, data)
    slips = {"their coordinates were swapped": targets[:, ::-1]}
    if not data.lonlat:
        factors = {"1000": 1000, "3.28, as for feet and metres": 1 / 0.3048}
        for name, factor in factors.items():
            slips[f"they were multiplied by {name}"] = targets * factor
            slips[f"they were divided by {name}"] = targets / factor
    mending = [slip for slip, moved in slips.items() if _widths_beyond(moved, data).max() < 0.25]
    if beyond.max() > _FAR or (mending and beyond.min() > 1):
        at, far = int(beyond.argmax()), int((beyond > min(_FAR, beyond.max() / 2)).sum())
        degrees = not data.lonlat and (abs(targets) <= 360).all() and abs(stations).max() > 360
        sites, hint = places.labels.sites, " They look like degrees." if degrees else ""
        name = f"row {at}" if sites is None else repr(str(sites[at]))
        hint = f" They would lie among the stations if {mending[0]}." if mending else hint
        message = (
            f"{far} of {len(targets)} targets lie far outside the stations: "
            f"{name}, at ({', '.join(f'{x:g}' for x in targets[at])}), is "
            f"{beyond[at]:,.0f} times the network's width away, where a prediction is little but "
            f"the trend.{hint} Check their units and projection."
        )
    elif "they were multiplied by 1000" in mending and _spread(targets) > _spread(stations) / 4000:
        message = (
            "The targets fill a thousandth of the network's width, and would cover it if they "
            "were multiplied by 1000. Check their units."
        )
    else:
        return
    warnings.warn(message, PredictionWarning, stacklevel=2)


def _spread(coords: np.ndarray) -> float:
    return float(np.linalg.norm(np.ptp(coords, axis=0)))


def _widths_beyond(targets: np.ndarray, data: Index) -> np.ndarray:
    """Each target's distance from the box around the stations, in diagonals of that box."""
    stations = np.asarray(data.coords)
    if data.lonlat:
        frame = local_frame(stations)
        targets, stations = to_cartesian(targets, frame), to_cartesian(stations, frame)
    outside = targets - targets.clip(stations.min(axis=0), stations.max(axis=0))
    return np.linalg.norm(outside, axis=1) / max(_spread(stations), 1e-100)
