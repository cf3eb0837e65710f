"""Families by name, and the one that data which are not Gaussian suggest."""

from typing import Any, NamedTuple

import numpy as np

from stjax.models.families.continuous import Gamma, StudentT, Tweedie
from stjax.models.families.counts import Binomial, NegativeBinomial, Poisson
from stjax.models.families.family import Family

FAMILIES: dict[str, type[Family]] = {
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "binomial": Binomial,
    "gamma": Gamma,
    "tweedie": Tweedie,
    "student_t": StudentT,
}


def as_family(given: Any) -> Family | None:
    """A family from itself or its name; `None` for Gaussian readings."""
    if given is None or isinstance(given, Family):
        return given
    if isinstance(given, type) and issubclass(given, Family):
        raise TypeError(f"family is the class {given.__name__}; call it, as {given.__name__}()")
    known = {name.replace("_", ""): kind for name, kind in FAMILIES.items()}
    known |= {"t": StudentT, "student": StudentT, "negbin": NegativeBinomial, "bernoulli": Binomial}
    name = "".join(filter(str.isalpha, given.lower())) if isinstance(given, str) else ""
    if name in ("gaussian", "normal"):
        return None
    if name not in known:
        raise ValueError(
            f"family is {given!r}, but it must be an st.Family or one of 'gaussian', "
            f"{', '.join(map(repr, FAMILIES))}"
        )
    return known[name]()


class Suggestion(NamedTuple):
    """A key of `FAMILIES`, and what the readings are that call for it."""

    family: str
    reason: str


def suggestion(values: np.ndarray) -> Suggestion | None:
    """The family for one variable's readings, if they are small counts or often 0."""
    values = values[np.isfinite(values)]
    if values.size < 30 or values.min() < 0 or values.min() == values.max():
        return None
    zeros = (values == 0).mean()
    if (values == values.round()).all():
        if values.max() == 1:
            return Suggestion("binomial", "all 0 or 1")
        if np.median(values) < 5 or values.mean() < 7:
            family = "negative_binomial" if values.var() > 2 * values.mean() else "poisson"
            return Suggestion(family, f"small counts, {zeros:.0%} of them 0")
    return Suggestion("tweedie", f"0 in {zeros:.0%} of cells") if zeros >= 0.4 else None
