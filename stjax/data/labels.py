"""The static part of a Panel: labels and covariates, compared by content."""

import dataclasses
import functools
import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from stjax.data.aligning import Axis, arrange
from stjax.data.covariates import as_covariate, take
from stjax.data.times import TimeAxis


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Labels:
    """Everything about a Panel that JAX does not trace. Equal content shares compiled code.

    Attributes:
        per_site: Site covariates, coordinates first, each `(1, site)`.
        per_time: The other covariates, each `(time, 1)` or `(time, site)`.
    """

    axis: TimeAxis
    sites: pd.Index
    variables: pd.Index
    lonlat: bool
    coord_names: tuple[str, ...]
    per_site: dict[str, np.ndarray]
    per_time: dict[str, np.ndarray]
    lattice_shape: tuple[int, int] | None = None

    @functools.cached_property
    def digest(self) -> bytes:
        """A hash of the whole content."""
        times = self.axis.labels
        names = (self.sites.tolist(), self.variables.tolist(), self.coord_names)
        head = (str(times.dtype), self.axis.step, names, self.lonlat, self.lattice_shape)
        state = hashlib.sha256(repr((head, len(self.per_site))).encode())
        state.update(times.values.tobytes())
        for name, array in (self.per_site | self.per_time).items():
            state.update(repr((name, array.shape)).encode())
            text = array.dtype == object
            state.update(repr(array.tolist()).encode() if text else array.tobytes())
        return state.digest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Labels) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        return f"Labels({self.digest.hex()[:8]})"

    def at_sites(self, index: np.ndarray, sites: pd.Index) -> "Labels":
        """The labels of the sites at `index`, named `sites`; -1 is a site with no covariates."""
        per_site = {name: take(array, index, 1) for name, array in self.per_site.items()}
        per_time = {
            name: take(array, index, 1) if array.shape[1] > 1 else array
            for name, array in self.per_time.items()
        }
        return dataclasses.replace(
            self, sites=sites, per_site=per_site, per_time=per_time, lattice_shape=None
        )

    def at_times(self, index: np.ndarray, axis: TimeAxis) -> "Labels":
        """The labels of the rows at `index`, on `axis`; -1 is a row with no covariates."""
        per_time = {name: take(array, index, 0) for name, array in self.per_time.items()}
        return dataclasses.replace(self, axis=axis, per_time=per_time)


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


def check_coordinates(coords: np.ndarray, sites: Any, lonlat: bool) -> None:
    """Refuse `(site, axis)` coordinates that are missing or cannot be degrees."""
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
            raise ValueError(f"station {str(sites[at])!r} {problem.format(*coords[at])}")


def table_covariates(table: Any, sites: pd.Index) -> dict[str, np.ndarray]:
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
