"""Readings that a family or an offset cannot take, refused in the user's terms."""

from collections.abc import Callable
from typing import Any

import numpy as np

from stjax.models.families.family import SUPPORTS
from stjax.models.model import Model


def check_readings(
    model: Model, values: np.ndarray, offset: Any, trials: Any, name: Callable[..., str]
) -> None:
    """`name(time, site, variable)` describes a cell of the `(time, site, variable)` values."""
    seen, family = ~np.isnan(values), model.family

    def first(wrong: Any) -> list[tuple[tuple[int, ...], str]]:
        cells = np.argwhere(seen & wrong)
        more = f" ({len(cells)} such cells)" * (len(cells) > 1)
        return [(tuple(cell), name(*cell) + more) for cell in cells[:1]]

    for _, where in [] if offset is None else first(np.isnan(offset)):
        raise ValueError(
            f"the offset {model.offset!r} is missing or not finite for {where}, which has a "
            "reading; correct its covariates, or mark the reading as missing"
        )
    if family is None:
        return
    support, kind = SUPPORTS[family.support], type(family).__name__
    for cell, where in first(~support.holds(values)):
        zero = family.support == "positive" and values[cell] == 0
        amount = family.support == "counts" and values[cell] > 0
        remedy = "use family='tweedie' for amounts that can be 0, " * (zero or amount)
        raise ValueError(
            f"the {kind} family takes {support.words}, but the reading is {values[cell]:.10g} for "
            f"{where}; {remedy}correct it, or mark it as missing"
        )
    most = family.with_trials(trials).most
    if most is None:
        return
    most = np.broadcast_to(most, values.shape)
    for cell, where in first(~SUPPORTS["counts"].holds(most)):
        raise ValueError(
            f"the number of trials is {most[cell]:.10g} for {where}, but it must be a whole number "
            "from 0; correct it, or mark the reading as missing"
        )
    for cell, where in first(values > most):
        raise ValueError(
            f"there are {values[cell]:.10g} successes in {most[cell]:.10g} trials for {where}; "
            "correct the reading, or give the trials as st.Binomial(number or covariate)"
        )
