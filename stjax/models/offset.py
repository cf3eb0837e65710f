"""A known term of the mean, such as the log of a population, from an expression in covariates."""

import numpy as np
import pandas as pd

from stjax.models import formula as formulas
from stjax.models.trend import Lookup, having


class Offset:
    """An expression, with any scaling that it took from the fitted data.

    Attributes:
        covariates: The names that it reads.
    """

    def __init__(self, expression: str | float, lookup: Lookup) -> None:
        self.expression, self.columns, self.covariates = expression, None, []
        if not isinstance(expression, str):
            return
        formula = f"0 + I({expression})"
        try:
            self.covariates = formulas.names_in(formula, having(lookup))
        except ValueError as error:
            raise ValueError(f"the offset {expression!r} cannot be used: {error}") from None
        for name in (name for name in self.covariates if lookup(name).dtype == object):
            raise ValueError(f"the offset {expression!r} needs numbers, but {name!r} is text")
        if not self.covariates:
            raise ValueError(f"the offset {expression!r} names no covariate; give a number instead")
        self.columns = formulas.Columns(formula, self._table(lookup)[0])
        if len(self.columns.names) != 1:
            raise ValueError(f"the offset {expression!r} must give one number for each cell")

    def _table(self, lookup: Lookup) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The cells in which every covariate is known, and which those are."""
        arrays = np.broadcast_arrays(*map(lookup, self.covariates))
        complete = np.all([pd.notna(array) for array in arrays], axis=0)
        columns = (array[complete].astype(float) for array in arrays)
        return dict(zip(self.covariates, columns, strict=True)), complete

    def __call__(self, lookup: Lookup) -> np.ndarray:
        """`(time or 1, site or 1, 1)` values; NaN where they are unknown or not finite."""
        if self.columns is None:
            return np.full((1, 1, 1), self.expression)
        table, complete = self._table(lookup)
        values = np.full((*complete.shape, 1), np.nan)
        if complete.any():
            values[complete] = self.columns(table)
        return np.where(np.isfinite(values), values, np.nan)
