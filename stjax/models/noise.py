"""`Noise`: the variance of each reading's independent error, and what it varies over."""

from typing import Literal, NamedTuple

from jaxtyping import Float

from stjax.models.model import Model
from stjax.numerics.arrays import Numbers, namespace
from stjax.numerics.parameters import is_off

Varying = Literal["variable", "site", "reading"]


class Noise(NamedTuple):
    """An estimated variance plus a known one.

    Attributes:
        estimated: `(variable,)`, `(station, variable)`, or `0.0` if it is switched off.
        known: `(time or 1, site or 1, variable or 1)`, or `None`. The variances of the
            pseudo-readings that stand for a family's readings are among these.
    """

    estimated: Numbers | float
    known: Numbers | None

    @classmethod
    def of(cls, model: Model, known: Numbers | None) -> "Noise":
        """For a bound model."""
        return cls(model.noise, known)

    @property
    def is_off(self) -> bool:
        return is_off(self.estimated) and self.known is None

    @property
    def by_station(self) -> bool:
        """Whether each station's variance is a parameter."""
        return getattr(self.estimated, "ndim", 0) == 2

    @property
    def varies_by(self) -> Varying:
        """The finest of these among which it differs."""
        times, sites = (1, 1) if self.known is None else self.known.shape[:2]
        if times > 1:
            return "reading"
        return "site" if sites > 1 or self.by_station else "variable"

    @property
    def is_one_parameter(self) -> bool:
        """Whether nothing but one estimated variance for each variable makes it up."""
        return self.known is None and not self.by_station

    def at(self, station: Numbers) -> Float[Numbers, "#time #site #variable"] | float:
        """At places with these station numbers, or `0.0` if it is off.

        A new station has the mean of the stations' variances.
        """
        own = self.estimated
        if isinstance(own, float | int):
            return own if self.known is None else self.known
        if self.by_station:
            xp = namespace(own, station)
            fitted = (station < len(own))[:, None]
            own = xp.where(fitted, xp.asarray(own)[station.clip(0, len(own) - 1)], own.mean(axis=0))
        own = own.reshape((1,) * (3 - own.ndim) + own.shape)
        return own if self.known is None else own + self.known
