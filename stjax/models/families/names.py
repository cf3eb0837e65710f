"""Families by name, and the one that data which are not Gaussian suggest."""

import inspect
import re
from typing import Any, NamedTuple

import numpy as np

from stjax.models.families.continuous import Beta, Gamma, Lognormal, StudentT, Tweedie
from stjax.models.families.counts import Binomial, NegativeBinomial, Poisson
from stjax.models.families.family import Family
from stjax.models.families.zeros import Delta, ZeroInflated

FAMILIES: dict[str, type[Family]] = {
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "binomial": Binomial,
    "gamma": Gamma,
    "tweedie": Tweedie,
    "student_t": StudentT,
    "lognormal": Lognormal,
    "beta": Beta,
}

_WRAPPED = {
    "zero_inflated_poisson": (ZeroInflated, "poisson"),
    "zero_inflated_negative_binomial": (ZeroInflated, "negative_binomial"),
    "delta_gamma": (Delta, "gamma"),
    "delta_lognormal": (Delta, "lognormal"),
    "delta_beta": (Delta, "beta"),
}
"""Names of a family around another. Any arguments go to the inner one."""

_ALIASES = {
    "normal": "gaussian",
    "t": "student_t",
    "student": "student_t",
    "bernoulli": "binomial",
    "negbin": "negative_binomial",
    "negbin2": "negative_binomial",
    "negativebinomial2": "negative_binomial",
} | {name.replace("_", ""): name for name in ("gaussian", *FAMILIES, *_WRAPPED)}


def as_family(given: Any) -> Family | None:
    """A family from itself or its name; `None` for Gaussian readings.

    A name may have the class's arguments, as in `"tweedie(1.5)"` or `"student_t(df=4)"`.
    """
    if given is None or isinstance(given, Family):
        return given
    if isinstance(given, type) and issubclass(given, Family):
        raise TypeError(f"family is the class {given.__name__}; call it, as {given.__name__}()")
    call = (
        re.fullmatch(r"([^()]*)(?:\(([^()]*)\))?", given.strip())
        if isinstance(given, str)
        else None
    )
    word = "".join(filter(str.isalnum, call[1].lower())) if call else ""
    if call is None or word not in _ALIASES:
        raise ValueError(
            f"family is {given!r}, but it must be an st.Family or one of 'gaussian', "
            f"{', '.join(map(repr, [*FAMILIES, *_WRAPPED]))}"
        )
    if _ALIASES[word] in _WRAPPED:
        wrapper, inner = _WRAPPED[_ALIASES[word]]
        return wrapper(as_family(f"{inner}({call[2] or ''})"))  # pyright: ignore[reportArgumentType]
    kind, arguments = FAMILIES.get(_ALIASES[word]), (call[2] or "").strip()
    if not arguments:
        return None if kind is None else kind()
    takes = [] if kind is None or word == "bernoulli" else list(inspect.signature(kind).parameters)
    values = _arguments(arguments, takes)
    if kind is None or values is None:
        allowed = f"only a value for {' and '.join(takes)}" if takes else "no arguments"
        raise ValueError(f"family is {given!r}, but {call[1].strip()!r} takes {allowed}")
    return kind(**values)


def _arguments(text: str, takes: list[str]) -> dict[str, float | str] | None:
    """By name; `None` unless each is a number that the family takes, or a covariate of trials."""
    values: dict[str, float | str] = {}
    for position, argument in enumerate(text.split(",")):
        name, _, value = (part.strip() for part in argument.rpartition("="))
        if not name and position < len(takes):
            name = takes[position]
        if name not in takes or name in values or not value:
            return None
        try:
            values[name] = float(value)
        except ValueError:
            if name != "trials":
                return None
            values[name] = value.strip("'\"")
    return values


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
