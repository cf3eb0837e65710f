"""`Index`: where and when readings or targets are, with their covariates."""

import copy
import dataclasses
import functools
import hashlib
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any, NamedTuple, Self

import jax
import numpy as np
import pandas as pd

from stjax.data.clock import Clock, Times
from stjax.data.covariates import Coded, Column, take
from stjax.data.guards import Guards, Key
from stjax.data.labels import Labels, listing, place_name
from stjax.data.stations import Network, first_of_each, number_places, number_traced_places
from stjax.data.times import show
from stjax.numerics.arrays import Numbers, is_traced, namespace

_CONTENT = "places, times or covariates"


class Layout(NamedTuple):
    """What two indexes must share for one compiled program to serve both.

    Attributes:
        listed: Whether it is a list of rows, each with its own time, or a grid of times by sites.
        by_site: The covariates that belong to a site at every time, later ones included.
        timed: The other covariates.
        text: Those of either kind that are held as codes.
        times: `"dates"`, `"numbers"`, or `None` if there are none.
        lattice: `(rows, columns)` if the sites are the cells of a lattice, row by row.
    """

    listed: bool
    lonlat: bool
    coord_names: tuple[str, ...]
    by_site: tuple[str, ...]
    timed: tuple[str, ...]
    text: frozenset[str]
    times: str | None
    lattice: tuple[int, int] | None


