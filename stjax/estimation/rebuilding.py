"""Algorithm II of the kriged Kalman filter: principal fields from the fitted covariance."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from stjax.estimation.setup import Fitted
from stjax.kalman import prior
from stjax.kalman.operators import sandwich
from stjax.models.component import Component
from stjax.models.model import Model
from stjax.numerics import compiling
from stjax.numerics.parameters import parameters, replace
from stjax.space.principal import PrincipalFields
from stjax.space.sites import Sites

_ROUNDS = 50
_SETTLED = 1e-3
"""The change of the covariance in one round, relative to its size, at which the rounds stop."""


def fit_and_rebuild(model: Model, run: Callable[[Model, frozenset[str]], Fitted]) -> Fitted:
    """Fit, take the fields from the fitted covariance, and repeat until that stops changing.

    `run(model, fixed)` fits with these parameters fixed as well as the user's.
    """
    name = _principal_component(model)
    fit = run(model, frozenset())
    basis = getattr(fit.model.components[name], "basis")  # noqa: B009
    sites = _with_covariates(basis.normative, fit)
    prefix = f"{name}." if name else ""
    kernel = frozenset(f"{prefix}basis.{p.name}" for p in parameters(basis))
    cov, change, rounds, evaluations = _covariance(fit, sites), np.inf, 0, fit.report.evaluations
    while change > _SETTLED and rounds < _ROUNDS:
        # The fields may change places, so their dynamics start afresh.
        afresh = replace(model.components[name], basis=basis.with_covariance(cov))
        parts = fit.model.components | {name: afresh}
        fit = run(replace(fit.model, components=parts), kernel)
        last, cov = cov, _covariance(fit, sites)
        change, rounds = np.linalg.norm(cov - last) / np.linalg.norm(cov), rounds + 1
        evaluations += fit.report.evaluations

    note = (
        f"The principal fields were rebuilt {rounds} time(s) from the fitted covariance. Their "
        "kernel keeps its first estimate. Standard errors and AIC take the fields as given."
    )
    unsettled = (
        f"The principal fields did not settle in {rounds} rounds: the covariance still changes by "
        f"{change:.1%} in each. Lower the rank, or fit without rebuild=True."
    )
    report = dataclasses.replace(
        fit.report,
        converged=bool(fit.report.converged and change <= _SETTLED),
        evaluations=evaluations,
        notes=(*fit.report.notes, note),
        problems=fit.report.problems + (unsettled,) * bool(change > _SETTLED),
    )
    return fit._replace(report=report)


def _principal_component(model: Model) -> str:
    names = [
        name
        for name, part in model.components.items()
        if (pair := part.low_rank()) and isinstance(pair[0], PrincipalFields)
    ]
    if len(names) != 1:
        raise ValueError(
            f"rebuild=True needs one LowRank(PrincipalFields(...), ...), but there are {len(names)}"
        )
    return names[0]


def _with_covariates(normative: Sites, fit: Fitted) -> Sites:
    if not fit.model.site_covariates:
        return normative
    if (normative.identity < 0).any():
        raise ValueError(
            "rebuild=True needs the site covariates at the normative sites; choose those among "
            "the stations"
        )
    return fit.encoder.anchor.take(normative.identity)


def _covariance(fit: Fitted, sites: Sites) -> np.ndarray:
    """Of the signal at the last time, summed over variables that are scaled alike."""
    cov = np.asarray(_signal_covariance(fit.model, sites, fit.encoder.origin.shape[0] - 1))
    return (cov / np.einsum("vii->v", cov)[:, None, None]).sum(axis=0)


@compiling.jit
def _signal_covariance(model: Model, sites: Sites, time: int) -> Float[Array, "variable site site"]:
    def of(part: Component) -> Array:
        if not part.markov:
            return jnp.einsum("ivjv->vij", part.autocovariance(sites, sites, 1)[0])
        form = part.readable_space(sites)
        cov = sandwich(form.design, prior.state_covariances(form, 1, time)[0])
        return jnp.einsum("vivj->vij", cov.reshape((len(cov) // len(sites), len(sites)) * 2))

    total = jnp.stack([of(part) for part in model.parts]).sum(axis=0)
    return (total + total.swapaxes(1, 2)) / 2
