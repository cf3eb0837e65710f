"""A formula tied to the fitted covariates, evaluated on the host or, if they are traced, in JAX."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from stjax.data.covariates import Coded, Column, as_levels, is_text, missing
from stjax.data.labels import listing
from stjax.models import formula as formulas
from stjax.models.origins import Origins, centrable
from stjax.models.traced_formula import DistinctValues, TracedColumns
from stjax.numerics.arrays import Numbers, is_traced

Lookup = Callable[[str], Column]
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


ArrayT = TypeVar("ArrayT", np.ndarray, Array)


class Terms:
    """The columns of a formula, with the levels, scalings and knots that the fitted data gave it.

    Polynomials are evaluated about the middle of their data, which only recombines the columns.

    Attributes:
        covariates: The names that the formula reads.
        centres: What is subtracted from those that are moved.
        change: Maps the coefficients of these columns to those of the formula's own. It is not
            found for traced covariates, whose coefficients are never reported.
    """

    def __init__(
        self, formula: str, lookup: Lookup, distinct: DistinctValues | None, *, centred: bool
    ) -> None:
        """`distinct` gives the values of a traced covariate, should `C(...)` need them."""
        self.formula, self._distinct = formula, distinct
        self.covariates = formulas.names_in(formula, having(lookup))
        self._fitted = {name: lookup(name) for name in self.covariates}
        self._host, self.centres = None, {}
        if is_traced(self._fitted):
            self._centre_traced(centrable(formula, having(lookup)) if centred else [])
            self.names = self._traced.names
            self.change = np.eye(len(self.names))
            return
        table, complete = _complete_rows(self._fitted)
        if not complete.any():
            raise ValueError(f"no cell has all of the covariates {listing(self.covariates)}")
        self._host = formulas.Columns(formula, table)
        self.names = self._host.names
        unmoved = Origins({}, np.eye(len(self.names)))
        self.centres, self.change = Origins.of(self._host, table) if centred else unmoved

    def __call__(self, lookup: Lookup) -> Float[Numbers, "#time #site term"]:
        """NaN in cells where a covariate is unknown."""
        columns = {name: lookup(name) for name in self.covariates}
        if self._host is None or is_traced(columns):
            table, complete = self._as_codes(columns)
            found = self._traced(self._moved(table)).reshape(*complete.shape, len(self.names))
            return jnp.where(complete[..., None], found, jnp.nan)
        table, complete = _complete_rows(columns)
        found = np.full((*complete.shape, len(self.names)), np.nan)
        if complete.any():
            found[complete] = self._host(self._moved(table))
        return found

    def _moved(self, table: Mapping[str, ArrayT]) -> dict[str, ArrayT]:
        return {k: v - self.centres[k] if k in self.centres else v for k, v in table.items()}

    def _centre_traced(self, names: list[str]) -> None:
        for name in (name for name in names if not is_text(self._fitted[name])):
            centre: Any = lax.stop_gradient(jnp.nanmean(jnp.asarray(self._fitted[name])))
            self.centres[name] = centre

    @functools.cached_property
    def _levels(self) -> dict[str, np.ndarray]:
        """Those of the fitted cells, for each covariate that is text."""
        found = {}
        for name, column in self._fitted.items():
            if isinstance(column, Coded):
                found[name] = column.levels
            elif is_text(column) and is_traced(self._fitted):
                found[name] = Coded.of(np.asarray(column)).levels
            elif is_text(column):
                found[name] = Coded.of(_complete_rows(self._fitted)[0][name]).levels
        return found

    @functools.cached_property
    def _traced(self) -> TracedColumns:
        table, complete = self._as_codes(self._fitted)

        def levels(name: str) -> list[str] | None:
            return list(self._levels[name]) if name in self._levels else None

        def distinct(name: str) -> np.ndarray:
            column = self._fitted[name]
            if is_traced(column) and self._distinct is not None:
                return np.asarray(self._distinct(name))
            return np.unique(np.asarray(column)[~missing(column)])

        return TracedColumns(self.formula, self._moved(table), complete.ravel(), levels, distinct)

    def _as_codes(self, columns: Mapping[str, Column]) -> tuple[dict[str, Array], Array]:
        """A row for every cell, and which cells are complete. The others repeat one that is."""
        numbers, complete = {}, jnp.ones((1, 1), bool)
        for name, column in columns.items():
            if name in self._levels:
                levels = self._levels[name]
                if not isinstance(column, Coded):
                    column = Coded.of(as_levels(np.asarray(column), levels))
                column = column.among(levels)
            numbers[name] = jnp.asarray(column)
            complete &= ~jnp.isnan(numbers[name])
        usable, table = complete.ravel(), {}
        for name, column in numbers.items():
            cells = jnp.broadcast_to(column, complete.shape).ravel()
            table[name] = jnp.where(usable, cells, lax.stop_gradient(cells[usable.argmax()]))
        return table, complete


def _complete_rows(columns: Mapping[str, Column]) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """A table of the cells in which every covariate is known, and which those are."""
    complete = np.ones((1, 1), dtype=bool)
    for column in columns.values():
        complete = complete & ~missing(column)
    arrays = {name: np.asarray(column) for name, column in columns.items()}
    return {k: np.broadcast_to(v, complete.shape)[complete] for k, v in arrays.items()}, complete
