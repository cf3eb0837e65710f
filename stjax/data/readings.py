"""`Data`: readings with their `Index`. `Panel` and `Points` are its two layouts."""

import abc
import functools
import weakref
from collections.abc import Callable
from typing import Any, Self, TypeVar, cast

import equinox as eqx
import jax
import numpy as np
import pandas as pd

from stjax.data.covariates import Coded
from stjax.data.gaps import Gaps, count_gaps
from stjax.data.guards import Guards, Key
from stjax.data.index import Index, frozen
from stjax.data.labels import listing
from stjax.numerics.arrays import Numbers, is_traced, namespace
from stjax.space.polygons import Shapes

Edit = TypeVar("Edit", bound=Callable[..., "Data"])

_COUNTED: dict[int, Guards[Gaps]] = {}
"""By the `id` of a live array of readings, the count of its gaps, so that it is made only once."""


class Data(abc.ABC):
    """A pytree of floats: the readings, and the places, times and covariates of `index`.

    Labels are no part of its structure, so other data of the same shape reuse a compiled program.

    Attributes:
        values: NaN is a gap.
        censored: Like `values`: -1 where the reading is at most its value, 1 where it is at least
            that, and otherwise 0. `None` if no flags were given.
        gaps: Bounds on the number of gaps.
    """

    values: Numbers
    censored: Numbers | None
    index: Index
    gaps: Gaps
    _guards: Guards[Gaps]

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys_class(cls)

    def _set(self, values: Numbers, index: Index, gaps: Gaps, room: Gaps | None = None) -> None:
        """`gaps` serves if the values are traced. `room` is a larger bound to compile for."""
        vars(self).update(values=frozen(values), index=index, censored=None)
        if not is_traced(values):
            gaps = count_gaps(self.cells)
            if np.isinf(self.values).any():
                time, place, variable = np.argwhere(np.isinf(self.cells))[0]
                raise ValueError(
                    f"{self.variables[variable]!r} is infinite at "
                    f"{index.cell_name(time, place)}; use NaN for a missing value"
                )
        vars(self)["gaps"] = gaps
        self._count(Gaps(*map(max, gaps, room or gaps)))

    def _count(self, bound: Gaps) -> None:
        vars(self)["_guards"] = guards = Guards(lambda: [bound])
        if not is_traced(self.values):
            _COUNTED[id(self.values)] = guards
            weakref.finalize(self.values, _COUNTED.pop, id(self.values), None)

    def _with(self, values: Numbers, index: Index, gaps: Gaps, room: Gaps | None = None) -> Self:
        other = object.__new__(type(self))
        other._set(values, index, gaps, room)
        return other

    def with_index(self, index: Index) -> Self:
        """The same values at the cells of another index of this shape."""
        return self._with(self.values, index, self.gaps)._flagged(self.censored)

    def _with_values(self, values: Numbers) -> Self:
        """Traced values share the bound on gaps, and all that a trace goes on to read of it."""
        shared = is_traced(values) and is_traced(self.values)
        counted = is_traced(values) and not shared
        other = self._with(values, self.index, self.most_gaps() if counted else self.gaps)
        if shared:
            vars(other)["_guards"] = self._guards
        return other._flagged(self.censored)

    def with_more_gaps(self, dropped: Numbers) -> Self:
        """Less the readings where `dropped` is true. Under a trace, that may be all of them."""
        values = namespace(self.values, dropped).where(dropped, np.nan, self.values)
        return self._with(values, self.index, Gaps(values.size, values.size))._flagged(
            self.censored
        )

    def _flagged(self, flags: Numbers | None) -> Self:
        """With these flags in place of its own, less any in its gaps."""
        other = object.__new__(type(self))
        if flags is not None:
            xp = namespace(flags, self.values)
            flags = frozen(xp.where(xp.isnan(self.values) | xp.isnan(flags), 0.0, flags))
        vars(other).update(vars(self), censored=flags)
        return other

    def _censor(self, flags: Numbers) -> None:
        """Take the user's flags, which are laid out as the values are."""
        if flags.shape != self.values.shape:
            raise ValueError(
                f"censored has shape {flags.shape}, but the values have {self.values.shape}"
            )
        if not is_traced(flags, self.values):
            cells = np.nan_to_num(flags).reshape(self.cells.shape)
            faults = {
                "but it must be -1 (at most the value), 0 or 1 (at least)": ~np.isin(
                    cells, (-1, 0, 1)
                ),
                "which has no value; give the limit as its value": np.isnan(self.cells)
                & (cells != 0),
            }
            for fault, wrong in faults.items():
                if wrong.any():
                    time, place, variable = np.argwhere(wrong)[0]
                    raise ValueError(
                        f"censored is {cells[time, place, variable]:g} for "
                        f"{self.index.cell_name(time, place)}, {fault}"
                    )
        vars(self)["censored"] = self._flagged(flags).censored

    @abc.abstractmethod
    def with_values(self, values: Any) -> Self:
        """The same places, times, covariates and censoring with other values."""

    @abc.abstractmethod
    def with_censored(self, censored: Any) -> Self:
        """With these flags, as in the constructor; with `None`, every reading is exact."""

    @property
    def is_censored(self) -> bool:
        """Whether any reading is only a bound. Traced flags are taken to hold some."""
        return self.censored is not None and (is_traced(self.censored) or bool(self.censored.any()))

    def require_exact(self, user: str) -> None:
        """Raise if `user`, which takes every value for a reading, would be given a bound."""
        if self.is_censored:
            raise ValueError(
                f"{user} cannot take censored readings; fit a st.Model, or take each bound for a "
                "reading with data.with_censored(None)"
            )

    @abc.abstractmethod
    def select(self, *, times: Any = None, variables: Any = None) -> "Data":
        """A part of the data."""

    @abc.abstractmethod
    def covariate(self, name: str) -> Numbers:
        """Its values: floats, or objects for text."""

    @property
    def times(self) -> pd.Index | None:
        """Of each row of `values`, if there are any."""
        return self.index.labels.times

    @property
    def cells(self) -> Numbers:
        """The readings over the index's `(time, place)` cells and the variables."""
        return self.values[..., None, :, :] if self.index.listed else self.values

    @property
    def coords(self) -> Numbers:
        """`(place, axis)`."""
        return self.index.coords

    @property
    def shape(self) -> tuple[int, ...]:
        """That of `values`."""
        return tuple(self.values.shape)

    @property
    def variables(self) -> pd.Index:
        """The names of the variables."""
        return self.index.labels.variables

    @property
    def shapes(self) -> Shapes | None:
        """The polygons of the sites by name, as lists of rings, if they were read with any."""
        return self.index.labels.shapes

    @property
    def lonlat(self) -> bool:
        """Whether `coords` are longitude and latitude in degrees."""
        return self.index.lonlat

    @property
    def coord_names(self) -> tuple[str, ...]:
        """The name of each axis of `coords`."""
        return self.index.coord_names

    @property
    def covariate_names(self) -> tuple[str, ...]:
        """The names of all covariates, coordinates included."""
        return self.index.covariate_names

    def _covariate(self, name: str) -> Numbers:
        column = self.index.covariate(name)
        if isinstance(column, Coded):
            column = self.index.concrete().covariate(name)
        return column if is_traced(column) else np.array(column)  # pyright: ignore[reportReturnType]

    def most_gaps(self) -> Gaps:
        """Bounds on the gaps that are true whatever was done to the leaves."""
        if is_traced(self.values):
            return Gaps(*self._guards.bound("gaps", tuple))
        return count_gaps(self.cells)

    def _other_facts(self) -> list[str]:
        others = self.covariate_names[len(self.coord_names) :]
        facts = [f"covariates {listing(others)}"] if others else []
        if isinstance(self.censored, np.ndarray):
            facts.insert(0, f"{np.count_nonzero(self.censored)} censored")
        return facts

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], Key[Gaps]]:
        names = "values", "index", "censored"
        children = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in names]
        return children, Key.of(None, self._guards, traced=is_traced(self.values))

    @classmethod
    def tree_unflatten(cls, key: Key[Gaps], children: Any) -> Self:
        data, (values, index, censored) = object.__new__(cls), children
        gaps = key.guards.originals[0]
        vars(data).update(
            values=values, index=index, censored=censored, gaps=gaps, _guards=key.guards
        )
        changed = isinstance(index, Index) and key.guards is not _COUNTED.get(id(values))
        if changed and eqx.is_inexact_array(values) and not is_traced(values):
            data._count(_recounted(values, 2 if index.listed else 3, gaps))
        return data

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"{type(self).__name__} is read-only; use with_values or select")

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and bool(eqx.tree_equal(self, other))

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (type(self), self.values, self.index, self.gaps, self.censored)


