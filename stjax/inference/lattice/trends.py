"""Formulas for polynomial surfaces."""

import numpy as np

from stjax.data.panel import Panel
from stjax.models.formula import STEP


def polynomial_trend(data: Panel, degree: int, *, by_time: bool = False) -> str:
    """A `trend=` formula for a surface of this degree in the data's two coordinates.

    With `by_time`, each time has its own coefficients, so the trend has no forecast.
    """
    if not isinstance(degree, int | np.integer) or degree < 0:
        raise ValueError(f"degree is {degree!r}, but it must be a whole number from 0")
    if len(data.coord_names) != 2:
        raise ValueError(f"a surface needs two coordinates, not {len(data.coord_names)}")
    names = [name if name.isidentifier() else f"`{name}`" for name in data.coord_names]

    def monomial(*powers: int) -> str:
        pairs = zip(names, powers, strict=True)
        return ":".join(name if k == 1 else f"I({name}**{k})" for name, k in pairs if k)

    terms = [monomial(total - k, k) for total in range(1, degree + 1) for k in range(total + 1)]
    if by_time:
        return " + ".join(["0", f"C({STEP})", *(f"C({STEP}):{term}" for term in terms)])
    return " + ".join(["1", *terms])
