"""Broadcasting the parameters of a process, and settling which of their entries are tied."""

from typing import Any, Literal

import numpy as np

from stjax.numerics.arrays import is_traced, namespace
from stjax.numerics.constraints import Groups, first_of_each

Structure = Literal["full", "diagonal", "common"] | None


def as_covariance(value: Any, size: int, name: str) -> Any:
    """A `(size, size)` matrix from a variance, a variance for each series, or a matrix."""
    if value is None or value.shape == (size, size):
        return value
    if value.size == 1 or value.shape == (size,):
        return np.eye(size) * value.ravel()
    raise ValueError(
        f"{name} has shape {value.shape}, but there are {size} series: give a number, "
        f"{size} variances or a {size} x {size} matrix"
    )


def as_lags(value: Any, lags: int, size: int, name: str) -> Any:
    """`(lag, size, size)` matrices from a number, one for each lag, diagonals or matrices."""
    if value is None:
        return None if lags else np.zeros((0, size, size))
    if value.shape == (lags, size, size):
        return value
    if lags == 1 and value.shape == (size, size):
        return value[None]
    if lags and (value.size == 1 or value.shape in [(lags,), (lags, 1, 1)]):
        return namespace(value).broadcast_to(value.ravel(), lags)[:, None, None] * np.eye(size)
    if value.shape == (lags, size) or (lags == 1 and value.shape == (size,)):
        return value.reshape(lags, size, 1) * np.eye(size)
    raise ValueError(
        f"{name} has shape {value.shape}, but {lags} lag(s) of {size} series need "
        f"{(lags, size, size)}, or one number for each lag"
    )


def tie(structure: Structure, default: Groups | None, size: int, **values: Any) -> Groups | None:
    """The groups of series that share an entry of diagonal matrices, or `None` for full ones.

    With no `structure`, it is the default unless the values given need something wider.
    """
    named = {"full": None, "diagonal": tuple(range(size)), "common": (0,) * size}
    if structure is not None and structure not in named:
        raise ValueError(f"a structure is 'full', 'diagonal' or 'common', not {structure!r}")
    known = {k: v for k, v in values.items() if v is not None and not is_traced(v)}
    for groups in [named[structure]] if structure else [default, named["diagonal"], None]:
        if groups is None or all(np.allclose(tied(v, groups), v, 1e-12, 0) for v in known.values()):
            return groups
    raise ValueError(f"the values of {' and '.join(known)} do not have the {structure} structure")


def tied(matrices: np.ndarray, groups: Groups | None, *, average: bool = False) -> np.ndarray:
    """Diagonal matrices with one value in each group: its first, or its `average`."""
    if groups is None:
        return matrices
    entries = np.diagonal(matrices, axis1=-2, axis2=-1)
    if average:
        members = np.equal.outer(groups, groups)
        entries = entries @ (members / members.sum(axis=0))
    return entries[..., first_of_each(groups)[list(groups)], None] * np.eye(len(groups))


def size_of(*values: Any) -> int:
    """The number of series that parameters imply by themselves."""
    return max([1, *(v.shape[-1] for v in values if v is not None and v.ndim > 1)])
