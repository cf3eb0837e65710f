"""Hurdle, or delta, models (Cragg 1971): whether a reading is above 0, and if so by how much."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import numpy as np

from stjax.data.readings import Data
from stjax.models.families.counts import Binomial
from stjax.models.families.zeros import Delta
from stjax.models.model import Model
from stjax.models.transforms import Untransformed
from stjax.numerics.arrays import is_traced, namespace
from stjax.numerics.parameters import replace


class Hurdle(eqx.Module):
    """Two models with independent fields. A reading's mean is the product of theirs.

    Their parameters are named `presence.*` and `amount.*`. `st.Model(..., family="delta_gamma")`
    stands for the hurdle in which both have its components and trend. Its offset is the amount's.

    Args:
        presence: Of whether a reading is above 0. It is binomial, and need not say so.
        amount: Of the readings above 0, with the gamma, lognormal or beta family, or a transform.
    """

    presence: Model
    amount: Model

    def __init__(self, presence: Model, amount: Model) -> None:
        for name, model in {"presence": presence, "amount": amount}.items():
            if not isinstance(model, Model):
                raise TypeError(f"a hurdle's {name} must be a st.Model, not {type(model).__name__}")
            if model.floor is not None:
                raise ValueError(f"a hurdle explains the zeros, so its {name} takes no floor=")
        self.presence, self.amount = _binary(presence), _positive(amount)

    @property
    def models(self) -> dict[str, Model]:
        return {"presence": self.presence, "amount": self.amount}


def _binary(model: Model) -> Model:
    if model.family is None and isinstance(model.transform, Untransformed):
        return replace(model, family=Binomial(), noise=0.0 if model.noise is None else model.noise)
    if not isinstance(model.family, Binomial) or model.family.trials != 1:
        raise ValueError("a hurdle's presence is 0 or 1, so its family must be 'binomial'")
    return model


def _positive(model: Model) -> Model:
    family = model.family
    if family is not None and family.discrete:
        raise ValueError(
            f"a hurdle's amount is never 0, but {type(family).__name__} counts can be; for counts "
            f"with too many zeros, use family=st.ZeroInflated(st.{type(family).__name__}())"
        )
    if model.scale.reach[0] < 0 or (family is not None and family.support == "nonnegative"):
        raise ValueError(
            "a hurdle's amount must be above 0; give it family='gamma', 'lognormal' or 'beta', or "
            "transform='log'"
        )
    return model


def as_hurdle(model: Any) -> Hurdle | None:
    """The model if it is a hurdle, or the one that its delta family stands for."""
    if isinstance(model, Model) and isinstance(model.family, Delta):
        presence = replace(model, family=Binomial(), offset=None, noise=0.0, known_variance=())
        return Hurdle(presence, replace(model, family=model.family.amount))
    return model if isinstance(model, Hurdle) else None


def split(hurdle: Hurdle, data: Data) -> Iterator[tuple[str, Model, Data]]:
    """Each part by name, with the readings that it explains."""
    yield "presence", hurdle.presence, presences(data)
    yield "amount", hurdle.amount, amounts(data)


def presences(data: Data) -> Data:
    """1 where a reading is above 0. Raises for one that is negative, or may or may not be 0."""
    if not isinstance(data, Data):
        raise TypeError(f"data must be a Panel or Points, not {type(data).__name__}")
    if not is_traced(data):
        cells = np.asarray(data.cells)
        side = 0 if data.censored is None else np.reshape(data.censored, cells.shape)
        faults = {
            "is negative; correct it, or mark it as missing": cells < 0,
            "is a bound that leaves open whether it is 0; use a transform with floor=0": (
                np.not_equal(side, 0) & (np.less(side, 0) | (cells == 0))
            ),
        }
        for fault, wrong in faults.items():
            if wrong.any():
                where = data.index.cell_name(*np.argwhere(wrong)[0, :2])
                raise ValueError(f"a hurdle cannot take the reading for {where}, which {fault}")
    xp = namespace(data.values)
    return data.with_censored(None).with_values(
        xp.where(xp.isnan(data.values), np.nan, data.values > 0)
    )


def amounts(data: Data) -> Data:
    """The readings above 0, with gaps for the others."""
    return data.with_more_gaps(data.values <= 0)
