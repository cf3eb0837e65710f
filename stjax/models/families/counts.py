"""Families of counts."""

from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from stjax.models.families.family import Family, by_variable
from stjax.models.families.stirling import log_choose, log_factorial_excess
from stjax.models.transforms import Logit, Transform
from stjax.numerics.constraints import Positive
from stjax.numerics.parameters import constant, fill, parameter, replace


def draw_poisson(key: PRNGKeyArray, mean: Array) -> Array:
    """Counts as floats. JAX draws them in float32, which distorts large ones."""
    count_key, normal_key = jax.random.split(key)
    large = mean > 1e4
    counts = jax.random.poisson(count_key, jnp.where(large, 1, mean))
    z = jax.random.normal(normal_key, mean.shape, mean.dtype)
    return jnp.where(large, jnp.round(mean + jnp.sqrt(mean) * z + (z**2 - 1) / 6), counts)


def _log_bernoullis(successes: Array, failures: Array, odds: Array) -> Array:
    """The log-probability of so many of each, in a given order, from the log-odds of a success.

    Its rounding error is in proportion to the smaller of the two numbers.
    """
    size = jnp.where(odds > 0, odds, -odds)
    unlikely = jnp.where(odds > 0, failures, successes)
    return -unlikely * size - (successes + failures) * jnp.log1p(jnp.exp(-size))


class Poisson(Family):
    """Counts with mean `exp(eta)`, and a variance equal to their mean."""

    support: ClassVar[str] = "counts"
    concave: ClassVar[bool] = True
    stable: ClassVar[bool] = True

    def log_kernel(self, y: Array, eta: Array) -> Array:
        """Minus half the deviance, which is small near the peak however large the count."""
        gap = eta - jnp.log(jnp.where(y > 0, y, 1))
        return jnp.where(y > 0, y * (gap - jnp.expm1(gap)), -jnp.exp(eta))

    def log_density(self, y: Array, eta: Array) -> Array:
        excess = log_factorial_excess(jnp.where(y > 0, y, 1.0))
        return self.log_kernel(y, eta) - jnp.where(y > 0, excess, 0)

    def score(self, y: Array, eta: Array) -> Array:
        return y - jnp.exp(eta)

    def curvature(self, y: Array, eta: Array) -> Array:
        return jnp.exp(eta) + jnp.zeros_like(y)

    def variance(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(eta)

    def draw(self, key: PRNGKeyArray, eta: Array) -> Array:
        return draw_poisson(key, jnp.exp(eta))


class NegativeBinomial(Family):
    """Counts with mean `μ = exp(eta)` and variance `μ + μ² / dispersion`.

    They become Poisson as `dispersion` grows.
    """

    support: ClassVar[str] = "counts"
    concave: ClassVar[bool] = True
    stable: ClassVar[bool] = True

    dispersion: Any = parameter(Positive())

    def log_kernel(self, y: Array, eta: Array) -> Array:
        return _log_bernoullis(y, self.dispersion, eta - jnp.log(self.dispersion))

    def log_density(self, y: Array, eta: Array) -> Array:
        ways = log_choose(y, self.dispersion) - jnp.log1p(y / self.dispersion)
        return self.log_kernel(y, eta) + ways

    def score(self, y: Array, eta: Array) -> Array:
        odds = eta - jnp.log(self.dispersion)
        return y * jax.nn.sigmoid(-odds) - self.dispersion * jax.nn.sigmoid(odds)

    def curvature(self, y: Array, eta: Array) -> Array:
        odds = eta - jnp.log(self.dispersion)
        return (y + self.dispersion) * jax.nn.sigmoid(odds) * jax.nn.sigmoid(-odds)

    def variance(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(eta) + np.exp(2 * eta) / self.dispersion

    def start(self, values: np.ndarray, noise: np.ndarray) -> Self:
        return fill(self, dispersion=by_variable(np.clip(1 / noise, 1, 5)))

    def draw(self, key: PRNGKeyArray, eta: Array) -> Array:
        rate_key, count_key = jax.random.split(key)
        rates = jax.random.gamma(rate_key, self.dispersion, eta.shape, eta.dtype)
        return draw_poisson(count_key, jnp.exp(eta) * rates / self.dispersion)


class Binomial(Family):
    """Successes in `trials`, each with the chance `1 / (1 + exp(-eta))`.

    Args:
        trials: A number, or the name of a covariate. By default 1, for presence and absence.
    """

    support: ClassVar[str] = "counts"
    concave: ClassVar[bool] = True

    trials: int | str = eqx.field(static=True)
    cells: Any = constant(repr=False)

    def __init__(self, trials: int | str | None = None) -> None:
        given: Any = 1 if trials is None else trials
        if not isinstance(given, str):
            if np.ndim(given):
                raise TypeError(
                    "trials is an array, but it must be one number or the name of a covariate; "
                    "give the data covariates={'n': trials}, and use st.Binomial('n')"
                )
            if not (1 <= given < np.inf and given == int(given)):
                raise ValueError(f"trials is {given}, but it must be a whole number from 1")
            given = int(given)
        self.trials, self.cells = given, None

    @property
    def link(self) -> Transform:
        return Logit()

    @property
    def most(self) -> Any:
        return self.trials if self.cells is None else self.cells

    @property
    def covariates(self) -> tuple[str, ...]:
        return (self.trials,) if isinstance(self.trials, str) else ()

    def with_trials(self, trials: Any) -> Self:
        return replace(self, cells=trials)

    def log_kernel(self, y: Array, eta: Array) -> Array:
        return _log_bernoullis(y, self.most - y, eta)

    def log_density(self, y: Array, eta: Array) -> Array:
        return self.log_kernel(y, eta) + log_choose(y, self.most - y)

    def score(self, y: Array, eta: Array) -> Array:
        return y * jax.nn.sigmoid(-eta) - (self.most - y) * jax.nn.sigmoid(eta)

    def curvature(self, y: Array, eta: Array) -> Array:
        return self.most * jax.nn.sigmoid(eta) * jax.nn.sigmoid(-eta)

    def variance(self, eta: np.ndarray) -> np.ndarray:
        return self.mean(eta) * self.link.inverse(-eta)

    def guess(self, y: Any) -> Any:
        return self.link.forward((y + 0.5) / (self.most + 1))

    def typical(self, eta: Array) -> Array:
        return self.guess(self.mean(eta))

    def draw(self, key: PRNGKeyArray, eta: Array) -> Array:
        return jax.random.binomial(key, self.most, jax.nn.sigmoid(eta), eta.shape, eta.dtype)
