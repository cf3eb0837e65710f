"""Families of amounts, of proportions, and of readings with outliers."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln, logsumexp
from jaxtyping import Array, PRNGKeyArray

from stjax.models.families.counts import draw_poisson
from stjax.models.families.family import Family, by_variable
from stjax.models.families.quadrature import Tilted
from stjax.numerics.arrays import namespace
from stjax.numerics.constraints import Interval, Positive
from stjax.numerics.parameters import fill, parameter


class Gamma(Family):
    """Positive amounts with mean `μ = exp(eta)` and variance `μ² / shape`."""

    support: ClassVar[str] = "positive"
    concave: ClassVar[bool] = True

    shape: Any = parameter(Positive())

    def log_kernel(self, y: Array, eta: Array) -> Array:
        return -self.shape * (eta + y * jnp.exp(-eta))

    def log_density(self, y: Array, eta: Array) -> Array:
        rest = self.shape * jnp.log(self.shape) + (self.shape - 1) * jnp.log(y)
        return self.log_kernel(y, eta) + rest - gammaln(self.shape)

    def variance(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(2 * eta) / self.shape

    def start(self, values: np.ndarray, noise: np.ndarray) -> Self:
        return fill(self, shape=by_variable(0.5 / noise))

    def draw(self, key: PRNGKeyArray, eta: Array) -> Array:
        logs = jax.random.loggamma(key, self.shape, eta.shape, eta.dtype)
        return jnp.maximum(jnp.exp(eta + logs) / self.shape, jnp.finfo(eta.dtype).tiny)


class Lognormal(Family):
    """Positive amounts with mean `exp(eta)`, whose logarithms have the sd `sigma`."""

    support: ClassVar[str] = "positive"
    concave: ClassVar[bool] = True
    constant_information: ClassVar[bool] = True

    sigma: Any = parameter(Positive())

    def log_density(self, y: Array, eta: Array) -> Array:
        return self.log_predictive(y, eta, jnp.zeros_like(eta))

    def log_predictive(self, y: Array, mean: Array, variance: Array) -> Array:
        return self.tilted(y, mean, variance).log_mass

    def tilted(self, y: Array, mean: Array, variance: Array) -> Tilted:
        error, total = jnp.log(y) + self.sigma**2 / 2 - mean, variance + self.sigma**2
        log_mass = -(error**2 / total + jnp.log(2 * jnp.pi * total)) / 2 - jnp.log(y)
        log_mass = jnp.where(y > 0, log_mass, -jnp.inf)
        return Tilted(log_mass, jnp.sqrt(variance) * error / total, self.sigma**2 / total)

    def variance(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(2 * eta) * np.expm1(self.sigma**2)

    def start(self, values: np.ndarray, noise: np.ndarray) -> Self:
        return fill(self, sigma=by_variable(np.sqrt(noise)))

    def draw(self, key: PRNGKeyArray, eta: Array) -> Array:
        shocks = jax.random.normal(key, eta.shape, eta.dtype)
        return jnp.exp(eta + self.sigma * shocks - self.sigma**2 / 2)


class Beta(Family):
    """Proportions with mean `μ = 1 / (1 + exp(-eta))` and variance `μ (1 - μ) / (1 + precision)`.

    The parameters are those of Ferrari and Cribari-Neto (2004). A reading may be neither 0 nor 1.
    """

    support: ClassVar[str] = "proportions"

    precision: Any = parameter(Positive())

    def _shapes(self, eta: Array) -> tuple[Array, Array]:
        return self.precision * jax.nn.sigmoid(eta), self.precision * jax.nn.sigmoid(-eta)

    def log_density(self, y: Array, eta: Array) -> Array:
        """With `Γ(a) = Γ(1 + a) / a`, which stays finite where a shape underflows."""
        a, b = self._shapes(eta)
        logs = jax.nn.log_sigmoid(eta) + jax.nn.log_sigmoid(-eta) + 2 * jnp.log(self.precision)
        constant = logs + gammaln(self.precision) - gammaln(1 + a) - gammaln(1 + b)
        return constant + (a - 1) * jnp.log(y) + (b - 1) * jnp.log1p(-y)

    def step_weight(self, y: Array, eta: Array) -> Array:
        """Nearly the expected information, which is positive where the curvature is not."""
        a, b = self._shapes(eta)
        return 1 + a * b / self.precision + jnp.zeros_like(y)

    def variance(self, eta: np.ndarray) -> np.ndarray:
        return self.mean(eta) * self.mean(-eta) / (1 + self.precision)

    def start(self, values: np.ndarray, noise: np.ndarray) -> Self:
        mean = np.nanmean(values, axis=(0, 1))
        return fill(self, precision=by_variable(1 + 0.5 / (noise * mean * (1 - mean))))

    def draw(self, key: PRNGKeyArray, eta: Array) -> Array:
        limits = jnp.finfo(eta.dtype)
        draws = jax.random.beta(key, *self._shapes(eta), eta.shape, eta.dtype)
        return draws.clip(limits.tiny, 1 - limits.eps)


class Tweedie(Family):
    """Amounts that are often exactly 0, with mean `μ = exp(eta)` and variance `dispersion μ^power`.

    With `power` between 1 and 2, a reading is the sum of a Poisson number of gamma amounts.
    """

    support: ClassVar[str] = "nonnegative"
    concave: ClassVar[bool] = True

    power: Any = parameter(Interval(1, 2))
    dispersion: Any = parameter(Positive())

    def _rate(self, eta: Array) -> Array:
        """The mean number of amounts."""
        return jnp.exp((2 - self.power) * eta) / ((2 - self.power) * self.dispersion)

    def log_kernel(self, y: Array, eta: Array) -> Array:
        """Minus half the scaled deviance, which is small near the peak however large `y` is."""
        up, down, logs = 2 - self.power, self.power - 1, jnp.log(jnp.where(y > 0, y, 1))
        deviance = jnp.expm1(up * (eta - logs)) / up + jnp.expm1(down * (logs - eta)) / down
        return -jnp.where(y > 0, deviance * jnp.exp(up * logs) / self.dispersion, self._rate(eta))

    def log_density(self, y: Array, eta: Array) -> Array:
        return self.log_kernel(y, eta) + jnp.where(y > 0, self._log_peak(jnp.where(y > 0, y, 1)), 0)

    def _pulls(self, y: Array, eta: Array) -> tuple[Array, Array]:
        """The two terms of the score: `y μ^(1 - power)` and `μ^(2 - power)`, over `dispersion`."""
        upward = y * jnp.exp((1 - self.power) * jnp.where(y > 0, eta, 0))
        return upward / self.dispersion, (2 - self.power) * self._rate(eta)

    def score(self, y: Array, eta: Array) -> Array:
        upward, downward = self._pulls(y, eta)
        return upward - downward

    def curvature(self, y: Array, eta: Array) -> Array:
        upward, downward = self._pulls(y, eta)
        return (self.power - 1) * upward + (2 - self.power) * downward

    def _log_peak(self, y: Array) -> Array:
        """The log-density of `y > 0` at the mean `y`.

        Where the distribution is narrow the series would cancel, and the saddlepoint expansion, in
        the squared coefficient of variation, is good to ten digits.
        """
        p = self.power
        squared_cv = self.dispersion * y ** (p - 2)
        saddlepoint = squared_cv * p * (p - 3) / 24 - jnp.log(2 * jnp.pi * squared_cv) / 2
        narrow = squared_cv < jnp.finfo(squared_cv.dtype).eps ** 0.28
        moderate = jnp.where(narrow, 1, y)
        series = self._log_series(moderate) - self._rate(jnp.log(moderate)) / (p - 1)
        return jnp.where(narrow, saddlepoint - jnp.log(y), series)

    def _log_series(self, y: Array) -> Array:
        """Dunn and Smyth's sum over the number of amounts, from 64 terms around its largest.

        Where more than that matter they vary smoothly, and every so many stand for the rest.
        """
        p, logs = self.power, jnp.log(y)
        shape = (2 - p) / (p - 1)
        base = shape * (logs - jnp.log(p - 1)) - jnp.log(2 - p)
        base -= (1 + shape) * jnp.log(self.dispersion)
        peak = lax.stop_gradient(self._rate(logs))
        stride = jnp.ceil(jnp.sqrt(peak * lax.stop_gradient(p - 1)) / 4 + 1e-9)
        first = jnp.maximum(jnp.round(peak) - 28 * stride, 1)
        j = first + stride * jnp.arange(64, dtype=first.dtype).reshape(-1, *[1] * first.ndim)
        return logsumexp(j * base - gammaln(j + 1) - gammaln(j * shape), 0) + jnp.log(stride) - logs

    def variance(self, eta: np.ndarray) -> np.ndarray:
        return self.dispersion * np.exp(self.power * eta)

    def typical(self, eta: Array) -> Array:
        return eta - jnp.log(-jnp.expm1(-self._rate(eta)))

    def start(self, values: np.ndarray, noise: np.ndarray) -> Self:
        """The dispersion gives about the share of zeros that there is."""
        power = 1.5 if self.power is None else self.power
        zeros = (values == 0).sum(axis=(0, 1)) / np.isfinite(values).sum(axis=(0, 1))
        size = np.nanmean(values, axis=(0, 1)) ** (2 - power)
        share = np.where(zeros > 0, -0.5 / (2 - power) / np.log(zeros.clip(1e-9, 0.99)), 2 * noise)
        return fill(self, power=by_variable(power + 0 * size), dispersion=by_variable(size * share))

    def draw(self, key: PRNGKeyArray, eta: Array) -> Array:
        count_key, amount_key = jax.random.split(key)
        counts, excess = draw_poisson(count_key, self._rate(eta)), self.power - 1
        shapes = jnp.maximum(counts, 1) * (2 - self.power) / excess
        amounts = jax.random.gamma(amount_key, shapes, eta.shape, eta.dtype)
        return (counts > 0) * amounts * self.dispersion * excess * jnp.exp(excess * eta)


class StudentT(Family):
    """`eta` plus `scale` times Student's t with `df` degrees of freedom: readings with outliers.

    Its curvature is negative in the tails, so the approximation uses the expected information.
    """

    constant_information: ClassVar[bool] = True

    df: Any = parameter(Positive())
    scale: Any = parameter(Positive())

    def log_kernel(self, y: Array, eta: Array) -> Array:
        return -(self.df + 1) / 2 * jnp.log1p(((y - eta) / self.scale) ** 2 / self.df)

    def log_density(self, y: Array, eta: Array) -> Array:
        large = self.df > 1e3
        n, df = jnp.where(large, self.df, 1e3), jnp.where(large, 1, self.df)
        exact = gammaln((df + 1) / 2) - gammaln(df / 2) - jnp.log(df / 2) / 2
        ratio = jnp.where(large, 1 / (24 * n**3) - 1 / (4 * n), exact)
        return self.log_kernel(y, eta) + ratio - jnp.log(2 * jnp.pi * self.scale**2) / 2

    def information(self, y: Array, eta: Array) -> Array:
        return (self.df + 1) / ((self.df + 3) * self.scale**2) * jnp.ones_like(eta)

    def step_weight(self, y: Array, eta: Array) -> Array:
        """The expected precision of a reading, given its error."""
        return (self.df + 1) / (self.df * self.scale**2 + (y - eta) ** 2)

    def guess(self, y: Any) -> Any:
        """The readings, with gross outliers drawn in so that they set no start and no scale."""
        xp = namespace(y)
        low, high = xp.nanquantile(y, xp.asarray([0.1, 0.9], dtype=y.dtype), axis=(0, 1))
        margin = 3 * (high - low)
        return xp.where(margin > 0, xp.clip(y, low - margin, high + margin), y)

    def first_step(self, y: Array, mean: Array) -> tuple[Array, Array]:
        """There can be several modes. A very smooth first field leads to one without outliers."""
        residuals = self.guess(y - mean)
        variance = jnp.nan_to_num(jnp.nanvar(residuals, axis=(0, 1))) + self.scale**2
        return mean + residuals, jnp.ones_like(y) / variance

    def variance(self, eta: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return self.scale**2 * self.df / np.maximum(self.df - 2, 0) + 0 * eta

    def start(self, values: np.ndarray, noise: np.ndarray) -> Self:
        return fill(self, df=by_variable(4 + 0 * noise), scale=by_variable(np.sqrt(noise)))

    def _as_mixture(self, error: Array, variance: Array, nodes: int) -> Tilted:
        """Over the log of the precision of a Gaussian, since in `eta` there can be two peaks."""
        half = self.df / 2
        reach = 6 / jnp.sqrt(half)
        low = jnp.log((self.df + 1) / (self.df + 1 + (error / self.scale) ** 2)) - reach - 7 / half
        high = jnp.log1p(reach + 12 / half)
        x = low + (high - low) * jnp.linspace(0, 1, nodes, dtype=low.dtype)[:, None]
        total = variance + self.scale**2 * jnp.exp(-x)
        terms = half * (x - jnp.expm1(x)) - (error**2 / total + jnp.log(2 * jnp.pi * total)) / 2
        large = half > 1e3
        stirling = jnp.log(half / (2 * jnp.pi)) / 2 - 1 / (12 * half)
        constant = jnp.where(large, stirling, half * jnp.log(half) - half - gammaln(half))
        log_mass = logsumexp(terms, 0) + jnp.log((high - low) / (nodes - 1)) + constant
        weights, shifts = jax.nn.softmax(terms, 0), jnp.sqrt(variance) * error / total
        shift = (weights * shifts).sum(0)
        ratios = self.scale**2 * jnp.exp(-x) / total + (shifts - shift) ** 2
        return Tilted(log_mass, shift, (weights * ratios).sum(0))

    def tilted(self, y: Array, mean: Array, variance: Array) -> Tilted:
        return self._as_mixture(y - mean, variance, 128)

    def log_predictive(self, y: Array, mean: Array, variance: Array) -> Array:
        """Far out the integrand is so flat in `eta` that three Gauss-Hermite nodes do."""
        error = y - mean
        mixture = self._as_mixture(error, variance, 64).log_mass
        step = jnp.sqrt(3 * variance)
        sides = jnp.logaddexp(self.log_density(y, mean - step), self.log_density(y, mean + step))
        flat = jnp.logaddexp(sides, self.log_density(y, mean) + float(np.log(4))) - float(np.log(6))
        return jnp.where(abs(error) >= 6 * (self.df + 2) * step, flat, mixture)

    def draw(self, key: PRNGKeyArray, eta: Array) -> Array:
        return eta + self.scale * jax.random.t(key, self.df, eta.shape, eta.dtype)
