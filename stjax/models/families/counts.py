"""Families of counts."""

from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, PRNGKeyArray

from stjax.models.families.family import Family, by_variable
from stjax.models.transforms import Logit, Transform
from stjax.numerics.constraints import Positive
from stjax.numerics.parameters import constant, fill, parameter, replace


def draw_poisson(key: PRNGKeyArray, mean: Array) -> Array:
    """Counts as floats. JAX draws them in float32, which distorts the law of large ones."""
    count_key, normal_key = jax.random.split(key)
    large = mean > 1e4
    counts = jax.random.poisson(count_key, jnp.where(large, 1, mean))
    z = jax.random.normal(normal_key, mean.shape, mean.dtype)
    return jnp.where(large, jnp.round(mean + jnp.sqrt(mean) * z + (z**2 - 1) / 6), counts)


class Poisson(Family):
    """Counts with mean `exp(eta)`, and a variance equal to their mean."""

    support: ClassVar[str] = "counts"
    concave: ClassVar[bool] = True

    def log_kernel(self, y: Array, eta: Array) -> Array:
        return y * eta - jnp.exp(eta)

    def log_density(self, y: Array, eta: Array) -> Array:
        return self.log_kernel(y, eta) - gammaln(y + 1)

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

    dispersion: Any = parameter(Positive())

    def log_kernel(self, y: Array, eta: Array) -> Array:
        return y * eta - (y + self.dispersion) * jax.nn.softplus(eta - jnp.log(self.dispersion))

    def log_density(self, y: Array, eta: Array) -> Array:
        return self.log_kernel(y, eta) + _log_rising(self.dispersion, y) - gammaln(y + 1)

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


def _log_rising(k: Array, y: Array) -> Array:
    """`log Γ(k + y) - log Γ(k) - y log k`; by Stirling's series where those terms would cancel."""
    large = k > 1e3
    n, k = jnp.where(large, k, 1e3), jnp.where(large, 1, k)
    series = (n + y - 0.5) * jnp.log1p(y / n) - y - y / (12 * n * (n + y))
    return jnp.where(large, series, gammaln(k + y) - gammaln(k) - y * jnp.log(k))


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
        return -y * jax.nn.softplus(-eta) - (self.most - y) * jax.nn.softplus(eta)

    def log_density(self, y: Array, eta: Array) -> Array:
        ways = gammaln(self.most + 1.0) - gammaln(y + 1) - gammaln(self.most - y + 1)
        return self.log_kernel(y, eta) + ways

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
