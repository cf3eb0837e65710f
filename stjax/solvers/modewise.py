"""Filters of independent series, one for each spatial mode.

Mode `k` has covariance `K_k = weights[k] G + B`: `G` is that of the process which the spatial
kernel shares among the sites, and `B` that of the processes local to a site, plus noise. Data are
`(time, variable, column, mode)`.
"""

import abc
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from stjax.kalman import adjoint, prior
from stjax.kalman.backward import states_given
from stjax.kalman.forms import delayed
from stjax.kalman.forward import Pass, run_filter
from stjax.kalman.precision import selected_precisions, smoother_factors
from stjax.kalman.recurrences import Steps
from stjax.kalman.statespace import System
from stjax.numerics.linalg import TINY, outer, product, stored
from stjax.numerics.parameters import replace
from stjax.solvers.costs import Work


class Signals(NamedTuple):
    """The posterior of each mode's shared signal and, if there is one, its local signal.

    Attributes:
        means: `(time, signal, variable, column, mode)`.
        covs: `(time, signal, signal, variable, mode)`.
    """

    means: Array
    covs: Array
    logdet: Array
    gram: Array
    grams: Array | None
    after: Any


class ModewiseFilter(eqx.Module):
    """Independent series that one loop handles elementwise."""

    @abc.abstractmethod
    def forward(self, columns: Array) -> tuple[Float[Array, " mode"], Array, Any]:
        """Each `log|K_k|`, the Gram matrix summed over modes, and a tape for `backward`."""

    @abc.abstractmethod
    def backward(self, tape: Any, mixing: Array) -> tuple[Self, Array, Float[Array, "mode mode"]]:
        """The gradient in these filters; `A = K⁻¹ Z M`; and the matrix `A_kᵀ G A_l`."""

    @abc.abstractmethod
    def logdet(self) -> Float[Array, " mode"]:
        """As in `forward`, but differentiable in every mode of autodiff."""

    @abc.abstractmethod
    def solve(self, columns: Array) -> Array:
        """`K⁻¹ Z`, likewise."""

    @abc.abstractmethod
    def precision_between(self, slots: Int[Array, " slot"]) -> Float[Array, "slot slot mode"]:
        """Entries of each `K_k⁻¹`, likewise. Slots are `time * variables + variable`, in order."""

    @abc.abstractmethod
    def shared(self, columns: Array) -> Array:
        """`G Z`."""

    @abc.abstractmethod
    def shifted(self, change: Float[Array, " mode"]) -> Self:
        """The filters with `change` added to their weights."""

    @abc.abstractmethod
    def signals(self, columns: Array, lead: int | None, horizon: int, after: Any) -> Signals: ...


