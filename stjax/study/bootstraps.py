"""The parametric bootstrap: a study whose truth is a fit."""

from typing import Any

import numpy as np
import pandas as pd

from stjax.estimation.estimator import Options
from stjax.estimation.weak_prior import weak_prior_for
from stjax.models.hurdle import Hurdle
from stjax.numerics.parameters import with_parameters
from stjax.study.results import Study, Tabled
from stjax.study.studies import study
from stjax.workflow.results.fit import Fit

_RUNNING = ("batch_size", "vectorize", "checkpoint", "client", "progress")


class Bootstrap(Tabled):
    """Refits to data drawn from a fitted model.

    Attributes:
        estimates: By the names of `fit.params`, replicates first, failed refits included.
        converged: For each refit.
        study: The `Study` behind it, whose truth is the fit.
    """

    def __init__(self, fit: Fit, replicates: Study) -> None:
        self.fit, self.study = fit, replicates
        self.estimates, self.converged = replicates.estimates, replicates.converged

    @property
    def stderr(self) -> dict[str, np.ndarray]:
        """The standard deviations of the refits that converged, in the shapes of `fit.stderr`."""
        return {k: np.array(v[self.converged].std(0, ddof=1)) for k, v in self.estimates.items()}

    @property
    def table(self) -> pd.DataFrame:
        """Each estimate with its bootstrap bias, standard error and percentile interval.

        `fit_stderr` is the fit's own standard error, and `failed` counts the refits left out.
        """
        summary, level = self.study.table, self.study.level
        draws = pd.DataFrame({k: e.estimate for k, e in self.study.entries.items()})[self.converged]
        columns = {
            "estimate": summary["truth"],
            "bias": summary["bias"],
            "stderr": summary["sd"],
            "lower": draws.quantile((1 - level) / 2),
            "upper": draws.quantile((1 + level) / 2),
            "fit_stderr": self.fit.table()["stderr"],
            "failed": summary["failed"],
        }
        return pd.DataFrame(columns, index=summary.index)

    def _heading(self) -> str:
        return f"Parametric bootstrap: {self.study._heading()}"

    def _shown(self) -> pd.DataFrame:
        return self.table


def bootstrap(
    key: Any, fit: Fit, n: int = 1000, *, level: float = 0.95, **running: Any
) -> Bootstrap:
    """Draw `n` data sets from a fit, with its sites, times and gaps, and fit each as it was fitted.

    Refits start at the estimates, and keep the fit's approximation. Censored data are drawn at
    their limits. `running` takes `batch_size`, `vectorize`, `checkpoint`, `client` and `progress`,
    as in `st.study`.
    """
    if not isinstance(fit, Fit):
        raise TypeError(
            f"bootstrap takes the result of st.fit on a Model, not {type(fit).__name__}"
        )
    if isinstance(fit.model, Hurdle):
        raise TypeError(
            "a hurdle's two parts are fitted apart, so bootstrap each: "
            "st.bootstrap(key, fit.presence) and st.bootstrap(key, fit.amount)"
        )
    for name in (name for name in running if name not in _RUNNING):
        raise TypeError(f"bootstrap takes no {name}=, since it refits just as the fit was made")
    if not fit.converged:
        raise ValueError("the fit did not converge, so it is no model to draw from; mend it first")
    # From a boundary, where the gradient vanishes, no refit could ever leave.
    stuck = {name: None for name in fit.report.estimated if np.isnan(fit.stderr[name]).any()}
    model, options = with_parameters(fit.model, stuck), _as_fitted(fit)._asdict()
    replicates = study(key, fit.model, fit.data, n, model=model, level=level, **options, **running)
    return Bootstrap(fit, replicates)


def _as_fitted(fit: Fit) -> Options:
    """With the fit's weak prior, or its lack of one, which a study would decide afresh."""
    options = fit.options
    if options.approximation != "ep":
        return options
    penalty = weak_prior_for(fit.model, fit.problem, options) or options.penalty
    return options._replace(penalty=penalty, priors=options.priors or {})
