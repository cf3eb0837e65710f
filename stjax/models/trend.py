"""The design matrix of a trend, kept small and well conditioned."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from stjax.data.labels import listing
from stjax.models import formula as formulas
from stjax.models.origins import Origins

Lookup = Callable[[str], np.ndarray]
"""A covariate by name, as a `(time or 1, site or 1)` array with NaN or `None` where unknown."""


def having(lookup: Lookup) -> Callable[[str], bool]:
    """Tells whether the data have a covariate."""

    def has(name: str) -> bool:
        try:
            lookup(name)
        except ValueError:
            return False
        return True

    return has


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

    def __init__(self, formula: str | None, lookup: Lookup, seen: np.ndarray | None) -> None:
        """`seen` marks the observed `(time, site, variable)` cells, if they are known."""
        formula = (formula or "0").strip()
        self.columns, self.covariates, origins = None, [], None
        self.names = ["mean"] if formula == "1" else []
        if formula not in ("0", "1"):
            self.covariates = formulas.names_in(formula, having(lookup))
            table, complete = _flatten({name: lookup(name) for name in self.covariates})
            if not complete.any():
                raise ValueError(f"no cell has all of the covariates {listing(self.covariates)}")
            self.columns = formulas.Columns(formula, table)
            self.names, origins = self.columns.names, Origins.of(self.columns, table)
        self._orthonormalise(lookup, seen, origins)

    def _orthonormalise(
        self, lookup: Lookup, seen: np.ndarray | None, origins: Origins | None
    ) -> None:
        self.to_terms = self._to_unit = np.eye(len(self.names))
        self._origins = origins or Origins({}, self._to_unit)
        if self.columns is not None and self.names:
            self._to_unit = self._orthonormaliser(self.design(lookup), seen)
            self.to_terms = self._origins.change @ self._to_unit
        self.logdet = np.array(np.linalg.slogdet(self._to_unit)[1])

    @property
    def is_reversible(self) -> bool:
        """Whether the terms' coefficients hold enough digits to give the trend again."""
        rows = self.to_terms / np.linalg.norm(self.to_terms, axis=1, keepdims=True)
        return not len(rows) or bool(np.linalg.cond(rows) < 1e13)

    def from_terms(self, coefficients: np.ndarray) -> np.ndarray:
        """Those of the orthonormal columns, from `(term, ...)` ones of the terms."""
        if not self.is_reversible:
            raise ValueError(
                f"the trend's powers of {listing(self._origins.centres)} are so far from their "
                "origin that their coefficients have no digits left; write them with center(...)"
            )
        return np.linalg.solve(self.to_terms, coefficients)

    def design(self, lookup: Lookup) -> np.ndarray:
        """The orthonormal columns; NaN in cells where a covariate is unknown."""
        if self.columns is None:
            return np.ones((1, 1, len(self.names)))
        table, complete = _flatten({name: lookup(name) for name in self.covariates})
        design = np.full((*complete.shape, len(self.names)), np.nan)
        if complete.any():
            design[complete] = self.columns(self._origins.moved(table))
        return np.where(np.isfinite(design), design, np.nan) @ self._to_unit

    def _orthonormaliser(self, design: np.ndarray, seen: np.ndarray | None) -> np.ndarray:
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

        for weights in counts.T if counts.shape[1] > 1 else []:
            self._check_rank(factor(weights))
        triangle = factor(counts.sum(axis=1))
        self._check_rank(triangle)
        return np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None])

    def _check_rank(self, triangle: np.ndarray) -> None:
        sizes = np.linalg.norm(triangle, axis=0)
        unit = triangle / np.where(sizes > 0, sizes, 1)
        for index in np.flatnonzero(abs(np.diag(unit)) < 1e-10)[:1]:
            weights = np.linalg.lstsq(unit[:, :index], unit[:, index])[0]
            others = [self.names[i] for i in np.flatnonzero(abs(weights) > 1e-8)]
            relation = f"is collinear with {listing(others)}" if others else "is 0"
            raise ValueError(
                f"the trend's column {self.names[index]!r} {relation} in the observed cells; "
                "remove one from the formula"
            )


def _flatten(arrays: Mapping[str, np.ndarray]) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """A table of the cells in which every covariate is known, and which those are."""
    complete = np.ones((1, 1), dtype=bool)
    for array in arrays.values():
        complete = complete & pd.notna(array)
    return {k: np.broadcast_to(v, complete.shape)[complete] for k, v in arrays.items()}, complete
