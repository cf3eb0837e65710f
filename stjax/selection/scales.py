"""The transforms, floors and families that the readings allow, as arguments of `Model`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from stjax.data.readings import Data
from stjax.estimation.estimator import Options
from stjax.models.model import Model
from stjax.models.transforms import as_transform
from stjax.selection import readings
from stjax.solvers.neighbours.solver import as_neighbours

Scales = dict[str, dict[str, Any]]

RAIN = "a power with a floor at 0"
STUDENT = "Student's t"


class Offer(NamedTuple):
    """The candidates by name, of which the first is tried whatever it costs, and why these."""

    scales: Scales
    reason: str = ""


class Menu(NamedTuple):
    """What is known before any fit.

    Attributes:
        model: Has what the user `stated`.
        affordable: Whether a full fit with these arguments of `Model` is within the budget.
    """

    data: Data
    model: Model
    stated: dict[str, Any]
    options: Options
    offset: readings.Offset | None
    outliers: bool
    affordable: Callable[[dict[str, Any]], bool]

    @property
    def _least(self) -> float:
        return float(np.nanmin(self.data.values))

    @property
    def _log_offset(self) -> bool:
        return self.offset is not None and self.offset.is_log

    @property
    def _own_scale(self) -> bool:
        """Known variances, offsets and given values are on a scale that the user has in mind."""
        model = self.model
        return bool(model.known_variance or model.offset is not None or self.options.fixed)

    @property
    def _takes_pseudo_readings(self) -> bool:
        return self.options.method == "ml" and as_neighbours(self.options.solver) is None

    @property
    def _takes_family(self) -> bool:
        gaussian = "family" in self.stated or self.model.known_variance
        return not gaussian and self.options.method == "ml"

    def offer(self) -> Offer:
        if self.model.family is not None or "transform" in self.stated:
            return Offer({"as given": {}})
        if self.model.floor is not None:
            return Offer(self._above_the_floor(self.model.floor))
        families, reason = readings.families(self.data, self._log_offset)
        named: Scales = {f"the {name} family": {"family": name} for name in families}
        described = f"The readings are {reason}. "
        # A log offset needs a log link, and readings of 0 have one only through a family.
        if self._log_offset and self._least == 0:
            if named and self._takes_family:
                return Offer(named, described)
            raise ValueError(
                f"the offset {self.model.offset!r} is a logarithm, and the readings hold zeros, so "
                "they need a family with a log link, such as family='negative_binomial'; to add "
                "the offset to the readings as they are, give transform=None"
            )
        named = named if self._takes_family and self._takes_pseudo_readings else {}
        rain = self._rain() if families in ([], ["tweedie"]) else {}
        if not (suited := rain | named):
            return self._gaussian("")
        if not self.affordable(next(iter(suited.values()))):
            kind = "A floor at 0" if rain else "A family"
            return self._gaussian(f"{kind} would suit the readings, but exceed the budget. ")
        if families:
            return Offer(suited, described)
        share = readings.share_of_zeros(self.data)
        return Offer(self._transforms() | rain, f"The readings are 0 in {share:.0%} of cells. ")

    def _above_the_floor(self, floor: float) -> Scales:
        if floor < 0 or self._own_scale:
            logs = self._log_offset and floor > 0
            return {"logarithms": {"transform": "log"}} if logs else {"no transform": {}}
        return {f"a power with a floor at {floor:g}": {"transform": "boxcox"}}

    def _rain(self) -> Scales:
        barred = "floor" in self.stated or self.options.approximation == "laplace"
        if barred or self._own_scale or not self._takes_pseudo_readings:
            return {}
        wanted = readings.is_intermittent(self.data)
        return {RAIN: {"transform": "boxcox", "floor": 0.0}} if wanted else {}

    def _transforms(self) -> Scales:
        scales: Scales = {"no transform": {"transform": None}}
        if not self._own_scale and self._least >= 0:
            scales["square roots"] = {"transform": "sqrt"}
        if not self._own_scale and self._least > 0:
            scales["logarithms"] = {"transform": "log"}
        return scales

    def _gaussian(self, reason: str) -> Offer:
        if self._log_offset:
            scales: Scales = {"logarithms": {"transform": "log"}}
            return Offer(scales, f"{reason}The offset is a logarithm. ")
        scales = self._transforms()
        if reason or not (self._takes_family and self._takes_pseudo_readings):
            return Offer(scales, reason)
        if self.outliers or all(self._heavy(**scale) for scale in scales.values()):
            return Offer(scales | {STUDENT: {"family": "student_t"}}, "The tails are heavy. ")
        return Offer(scales)

    def _heavy(self, transform: str | None) -> bool:
        values = as_transform(transform).forward(np.asarray(self.data.cells))
        values = values if self.offset is None else self.offset.removed_from(values)
        return readings.has_heavy_tails(values)
