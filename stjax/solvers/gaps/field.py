"""The posterior of a field with gaps: the filled panel's, plus what the gaps leave open.

The complete panel's prediction at a target is linear in the gaps' values and in the static field.
Its slopes have the form of one more gap's row of the precision, so the same elimination gives the
variance that they add.
"""

from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from stjax.numerics.linalg import regression, safe_power
from stjax.numerics.parameters import replace
from stjax.solvers.columns import Field
from stjax.solvers.diagonalisation import ModalField, static_apart
from stjax.solvers.gaps.blocks import Block, propagated
from stjax.solvers.gaps.elimination import Chain, Moment, Pivot, Place, State, times_moment
from stjax.solvers.gaps.groups import Groups, Packing
from stjax.solvers.gaps.regression import Complete
from stjax.solvers.modewise import ModewiseKalman
from stjax.solvers.solver import Parts
from stjax.space.sites import Sites


class FilledField(Field):
    """A `ModalField`, with all that is needed to add the rest of its variance.

    Attributes:
        complete: For the filled columns, after the constant ones of any static field.
        static: That field's mean `(variable_mode, column)` and covariance, or `None`.
        first: The time at which `complete` now begins.
    """

    complete: ModalField
    filters: ModewiseKalman
    missing: Bool[Array, "time site variable"]
    static: tuple[Array, Array] | None
    first: Any
    capacity: int = eqx.field(static=True)
    packing: Packing = eqx.field(static=True)

    def during(self, first: Any, count: int) -> Self:
        return replace(self, complete=self.complete.during(first, count), first=self.first + first)

    def width(self, sites: Sites, steps: int) -> int:
        states = len(self.filters.initial_cov) + self.missing.shape[2]
        return 3 * self.complete.means.shape[3] + states * len(sites) // steps

    def at(self, parts: Parts, sites: Sites, targets: Sites, skip: Any) -> tuple[Array, Array]:
        dynamic, static = static_apart(parts)
        loadings, left = self.complete.loadings(dynamic, sites, targets, skip)
        means, variance = self.complete.through(loadings, left)
        if self.static is None:
            return means, variance + self._excess(loadings, None)
        weights, left = _kriged(static, sites, targets)
        weights = (weights @ self.complete.rotation.back).reshape(*weights.shape[:2], -1)
        means = means[..., means.shape[2] :] + weights @ self.static[0]
        return means, variance + left + self._excess(loadings, weights)

    def _excess(
        self, loadings: Float[Array, "signal target mode"], weights: Array | None
    ) -> Float[Array, "time target variable"]:
        """`weights` give the static field at the targets, from that in the modes."""
        (steps, modes, variables), count = self.missing.shape, len(self.complete.means)
        place_of = jnp.arange(steps) - self.first
        wanted = (place_of >= 0) & (place_of < count)
        packing = self.packing._replace(times=1)
        groups = Groups.of(self.missing, self.capacity, packing, (wanted, count))
        blank = jnp.zeros((steps, variables, 1, modes), loadings.dtype)
        rows = Complete.of(self.filters, blank, groups, static=weights is not None).rows
        assert rows is not None
        chain = Chain.of(rows, self.complete.rotation.vectors, groups, packing, weights is not None)
        slopes = self.filters.signal_slopes(groups.visited)
        spread = jnp.pad(self.static[1] if self.static else blank[:0, 0, 0, :0], (0, 1))
        size = loadings.shape[1] * variables

        def at_targets(signals: Float[Array, "signal variable any mode"]) -> Array:
            return (loadings[:, :, None, None] * signals[:, None]).sum(axis=0).reshape(size, -1)

        def visit(carry: Any, place: Place, block: Block, state: State, _: Any) -> Any:
            later, total = carry
            pivot, time = Pivot.of(block, state), groups.times[place.rank]
            row = place_of[time].clip(0, count - 1)

            def added() -> Array:
                own, reading, predictive_gain = (at_targets(x[time]) for x in slopes)
                choice = (place.slots[:, None] == jnp.arange(variables)) & place.live[:, None]
                units = choice[:, :, None] * chain.vectors[place.sites][:, None]
                seen = reading @ state.square
                white = own @ units.reshape(len(units), -1).T - seen @ block.reading.T
                white = white @ pivot.whitener.T
                right = -reading @ state.right - white @ pivot.white.right
                if weights is not None:
                    direct = at_targets(self.complete.means[row, :, :, :variables])
                    right += jnp.pad(direct - weights.reshape(size, -1), ((0, 0), (0, 1)))
                square = (
                    predictive_gain
                    - propagated(block.closed_loop, seen, 1)
                    - white @ pivot.white.square
                )
                rest = State(square, right)
                pairs = [(seen, reading), (white, white)]
                pairs += zip(rest, times_moment(rest, later, spread), strict=True)
                return jnp.asarray(sum((a * b).sum(axis=1) for a, b in pairs))

            total = total.at[row].add(lax.cond(wanted[time], added, lambda: 0 * total[0]))
            return Moment.of(block, pivot, later, spread).earlier, total

        start = chain.blank(), jnp.zeros((count, size), loadings.dtype)
        return chain.backward(chain.forward().tape, visit, start)[1].reshape(count, -1, variables)


def _kriged(
    static: Parts, sites: Sites, targets: Sites
) -> tuple[Float[Array, "target variable variable site"], Float[Array, "target variable"]]:
    """The static field at the targets as a sum over the sites, and the variance that is left."""

    def cov(rows: Sites) -> Array:
        total = jnp.asarray(sum(part.cross_cov(sites, rows, 1) for part in static))
        return total[0, :, :, 0].swapaxes(2, 3)

    among, cross = cov(sites).swapaxes(0, 1), cov(targets)
    among = among.reshape(len(among) * len(sites), -1)
    unit = safe_power(jnp.diag(among), -0.5)
    weights, explained = regression(
        among * unit * unit[:, None], cross.reshape(-1, len(unit)) * unit
    )
    own = targets.same_as(sites)
    known = own.any(axis=1)[:, None]
    picks = own[:, None, None] * jnp.eye(cross.shape[1], dtype=cross.dtype)[..., None]
    weights = jnp.where(known[..., None, None], picks, (weights * unit).reshape(cross.shape))
    prior = jnp.asarray(sum(part.prior_variance(sites, targets, 1) for part in static))[0]
    return weights, jnp.where(known, 0, prior - explained.reshape(prior.shape))
