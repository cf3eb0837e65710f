"""Banks of independent series, one for each spatial mode.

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
from stjax.kalman.backward import score_pass, states_given
from stjax.kalman.forms import delayed
from stjax.kalman.forward import Pass, run_filter
from stjax.kalman.precision import selected_precisions
from stjax.kalman.statespace import System
from stjax.numerics.linalg import outer, product, stored
from stjax.numerics.parameters import replace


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


class Bank(eqx.Module):
    """Independent series that one loop handles elementwise."""

    @abc.abstractmethod
    def forward(self, columns: Array) -> tuple[Float[Array, " mode"], Array, Any]:
        """Each `log|K_k|`, the Gram matrix summed over modes, and a tape for `backward`."""

    @abc.abstractmethod
    def backward(self, tape: Any, mixing: Array) -> tuple[Self, Array, Float[Array, "mode mode"]]:
        """The likelihood's gradient in this bank; `A = K⁻¹ Z M`; and the matrix `A_kᵀ G A_l`."""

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
        """The bank with `change` added to its weights."""

    @abc.abstractmethod
    def signals(self, columns: Array, lead: int | None, horizon: int, after: Any) -> Signals: ...


class KalmanBank(Bank):
    """A tiny state-space model for each mode.

    Attributes:
        matrices: Those of a `System`, with the mode last where they differ between modes.
        initial_cov: `(state, state, mode)`.
        seen: `(time, variable)`: rows that are missing at every site are missing in every mode.
        designs: `(signal, variable, state)`.
        unit: The state and initial covariance that one unit of weight adds, if weights can move.
    """

    matrices: dict[str, Array]
    initial_cov: Array
    seen: Array
    designs: Array
    unit: tuple[Array, Array] | None

    def _filter(self, columns: Array, after: Any = None) -> tuple[System, Pass]:
        mean = jnp.zeros((len(self.initial_cov), *columns.shape[2:]), columns.dtype)
        # The gradient in a matrix that all modes share is summed by the transpose of this.
        modes = self.initial_cov.shape[2]
        matrices = {
            name: jnp.broadcast_to(m[..., None], (*m.shape, modes))
            if m.ndim < 3 - (name == "obs_var")
            else m
            for name, m in self.matrices.items()
        }
        mean, cov = after or (mean, self.initial_cov)
        system = System(matrices, {}, mean, cov)
        return system, run_filter(system, columns, self.seen)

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
        return gradient, back.errors, coupling

    def logdet(self) -> Array:
        return self.forward(jnp.zeros((*self.seen.shape, 1, self.initial_cov.shape[2])))[0]

    def solve(self, columns: Array) -> Array:
        system, run = self._filter(columns)
        return score_pass(system, run, 0 * run.next_mean, lambda _, __, s: (None, s.observation))[2]

    def precision_between(self, slots: Array) -> Array:
        blank = jnp.zeros((*self.seen.shape, 1, self.initial_cov.shape[2]))
        return selected_precisions(*self._filter(blank), slots)

    def shared(self, columns: Array) -> Array:
        assert self.unit is not None
        matrices = self.matrices["transition"], self.matrices["design"]
        return prior.times_covariance(*matrices, *self.unit, columns)

    def shifted(self, change: Array) -> Self:
        assert self.unit is not None
        state_cov = self.matrices["state_cov"] + self.unit[0][..., None] * change
        initial_cov = self.initial_cov + self.unit[1][..., None] * change
        return replace(
            self, matrices=self.matrices | {"state_cov": state_cov}, initial_cov=initial_cov
        )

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
