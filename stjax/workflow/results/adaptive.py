"""`AdaptiveFit`: what `st.fit` and `st.condition` return for an `AdaptiveFRK`."""

from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from stjax.frk.model import NO_LIKELIHOOD, AdaptiveFRK
from stjax.frk.predictor import AdaptivePredictor
from stjax.workflow.results.fit import Fit
from stjax.workflow.results.summary import describe


class AdaptiveFit(Fit):
    """A recursion that has run over the data. Its methods are those of `Fit`, with these limits.

    There is no smoother: by default each time rests on the data up to itself, as with `lead=0`.
    Leads and forecasts reach one step. There is no likelihood, and there are no draws.
    """

    model: AdaptiveFRK  # pyright: ignore[reportIncompatibleVariableOverride]
    _kind_of_predictor = AdaptivePredictor
    _predictor: AdaptivePredictor  # pyright: ignore[reportIncompatibleVariableOverride]

    @property
    def loglik(self) -> NoReturn:
        raise ValueError(NO_LIKELIHOOD.format("log-likelihood"))

    def _information(self, cost: float) -> NoReturn:
        raise ValueError(NO_LIKELIHOOD.format("AIC or BIC"))

    def check(self, key: Any = 0) -> NoReturn:
        raise ValueError(NO_LIKELIHOOD.format("draws to check against the data"))

    def wald(self, *_: Any, **__: Any) -> NoReturn:  # pyright: ignore[reportIncompatibleMethodOverride]
        raise ValueError(NO_LIKELIHOOD.format("Wald test"))

    @property
    def converged(self) -> bool:
        """Whether further tuning would lower the held-out mean squared error by under 0.001%."""
        return self.report.converged

    @property
    def coefficients(self) -> pd.DataFrame:
        """The trend's coefficients by time and term; NaN before the first reading."""
        path, rank = self._predictor.path, len(self._predictor.latest.state.cov)
        values = path.estimate[:, rank:] @ self.encoder.trend.to_terms.T
        values = np.where(path.started[:, None], values, np.nan)
        return pd.DataFrame(values, self.data.times, pd.Index(self.terms))

    @property
    def basis_cov(self) -> pd.DataFrame:
        """The latest estimate of `K`, the covariance of the basis's coefficients."""
        change, names = self._predictor.kriger.binned.change, pd.Index(self.model.basis.names)
        return pd.DataFrame(change @ self._predictor.latest.state.cov @ change.T, names, names)

    def diffuse_states(self) -> int:
        return 0

    def labels(self, name: str) -> Sequence[Sequence[str]] | None:
        return None

    def facts(self) -> dict[str, str]:
        model, report = self.model, self.report
        bins, rank = self._predictor.kriger.binned.means.shape
        unresolved = f", of which the bins tell {rank} apart" if rank < model.basis.size else ""
        return {
            "Model": f"AdaptiveFRK({describe(model.basis)}): {model.basis.size} functions"
            f"{unresolved}; {bins} bins",
            "Trend": describe(model.trend_basis) if model.trend_basis else model.trend or "none",
            "Transform": model.transform.name,
            "Data": self.history.describe(self.encoder.origin, report.observed),
            "Method": f"{report.method}; {report.outcome()}",
            "Log-likelihood": "none: the recursion has no likelihood",
        }

    def __repr__(self) -> str:
        state = "converged" if self.converged else "not converged"
        return f"<{type(self).__name__}: no likelihood, {state}; see .summary()>"
