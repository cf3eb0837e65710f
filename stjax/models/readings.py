"""Readings that a family, an offset or a floor cannot take, refused in the user's terms."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stjax.models.families.censored import MOST_CENSORED
from stjax.models.families.family import SUPPORTS
from stjax.models.model import Model
from stjax.numerics.arrays import Numbers


class _Cell(NamedTuple):
    place: tuple[int, ...]
    name: str


def check_readings(
    model: Model,
    values: np.ndarray,
    offset: Numbers | None,
    trials: Numbers | None,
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
            remedy = f"use family='tweedie' or 'delta_gamma' for amounts that can be 0, {remedy}"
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


def check_family_of_bounds(model: Model, censored: Numbers | None) -> None:
    if censored is not None and model.family is not None and not model.family.discrete:
        raise ValueError(
            f"some readings are censored, which the {type(model.family).__name__} family cannot "
            "take; use a transform such as 'log' or 'boxcox' in place of the family"
        )


def check_bounds(
    model: Model, values: np.ndarray, censored: Numbers | None, name: Callable[..., str]
) -> None:
    """Raise if a reading lies below the floor, or has a bound that the model cannot take."""
    side, faults = np.zeros(values.shape) if censored is None else np.asarray(censored), {}
    if model.floor is not None:
        remedy = "correct it, or lower the floor"
        faults[f"which is below the floor of {model.floor:g}; {remedy}"] = values < model.floor
        faults["and so says nothing; mark it as missing"] = (values == model.floor) & (side > 0)
    elif model.transform.folds:
        faults["which only a floor allows; give the model floor=0"] = (values == 0) & (side < 0)
    if model.family is not None:
        remedy = "use transform='sqrt' or 'log' in place of the family"
        large = (side != 0) & (values > MOST_CENSORED)
        faults[f"but the limits of counts may reach only {MOST_CENSORED}; {remedy}"] = large
    for fault, wrong in faults.items():
        if wrong.any():
            cell = tuple(np.argwhere(wrong)[0])
            bound = ("at most ", "", "at least ")[int(side[cell]) + 1]
            raise ValueError(f"the reading for {name(*cell)} is {bound}{values[cell]:g}, {fault}")
