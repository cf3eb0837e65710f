"""`auto`."""

import dataclasses
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

from stjax.data.panel import Panel
from stjax.data.points import Points
from stjax.data.readings import Data
from stjax.estimation.estimator import Options
from stjax.estimation.report import Report
from stjax.models.component import Component
from stjax.models.hurdle import as_hurdle, split
from stjax.models.model import Model
from stjax.numerics.arrays import in_float64, is_traced
from stjax.numerics.unconstrained import match_fixed
from stjax.saving import model_text
from stjax.selection.choice import Choice
from stjax.selection.domains import Domains
from stjax.selection.search import Search
from stjax.solvers.neighbours.solver import Neighbours
from stjax.space.mesh import Mesh
from stjax.workflow.estimating import options_of_part
from stjax.workflow.results.fit import Fit
from stjax.workflow.results.fit_report import fields_of
from stjax.workflow.results.hurdle import HurdleFit

_OPEN = "auto"
_OF_A_PART = ("family", "offset", "noise", "known_variance")
"""The arguments of `Model` in which the parts of a hurdle differ."""


@in_float64
def auto(
    data: Data,
    components: Component | Mapping[str, Component] | Sequence[Component] | None = None,
    *,
    trend: str | None = _OPEN,
    transform: Any = _OPEN,
    family: Any = _OPEN,
    floor: float | Literal["auto"] | None = _OPEN,
    offset: str | float | None = None,
    noise: Any = None,
    noise_by: str = _OPEN,
    known_variance: str | Sequence[str] = (),
    covariates: str | Sequence[str] | None = None,
    fixed: str | Iterable[str] = (),
    method: str = "ml",
    solver: str | Neighbours = "auto",
    approximation: str | None = "auto",
    max_steps: int = 1000,
    budget: float = 600.0,
    progress: bool | None = None,
    quiet: bool = False,
    mesh: Mesh | float | None = None,
    graph: Any = None,
) -> Fit:
    """Choose a model for the data, fit it, and say what was chosen and why.

    The result is an ordinary `Fit`, whose `candidates` and `choice` record the search. Arguments of
    `st.Model` and `st.fit` mean what they do there, and any that is given is kept. With a family
    such as `"delta_gamma"`, each part of the hurdle is chosen apart, on half the budget.

    Args:
        floor: By default 0 is tried where many readings are exactly 0; `None` rules that out.
        covariates: Those that the trend may use; by default all that the data have. Give `[]` for a
            model that predicts from coordinates and times alone.
        budget: Seconds on two cores, as the cost model counts them, so the choice is the same on
            any machine. No candidate is begun that would overrun them, but the first model is
            always fitted.
        quiet: Do not print `fit.choice`.
        mesh: A `Mesh`, or its cutoff, on which to put the fields. By default one is built for a
            family or bounds at many places.
        graph: A `Graph` of districts, or its pairs; by default that of the data's polygons, if any.

    Warns:
        FitWarning: As `st.fit` does, of the chosen model; if that fails `fit.check()`; and of
            gross outliers.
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
    opened |= {"floor": floor}
    stated = {name: value for name, value in optional.items() if value is not None}
    stated |= {k: v for k, v in opened.items() if not (isinstance(v, str) and v == _OPEN)}
    stated |= {"known_variance": known_variance}
    covariates = [covariates] if isinstance(covariates, str) else covariates
    options = Options(
        method=method, solver=solver, max_steps=max_steps, approximation=approximation
    )

    def search(
        data: Data, stated: dict[str, Any], fixed: str | Iterable[str], share: float
    ) -> Search:
        domains = Domains(mesh, graph)
        return Search(data, stated, covariates, options, fixed, share * budget, progress, domains)

    if (hurdle := as_hurdle(search(data, stated, (), 1).model())) is None:
        fitted, choice = search(data, stated, fixed, 1).run()
        fit = Fit(*fitted)
    else:
        options = options._replace(fixed=match_fixed(hurdle, fixed))
        fits, choices = {}, {}
        for name, model, readings in split(hurdle, data):
            own = stated | {key: getattr(model, key) for key in _OF_A_PART if key in stated}
            held = options_of_part(options, name).fixed
            fitted, choices[name] = search(readings, own, held, 1 / 2).run()
            fits[name] = Fit(*fitted)
        fit = HurdleFit.of(fits["presence"], fits["amount"], data)
        choice = Choice.of_parts(choices)
    verdict = _checked(fit)
    python, toml = model_text.both(
        fit.model, fit.options, [part.options for part in fit.parts.values()]
    )
    fit.choice = Choice([*choice.reasons, verdict], choice.rows, python, toml)
    if not quiet:
        print(fit.choice)
    fit.report.warn()
    return fit


def _checked(fit: Fit) -> str:
    """What `fit.check()` finds. A failure also joins the report's problems."""
    try:
        table = fit.check()
    except ValueError as error:
        verdict = f"The chosen model could not be checked against the data: {error}"
    else:
        if all(table["ok"]):
            return "Check: the model passes fit.check()."
        findings = " ".join(table.loc[~table["ok"], "finding"])
        verdict = f"The chosen model fails fit.check(). {findings}"
    report = Report(**fields_of(fit.report))
    fit.report = dataclasses.replace(report, problems=(*report.problems, verdict))
    return verdict
