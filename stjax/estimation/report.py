"""What a fit found: estimates, their uncertainty, and anything that is wrong with them."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from stjax.estimation.estimator import Estimates, Estimator
from stjax.solvers.posterior import Evaluation


class FitWarning(UserWarning):
    """A fit did not converge, sits on a boundary, or has a singular Hessian."""


@dataclasses.dataclass(frozen=True)
class Report:
    """Plain numbers and text, which is all of a fit that is neither the model nor the data.

    Attributes:
        spread: For each parameter, its shape with one more axis. Covariances between entries are
            inner products along that axis.
        estimated: The names of the parameters that were not held fixed.
        size: The number of free parameters, trend coefficients included.
        problems: What the user was warned of, while `notes` are only shown in the summary.
    """

    params: dict[str, np.ndarray]
    spread: dict[str, np.ndarray]
    estimated: tuple[str, ...]
    size: int
    observed: int
    loglik: float
    is_likelihood: bool
    converged: bool
    evaluations: int
    method: str
    solver: str
    problems: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        estimator: Estimator,
        found: Estimates,
        observed: int,
        terms: Sequence[str],
        variables: int,
    ) -> "Report":
        params = estimator.by_name(np.asarray(found.values), variables, lambda value: value)
        spread = estimator.by_name(np.asarray(found.spread).T, variables, np.zeros_like)
        absorbed = np.isnan(params.get("trend", np.zeros((0, 1))))
        notes = [
            f"The trend's {term} is absorbed by a diffuse start, and is not estimated."
            for term, gone in zip(terms, absorbed.any(axis=1), strict=True)
            if gone
        ]
        if estimator.options.penalised:
            notes.append(
                "Estimates and errors include the penalty or priors; the log-likelihood does not."
            )
        return cls(
            params,
            {name: np.moveaxis(value, 0, -1) for name, value in spread.items()},
            estimator.free.names,
            estimator.size + int((~absorbed).sum()),
            observed,
            float(found.loglik),
            estimator.criterion.is_likelihood,
            bool(found.converged),
            int(found.evaluations),
            estimator.options.method,
            estimator.criterion.solver_name,
            tuple(_problems(estimator, found, variables)),
            tuple(notes),
        )

    def after_update(self, found: Evaluation, to_terms: np.ndarray, observed: int) -> "Report":
        """With the likelihood and the trend of more rows, given the other parameters."""
        params, spread = dict(self.params), dict(self.spread)
        if "trend" in params:
            shape = params["trend"].shape
            to_terms = np.kron(to_terms, np.eye(shape[1]))
            absorbed = np.where(np.diag(found.root) == 0, np.nan, 0)
            params["trend"] = (to_terms @ found.coefficients + absorbed).reshape(shape)
            own = np.pad(
                to_terms @ found.root, ((0, 0), (spread["trend"].shape[2] - len(to_terms), 0))
            )
            spread["trend"] = (own + absorbed[:, None]).reshape(*shape, -1)
        note = "Rows were added after the fit. Only the trend and the likelihood take them in."
        return dataclasses.replace(
            self,
            params=params,
            spread=spread,
            loglik=float(found.value),
            observed=observed,
            notes=tuple(dict.fromkeys([*self.notes, note])),
        )

    def trend(self, to_terms: np.ndarray) -> Evaluation:
        """The estimated trend, for the orthonormal columns that `to_terms` maps to the terms."""
        if "trend" not in self.params:
            return Evaluation.without_trend(np.array(self.loglik))
        to_terms = np.kron(to_terms, np.eye(self.params["trend"].shape[1]))
        own = self.spread["trend"].reshape(len(to_terms), -1)[:, -len(to_terms) :]
        both = (np.nan_to_num(array) for array in (self.params["trend"].ravel(), own))
        return Evaluation(np.array(self.loglik), *(np.linalg.solve(to_terms, x) for x in both))

    def outcome(self) -> str:
        """How the search ended."""
        state = "converged" if self.converged else "NOT CONVERGED"
        state += f" after {self.evaluations} evaluations"
        return state if self.estimated else "parameters as given"

    def warn(self) -> None:
        for problem in self.problems:
            warnings.warn(problem, FitWarning, stacklevel=4)


def _problems(estimator: Estimator, found: Estimates, variables: int) -> list[str]:
    problems = []
    if not found.converged:
        limit = found.evaluations >= estimator.options.max_steps
        remedy = "raise max_steps" if limit else "try other starting values or a simpler model"
        where = f"about {found.distance:.2g} standard errors from a maximum"
        where = (
            where if found.distance > 0.003 else "at a saddle, or at the edge of the valid region"
        )
        problems.append(f"The fit did not converge: it stopped {where}; {remedy}.")
    owners = zip(estimator.owners(), found.at_edge, strict=True)
    edges = list(dict.fromkeys(name for name, at_edge in owners if at_edge))
    if edges:
        problems.append(
            f"On the boundary of the valid range, or without effect: {_some(edges)}. No standard "
            "error applies there; consider fixing or removing what is named."
        )
    flat = estimator.by_name(np.asarray(found.flat), variables, np.zeros_like)
    if ridge := [name for name, flags in flat.items() if flags.any() and name not in edges]:
        problems.append(
            f"The Hessian is singular or not negative definite: the data do not determine "
            f"{_some(ridge)}, which have no standard errors."
        )
    return problems


def _some(names: Sequence[Any]) -> str:
    return ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")
