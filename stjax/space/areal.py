"""Fields over districts: the proper CAR, Leroux's, and BYM2.

`W` holds the weights of a graph's neighbours, and `D` their sums on its diagonal.
"""

import functools
import os
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from stjax.numerics.arrays import Numbers, is_traced, namespace
from stjax.numerics.constraints import Interval
from stjax.numerics.parameters import fill, parameter, replace
from stjax.space.context import Context
from stjax.space.graph import Graph
from stjax.space.markov import MarkovKernel, Structure
from stjax.space.pencil import Determinant
from stjax.space.sites import Sites


def _as_graph(graph: Any) -> Graph | None:
    if isinstance(graph, str | os.PathLike):
        return Graph(graph)
    if not (graph is None or isinstance(graph, Graph)):
        raise TypeError(f"a field over districts needs st.Graph(pairs), but got {graph!r:.40}")
    return graph


class Areal(MarkovKernel):
    """A field with a value for each site of a `graph`, which may also be a file of pairs, or
    `None` for `Graph.of` the data that are fitted. A site with no readings is predicted too."""

    graph: Any = eqx.field(static=True, default=None, converter=_as_graph)

    @property
    def domain(self) -> Graph:
        if self.graph is None:
            raise ValueError(
                f"this {type(self).__name__} has no graph yet; give it st.Graph(pairs)"
            )
        return self.graph

    def taught(self, data: Context) -> Self:
        return replace(self, graph=Graph.of(data)) if self.graph is None else self

    @property
    def _key(self) -> str:
        return f"district of {self.domain.digest}"

    def numbers(self, places: Context) -> dict[str, Numbers]:
        codes = places.site_codes(self.domain.sites)
        if not is_traced(codes) and (absent := codes < 0).any():
            more = f", like {absent.sum() - 1} more" if absent.sum() > 1 else ""
            raise ValueError(
                f"{places.place_name(int(absent.argmax()))} is not in the graph{more}, whose sites "
                f"have names like {self.domain.sites[0]!r}; name it so, or add an island as "
                "st.Graph(pairs, sites=names)"
            )
        return {self._key: codes[None] * 1.0}

    def cell(self, sites: Sites) -> Numbers:
        if self._key not in sites.covariates:
            raise ValueError(f"these sites have no names; use {type(self).__name__} in a st.Model")
        codes = sites.covariates[self._key]
        return namespace(codes).round(codes).astype(np.int32)

    def weights(self, sites: Sites) -> Array:
        return jnp.where(self.cell(sites)[:, None] >= 0, 1.0, jnp.nan)

    def logdet(self, determinant: Determinant) -> Array:
        return determinant.log(self.coefficients())


class CAR(Areal):
    """The proper conditional autoregression, of precision `D − alpha W` (Besag 1974).

    An island has the variance 1.
    """

    alpha: Any = parameter(Interval(-1, 1))

    def structure(self) -> Structure:
        return _car(self.domain)

    def coefficients(self) -> Array:
        return jnp.array([1, -jnp.reshape(self.alpha, ())])

    def start(self, sites: Sites, series: Any) -> Self:
        return fill(self, alpha=0.6)


class Leroux(Areal):
    """The precision `rho (D − W) + (1 − rho) I` (Leroux, Lei and Breslow 2000)."""

    rho: Any = parameter(Interval(0, 1))

    def structure(self) -> Structure:
        return _leroux(self.domain)

    def coefficients(self) -> Array:
        rho = jnp.reshape(self.rho, ())
        return jnp.array([1 - rho, rho])

    def start(self, sites: Sites, series: Any) -> Self:
        return fill(self, rho=0.5)


