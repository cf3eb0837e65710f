"""The labels of data, which JAX never sees, and finding things by them."""

import dataclasses
import functools
import hashlib
import weakref
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.util import hash_pandas_object

from stjax.data.aligning import Axis, arrange
from stjax.data.clock import Clock
from stjax.data.covariates import as_covariate
from stjax.data.times import TimeAxis
from stjax.numerics.arrays import Numbers
from stjax.space.polygons import Shapes


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Labels:
    """The names of the times, places, variables and categories of an `Index`.

    Attributes:
        listed: Whether each place has a time of its own, or all places share all times.
        times: One for each time of a grid, or for each row of a list; `None` if there are none.
        step: The `Step` of a grid. For a list, whatever was given as its step.
        sites: One for each place. A list may repeat them, or have none.
        levels: For each covariate that is text, the sorted texts that its codes stand for.
        shapes: The polygons of the sites by name, if they came with any. They are no part of the
            `digest`, as no compiled program rests on them.
    """

    listed: bool
    times: pd.Index | None
    step: Any
    sites: pd.Index | None
    variables: pd.Index
    levels: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    shapes: Shapes | None = None

    @classmethod
    def none(cls, sites: pd.Index | None = None) -> "Labels":
        """For places with no times and no readings."""
        return cls(False, None, None, sites, pd.Index([]))

    @functools.cached_property
    def clock(self) -> Clock:
        if self.times is None:
            return Clock.of(pd.Index([0]))
        if self.listed:
            return Clock.of(self.times, self.step)
        return Clock.of_grid(TimeAxis(self.times, self.step))

    @functools.cached_property
    def digest(self) -> bytes:
        """A hash of the whole content."""
        state = hashlib.sha256(repr((self.listed, self.step, list(self.levels))).encode())
        for labels in (self.times, self.sites, self.variables, *self.levels.values()):
            index = pd.Index([] if labels is None else labels)
            state.update(repr((str(index.dtype), len(index))).encode())
            state.update(hash_pandas_object(index).to_numpy().tobytes())  # pyright: ignore[reportCallIssue]
        return state.digest()

    def token(self) -> np.ndarray:
        """Two numbers, exact in float32, by which `by_token` finds these labels while they live.

        As a leaf, it brings data that come out of a shared program back to their own labels.
        """
        token = float(int.from_bytes(self.digest[:3])), float(int.from_bytes(self.digest[3:6]))
        _BY_TOKEN[token] = self
        return np.array(token)

    @staticmethod
    def by_token(token: np.ndarray) -> "Labels | None":
        return _BY_TOKEN.get(tuple(token.tolist()))


_BY_TOKEN: weakref.WeakValueDictionary[tuple[float, ...], Labels] = weakref.WeakValueDictionary()


def as_labels(labels: Any, count: int, kind: str) -> pd.Index:
    """`count` distinct labels of sites or variables."""
    index = pd.Index([labels] if isinstance(labels, str) else list(labels), name=kind)
    if len(index) != count:
        raise ValueError(f"there are {len(index)} {kind} labels for the {count} {kind}s in values")
    if index.hasnans:
        raise ValueError(f"the {kind} at position {np.argmax(index.isna())} has no label")
    if index.has_duplicates:
        twice = index[index.duplicated()].tolist()[0]
        raise ValueError(f"{kind} {twice!r} appears more than once; labels must be distinct")
    return index


def find(known: pd.Index, wanted: Any, kind: str) -> np.ndarray:
    """The positions in `known` of the `wanted` labels. 7 finds '7', but not '007'."""
    wanted = list(wanted) if pd.api.types.is_list_like(wanted) else [wanted]
    positions = {str(label): at for at, label in enumerate(known)}
    for label in wanted:
        if str(label) not in positions:
            raise ValueError(f"no {kind} {str(label)!r} in the data, which have {listing(known)}")
    index = np.array([positions[str(label)] for label in wanted], dtype=np.int64)
    if len(index) == 0:
        raise ValueError(f"no {kind} was selected")
    as_labels(known[index], len(index), kind)
    return index


def listed(argument: Any) -> list[Any]:
    """An argument that may be `None`, one thing or several, as a list."""
    if argument is None:
        return []
    return list(argument) if pd.api.types.is_list_like(argument) else [argument]


def listing(names: Any, most: int = 12) -> str:
    """The first few names, quoted, for a message."""
    names = [repr(str(name)[:40]) for name in names]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return (", ".join(names[:most]) or "none") + rest


def place_name(sites: Any, position: int) -> str:
    """A place in the user's terms: its station, or its row if places have no distinct names."""
    return f"row {position}" if sites is None else f"station {str(sites[position])!r}"


def check_coordinates(coords: np.ndarray, sites: Any, lonlat: bool) -> None:
    """Refuse `(place, axis)` coordinates that are missing or cannot be degrees."""
    checks = [(~np.isfinite(coords).all(axis=1), "has no coordinates; add them or leave it out")]
    if lonlat:
        swapped = "are longitude and latitude swapped? Longitude comes first"
        planar = "these are not degrees; for planar coordinates use lonlat=False"
        checks += [
            ((np.abs(coords) > 360).any(axis=1), f"is at {{0:g}}, {{1:g}}: {planar}"),
            (np.abs(coords[:, 1]) > 90, f"has latitude {{1:g}}, beyond ±90; {swapped}"),
        ]
    for bad, problem in checks:
        if bad.any():
            at = int(np.argmax(bad))
            raise ValueError(f"{place_name(sites, at)} {problem.format(*coords[at])}")


def table_covariates(table: Any, sites: pd.Index) -> dict[str, Numbers]:
    """The columns of a table of sites, each `(1, site)`, with rows matched to `sites` by name."""
    names = as_labels(table.index, len(table), "site").astype(str)
    rows = names.get_indexer(sites.astype(str))
    if (rows < 0).any():
        absent = str(sites[int(np.argmin(rows))])
        raise ValueError(f"station {absent!r} is not in the index of site_table")
    return {
        str(name): as_covariate(str(name), column.iloc[rows], 1, len(sites))
        for name, column in table.items()
    }


def split_covariates(
    covariates: Mapping[str, Any], taken: Any, axes: list[Axis]
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Site covariates and the others, as 2-D arrays. No name may be among `taken`."""
    per_site, per_time = {}, {}
    n_times, n_sites = (len(np.asarray(axis.labels)) for axis in axes)
    for name, column in covariates.items():
        if name in taken:
            raise ValueError(f"covariate {name!r} is also a coordinate or site column; rename it")
        if isinstance(column, pd.Series) and isinstance(column.dtype, pd.CategoricalDtype):
            column = column.astype(object).map(str, na_action="ignore")
        column = arrange(column, axes, f"covariate {name!r}", partial=True)
        array = as_covariate(name, column, n_times, n_sites)
        (per_site if array.shape == (1, n_sites) else per_time)[str(name)] = array
    return per_site, per_time