@jax.tree_util.register_pytree_with_keys_class
class Index:
    """A grid of times by sites, or a list of rows.

    Either way it has `(time, place)` cells, against which its arrays broadcast: a list has one
    row of cells, and its times run along that row. It is a pytree, whose leaves are the places,
    times, stations and covariates as floats. See `stjax.data.guards` for its labels under a trace.

    Attributes:
        coords: `(place, axis)`.
        covariates: By name, with text as codes.
    """

    coords: Numbers
    covariates: dict[str, Numbers]
    layout: Layout
    _token: Any

    def __init__(
        self,
        coords: Numbers,
        labels: Labels,
        by_site: Mapping[str, Numbers],
        timed: Mapping[str, Numbers],
        *,
        lonlat: bool,
        coord_names: tuple[str, ...],
        lattice: tuple[int, int] | None = None,
        traced_times: Numbers | None = None,
    ) -> None:
        """`traced_times` stand for the time labels of a list, which then has none."""
        columns = {**by_site, **timed}
        coded = {k: Coded.of(np.asarray(v)) for k, v in columns.items() if v.dtype == object}
        self.coords = frozen(coords)
        self.covariates = {k: coded[k].codes if k in coded else v for k, v in columns.items()}
        self._labels = dataclasses.replace(labels, levels={k: v.levels for k, v in coded.items()})
        self._guards: Guards[Index] | None = None
        kind = "dates" if isinstance(labels.times, pd.DatetimeIndex) else "numbers"
        kind = None if labels.times is None and traced_times is None else kind
        names = tuple(by_site), tuple(timed), frozenset(coded)
        self.layout = Layout(labels.listed, bool(lonlat), coord_names, *names, kind, lattice)
        if traced_times is not None:
            elapsed = traced_times - traced_times.min()
            self.time = Times(elapsed, elapsed, None, traced_times).reshape(1, -1)

    @property
    def listed(self) -> bool:
        return self.layout.listed

    @property
    def lonlat(self) -> bool:
        return self.layout.lonlat

    @property
    def coord_names(self) -> tuple[str, ...]:
        return self.layout.coord_names

    @property
    def covariate_names(self) -> tuple[str, ...]:
        """Of all covariates, the coordinates first."""
        return (*self.coord_names, *self.layout.by_site, *self.layout.timed)

    @property
    def shape(self) -> tuple[int, int]:
        """Of its cells."""
        return self.time.elapsed.shape[-2], self.coords.shape[-2]

    @property
    def labels(self) -> Labels:
        return self.original("labels", lambda index: index._labels.digest)._labels

    @property
    def has_site_names(self) -> bool:
        own = self.original("naming of stations", lambda index: index._labels.sites is None)
        return own._labels.sites is not None

    @property
    def clock(self) -> Clock:
        return self.labels.clock

    @functools.cached_property
    def time(self) -> Times:
        """On its own clock: `(time, 1)` for a grid, and `(1, row)` for a list."""
        labels = self._labels
        if labels.times is None:
            return Times(*[np.zeros((1, len(self.coords) if self.listed else 1))] * 4)
        measured = labels.clock.measure(labels.times)
        return measured.reshape(1, -1) if self.listed else measured.reshape(-1, 1)

    @functools.cached_property
    def _station(self) -> Numbers:
        if not is_traced(self.coords):
            return number_places(np.asarray(self.coords), self.lonlat, self._labels.sites) * 1.0
        if self._labels.sites is not None:
            return pd.factorize(self._labels.sites)[0] * 1.0
        return number_traced_places(self.coords) * 1.0

    @property
    def station(self) -> Numbers:
        """For each place, the number of its station. Every site of a grid is one."""
        if not self.listed:
            return np.arange(self.coords.shape[-2])
        return namespace(self._station).asarray(self._station).astype(int)

    @functools.cached_property
    def network(self) -> Network:
        return Network(self.coords, self.lonlat)

    def covariate(self, name: str) -> Column:
        """One of `covariate_names`."""
        if name in self.coord_names:
            return self.coords[..., None, :, self.coord_names.index(name)]
        if name not in self.covariates:
            known = listing(self.covariate_names, 40)
            raise ValueError(f"no covariate {name!r} in the data, which have {known}")
        return self.decoded(name, self.covariates[name])

    def decoded(self, name: str, numbers: Numbers) -> Column:
        """Some entries of one of `covariates`, as text if that is what they stand for."""
        if name not in self.layout.text:
            return numbers
        own = self.original(f"levels of {name!r}", lambda index: tuple(index._labels.levels[name]))
        return Coded(numbers, own._labels.levels[name]).decoded()

    def step_length(self) -> float:
        """That of its clock. Traced uneven times give 1, where no result rests on it."""
        if self.time.step is None and is_traced(self):
            return 1.0
        own = self.original("time step", lambda index: index._labels.clock.length)
        return float(own._labels.clock.length)

    def at_most(self, what: str, count: Callable[["Index"], tuple[int, ...]]) -> tuple[int, ...]:
        """Counts that set the shapes of arrays; under a trace, a bound on them."""
        return count(self) if self._guards is None else self._guards.bound(what, count)

    def original(self, what: str, identify: Callable[["Index"], Hashable]) -> "Index":
        """This index or, under a trace, the one that it stands for, of which `what` is needed."""
        return self if self._guards is None else self._guards.common(what, identify)

    def site_names(self) -> pd.Index:
        """Under a trace, the program then serves only data whose sites have these names."""
        named = self.original("stations' names", lambda index: tuple(index.labels.sites))  # pyright: ignore[reportArgumentType]
        return named.labels.sites  # pyright: ignore[reportReturnType]

    def concrete(self) -> "Index":
        """The same, for all of its content. Leaves that were never concrete stay as they are."""
        return self.original(_CONTENT, Index._content)

    def _content(self) -> bytes:
        state = hashlib.sha256(self._labels.digest)
        for leaf in jax.tree.leaves(self._numbers()):
            if isinstance(leaf, np.ndarray | jax.Array) and not is_traced(leaf):
                state.update(np.asarray(leaf).tobytes())
        return state.digest()

    def cell_name(self, time: int, place: int) -> str:
        """A cell in the user's terms."""
        labels = self.labels
        if self.listed or labels.times is None:
            return place_name(None if self.listed else labels.sites, place)
        return f"{place_name(labels.sites, place)} at time {show(labels.times[time])}"

    def edited(self, edit: Callable[["Index"], "Index"]) -> "Index":
        """`edit(self)`, which under a trace stands for the same edit of the original."""
        found, guards = edit(self), self._guards
        if guards is not None and guards.originals[0].coords is not None:
            found._guards = Guards(lambda: [edit(guards.common(_CONTENT, Index._content))])
        return found

    def changed(self, **parts: Any) -> Self:
        """With other `coords` or `covariates`, or other entries of the labels or the layout."""
        other, labels = object.__new__(type(self)), self.labels
        other.coords = frozen(parts.pop("coords", self.coords))
        other.covariates, other._guards = parts.pop("covariates", self.covariates), None
        other.layout = self.layout._replace(lattice=parts.pop("lattice", self.layout.lattice))
        other._labels = dataclasses.replace(labels, **parts)
        if labels.times is None and self.layout.times and "listed" not in parts:
            other.time = self.time
        return other

    def without(self, name: str) -> Self:
        """Less one covariate."""
        levels = {k: v for k, v in self.labels.levels.items() if k != name}
        kept = {k: v for k, v in self.covariates.items() if k != name}
        found, own = self.changed(covariates=kept, levels=levels), self.layout
        by_site, timed = (
            tuple(k for k in names if k != name) for names in (own.by_site, own.timed)
        )
        found.layout = own._replace(by_site=by_site, timed=timed, text=own.text - {name})
        return found

    def at_places(self, rows: np.ndarray, sites: pd.Index | None = None) -> Self:
        """The places at `rows`, which `sites` may rename; -1 is one of which nothing is known."""
        labels = self.labels
        covariates = {
            name: take(array, rows, 1)
            if array.shape[1] > 1 or name in self.layout.by_site
            else array
            for name, array in self.covariates.items()
        }
        if sites is None and labels.sites is not None:
            sites = labels.sites[rows]
        times = labels.times[rows] if self.listed and labels.times is not None else labels.times
        coords = take(self.coords, rows, 0)
        found = self.changed(
            coords=coords, covariates=covariates, sites=sites, times=times, lattice=None
        )
        if labels.times is None and self.layout.times:
            found.time = jax.tree.map(lambda array: array[:, rows], self.time)
        return found

    def at_times(self, rows: np.ndarray, times: pd.Index) -> Self:
        """The times of a grid at `rows`, with these labels; -1 is one with no covariates."""
        timed = {name: take(self.covariates[name], rows, 0) for name in self.layout.timed}
        return self.changed(covariates=self.covariates | timed, times=times)

    def as_list(self, time: np.ndarray, site: np.ndarray) -> "Index":
        """These cells of a grid, as rows."""
        labels, columns = self.labels, {}
        for name, array in self.covariates.items():
            columns[name] = namespace(array).broadcast_to(array, self.shape)[time, site][None]
        found = self.changed(
            coords=self.coords[site],
            covariates=columns,
            listed=True,
            times=None if labels.times is None else labels.times[time],
            sites=None if labels.sites is None else labels.sites.astype(str)[site],
            lattice=None,
        )
        found.layout = found.layout._replace(listed=True, by_site=tuple(columns), timed=())
        return found

    def as_stations(self) -> "Index":
        """Each station once, as a grid with no times. Rows of a list lose their covariates."""
        if not self.listed:
            return self
        first, labels = first_of_each(np.asarray(self.concrete().station)), self.labels
        sites = None if labels.sites is None else labels.sites[first]
        if sites is None or not sites.is_unique:
            sites = pd.RangeIndex(len(first))
        options = {"lonlat": self.lonlat, "coord_names": self.coord_names}
        return Index(self.coords[first], Labels.none(sites.rename("site")), {}, {}, **options)

    def as_places(self) -> "Index":
        """Each row of a list as a site of a grid with no times. They keep their covariates."""
        if not self.listed:
            return self
        sites = self.labels.sites
        sites = sites if sites is not None and sites.is_unique else pd.RangeIndex(self.shape[1])
        found = self.changed(listed=False, times=None, step=None, sites=sites.rename("site"))
        found.layout = found.layout._replace(listed=False, times=None)
        return found

    def _numbers(self) -> dict[str, Any]:
        station = self._station if self.listed else None
        times = {"time": self.time, "_station": station}
        return {"coords": self.coords, "covariates": self.covariates} | times

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], Key["Index"]]:
        leaves = self._numbers()
        traced, guards = is_traced(leaves), self._guards or self._own_guards
        leaves["token"] = self._token if "_token" in vars(self) else self._labels.token()
        children = [(jax.tree_util.GetAttrKey(name), leaf) for name, leaf in leaves.items()]
        return children, Key.of(self.layout, guards, traced=traced)

    @functools.cached_property
    def _own_guards(self) -> Guards["Index"]:
        """Over a copy with no tracers, since a compile key outlives the trace."""
        original = copy.copy(self)
        for name, leaves in self._numbers().items():
            setattr(original, name, jax.tree.map(lambda x: None if is_traced(x) else x, leaves))
        return Guards(lambda: [original])

    @classmethod
    def tree_unflatten(cls, key: Key["Index"], children: Any) -> "Index":
        index, token = object.__new__(cls), children[-1]
        index.coords, index.covariates, index.time, index._station, index._token = children
        index.layout, index._guards = key.structure, key.guards  # pyright: ignore[reportAttributeAccessIssue]
        if not all(map(_is_concrete, jax.tree.leaves(children))) or not _is_token(token):
            return index
        if np.ndim(index.coords) != token.ndim + 1:
            return index  # Only some leaves are batched.
        tokens = np.asarray(token).reshape(-1, 2)
        labels = [Labels.by_token(t) or key.guards.originals[0]._labels for t in tokens]
        index._labels, index._guards = labels[0], None
        if token.ndim > 1:
            index._guards = Guards(lambda: list(index._lanes(labels)))
        elif np.array_equal(token, labels[0].token()):
            del index._token
        return index

    def _lanes(self, labels: list[Labels]) -> Iterator["Index"]:
        """The indexes that were stacked to make this one."""
        stacked, numbers = self._token.shape[:-1], jax.tree.map(np.asarray, self._numbers())
        for position, own in zip(np.ndindex(stacked), labels, strict=True):
            lane = object.__new__(Index)
            vars(lane).update(jax.tree.map(lambda leaf, at=position: leaf[at], numbers))
            lane.layout, lane._labels, lane._guards = self.layout, own, None
            yield lane

    def __getstate__(self) -> dict[str, Any]:
        """Guards and search trees belong to this process."""
        state = {k: v for k, v in vars(self).items() if k not in ("_own_guards", "network")}
        if self._guards is not None:
            state |= {"_labels": self.labels, "_guards": None}
        return state


def frozen(array: Numbers) -> Numbers:
    """Read-only float64, unless it is traced."""
    if not is_traced(array):
        array = np.asarray(array, dtype=np.float64)
        array.flags.writeable = False
    return array


def _is_concrete(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray | jax.Array) and not is_traced(leaf)


def _is_token(leaf: Any) -> bool:
    return _is_concrete(leaf) and leaf.shape[-1:] == (2,) and leaf.size > 0
