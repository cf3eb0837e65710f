"""The space-time anisotropy ratios, or speeds, at which neighbours are looked for."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from stjax.models.pairs import covariance
from stjax.numerics import compiling
from stjax.numerics.arrays import Numbers, namespace
from stjax.numerics.parameters import replace
from stjax.solvers.solver import Parts
from stjax.space.events import Events

_PROBES = 2.0 ** np.arange(-6, 14, 0.5)
_EXTREME, _ALIKE, _MOST_SPEEDS = 64.0, 4.0, 3


class Spacing(NamedTuple):
    """The usual distance to the next place, and the usual wait for the next time."""

    distance: float
    wait: float

    @classmethod
    def of(cls, events: Events) -> "Spacing":
        from scipy.spatial import KDTree

        places = np.asarray(events.position)[np.unique(events.identity, return_index=True)[1]]
        some = places[:: len(places) // 500 + 1]
        apart = KDTree(places, balanced_tree=False).query(some, 2)[0][..., 1:]  # pyright: ignore[reportIndexIssue]
        apart = apart[(apart > 0) & np.isfinite(apart)]
        times = np.unique(events.time)
        # Along a track nearly every reading has a time of its own, and places recur only slowly.
        waits = np.diff(times[:: len(times) // 2000 + 1])
        return cls(*(float(np.median(x)) if len(x) else 1.0 for x in (apart, waits)))


def layouts(events: Events, speeds: tuple[float, ...] | Numbers) -> list[Any]:
    """The events as points, in which a unit of time is as long as each of `speeds`."""
    stack = namespace(events, speeds).column_stack
    return [stack([events.position, speed * events.time]) for speed in speeds]


def speeds(parts: Parts, events: Events) -> tuple[float, ...]:
    """The distance that parts readings as much as a unit of time does, for unlike components.

    It is near 0 for a station effect, and very large for a field that is new at each time. The
    first belongs to the component that varies most between near readings. With no components, the
    next place is as far as the next time.
    """
    if not np.ptp(events.time):
        return (0.0,)
    spacing = Spacing.of(events)
    unit, found = spacing.distance / spacing.wait, []
    if parts:
        profiles = _profiles(parts, *_probes(events, spacing))
        found = [_speed(np.asarray(space), np.asarray(time)) for space, time in profiles]
    kept: list[float] = []
    for _, speed in sorted(found, reverse=True):
        if all(max(speed / other, other / speed) >= _ALIKE for other in kept):
            kept.append(speed)
    return tuple(unit * speed for speed in kept[:_MOST_SPEEDS] or [1.0])


def _probes(events: Events, spacing: Spacing) -> tuple[Events, Events, Events]:
    """An event; others ever further from it, from 0; and the same station ever later."""
    row = np.zeros(len(_PROBES) + 1, int)
    same, apart = events.take(row), np.append(0, _PROBES)
    away = np.eye(same.position.shape[1])[0] * spacing.distance * apart[:, None]
    across = replace(same, position=same.position + away, identity=same.identity + 1)
    step = same.step if same.step is None else same.step + (apart > 0) * (events.span > 1)
    return (
        events.take(row[:1]),
        across,
        replace(same, time=same.time + spacing.wait * (apart > 0), step=step),
    )


@compiling.jit
def _profiles(
    parts: Parts, origin: Events, across: Events, later: Events
) -> list[tuple[Array, Array]]:
    def along(part: object, others: Events) -> Array:
        found = covariance([part], others, origin)  # pyright: ignore[reportArgumentType]
        return jnp.trace(found.reshape(len(others), -1, found.shape[1]), axis1=1, axis2=2)

    return [(along(part, across), along(part, later)[:2]) for part in parts]


def _speed(space: np.ndarray, time: np.ndarray) -> tuple[tuple[bool, float], float]:
    """A component's importance, and its speed in spacings; rounded, so that it seldom changes."""
    if not time[0] > 0:
        return (False, 0.0), 1.0
    lost = 1 - abs(time[1]) / time[0]
    if lost < 1e-12 or space[0] < 1e-3 * time[0]:
        return (False, time[0] * (lost + 1e-3)), 1 / _EXTREME
    equal = _PROBES[np.argmax(np.append(1 - space[1:-1] / space[0] >= lost * 0.99, True))]
    near = time[0] - space[1:][_PROBES == 1][0]
    return (True, near), float(np.clip(equal, 1 / _EXTREME, _EXTREME))
