"""Covariates as 2-D arrays that broadcast against `(time, place)`: floats, or objects for text."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stjax.numerics.arrays import Numbers, as_float, is_traced, namespace


class Coded(NamedTuple):
    """Text as numbers, which can be traced: positions in its sorted `levels`, and NaN for none."""

    codes: Numbers
    levels: np.ndarray

    @classmethod
    def of(cls, text: np.ndarray) -> "Coded":
        codes, levels = pd.factorize(text.ravel(), sort=True)
        return cls(np.where(codes < 0, np.nan, codes).reshape(text.shape), np.asarray(levels))

    def decoded(self) -> "np.ndarray | Coded":
        """The text itself, unless the codes are traced."""
        if is_traced(self.codes):
            return self
        positions = np.nan_to_num(np.asarray(self.codes), nan=-1).astype(np.int64)
        return np.append(self.levels, np.array(None))[positions]

    def among(self, levels: np.ndarray) -> Numbers:
        """The codes for other `levels`. Text that is not among them gets one past the last."""
        xp, found = namespace(self.codes), pd.Index(levels).get_indexer(pd.Index(self.levels))
        table = np.append(np.where(found < 0, len(levels), found), np.nan)
        return xp.asarray(table)[xp.nan_to_num(self.codes, nan=-1).astype(int)]


Column = Numbers | Coded
"""A covariate: numbers, an array of objects for text, or `Coded` for text under a trace."""


def is_text(column: Column) -> bool:
    return isinstance(column, Coded) or column.dtype == object


def missing(column: Column) -> Numbers:
    array = column.codes if isinstance(column, Coded) else column
    return namespace(array).isnan(array) if is_traced(array) else pd.isna(np.asarray(array))


def as_covariate(name: str, column: Any, n_times: int, n_sites: int) -> Numbers:
    """A copy of `column` with shape `(1, site)`, `(time, 1)` or `(time, site)`."""
    array = numbers_or_text(column)
    if array.ndim == 1 and len(array) == n_times == n_sites > 1:
        raise ValueError(
            f"covariate {name!r} could go with times or with sites, as there are {n_times} of "
            f"each; give it shape ({n_times}, 1) for times or (1, {n_sites}) for sites"
        )
    if array.shape in ((n_sites,), (n_times,)):
        array = array[None, :] if len(array) == n_sites else array[:, None]
    if array.shape not in ((1, n_sites), (n_times, 1), (n_times, n_sites)):
        raise ValueError(
            f"covariate {name!r} has shape {array.shape}; it needs ({n_sites},) for sites, "
            f"({n_times},) for times or ({n_times}, {n_sites})"
        )
    return array


def numbers_or_text(column: Any) -> Numbers:
    """Floats with NaN, or objects with `None`, for what is missing."""
    if is_traced(column):
        return as_float(column)
    array = np.asarray(column)
    categorical = isinstance(getattr(column, "dtype", None), pd.CategoricalDtype)
    if array.dtype.kind in "biuf" and not categorical:
        return array.astype(np.float64)
    cells = np.asarray(column, dtype=object).ravel()
    missing = pd.isna(cells)
    kind = pd.api.types.infer_dtype(cells[~missing])
    if not categorical and kind in ("integer", "floating", "mixed-integer-float", "boolean"):
        return np.where(missing, np.nan, cells).astype(np.float64).reshape(array.shape)
    text = [None if absent else str(cell) for cell, absent in zip(cells, missing, strict=True)]
    return np.array(text, dtype=object).reshape(array.shape)


def as_levels(cells: np.ndarray, known: Any) -> np.ndarray:
    """`cells` as text, with each number spelt as the one of the `known` texts that equals it.

    A column of the categories `1`, `2` and `3a` reads as numbers wherever `3a` is absent.
    """
    levels = pd.Series(pd.unique(np.ravel(known)), dtype=object).dropna()
    numbers = pd.Series(pd.to_numeric(levels, errors="coerce")).drop_duplicates(keep=False).dropna()
    spelt = dict(zip(numbers, levels[numbers.index], strict=True))
    codes, distinct = pd.factorize(cells.ravel())
    texts = [
        cell if isinstance(cell, str) else spelt.get(cell, str(cell).removesuffix(".0"))
        for cell in distinct
    ]
    return np.array([*texts, None], dtype=object)[codes].reshape(cells.shape)


def blank(shape: tuple[int, ...], like: np.ndarray) -> np.ndarray:
    """An array of missing entries of the same kind as `like`."""
    return np.full(shape, None if like.dtype == object else np.nan, dtype=like.dtype)


def take(array: Numbers, index: Numbers, axis: int) -> Numbers:
    """Numbers along `axis`, where index -1 gives NaN."""
    xp = namespace(array, index)
    if xp is np and np.array_equal(index, np.arange(array.shape[axis])):
        return array
    present = xp.expand_dims(index >= 0, [other for other in range(array.ndim) if other != axis])
    return xp.where(present, xp.take(xp.asarray(array), xp.maximum(index, 0), axis=axis), np.nan)


def constant_along(cells: np.ndarray, axis: int) -> np.ndarray | None:
    """`cells` with `axis` cut to length 1, if they are constant along it wherever present."""
    present = ~pd.isna(cells)
    first = np.take_along_axis(cells, present.argmax(axis=axis, keepdims=True), axis=axis)
    return first if ((cells == first) | ~present).all() else None


def reduced(cells: np.ndarray) -> np.ndarray:
    """`(time, site)` cells as a site or a time covariate, if they are one."""
    for axis in (0, 1):
        if (constant := constant_along(cells, axis)) is not None:
            return constant
    return cells
