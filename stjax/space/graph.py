"""`Graph`: which districts are neighbours."""

import dataclasses
import functools
import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from stjax.space import polygons
from stjax.space.markov import Domain


def as_name(label: Any) -> str:
    """A label as text, in which 7 and 7.0 are one."""
    whole = isinstance(label, float | np.floating) and float(label).is_integer()
    return str(int(label) if whole else label)


@dataclasses.dataclass(init=False, eq=False, repr=False)
class Graph(Domain):
    """The neighbours of a `CAR`, `Leroux` or `BYM2` field, by the names of the sites.

    Args:
        pairs: Two columns of names, with each pair listed one way or both; a CSV file of them; a
            dict from each name to its neighbours; or a square matrix of weights that is labelled
            by the names, as a DataFrame or with `sites`.
        sites: All the names, where some are islands that have no neighbour.

    Attributes:
        pairs: `(pair, 2)` positions among the `sites`, which are sorted; each pair is listed once.
    """

    sites: tuple[str, ...]
    pairs: np.ndarray
    weights: np.ndarray
    source: list[Any] = dataclasses.field(compare=False)

    def __init__(self, pairs: Any, sites: Iterable[Any] | None = None) -> None:
        sites = None if sites is None else list(sites)
        ends, weights, named = _links(pairs, sites)
        if pd.isna(ends).any():
            raise ValueError(f"row {np.argwhere(pd.isna(ends))[0, 0]} of the pairs lacks a name")
        ends = np.array([as_name(label) for label in ends.ravel()], object).reshape(-1, 2)
        if (loops := ends[:, 0] == ends[:, 1]).any():
            raise ValueError(f"{ends[loops][0, 0]!r} is listed as its own neighbour; remove that")
        self.sites = tuple(sorted({*ends.ravel(), *map(as_name, [*named, *(sites or ())])}))
        if not len(ends):
            raise ValueError("no two sites are neighbours; for independent ones, use st.White()")
        numbers = np.sort(pd.Index(self.sites).get_indexer(pd.Index(ends.ravel())).reshape(-1, 2))
        self.pairs, first = np.unique(numbers, axis=0, return_index=True)
        self.weights = weights[first]
        self.source = (
            [os.fspath(pairs)] if isinstance(pairs, str | os.PathLike) and not sites else []
        )

    @classmethod
    def of(cls, data: Any, *, contiguity: str = "queen", snap: float | None = None) -> "Graph":
        """From the polygons of data that were read as `st.read(..., sites="districts.geojson")`.

        Args:
            data: Or a dict from each site's name to its vertices or its GeoJSON geometry.
            contiguity: `"queen"` if a shared corner makes neighbours; `"rook"` for an edge.
            snap: Outlines this close, in their own unit, count as touching.
        """
        shapes = getattr(data, "shapes", None)
        if isinstance(data, Mapping):
            areas = {name: polygons.as_areas(shape) for name, shape in data.items()}
            shapes = {name: [ring for area in own for ring in area] for name, own in areas.items()}
        if not shapes:
            raise ValueError(
                "these data have no polygons; read them with sites='districts.geojson', or give "
                "the neighbours as st.Graph(pairs)"
            )
        if contiguity not in ("queen", "rook"):
            raise ValueError(f"contiguity is {contiguity!r}, but it must be 'queen' or 'rook'")
        names = np.array(list(shapes), object)
        pairs = polygons.touching(list(shapes.values()), snap, contiguity == "rook")
        if not len(pairs):
            raise ValueError("no two polygons touch; give snap= the width of the gaps between them")
        graph = cls(names[pairs].tolist(), names)
        graph.source = [None] if contiguity == "queen" and snap is None else []
        return graph

    @functools.cached_property
    def adjacency(self) -> Any:
        """`W`, as a SciPy sparse array."""
        from scipy.sparse import csr_array

        ends = tuple(self.pairs.T.astype(np.int32))
        upper = csr_array((self.weights, ends), (len(self.sites),) * 2)
        return upper + upper.T

    @functools.cached_property
    def parts(self) -> np.ndarray:
        """For each site, the number of its connected part."""
        from scipy.sparse.csgraph import connected_components

        return connected_components(self.adjacency, directed=False)[1]

    @property
    def islands(self) -> list[str]:
        """The sites that have no neighbour."""
        return [self.sites[k] for k in np.flatnonzero(np.bincount(self.parts)[self.parts] == 1)]

    @functools.cached_property
    def where(self) -> np.ndarray:
        """Coordinates for the sites, from their steps to a few far ones in each connected part."""
        from scipy.sparse.csgraph import dijkstra

        def steps_from(scores: np.ndarray) -> np.ndarray:
            furthest = pd.Series(scores).groupby(self.parts).idxmax().to_numpy()
            return dijkstra(self.adjacency, indices=furthest, unweighted=True, min_only=True)

        steps = [steps_from(steps_from(np.zeros(len(self.sites))))]
        for _ in range(3):
            steps.append(steps_from(np.min(steps, axis=0)))
        x, y = steps[0] - steps[1], steps[2] - steps[3]
        return np.column_stack([x, y, x + y, x - y]) + 4.0 * len(self.sites) * self.parts[:, None]

    def to_frame(self) -> pd.DataFrame:
        """A row for each pair of neighbours, with the columns `a` and `b`."""
        return pd.DataFrame(np.array(self.sites, object)[self.pairs], columns=["a", "b"])

    def __repr__(self) -> str:
        facts = [f"{len(self.sites):,} sites", f"{len(self.pairs):,} pairs"]
        facts += [f"{self.parts.max() + 1} connected parts"] if self.parts.any() else []
        facts += [f"islands {', '.join(self.islands[:5])}"] if self.islands else []
        return f"Graph({', '.join(facts)})"


