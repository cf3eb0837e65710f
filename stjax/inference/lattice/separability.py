"""Testing whether a STARG covariance is a product of one in space and one in time."""

from typing import Any, Literal

import numpy as np

from stjax.inference import fitting
from stjax.inference.comparison import lr_test
from stjax.inference.fit import Fit
from stjax.inference.lattice.density import only_starg
from stjax.inference.result import ChiSquared
from stjax.numerics.parameters import replace


def separability_test(fit: Fit, kind: Literal["wald", "lr"] = "wald") -> ChiSquared:
    """The test of `φ_hk = -φ_h0 φ_0k`, for every lag `h` and order `k` from 1.

    `"wald"` needs only the fit, by any method. `"lr"` also fits the separable model to its data.
    """
    if kind not in ("wald", "lr"):
        raise ValueError(f"kind is {kind!r}, but it must be 'wald' or 'lr'")
    if not isinstance(fit, Fit):
        raise TypeError(f"separability_test takes the result of st.fit, not {type(fit).__name__}")
    field = only_starg(fit.model, "separability_test")
    name = f"{next(iter(fit.model.components))}.phi".lstrip(".")
    if field.separable_in_time or not field.p or len(set(field.order)) > 1 or not field.order[0]:
        raise ValueError(
            "separability_test needs an unrestricted STARG, with p from 1 and the same order "
            "from 1 at every lag"
        )
    if name not in fit.report.estimated:
        raise ValueError(f"separability_test needs a fit in which {name} was estimated")

    def departure(params: Any) -> np.ndarray:
        table = field.terms.polynomial(params[name])
        return (table - table[:, :1] * table[:1])[1:, 1:]

    if kind == "wald":
        return fit.wald(departure)
    if not fit.report.is_likelihood:
        raise ValueError(f"a fit by method={fit.method!r} has no likelihood; use kind='wald'")
    restricted = fit.model.with_parts([replace(field, separable_in_time=True, phi=None)])
    return lr_test(fitting.fit(restricted, fit.data, **fit.options._asdict()), fit)
