"""Places that each have a time, as the numerical core sees them."""

from typing import Any, Self

import equinox as eqx
import jax
import numpy as np

from stjax.numerics.arrays import is_traced, namespace
from stjax.numerics.parameters import replace
from stjax.space.sites import SiteCovariates, Sites, at_steps
from stjax.time.process import Lags


class Events(Sites):
    """A place and a time for each reading. Readings at one station share an `identity`.

    Attributes:
        time: `(event,)`, from the first time of the fitted data; in days, for dates.
        step: `(event,)` whole steps from that time, or `None` if the times are not evenly spaced.
        span: More than the largest difference of steps, among these and the fitted events.
    """

    time: Any = None
    step: Any = None
    span: int = eqx.field(static=True, default=1)

    @classmethod
    def of(cls, sites: Sites, time: Any, step: Any, span: int) -> Self:
        """Each site at its own time."""
        place = sites.position, sites.identity, sites.covariates, sites.lonlat
        return cls(*place, time=time, step=step, span=span)

    @classmethod
    def mesh(cls, sites: Sites, steps: np.ndarray, length: Any, span: int) -> Self:
        """Every site at each of `steps` in turn. A step lasts `length`."""
        step, site = np.repeat(steps, len(sites)), np.tile(np.arange(len(sites)), len(steps))
        return cls.of(cells_of(sites, site, step), step * length, step, span)

    def places(self) -> Sites:
        return Sites(self.position, self.identity, self.covariates, self.lonlat)

    def take(self, index: Any) -> Self:
        """The events at these positions in the list, which may have any shape."""
        xp = namespace(index)
        return jax.tree.map(lambda leaf: leaf[index] if xp is np else xp.asarray(leaf)[index], self)

    def join(self, other: Sites) -> Self:
        assert isinstance(other, Events)
        join, whole = namespace(self, other).concatenate, super().join(other)
        stepped = self.step is not None and other.step is not None
        step = join([self.step, other.step]) if stepped else None
        return self.of(whole, join([self.time, other.time]), step, max(self.span, other.span))

    def lags(self, other: "Events") -> Lags:
        """`(event, other)` differences of time."""
        elapsed, span = self.time[:, None] - other.time, max(self.span, other.span)
        if self.step is None or other.step is None:
            return Lags(elapsed, None, span)
        return Lags(elapsed, self.step[:, None] - other.step, span, other.step)

    def beside(self, other: Self) -> tuple[Self, Self]:
        """Both with one span, and with steps from 0 or else none."""
        both, span = (self, other), max(self.span, other.span)
        if self.step is None or other.step is None:
            return replace(self, step=None, span=span), replace(other, step=None, span=span)
        first = 0 if is_traced(self.step, other.step) else min(0, *(e.step.min() for e in both))
        here, there = (replace(each, step=each.step - first, span=span) for each in both)
        return here, there


def check_steps(events: Events) -> None:
    """Raise unless a lead can be counted."""
    if events.step is None:
        raise ValueError(
            "predicting some steps ahead needs times that are evenly spaced, for the data and the "
            "targets; for uneven ones, fit the earlier points and predict at the later"
        )


def as_events(sites: Sites, steps: int, length: float) -> Events:
    """Events as they are, or every site at each of so many steps of this `length` in turn."""
    if isinstance(sites, Events):
        return sites
    step, site = divmod(namespace(sites).arange(steps * len(sites)), len(sites))
    return Events.of(cells_of(sites, site, step), step * length, step, steps)


def cells_of(sites: Sites, site: Any, step: Any) -> Sites:
    """Those at these positions, each with the covariates that it has at its own step."""
    timed = {k: at_steps(v.T, step, site) for k, v in sites.covariates.items() if v.ndim == 2}
    fixed = {k: v for k, v in sites.covariates.items() if k not in timed}
    found = replace(sites, covariates=SiteCovariates(fixed)).take(site)
    return replace(found, covariates=SiteCovariates(found.covariates | timed))