def _links(given: Any, sites: list[Any] | None) -> tuple[np.ndarray, np.ndarray, list[Any]]:
    """`(link, 2)` labels, their weights, and any further sites."""
    if isinstance(given, str | os.PathLike):
        given = _read(given)
    if isinstance(given, Mapping):
        ends = np.array([(a, b) for a, others in given.items() for b in others], object)
        return ends.reshape(-1, 2), np.ones(len(ends)), list(given)
    if hasattr(given, "to_pandas"):
        given = given.to_pandas()
    if isinstance(given, pd.DataFrame):
        rows, columns = ([as_name(label) for label in axis] for axis in given.axes)
        # Two rows of pairs, with no names for their columns, are labelled 0 and 1 both ways.
        if sorted(rows) == sorted(columns) and not (rows == ["0", "1"] and sites is None):
            return _of_matrix(given.set_axis(columns, axis=1)[rows].to_numpy(float), rows)
    elif sites is not None and np.shape(given) == (len(sites),) * 2 and len(sites) > 2:
        return _of_matrix(given, sites)
    ends = given.to_numpy(object) if isinstance(given, pd.DataFrame) else np.array(given, object)
    if ends.ndim != 2 or ends.shape[1] != 2:
        raise ValueError(
            f"the pairs have shape {ends.shape}, but need two columns of site names; a "
            "matrix of neighbours needs those names on both its axes, or as sites="
        )
    return ends, np.ones(len(ends)), []


def _read(path: str | os.PathLike[str]) -> pd.DataFrame:
    try:
        options: Any = {"keep_default_na": False, "na_values": [""], "skipinitialspace": True}
        table = pd.read_csv(
            path, dtype=str, sep=None, engine="python", encoding="utf-8-sig", **options
        )
    except Exception as error:  # The csv module's errors share no base with pandas' own.
        raise ValueError(f"cannot read neighbours from {os.fspath(path)!r}: {error}") from None
    if table.shape[1] == len(table) + 1 and set(table.columns[1:]) == set(table.iloc[:, 0]):
        return table.set_index(table.columns[0])
    headless = table.shape[1] == 2 and bool(set(table.columns) & set(table.to_numpy().ravel()))
    return (
        pd.DataFrame([list(table.columns), *table.to_numpy()], columns=["a", "b"])
        if headless
        else table
    )


def _of_matrix(matrix: Any, names: list[Any]) -> tuple[np.ndarray, np.ndarray, list[Any]]:
    from scipy.sparse import csr_array

    weights, labels = csr_array(matrix, dtype=float), np.array(names, object)
    if len({as_name(name) for name in names}) < len(names):
        raise ValueError("the matrix of neighbours names a site twice")
    if not (weights.data >= 0).all():
        raise ValueError("the weights of neighbours must be numbers from 0, with none missing")
    uneven = abs(weights - weights.T).tocoo()
    if (uneven.data > 1e-10 * weights.max()).any():
        a, b = (int(axis[uneven.data.argmax()]) for axis in uneven.coords)
        raise ValueError(
            f"the weight from {labels[a]!r} to {labels[b]!r} is {weights[a, b]:g}, but that back "
            f"is {weights[b, a]:g}; give a symmetric matrix, which is not standardised by row"
        )
    weights.eliminate_zeros()
    links = weights.tocoo()
    return labels[np.column_stack(links.coords)], links.data, names
