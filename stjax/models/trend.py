"""The design matrix of a trend, kept small and well conditioned."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from stjax.data.labels import listing
from stjax.models.terms import Lookup, Terms
from stjax.models.traced_formula import DistinctValues
from stjax.numerics.arrays import Numbers, is_traced, namespace

_COLLINEAR = 1e-10
"""The share of a column's length that must be left once the earlier columns are taken out."""


class Trend:
    """A formula tied to the fitted data.

    Designs are `(time or 1, site or 1, term)`, with an axis of 1 wherever nothing varies. Solvers
    see orthonormal columns, so units and offsets of covariates cost no accuracy.

    Attributes:
        names: Of the terms.
        covariates: The names that the formula reads.
        to_terms: Maps coefficients of the orthonormal columns to those of the terms.
        logdet: Of `to_terms`.
    """

    def __init__(
        self,
        formula: str | None,
        lookup: Lookup,
        seen: Numbers | None,
        distinct: DistinctValues | None = None,
    ) -> None:
        """`seen` marks the observed `(time, site, variable)` cells, if they are known."""
        formula = (formula or "0").strip()
        self.terms, self.covariates = None, []
        self.names = ["mean"] if formula == "1" else []
        if formula not in ("0", "1"):
            self.terms = Terms(formula, lookup, distinct, centred=True)
            self.names, self.covariates = self.terms.names, self.terms.covariates
        self._orthonormalise(lookup, seen)

    def columns(self, lookup: Lookup) -> Numbers:
        """The terms themselves, about the middle of their data."""
        return np.ones((1, 1, len(self.names))) if self.terms is None else self.terms(lookup)

    def _orthonormalise(self, lookup: Lookup, seen: Numbers | None) -> None:
        self._to_unit: Numbers = np.eye(len(self.names))
        self.logdet: Numbers = np.zeros(())
        if self.covariates and self.names:
            design = self.design(lookup)
            if is_traced(design):
                self._to_unit, self.logdet = _traced_orthonormaliser(design, seen)
            else:
                seen = None if is_traced(seen) else seen
                self._to_unit = self._orthonormaliser(np.asarray(design), seen)
                self.logdet = np.array(np.linalg.slogdet(self._to_unit)[1])
        self.to_terms = self._to_unit if self.terms is None else self.terms.change @ self._to_unit

    @property
    def is_reversible(self) -> bool:
        """Whether the terms' coefficients hold enough digits to give the trend again."""
        rows = self.to_terms / np.linalg.norm(self.to_terms, axis=1, keepdims=True)
        return not len(rows) or bool(np.linalg.cond(rows) < 1e13)

    def from_terms(self, coefficients: np.ndarray) -> np.ndarray:
        """Those of the orthonormal columns, from `(term, ...)` ones of the terms."""
        if not self.is_reversible:
            moved = self.terms.centres if self.terms else self.covariates
            raise ValueError(
                f"the trend's powers of {listing(moved)} are so far from their "
                "origin that their coefficients have no digits left; write them with center(...)"
            )
        return np.linalg.solve(self.to_terms, coefficients)

    def design(self, lookup: Lookup) -> Numbers:
        """The orthonormal columns; NaN in cells where a covariate is unknown."""
        columns = self.columns(lookup)
        xp = namespace(columns, self._to_unit)
        finite = xp.isfinite(columns)
        return xp.where(
            finite.all(axis=2, keepdims=True), xp.where(finite, columns, 0) @ self._to_unit, np.nan
        )

    def _orthonormaliser(self, design: np.ndarray, seen: Numbers | None) -> np.ndarray:
        seen = np.ones((*design.shape[:2], 1), dtype=bool) if seen is None else seen
        flat = tuple(axis for axis in (0, 1) if design.shape[axis] == 1)
        counts = seen.sum(axis=flat, keepdims=True) * np.isfinite(design).all(axis=2, keepdims=True)
        rows, counts = (
            np.nan_to_num(design).reshape(-1, len(self.names)),
            counts.reshape(-1, seen.shape[2]),
        )

        def factor(weights: np.ndarray) -> np.ndarray:
            padded = np.pad(
                rows * np.sqrt(weights / max(weights.sum(), 1))[:, None],
                ((0, rows.shape[1]), (0, 0)),
            )
            return np.asarray(np.linalg.qr(padded, mode="r"))

        if counts.shape[1] > 1:
            for weights in counts.T:
                self._check_rank(factor(weights))
        triangle = factor(np.asarray(counts).sum(axis=1))
        self._check_rank(triangle)
        return np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None])

    def _check_rank(self, triangle: np.ndarray) -> None:
        sizes = np.linalg.norm(triangle, axis=0)
        unit = triangle / np.where(sizes > 0, sizes, 1)
        if (collinear := abs(np.diag(unit)) < _COLLINEAR).any():
            index = collinear.argmax()
            weights = np.linalg.lstsq(unit[:, :index], unit[:, index])[0]
            others = [self.names[i] for i in np.flatnonzero(abs(weights) > 1e-8)]
            relation = f"is collinear with {listing(others)}" if others else "is 0"
            raise ValueError(
                f"the trend's column {self.names[index]!r} {relation} in the observed cells; "
                "remove one from the formula"
            )


def _traced_orthonormaliser(design: Numbers, seen: Numbers | None) -> tuple[Array, Array]:
    """The same in JAX, with its log-determinant, by Gram-Schmidt with reorthogonalisation.

    A column that repeats earlier ones, such as a level that these rows lack, becomes 0. The change
    of basis is held constant, which leaves every result and its derivatives as they are.
    """
    terms, weights = design.shape[2], jnp.isfinite(design).all(axis=2) * 1.0
    if seen is not None:
        shared = tuple(axis for axis in (0, 1) if design.shape[axis] == 1)
        weights *= jnp.sum(seen, axis=2).sum(axis=shared, keepdims=True)
    rows = jnp.nan_to_num(lax.stop_gradient(design)) * jnp.sqrt(weights / weights.sum())[..., None]
    triangle = jnp.linalg.qr(jnp.pad(rows.reshape(-1, terms), ((0, terms), (0, 0))), mode="r")
    least = max(_COLLINEAR, 100 * float(jnp.finfo(triangle.dtype).eps))

    def add(change: Float[Array, "term term"], index: Array) -> tuple[Array, Array]:
        mixture = (jnp.arange(terms) == index).astype(change.dtype)
        for _ in range(2):
            mixture -= change @ ((triangle @ change).T @ (triangle @ mixture))
        size = jnp.linalg.norm(triangle @ mixture)
        new = size > least * jnp.linalg.norm(triangle[:, index])
        scale = 1 / jnp.where(new, size, 1)
        return change.at[:, index].set(mixture * scale * new), jnp.log(scale)

    change, logs = lax.scan(add, 0 * triangle, jnp.arange(terms))
    return change, logs.sum()
