"""Matching weight matrices whose axes are labelled, to each other and to the data's sites."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from stjax.data.labels import listing

Names = tuple[str, ...]


def as_names(labels: Iterable[Any]) -> Names:
    return tuple(map(str, labels))


def is_numbering(names: Names) -> bool:
    """Whether they are 0, 1, ..., which sites with no names get."""
    return names == as_names(range(len(names)))


def _keys(names: Names) -> pd.Index:
    """A file gives the code 01001 as text in its header, and as the number 1001 in a column."""
    plain = pd.Index([name.removesuffix(".0").lstrip("0") for name in names])
    return plain if plain.is_unique else pd.Index(names)


def positions(own: Names, wanted: Names, what: str) -> np.ndarray | None:
    """Where each of the `wanted` names, those of `what`, is among the weights' `own`.

    It is `None` if some are absent, but nothing says that the two orders differ.
    """
    keys = pd.Index(own)
    if not keys.is_unique:
        if own == wanted:
            return np.arange(len(own))
        raise ValueError(f"the weights name {listing(keys[keys.duplicated()])} more than once")
    places = keys.get_indexer(pd.Index(wanted))
    if (places < 0).any():
        places = _keys(own).get_indexer(_keys(wanted))
    if (places >= 0).all():
        return places
    if len(own) == len(wanted) and ((places < 0) | (places == np.arange(len(own)))).all():
        return None
    absent = [name for name, place in zip(wanted, places, strict=True) if place < 0]
    raise ValueError(
        f"the weights have no row and column for {listing(absent)}, of {what}; label both axes "
        "with the sites' names, or give an array in the order of the data's sites"
    )


def _axes(matrix: Any) -> list[Names | None]:
    """The names of the rows and of the columns, where a DataFrame or a DataArray has them."""
    if isinstance(matrix, pd.DataFrame):
        indexes = matrix.axes
    elif hasattr(matrix, "indexes"):
        indexes = [matrix.indexes.get(dimension) for dimension in matrix.dims]
    else:
        return [None, None]
    return [
        None
        if index is None or (isinstance(index, pd.RangeIndex) and is_numbering(as_names(index)))
        else as_names(index)
        for index in indexes
    ]


def in_one_order(given: list[Any], arrays: list[Any]) -> tuple[list[Any], Names | None]:
    """The `arrays` of the `given` matrices with all their axes in one order, and its names."""
    axes = [_axes(matrix) for matrix in given]
    labelled = [names for pair in axes for names in pair if names is not None]
    if not labelled:
        return arrays, None
    common = labelled[0]

    def order(names: Names | None) -> np.ndarray:
        places = None if names is None else positions(names, common, "their first labelled axis")
        return np.arange(len(common)) if places is None else places

    # An axis with no names is in the order of its matrix's other axis.
    return [
        array[np.ix_(order(rows or columns), order(columns or rows))]
        for array, (rows, columns) in zip(arrays, axes, strict=True)
    ], common


def rows_for(own: Names, sites: Names) -> np.ndarray | None:
    """The row of the weights for each of the data's sites; `None` to take them as they stand."""
    if own == sites or (is_numbering(sites) and not set(sites) <= set(own)):
        return None
    rows = positions(own, sites, "the data")
    if rows is None:
        absent = sorted(set(sites) - set(own))
        warnings.warn(
            f"The weights' labels lack the sites {listing(absent)}, so their rows are taken to be "
            "in the order of the data's sites.",
            stacklevel=2,
        )
    elif len(rows) < len(own):
        warnings.warn(
            f"The data lack the sites {listing(np.delete(own, rows).tolist())} of the weights, "
            "whose rows and columns are dropped; the other weights are not rescaled.",
            stacklevel=2,
        )
    return rows