class ModewiseKalman(ModewiseFilter):
    """A tiny state-space model for each mode.

    Attributes:
        matrices: Those of a `System`, with the mode last where they differ between modes.
        initial_cov: `(state, state, mode)`.
        seen: `(time, variable)`: rows that are missing at every site are missing in every mode.
        designs: `(signal, variable, state)`.
        unit: The state and initial covariance that one unit of weight adds, if weights can move.
        unit_noise: The noise that it adds, if any.
    """

    matrices: dict[str, Array]
    initial_cov: Array
    seen: Array
    designs: Array
    unit: tuple[Array, Array] | None
    unit_noise: Array | None = None

    def _batched(self) -> dict[str, Array]:
        """The gradient in a matrix that all modes share is summed by the transpose of this."""
        modes = self.initial_cov.shape[2]
        return {
            name: jnp.broadcast_to(m[..., None], (*m.shape, modes))
            if m.ndim < 3 - (name == "obs_var")
            else m
            for name, m in self.matrices.items()
        }

    def _filter(self, columns: Array, after: Any = None) -> tuple[System, Pass]:
        mean = jnp.zeros((len(self.initial_cov), *columns.shape[2:]), columns.dtype)
        mean, cov = after or (mean, self.initial_cov)
        system = System(self._batched(), {}, mean, cov)
        return system, run_filter(system, columns, self.seen)

    def steps(self) -> Steps:
        return Steps.of(self._batched(), self.initial_cov, self.seen)

    def forward(self, columns: Array) -> tuple[Array, Array, Any]:
        system, run = self._filter(columns)
        return run.logdet, run.gram(), (system, run)

    def backward(self, tape: Any, mixing: Array) -> tuple[Self, Array, Array]:
        system, run = tape
        back = adjoint.run_adjoint(system, run, mixing)
        slopes = back.of_system(mixing)
        matrices = {
            name: slope if slope.ndim == self.matrices[name].ndim else slope.sum(axis=-1)
            for name, slope in slopes.constant.items()
        }
        gradient = replace(
            jax.tree.map(jnp.zeros_like, self), matrices=matrices, initial_cov=slopes.cov
        )
        if self.unit is None:
            return gradient, back.errors, jnp.zeros(())
        coupling = between_modes(
            back.scores, jax.vmap(product, (None, 0))(self.unit[0], back.scores)
        )
        coupling += between_modes(back.score, product(self.unit[1], back.score))
        if self.unit_noise is not None:
            coupling += self.unit_noise * between_modes(back.errors, back.errors)
        return gradient, back.errors, coupling

    def logdet(self) -> Array:
        return self.steps().logdet.sum(axis=0)

    def solve(self, columns: Array) -> Array:
        steps = self.steps()
        return steps.solved(steps.errors(columns))

    def precision_between(self, slots: Array) -> Array:
        return selected_precisions(self.steps(), slots)

    def shared(self, columns: Array) -> Array:
        assert self.unit is not None
        matrices = self.matrices["transition"], self.matrices["design"]
        signal = prior.times_covariance(*matrices, *self.unit, columns)
        return signal if self.unit_noise is None else signal + self.unit_noise * columns

    def shifted(self, change: Array) -> Self:
        assert self.unit is not None
        moved = {"state_cov": self.matrices["state_cov"] + self.unit[0][..., None] * change}
        if self.unit_noise is not None:
            moved["obs_var"] = self.matrices["obs_var"] + self.unit_noise * change
        initial_cov = self.initial_cov + self.unit[1][..., None] * change
        return replace(self, matrices=self.matrices | moved, initial_cov=initial_cov)

    def signal_slopes(self, selected: Array) -> list[Array]:
        """`smoother_factors` of the signals, each `(time, signal, variable, ., mode)`."""
        flat = self.designs.reshape(-1, self.designs.shape[2])
        found = smoother_factors(self.steps(), self._batched()["transition"], selected)
        found = (jax.vmap(product, (None, 0))(flat, x) for x in found)
        return [x.reshape(len(x), *self.designs.shape[:2], *x.shape[2:]) for x in found]

    def next_state(self, columns: Array) -> tuple[Array, Array]:
        """The means and covariances that are predicted for the time after the last."""
        run = self._filter(columns)[1]
        return run.next_mean, run.next_cov

    def signals(self, columns: Array, lead: int | None, horizon: int, after: Any) -> Signals:
        longer = replace(self, seen=jnp.pad(self.seen, ((0, horizon), (0, 0))))
        system, run = longer._filter(jnp.pad(columns, [(0, horizon)] + [(0, 0)] * 3), after)
        means, covs = states_given(system, run, lead)
        flat = self.designs.reshape(-1, self.designs.shape[2])
        means = jax.vmap(product, (None, 0))(flat, means)
        covs = jax.vmap(lambda cov: outer(product(flat, cov), flat))(covs)
        shape = self.designs.shape[:2]
        return Signals(
            means.reshape(len(means), *shape, *means.shape[2:]),
            jnp.einsum("tavbvn->tabvn", covs.reshape(len(covs), *shape, *shape, -1)),
            run.logdet.sum(),
            run.gram(),
            None if lead is None else delayed(run.grams(), lead),
            (run.next_mean, run.next_cov),
        )


def between_modes(left: Array, right: Array) -> Float[Array, "mode mode"]:
    modes = left.shape[-1]
    return stored(left.reshape(-1, modes).T) @ right.reshape(-1, modes)


def modewise_work(shape: tuple[int, int, int], states: int, columns: int) -> Work:
    """Of one filter and smoother of a `ModewiseKalman`, for data of this shape."""
    (steps, modes, variables), width = shape, states + shape[2]
    numbers = steps * modes * width * (3 * states * width + columns * (2 + states))
    return Work(
        products=2 * steps * modes * variables * columns**2,
        elements=numbers,
        kernels=steps * 30 * (modes * states**2 > TINY),
    )
