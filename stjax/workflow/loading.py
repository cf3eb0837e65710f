"""`load`."""

import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any, cast

from stjax.estimation.estimator import Options
from stjax.frk.model import BinnedEncoder
from stjax.models.encoder import Encoder
from stjax.numerics.arrays import in_float64
from stjax.posterior.history import History
from stjax.saving import records
from stjax.selection.choice import Choice
from stjax.workflow.estimating import options_of_part
from stjax.workflow.results.adaptive import AdaptiveFit
from stjax.workflow.results.fit import Fit
from stjax.workflow.results.hurdle import HurdleFit
from stjax.workflow.results.state_space import StateSpaceFit


@in_float64
def load(
    path: str | os.PathLike[str],
    *,
    like: Any = None,
    classes: Iterable[Any] = (),
    optimizer: Any = None,
    penalty: Callable[[Any], Any] | None = None,
    priors: Mapping[str, Any] | None = None,
) -> Fit:
    """The fit that `save` wrote, by this or any earlier release. No code in the file is run.

    The fit of a bare `StateSpace` comes back as the `StateSpaceFit` that it was.

    Args:
        like: For a model with parts of your own: one of the same structure. Its classes and
            functions are used, and its values are not.
        classes: Or those classes and functions themselves, which are matched by name.
        optimizer: With `penalty` and `priors`, as given to `fit`. Only a refit needs them.
    """
    code = {"optimizer": optimizer, "penalty": penalty, "priors": priors}
    with records.opened(path, like, classes) as (kind, record):
        if kind == "StateSpaceFit":
            return cast(Fit, StateSpaceFit(record["model"], record["report"], record["data"]))
        fit = _hurdle(record, code) if kind == "HurdleFit" else _fit(kind, record, code)
        fit.choice = Choice(**record["choice"]) if "choice" in record else None
        return fit


def _fit(kind: str, record: records.Record, code: records.Record) -> Fit:
    result, encoder = (AdaptiveFit, BinnedEncoder) if kind == "AdaptiveFit" else (Fit, Encoder)
    fitted, data = records.to_fit(record, code, encoder)
    return result(*fitted, History(data))


def _hurdle(record: records.Record, code: records.Record) -> HurdleFit:
    parts, data = records.to_hurdle(record)
    fits = {}
    for name, part in parts.items():
        priors = options_of_part(Options(**code), name).priors
        fits[name] = _fit("Fit", part, code | {"priors": priors})
    fit = HurdleFit.of(fits["presence"], fits["amount"], data)
    if "report" in record:  # It may hold warnings about the whole, which neither part has.
        fit.report = record["report"]
    return fit
