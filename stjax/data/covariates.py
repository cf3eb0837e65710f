"""Covariates as 2-D arrays that broadcast against `(time, site)`: float64, or objects for text."""

from typing import Any

import numpy as np
import pandas as pd

from stjax.numerics.arrays import is_traced


def as_covariate(name: str, column: Any, n_times: int, n_sites: int) -> np.ndarray:
    """A copy of `column` with shape `(1, site)`, `(time, 1)` or `(time, site)`."""
    if is_traced(column):
        raise ValueError(f"covariate {name!r} is traced; covariates must be concrete arrays")
    array = _numbers_or_text(column)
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


def _numbers_or_text(column: Any) -> np.ndarray:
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


def take(array: np.ndarray, index: np.ndarray, axis: int) -> np.ndarray:
    """Entries along `axis`, where index -1 gives a missing one."""
    taken = np.take(array, index, axis=axis)
    np.moveaxis(taken, axis, 0)[index < 0] = blank((), array)
    return taken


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
