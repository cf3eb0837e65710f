"""Transforms that bring data closer to Gaussian, and the way back."""

import abc
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from scipy.special import log_ndtr, ndtr

from stjax.numerics.arrays import namespace
from stjax.numerics.constraints import Real
from stjax.numerics.parameters import fill, parameter


def gaussian_mean(
    function: Callable[[np.ndarray], np.ndarray], mean: np.ndarray, sd: np.ndarray
) -> np.ndarray:
    """The mean of `function(x)` for Gaussian `x`, by the trapezoid rule.

    The function may bend as the logistic does and grow as `exp(2 |x|)`. Gauss-Hermite nodes are
    too far apart for the first, and end too soon for the second, once `sd` passes about 2.
    """
    widest = float(np.clip(np.max(sd, where=np.isfinite(sd), initial=0), 1, 16))
    step = 0.6 / widest
    count = int(min(7 + 2 * widest, 20) / step)
    nodes = step * np.arange(-count, count + 1)
    weights = np.exp(-(nodes**2) / 2)
    total = np.zeros(())
    for node, weight in zip(nodes, weights / weights.sum(), strict=True):
        total = total + weight * function(mean + node * sd)
    return total


class Transform(eqx.Module):
    """An increasing map from the data's scale to the model's. Methods take NumPy or JAX arrays."""

    name: ClassVar[str]
    takes_zero: ClassVar[bool] = False
    takes_negative: ClassVar[bool] = False
    reach: ClassVar[tuple[float, float]] = (0, np.inf)
    """The ends of the data's scale."""
    folds: ClassVar[bool] = False
    """Whether `inverse` takes a negative value to the same place as a positive one."""

    @abc.abstractmethod
    def forward(self, values: Any) -> Any: ...

    @abc.abstractmethod
    def inverse(self, values: Any) -> Any: ...

    @abc.abstractmethod
    def log_slope(self, values: Any, seen: Any) -> Any:
        """The log of the derivative of `forward`, for `(time, site, variable)` values."""

    def start(self) -> Self:
        return self

    def moments(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance on the data's scale of a Gaussian on the model's."""
        nodes, weights = np.polynomial.hermite_e.hermegauss(40)
        centre, sd = self.inverse(mean), np.sqrt(variance)
        first = second = np.zeros(())
        for node, weight in zip(nodes, weights / weights.sum(), strict=True):
            shift = self.inverse(mean + node * sd) - centre
            first, second = first + weight * shift, second + weight * shift**2
        return centre + first, second - first**2

    def interval(self, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.inverse(lower), self.inverse(upper)


class Untransformed(Transform):
    name: ClassVar[str] = "none"
    takes_zero: ClassVar[bool] = True
    takes_negative: ClassVar[bool] = True
    reach: ClassVar[tuple[float, float]] = (-np.inf, np.inf)

    def forward(self, values: Any) -> Any:
        return values

    def inverse(self, values: Any) -> Any:
        return values

    def log_slope(self, values: Any, seen: Any) -> Any:
        return 0.0

    def moments(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return mean, variance


class Log(Transform):
    name: ClassVar[str] = "log"

    def forward(self, values: Any) -> Any:
        return namespace(values).log(values)

    def inverse(self, values: Any) -> Any:
        return namespace(values).exp(values)

    def log_slope(self, values: Any, seen: Any) -> Any:
        return -self.forward(values)

    def moments(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        centre = np.exp(mean + variance / 2)
        return centre, centre**2 * np.expm1(variance)


class Logit(Transform):
    """The link of chances and proportions."""

    name: ClassVar[str] = "logit"
    reach: ClassVar[tuple[float, float]] = (0, 1)

    def forward(self, values: Any) -> Any:
        xp = namespace(values)
        return xp.log(values) - xp.log1p(-values)

    def inverse(self, values: Any) -> Any:
        xp = namespace(values)
        return xp.exp(-xp.logaddexp(0, -values))

    def log_slope(self, values: Any, seen: Any) -> Any:
        return -namespace(values).log(values * (1 - values))

    def moments(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From the chance of the rarer outcome, which keeps its digits."""
        lower, sd = -abs(mean), np.sqrt(variance)
        rarer = gaussian_mean(self.inverse, lower, sd)
        variance = gaussian_mean(lambda x: (self.inverse(x) - rarer) ** 2, lower, sd)
        return np.where(mean > 0, 1 - rarer, rarer), variance


class Sqrt(Transform):
    """The slope is infinite at 0, so a 0 takes the slope at half the smallest positive value."""

    name: ClassVar[str] = "sqrt"
    folds: ClassVar[bool] = True
    takes_zero: ClassVar[bool] = True

    def forward(self, values: Any) -> Any:
        return namespace(values).sqrt(values)

    def inverse(self, values: Any) -> Any:
        return values**2

    def log_slope(self, values: Any, seen: Any) -> Any:
        least = jnp.min(values, axis=(0, 1), where=seen & (values > 0), initial=jnp.inf)
        floor = jnp.where(jnp.isfinite(least), least / 2, 1)
        return -jnp.log(4 * jnp.where(values == 0, floor, values)) / 2

    def moments(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return mean**2 + variance, 2 * variance * (2 * mean**2 + variance)

    def interval(self, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        nearest = np.where(lower * upper > 0, np.minimum(lower**2, upper**2), 0 * upper.clip(-1, 1))
        return nearest, np.maximum(lower**2, upper**2)


class BoxCox(Transform):
    """`(y^power - 1) / power`, which is `log y` at power 0. The power is estimated unless fixed.

    With a negative power the back-transformed mean does not exist, and is infinite wherever the
    predictive distribution reaches the pole.
    """

    name: ClassVar[str] = "boxcox"

    power: Any = parameter(Real(0.25))

    def start(self) -> Self:
        return fill(self, power=0.5)

    def forward(self, values: Any) -> Any:
        xp = namespace(values, self)
        logs = xp.log(xp.where(values == 0, 1, values))
        x = self.power * logs
        small = abs(x) < 1e-4
        safe = xp.where(small, 1, x)
        found = logs * xp.where(small, 1 + x / 2 + x**2 / 6 + x**3 / 24, xp.expm1(safe) / safe)
        at_zero = xp.where(self.power > 0, -1 / xp.where(self.power > 0, self.power, 1), -np.inf)
        return xp.where(values == 0, at_zero, found)

    def inverse(self, values: Any) -> Any:
        xp = namespace(values, self)
        power = xp.where(self.power == 0, 1, self.power)
        with np.errstate(divide="ignore"):
            logs = xp.log1p(xp.maximum(power * values, -1)) / power
        return xp.exp(xp.where(self.power == 0, values, logs))

    def log_slope(self, values: Any, seen: Any) -> Any:
        return (self.power - 1) * jnp.log(values)


class Floored(Transform):
    """`inner`, where every value up to that of the `floor` stands for the floor itself."""

    inner: Transform
    floor: float = eqx.field(static=True)

    @property
    def name(self) -> str:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.inner.name

    @property
    def reach(self) -> tuple[float, float]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.floor, np.inf

    @property
    def edge(self) -> Any:
        """The floor on the model's scale."""
        return self.inner.forward(np.float64(self.floor))

    def forward(self, values: Any) -> Any:
        return self.inner.forward(values)

    def inverse(self, values: Any) -> Any:
        xp, edge = namespace(values, self), self.edge
        return xp.where(values <= edge, self.floor, self.inner.inverse(xp.maximum(values, edge)))

    def log_slope(self, values: Any, seen: Any) -> Any:
        return self.inner.log_slope(values, seen)

    def moments(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return censored_moments(self.inverse, mean, np.sqrt(variance), self.edge)


def tail_rule(start: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Nodes and weights for a standard normal, given that it is above `start`.

    Gauss-Legendre from there, or from far below 0, to where even a steep function is negligible.
    """
    low = np.maximum(start, -7.0)
    length = np.hypot(low.clip(0), 9.5) - low
    nodes, weights = np.polynomial.legendre.leggauss(48)
    for node, weight in zip((nodes + 1) / 2, weights / 2, strict=True):
        x = low + length * node
        yield x, weight * length * np.exp(-(x**2) / 2 - log_ndtr(-start)) / np.sqrt(2 * np.pi)


def censored_moments(
    function: Callable[[Any], np.ndarray], mean: np.ndarray, sd: np.ndarray, edge: Any
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of `function(x)` for Gaussian `x`; it is constant up to `edge`."""
    with np.errstate(all="ignore"):
        start = np.clip((edge - mean) / np.maximum(sd, 1e-300), -40, 40)
        centre, chance = function(mean), ndtr(-start)
        first = (function(edge) - centre) * ndtr(start)
        second = first * (function(edge) - centre)
        for x, weight in tail_rule(start):
            shift = function(mean + sd * x) - centre
            first, second = first + chance * weight * shift, second + chance * weight * shift**2
        return centre + first, np.maximum(second - first**2, 0)


def as_transform(given: Any) -> Transform:
    """A transform from `None`, a name, or a Box-Cox power."""
    if isinstance(given, Transform):
        return given
    if isinstance(given, int | float):
        return BoxCox(given)
    known = {kind.name: kind for kind in (Untransformed, Log, Sqrt, BoxCox)}
    name = "none" if given is None else str(given).lower().replace("-", "").replace("_", "")
    if name not in known:
        raise ValueError(
            f"transform is {given!r}, but it must be None, 'log', 'sqrt', 'boxcox' or "
            "st.BoxCox(power)"
        )
    return known[name]()
