"""`Surroundings`: what the parts of a model that read labels are told of data and of targets."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
import pandas as pd

from stjax.data.covariates import Coded, as_levels, is_text, missing
from stjax.data.index import Index
from stjax.data.targets import Targets
from stjax.numerics.arrays import Numbers, is_traced, namespace
from stjax.space import Basis, Columns, Identity, Kernel, Polynomial, White
from stjax.space.areal import Areal
from stjax.space.context import ReadsLabels
from stjax.space.graph import as_name
from stjax.space.polygons import Shapes

T = TypeVar("T")


def _reads_labels(node: Any) -> bool:
    return isinstance(node, ReadsLabels)


def readers(tree: Any) -> list[ReadsLabels]:
    return list(filter(_reads_labels, jax.tree.leaves(tree, is_leaf=_reads_labels)))


def taught(tree: T, data: "Surroundings") -> T:
    if not readers(tree):
        return tree
    return jax.tree.map(
        lambda node: node.taught(data) if _reads_labels(node) else node, tree, is_leaf=_reads_labels
    )


@dataclasses.dataclass
class Surroundings:
    """A `Context`. `when_traced` gives the distinct values of a covariate that is traced."""

    targets: Targets
    frame: Numbers | None
    when_traced: Callable[[str], np.ndarray]

    @property
    def coords(self) -> Numbers:
        return self.targets.index.coords

    @property
    def lonlat(self) -> bool:
        return self.targets.index.lonlat

    @property
    def shapes(self) -> Shapes | None:
        return self.targets.index.labels.shapes

    def concrete_coords(self) -> np.ndarray:
        coords = self.targets.index.concrete().coords if is_traced(self.coords) else self.coords
        if coords is None or is_traced(coords):
            raise TypeError("a mesh cannot be built among traced places; give st.Mesh.around(data)")
        return np.asarray(coords)

    def distinct(self, name: str) -> np.ndarray:
        column = self.targets.covariate(name)
        if isinstance(column, Coded):
            return column.levels
        if is_traced(column):
            return self.when_traced(name)
        return np.sort(pd.unique(np.asarray(column)[~missing(column)]))

    def codes(self, name: str, levels: Sequence[str]) -> Numbers:
        """A level that is not given is one new one; but each new station is a level of `site`."""
        column, count = self.targets.covariate(name), len(levels)
        if not is_traced(column):
            text = as_levels(np.asarray(column, object), np.array(levels, object))
            known = pd.Index(levels, object).get_indexer(pd.Index(text.ravel(), object))
            new = count + 1 + pd.factorize(text.ravel())[0]
            codes = np.where(known >= 0, known, new).reshape(text.shape) * 1.0
        elif is_text(column):
            codes = column.among(np.array(levels, object))  # pyright: ignore[reportAttributeAccessIssue]
        else:
            values = np.asarray(pd.to_numeric(pd.Series(levels), errors="coerce"), dtype=float)
            xp, order = namespace(column), np.argsort(values)
            at = xp.searchsorted(values[order], column).clip(max=count - 1)
            codes = xp.where(xp.asarray(values[order])[at] == column, xp.asarray(order)[at], count)
        unnamed = count + (self.targets.station[None] + 1 if name == "site" else 0)
        return namespace(codes, unnamed).where(missing(column), unnamed, codes) * 1.0

    def site_codes(self, names: Sequence[str]) -> Numbers:
        """A place that has none of the names takes that of the fitted station there."""
        targets, known = self.targets, pd.Index(names, object)

        def by_name(index: Index) -> np.ndarray:
            if not index.has_site_names:
                return np.full(index.shape[1], -1)
            codes, distinct = pd.factorize(index.site_names())
            return known.get_indexer(pd.Index([as_name(x) for x in distinct], object))[codes]

        fitted = by_name(targets.known)
        if targets.at_known_sites:
            return fitted
        # The numbers of a table's rows are no names.
        named = targets.index.has_site_names and not _counts_rows(targets.index.site_names())
        own, xp = by_name(targets.index), namespace(targets.own)
        by_place = xp.where(targets.own >= 0, xp.asarray(fitted)[targets.own], -1)
        return xp.where(named & (own >= 0), own, by_place)

    def place_name(self, place: int) -> str:
        sites = self.targets.index.labels.sites
        named = sites is not None and (self.targets.at_known_sites or not _counts_rows(sites))
        return f"site {str(sites[place])!r}" if sites is not None and named else f"row {place}"


def _counts_rows(labels: pd.Index) -> bool:
    return labels.dtype.kind == "i" and labels.equals(pd.RangeIndex(len(labels)))


def check_needs_no_places(model: Any) -> None:
    """Raise if some part of a model for data with no coordinates measures distance."""

    def spatial(node: Any) -> bool:
        return isinstance(node, Kernel | Basis)

    for node in filter(spatial, jax.tree.leaves(model, is_leaf=spatial)):
        constant = isinstance(node, Polynomial) and not node.degree
        if not (constant or isinstance(node, Areal | White | Columns | Identity)):
            raise ValueError(
                f"the data have no coordinates, which {type(node).__name__} needs; give them some, "
                "or use a field on their graph, such as st.BYM2(st.Graph(pairs))"
            )
