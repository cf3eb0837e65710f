"""`auto`."""

import dataclasses
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from stjax.data.panel import Panel
from stjax.data.points import Points
from stjax.data.readings import Data
from stjax.estimation.estimator import Options
from stjax.models.component import Component
from stjax.models.model import Model
from stjax.numerics.arrays import in_float64, is_traced
from stjax.saving import model_text
from stjax.selection.search import Search
from stjax.solvers.neighbours.solver import Neighbours
from stjax.workflow.results.fit import Fit

_OPEN = "auto"


@in_float64
def auto(
    data: Data,
    components: Component | Mapping[str, Component] | Sequence[Component] | None = None,
    *,
    trend: str | None = _OPEN,
    transform: Any = _OPEN,
    family: Any = _OPEN,
    offset: str | float | None = None,
    noise: Any = None,
    noise_by: str = _OPEN,
    known_variance: str | Sequence[str] = (),
    covariates: str | Sequence[str] | None = None,
    fixed: str | Iterable[str] = (),
    method: str = "ml",
    solver: str | Neighbours = "auto",
    max_steps: int = 1000,
    budget: float = 600.0,
    progress: bool | None = None,
    quiet: bool = False,
) -> Fit:
    """Choose a model for the data, fit it, and say what was chosen and why.

    The result is an ordinary `Fit`, whose `candidates` and `choice` record the search. Arguments of
    `st.Model` and `st.fit` mean what they do there, and any that is given is kept.

    Args:
        covariates: Those that the trend may use; by default all that the data have. Give `[]` for a
            model that predicts from coordinates and times alone.
        budget: Seconds on two cores, as the cost model counts them, so the choice is the same on
            any machine. No candidate is begun that would overrun them, but the first model is
            always fitted.
        quiet: Do not print `fit.choice`.

    Warns:
        FitWarning: As `st.fit` does, of the chosen model; and of gross outliers.
        ApproximationWarning: If an exact fit would take too long, and neighbours are used.
    """
    if not isinstance(data, Panel | Points) or is_traced(data):
        raise TypeError(
            f"st.auto takes a Panel or Points first, and no model; got {type(data).__name__}"
        )
    if isinstance(components, Model):
        raise TypeError(
            "st.auto takes what is settled as arguments, such as st.auto(data, model.components, "
            "transform='sqrt'); a whole st.Model goes to st.fit"
        )
    if not isinstance(budget, numbers.Real) or not budget > 0:
        raise ValueError(f"budget is {budget!r}, but it must be a positive number of seconds")
    if method not in ("ml", "reml"):
        raise ValueError(f"method is {method!r}, but st.auto compares by 'ml' or 'reml'")
    optional = {"components": components, "offset": offset, "noise": noise}
    opened = {"trend": trend, "transform": transform, "family": family, "noise_by": noise_by}
    stated = {name: value for name, value in optional.items() if value is not None}
    stated |= {k: v for k, v in opened.items() if not (isinstance(v, str) and v == _OPEN)}
    stated |= {"known_variance": known_variance}
    covariates = [covariates] if isinstance(covariates, str) else covariates
    options = Options(method=method, solver=solver, max_steps=max_steps)
    fitted, choice = Search(data, stated, covariates, options, fixed, budget, progress).run()
    fit = Fit(*fitted)
    texts = model_text.both(fit.model, fit.options)
    fit.choice = dataclasses.replace(choice, python=texts[0], toml=texts[1])
    if not quiet:
        print(fit.choice)
    fit.report.warn()
    return fit
