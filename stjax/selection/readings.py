"""What the readings and the offset say before any fit: the families that suit, and outliers."""

from typing import NamedTuple

import numpy as np

from stjax.data.readings import Data
from stjax.data.times import show
from stjax.models.encoder import Encoder
from stjax.models.families.names import suggestion
from stjax.selection import screening

_COUNTS = ["negative_binomial", "poisson"]
_MOST_NAMED = 5


class Offset(NamedTuple):
    """A model's offset, with `values` that broadcast against `(time, site, variable)`."""

    values: np.ndarray
    is_log: bool

    @classmethod
    def of(cls, encoder: Encoder) -> "Offset | None":
        if encoder.model.offset is None:
            return None
        problem = encoder.problem(encoder.origin)
        readings = np.asarray(problem.values)
        values, seen = (
            np.broadcast_to(np.asarray(problem.offset), readings.shape),
            np.isfinite(readings),
        )
        is_log = seen.any() and screening.is_log_offset(
            encoder.model.offset, values[seen], readings[seen]
        )
        return cls(values, bool(is_log))

    def removed_from(self, readings: np.ndarray) -> np.ndarray:
        if self.is_log:
            return readings * np.exp((self.values.min() - self.values).clip(-700))
        return readings - self.values


def families(data: Data, log_offset: bool) -> tuple[list[str], str]:
    """The names of those that suit every variable, and what the readings are that call for them."""
    values = np.asarray(data.values).reshape(-1, len(data.variables))
    if log_offset:
        seen = values[np.isfinite(values)]
        if (seen == seen.round()).all():
            return _COUNTS, "counts, and the offset is a logarithm"
        if seen.min() == 0:
            return ["tweedie"], "amounts with zeros, and the offset is a logarithm"
        return [], ""
    advice = [each for each in map(suggestion, values.T) if each is not None]
    names = {each.family for each in advice}
    if len(advice) < len(data.variables):
        return [], ""
    if names <= set(_COUNTS):
        return _COUNTS, advice[0].reason
    return (list(names), advice[0].reason) if len(names) == 1 else ([], "")


def _cell_name(encoder: Encoder, time: int, site: int, variable: int) -> str:
    data = encoder.origin
    name = encoder.cell_name(data, time, site, variable)
    if not data.index.listed:
        return name
    place = ", ".join(f"{x:g}" for x in data.coords[site])
    sites = data.index.labels.sites
    where = f"({place})" if sites is None else f"station {str(sites[site])!r}"
    when = "" if data.times is None else f" at time {show(data.times[site])}"
    return f"{name}, {where}{when}"


def outliers(encoder: Encoder, offset: Offset | None) -> str | None:
    """A message that names the gross outliers, the largest first, if there are any."""
    problem = encoder.problem(encoder.origin)
    values = np.asarray(problem.values)
    stations = np.broadcast_to(np.asarray(problem.sites.identity), values.shape[:2])
    flagged = np.isfinite(values)
    for scale in [values] if offset is None else [values, offset.removed_from(values)]:
        for variable in range(values.shape[2]):
            seen = np.isfinite(values[..., variable])
            marks = screening.gross_outliers(scale[..., variable][seen], stations[seen])
            flagged[..., variable][seen] &= marks
    if not flagged.any():
        return None
    cells = np.argwhere(flagged)[np.argsort(-abs(values[flagged]), kind="stable")]
    named = [f"{values[*c]:.10g} for {_cell_name(encoder, *c)}" for c in cells[:_MOST_NAMED]]
    if len(cells) > _MOST_NAMED:
        named.append(f"and {len(cells) - _MOST_NAMED:,} more")
    return (
        f"Gross outliers: {'; '.join(named)}. They are fitted as they are, and can sway the choice "
        "and every prediction. If they are errors or codes, mark them as missing; otherwise "
        "consider family='student_t'."
    )
