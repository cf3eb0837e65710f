"""Gaussian Markov random fields (Rue and Held 2005), as kernels with a sparse precision."""

import abc
import dataclasses
import functools
import hashlib
from collections.abc import Sequence
from typing import Any, NoReturn, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

from stjax.numerics import multifrontal
from stjax.numerics.arrays import Numbers
from stjax.numerics.dissection import Dissection, Tree
from stjax.numerics.memory import TooLargeError, memory_limit
from stjax.space.context import ReadsLabels
from stjax.space.correlation import Kernel, Matrix
from stjax.space.kernels import White
from stjax.space.pencil import Determinant, Pencil
from stjax.space.sites import Sites

T = TypeVar("T")


class Domain:
    """A mesh or a graph. It is no pytree but a static value, since solvers plan by its pattern.

    Attributes:
        source: The short argument from which a field would build it again for the same data, in a
            list; or an empty list. It is no part of the value.
    """

    source: list[Any]

    @functools.cached_property
    def digest(self) -> str:
        state = hashlib.sha256(type(self).__name__.encode())
        for field in dataclasses.fields(self):  # pyright: ignore[reportArgumentType]
            value = getattr(self, field.name) if field.compare else None
            state.update(value.tobytes() if isinstance(value, np.ndarray) else repr(value).encode())
        return state.hexdigest()[:16]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Domain) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __getstate__(self) -> dict[str, Any]:
        """Without what it has cached."""
        return {f.name: getattr(self, f.name) for f in dataclasses.fields(self)}  # pyright: ignore[reportArgumentType]


@dataclasses.dataclass(eq=False)
class Structure:
    """All of a sparse precision that no parameter changes.

    Attributes:
        matrices: SciPy's sparse arrays, of which the precision is a weighted sum.
        of_determinant: Those from whose determinant its own follows; or the log of that, if fixed.
        cells: For each triangle or district, the nodes on which a reading there rests.
        where: `(node, axis)` coordinates along which the nodes may be cut in two.
    """

    matrices: Sequence[Any]
    of_determinant: Sequence[Any] | float
    cells: Int[np.ndarray, "cell corner"]
    where: Float[np.ndarray, "node axis"]

    @property
    def size(self) -> int:
        return len(self.where)

    @functools.cached_property
    def precision(self) -> Pencil:
        return Pencil.of(self.matrices)

    @functools.cached_property
    def determinant(self) -> Determinant:
        if isinstance(self.of_determinant, float | int):
            return Determinant(np.array(self.of_determinant))
        return Determinant.of(self.of_determinant, self.where)

    @functools.cached_property
    def order(self) -> Dissection:
        rows, columns, _ = map(np.asarray, self.precision)
        return Tree.of(rows, columns, self.where).dissection()


class MarkovKernel(Kernel, ReadsLabels):
    """The covariance `A Q⁻¹ Aᵀ` of a field that is read off its nodes by the weights `A`.

    The sparse solver works with the precision `Q`. Any other solver takes its dense inverse.
    """

    @property
    @abc.abstractmethod
    def domain(self) -> Domain: ...

    @abc.abstractmethod
    def structure(self) -> Structure:
        """One object for all the kernels that differ only in their parameters."""

    @abc.abstractmethod
    def coefficients(self) -> Float[Array, " matrix"]:
        """Of the structure's `matrices`."""

    @abc.abstractmethod
    def logdet(self, determinant: Determinant) -> Float[Array, ""]:
        """`log|Q|`, from the structure's `determinant`."""

    @abc.abstractmethod
    def cell(self, sites: Sites) -> Int[Numbers, " site"]:
        """The row of the structure's `cells` that holds each site."""

    @abc.abstractmethod
    def weights(self, sites: Sites) -> Float[Array, "site corner"]:
        """Of the nodes of each site's cell."""

    def markov_field(self) -> Self:
        return self

    def doubt(self, sites: Sites) -> str | None:
        """What to tell the user, if the fitted field is a poor stand-in for the one intended."""
        return None

    def nodes(self, sites: Sites) -> Int[Array, "site corner"]:
        return jnp.asarray(self.structure().cells)[self.cell(sites)]

    def read(self, sites: Sites, field: Float[Array, "node column"]) -> Float[Array, "site column"]:
        return (self.weights(sites)[..., None] * field[self.nodes(sites)]).sum(axis=1)

    def colour(self, shocks: Float[Array, "node column"]) -> Float[Array, "node column"]:
        """Draws at the nodes, from standard normal shocks."""
        structure = self.structure()
        factor = multifrontal.factor(
            structure.order, structure.precision.values(self.coefficients())
        )
        return multifrontal.colour(structure.order, factor, shocks)

    def _covariance(self) -> Float[Array, "node node"]:
        structure = self.structure()
        if (needed := 8.0 * 5 * structure.size**2) > memory_limit():
            raise TooLargeError(
                f"the covariance of {structure.size:,} nodes would need about {needed / 1e9:,.0f} "
                "GB of memory",
                "use solver='sparse', or fewer nodes",
            )
        root = jnp.linalg.cholesky(structure.precision.dense(self.coefficients(), structure.size))
        inverse = solve_triangular(root, jnp.eye(structure.size), lower=True)
        return inverse.T @ inverse

    def matrix(self, first: Sites, second: Sites) -> Matrix:
        cov = self._covariance()
        if len(first) * len(second) * 9 > len(cov) * min(len(first), len(second)):
            return self.read(first, self.read(second, cov).T)
        pairs = cov[self.nodes(first)[:, :, None, None], self.nodes(second)]
        return jnp.einsum("ai,aibj,bj->ab", self.weights(first), pairs, self.weights(second))

    def diagonal(self, sites: Sites) -> Float[Array, " site"]:
        nodes, weights = self.nodes(sites), self.weights(sites)
        pairs = self._covariance()[nodes[:, :, None], nodes[:, None]]
        return jnp.einsum("ai,aij,aj->a", weights, pairs, weights)

    def correlation(self, distance: Any) -> NoReturn:
        raise TypeError(
            f"{type(self).__name__} is no function of distance; use it as the space of a Separable"
        )


def is_markov_kernel(node: Any) -> bool:
    return isinstance(node, Kernel) and node.markov_field() is not None


def markov_kernels(tree: Any) -> list[MarkovKernel]:
    """All that a model or a component holds."""
    leaves = jax.tree.leaves(tree, is_leaf=is_markov_kernel)
    return [leaf.markov_field() for leaf in leaves if is_markov_kernel(leaf)]


def nominal(tree: T, most_nodes: int = 0) -> T:
    """With the variance that it aims at, 1, in place of each field of more than so many nodes."""

    def plain(node: Any) -> Any:
        large = is_markov_kernel(node) and node.markov_field().structure().size > most_nodes
        return White() if large else node

    return jax.tree.map(plain, tree, is_leaf=is_markov_kernel) if markov_kernels(tree) else tree
