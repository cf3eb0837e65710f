"""Comparing fits of the same data."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from stjax.estimation.approximating import NAMES
from stjax.estimation.wald import ChiSquared
from stjax.models.hurdle import Hurdle
from stjax.models.model import Model
from stjax.workflow.results.base import Result


def _neighbours(fit: Result) -> str:
    """The Laplace approximation and EP aim at the exact likelihood, and so compare with it."""
    return "an exact solver" if fit.approximation in (None, *NAMES) else str(fit.approximation)


def _check_comparable(fits: Sequence[Result]) -> None:
    for fit in fits:
        if not fit.report.is_likelihood:
            raise ValueError(f"a fit by method={fit.method!r} has no likelihood to compare")
    if len({fit.method for fit in fits}) > 1:
        raise ValueError("the fits use different methods, so their likelihoods do not compare")
    if len(kinds := set(map(_neighbours, fits))) > 1:
        raise ValueError(
            f"the fits are by {' and '.join(sorted(kinds))}, so their likelihoods do not compare; "
            "give them one solver, or compare by cross_validate"
        )
    values = [getattr(data := getattr(fit, "data", np.nan), "values", data) for fit in fits]
    if not all(np.array_equal(values[0], other, equal_nan=True) for other in values[1:]):
        raise ValueError("the fits are of different data, so their likelihoods do not compare")
    if any(np.any(_flags(fits[0]) != _flags(other)) for other in fits[1:]):
        raise ValueError(
            "the fits take different readings as censored, so their likelihoods do not compare"
        )
    if fits[0].method == "reml" and len({fit.model.trend for fit in fits}) > 1:
        raise ValueError("REML likelihoods do not compare across trends; fit with method='ml'")
    if len({fit.diffuse_states() for fit in fits}) > 1:
        raise ValueError(
            "the fits have different diffuse starts, so their likelihoods do not compare; give the "
            "processes initial_cov=, or compare by cross_validate"
        )
    _check_measures(fits)


def _flags(fit: Result) -> np.ndarray:
    flags = getattr(getattr(fit, "data", None), "censored", None)
    return np.asarray(0 if flags is None else flags)


def _masses(fit: Result) -> tuple[str, np.ndarray]:
    """What kind of model it is, and the readings to which it gives a probability."""
    model, data = fit.model, getattr(fit, "data", np.nan)
    values, censored = np.asarray(getattr(data, "values", data)), _flags(fit) != 0
    if isinstance(model, Hurdle):
        return "hurdle", censored | (values == 0)
    if isinstance(model, Model) and model.family is not None:
        return type(model.family).__name__, censored | model.family.has_mass(values)
    if isinstance(model, Model) and model.floor is not None:
        return f"floor={model.floor:g}", censored | (values <= model.floor)
    return "Gaussian", np.broadcast_to(censored, values.shape)


def _check_measures(fits: Sequence[Result]) -> None:
    """Likelihoods compare only if they give a probability, not a density, to the same readings."""
    names, masses = zip(*map(_masses, fits), strict=True)
    order = np.argsort([mass.sum() for mass in masses])
    fewest, most = order[0], order[-1]
    if differ := (masses[most] != masses[fewest]).sum():
        raise ValueError(
            f"the {names[most]} model gives {differ} of the readings a probability, and the "
            f"{names[fewest]} model gives them a density, so their likelihoods do not compare; "
            "compare by the crps of cross_validate"
        )


def compare(fits: Mapping[str, Result] | Sequence[Result]) -> pd.DataFrame:
    """Log-likelihood, AIC and BIC of fits of the same data, the best AIC first."""
    named = dict(fits) if isinstance(fits, Mapping) else dict(enumerate(fits))
    if not named:
        raise ValueError("there are no fits to compare")
    _check_comparable(list(named.values()))
    rows = {k: (f.loglik, f.report.size, f.aic, f.bic, f.converged) for k, f in named.items()}
    columns = ["loglik", "parameters", "aic", "bic", "converged"]
    table = pd.DataFrame.from_dict(rows, "index", columns=columns).sort_values("aic")
    return table.assign(delta_aic=table["aic"] - table["aic"].min())


def lr_test(restricted: Result, general: Result) -> ChiSquared:
    """The likelihood-ratio test of a fit against one of a model that contains it.

    The p-value is too large if the restriction puts a variance at 0.
    """
    _check_comparable([restricted, general])
    df = general.report.size - restricted.report.size
    if df <= 0:
        raise ValueError("the first fit must have fewer parameters than the second")
    statistic = 2 * (general.loglik - restricted.loglik)
    if statistic < -1e-3:
        raise ValueError(
            "the larger model has the lower likelihood: it does not contain the smaller one, or it "
            "stopped at a local maximum, or a prior or penalty holds it back"
        )
    return ChiSquared.of(max(statistic, 0), df)
