"""What a family of readings must say about itself: a log-density, and where it lives."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from stjax.models.families import quadrature
from stjax.models.families.table import DistributionTable
from stjax.models.transforms import Log, Logit, Transform, Untransformed
from stjax.numerics.arrays import namespace
from stjax.numerics.parameters import Parameter, map_parameters, parameters


class Support(NamedTuple):
    """The values that a reading can take, with the link that suits them and one such value."""

    link: Transform
    example: float
    words: str
    holds: Callable[[np.ndarray], np.ndarray]


SUPPORTS = {
    "counts": Support(Log(), 0.0, "whole numbers from 0", lambda y: (y >= 0) & (y == y.round())),
    "positive": Support(Log(), 1.0, "numbers above 0", lambda y: y > 0),
    "nonnegative": Support(Log(), 1.0, "numbers from 0", lambda y: y >= 0),
    "proportions": Support(Logit(), 0.5, "numbers between 0 and 1", lambda y: (y > 0) & (y < 1)),
    "real": Support(Untransformed(), 0.0, "finite numbers", np.isfinite),
}


class Family(eqx.Module):
    """The distribution of a reading `y`, given `eta`: the sum of offset, trend and components.

    A subclass defines `log_density` and names its `support`. That gives it fitting, prediction,
    scores and simulation. The other methods offer closed forms in place of numerical ones.
    All of them work cell by cell, on arrays that broadcast.
    """

    support: ClassVar[str] = "real"
    """`"counts"`, `"positive"` or `"nonnegative"` (with a mass at 0), for which `eta` is the log of
    the mean; `"proportions"`, for which it is the logit; or `"real"`, for the mean itself."""

    concave: ClassVar[bool] = False
    """Whether `information` is known to be the true curvature of the log-density everywhere."""

    constant_information: ClassVar[bool] = False
    """Whether `information` is known not to depend on `eta`."""

    stable: ClassVar[bool] = False
    """Whether `log_density` is known to keep its digits at counts beyond 1e10."""

    def __check_init__(self) -> None:
        if self.support not in SUPPORTS:
            raise ValueError(
                f"{type(self).__name__}.support is {self.support!r}, but it must be one of "
                f"{', '.join(map(repr, SUPPORTS))}"
            )

    @abc.abstractmethod
    def log_density(self, y: Array, eta: Array) -> Array:
        """The log of the density, or of the probability where there is a mass; with constants."""

    def log_kernel(self, y: Array, eta: Array) -> Array:
        """`log_density`, less any terms without `eta` that are costly."""
        return self.log_density(y, eta)

    def score(self, y: Array, eta: Array) -> Array:
        """The derivative of the log-density in `eta`."""
        return jax.jvp(lambda eta: self.log_kernel(y, eta), (eta,), (jnp.ones_like(eta),))[1]

    def curvature(self, y: Array, eta: Array) -> Array:
        """Minus its second derivative."""
        return -jax.jvp(lambda eta: self.score(y, eta), (eta,), (jnp.ones_like(eta),))[1]

    def information(self, y: Array, eta: Array) -> Array:
        """The precision that the Laplace approximation gives a reading."""
        return jnp.maximum(self.curvature(y, eta), 0)

    def step_weight(self, y: Array, eta: Array) -> Array:
        """The precision that a reading has in a step towards the mode."""
        return self.information(y, eta)

    @property
    def link(self) -> Transform:
        return SUPPORTS[self.support].link

    @property
    def discrete(self) -> bool:
        return self.support == "counts"

    def has_mass(self, y: np.ndarray) -> np.ndarray:
        """Where `log_density` is the log of a probability, and not of a density."""
        return ~np.isnan(y) & (self.discrete | ((self.support == "nonnegative") & (y == 0)))

    @property
    def most(self) -> Any:
        """The number of trials, by which the inverse link is multiplied, if there are any."""
        return None

    @property
    def factor(self) -> Any:
        """The mean of a reading, over the inverse link."""
        return 1.0 if self.most is None else self.most

    @property
    def covariates(self) -> tuple[str, ...]:
        """The covariate that holds the numbers of trials, if one does."""
        return ()

    def with_trials(self, trials: Any) -> Self:
        """At cells where that covariate has these values."""
        return self

    def mean(self, eta: Any) -> Any:
        mean = self.link.inverse(eta)
        return mean if self.most is None else self.most * mean

    @property
    def knows_variance(self) -> bool:
        return type(self).variance is not Family.variance

    def variance(self, eta: np.ndarray) -> np.ndarray:
        """Of a reading, in NumPy. Without it, a reading's moments come from its density."""
        raise NotImplementedError

    def guess(self, y: Any) -> Any:
        """A finite `eta` that suits each of `(time, site, variable)` readings by itself."""
        if self.support == "nonnegative":
            xp = namespace(y)
            return xp.log(y + xp.nan_to_num(xp.nanmean(y, axis=(0, 1)) / 10) + 1e-30)
        return self.link.forward(y + 0.5 if self.discrete else y)

    def first_step(self, y: Array, mean: Array) -> tuple[Array, Array]:
        """Where a search for the mode first expands the log-density, and with what precision.

        `y` has NaN in the gaps, and `mean` is that of `eta` before any reading.
        """
        eta = self.guess(y)
        return eta, self.step_weight(y, eta)

    def typical(self, eta: Array) -> Array:
        """The link of a typical reading other than 0, around which its table is laid."""
        return self.link.forward(self.mean(eta) + 0.5) if self.discrete else eta

    def start(self, values: np.ndarray, noise: np.ndarray) -> Self:
        """Fill unset parameters from `(time, site, variable)` readings with gaps.

        `noise` is the variance that the components leave unexplained in each variable's `guess`.
        """
        return self

    def check_shapes(self, variables: int) -> None:
        """Raise unless each of stjax's own parameters is one number, or one for each variable."""
        if not type(self).__module__.startswith("stjax."):
            return
        for name, value, _ in parameters(self):
            if np.shape(value) not in ((), (1,), (variables,)):
                raise ValueError(
                    f"family.{name} has shape {np.shape(value)}, but it must be one number, or "
                    f"one for each of the {variables} variable(s)"
                )

    def of_variable(self, index: int, variables: int) -> Self:
        """With that variable's entry of each parameter that has one for each."""

        def entry(found: Parameter) -> Any:
            own = np.shape(found.value) in ((1,), (variables,))
            return found.value[index % len(found.value)] if own else found.value

        return map_parameters(entry, self)

    def log_predictive(self, y: Array, mean: Array, variance: Array) -> Array:
        """The log-density of a vector of values `y`, where `eta` is `N(mean, variance)`."""
        return quadrature.log_mixture(self, y, mean, variance)

    def tilted(self, y: Array, mean: Array, variance: Array) -> quadrature.Tilted:
        """The same, with the moments of `eta` given `y`, for expectation propagation."""
        return quadrature.tilted(self, y, mean, variance)

    def draw(self, key: PRNGKeyArray, eta: Array) -> Array:
        """Independent readings over `(..., variable)`; by default from each one's table."""
        variables, chances = eta.shape[-1], jax.random.uniform(key, eta.shape, eta.dtype)

        def of_variable(index: int) -> Array:
            own = self.of_variable(index, variables)

            def one(cell: tuple[Array, Array]) -> Array:
                eta, chance = cell
                tail = jnp.minimum(chance, 1 - chance)
                unmarked = eta if own.support == "real" else 0 * eta - 1
                return DistributionTable.of(own, eta, None, unmarked, tail, moments=False).quantile(
                    chance
                )

            cells = eta[..., index].ravel(), chances[..., index].ravel()
            return jax.lax.map(one, cells, batch_size=min(eta.size // variables, 256))

        return jnp.stack([of_variable(i) for i in range(variables)], axis=1).reshape(eta.shape)


def by_variable(values: Any) -> Any:
    """Starting values for each variable; a plain number if there is only one."""
    return values[0] if len(values) == 1 else values
