"""Block Toeplitz covariances: Whittle's recursion, and inverses by Gohberg and Semencul.

Autocovariances are `(series, series, lag, batch)` and data `(series, column, time, batch)`, so
that a step of the recursion is elementwise over lags and batch.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from stjax.numerics import linalg
from stjax.numerics.linalg import identity_like, inverse_cholesky, transpose


def product(left: Array, right: Array) -> Array:
    """Term by term for a few series, which XLA runs several times faster than a short reduction."""
    if not 1 < len(right) <= linalg.TINY or left.ndim != right.ndim:
        return linalg.product(left, right)
    first, *rest = (left[:, index, None] * right[index] for index in range(len(right)))
    return sum(rest, first)


def outer(left: Array, right: Array) -> Array:
    return product(left, transpose(right))


def expand(autocov: Array, reverse: Array | None = None) -> Float[Array, "time a time b"]:
    """The matrix of `Cov(x[t], y[s])`, from `(lag, a, b)` autocovariances `Cov(x[u], y[0])`.

    `reverse` holds `Cov(y[u], x[0])` if `y` is not `x`.
    """
    reverse = autocov if reverse is None else reverse
    both = jnp.concatenate([reverse[:0:-1].swapaxes(1, 2), autocov])
    times = jnp.arange(len(autocov))
    return both[times[:, None] - times + len(autocov) - 1].swapaxes(1, 2)


class Order(NamedTuple):
    """The best predictors from `lags` neighbours, as filters that give their errors.

    Attributes:
        forward: The weights of `x[t - j]` in the error of predicting `x[t]` from its past.
        backward: The same for predicting `x[t - lags]` from its future, delayed by one lag.
        white: `L⁻¹` of the forward error's covariance, as `back_white` is of the backward one's.
        reflection: What the next forward error takes of the backward one, and the reverse.
    """

    lags: Array
    forward: Array
    backward: Array
    cov: Array
    white: Array
    back_white: Array
    logdet: Array
    reflection: Array
    back_reflection: Array


def delay(filters: Array) -> Array:
    """Shift along the lag or time axis by one."""
    return jnp.pad(filters[:, :, :-1], ((0, 0), (0, 0), (1, 0), (0, 0)))


def recurse(autocov: Array, visit: Callable[[Any, Order], Any], state: Any) -> tuple[Any, Order]:
    """Fold `visit` over the predictors of every order; also returns those of the highest."""
    steps = autocov.shape[2]

    def order(index: Array, forward: Array, backward: Array, cov: Array, back_cov: Array) -> Order:
        (white, logdet), (back_white, _) = inverse_cholesky(cov), inverse_cholesky(back_cov)
        cross = outer(autocov, backward).sum(axis=2, keepdims=True)
        reflection = product(outer(cross, back_white), back_white)
        back_reflection = product(outer(transpose(cross), white), white)
        return Order(
            index, forward, backward, cov, white, back_white, logdet[0], reflection, back_reflection
        )

    def step(carry: Any, index: Array) -> tuple[Any, None]:
        state, (forward, backward, cov, back_cov) = carry
        now = order(index, forward, backward, cov, back_cov)
        there, back = now.reflection, now.back_reflection
        filters = forward - product(there, backward), delay(backward - product(back, forward))
        covs = (
            cov - outer(product(there, back_cov), there),
            back_cov - outer(product(back, cov), back),
        )
        return (visit(state, now), (*filters, *covs)), None

    first = jnp.zeros_like(autocov).at[:, :, :1].add(identity_like(autocov))
    start = (first, delay(first), autocov[:, :, :1], autocov[:, :, :1])
    (state, final), _ = lax.scan(step, (state, start), jnp.arange(steps - 1))
    last = order(jnp.array(steps - 1), *final)
    return visit(state, last), last


def recent(data: Array, order: Order) -> Array:
    """The forward error at time `order.lags`, for data arranged by `newest_first`."""
    steps = order.forward.shape[2]
    window = lax.dynamic_slice_in_dim(data, steps - 1 - order.lags, steps, axis=2)
    return product(order.forward, window).sum(axis=2, keepdims=True)


def newest_first(data: Array) -> Array:
    return jnp.pad(data[:, :, ::-1], ((0, 0), (0, 0), (0, data.shape[2]), (0, 0)))


def colour(autocov: Array, shocks: Float[Array, "time series n"]) -> Float[Array, "time series n"]:
    """Turn standard normal `shocks` into draws with a `(lag, series, series)` autocovariance."""
    steps = len(shocks)

    def draw(drawn: Array, order: Order) -> Array:
        shock = shocks[order.lags][:, None, None]
        value = product(outer(order.cov, order.white), shock) - recent(drawn, order)
        return lax.dynamic_update_slice_in_dim(drawn, value, steps - 1 - order.lags, axis=2)

    blank = jnp.zeros((shocks.shape[1], 1, 2 * steps, shocks.shape[2]))
    drawn = recurse(autocov.transpose(1, 2, 0)[..., None], draw, blank)[0]
    return drawn[:, 0, steps - 1 :: -1].swapaxes(0, 1)


def _spectrum(array: Array) -> Array:
    """The transform along time, padded so that products are linear convolutions."""
    return jnp.fft.rfft(array, _padded(array.shape[2]), axis=2)


def _signal(spectrum: Array, steps: int) -> Array:
    return jnp.fft.irfft(spectrum, _padded(steps), axis=2)[:, :, :steps]


def _padded(steps: int) -> int:
    """An even length of at least `2 * steps` with no large prime factor."""
    unit = 2 ** max(steps.bit_length() - 3, 1)
    return -(-2 * steps // unit) * unit


def multiply(autocov: Array, data: Array) -> Array:
    """The covariance matrix times the data."""
    half = _spectrum(autocov.at[:, :, 0].multiply(0.5))
    return _signal(product(half + transpose(half).conj(), _spectrum(data)), data.shape[2])


class Inverse(NamedTuple):
    """`K⁻¹ = Aᵀ A - Bᵀ B`, with `A` and `B` the lower block Toeplitz matrices of two filters."""

    logdet: Float[Array, " batch"]
    forward: Array
    backward: Array

    @classmethod
    def of(cls, logdet: Array, last: Order) -> "Inverse":
        """From the predictors of the highest order."""
        forward, backward = (last.white, last.forward), (last.back_white, last.backward)
        return cls(logdet, product(*forward), product(*backward))

    def solve(self, data: Array) -> Array:
        steps, spectrum = data.shape[2], _spectrum(data)

        def there_and_back(filters: Array) -> Array:
            response = _spectrum(filters)
            errors = _spectrum(_signal(product(response, spectrum), steps))
            return product(transpose(response).conj(), errors)

        return _signal(there_and_back(self.forward) - there_and_back(self.backward), steps)

    def logdet_gradient(self) -> Array:
        """The derivative of `log|K|` in each autocovariance: sums along diagonals of `K⁻¹`."""
        steps = self.forward.shape[2]
        remaining = (steps - jnp.arange(steps))[:, None]

        def sums(filters: Array) -> Array:
            return product(transpose(_spectrum(filters)).conj(), _spectrum(filters * remaining))

        diagonals = _signal(sums(self.forward) - sums(self.backward), steps)
        return diagonals.at[:, :, 1:].multiply(2)


def invert(autocov: Array) -> Inverse:
    """Factorise in `O(T²)` time and `O(T)` memory. Use `logdet` and `solve` for reverse mode."""
    zero = jnp.zeros(autocov.shape[3], autocov.dtype)
    return Inverse.of(*recurse(autocov, lambda total, order: total + order.logdet, zero))


@jax.custom_jvp
def logdet(autocov: Array) -> Float[Array, " batch"]:
    return invert(autocov).logdet


@logdet.defjvp
def _logdet_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = invert(primals[0])
    return inverse.logdet, (inverse.logdet_gradient() * tangents[0]).sum(axis=(0, 1, 2))


def solve(autocov: Array, data: Array) -> Array:
    """`K⁻¹ data`, differentiated implicitly instead of through the recursion."""
    inverse = invert(lax.stop_gradient(autocov))
    return lax.custom_linear_solve(
        lambda x: multiply(autocov, x), data, lambda _, x: inverse.solve(x), symmetric=True
    )