class BYM2(Areal):
    """`√(1 − rho)` of an independent field, plus `√rho` of an intrinsic CAR (Riebler et al. 2016).

    In each connected part the intrinsic field sums to 0, and its variances have the geometric mean
    1. An island has the variance 1. So `rho` is the share of the variance that is spatial.
    """

    rho: Any = parameter(Interval(0, 1, closed=True))

    def structure(self) -> Structure:
        return _bym2(self.domain)

    def coefficients(self) -> Array:
        return jnp.ones(1)

    def weights(self, sites: Sites) -> Array:
        nodes, rho = self.nodes(sites), jnp.reshape(self.rho, ())
        signs = (nodes[:, 1:] != nodes[:, :1]) * np.array([1, -1])
        own = jnp.where(signs.any(axis=1, keepdims=True), jnp.sqrt(1 - rho), 1)
        return super().weights(sites) * jnp.hstack([own, jnp.sqrt(rho) * signs])

    def start(self, sites: Sites, series: Any) -> Self:
        return fill(self, rho=0.5)


def _by_site(matrices: list[Any], graph: Graph) -> Structure:
    return Structure(matrices, matrices, np.arange(len(graph.sites))[:, None], graph.where)


def _laplacian(graph: Graph) -> Any:
    from scipy.sparse import diags_array

    return (diags_array(graph.adjacency.sum(axis=1)) - graph.adjacency).tocsr()


@functools.lru_cache(maxsize=8)
def _car(graph: Graph) -> Structure:
    from scipy.sparse import diags_array

    sums = graph.adjacency.sum(axis=1)
    return _by_site([diags_array(np.where(sums > 0, sums, 1)), graph.adjacency], graph)


@functools.lru_cache(maxsize=8)
def _leroux(graph: Graph) -> Structure:
    from scipy.sparse import eye_array

    return _by_site([eye_array(len(graph.sites)), _laplacian(graph)], graph)


@functools.lru_cache(maxsize=8)
def _bym2(graph: Graph) -> Structure:
    """The nodes are the independent field, and then the running sums of the intrinsic one along a
    walk through each part. Their differences sum to 0 by themselves, and their precision is proper
    and still sparse, so no constraint or jitter is needed."""
    from scipy import sparse
    from scipy.sparse.csgraph import depth_first_order

    size, laplacian = len(graph.sites), _laplacian(graph)
    cells = np.repeat(np.arange(size)[:, None], 3, axis=1)
    blocks, where, logdet = [sparse.eye_array(size)], [graph.where], 0.0
    for first in np.unique(graph.parts, return_index=True)[1]:
        walk = depth_first_order(graph.adjacency, first, return_predecessors=False)
        if (sums := len(walk) - 1) == 0:
            continue
        nodes = sum(map(len, where)) + np.arange(sums)
        cells[walk[:-1], 1], cells[walk[1:], 2] = nodes, nodes
        differences = sparse.eye_array(sums + 1, sums) - sparse.eye_array(sums + 1, sums, k=-1)
        own = laplacian[walk][:, walk]
        scale, grounded = _scaling(own)
        blocks.append(scale * differences.T @ own @ differences)
        where.append(graph.where[walk[:-1]])
        # By the matrix-tree theorem, for the Laplacian and for the walk's own.
        logdet += sums * np.log(scale) + grounded + 2 * np.log(sums + 1)
    return Structure([sparse.block_diag(blocks)], float(logdet), cells, np.vstack(where))


def _scaling(laplacian: Any) -> tuple[float, float]:
    """For a connected graph: the geometric mean of the diagonal of its Laplacian's pseudo-inverse,
    and the log-determinant of that Laplacian less its last row and column."""
    from scipy.sparse.linalg import splu

    size, factor = laplacian.shape[0], splu(laplacian[:-1, :-1].tocsc())
    diagonal = [
        np.diagonal(factor.solve(np.eye(size - 1, min(256, size - 1 - k), -k)), -k).copy()
        for k in range(0, size - 1, 256)
    ]
    means = np.append(factor.solve(np.ones(size - 1)), 0) / size
    variances = np.concatenate([*diagonal, [0]]) - 2 * means + means.mean()
    return float(np.exp(np.log(variances).mean())), float(np.log(abs(factor.U.diagonal())).sum())
