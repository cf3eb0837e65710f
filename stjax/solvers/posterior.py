"""What a solver gives once it has conditioned a model on data."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from stjax.models.model import Model
from stjax.models.problem import Problem
from stjax.numerics.arrays import Numbers
from stjax.solvers.request import Moments, Request, Sum

SINGULAR = "the covariance of the data is singular; give the model noise or a nugget"


class Evaluation(NamedTuple):
    """A criterion's value, and the trend that goes with it. Only `value` carries derivatives.

    Attributes:
        coefficients: Of the orthonormal columns, flattened from `(term, variable)`.
        root: `root @ root.T` is their covariance, given the other parameters. A coefficient that a
            diffuse state absorbs has 0 on the diagonal.
        memory: What the next evaluation nearby can start from.
    """

    value: Float[Numbers, ""]
    coefficients: Numbers
    root: Numbers
    memory: Any = None

    @classmethod
    def without_trend(cls, value: Numbers) -> "Evaluation":
        return cls(value, np.zeros(0), np.zeros((0, 0)))


class Posterior(eqx.Module):
    """The distribution of the signal, which is the trend plus the components, given the data.

    `moments`, `errors` and `leave_site_out` are pure: they work under `jit`, `grad` and `vmap`.
    With concrete arrays they may also use the host, and raise where traced ones would give NaN.
    """

    model: eqx.AbstractVar[Model]
    problem: eqx.AbstractVar[Problem]

    @abc.abstractmethod
    def moments(self, request: Request, lead: int | None = None) -> Moments:
        """From all the data or, for the trend too, from those up to `lead` steps before."""

    @abc.abstractmethod
    def errors(
        self, key: PRNGKeyArray, request: Request, count: int
    ) -> Float[Numbers, "draw time target variable"]:
        """Joint draws of the signal, less its mean."""

    def at_cells(self, lead: int | None = None) -> Moments:
        """`moments` at the problem's own cells."""
        return self.moments(Request.at_cells_of(self.problem), lead)

    def one_step_ahead(self) -> Moments:
        """What residuals are measured from. A trend that has no closed form keeps its estimate."""
        return self.at_cells(1)

    def gaussian_form(self) -> tuple[Model, Problem]:
        """A Gaussian model and data that have this posterior."""
        return self.model, self.problem

    def cavities(self) -> Moments:
        """At the problem's cells: the signal plus noise, given all the other pseudo-readings."""
        raise NotImplementedError

    def leave_site_out(self) -> Moments | None:
        """The signal at each cell of the problem, given the other stations; NaN in the gaps.

        `None` if there is no shortcut, so that each station needs a posterior of its own.
        """
        return None

    def variance_of_sums(self, request: Request, sums: list[Sum]) -> np.ndarray | None:
        """Over `(sum, time, variable)`; `None` if only draws can tell."""
        return None
