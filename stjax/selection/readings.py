"""What the readings and the offset say before any fit: the families that suit, and the tails."""

import warnings
from typing import NamedTuple

import numpy as np

from stjax.data.readings import Data
from stjax.data.times import show
from stjax.models.encoder import Encoder
from stjax.models.families.names import suggestion
from stjax.selection import screening

_COUNTS = ["negative_binomial", "poisson"]
_MOST_NAMED = 5
_ZEROS = 0.1
"""The share of exact zeros from which they are taken for a floor."""
_HEAVY, _FEWEST = 1.5, 30
"""A standard deviation over this many times the robust one is that of a t with under 3 or so
degrees of freedom; and the readings needed to tell."""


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


def share_of_zeros(data: Data) -> float:
    """In the variable that has the fewest."""
    values = np.asarray(data.cells)
    seen = np.isfinite(values).sum(axis=(0, 1))
    return float(((values == 0).sum(axis=(0, 1)) / np.maximum(seen, 1)).min())


def is_intermittent(data: Data) -> bool:
    """Whether the readings are amounts that are often exactly 0, as rain is."""
    values = np.asarray(data.values)
    enough = np.isfinite(values).sum() >= _FEWEST and np.nanmax(values) > 0
    return bool(enough and np.nanmin(values) == 0 and share_of_zeros(data) >= _ZEROS)


def has_heavy_tails(values: np.ndarray) -> bool:
    """Whether any variable of `(time, site, variable)` has them, after a median polish."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # of rows that are empty
        left = values - np.nanmedian(values, axis=(0, 1))
        # A median of few values leaves many residuals at 0, which would pass for heavy tails.
        for axis in (axis for axis in (0, 1) if values.shape[axis] >= _FEWEST):
            left = left - np.nanmedian(left, axis=axis, keepdims=True)
        robust = 1.4826 * np.nanmedian(abs(left), axis=(0, 1))
        heavy = (np.nanstd(left, axis=(0, 1)) > _HEAVY * robust) & (robust > 0)
    return bool((heavy & (np.isfinite(values).sum(axis=(0, 1)) >= _FEWEST)).any())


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
        "and every prediction, unless the family is 'student_t'. If they are errors or codes, mark "
        "them as missing."
    )
