"""Static components at recurring stations, as random effects that are integrated out exactly.

No small conditioning set can carry a station's mean through a long record. So the covariance is
written `K + Z S Zᵀ`, with `S` that of the static components between the stations and `Z` the
stations' indicators. Only `K⁻¹` is Vecchia's, and Woodbury's identity does the rest.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import lu_factor, lu_solve, solve_triangular
from jaxtyping import Array, Float

from stjax.models.pairs import covariance
from stjax.numerics.arrays import Numbers
from stjax.solvers.neighbours.cells import Readings, cell_numbers, cholesky, noisy_within
from stjax.solvers.neighbours.sets import Sets, Stations
from stjax.solvers.solver import Parts
from stjax.space.events import Events


class Products(NamedTuple):
    """`log|K|`, and products through Vecchia's `K⁻¹` of the columns `C` and of indicators `Z`.

    Attributes:
        gram: `Cᵀ K⁻¹ C`.
        cross: `Zᵀ K⁻¹ C`, if it was asked for.
        square: `Zᵀ K⁻¹ Z`, if it was asked for.
    """

    logdet: Array
    gram: Array
    cross: Array | None = None
    square: Array | None = None


def products(
    parts: Parts,
    readings: Readings,
    sets: Sets,
    group: Numbers | None = None,
    groups: int = 0,
    square: bool = False,
) -> Products:
    """`Z` indicates the `(group, variable)` of each cell, for the `group` of each event."""
    variables, width = readings.columns.shape[1:]
    own, size = sets.size * variables, groups * variables

    def share(members: Array, weights: Array) -> Products:
        events, seen, noise, columns = readings.take(members)
        factor, scale = cholesky(noisy_within(parts, events, noise, seen)), weights[:, None, None]
        white = solve_triangular(factor, columns, lower=True)[:, -own:]
        logdet = 2 * weights @ jnp.log(jnp.diagonal(factor, axis1=1, axis2=2)[:, -own:]).sum(axis=1)
        gram = jnp.einsum("sca,scb->ab", white * scale, white)
        if group is None:
            return Products(logdet, gram)
        last = jnp.broadcast_to(np.eye(seen.shape[1])[:, -own:], (*seen.shape, own))
        rows = solve_triangular(factor, last, lower=True, trans=1) * seen[..., None]
        outer = rows * scale @ rows.swapaxes(1, 2) if square else None
        return Products(logdet, gram, rows * scale @ white, outer)

    def add(total: Products, members: Array, part: Products) -> Products:
        total = total._replace(logdet=total.logdet + part.logdet, gram=total.gram + part.gram)
        if group is None or total.cross is None:
            return total
        cells = cell_numbers(group, members, variables)
        total = total._replace(cross=total.cross.at[cells].add(part.cross))
        if total.square is None:
            return total
        pairs = cells[..., None], cells[:, None]
        return total._replace(square=total.square.at[pairs].add(part.square))

    zero = Products(
        jnp.zeros(()),
        jnp.zeros((width, width)),
        None if group is None else jnp.zeros((size, width)),
        jnp.zeros((size, size)) if square else None,
    )
    return sets.accumulate(share, add, zero)


class StaticEffects(NamedTuple):
    """The static components, given each column of the readings. Rows are `(station, variable)`.

    Attributes:
        prior: `S`.
        solved: `Zᵀ (K + Z S Zᵀ)⁻¹ C`, so that the posterior means are `prior @ solved`.
        information: `Zᵀ (K + Z S Zᵀ)⁻¹ Z`.
        cov: The posterior covariance.
    """

    parts: Parts
    stations: Stations
    events: Events
    prior: Float[Array, "effect effect"]
    solved: Float[Array, "effect column"]
    information: Float[Array, "effect effect"]
    cov: Float[Array, "effect effect"]

    def removed_from(self, readings: Readings) -> Float[Array, "event variable column"]:
        """The columns, less their posterior means of the static components."""
        means = (self.prior @ self.solved).reshape(-1, *readings.columns.shape[1:])
        return readings.columns - means[self.stations.number] * readings.seen[..., None]


def at_stations(readings: Readings, stations: Stations) -> Events:
    return readings.gathered(stations.first).events


def integrated(
    static: Parts, others: Parts, readings: Readings, sets: Sets
) -> tuple[Products, StaticEffects | None]:
    """The log-determinant and the Gram matrix under the whole covariance."""
    if not static or (stations := sets.stations) is None:
        return products(others, readings, sets), None
    found = products(others, readings, sets, stations.number, len(stations.first), square=True)
    cross, square, events = found.cross, found.square, at_stations(readings, stations)
    assert cross is not None and square is not None
    # Either matrix may be singular: that of a smooth kernel, or that of a station with no reading.
    prior, identity = covariance(static, events, events), jnp.eye(len(square))
    factor = lu_factor(identity + square @ prior)
    inverse = lu_solve(factor, identity)
    solved = inverse @ cross
    logdet = found.logdet + jnp.log(abs(jnp.diag(factor[0]))).sum()
    effects = StaticEffects(
        static, stations, events, prior, solved, inverse @ square, prior @ inverse
    )
    return Products(logdet, found.gram - cross.T @ prior @ solved), effects
