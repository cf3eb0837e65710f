"""Matching pandas, xarray and masked arrays to times, sites and variables by their labels.

Row numbers are no labels: an unnamed axis that counts 0, 1, ... goes by position.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

_DIMS = {
    "time": ("time", "times", "date", "datetime", "valid_time", "t"),
    "site": ("site", "sites", "station", "stations", "station_id", "location", "id"),
    "variable": ("variable", "variables"),
}


class Axis(NamedTuple):
    """What one axis of an array is to be matched to.

    Attributes:
        kind: `"time"`, `"site"` or `"variable"`.
        labels: `None` takes the array's axis as it comes.
        rows: The index of the table that the labels came from, which its other columns share.
        convert: Makes an index comparable with `labels`, or raises ValueError.
        renames: Whether `labels` may be new names for an axis that shares none with them.
    """

    kind: str
    labels: pd.Index | None = None
    rows: pd.Index | None = None
    convert: Callable[[Any], pd.Index] | None = None
    renames: bool = False

    def find(self, own: pd.Index) -> np.ndarray:
        """For each label, its first position in `own`, or -1."""
        if self.labels is None:
            return np.zeros(0, dtype=int)
        if self.convert is None:
            return _first(_texts(own), _texts(self.labels))
        try:
            return _first(self.convert(own), self.labels)
        except (ValueError, TypeError):
            if _is_dated(own) and _is_dated(self.labels):
                raise
            return np.full(len(self.labels), -1)

    def positions(self, own: pd.Index, what: str, partial: bool) -> np.ndarray | None:
        """Where each label stands in `own`, or `None` to take the axis as it comes."""
        if self.labels is None or (self.rows is not None and own.equals(self.rows)):
            return None
        shared = _first(own, self.rows) if self.rows is not None and self.rows.is_unique else None
        shared = shared if shared is not None and (shared >= 0).all() else None
        if is_unlabelled(own) and (own.name is None or (self.find(own) < 0).any()):
            return shared if len(own) == len(self.labels) and self._shares_rows() else None
        found = self.find(own)
        if (found < 0).any() or is_unlabelled(self.labels):
            found = found if shared is None else shared
        if (found < 0).any() and self._goes_by_position(own, bool((found >= 0).any()), what):
            return None
        if own.has_duplicates:
            raise ValueError(f"{self.kind} {str(own[own.duplicated()][0])!r} is twice in {what}")
        unknown = len(own) - (found >= 0).sum()
        # Labels that are left over on both sides are more likely misspelt than absent.
        if (found < 0).any() and (not partial or (unknown and self.kind != "time")):
            raise self._absent(own, int(np.argmin(found)), what)
        return found

    def _shares_rows(self) -> bool:
        return self.rows is not None and _is_row_numbers(self.rows)

    def _goes_by_position(self, own: pd.Index, overlaps: bool, what: str) -> bool:
        assert self.labels is not None
        nameless = is_unlabelled(self.labels) and (self.rows is None or self._shares_rows())
        if len(own) == len(self.labels):
            if _is_row_numbers(own) and (nameless or not overlaps):
                return True
            if not overlaps and (nameless or self.renames):
                return True
        if not overlaps and len(own) > 1:
            raise self._absent(own, 0, what)
        return not overlaps and _is_row_numbers(own)

    def _absent(self, own: pd.Index, at: int, what: str) -> ValueError:
        assert self.labels is not None
        some = ", ".join(repr(str(label)) for label in own[:4])
        some += ", ..." if len(own) > 4 else ""
        return ValueError(
            f"{self.kind} {str(self.labels[at])!r} is not among the labels of {what} ({some}); "
            "correct them, or give a plain array to go by position"
        )


def is_labelled(thing: Any) -> bool:
    """Whether `thing` is a pandas or an xarray object with axes."""
    return isinstance(thing, pd.Series | pd.DataFrame) or hasattr(thing, "indexes")


def is_unlabelled(index: pd.Index) -> bool:
    """Whether `index` only counts from 0."""
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))


def has_names(index: pd.Index) -> bool:
    """Whether `index` names its entries, rather than numbering the rows of some table."""
    return not (_is_row_numbers(index) or is_unlabelled(index) or index.nlevels > 1)


def unmasked(array: Any) -> Any:
    """`array` with NaN, or `None` for text, in its masked cells. Rows may be masked one by one."""
    if isinstance(array, list | tuple) and any(map(np.ma.isMaskedArray, array)):
        return np.array([unmasked(row) for row in array])
    if not np.ma.isMaskedArray(array):
        return array
    if array.dtype.kind in "biuf":
        return np.ma.filled(array.astype(np.float64), np.nan)
    return np.where(np.ma.getmaskarray(array), np.array(None), array.data.astype(object))


def indexes(thing: Any, axes: Sequence[Axis]) -> dict[str, pd.Index]:
    """The labels that `thing` has along each kind of axis."""
    if not is_labelled(thing):
        return {}
    _, own = _parts(thing)
    roles = _roles(own, axes)
    return {} if roles is None else {axes[r].kind: own[d][1] for d, r in enumerate(roles)}


def arrange(thing: Any, axes: Sequence[Axis], what: str, *, partial: bool = False) -> Any:
    """`thing` as an array over `axes`, in their order, with length 1 along those that it lacks.

    Anything whose labels say nothing comes back in its own shape. With `partial`, a label that
    `thing` lacks gives a missing entry instead of an error.
    """
    thing = pd.Series(thing) if isinstance(thing, Mapping) and not is_labelled(thing) else thing
    if not is_labelled(thing):
        return unmasked(thing)
    array, own = _parts(thing)
    if (roles := _roles(own, axes)) is None:
        return array
    for dim, role in enumerate(roles):
        axis, index = axes[role], own[dim][1]
        # A table of one column may call it anything.
        lone = dim > 0 and len(index) == 1 and not _is_dated(index)
        if lone and not (axis.find(index) >= 0).any():
            continue
        if (found := axis.positions(index, what, partial)) is not None:
            array = np.take(array, found, axis=dim)
            if (found < 0).any():
                array = array.astype(float if array.dtype.kind in "biuf" else object)
                np.moveaxis(array, dim, 0)[found < 0] = np.nan
    lacking = [role for role in range(len(axes)) if role not in roles]
    return np.expand_dims(array.transpose(np.argsort(roles)), lacking)


def _parts(thing: Any) -> tuple[np.ndarray, list[tuple[Any, pd.Index]]]:
    """The cells, and the name and labels of each axis."""
    if isinstance(thing, pd.Series) and thing.index.nlevels == 2:
        thing = thing.unstack()
    if isinstance(thing, pd.Series | pd.DataFrame):
        cells = thing.to_numpy()
        if cells.dtype == object:
            cells = np.where(pd.isna(cells), np.array(np.nan, dtype=object), cells)
        return cells, [(index.name, index) for index in thing.axes]
    if hasattr(thing, "data_vars"):
        thing = thing.to_dataarray("variable").transpose(..., "variable")
    own = [(dim, thing.indexes.get(dim, pd.RangeIndex(n))) for dim, n in thing.sizes.items()]
    return thing.to_numpy(), own


def _roles(own: list[tuple[Any, pd.Index]], axes: Sequence[Axis]) -> list[int] | None:
    """Which of `axes` each axis is: by its name, else by its labels, else by its place."""
    if not 0 < len(own) <= len(axes):
        return None
    clues: list[Callable[[Any, pd.Index, Axis], Any]] = [
        lambda name, index, axis: str(name).lower() in _DIMS[axis.kind],
        lambda name, index, axis: axis.kind == "time" and _is_dated(index),
        lambda name, index, axis: has_names(index) and (axis.find(index) >= 0).any(),
    ]
    if len(own) == 1:
        clues += [
            lambda name, index, axis: axis.labels is not None and len(axis.labels) == len(index),
            lambda name, index, axis: axis.kind == "site" and index.dtype.kind == "O",
            lambda name, index, axis: not is_unlabelled(index) and (axis.find(index) >= 0).any(),
        ]
    roles: dict[int, int] = {}
    for clue in clues:
        for dim in (dim for dim in range(len(own)) if dim not in roles):
            free = [role for role in range(len(axes)) if role not in roles.values()]
            if len(fitting := [role for role in free if clue(*own[dim], axes[role])]) == 1:
                roles[dim] = fitting[0]
    if len(own) == 1 < len(axes) and not roles:
        return None
    rest = (role for role in range(len(axes)) if role not in roles.values())
    return [roles[dim] if dim in roles else next(rest) for dim in range(len(own))]


def _first(own: pd.Index, wanted: pd.Index) -> np.ndarray:
    kept = np.flatnonzero(~own.duplicated())
    return np.append(kept, -1)[own.to_flat_index()[kept].get_indexer(wanted.to_flat_index())]


def _texts(index: pd.Index) -> pd.Index:
    """7 and 7.0 both find '7', but not '007'."""
    whole = index.dtype.kind == "f"
    return pd.Index([str(x).removesuffix(".0") if whole else str(x) for x in index], dtype=object)


def _is_row_numbers(index: pd.Index) -> bool:
    return index.dtype.kind in "iu" and index.name is None


def _is_dated(index: pd.Index) -> bool:
    return index.inferred_type in ("datetime64", "datetime", "date", "period")
