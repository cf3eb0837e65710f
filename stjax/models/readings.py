"""Readings that a family or an offset cannot take, refused in the user's terms."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stjax.models.families.family import SUPPORTS
from stjax.models.model import Model


class _Cell(NamedTuple):
    place: tuple[int, ...]
    name: str


def check_readings(
    model: Model,
    values: np.ndarray,
    offset: np.ndarray | None,
    trials: np.ndarray | None,
    name: Callable[..., str],
) -> None:
    """`name(time, site, variable)` describes a cell of the `(time, site, variable)` values."""
    seen, family = ~np.isnan(values), model.family

    def first(wrong: np.ndarray) -> _Cell | None:
        cells = np.argwhere(seen & wrong)
        if not len(cells):
            return None
        more = f" ({len(cells)} such cells)" if len(cells) > 1 else ""
        return _Cell(tuple(cells[0]), name(*cells[0]) + more)

    if offset is not None and (cell := first(np.isnan(offset))):
        raise ValueError(
            f"the offset {model.offset!r} is missing or not finite for {cell.name}, which has a "
            "reading; correct its covariates, or mark the reading as missing"
        )
    if family is None:
        return
    support, kind = SUPPORTS[family.support], type(family).__name__
    if cell := first(~support.holds(values)):
        value, remedy = values[cell.place], "correct it, or mark it as missing"
        if (family.support == "positive" and value == 0) or (family.discrete and value > 0):
            remedy = f"use family='tweedie' for amounts that can be 0, {remedy}"
        raise ValueError(
            f"the {kind} family takes {support.words}, but the reading is {value:.15g} for "
            f"{cell.name}; {remedy}"
        )
    most = family.with_trials(trials).most
    if most is None:
        return
    most = np.broadcast_to(most, values.shape)
    if cell := first(~SUPPORTS["counts"].holds(most)):
        raise ValueError(
            f"the number of trials is {most[cell.place]:.15g} for {cell.name}, but it must be a "
            "whole number from 0; correct it, or mark the reading as missing"
        )
    if cell := first(values > most):
        raise ValueError(
            f"there are {values[cell.place]:.15g} successes in {most[cell.place]:.15g} trials for "
            f"{cell.name}; correct the reading, or give the trials as "
            "st.Binomial(number or covariate)"
        )
