"""What fits are expected to cost, by the cost model, so that no machine decides a choice."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stjax.numerics.memory import TooLargeError, assuming_memory, memory_limit
from stjax.solvers.requested import ApproximationWarning

MEMORY = 6e9
"""The bytes for which candidates are priced."""
_SHARE = 1 / 15
"""Of the budget: the most that one candidate's trial is expected to take."""


class Refusal(NamedTuple):
    """Why a candidate is not tried."""

    reason: str
    over_budget: bool = False


@dataclasses.dataclass
class Budget:
    """In the cost model's seconds."""

    total: float
    spent: float = 0.0

    def refusal(self, trial: float, final: float) -> Refusal | None:
        """`None` if there is room for a trial, and then for the full fit, that take so long."""
        if not np.isfinite(trial + final):
            return Refusal("too large for an exact solver")
        if trial > _SHARE * self.total or self.spent + trial + final > self.total:
            reason = f"about {trial:,.0f} s, and {final:,.0f} s to fit, is over the budget"
            return Refusal(reason, over_budget=True)
        return None


def priced(price: Callable[[], float], memory: float = MEMORY) -> float:
    """Infinite if the fit is too large for so many bytes, or would have to be approximated."""
    try:
        with warnings.catch_warnings(), assuming_memory(memory):
            warnings.simplefilter("error", ApproximationWarning)
            return price()
    except (TooLargeError, ApproximationWarning):
        return np.inf


def check_memory(name: str, plan: Callable[[], object]) -> None:
    """Raise if only this machine's memory rules a fit out, which would sway the choice."""
    if memory_limit() >= MEMORY:
        return

    def planned() -> float:
        plan()
        return 0.0

    if priced(planned) < priced(planned, memory_limit()):
        raise TooLargeError(
            f"st.auto cannot try {name} in the {memory_limit() / 1e9:.2g} GB that this machine "
            "has; set STJAX_MEMORY_GB to choose among the models that fit"
        )