def keeping_flags(edit: Edit) -> Edit:
    """For a method that picks or joins cells: the flags of censoring go the way of the values."""

    def as_values(given: Any) -> Any:
        if not isinstance(given, Data):
            return given
        flags = 0.0 if given.censored is None else given.censored
        return given._flagged(None)._with_values(0 * given.values + flags)

    @functools.wraps(edit)
    def edited(*args: Any, **kwargs: Any) -> Data:
        found = edit(*args, **kwargs)
        sources = [x for x in (*args, *kwargs.values()) if isinstance(x, Data)]
        if all(data.censored is None for data in sources):
            return found
        flags = edit(*map(as_values, args), **{k: as_values(x) for k, x in kwargs.items()})
        return found._flagged(flags.values)

    return cast(Edit, edited)


def _recounted(values: Numbers, axes: int, least: Gaps) -> Gaps:
    """Leaves may have been changed or stacked, so a bound that came with them may be too low."""
    if values.ndim < axes:
        return least
    shape = (-1, *(1,) * (3 - axes), *values.shape[-axes:])
    return Gaps(*map(max, Gaps.of_masks(np.isnan(np.asarray(values)).reshape(shape)), least))


def _restored(
    kind: type[Data], values: Numbers, index: Index, gaps: Gaps, censored: Numbers | None
) -> Data:
    key = Key.of(None, Guards(lambda: [gaps]), traced=False)
    return kind.tree_unflatten(key, (frozen(values), index, censored))
