"""Modewise filters of stationary series with no finite state, as under long memory."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array

from stjax.kalman.adjoint import mix
from stjax.kalman.forms import delayed
from stjax.kalman.forward import cross_products
from stjax.numerics.linalg import product, transpose
from stjax.numerics.parameters import replace
from stjax.solvers.modewise import ModewiseFilter, Signals, between_modes
from stjax.time import toeplitz


def _time_third(columns: Array) -> Array:
    return columns.transpose(1, 2, 0, 3)


def _time_first(columns: Array) -> Array:
    return columns.transpose(2, 0, 1, 3)


class ModewiseToeplitz(ModewiseFilter):
    """`O(T²)` for each mode, or for all of them at once if they differ only by their weights.

    Attributes:
        autocovs: Of the shared signal and any local one, `(variable, variable, lag)`. There are
            more lags than times when the filters is to forecast.
        noise: `(variable,)`, or `None`.
    """

    weights: Array
    autocovs: tuple[Array, ...]
    noise: Array | None
    steps: int

    def _scaled(self) -> tuple[Array, Array]:
        """Autocovariances, and for each mode a factor that they are to be multiplied by."""
        shared, *local = (autocov[:, :, : self.steps, None] for autocov in self.autocovs)
        if not local and self.noise is None:
            return shared, self.weights
        total = shared * self.weights + sum(local)
        if self.noise is not None:
            total = total.at[:, :, 0].add(jnp.diag(self.noise)[..., None])
        return total, jnp.ones_like(self.weights)

    def _cells(self) -> int:
        return self.steps * len(self.autocovs[0])

    def forward(self, columns: Array) -> tuple[Array, Array, Any]:
        autocov, scale = self._scaled()
        inverse = toeplitz.invert(autocov)
        solved = _time_first(inverse.solve(_time_third(columns))) / scale
        gram = cross_products(columns, solved)
        logdet = inverse.logdet + self._cells() * jnp.log(scale)
        return logdet, (gram + gram.T) / 2, (inverse, solved)

    def backward(self, tape: Any, mixing: Array) -> tuple[Self, Array, Array]:
        inverse, solved = tape[0], mix(tape[1], mixing)
        mixed, slopes = _time_third(solved), inverse.logdet_gradient()

        def linearised(arrays: tuple[Any, ...]) -> Array:
            """`(Aᵀ K A - log|K|) / 2` with `A` held still has the likelihood's gradient."""
            autocov, scale = self._with(arrays)._scaled()
            quadratic = (mixed * toeplitz.multiply(autocov, mixed) * scale).sum()
            copies = len(scale) / autocov.shape[3]
            logdet = copies * (slopes * autocov).sum() + self._cells() * jnp.log(scale).sum()
            return (quadratic - logdet) / 2

        gradient = jax.grad(linearised)((self.weights, self.autocovs, self.noise))
        return self._with(gradient), solved, between_modes(solved, self.shared(solved))

    def _with(self, arrays: tuple[Any, ...]) -> Self:
        return replace(self, weights=arrays[0], autocovs=arrays[1], noise=arrays[2])

    def logdet(self) -> Array:
        autocov, scale = self._scaled()
        return toeplitz.logdet(autocov) + self._cells() * jnp.log(scale)

    def solve(self, columns: Array) -> Array:
        autocov, scale = self._scaled()
        return _time_first(toeplitz.solve(autocov, _time_third(columns))) / scale

    def precision_between(self, slots: Array) -> Array:
        units = jnp.arange(self._cells()).reshape(self.steps, -1, 1, 1) == slots[:, None]
        solved = self.solve(units * jnp.ones_like(self._scaled()[0][0, 0, 0]))
        return jax.lax.collapse(solved, 0, 2)[slots]

    def shared(self, columns: Array) -> Array:
        autocov = self.autocovs[0][:, :, : self.steps, None]
        return _time_first(toeplitz.multiply(autocov, _time_third(columns)))

    def shifted(self, change: Array) -> Self:
        return replace(self, weights=self.weights + change)

    def signals(self, columns: Array, lead: int | None, horizon: int, after: Any) -> Signals:
        """Add up what each innovation says about the signals, by a lattice recursion.

        At order `n`, `ahead[i]` is the covariance of the forward error at time `n` with the signals
        at time `i - T + 1`, and `behind[i]` that of the backward error. Given all the data, only
        the variances need the recursion, and the means come by transforms.
        """
        autocov, scale = self._scaled()
        steps, total = self.steps, self.steps + horizon
        variables, count = len(autocov), len(self.autocovs)
        sizes = (self.weights / scale)[: autocov.shape[3]], jnp.ones(autocov.shape[3])
        both_ways = [
            jnp.concatenate([a[:, :, steps - 1 : 0 : -1], transpose(a)], axis=2)[..., None] * size
            for a, size in zip(self.autocovs, sizes, strict=False)
        ]
        cross = jnp.concatenate(both_ways, axis=1)
        data = toeplitz.newest_first(_time_third(columns))

        def by_signal(array: Array) -> Array:
            return array.reshape(variables, count, variables, *array.shape[2:])

        def visit(state: Any, order: toeplitz.Order) -> Any:
            ahead, behind, means, explained, errors, logdet = state
            gain = product(order.white, ahead[:, :, steps - 1 :])
            if lead is not None:
                gain *= (order.lags <= jnp.arange(total) - lead)[:, None]
                error = product(order.white, toeplitz.recent(data, order))
                means += product(transpose(gain), error)
                errors = errors.at[order.lags].set(error[:, :, 0])
            split = by_signal(gain)
            later = toeplitz.delay(ahead)
            return (
                later - product(order.reflection, behind),
                behind - product(order.back_reflection, later),
                means,
                explained + (split[:, :, None] * split[:, None]).sum(axis=0),
                errors,
                logdet + order.logdet,
            )

        means = jnp.zeros((count * variables, columns.shape[2], total, len(scale)))
        explained = jnp.zeros((count, count, variables, total, autocov.shape[3]))
        errors = jnp.zeros((total, *columns.shape[1:]))
        start = (cross, cross, means, explained, errors, jnp.zeros(autocov.shape[3]))
        (_, _, means, explained, errors, logdet), last = toeplitz.recurse(autocov, visit, start)
        priors = jnp.stack(
            [jnp.diag(a[:, :, 0])[:, None] * s for a, s in zip(self.autocovs, sizes, strict=False)]
        )
        covs = jnp.eye(count)[:, :, None, None, None] * priors[:, :, None] - explained
        if lead is None:
            solved = toeplitz.Inverse.of(logdet, last).solve(_time_third(columns))
            gram, grams = cross_products(columns, _time_first(solved) / scale), None
            solved = jnp.pad(solved, ((0, 0), (0, 0), (0, horizon), (0, 0)))
            pairs = zip(self.autocovs, sizes, strict=False)
            means = jnp.vstack([toeplitz.multiply(a[..., None], solved) * s for a, s in pairs])
        else:
            errors /= jnp.sqrt(scale)
            gram = cross_products(errors, errors)
            grams = delayed(jnp.cumsum(cross_products(errors, errors, by_time=True), axis=0), lead)
        return Signals(
            _time_first(means).reshape(total, count, variables, -1, len(scale)),
            jnp.moveaxis(covs, 3, 0) * scale,
            (logdet + self._cells() * jnp.log(scale)).sum(),
            (gram + gram.T) / 2,
            grams,
            None,
        )
