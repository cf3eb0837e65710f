"""A known term of the mean, such as the log of a population, from an expression in covariates."""

import numpy as np
from jaxtyping import Float

from stjax.data.covariates import is_text
from stjax.models import formula as formulas
from stjax.models.terms import Lookup, Terms, having
from stjax.numerics.arrays import Numbers, namespace


class Offset:
    """An expression, with any scaling that it took from the fitted data.

    Attributes:
        covariates: The names that it reads.
    """

    def __init__(self, expression: str | float, lookup: Lookup) -> None:
        self.expression, self.terms, self.covariates = expression, None, []
        if not isinstance(expression, str):
            return
        formula = f"0 + I({expression})"
        try:
            self.covariates = formulas.names_in(formula, having(lookup))
        except ValueError as error:
            raise ValueError(f"the offset {expression!r} cannot be used: {error}") from None
        if text := [name for name in self.covariates if is_text(lookup(name))]:
            raise ValueError(f"the offset {expression!r} needs numbers, but {text[0]!r} is text")
        if not self.covariates:
            raise ValueError(f"the offset {expression!r} names no covariate; give a number instead")
        self.terms = Terms(formula, lookup, None, centred=False)
        if len(self.terms.names) != 1:
            raise ValueError(f"the offset {expression!r} must give one number for each cell")

    def __call__(self, lookup: Lookup, *, or_nothing: bool = False) -> Float[Numbers, "#t #s 1"]:
        """NaN where it is unknown or not finite. With `or_nothing`, the log of 0 stays `-inf`."""
        if self.terms is None:
            return np.full((1, 1, 1), self.expression)
        values = self.terms(lookup)
        xp = namespace(values)
        return xp.where(xp.isfinite(values) | (or_nothing & (values < 0)), values, np.nan)
