"""`approximation="auto"`: the Laplace approximation where a check allows, and otherwise EP."""

from stjax.models.model import Model
from stjax.models.problem import Problem, has_bounds
from stjax.solvers.ep.adequacy import ADEQUATE, MOSTLY, share_at_the_ends
from stjax.solvers.requested import approximation_for

NAMES = {"laplace": "Laplace approximation", "ep": "expectation propagation"}


def first_choice(model: Model, problem: Problem, asked: str | None) -> tuple[str | None, str]:
    """The approximation with which a fit begins and, if that is EP, the reason for a summary."""
    if has_bounds(model, problem):
        chosen = approximation_for(model, problem, None if asked == "auto" else asked)
        return chosen, by_propagation("readings that are censored or at a floor are only bounds")
    if asked != "auto":
        chosen = approximation_for(model, problem, asked)
        return chosen, by_propagation("it was asked for") if chosen == "ep" else ""
    if (share := share_at_the_ends(model, problem)) > MOSTLY:
        some = "all" if share == 1 else f"{share:.0%}"
        return "ep", by_propagation(
            f"{some} of the readings are 0 or at their maximum, and each such reading says too "
            "little for the Laplace approximation"
        )
    return approximation_for(model, problem, None), ""


def by_propagation(reason: str) -> str:
    return f"The likelihood is by expectation propagation, since {reason}."


def is_adequate(error: float) -> bool:
    return bool(error <= ADEQUATE)


def finding(error: float) -> str:
    """What the check of the Laplace approximation found."""
    size = f"about {error:.0%}" if error < 1 else "more than their size"
    size = "under 1%" if error < 0.01 else size
    return f"the Laplace approximation errs in the field's variances by {size} on these data"


def adequate_note(error: float) -> str:
    return f"A check finds that {finding(error)}, which is adequate."


def poor_warning(error: float, remedy: str = "use approximation='ep'") -> str:
    return f"A check finds that {finding(error)}, and its predictions may be far off; {remedy}."
